"""Stage 2: G(axis, sample) → profile(axis, offset), by one banded solve for each axis."""

from dataclasses import dataclass

import dask.array as da
import numpy as np

from conetomo.kernels.inverse.profiles import Layout, Sampling, filtered
from conetomo.kernels.inverse.reduce import refuse_infinity
from conetomo.model.arrays import Array
from conetomo.model.grid import Grid
from conetomo.stages.blocks import small, whole
from conetomo.stages.samples import Samples


@dataclass(frozen=True)
class Profiles:
    """profile(axis, offset), at the offsets first + j × step from `center`.

    The image is Σ weights × profile. `band` is the highest angular frequency in the profiles.
    """

    values: da.Array
    axes: Array
    weights: da.Array
    center: Array
    first: float
    step: float
    band: da.Array


def filter_offsets(samples: Samples, length: da.Array, grid: Grid) -> Profiles:
    """Fit, differentiate and resample G, for the voxels of this grid and that smoothing length."""
    radius, sampling = samples.radius, samples.sampling
    corner = np.abs(grid.center - samples.center) + grid.extent / 2
    layout = Layout.of(sampling, grid.spacing / radius, float(np.linalg.norm(corner)) / radius)
    values = da.blockwise(
        _filter,
        "ao",
        *(samples.values, "as", small(samples.axes, samples.values.chunks[0]), "ac"),
        *(small(samples.unit_places), "sc"[: samples.places.ndim], length, ()),
        new_axes={"o": 2 * layout.half + 1},
        concatenate=True,
        meta=np.empty((0, 0), np.float32),
        token="filter",
        sampling=sampling,
        layout=layout,
        radius=radius,
    )
    band = whole("filter", _band, length, sampling=sampling, layout=layout, radius=radius)
    step = layout.step * radius
    return Profiles(
        values, samples.axes, samples.weights, samples.center, -layout.half * step, step, band
    )


def _filter(
    values: Array,
    axes: Array,
    places: Array,
    length: Array,
    sampling: Sampling,
    layout: Layout,
    radius: float,
) -> Array:
    refuse_infinity(values)
    offsets = places[None] if places.ndim == 1 else np.einsum("ac,vc->av", axes, places)
    spline = sampling.spline(float(length) / radius)
    return filtered(offsets, values, axes, spline, layout, radius**-sampling.derivative)


def _band(length: Array, sampling: Sampling, layout: Layout, radius: float) -> Array:
    return np.array(layout.band_after(sampling.spline(float(length) / radius)) / radius)
