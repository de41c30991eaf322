"""A camera's boxes: as its file gives them, and as single crystals in space."""

import itertools
import math
from collections.abc import Sequence
from typing import Annotated, Any, ClassVar, NamedTuple, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, model_serializer, model_validator

from conetomo.model.arrays import Array
from conetomo.model.materials import dense, material_of
from conetomo.model.phantom import Ellipsoid
from conetomo.model.resolution import Resolution
from conetomo.model.tables import Amount, Count, Length, Table

Vector = tuple[float, float, float]
Density = Annotated[float, Field(gt=0, le=25)]
# The keys that need a material.
PHYSICS = (
    *("material", "density", "energy_resolution", "position_resolution", "threshold"),
    *("gain", "offset"),
)
_CORNERS = np.array(list(itertools.product((0, 1), repeat=3)))


def _known(name: str) -> str:
    material_of(name)
    return name


def _from_angles(given: Any) -> Any:
    """Three numbers are degrees about x, y and z, as for an ellipsoid."""
    if not (isinstance(given, list | tuple) and all(type(a) in (int, float) for a in given)):
        return given
    if len(given) != 3 or not np.isfinite(given).all():
        raise ValueError("give three angles in degrees, or three rows of a matrix")
    return Ellipsoid((0, 0, 0), (1, 1, 1), 1.0, tuple(given)).to_unit_ball().T.round(12).tolist()


def _proper(rows: tuple[Vector, ...]) -> tuple[Vector, ...]:
    matrix = np.array(rows)
    if np.abs(matrix).max() > 2 or not np.allclose(matrix @ matrix.T, np.eye(3), atol=0.01):
        raise ValueError("the rows must be three unit vectors at right angles")
    if np.linalg.det(matrix) < 0:
        raise ValueError("this mirrors the camera; change the sign of one row")
    return rows


def nearest_rotations(matrices: Any) -> Array:
    """For rotations that were written with few digits."""
    left, _, right = np.linalg.svd(np.array(matrices, float))
    return left @ right


MaterialName = Annotated[str, AfterValidator(_known)]
Rotation = Annotated[
    tuple[Vector, Vector, Vector], BeforeValidator(_from_angles), AfterValidator(_proper)
]


class Extended(Table):
    """A table whose `OPTIONAL` keys are not written unless they are set. Saved iterations hold a
    checksum of the camera, which must not change for a camera that has none of them.
    """

    OPTIONAL: ClassVar[tuple[str, ...]] = ()

    @model_serializer(mode="wrap")
    def _without_unset(self, handler: Any) -> dict[str, Any]:
        return {k: v for k, v in handler(self).items() if v is not None or k not in self.OPTIONAL}


class Box(Extended):
    """A crystal, or an array of `count` of them. The `rotation` turns it all about its `center`.

    Resolutions are full widths at half maximum. With a material, lengths are in mm. The box reports
    `gain` times each deposit, and each position less the `offset`.
    """

    OPTIONAL = ("count", "pitch", "rotation", "gain", "offset")

    center: Vector
    size: tuple[Length, Length, Length]
    material: MaterialName | None = None
    density: Density | None = None
    energy_resolution: Resolution | None = None
    position_resolution: Amount | None = None
    threshold: Amount | None = None
    count: tuple[Count, Count, Count] | None = None
    pitch: tuple[Amount, Amount, Amount] | None = None
    rotation: Rotation | None = None
    gain: Annotated[float, Field(ge=0.1, le=10)] | None = None
    offset: Vector | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.material is not None:
            dense(self.material, self.density)
        for key in PHYSICS:
            if self.material is None and getattr(self, key) is not None:
                raise ValueError(f"'{key}' needs a 'material'")
        if self.pitch and not self.count:
            raise ValueError("'pitch' needs a 'count'")
        for count, pitch, side in zip(self.count or (), self.pitch or (), self.size, strict=False):
            if count > 1 and pitch < side * (1 - 1e-6):
                raise ValueError(
                    f"the 'pitch' {pitch:g} is less than the 'size' {side:g}, so the crystals "
                    "overlap; the size is that of one crystal"
                )
        return self

    @property
    def crystals(self) -> int:
        return math.prod(self.count or ())

    @property
    def geometry(self) -> tuple[Any, ...]:
        return self.center, self.size, self.count, self.pitch, self.rotation


Boxes = Annotated[tuple[Box, ...], Field(min_length=1)]


class Crystals(NamedTuple):
    """Crystal i holds the points rotations[i] · p, for p between low[i] and high[i]. It belongs to
    the box owners[i].
    """

    low: Array
    high: Array
    rotations: Array
    owners: Array

    @classmethod
    def of(cls, boxes: Sequence[Box]) -> "Crystals":
        owners = np.repeat(np.arange(len(boxes)), [box.crystals for box in boxes])
        turns, centers = np.tile(np.eye(3), (len(boxes), 1, 1)), []
        for box, turn in zip(boxes, turns, strict=True):
            if box.rotation:
                turn[:] = nearest_rotations(box.rotation)
            count = np.array(box.count or (1, 1, 1))
            steps = np.indices(tuple(count)).reshape(3, -1).T - (count - 1) / 2
            centers.append(box.center @ turn + steps * (box.pitch or box.size))
        middles, sizes = np.concatenate(centers), np.array([box.size for box in boxes])[owners]
        return cls(middles - sizes / 2, middles + sizes / 2, turns[owners], owners)

    @property
    def volumes(self) -> Array:
        return (self.high - self.low).prod(axis=1)

    @property
    def is_turned(self) -> Array:
        return (self.rotations != np.eye(3)).any(axis=(1, 2))

    def points(self, numbers: Array, unit: Array) -> Array:
        """A point in each of those crystals, from a point of the unit cube."""
        own = self.low[numbers] + unit * (self.high - self.low)[numbers]
        return np.einsum("...ij,...j->...i", self.rotations[numbers], own)

    def corners(self) -> Array:
        """As (crystal, 8, 3)."""
        own = np.where(_CORNERS, self.high[:, None], self.low[:, None])
        return np.einsum("bij,bcj->bci", self.rotations, own)

    def overlapping(self) -> tuple[int, int] | None:
        """Two boxes that overlap, if any do.

        By sweep and prune: a crystal is compared only with those that start within it along one
        axis.
        """
        points, is_turned = self.corners(), self.is_turned
        low, high = points.min(axis=1), points.max(axis=1)
        slack, sweeps = 1e-3 * (self.high - self.low).min(axis=1), []
        for d in range(3):
            order = np.argsort(low[:, d], kind="stable")
            sweeps.append((order, np.searchsorted(low[order, d], high[order, d] - slack.min())))
        order, ends = min(sweeps, key=lambda sweep: sweep[1].sum())
        for at, one in enumerate(order):
            others = order[at + 1 : ends[at]]
            others = others[self.owners[others] != self.owners[one]]
            depth = (np.minimum(high[one], high[others]) - np.maximum(low[one], low[others])).min(1)
            for other in others[depth > slack[np.maximum(one, others)]]:
                pair = [min(one, other), max(one, other)]
                if not is_turned[pair].any() or self._depth(points, pair) > slack[pair[1]]:
                    return int(self.owners[pair[0]]), int(self.owners[pair[1]])
        return None

    def _depth(self, corners: Array, pair: list[int]) -> float:
        """How far two turned crystals overlap, along the axis that best separates them."""
        first, second = self.rotations[pair].transpose(0, 2, 1)
        axes = np.vstack([first, second, np.cross(first[:, None], second).reshape(9, 3)])
        lengths = np.linalg.norm(axes, axis=1)
        along = corners[pair] @ (axes[lengths > 1e-6] / lengths[lengths > 1e-6, None]).T
        return float((along.max(axis=1).min(axis=0) - along.min(axis=1).max(axis=0)).min())


def extents(boxes: Sequence[Box]) -> tuple[Array, Array]:
    """The least and the greatest x, y and z of each crystal."""
    points = Crystals.of(boxes).corners()
    return points.min(axis=1), points.max(axis=1)
