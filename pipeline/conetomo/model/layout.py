"""The layout of each kind of dataset, and checked reading of its variables."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from conetomo.errors import InputError, suggestion
from conetomo.model.arrays import Array
from conetomo.model.grid import MOST_DIMENSIONS
from conetomo.model.units import angle_symbol

FORMAT = 1
FORMAT_KEY = "conetomo_format"
UNFINISHED_KEY = "conetomo_unfinished"

# The dimensions of every variable that has fixed ones, in the order that conetomo writes.
DIMS: dict[str, tuple[str, ...]] = {
    "cone": ("vertex", "axis", "angle"),
    "beam": ("vertex", "direction"),
    "radon": ("axis", "offset"),
    "profile": ("axis", "offset"),
    "vertex_position": ("vertex", "component"),
    "axis_direction": ("axis", "component"),
    "axis_weight": ("axis",),
    "ray_direction": ("direction", "component"),
    "direction_weight": ("direction",),
    "angle": ("angle",),
    "offset": ("offset",),
}
KINDS = ("cone", "beam", "radon", "image", "profile")


def kind_of(dataset: xr.Dataset) -> str:
    """The kind of a dataset: "events", or else the name of its data variable."""
    version = dataset.attrs.get(FORMAT_KEY, FORMAT)
    if not isinstance(version, int | np.integer) or version != FORMAT:
        raise InputError(
            f"The store has {FORMAT_KEY} = {version!r}, but this release reads format {FORMAT}. "
            "Upgrade conetomo."
        )
    if UNFINISHED_KEY in dataset.attrs:
        source = dataset.encoding.get("source")
        raise InputError(
            f"The store {f'{source!r} ' if source else ''}is unfinished: the run that writes it is "
            "still going, or was stopped. Wait for it, or run its command again to finish it."
        )
    found = [kind for kind in KINDS if kind in dataset.data_vars]
    if len(found) > 1 and "profile" in found:  # then that is the user's own variable
        found.remove("profile")
    if len(found) > 1:
        raise InputError(f"The dataset holds both '{found[0]}' and '{found[1]}'. Keep one.")
    if not found and "event" in dataset.dims:
        return "events"
    if not found:
        raise InputError(
            f"The dataset has no data variable {_either(KINDS[:4])}, and no dimension 'event'; "
            f"it has {_names(list(dataset.data_vars))}. Rename the one that holds the data."
        )
    return found[0]


def variable(dataset: xr.Dataset, name: str, dims: tuple[str, ...] | None = None) -> xr.Variable:
    """A variable of real numbers with its dimensions in order. Nothing is read."""
    dims = dims or DIMS[name]
    if name not in dataset.variables:
        close = suggestion(name, set(dataset.variables) - set(DIMS))
        raise InputError(
            f"The variable '{name}({', '.join(dims)})' is missing; the dataset has "
            f"{_names(list(dataset.variables))}.{close.replace('Did you mean', 'Is it')}"
        )
    found = dataset.variables[name]
    if sorted(map(str, found.dims)) != sorted(dims):
        sizes = ", ".join(f"{dim}: {size}" for dim, size in found.sizes.items())
        wanted = ", ".join(f"{d}: {dataset.sizes[d]}" if d in dataset.sizes else d for d in dims)
        raise InputError(
            f"'{name}' has the dimensions ({sizes}), but it needs ({wanted}), in any order."
        )
    if found.dtype.kind not in "iuf":
        raise InputError(f"'{name}' holds {found.dtype} values, but it needs real numbers.")
    for dim, size in found.sizes.items():
        if size == 0:
            raise InputError(f"The dimension '{dim}' of '{name}' is empty: its length is zero.")
    return found.to_base_variable().transpose(*dims)


def coordinate(dataset: xr.Dataset, name: str, dims: tuple[str, ...] | None = None) -> Array:
    """A small variable's values, which must all be finite."""
    found = variable(dataset, name, dims)
    try:
        values = np.array(found.compute(scheduler="synchronous").values, dtype=float, order="C")
    except (RuntimeError, ValueError) as error:
        raise InputError(
            f"A chunk of '{name}' is corrupt: {error}. Copy the store again."
        ) from error
    if not np.isfinite(values).all():
        row = int(np.argwhere(~np.isfinite(values))[0, 0])
        what = "infinity" if np.isinf(values[row]).any() else "NaN"
        raise InputError(
            f"'{name}' holds {what} at {found.dims[0]} {row}; coordinates must be finite. "
            "Correct it, or drop that entry."
        )
    return values


def vectors(dataset: xr.Dataset, name: str) -> Array:
    """Points or directions, with their components in x, y, z order."""
    values = coordinate(dataset, name)
    if not 2 <= values.shape[1] <= MOST_DIMENSIONS:
        raise InputError(
            f"'{name}' has {values.shape[1]} components, but conetomo works in 2 to "
            f"{MOST_DIMENSIONS} dimensions."
        )
    return np.ascontiguousarray(values[:, component_order(dataset)])


def component_order(dataset: xr.Dataset) -> list[int]:
    """The places of x, y, z along 'component', which its labels may show."""
    count = dataset.sizes["component"]
    labels = [str(label).lower() for label in dataset["component"].values.ravel()]
    return np.argsort(labels).tolist() if sorted(labels) == list("xyz"[:count]) else [*range(count)]


def directions(dataset: xr.Dataset, name: str) -> Array:
    """Directions, scaled to unit length."""
    values = vectors(dataset, name)
    lengths = np.linalg.norm(values, axis=1, keepdims=True)
    if not lengths.all():
        raise InputError(
            f"'{name}' has zero length at index {int(np.argmin(lengths))}, so it points nowhere. "
            "Correct it, or drop that entry."
        )
    return values / lengths


def angle_unit(dataset: xr.Dataset) -> float:
    """The radians in one unit of 'angle'."""
    units = str(dataset["angle"].attrs.get("units", "rad"))
    if angle_symbol(units) == "deg":
        return np.pi / 180
    if angle_symbol(units) != "rad":
        raise InputError(f"The 'units' attribute of 'angle' is '{units}'; use 'rad' or 'deg'.")
    return 1.0


def opening_angles(dataset: xr.Dataset) -> Array:
    """The half-opening angles, in radians."""
    values, unit = coordinate(dataset, "angle"), angle_unit(dataset)
    radians, degrees = values * unit, unit != 1
    units = "deg" if degrees else "rad"
    if radians.min() < -1e-6 or radians.max() > np.pi + 1e-6:
        could_be_degrees = not degrees and values.min() >= 0 and values.max() <= 180
        hint = " If these are degrees, set its 'units' attribute to 'deg'."
        raise InputError(
            f"'angle' runs from {values.min():.6g} to {values.max():.6g} {units}, which is out of "
            f"range: a half-opening angle lies between 0 and {'180' if degrees else 'π'}."
            + (hint if could_be_degrees else "")
        )
    return np.clip(radians, 0, np.pi)


def power(dataset: xr.Dataset, whole: bool) -> float:
    """The attribute k, the power of the distance in the weight."""
    if "k" not in dataset.attrs:
        raise InputError(
            "The dataset attribute 'k' is missing. Set it to the power of the distance in the "
            "weight: n − 2 for the plain surface integral in n dimensions."
        )
    k: Any = dataset.attrs["k"]
    number = isinstance(k, int | float | np.integer | np.floating) and not isinstance(k, bool)
    if number and k >= 0 and float(k).is_integer():
        return int(k)
    if whole or not (number and -1 < k < np.inf):
        need = "a whole number, 0 or more" if whole else "a number above −1"
        raise InputError(f"The attribute 'k' is {k!r}, but it must be {need}.")
    return float(k)


def units_of(dataset: xr.Dataset, name: str) -> str | None:
    units = dataset[name].attrs.get("units")
    return None if units is None else str(units)


def units_attribute(units: str | None) -> dict[str, str]:
    return {} if units is None else {"units": units}


def _names(names: list[Hashable]) -> str:
    return ", ".join(f"'{name}'" for name in names) or "none"


def _either(names: tuple[str, ...]) -> str:
    return f"{_names(list(names[:-1]))} or '{names[-1]}'"


# The first dimension of an image with several lines, or with the bins of a continuous spectrum.
SPECTRAL = ("line", "energy")


def lines_of(dataset: xr.Dataset) -> tuple[str, tuple[float, ...]]:
    """That dimension's name, and its values in keV, of which there are none if it is absent."""
    for name in SPECTRAL:
        if name in dataset["image"].dims:
            return name, tuple(coordinate(dataset, name, (name,)).tolist())
    return SPECTRAL[0], ()
