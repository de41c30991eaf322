"""The choice of the smoothing length, as part of the graph."""

import dask.array as da
import numpy as np

from conetomo.kernels.inverse import power, smoothing
from conetomo.kernels.inverse.profiles import Sampling
from conetomo.model.arrays import Array
from conetomo.model.grid import Grid
from conetomo.runtime.notices import warn
from conetomo.stages.blocks import small, whole
from conetomo.stages.samples import Samples


def choose_smoothing(samples: Samples, grid: Grid, given: float | None) -> da.Array:
    """The given length, or else the one that is estimated to give the least error on this grid."""
    if given is not None:
        return da.asarray(np.array(given))
    region = float(grid.extent.max() / 2 / samples.radius)
    frequency = smoothing.frequencies(samples.sampling, len(samples.axes), region)
    # Radon data needs fewer: its errors are not magnified by further derivatives.
    patches = power.patches(samples.axes, 24 if samples.places.ndim == 2 else 4 * grid.ndim)
    rows = samples.values[np.concatenate([patch.index for patch in patches])]
    rows = rows.rechunk((len(patches[0].index), -1), method="tasks")
    powers = da.blockwise(
        _power,
        "prf",
        *(rows, "ps", small(np.arange(len(patches)), 1), "p"),
        *(small(samples.unit_places), "sc"[: samples.places.ndim]),
        new_axes={"r": len(power.Power._fields), "f": len(frequency)},
        adjust_chunks={"p": 1},
        align_arrays=False,
        concatenate=True,
        meta=np.empty((0, 0, 0)),
        token="smoothing",
        patches=patches,
        sampling=samples.sampling,
        frequency=frequency,
    )
    return whole(
        "smoothing",
        _length,
        *(powers, small(samples.axes), samples.weights),
        frequency=frequency,
        sampling=samples.sampling,
        region=region,
        radius=samples.radius,
    )


def _power(
    values: Array,
    which: Array,
    places: Array,
    patches: list[power.Patch],
    sampling: Sampling,
    frequency: Array,
) -> Array:
    # Infinity is refused by the weights' task; until then it must not disturb this one.
    values = np.where(np.isinf(values), np.nan, values).astype(float)
    return power.patch_power(values, places, patches[which[0]], sampling, frequency)[None]


def _length(
    powers: Array,
    axes: Array,
    weights: Array,
    frequency: Array,
    sampling: Sampling,
    region: float,
    radius: float,
) -> Array:
    length = smoothing.best_length(powers, frequency, sampling, axes, weights, region)
    if length > 0.2:
        warn(
            "The data's errors swamp nearly all detail, so the image is smoothed heavily. Check "
            "k and the geometry; a high k needs very precise data."
        )
    return np.array(radius * length)
