"""Checked views of datasets: coordinates as plain arrays, the values still unread."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from conetomo.errors import InputError
from conetomo.model import layout
from conetomo.model.arrays import Array
from conetomo.model.events import EventData
from conetomo.model.grid import Grid


@dataclass(frozen=True)
class AxisData:
    """Data with one plane family for each axis. `weights` are the user's, if any."""

    values: xr.Variable
    axes: Array
    weights: Array | None
    units: str | None

    @property
    def ndim(self) -> int:
        return self.axes.shape[1]


@dataclass(frozen=True)
class ConeData(AxisData):
    vertices: Array
    angles: Array
    k: int

    def default_grid(self) -> Grid:
        """The cube round the vertices, with about as many voxels as the sampling resolves."""
        low, high = self.vertices.min(axis=0), self.vertices.max(axis=0)
        half = (high - low).max() / 2
        resolved = min(len(self.vertices), 2 * len(self.axes) ** (1 / (self.ndim - 1)))
        size = int(np.clip(16 * np.ceil(resolved / 16), 32, 4096 if self.ndim == 2 else 512))
        return Grid.of(size, ((low + high)[:, None] / 2 + [-half, half]).tolist(), self.ndim)


@dataclass(frozen=True)
class RadonData(AxisData):
    offsets: Array

    def default_grid(self) -> Grid:
        """The cube that the offsets span, with a voxel for each."""
        step = np.ptp(self.offsets) / (len(self.offsets) - 1)
        half = float(np.abs(self.offsets).max() + step / 2)
        return Grid.of(
            min(len(self.offsets), 4096 if self.ndim == 2 else 512), (-half, half), self.ndim
        )


@dataclass(frozen=True)
class Image:
    values: xr.Variable
    grid: Grid
    units: str | None
    attrs: dict[Any, Any]


def view(dataset: xr.Dataset) -> ConeData | RadonData | EventData | Image:
    """Check a dataset against its layout, reading only the coordinates."""
    kind = layout.kind_of(dataset)
    if kind == "image":
        return _image(dataset)
    if kind == "events":
        return EventData.of(dataset)
    values = layout.variable(dataset, kind)
    axes = layout.directions(dataset, "axis_direction")
    weights = _weights(dataset, "axis_weight")
    if kind == "radon":
        offsets = layout.coordinate(dataset, "offset")
        if np.ptp(offsets) == 0:
            raise InputError("'offset' has only one value, but a profile needs a range of them.")
        return RadonData(values, axes, weights, layout.units_of(dataset, "offset"), offsets)
    vertices = layout.vectors(dataset, "vertex_position")
    units = layout.units_of(dataset, "vertex_position")
    angles = layout.opening_angles(dataset)
    return ConeData(values, axes, weights, units, vertices, angles, layout.power(dataset))


def _weights(dataset: xr.Dataset, name: str) -> Array | None:
    if name not in dataset.variables:
        return None
    weights = layout.coordinate(dataset, name)
    if weights.min() < 0 or not weights.any():
        raise InputError(
            f"'{name}' must not be negative or all zero. Without it, the weights are worked out."
        )
    return weights


def _image(dataset: xr.Dataset) -> Image:
    dims = ("y", "x") if dataset["image"].ndim <= 2 else ("z", "y", "x")
    values = layout.variable(dataset, "image", dims)
    attrs = {**dataset.attrs, **values.attrs}
    centers = [layout.coordinate(dataset, dim, (dim,)) for dim in dims[::-1]]
    steps = [np.ptp(c) / (len(c) - 1) if len(c) > 1 else np.nan for c in centers]
    # One centre does not show a voxel's size; it is recorded, or else taken from another dimension.
    recorded = attrs.get("voxel_size", [])
    if len(recorded) != len(dims):
        recorded = [next((step for step in steps if step > 0), 1.0)] * len(dims)
    bounds = []
    for dim, c, step, fallback in zip(dims[::-1], centers, steps, recorded, strict=True):
        if len(c) == 1:
            step = fallback
        elif step == 0 or not np.allclose(np.abs(np.diff(c)), step, rtol=1e-2, atol=0):
            raise InputError(f"The image's '{dim}' coordinates are not evenly spaced.")
        if c[0] > c[-1]:
            values = values.isel({dim: slice(None, None, -1)})
        bounds.append((c.min() - step / 2, c.max() + step / 2))
    grid = Grid.of([len(c) for c in centers], bounds, len(dims))
    return Image(values, grid, layout.units_of(dataset, "x"), attrs)


def as_image(dataset: xr.Dataset) -> Image:
    found = view(dataset)
    if not isinstance(found, Image):
        raise InputError(
            f"This is {layout.kind_of(dataset)} data, not an image. Reconstruct it first."
        )
    return found
