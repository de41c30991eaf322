"""`--mask`: the voxels that may emit, from an image or from a cloud of points."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from conetomo.errors import InputError
from conetomo.graph.blocks import lazy
from conetomo.io.dataset import as_dataset, is_image_file
from conetomo.io.point_cloud import read_points
from conetomo.model.arrays import Array
from conetomo.model.data import as_image
from conetomo.model.grid import Grid
from conetomo.model.units import length_ratio
from conetomo.runtime.compute import compute
from conetomo.store.outputs import is_store
from conetomo.store.paths import Local, place

# A voxel may emit if more than this fraction of it lies in an image's mask.
_OVERLAP = 0.01


def mask_of(source: Any, grid: Grid, units: str | None) -> tuple[Array, str]:
    """True for each voxel that may emit; and a line for the summary."""
    is_file = isinstance(source, str | os.PathLike) and isinstance(place(source), Local)
    if isinstance(source, np.ndarray | list):
        mask, origin = _of_array(np.asarray(source), grid)
    elif is_file and not (is_store(place(source)) or is_image_file(place(source))):
        mask, origin = _of_points(*read_points(Path(source)), grid, units)
    else:
        mask, origin = _of_image(source, grid, units), "an image"
    if not mask.any():
        raise InputError(
            f"The mask leaves no voxel within `--bounds={grid.bounds_text(4)}`. Check its frame "
            "and its unit."
        )
    return mask, f"{mask.sum():,} of {mask.size:,} voxels may emit, by {origin}"


def _of_array(values: Array, grid: Grid) -> tuple[Array, str]:
    if values.dtype.kind in "biuf" and values.shape == grid.shape:
        return np.nan_to_num(values) != 0, "an array"
    if values.dtype.kind in "iuf" and values.ndim == 2 and values.shape[1] == 3:
        return _holding(values, grid), f"{len(values):,} points"
    raise InputError(
        f"As an array, the mask must have the image's shape {grid.shape}, or rows of x, y and z; "
        f"got {values.dtype} of the shape {values.shape}."
    )


def _of_image(source: Any, grid: Grid, units: str | None) -> Array:
    image = as_image(as_dataset(source))
    if image.grid.ndim != 3:
        raise InputError(f"The mask must be 3D, but it is {image.grid.ndim}D.")
    (is_inside,) = compute(abs(lazy(image.values).astype(np.float32)) > 0)
    theirs = image.grid.scaled(length_ratio(image.units, units) or 1.0)
    return theirs.fractions_in(is_inside, grid) > _OVERLAP


def _of_points(
    points: Array, stated: str | None, grid: Grid, units: str | None
) -> tuple[Array, str]:
    """Points that state no unit are in the events' or in metres, whichever fills more voxels."""
    choices = [stated] if stated else dict.fromkeys([units or "mm", "m"])
    masks = {own: _holding(points * (length_ratio(own, units) or 1.0), grid) for own in choices}
    unit = max(masks, key=lambda own: masks[own].sum())
    return masks[unit], f"{len(points):,} points in {unit}"


def _holding(points: Array, grid: Grid) -> Array:
    """A wall often lies on a face of the grid, so a point up to half a voxel outside counts."""
    places, mask = (points - grid.lower) / grid.spacing, np.zeros(grid.shape, bool)
    places = places[np.all((places >= -0.5) & (places <= np.add(grid.size, 0.5)), axis=1)]
    mask[tuple(np.clip(places, 0, np.subtract(grid.size, 1)).astype(int).T[::-1])] = True
    return mask
