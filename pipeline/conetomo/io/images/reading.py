"""Another program's file as an image."""

from pathlib import Path

import numpy as np
import xarray as xr

from conetomo import registry
from conetomo.errors import InputError, warn
from conetomo.graph.blocks import CHUNK, merged
from conetomo.io.arrays.sources import BoxSource, Decoded, Packing
from conetomo.model import layout
from conetomo.model.arrays import Array
from conetomo.model.grid import Bounds, Grid, dimension_names

# The values in array order; along x, y, z the spacing, which may be negative, and the first centre;
# and the unit. What the file does not say is None.
Found = tuple[Decoded, Array | None, Array | None, str | None]


def aligned(
    stored: BoxSource, matrix: Array, origin: Array, units: str | None, path: Path
) -> Found:
    """For a file whose voxel with the indices i lies at matrix · i + origin. The first is the
    fastest. Each index must run along one of x, y and z, in either sense.
    """
    n, index = len(matrix), np.abs(matrix).argmax(axis=1)
    spacing = matrix[range(n), index]
    if len(set(index)) < n or not np.all(np.abs(matrix).sum(axis=1) < 1.0001 * np.abs(spacing)):
        raise InputError(
            f"'{path}' is oblique. Resample it so that its voxels line up with x, y and z."
        )
    return Decoded(stored, (n - 1 - index[::-1]).tolist(), Packing()), spacing, origin, units


def read_image(path: Path, bounds: Bounds | None = None) -> xr.Dataset:
    """`bounds`, in the geometry's unit, take the place of what the file says of its position."""
    form = registry.readable_format(path)
    reader = registry.load(form.home if form else registry.DICOM)
    source, spacing, origin, units = reader.read(path.absolute())
    size, n = source.shape[::-1], source.ndim
    if bounds is not None:
        grid, backwards = (
            Grid.of(size, bounds, n),
            np.zeros(n, bool) if spacing is None else spacing < 0,
        )
        origin = np.where(backwards, grid.upper - grid.spacing / 2, grid.lower + grid.spacing / 2)
        spacing, units = np.where(backwards, -grid.spacing, grid.spacing), None
    elif spacing is None:
        raise InputError(
            f"'{path}' does not say how large its voxels are. Calibrate it, or give 'project' its "
            "outer edges with `--bounds`."
        )
    elif origin is None:
        origin = np.zeros(n)
        warn(
            f"'{path}' does not say where it lies, so its first voxel is put at the origin. In "
            "'project', `--bounds` places it."
        )
    coords = {
        name: (name, origin[d] + spacing[d] * np.arange(size[d]), layout.units_attribute(units))
        for d, name in enumerate(dimension_names(n))
    }
    values = source.array(merged(source.shape, source.grain, CHUNK))
    dataset = xr.Dataset({"image": (dimension_names(n)[::-1], values)}, coords)
    dataset.attrs["voxel_size"], dataset.encoding["source"] = (
        np.abs(spacing).tolist(),
        str(path.absolute()),
    )
    return dataset
