"""The choice of the smoothing length, as part of the graph."""

from dataclasses import dataclass

import dask.array as da
import numpy as np

from conetomo.kernels.inverse import power, smoothing
from conetomo.kernels.inverse.profiles import Sampling
from conetomo.model.arrays import Array
from conetomo.model.grid import Grid
from conetomo.runtime.notices import warn
from conetomo.stages.blocks import small, whole
from conetomo.stages.samples import SAMPLE_BYTES, Samples
from conetomo.stages.schedule import Cost, keep

# The bytes that the Voronoi cells take for each axis, and that a patch takes for each sample.
_AXIS_BYTES, _PATCH_BYTES = 1500, 8000


@dataclass(frozen=True)
class Smoothed:
    """Samples, their axes' weights, and how they are to be differentiated.

    That is by one spline in the offset, of this smoothing length, or else along the vertex set.
    """

    samples: Samples
    weights: da.Array
    length: da.Array
    along_vertices: bool = False


def choose_smoothing(samples: Samples, grid: Grid, given: float | None) -> Smoothed:
    """The given length, or else the one that is estimated to give the least error on this grid."""
    weights, (rows, count) = samples.axis_weights(), samples.values.chunksize
    memory = max(SAMPLE_BYTES * rows * count, _AXIS_BYTES * len(samples.axes))
    if given is None:
        length = _best_length(samples, weights, grid)
        memory = max(memory, _PATCH_BYTES * count)
    else:
        length = da.asarray(np.array(given))
    weights, length = keep(Cost("smoothing", int(memory), samples.reads), weights, length)
    return Smoothed(samples, weights, length)


def _best_length(samples: Samples, weights: da.Array, grid: Grid) -> da.Array:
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
        *(powers, small(samples.axes), weights),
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
