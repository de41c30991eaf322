"""The object's attenuation, from an image or from a spec's media."""

import math
from typing import Any

import dask.array as da
import numpy as np

from conetomo.camera.matter import coefficients
from conetomo.camera.shading import Attenuation
from conetomo.errors import InputError, warn
from conetomo.graph.blocks import lazy
from conetomo.io.dataset import as_dataset
from conetomo.io.specs import read_media
from conetomo.listmode.instrument import is_camera
from conetomo.model.arrays import Array
from conetomo.model.data import Image, images_of
from conetomo.model.emission import Medium
from conetomo.model.grid import Grid
from conetomo.model.materials import dense, material_of
from conetomo.model.units import length_ratio
from conetomo.runtime.compute import compute

# The most voxels along a side. A finer image is averaged, since a shadow is soft.
_SIDE = 64


def attenuation_of(source: Any, lines: tuple[float, ...], units: str | None) -> Attenuation:
    """For events of those lines, whose lengths are in that unit."""
    millimetres = length_ratio(units, "mm") or 1.0
    if is_camera(source):
        values, grid = _of_media(read_media(source), lines)
        return Attenuation(values * np.float32(millimetres), grid.scaled(1 / millimetres))
    images = images_of(as_dataset(source))
    found = [_chosen(images, line, len(lines)) for line in lines]
    if found[0].grid.ndim != 3:
        raise InputError(f"The attenuation image must be 3D, but it is {found[0].grid.ndim}D.")
    parts, grids = zip(*map(_averaged, found), strict=True)
    for values, line in zip(parts, lines, strict=True):
        _check(values, line)
    grid = grids[0].scaled(length_ratio(found[0].units, units) or 1.0)
    return Attenuation(np.array(parts, np.float32).clip(0) * np.float32(millimetres), grid)


def _chosen(images: list[Image], line: float, lines: int) -> Image:
    if images[0].line is None and lines == 1:
        return images[0]
    for image in images:
        if image.line is not None and abs(image.line / line - 1) < 0.01:
            return image
    raise InputError(
        f"The attenuation image has none for the line of {line:g} keV. With several lines, give it "
        "a first dimension 'line', with their energies in keV."
    )


def _averaged(image: Image) -> tuple[Array, Grid]:
    grid, values = image.grid, lazy(image.values)
    steps = np.array([math.ceil(length / _SIDE) for length in grid.shape])
    spare = -np.array(grid.shape) % steps
    if steps.max() > 1:
        padded = da.pad(values.astype(np.float32), [(0, int(more)) for more in spare])
        values = da.coarsen(np.mean, padded, dict(enumerate(steps.tolist())))
    upper = grid.upper + spare[::-1] * grid.spacing
    return compute(values)[0], Grid(values.shape[::-1], grid.lower, tuple(upper.tolist()))


def _check(values: Array, line: float) -> None:
    water = float(coefficients(material_of("water"), np.array([line]))[0, 0])
    remedy = f"It must hold the attenuation per mm, which for water at {line:g} keV is {water:.3g}."
    if not np.isfinite(values).all():
        raise InputError("The attenuation image holds NaN or infinity. Put 0 where nothing is.")
    if values.min() < -2 * water or values.max() > 3000 * water:
        raise InputError(
            f"The attenuation image runs from {values.min():.4g} to {values.max():.4g}. {remedy} "
            "Convert Hounsfield units first."
        )
    dense_part = values[values > 0.1 * values.max()]
    if dense_part.size and 7 * water < np.median(dense_part) < 14 * water:
        warn(f"The attenuation image is mostly {np.median(dense_part):.3g}. Is it per cm? {remedy}")


def _of_media(media: tuple[Medium, ...], lines: tuple[float, ...]) -> tuple[Array, Grid]:
    """In mm. A voxel on a surface has its share, by the distance of its centre from that."""
    bodies = [medium.body() for medium in media]
    reaches = [np.linalg.norm(np.linalg.inv(body.to_unit_ball()), axis=1) for body in bodies]
    centers = np.array([body.center for body in bodies])
    low, high = (centers - reaches).min(axis=0), (centers + reaches).max(axis=0)
    margin = (high - low) / _SIDE
    grid = Grid.of(_SIDE, np.column_stack([low - margin, high + margin]).tolist(), 3)
    points = np.stack(np.meshgrid(*grid.centers()[::-1], indexing="ij")[::-1], axis=-1)
    values = np.zeros((len(lines), *grid.shape), np.float32)
    for medium, body in zip(media, bodies, strict=True):
        unit = (points - body.center) @ body.to_unit_ball().T
        radius = np.linalg.norm(unit, axis=-1)
        pace = np.linalg.norm(unit @ body.to_unit_ball() * grid.spacing, axis=-1) + 1e-12
        share = np.clip(0.5 + (1 - radius) * (radius + 1e-9) / pace, 0, 1)
        rates = coefficients(dense(medium.material, medium.density), np.array(lines))[:, 0]
        values += (rates[:, None, None, None] - values) * share
    return values, grid
