"""The object's attenuation, from an image or from a spec's media."""

import math
import os
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np

from conetomo import registry
from conetomo.camera.matter import coefficients
from conetomo.camera.transmission import Attenuation, typical_coefficient
from conetomo.errors import InputError, warn
from conetomo.graph.blocks import lazy
from conetomo.io.dataset import as_dataset, is_dicom
from conetomo.io.specs import read_media
from conetomo.listmode.model.attenuation_checks import check_values
from conetomo.listmode.model.instrument import is_camera
from conetomo.listmode.model.tissue import attenuation_of, densities_of
from conetomo.model.arrays import Array
from conetomo.model.data import Image, images_of
from conetomo.model.emission import Medium
from conetomo.model.grid import Grid
from conetomo.model.materials import dense
from conetomo.model.units import length_ratio
from conetomo.runtime.compute import compute
from conetomo.store.paths import place

# The most voxels along a side. A finer image is averaged, since a shadow is soft.
_SIDE = 64
_AXES = ("ras", "lps")
_UNITS = {"1/mm": "1/mm", "1/cm": "1/cm", "hu": "HU", "g/cm3": "g/cm3", "g/cm³": "g/cm3"}
# A scan in Hounsfield units has air, which lies below this.
_AIR = -500


@dataclass(frozen=True)
class AttenuationSource:
    """What `--attenuation` names.

    `own_axes` is the anatomical convention of its format, if that has one; and `axes` is the one
    that the events' x, y and z follow. RAS and LPS differ by half a turn about z. `unit` is
    that of an image's values.
    """

    source: Any
    own_axes: str
    axes: str
    unit: str = "1/mm"

    @classmethod
    def of(cls, source: Any, axes: str | None, unit: str | None = None) -> "AttenuationSource":
        is_path = isinstance(source, str | os.PathLike)
        form, is_scan = (
            is_path and registry.readable_format(source),
            is_path and is_dicom(place(source)),
        )
        own = "lps" if is_scan else form.axes if form else ""
        if unit is not None and str(unit).lower() not in _UNITS:
            raise InputError(f"`--attenuation-units` is 1/mm, 1/cm, HU or g/cm3; got '{unit}'.")
        if unit is not None and is_camera(source):
            raise InputError("`--attenuation-units` is for an image, and not for a spec's media.")
        if axes is not None and str(axes).lower() not in _AXES:
            raise InputError(f"`--attenuation-axes` is {' or '.join(_AXES)}; got '{axes}'.")
        if axes is not None and not own:
            raise InputError(
                "`--attenuation-axes` is for NIfTI and MetaImage files, and DICOM. This map has no "
                "such convention, and its x, y and z are the events'."
            )
        return cls(
            source,
            own,
            (axes or own).lower(),
            _UNITS[(unit or ("hu" if is_scan else "1/mm")).lower()],
        )

    def attenuation(self, lines: tuple[float, ...], units: str | None) -> Attenuation:
        """For events of those lines, whose lengths are in that unit. Its values are checked."""
        millimetres = length_ratio(units, "mm") or 1.0
        if is_camera(self.source):
            values, grid = _of_media(read_media(self.source), lines)
            return Attenuation(values * np.float32(millimetres), grid.scaled(1 / millimetres))
        images = images_of(as_dataset(self.source))
        if self.unit in ("HU", "g/cm3"):
            found = self._placed(images[:1], units)
            _check_densities(found.values, self.unit)
            values = np.array([attenuation_of(found.values[0].clip(0), line) for line in lines])
            return Attenuation((values * millimetres).astype(np.float32), found.grid)
        found = self._placed([_chosen(images, line, len(lines)) for line in lines], units)
        if self.unit == "1/cm":
            found = Attenuation(found.values / np.float32(10), found.grid)
        for values, line in zip(found.values, lines, strict=True):
            check_values(values, line)
        return Attenuation(found.values.clip(0) * np.float32(millimetres), found.grid)

    def body(self, units: str | None) -> Attenuation:
        """The map for drawing or checking its outline, so its energy and its unit do not matter."""
        if is_camera(self.source):
            return self.attenuation((511.0,), units)
        images = images_of(as_dataset(self.source))[:1]
        is_scan = compute(lazy(images[0].values).min())[0] < _AIR
        found = replace(self, unit="HU" if is_scan else "1/mm")._placed(images, units)
        return Attenuation(np.nan_to_num(found.values).clip(0), found.grid)

    def _placed(self, images: list[Image], units: str | None) -> Attenuation:
        if images[0].grid.ndim != 3:
            raise InputError(f"The attenuation image must be 3D, but it is {images[0].grid.ndim}D.")
        parts, grids = zip(*(_averaged(own, self.unit == "HU") for own in images), strict=True)
        grid = grids[0].scaled(length_ratio(images[0].units, units) or 1.0)
        found = Attenuation(np.array(parts, np.float32), grid)
        return found if self.axes == self.own_axes else found.half_turned()

    def attrs(self) -> dict[str, str]:
        found = {
            "attenuation_axes": self.axes,
            "attenuation_units": self.unit * (self.unit != "1/mm"),
        }
        return {name: value for name, value in found.items() if value}

    def mirror_advice(self) -> str:
        """The remedy, if the map should turn out to be half a turn off about z."""
        if not self.axes:
            return "" if is_camera(self.source) else "Check the signs of the map's x and y."
        other = next(name for name in _AXES if name != self.axes)
        return (
            f"The map was read as {self.axes.upper()}, and ITK, DICOM and GATE count x and y the "
            f"other way from NIfTI. Try `--attenuation-axes {other}`."
        )


def _chosen(images: list[Image], line: float, lines: int) -> Image:
    if images[0].line is None and lines == 1:
        return images[0]
    for image in images:
        if image.line is not None and abs(image.line / line - 1) < 0.01:
            return image
    raise InputError(
        f"The attenuation image has none for the line of {line:g} keV. With several lines, give it "
        "a first dimension 'line', with their energies in keV; or give a CT scan, with "
        "`--attenuation-units`."
    )


def _check_densities(densities: Array, unit: str) -> None:
    if not np.isfinite(densities).all():
        raise InputError("The attenuation image holds NaN or infinity. Put air where nothing is.")
    typical = typical_coefficient(densities)
    if densities.min() < -0.5 or typical > 25:
        raise InputError(
            f"The attenuation image gives densities from {densities.min():.3g} to "
            f"{densities.max():.3g} g/cm³. Check `--attenuation-units`; water is 1 g/cm³, and 0 HU."
        )
    if unit == "HU" and densities.min() > 0.9:
        warn(
            "The attenuation image holds no air, which is −1000 HU, so all of it counts as tissue. "
            "Check that it is in Hounsfield units, with no offset of 1,024."
        )
    elif not 0.15 < typical < 4:
        warn(f"The attenuation image is mostly {typical:.3g} g/cm³. Check `--attenuation-units`.")


def _averaged(image: Image, is_hounsfield: bool) -> tuple[Array, Grid]:
    """Hounsfield units first become densities, which can be averaged and padded with 0."""
    grid, values = image.grid, lazy(image.values)
    if is_hounsfield:
        values = values.map_blocks(densities_of, meta=np.empty((0, 0, 0), np.float32))
    steps = np.array([math.ceil(length / _SIDE) for length in grid.shape])
    spare = -np.array(grid.shape) % steps
    if steps.max() > 1:
        padded = da.pad(values.astype(np.float32), [(0, int(more)) for more in spare])
        values = da.coarsen(np.mean, padded, dict(enumerate(steps.tolist())))
    upper = grid.upper + spare[::-1] * grid.spacing
    return compute(values)[0], Grid(values.shape[::-1], grid.lower, tuple(upper.tolist()))


def _of_media(media: tuple[Medium, ...], lines: tuple[float, ...]) -> tuple[Array, Grid]:
    """A map in mm. A voxel on a surface is filled in part, by its centre's distance from it."""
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
        fraction = np.clip(0.5 + (1 - radius) * (radius + 1e-9) / pace, 0, 1)
        rates = coefficients(dense(medium.material, medium.density), np.array(lines))[:, 0]
        values += (rates[:, None, None, None] - values) * fraction
    return values, grid
