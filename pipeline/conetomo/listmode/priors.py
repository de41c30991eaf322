"""The penalties on an image's roughness, in units of log-likelihood.

Each is scaled by the image's own brightness and the noise of its counts, so that weights near 4
suit most data.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy import float32 as f32

from conetomo.errors import InputError, suggestion
from conetomo.listmode.system import Image, Lattice, System
from conetomo.runtime.compute import compute

PRIORS = ("tv", "quadratic")
# The total variation is that of the image's root. Of the image itself, a body would cost less the
# more it spread along the depth, which a camera hardly sees. A square of the gradient is added, or
# else a lone bright voxel would cost the least.
_SQUARE = 0.8
# A voxel's weight grows with this power of its sensitivity, so that a body costs about the same
# at any distance.
_NEARNESS = 0.6
# As shares of the bright level: the step at which the total variation turns quadratic, the step at
# which both priors pull alike, and the value below which the root turns linear.
_ROUNDING, _STEP, _FLOOR = 0.1, 0.2, 1e-5


def prior_named(name: str | None) -> str:
    if name is not None and name not in PRIORS:
        close = suggestion(str(name), PRIORS)
        raise InputError(f"`--prior` is one of {', '.join(PRIORS)}; got {name!r}.{close}")
    return name or PRIORS[0]


def scales_of(system: System, image: Image) -> list[Any]:
    """For each line: the value that a typical event comes from, its sensitivity, and the events."""
    axes, counts = system.lattice.axes, image * system.sensitivity
    parts = (counts * image, counts, image)
    bright, events, total = (
        np.maximum(n, 1e-300) for n in compute(*(p.sum(axes, float, keepdims=True) for p in parts))
    )
    return [(bright / events).tolist(), (events / total).tolist(), np.maximum(events, 1).tolist()]


class Penalty(NamedTuple):
    """`curvature` is about the diagonal of its Hessian."""

    value: Any
    gradient: Image
    curvature: Image


@dataclass(frozen=True)
class Prior:
    name: str
    lattice: Lattice
    level: Any
    weights: Image

    @classmethod
    def of(cls, name: str, weight: float, system: System, scales: list[Any]) -> Prior:
        level, typical, events = map(np.array, scales)
        weights = (system.sensitivity / typical) ** _NEARNESS * (
            weight * typical * level / events**0.5
        )
        return cls(name, system.lattice, level.astype(f32), system.hold(weights.astype(f32)))

    def at(self, image: Image) -> Penalty:
        values, slope = image / self.level, 1 / self.level
        if self.name == "tv":
            root = np.sqrt(values + f32(_FLOOR))
            values, slope = 2 * root, slope / root
        slopes = self.lattice.slopes(values)
        squares = sum((step * step for step in slopes), 0 * values)
        if self.name == "tv":
            lengths = np.sqrt(squares + f32(_ROUNDING**2))
            costs = self.weights * squares * (1 / (lengths + f32(_ROUNDING)) + f32(_SQUARE / 2))
            pulls = self.weights * (1 / lengths + f32(_SQUARE))
        else:
            pulls = self.weights / f32(_STEP)
            costs = pulls * squares / 2
        gradient = slope * self.lattice.gathered([step * pulls for step in slopes])
        return Penalty(costs.sum(dtype=float), gradient, 6 * pulls * slope * slope)
