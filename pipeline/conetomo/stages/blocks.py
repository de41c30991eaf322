"""Helpers that the stages share for building graphs."""

import math
from collections.abc import Callable
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from conetomo.model.arrays import Array
from conetomo.model.grid import Grid

# Samples in a chunk that conetomo chooses itself: 32 MB in single precision.
CHUNK = 2**23


def even_chunks(length: int, most: int) -> tuple[int, ...]:
    """The fewest equal chunks of at most that size; as in Zarr, only the last may be shorter."""
    size = math.ceil(length / math.ceil(length / max(most, 1)))
    return tuple(min(size, length - start) for start in range(0, length, size))


def lazy(values: xr.Variable) -> da.Array:
    """The values as a Dask array, whether they are one already, in memory or in a file."""
    if values.chunks is not None:
        return values.data
    chunks, room = {}, CHUNK
    for dim in reversed(values.dims):
        chunks[dim] = min(values.sizes[dim], max(room, 1))
        room //= chunks[dim]
    # A name from the content would mean hashing all of it.
    return values.chunk(chunks, name=False).data  # type: ignore[arg-type]


def small(values: Array, first: Any = -1) -> da.Array:
    """Coordinates as a Dask array, chunked only along their first dimension."""
    return da.from_array(values, chunks=(first,) + (-1,) * (values.ndim - 1))


def whole(name: str, function: Callable[..., Any], *arrays: da.Array, **options: Any) -> da.Array:
    """One task that turns whole small arrays into a number."""
    pairs: list[Any] = []
    for i, array in enumerate(arrays):
        pairs += [array, tuple(f"{i}.{d}" for d in range(array.ndim))]
    return da.blockwise(
        function, (), *pairs, concatenate=True, meta=np.empty(()), token=name, **options
    )


def image_chunks(grid: Grid) -> tuple[tuple[int, ...], ...]:
    """Blocks as near to cubes as halving makes them, since a block's cost follows its width."""
    shape = list(grid.shape)
    while math.prod(shape) > CHUNK:
        longest = int(np.argmax(shape))
        shape[longest] = math.ceil(shape[longest] / 2)
    return tuple(map(even_chunks, grid.shape, shape))


def voxel_indices(grid: Grid) -> list[Any]:
    """Arguments for `blockwise` that give each block of an image its voxel indices."""
    pairs: list[Any] = []
    for dim, chunks in zip(grid.dims, image_chunks(grid), strict=True):
        pairs += [small(np.arange(sum(chunks)), chunks), (dim,)]
    return pairs


def block_of(grid: Grid, indices: tuple[Array, ...]) -> Grid:
    """The part of the grid that has these voxel indices."""
    return grid.part([(index[0], index[-1] + 1) for index in indices])
