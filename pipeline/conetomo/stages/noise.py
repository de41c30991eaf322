"""Noise like the data's own: a smooth fit's residuals, with random signs.

A vertex keeps its sign on all axes, so errors that its axes share stay shared.
"""

from dataclasses import replace

import dask.array as da
import numpy as np

from conetomo.kernels.inverse.profiles import Sampling
from conetomo.kernels.inverse.sphere import generic_height
from conetomo.model.arrays import Array
from conetomo.model.grid import Grid
from conetomo.stages.backproject import backproject
from conetomo.stages.blocks import small
from conetomo.stages.filter import filter_offsets
from conetomo.stages.smoothing import Smoothed

_PROBED_AXES = 200


def like_noise(
    values: Array, axes: Array, places: Array, length: Array, sampling: Sampling, radius: float
) -> Array:
    """For a block of G(axis, sample), with the places in the kernels' frame. NaN stays NaN."""
    offsets = places[None] if places.ndim == 1 else np.einsum("ac,vc->av", axes, places)
    spline = sampling.spline(max(float(length) / radius, sampling.spacing / 2))
    residuals = spline.fit(offsets, values[:, :, None], residuals=True)[1][:, :, 0]
    # The signs follow from the geometry, so that the order of the data does not matter.
    keys = np.argsort(np.argsort(places if places.ndim == 1 else generic_height(places)))
    if places.ndim == 1:
        keys = keys + (1e4 * generic_height(axes)).round().astype(int)[:, None] * len(places)
    signs = np.where(np.sin((keys % 1_000_003) ** 2 * 0.7548777) < 0, -1.0, 1.0)
    return np.where(np.isnan(values), np.nan, residuals * signs)


def with_probed_noise(smoothed: Smoothed, grid: Grid, shared: bool) -> Smoothed:
    """With the image's noise from reconstructing such noise at some points in the grid's middle.

    If neighbouring axes have `shared` errors, those mostly cancel, and all axes must take part.
    Otherwise a few hundred stand for all.
    """
    samples, figures, weights = smoothed.samples, smoothed.figures, smoothed.weights
    if not shared and (stride := len(samples.axes) // _PROBED_AXES) > 1:
        some = weights[::stride]
        weights = some * da.sqrt((weights**2).sum() / da.maximum((some**2).sum(), 1e-300))
        samples = replace(samples, values=samples.values[::stride], axes=samples.axes[::stride])
    # At the image's own length, the residuals would hold the edges that it blurs.
    finer = da.minimum(
        smoothed.length,
        da.maximum(smoothed.length / 3, 2 * samples.sampling.spacing * samples.radius),
    )
    values = da.blockwise(
        like_noise,
        "as",
        *(samples.values, "as", small(samples.axes, samples.values.chunks[0]), "ac"),
        *(small(samples.unit_places), "vc", finer, ()),
        concatenate=True,
        meta=np.empty((0, 0)),
        sampling=samples.sampling,
        radius=samples.radius,
    )
    profiles = filter_offsets(
        replace(smoothed, samples=replace(samples, values=values), weights=weights), grid
    )
    side, half = round(2 ** (11 / grid.ndim)), 0.3 * grid.extent
    middle = Grid((side,) * grid.ndim, tuple(grid.center - half), tuple(grid.center + half))
    noise = backproject(profiles, middle).astype(float).std()
    share = figures["relative_noise"] * noise / da.maximum(figures["image_noise"], 1e-300)
    return replace(smoothed, figures=figures | {"image_noise": noise, "relative_noise": share})
