"""Directions, and images of them in HEALPix's RING order. Their angles are in degrees."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from conetomo._version import __version__
from conetomo.errors import InputError
from conetomo.model import layout
from conetomo.model.arrays import Array

MOST_NSIDE = 1024


def unit_vectors(longitude: Any, latitude: Any) -> Array:
    turn, rise = np.radians(longitude), np.radians(latitude)
    return np.stack([np.cos(rise) * np.cos(turn), np.cos(rise) * np.sin(turn), np.sin(rise)], -1)


def angles_of(vectors: Array) -> tuple[Array, Array]:
    """The longitudes, from 0 to 360, and the latitudes."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))


def direction_of(angles: Any, option: str) -> Array:
    try:
        longitude, latitude = map(float, angles)
    except (TypeError, ValueError):
        longitude = latitude = math.nan
    if not (math.isfinite(longitude) and abs(latitude) <= 90):
        raise InputError(
            f"{option} takes a longitude and then a latitude from −90° to 90°; got {angles}."
        )
    return unit_vectors(longitude, latitude)


def axes_of(x: Array, z: Array) -> Array:
    """Rotations whose columns are x, z × x and z, made true if they are a little off."""
    z = z / np.linalg.norm(z, axis=-1, keepdims=True)
    y = np.cross(z, x)
    y /= np.linalg.norm(y, axis=-1, keepdims=True)
    return np.stack([np.cross(y, z), y, z], axis=-1)


@dataclass(frozen=True)
class Pixels:
    nside: int

    @property
    def count(self) -> int:
        return 12 * self.nside**2

    @property
    def side(self) -> float:
        """In radians."""
        return math.sqrt(4 * math.pi / self.count)

    @property
    def base(self) -> Any:
        import ducc0

        return ducc0.healpix.Healpix_Base(self.nside, "RING")

    @cached_property
    def vectors(self) -> Array:
        return self.base.pix2vec(np.arange(self.count))

    def containing(self, vectors: Array) -> Array:
        return self.base.vec2pix(np.ascontiguousarray(vectors, float))

    def neighbours(self) -> Array:
        """(pixel, 8), from the south-west on by the west; −1 where a corner has none."""
        return self.base.neighbors(np.arange(self.count))


@dataclass(frozen=True)
class SkyImage:
    """`values` is (line, pixel). `lines` is empty unless the dataset has that dimension."""

    values: xr.Variable
    pixels: Pixels
    lines: tuple[float, ...]
    attrs: dict[Any, Any]

    @classmethod
    def of(cls, dataset: xr.Dataset) -> SkyImage:
        (name, lines), count = layout.lines_of(dataset), dataset.sizes["pixel"]
        values = layout.variable(dataset, "image", (name, "pixel") if lines else ("pixel",))
        pixels = Pixels(math.isqrt(count // 12))
        if pixels.count != count:
            raise InputError(
                f"The image has {count} pixels, but a whole HEALPix map has 12 nside²."
            )
        attrs = {**dataset.attrs, **values.attrs}
        return cls(values.set_dims((name, "pixel")), pixels, lines, attrs)

    @property
    def line_name(self) -> str:
        return str(self.values.dims[0])

    def summed(self) -> SkyImage:
        """Over all its lines."""
        return replace(self, values=self.values.sum(self.line_name, keepdims=True), lines=())

    @property
    def is_galactic(self) -> bool:
        return self.attrs.get("frame") == "galactic"


def is_sky(dataset: xr.Dataset) -> bool:
    return "image" in dataset.data_vars and "pixel" in dataset["image"].dims


def sky_array(
    pixels: Pixels, lines: Sequence[float], name: str, values: da.Array, attrs: Mapping[str, Any]
) -> xr.DataArray:
    pairs = zip(("longitude", "latitude"), angles_of(pixels.vectors), strict=True)
    coords: dict[str, Any] = {name: ("pixel", own, {"units": "deg"}) for name, own in pairs}
    if lines:
        coords[name] = (name, list(lines), {"units": "keV"})
    attrs = {**attrs, "nside": pixels.nside, "ordering": "RING", "version": __version__}
    return xr.DataArray(values, coords, (name, "pixel") if lines else ("pixel",), "image", attrs)
