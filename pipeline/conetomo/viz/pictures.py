"""Choosing what to draw of an image, and writing the picture."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path

import dask.array as da
import numpy as np
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure, SubFigure

from conetomo.errors import InputError
from conetomo.graph.blocks import lazy
from conetomo.model.arrays import Array
from conetomo.model.data import Image
from conetomo.model.grid import Grid
from conetomo.runtime.compute import compute
from conetomo.store.outputs import check_file, replacing
from conetomo.store.paths import PathLike
from conetomo.viz.sections import PLANES, Panel, check_scale, draw_sections, size_of, stacked

# Gives the values on any part of a grid.
Field = Callable[[Grid], Array]


def draw_coverage(region: Grid, through: Field, fraction: float, units: str | None) -> Figure:
    """The fraction of the planes that are covered, in sections through the grid's centre."""
    grid = Grid(tuple(min(size, 129) | 1 for size in region.size), region.lower, region.upper)
    _check_dimension(grid)
    index = [size // 2 for size in grid.size]
    sections = {
        plane: _flat(through(grid.part(_through(grid, index, plane))), grid, plane)
        for plane in PLANES[grid.ndim]
    }
    title = f"{fraction:.1%} of the planes through the region are covered"
    return draw_sections(
        grid, index, sections, {}, units, title, "linear", "fraction of planes covered"
    )


def check_picture(path: PathLike, overwrite: bool) -> None:
    check_file(path, overwrite)
    formats = FigureCanvasBase.get_supported_filetypes()
    if Path(path).suffix[1:].lower() not in formats:
        raise InputError(f"'{path}' must end in a picture format: {', '.join(formats)}.")


def _check_dimension(grid: Grid) -> None:
    if grid.ndim > 3:
        raise InputError(f"Only 2D and 3D are drawn, and this is {grid.ndim}D. Slice it in xarray.")


def write_picture(figure: Figure, path: PathLike, overwrite: bool) -> None:
    with replacing(path, overwrite) as file:
        figure.savefig(file, dpi=150)


def _through(grid: Grid, index: Sequence[int], kept: str) -> list[tuple[int, int]]:
    """Index ranges, in array order, of the line or plane through a voxel."""
    spans = zip(grid.names, grid.size, index, strict=True)
    return [(0, size) if name in kept else (i, i + 1) for name, size, i in spans][::-1]


def _flat(cut: Array, grid: Grid, plane: str) -> Array:
    return cut.reshape([grid.size[grid.names.index(name)] for name in plane[::-1]])


def draw_images(
    images: Sequence[Image],
    at: Sequence[float] | None,
    phantoms: Sequence[Field | None],
    scale: str | None,
    body: Field | None = None,
    more: Sequence[Panel] = (),
) -> Figure:
    """One below the other. `body` is an attenuation map, over its typical value."""
    if len(images) == 1 and not more:
        return _draw_image(images[0], at, phantoms[0], scale, None, body)
    width, height = size_of(images[0].grid.size[2:] in ((), (1,)))
    figure, parts = stacked(width, [height] * len(images), more)
    for image, phantom, part in zip(images, phantoms, parts, strict=True):
        _draw_image(image, at, phantom, scale, part, body)
    return figure


def _draw_image(
    found: Image,
    at: Sequence[float] | None,
    phantom: Field | None,
    scale: str | None,
    part: SubFigure | None,
    body: Field | None,
) -> Figure:
    scale = scale or ("sqrt" if found.attrs.get("input_kind") == "events" else "linear")
    check_scale(scale)
    grid, values = found.grid, lazy(found.values)
    _check_dimension(grid)
    index = voxel_at(found, at)
    planes = ("xy",) if grid.size[2:] == (1,) else PLANES[grid.ndim]
    cuts = compute(
        *(values[tuple(slice(*span) for span in _through(grid, index, plane))] for plane in planes)
    )
    sections = {plane: _flat(cut, grid, plane) for plane, cut in zip(planes, cuts, strict=True)}
    truth = {n: phantom(grid.part(_through(grid, index, n))).ravel() for n in grid.names if phantom}
    title = (f"{found.line:g} keV, " if found.line else "") + _title(found.attrs, grid)
    outlines = {plane: _fine_section(body, grid, index, plane) for plane in planes if body}
    shapes = {plane: _fine_section(phantom, grid, index, plane) for plane in planes if phantom}
    how = (title, scale, _quantity(found.attrs), part, outlines, shapes)
    return draw_sections(grid, index, sections, truth, found.units, *how)


def voxel_at(image: Image, point: Sequence[float] | None) -> list[int]:
    """Its indices along x, y and z. Without a point, it is in the strongest feature."""
    return _strongest(lazy(image.values)) if point is None else _nearest(point, image.grid)


def _quantity(attrs: dict[str, object]) -> str:
    if attrs.get("input_kind") != "events":
        return "density"
    if attrs.get("value_units") == "photons/s":
        return "photons/s in a voxel"
    if attrs.get("method") == "backproject":
        return "sum of the cones, in no unit"
    return (
        "counts in a voxel"
        if attrs.get("sensitivity", "uniform") == "uniform"
        else "counts in a voxel, over the sensitivity"
    )


def _fine_section(field: Field, grid: Grid, index: Sequence[int], plane: str) -> Array:
    """On many more points than the image may have, for a smooth outline."""
    cut = grid.part(_through(grid, index, plane))
    fine = Grid(tuple(200 if name in plane else 1 for name in grid.names), cut.lower, cut.upper)
    return _flat(field(fine), fine, plane)


def _nearest(point: Sequence[float], grid: Grid) -> list[int]:
    if len(point) != grid.ndim or not np.all(
        (grid.lower <= np.array(point)) & (np.array(point) <= grid.upper)
    ):
        raise InputError(
            f"`--at` must be {grid.ndim} numbers within the image, which runs from "
            f"{np.round(grid.lower, 6).tolist()} to {np.round(grid.upper, 6).tolist()}."
        )
    return [int(np.abs(x - p).argmin()) for x, p in zip(grid.centers(), point, strict=True)]


def _strongest(values: da.Array) -> list[int]:
    """The voxel (x, y, z) in the middle of the feature that holds most of the image's energy."""
    from scipy import ndimage

    strides = [math.ceil(length / 256) for length in values.shape]
    (coarse,) = compute(values[tuple(slice(None, None, stride) for stride in strides)])
    energy = ndimage.uniform_filter(np.nan_to_num(coarse.astype(float), posinf=0, neginf=0), 3) ** 2
    labels, count = ndimage.label(energy > 0.25 * energy.max())
    if count == 0:
        return [length // 2 for length in values.shape[::-1]]
    best = np.argmax(ndimage.sum_labels(energy, labels, range(1, count + 1))) + 1
    middle = ndimage.center_of_mass(energy, labels, best)
    return [round(m * stride) for m, stride in zip(middle, strides, strict=True)][::-1]


def _title(attrs: dict[str, object], grid: Grid) -> str:
    parts = [" × ".join(map(str, grid.size)) + " voxels"]
    for name in ("method", "k", "smoothing", "iterations"):
        if name in attrs:
            value = attrs[name]
            parts.append(f"{name} {value:.3g}" if isinstance(value, float) else f"{name} {value}")
    return ", ".join(parts)
