"""A Compton camera, as boxes, and the places where it stands."""

from collections.abc import Sequence
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import Field, ValidationError, model_validator

from conetomo.model.arrays import Array
from conetomo.model.boxes import (
    PHYSICS,
    Box,
    Boxes,
    Crystals,
    Extended,
    Rotation,
    Vector,
    nearest_rotations,
)
from conetomo.model.calibration import Calibration
from conetomo.model.materials import Material, dense, material_of
from conetomo.model.tables import Amount, Length, Table
from conetomo.model.vertices import Vertices

ELECTRON_KEV = 510.999
# A Gaussian's full width at half maximum, in standard deviations.
FWHM = 2.3548200450309493
# The range of the tables of cross sections, in keV.
LEAST_KEV, MOST_KEV = 1.0, 5e4

_MOST_VIEWS = 10_000
# In each role. Every ray through the camera is tested against every box.
_MOST_BOXES = 20_000
# The keys of a box that the camera may give for all of them.
_SHARED = ("size", "material", "density", "energy_resolution", "threshold", "count", "pitch")
# A calibration holds for lines within this fraction of its own.
_SAME_LINE = 0.1
# In a continuous spectrum, it holds for the bins within this factor.
_NEAR_BIN = 2.0


class View(Table):
    """A point p of the camera lies at rotation · p + translation."""

    rotation: Rotation = ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))
    translation: Vector = (0.0, 0.0, 0.0)
    seconds: Length = 1.0


class _Shaped(Table):
    vertices: Vertices
    seconds: Length = 1.0


def _views_of(shape: dict[str, Any]) -> list[dict[str, Any]]:
    """The camera's origin stands at each vertex of the shape, and its z points to the centre."""
    rest = {key: value for key, value in shape.items() if key != "seconds"}
    center = np.array(rest.pop("center", (0, 0, 0)), float)
    rest |= {"shape": "two-circles"} if rest.get("shape") == "circles" else {}
    try:
        given = _Shaped.model_validate({"vertices": rest, "seconds": shape.get("seconds", 1.0)})
    except ValidationError as error:
        problem = error.errors()[0]
        raise ValueError(f"'{problem['loc'][-1]}' of the views: {problem['msg']}") from None
    if "radius" not in rest or rest.get("count", 0) > _MOST_VIEWS or center.shape != (3,):
        raise ValueError(f"views need a 'radius', a 'count' up to {_MOST_VIEWS}, and a 3D 'center'")
    places = given.vertices.array()
    places = np.pad(places, [(0, 0), (0, 3 - places.shape[1])])
    z = -places / np.maximum(np.linalg.norm(places, axis=1, keepdims=True), 1e-300)
    x = np.cross(np.where(np.abs(z[:, 2:]) < 0.999, [0, 0, 1.0], [0, 1.0, 0]), z)
    x /= np.maximum(np.linalg.norm(x, axis=1, keepdims=True), 1e-300)
    pairs = zip(
        np.stack([x, np.cross(z, x), z], axis=-1).tolist(), (center + places).tolist(), strict=True
    )
    seconds = {"seconds": given.seconds} if "seconds" in shape else {}
    return [{"rotation": r, "translation": t, **seconds} for r, t in pairs]


class Poses(NamedTuple):
    """The rotations, translations and seconds of all the views."""

    rotations: Array
    translations: Array
    seconds: Array

    def to_camera(self, points: Array, views: Array | int) -> Array:
        return self.turned_back(points - self.translations[views], views)

    def turned_back(self, directions: Array, views: Array | int) -> Array:
        return np.einsum("...ij,...i->...j", self.rotations[views], directions)

    def turned(self, directions: Array, views: Array | int) -> Array:
        return np.einsum("...ij,...j->...i", self.rotations[views], directions)

    def to_object(self, points: Array, views: Array | int) -> Array:
        return self.turned(points, views) + self.translations[views]


class Detector(NamedTuple):
    """A box of a physical camera, in one role or in both."""

    name: str
    box: Box
    material: Material
    scatters: bool
    absorbs: bool


class Camera(Extended):
    """A photon scatters in a scatterer, then hits an absorber `min_distance` or more away.

    The camera is physical if its boxes name their material. Otherwise it is idealised, and has
    these two resolutions: full widths at half maximum, in degrees and in the unit of length.

    A physical camera gives `efficiency` times the events that its physics predicts, at the lines
    that have no `calibration` of their own.
    """

    OPTIONAL = ("efficiency", "calibration")

    scatterer: Boxes
    absorber: Boxes
    min_distance: Amount = 5.0
    angular_resolution: Annotated[float, Field(ge=0, le=45)] | None = None
    position_resolution: Amount = 0.0
    view: Annotated[tuple[View, ...], Field(min_length=1)] | None = None
    efficiency: Annotated[float, Field(gt=0, le=10)] | None = None
    calibration: tuple[Calibration, ...] | None = None

    @model_validator(mode="before")
    @classmethod
    def _count_boxes(cls, given: Any) -> Any:
        """Before any box is checked, since that takes time."""
        for role in ("scatterer", "absorber") if isinstance(given, dict) else ():
            if isinstance(boxes := given.get(role), list | tuple):
                _check_count(len(boxes), role)
        return given

    @model_validator(mode="before")
    @classmethod
    def _share_keys(cls, given: Any) -> Any:
        if not isinstance(given, dict) or not given.keys() & set(_SHARED):
            return given
        shared = {key: given[key] for key in _SHARED if key in given}
        rest = {key: value for key, value in given.items() if key not in shared}
        for role in ("scatterer", "absorber"):
            if isinstance(boxes := rest.get(role), list | tuple):
                rest[role] = [_with_shared(box, shared) for box in boxes]
        return rest

    @model_validator(mode="before")
    @classmethod
    def _spell_out(cls, given: Any) -> Any:
        """`views` is a shape, or another name for `view`."""
        if not isinstance(given, dict) or not given.keys() & {"view", "views"}:
            return given
        if {"view", "views"} <= given.keys():
            raise ValueError("give either 'view' or 'views'")
        views = given.get("view", given.get("views"))
        if isinstance(views, dict):
            views = _views_of(views) if "shape" in views else [views]
        return {key: value for key, value in given.items() if key != "views"} | {"view": views}

    @model_validator(mode="after")
    def _check(self) -> Self:
        for role, boxes in (("scatterer", self.scatterer), ("absorber", self.absorber)):
            _check_count(sum(box.crystals for box in boxes), role)
        bare = [name for name, box in self._named() if box.material is None]
        if bare and len(bare) < len(self._named()):
            raise ValueError(f"'{bare[0]}.material' is missing; name it in every box, or in none")
        for key in ("view", "efficiency", "calibration"):
            if bare and getattr(self, key):
                raise ValueError(f"'{key}' needs a physical camera; name each box's 'material'")
        for row in (row for own in self.calibration or () for row in own.efficiency):
            if len(row.scatterers) not in (0, len(self.scatterer)):
                raise ValueError(
                    f"a calibration has factors for {len(row.scatterers)} 'scatterers', but the "
                    f"camera has {len(self.scatterer)}; calibrate it again"
                )
        if bare and not self.min_distance:
            raise ValueError("'min_distance' must be above 0, unless the boxes name a 'material'")
        if not bare and self.angular_resolution is not None:
            raise ValueError(
                "'angular_resolution' is for a camera without materials; here it follows from "
                "each box's resolutions"
            )
        if not bare and (pair := self.crystals().overlapping()):
            first, second = (self.detectors()[number].name for number in pair)
            raise ValueError(
                f"'{second}' overlaps '{first}'; a box in both roles has the same 'center' and "
                "'size' in each"
            )
        return self

    @property
    def is_physical(self) -> bool:
        return self.scatterer[0].material is not None

    @property
    def states_seconds(self) -> bool:
        """Whether the file gives a view its seconds, so that they are not just the default."""
        return any("seconds" in view.model_fields_set for view in self.view or ())

    def _named(self) -> list[tuple[str, Box]]:
        roles = (("scatterer", self.scatterer), ("absorber", self.absorber))
        return [(f"{role}[{i}]", box) for role, boxes in roles for i, box in enumerate(boxes, 1)]

    def detectors(self) -> list[Detector]:
        """Each box once. One that is listed in both roles may leave keys out in either."""
        found: dict[Any, Detector] = {}
        for name, box in self._named():
            scatters, twin = name.startswith("s"), found.get(box.geometry)
            if twin and (scatters or twin.absorbs):
                raise ValueError(f"'{name}' repeats '{twin.name}'")
            box = _merged(twin, name, box) if twin else box
            material = dense(box.material or "", box.density)
            found[box.geometry] = Detector(
                twin.name if twin else name, box, material, scatters or bool(twin), not scatters
            )
        return list(found.values())

    def crystals(self) -> Crystals:
        """Of a physical camera. Their owners are its `detectors`."""
        return Crystals.of([detector.box for detector in self.detectors()])

    def calibration_at(self, line: float) -> Calibration | None:
        near = [own for own in self.calibration or () if abs(line / own.energy - 1) <= _SAME_LINE]
        return min(near, key=lambda own: abs(own.energy - line), default=None)

    def calibrated_for(self, energies: Sequence[float]) -> Self:
        """For a continuous spectrum: each of those energies takes the nearest calibration."""
        found = []
        for energy in energies:
            ratios = {
                own: max(own.energy / energy, energy / own.energy) for own in self.calibration or ()
            }
            if ratios and ratios[nearest := min(ratios, key=ratios.__getitem__)] <= _NEAR_BIN:
                found.append(nearest.moved_to(energy))
        return self.model_copy(update={"calibration": tuple(found) or None})

    def efficiency_at(self, line: float, least_sum: float, degrees: Array) -> Array:
        """As (scatterer, angle), for the events whose deposits sum to at least so many keV."""
        if (own := self.calibration_at(line)) and own.efficiency:
            return own.efficiencies(max(least_sum, 0) / line, len(self.scatterer), degrees)
        return np.full((len(self.scatterer), len(degrees)), self.efficiency or 1.0)

    def poses(self) -> Poses:
        views = self.view or (View(),)
        places, seconds = zip(*((view.translation, view.seconds) for view in views), strict=True)
        return Poses(
            nearest_rotations([view.rotation for view in views]),
            np.array(places),
            np.array(seconds),
        )


def _check_count(count: int, role: str) -> None:
    if count > _MOST_BOXES:
        raise ValueError(
            f"the camera has {count:,} {role}s, and the limit is {_MOST_BOXES:,}. "
            "Describe a pixelated crystal as one box, with its 'position_resolution'"
        )


def _with_shared(box: Any, shared: dict[str, Any]) -> Any:
    """The camera's density is that of the camera's material, and its pitch goes with a count."""
    if not isinstance(box, dict):
        return box
    found = shared | box
    is_other = "material" in shared and found["material"] != shared["material"]
    unfit = {"density": is_other, "pitch": "count" not in found}
    return {key: value for key, value in found.items() if key in box or not unfit.get(key)}


def _merged(twin: Detector, name: str, box: Box) -> Box:
    for key in PHYSICS:
        values = [getattr(one, key) for one in (twin.box, box)]
        if key == "material":
            values = [material_of(value) for value in values]
        if None not in values and values[0] != values[1]:
            raise ValueError(f"'{name}' is the same box as '{twin.name}', but has another '{key}'")
    return twin.box.model_copy(update=box.model_dump(exclude_none=True))
