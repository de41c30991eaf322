"""An image's labels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from conetomo._version import __version__
from conetomo.model import layout
from conetomo.model.arrays import Array
from conetomo.model.grid import Grid


@dataclass(frozen=True)
class Frame:
    """An image's dimensions, with a coordinate for each, and the shape of its stored chunks."""

    coords: dict[str, Array]
    chunk: tuple[int, ...]

    @classmethod
    def of(cls, grid: Grid, lines: Sequence[float], chunk: tuple[int, ...]) -> "Frame":
        coords = dict(zip(grid.dims, grid.centers()[::-1], strict=True))
        return cls(({"line": np.array(lines)} if lines else {}) | coords, chunk)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.coords.values()))

    def blank(self) -> xr.Dataset:
        values = da.empty(self.shape, dtype=np.float32, chunks=self.chunk)
        return xr.Dataset({"image": (tuple(self.coords), values)})


def image_array(
    values: da.Array,
    grid: Grid,
    units: str | None,
    attrs: Mapping[str, Any],
    figures: Mapping[str, da.Array] = {},
    lines: Sequence[float] = (),
) -> xr.DataArray:
    """`figures` are numbers that the graph works out. They become scalar coordinates.

    With `lines`, in keV, the values have a first dimension for them.
    """
    unit = layout.units_attribute(units)
    coords: dict[str, Any] = {
        name: ((), figure, unit if name == "smoothing" else {}) for name, figure in figures.items()
    }
    coords |= {name: (name, x, unit) for name, x in zip(grid.names, grid.centers(), strict=True)}
    attrs = {**attrs, "voxel_size": grid.spacing.tolist(), "version": __version__}
    if lines:
        coords["line"] = ("line", list(lines), {"units": "keV"})
    return xr.DataArray(
        values, coords, ("line", *grid.dims) if lines else grid.dims, "image", attrs
    )
