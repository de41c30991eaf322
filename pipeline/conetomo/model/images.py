"""An image's labels."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from conetomo._version import __version__
from conetomo.errors import InputError
from conetomo.model import layout
from conetomo.model.arrays import Array
from conetomo.model.grid import Grid


@dataclass(frozen=True)
class Frame:
    """An image's dimensions, with a coordinate for each, and the shape of its stored chunks.

    `labelled(values, attrs)` makes the image that a user gets.
    """

    coords: dict[str, Array]
    chunk: tuple[int, ...]
    labelled: Callable[[da.Array, Mapping[str, Any]], xr.DataArray]

    @classmethod
    def of(
        cls,
        grid: Grid,
        chunk: tuple[int, ...],
        units: str | None,
        lines: Sequence[float] = (),
        line_name: str = "line",
    ) -> "Frame":
        def labelled(values: da.Array, attrs: Mapping[str, Any]) -> xr.DataArray:
            return image_array(values, grid, units, attrs, lines=lines, line_name=line_name)

        coords = dict(zip(grid.dims, grid.centers()[::-1], strict=True))
        return cls(({line_name: np.array(lines)} if lines else {}) | coords, chunk, labelled)

    def values_of(self, image: Any, role: str) -> Any:
        """A user's array; or the values of a labelled image, which must lie on this grid."""
        image = image["image"] if isinstance(image, xr.Dataset) and "image" in image else image
        for name, ours in self.coords.items():
            if (
                isinstance(image, xr.DataArray)
                and name in image.indexes
                and name not in layout.SPECTRAL
            ):
                image = image if image.indexes[name].is_monotonic_increasing else image.sortby(name)
                theirs, slack = image[name].values, 0.01 * np.ptp(ours[:2]) or np.inf
                if len(theirs) != len(ours) or np.abs(theirs - ours).max() > slack:
                    raise InputError(
                        f"The {role} is on another grid: it has {len(theirs)} values of {name} "
                        f"from {theirs[0]:g} to {theirs[-1]:g}, not {len(ours)} from {ours[0]:g} "
                        f"to {ours[-1]:g}. Give the same `--size` and `--bounds`, or resample it."
                    )
        return checked_array(image, self.shape, tuple(self.coords), role)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.coords.values()))

    def blank(self) -> xr.Dataset:
        values = da.empty(self.shape, dtype=np.float32, chunks=self.chunk)
        return xr.Dataset({"image": (tuple(self.coords), values)})


def checked_array(given: Any, shape: tuple[int, ...], dims: tuple[str, ...], role: str) -> Any:
    """A real NumPy or Dask array of that shape. Named dimensions are put in order."""
    if isinstance(given, xr.Dataset) and len(given.data_vars) == 1:
        (given,) = given.data_vars.values()
    if isinstance(given, xr.DataArray):
        given = (given.transpose(*dims) if set(given.dims) == set(dims) else given).data
    values = given if isinstance(given, da.Array) else np.asarray(given)
    if values.shape != shape or values.dtype.kind not in "biuf":
        order = f", in the order {', '.join(dims)}" if len(dims) > 1 else ""
        raise InputError(
            f"The {role} must be an array of real numbers with the shape {shape}{order}; got "
            f"{values.dtype} of the shape {values.shape}."
        )
    return values


def image_array(
    values: da.Array,
    grid: Grid,
    units: str | None,
    attrs: Mapping[str, Any],
    statistics: Mapping[str, da.Array] = {},
    lines: Sequence[float] = (),
    line_name: str = "line",
) -> xr.DataArray:
    """`statistics` are numbers that the graph works out. They become scalar coordinates.

    With `lines`, in keV, the values have a first dimension for them.
    """
    unit = layout.units_attribute(units)
    coords: dict[str, Any] = {
        name: ((), statistic, unit if name == "smoothing" else {})
        for name, statistic in statistics.items()
    }
    coords |= {name: (name, x, unit) for name, x in zip(grid.names, grid.centers(), strict=True)}
    attrs = {**attrs, "voxel_size": grid.spacing.tolist(), "version": __version__}
    if lines:
        coords[line_name] = (line_name, list(lines), {"units": "keV"})
    return xr.DataArray(
        values, coords, (line_name, *grid.dims) if lines else grid.dims, "image", attrs
    )
