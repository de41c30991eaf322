"""A spec: the phantom, the geometry and the noise of a simulated experiment."""

from __future__ import annotations

import math
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from conetomo.model import points
from conetomo.model.arrays import Array
from conetomo.model.boxes import Extended
from conetomo.model.camera import Camera
from conetomo.model.emission import Events, Media
from conetomo.model.grid import MOST_VALUES
from conetomo.model.phantom import Body, Ellipsoid, Gaussian, shepp_logan
from conetomo.model.tables import Count, Degrees, Length, Mesh, Point, PointList, Seed, Table, stack
from conetomo.model.units import differ
from conetomo.model.vertices import Vertices


class Directions(Table):
    count: Count | None = None
    mesh: Mesh = "fibonacci"
    half: bool = False
    directions: PointList | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._one_of("count", "directions")
        if not all(any(row) for row in self.directions or ()):
            raise ValueError("a direction has zero length")
        return self

    def array(self, ndim: int) -> Array:
        if self.count is not None:
            return points.sphere(ndim, self.count, self.half, self.mesh)
        given = stack(self.directions or (), "directions")
        return given / np.linalg.norm(given, axis=1, keepdims=True)


class Angles(Table):
    """The midpoints of `count` equal bins from `min` to `max`, or given values, in degrees."""

    count: Count | None = None
    min: Degrees = 0.0
    max: Degrees = 180.0
    values: Annotated[tuple[Degrees, ...], Field(min_length=1)] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._one_of("count", "values")
        if self.min >= self.max:
            raise ValueError("'min' must be below 'max'")
        return self

    def array(self) -> Array:
        """In radians."""
        if self.count is None:
            return np.radians(self.values or ())
        return np.radians(points.midpoints(self.min, self.max, self.count))


class Offsets(Table):
    """The midpoints of `count` equal bins from −radius to radius."""

    count: Count
    radius: Length = 1.0

    def array(self) -> Array:
        return points.midpoints(-self.radius, self.radius, self.count)


class GaussianNoise(Table):
    """Noise whose standard deviation is the fraction `level` of the data's RMS or peak."""

    kind: Literal["gaussian"]
    level: Annotated[float, Field(ge=0)]
    relative_to: Literal["rms", "peak"] = "rms"
    seed: Seed = 0


class PoissonNoise(Table):
    """Counting noise, with `peak_counts` expected in the largest sample."""

    kind: Literal["poisson"]
    peak_counts: Annotated[float, Field(gt=0, le=1e15)]
    seed: Seed = 0


class Shape(Table):
    """With an `energy`, it emits only that line."""

    center: Point | None = None
    density: float = 1.0
    energy: Length | None = None

    def _center(self, ndim: int) -> tuple[float, ...]:
        return self.center or (0.0,) * ndim


class BallShape(Shape):
    shape: Literal["ball", "disk"]
    radius: Length

    def bodies(self, ndim: int) -> list[Body]:
        return [Ellipsoid(self._center(ndim), (self.radius,) * ndim, self.density)]


class EllipsoidShape(Shape):
    shape: Literal["ellipsoid", "ellipse"]
    radii: tuple[Length, ...]
    rotation: float | tuple[float, float, float] = 0.0

    def bodies(self, ndim: int) -> list[Body]:
        if len(self.radii) != ndim:
            raise ValueError(f"an ellipsoid in {ndim}D needs {ndim} radii, not {len(self.radii)}")
        turn = self.rotation if isinstance(self.rotation, tuple) else (0.0, 0.0, self.rotation)
        if ndim == 2 and any(turn[:2]):
            raise ValueError("the rotation of an ellipse is one number")
        return [Ellipsoid(self._center(ndim), self.radii, self.density, turn)]


class GaussianShape(Shape):
    shape: Literal["gaussian"]
    width: Length

    def bodies(self, ndim: int) -> list[Body]:
        return [Gaussian(self._center(ndim), self.width, self.density)]


class SheppLoganShape(Shape):
    shape: Literal["shepp-logan"]
    radius: Length = 1.0
    modified: bool = True

    def bodies(self, ndim: int) -> list[Body]:
        return [*shepp_logan(self._center(ndim), self.radius, self.density, self.modified)]


# One table of vertices, or a list of them.
Pieces = Annotated[
    tuple[Vertices, ...],
    Field(min_length=1),
    BeforeValidator(lambda given: given if isinstance(given, list | tuple) else [given]),
]
Noise = Annotated[GaussianNoise | PoissonNoise, Field(discriminator="kind")]
AnyShape = Annotated[
    BallShape | EllipsoidShape | GaussianShape | SheppLoganShape, Field(discriminator="shape")
]

_NEEDS = {
    "cone": {"k", "vertices", "axes", "angles"},
    "beam": {"k", "vertices", "directions"},
    "radon": {"axes", "offsets"},
    "events": {"events", "camera"},
}


class Spec(Extended):
    OPTIONAL = ("track",)

    transform: Literal["cone", "beam", "radon", "events"] = "cone"
    k: Annotated[float, Field(gt=-1, le=100)] | None = None
    units: str | None = None
    vertices: Pieces | None = None
    axes: Directions | None = None
    directions: Directions | None = None
    angles: Angles | None = None
    offsets: Offsets | None = None
    noise: Noise | None = None
    events: Events | None = None
    camera: Camera | None = None
    medium: Media | None = None
    track: str | None = None
    phantom: Annotated[tuple[AnyShape, ...], Field(min_length=1)]

    @model_validator(mode="after")
    def _check(self) -> Self:
        needed = _NEEDS[self.transform]
        for key in sorted(set.union(*_NEEDS.values())):
            if (getattr(self, key) is not None) != (key in needed):
                verb = "needs" if key in needed else "takes no"
                raise ValueError(f"transform '{self.transform}' {verb} '{key}'")
        counts = [
            t.count or 1 for t in (self.axes, self.directions, self.angles, self.offsets) if t
        ]
        counts.append(sum(getattr(piece, "count", 1) for piece in self.vertices or ()) or 1)
        if math.prod(counts) > MOST_VALUES:
            raise ValueError(
                f"the data would have {math.prod(counts):.2g} values; the limit is "
                f"{MOST_VALUES:.2g}"
            )
        if self.events and self.noise:
            raise ValueError("events take no 'noise'; give the camera its resolutions")
        self._check_physics()
        if self.transform == "cone" and not float(self.k or 0).is_integer():
            raise ValueError(f"'k' is {self.k}, but for cone data it must be a whole number")
        if self.ndim > 3 and any(s.shape not in ("ball", "gaussian") for s in self.phantom):
            raise ValueError("above three dimensions the phantom takes only balls and Gaussians")
        for table in (self.axes, self.directions):
            if table:
                table.array(self.ndim)
        self.bodies()
        return self

    def _check_physics(self) -> None:
        is_physical = bool(self.camera and self.camera.is_physical)
        if self.events and is_physical and self.events.count:
            raise ValueError("a physical camera takes 'events.photons' in place of 'events.count'")
        if not is_physical and (self.medium or (self.events and self.events.photons)):
            key = "medium" if self.medium else "events.photons"
            raise ValueError(f"'{key}' needs a physical camera, whose boxes name their 'material'")
        if is_physical and differ(self.units, "mm"):
            raise ValueError(f"a physical camera is in mm, but 'units' is '{self.units}'")
        if self.track and not is_physical:
            raise ValueError("'track' needs a physical camera, whose boxes name their 'material'")
        lines = self.events.rates() if self.events and not len(self.events.parts()) else {}
        for i, shape in enumerate(self.phantom, 1):
            if shape.energy is not None and shape.energy not in lines:
                raise ValueError(f"'phantom[{i}].energy' is not a line of 'events.energy'")

    @property
    def ndim(self) -> int:
        """The dimension, on which every part of the spec that shows one must agree."""
        shown = {f"phantom {i}": len(s.center) for i, s in enumerate(self.phantom, 1) if s.center}
        for i, piece in enumerate(self._pieces(), 1):
            shown[f"vertices {i}" if i > 1 else "vertices"] = piece.shape[1]
        if self.camera is not None:
            shown["camera"] = 3
        for name, table in (("axes", self.axes), ("directions", self.directions)):
            if table is not None and table.directions is not None:
                shown[name] = len(table.directions[0])
        if not shown:
            raise ValueError("nothing shows the dimension: give the phantom a 'center'")
        if len(set(shown.values())) > 1:
            parts = ", ".join(f"{name} {ndim}D" for name, ndim in shown.items())
            raise ValueError(f"the dimensions disagree: {parts}")
        return next(iter(shown.values()))

    def _pieces(self) -> list[Array]:
        return [piece.array() for piece in self.vertices or ()]

    def vertex_array(self) -> Array:
        return np.concatenate(self._pieces())

    def bodies(self, line: float | None = None) -> tuple[Body, ...]:
        """All, or those that emit that line."""
        ndim = self.ndim
        shapes = [shape for shape in self.phantom if line is None or shape.energy in (None, line)]
        return tuple(body for shape in shapes for body in shape.bodies(ndim))
