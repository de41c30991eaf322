"""The sets of vertices that a spec can name. A curve's vertices come in order along it."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from conetomo.model import points
from conetomo.model.arrays import Array
from conetomo.model.tables import Count, Length, Mesh, Point, PointList, Table, stack


class Placed(Table):
    """About `count` vertices round a centre. The radius of a square or cube is half its side."""

    count: Count
    radius: Length = 1.0
    center: Point | None = None

    def array(self) -> Array:
        unit = self._unit()
        if self.center is not None and len(self.center) != unit.shape[1]:
            raise ValueError(f"the center of these vertices has {unit.shape[1]} components")
        return self.radius * unit + np.array(self.center or 0.0)

    def _unit(self) -> Array:
        raise NotImplementedError


class Plain(Placed):
    shape: Literal["circle", "square", "cube", "two-circles"]

    def _unit(self) -> Array:
        if self.shape == "cube":
            return points.panels(self.count, ("-x", "+x", "-y", "+y", "-z", "+z"), 1.0, 3)
        if self.shape == "two-circles":
            first, second = (
                points.circle(self.count // 2),
                points.circle(self.count - self.count // 2),
            )
            return np.concatenate([np.insert(first, 2, 0, axis=1), np.insert(second, 0, 0, axis=1)])
        return points.square(self.count) if self.shape == "square" else points.circle(self.count)


class Sphere(Placed):
    shape: Literal["sphere", "hemisphere"]
    mesh: Mesh = "fibonacci"

    def _unit(self) -> Array:
        ndim = max(len(self.center or ()), 3)
        return points.sphere(ndim, self.count, self.shape == "hemisphere", self.mesh)


class Cylinder(Placed):
    """An open cylinder about z, whose height is by default its diameter."""

    shape: Literal["cylinder"]
    height: Length | None = None

    def _unit(self) -> Array:
        return points.helix(
            self.count,
            self.count * (3 - 5**0.5) / 2,
            (self.height or 2 * self.radius) / self.radius,
        )


class Helix(Placed):
    shape: Literal["helix"]
    height: Length | None = None
    turns: Length = 4.0

    def _unit(self) -> Array:
        return points.helix(self.count, self.turns, (self.height or 3 * self.radius) / self.radius)


class Panels(Placed):
    """Flat square panels that face the centre from the distance `radius`."""

    shape: Literal["panels"]
    faces: Annotated[tuple[Literal["-x", "+x", "-y", "+y", "-z", "+z"], ...], Field(min_length=1)]
    side: Length | None = None

    def _unit(self) -> Array:
        half = self.side / 2 / self.radius if self.side else 1.0
        return points.panels(self.count, self.faces, half, 2 if len(self.center or ()) == 2 else 3)


class Lattice(Placed):
    """A grid of `count` vertices a side, from −radius to radius, through the object."""

    shape: Literal["grid"]

    def _unit(self) -> Array:
        ndim = len(self.center or (0, 0, 0))
        if self.count**ndim > 2**26:
            raise ValueError(
                f"a grid's count is for each side, and {self.count}^{ndim} is too many"
            )
        return points.lattice(np.linspace(-1, 1, self.count), ndim)


class Polygon(Table):
    """Evenly spaced vertices round a closed polygon."""

    shape: Literal["polygon"]
    count: Count
    corners: Annotated[PointList, Field(min_length=2)]

    def array(self) -> Array:
        return points.polygon(stack(self.corners, "corners"), self.count)


class Given(Table):
    shape: Literal["points"]
    positions: PointList

    def array(self) -> Array:
        return stack(self.positions, "vertex positions")


Vertices = Annotated[
    Plain | Sphere | Cylinder | Helix | Panels | Lattice | Polygon | Given,
    Field(discriminator="shape"),
]
