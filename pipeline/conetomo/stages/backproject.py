"""Stage 3: profile(axis, offset) → image(z, y, x), block by block."""

import math

import dask.array as da
import numpy as np

from conetomo.kernels.inverse import backproject as kernel
from conetomo.kernels.inverse.profiles import MARGIN
from conetomo.model.arrays import Array
from conetomo.model.grid import Grid
from conetomo.runtime.resources import parallel_tasks
from conetomo.stages.blocks import block_of, even_chunks, small, voxel_indices
from conetomo.stages.filter import Profiles

# Plane waves in one task, at about 25 bytes each. Fewer would not repay the task's own FFT.
_MOST_WAVES = 2**23
_LEAST_WAVES = 2**19


def backproject(profiles: Profiles, grid: Grid) -> da.Array:
    """The integral of the profiles over the axes, at each voxel."""
    indices = voxel_indices(grid)
    blocks = math.prod(index.numblocks[0] for index in indices[::2])
    extent = np.array([index.chunksize[0] for index in indices[::2]])[::-1] * grid.spacing
    shadow = np.abs(profiles.axes).mean(axis=0) @ extent / profiles.step
    waves = len(profiles.axes) * (shadow / 2 + MARGIN)
    # The axes are split to bound a task's memory, or to give idle cores a share of a small image.
    groups = max(
        math.ceil(waves / _MOST_WAVES), min(parallel_tasks() // blocks, waves // _LEAST_WAVES)
    )
    chunks = even_chunks(len(profiles.axes), math.ceil(len(profiles.axes) / groups))
    parts = da.blockwise(
        _block,
        ("a", *grid.dims),
        *(profiles.values.rechunk((chunks, -1), method="tasks"), "ao"),
        *(
            small(profiles.axes, chunks),
            "ac",
            profiles.weights.rechunk((chunks,), method="tasks"),
            "a",
        ),
        *(profiles.band, (), *indices),
        adjust_chunks={"a": 1},
        concatenate=True,
        meta=np.empty((0,) * (grid.ndim + 1), np.float32),
        token="backproject",
        first=profiles.first,
        step=profiles.step,
        grid=Grid(
            grid.size, tuple(grid.lower - profiles.center), tuple(grid.upper - profiles.center)
        ),
    )
    return parts[0] if len(chunks) == 1 else parts.sum(axis=0, split_every=2)


def _block(
    values: Array,
    axes: Array,
    weights: Array,
    band: Array,
    *indices: Array,
    first: float,
    step: float,
    grid: Grid,
) -> Array:
    block = block_of(grid, indices)
    return kernel.backproject(values, axes, weights, first, step, float(band), block)[None]
