"""Checked views of datasets: coordinates as plain arrays, the values still unread."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from conetomo.errors import InputError
from conetomo.model import layout
from conetomo.model.arrays import Array
from conetomo.model.events import EventData
from conetomo.model.grid import Grid, dimension_names
from conetomo.model.profiles import ProfileData
from conetomo.model.sky import SkyImage, is_sky

_MOST_K = 12
# An attribute of beam data: the lower corner of a box that holds the object, and then the upper.
OBJECT_BOUNDS = "object_bounds"


@dataclass(frozen=True)
class Sampled:
    """Data on a set of axes or ray directions. `weights` are the user's for those, if any."""

    values: xr.Variable
    directions: Array
    weights: Array | None
    units: str | None

    @property
    def ndim(self) -> int:
        return self.directions.shape[1]

    def _cube(self, center: Array, half: float, size: float) -> Grid:
        most = {2: 4096, 3: 512}.get(self.ndim, round(2 ** (18 / self.ndim)))
        return Grid.of(int(min(size, most)), (center[:, None] + [-half, half]).tolist(), self.ndim)


@dataclass(frozen=True)
class VertexData(Sampled):
    vertices: Array
    k: float

    def default_grid(self) -> Grid:
        """A cube as wide as the vertices mostly are, with the voxels that the sampling resolves."""
        low, high = self.vertices.min(axis=0), self.vertices.max(axis=0)
        extents = np.sort(high - low)
        half = (extents[self.ndim // 2] or extents[-1] or 2.0) / 2
        resolved = min(len(self.vertices), 2 * self.axis_count ** (1 / (self.ndim - 1)))
        return self._cube((low + high) / 2, half, max(16 * np.ceil(resolved / 16), 32))

    @property
    def axis_count(self) -> int:
        return len(self.directions)

    @property
    def whole_k(self) -> int:
        if not float(self.k).is_integer():
            raise InputError(f"k is {self.k}, but every method of inversion needs a whole number.")
        if self.k > _MOST_K:
            raise InputError(
                f"k = {self.k} needs {self.k + 1} derivatives of the data, which is more than "
                f"double precision can give. The limit is k = {_MOST_K}."
            )
        return int(self.k)


@dataclass(frozen=True)
class ConeData(VertexData):
    angles: Array


@dataclass(frozen=True)
class BeamData(VertexData):
    """The object is taken to lie in `region`, where rays elsewhere were not measured."""

    region: Grid | None = None

    def default_grid(self) -> Grid:
        return self.region or super().default_grid()

    @property
    def axis_count(self) -> int:
        """By default as many as the vertices can make use of, and enough to keep streaks down."""
        limits = {2: (400, 4000), 3: (1200, 8000)}.get(self.ndim, (4000, 8000))
        return int(np.clip(2 * len(self.vertices) // 3, *limits))


@dataclass(frozen=True)
class RadonData(Sampled):
    offsets: Array

    def default_grid(self) -> Grid:
        """The cube that the offsets span, with a voxel for each."""
        step = np.ptp(self.offsets) / (len(self.offsets) - 1)
        half = float(np.abs(self.offsets).max() + step / 2)
        return self._cube(np.zeros(self.ndim), half, len(self.offsets))


@dataclass(frozen=True)
class Image:
    """`line` is its energy in keV, if it is one of several along a dimension of that name."""

    values: xr.Variable
    grid: Grid
    units: str | None
    attrs: dict[Any, Any]
    line: float | None = None
    line_name: str = "line"


def view(
    dataset: xr.Dataset,
) -> ConeData | BeamData | RadonData | ProfileData | EventData | Image | SkyImage:
    """Check a dataset against its layout, reading only the coordinates.

    Of an image with several lines, this is the first.
    """
    kind = layout.kind_of(dataset)
    if kind == "image":
        return SkyImage.of(dataset) if is_sky(dataset) else images_of(dataset)[0]
    if kind == "events":
        return EventData.of(dataset)
    if kind == "profile":
        return ProfileData.of(dataset)
    values = layout.variable(dataset, kind)
    names = (
        ("ray_direction", "direction_weight")
        if kind == "beam"
        else ("axis_direction", "axis_weight")
    )
    common = (values, layout.directions(dataset, names[0]), _weights(dataset, names[1]))
    if kind == "radon":
        offsets = layout.coordinate(dataset, "offset")
        if np.ptp(offsets) == 0:
            raise InputError("'offset' has only one value, but a profile needs a range of them.")
        return RadonData(*common, layout.units_of(dataset, "offset"), offsets)
    vertices = layout.vectors(dataset, "vertex_position")
    units, k = layout.units_of(dataset, "vertex_position"), layout.power(dataset, kind == "cone")
    if kind == "beam":
        corners, n = np.ravel(dataset.attrs.get(OBJECT_BOUNDS, ())), vertices.shape[1]
        region = Grid.of(64, corners.reshape(2, n).T.tolist(), n) if len(corners) == 2 * n else None
        return BeamData(*common, units, vertices, k, region)
    return ConeData(*common, units, vertices, k, layout.opening_angles(dataset))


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
    dims = dimension_names(max(dataset["image"].ndim, 2))[::-1]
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
    return Image(values, grid, layout.units_of(dataset, dims[-1]), attrs)


def images_of(dataset: xr.Dataset) -> list[Image]:
    """One for each line, or the only one."""
    if (kind := layout.kind_of(dataset)) != "image":
        view(dataset)
        raise InputError(f"This is {kind} data, not an image. Reconstruct it first.")
    if is_sky(dataset):
        raise InputError("This is an image of the sky, and that needs a volume.")
    name, lines = layout.lines_of(dataset)
    images = (_image(dataset.isel({name: i})) for i in range(len(lines)))
    pairs = zip(images, lines, strict=True)
    return [replace(own, line=line, line_name=name) for own, line in pairs] or [_image(dataset)]


def at_line(dataset: xr.Dataset, line: float | None) -> xr.Dataset:
    """The image of that line in keV alone, or of the bin that holds it; or for None, all of it."""
    if line is None:
        return dataset
    if "image" not in dataset.data_vars:
        images_of(dataset)
    name, has_lines = layout.lines_of(dataset)
    lines = has_lines or (dataset.attrs | dataset["image"].attrs).get("lines", [])
    near = [i for i, own in enumerate(lines) if abs(line - own) < 1e-3 * own]
    if name == "energy" and (edges := bin_edges(dataset))[0] <= line <= edges[-1]:
        near = [int(np.searchsorted(edges[1:-1], line, "right"))]
    if not near:
        held = f"the lines {_listed(lines)} keV" if lines else "no lines"
        raise InputError(f"`--line` is {line:g}, but the image has {held}.")
    if not has_lines:
        return dataset
    chosen = dataset.isel({name: near[0]}, drop=True).copy()
    for attrs in (chosen.attrs, chosen["image"].attrs):
        attrs.update({key: attrs[key][near[0]] for key in ("photons_per_second",) if key in attrs})
        attrs["lines"] = [lines[near[0]]]
    return chosen


def bin_edges(dataset: xr.Dataset) -> Array:
    """Of an image with a dimension `energy`: as it records them, or else between its centres."""
    centers = np.array(layout.lines_of(dataset)[1])
    edges = np.ravel((dataset.attrs | dataset["image"].attrs).get("energy_bins", ()))
    if len(edges) == len(centers) + 1:
        return edges
    padded = np.pad(centers, 1, "reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2


def as_image(dataset: xr.Dataset) -> Image:
    first, *others = images = images_of(dataset)
    if others:
        lines = _listed([image.line or 0 for image in images])
        raise InputError(f"This image has the lines {lines} keV. Choose one with `--line`.")
    return first


def _listed(lines: Sequence[float]) -> str:
    return ", ".join(f"{line:g}" for line in lines)


def as_events(dataset: xr.Dataset) -> EventData:
    if not isinstance(found := view(dataset), EventData):
        raise InputError(f"This is {layout.kind_of(dataset)} data, but that needs events.")
    return found
