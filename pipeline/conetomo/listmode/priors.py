"""The penalties on an image's roughness, in units of log-likelihood.

Each is scaled by the image's own brightness and the noise of its counts, so that weights near 5
suit most data.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy import float32 as f32

from conetomo.errors import InputError, suggestion
from conetomo.listmode.system import Image, Lattice, System, numbers

PRIORS = ("tv", "quadratic")
# The total variation is that of the image to this power. A body of given activity then costs the
# same at any size, so the penalty neither spreads it along the depth that the camera hardly sees,
# nor shrinks it.
_POWER = 2 / 3
# As shares of the bright level: the step at which the total variation turns quadratic, the step at
# which both priors pull alike, and the value below which the power turns linear.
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
        np.maximum(n, 1e-300) for n in numbers(*(p.sum(axes, float, keepdims=True) for p in parts))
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
        """The sensitivity's power leaves a body's cost the same at any distance."""
        level, typical, events = map(np.array, scales)
        power = 1 - (_POWER if name == "tv" else 1) / 2
        weights = (system.sensitivity / typical) ** power * (weight * typical * level / events**0.5)
        return cls(name, system.lattice, level.astype(f32), system.hold(weights.astype(f32)))

    def at(self, image: Image) -> Penalty:
        values, slope = image / self.level, 1 / self.level
        if self.name == "tv":
            raised = (values + f32(_FLOOR)) ** f32(_POWER)
            values, slope = raised / f32(_POWER), slope * raised / (values + f32(_FLOOR))
        slopes = self.lattice.slopes(values)
        squares = sum((step * step for step in slopes), 0 * values)
        if self.name == "tv":
            lengths = np.sqrt(squares + f32(_ROUNDING**2))
            costs, pulls = (
                self.weights * squares / (lengths + f32(_ROUNDING)),
                self.weights / lengths,
            )
        else:
            pulls = self.weights / f32(_STEP)
            costs = pulls * squares / 2
        gradient = slope * self.lattice.gathered([step * pulls for step in slopes])
        return Penalty(costs.sum(dtype=float), gradient, 6 * pulls * slope * slope)
