"""From data to an image."""

import math
from typing import Literal

import numpy as np
import xarray as xr

from conetomo._version import __version__
from conetomo.errors import InputError, suggestion
from conetomo.io.reading import Source, as_dataset
from conetomo.methods import radon
from conetomo.model import layout
from conetomo.model.data import ConeData, Image, view
from conetomo.model.grid import Bounds, Grid, Size

_METHODS = ("radon",)


def reconstruct(
    data: Source,
    *,
    size: Size | None = None,
    bounds: Bounds | None = None,
    method: str | None = None,
    smoothing: float | Literal["auto"] = "auto",
    iterations: int | None = None,
) -> xr.DataArray:
    """Reconstruct an image, lazily: only the coordinates are read until it is computed.

    Args:
        data: A store's path, or a dataset backed by Dask or NumPy.
        size: Voxels along each dimension: one number, or one each in x, y, z order.
        bounds: The grid's outer edges: one (low, high), or one each in x, y, z order.
        method: The inversion method.
        smoothing: A length in the data's unit, or "auto" to choose it from the data.
        iterations: For iterative methods.

    Returns:
        The means of the density over the voxels. The scalar coordinate `smoothing` is the length
        that was used; `save` stores it as an attribute.

    Raises:
        InputError: If the data or an option cannot be used.
    """
    dataset = as_dataset(data)
    found = view(dataset)
    if isinstance(found, Image):
        raise InputError("This is an image already. Give cone or Radon data to reconstruct.")
    method = method or "radon"
    if method not in _METHODS:
        raise InputError(
            f"There is no method '{method}'; the methods are: {', '.join(_METHODS)}."
            f"{suggestion(method, _METHODS)}"
        )
    if iterations is not None:
        raise InputError(f"Method '{method}' is not iterative. Leave out --iterations.")
    default = found.default_grid()
    grid = Grid.of(
        default.size if size is None else size,
        list(zip(default.lower, default.upper, strict=True)) if bounds is None else bounds,
        found.ndim,
    )
    length = _length(smoothing)
    values, used = radon.invert(found, grid, length)

    lengths = layout.units_attribute(found.units)
    coords = {name: (name, x, lengths) for name, x in zip("xyz", grid.centers(), strict=False)}
    attrs = {
        "method": method,
        "smoothing": "auto" if length is None else length,
        "smoothing_mode": "auto" if length is None else "given",
        "voxel_size": grid.spacing.tolist(),
        "input": str(dataset.encoding.get("source", "a dataset in memory")),
        "input_kind": layout.kind_of(dataset),
        **({"k": found.k} if isinstance(found, ConeData) else {}),
        "version": __version__,
    }
    return xr.DataArray(
        values, {**coords, "smoothing": ((), used, lengths)}, grid.dims, "image", attrs
    )


def _length(smoothing: object) -> float | None:
    if isinstance(smoothing, str) and smoothing == "auto":
        return None
    try:
        length = float(np.asarray(smoothing))
    except (TypeError, ValueError):
        length = math.nan
    if not 0 <= length < math.inf:
        raise InputError(f"smoothing must be 'auto' or a length, 0 or more; got {smoothing!r}.")
    return length
