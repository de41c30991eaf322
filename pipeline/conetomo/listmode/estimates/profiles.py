"""A profile along a line, and where it falls off."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from conetomo.errors import InputError
from conetomo.model.arrays import Array
from conetomo.model.grid import Grid

FALLS = (80, 50)
_MOST_STEPS = 256


@dataclass(frozen=True)
class Steps:
    """`count` slabs of that `length` across a line, of which the first has its middle at `first`.

    A position is `sign` times the distance from the `origin` in that `direction`.
    """

    origin: Array
    direction: Array
    first: float
    length: float
    count: int
    sign: float

    @classmethod
    def of(cls, along: Any, grid: Grid) -> Steps:
        """From an axis such as "x" or "-z", or from two points."""
        name = along.strip().lower() if isinstance(along, str) else ""
        if name.lstrip("+-") in grid.names:
            d, sign = grid.names.index(name.lstrip("+-")), -1.0 if name[0] == "-" else 1.0
            count = min(grid.size[d], _MOST_STEPS)
            first = min(sign * grid.lower[d], sign * grid.upper[d]) + grid.extent[d] / count / 2
            return cls(np.zeros(3), sign * np.eye(3)[d], first, grid.extent[d] / count, count, sign)
        try:
            points = [own.split(",") for own in name.split(":")] if name else along
            start, end = np.array(points, float).reshape(2, 3)
        except (TypeError, ValueError):
            start = end = np.zeros(3)
        if not 0 < (span := float(np.linalg.norm(end - start))) < math.inf:
            raise InputError(
                "`--along` takes x, y or z, with a minus sign to run the other way; or two "
                f"different points, X,Y,Z:X,Y,Z. Got {along!r}."
            )
        direction = (end - start) / span
        count = int(np.clip(span // np.linalg.norm(direction * grid.spacing), 1, _MOST_STEPS))
        return cls(start, direction, span / count / 2, span / count, count, 1.0)

    @property
    def positions(self) -> Array:
        return self.sign * (self.first + self.length * np.arange(self.count))

    def places(self, grid: Grid) -> Array:
        """Each voxel's, in steps from the first. It is shared between the two nearest."""
        x, y, z = (
            (c - o) * d for c, o, d in zip(grid.centers(), self.origin, self.direction, strict=True)
        )
        return ((x + y[:, None] + z[:, None, None] - self.first) / self.length).round(6)

    def facts(self, totals: Array, influences: Array) -> dict[str, Any]:
        """The profile, and where it last falls through each fraction of its maximum."""
        errors, top, found = np.linalg.norm(influences, axis=0), totals.argmax(), dict[str, Any]()
        for percent in FALLS:
            level, place, error = percent / 100 * totals[top], None, None
            if level > 0 and (i := np.flatnonzero(totals >= level)[-1]) < self.count - 1:
                part = (totals[i] - level) / (fall := totals[i] - totals[i + 1])
                moves = influences[:, [i, i + 1, top]] @ [1 - part, part, -percent / 100]
                place = float(self.positions[i] + self.sign * part * self.length)
                error = float(np.linalg.norm(moves) * self.length / fall)
            found |= {f"falls_to_{percent}": place, f"falls_to_{percent}_error": error}
        columns = {"position": self.positions, "total": totals, "error": errors}
        return found | {"profile": {name: own.tolist() for name, own in columns.items()}}
