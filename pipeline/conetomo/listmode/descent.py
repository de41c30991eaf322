"""L-BFGS for the penalised likelihood, on images of either kind.

The variables are the square roots of the events that each voxel gives, and the background. So
nothing turns negative, and a plain step of 1/4 is one of MLEM. SciPy's solver would hold all its
vectors in one process.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy import float32 as f32

from conetomo.listmode.priors import Prior
from conetomo.listmode.system import Image, Ratios, System, inverse, no_hit
from conetomo.runtime.compute import compute

_MEMORY = 8
# The data bends the objective far less for a rough change than for a smooth one, so the prior's
# curvature counts this many times over in the scaling of a step.
_STIFFNESS = 10.0


class _Vector(NamedTuple):
    image: Image
    background: float


class Point(NamedTuple):
    """An image, and what one pass shows of it."""

    image: Image
    background: float
    ratios: Ratios
    penalty: float
    roots: _Vector
    gradient: _Vector
    scaling: Image

    @property
    def objective(self) -> float:
        return self.penalty - self.ratios.log_likelihood


def descend(system: System, prior: Prior, image: Image, background: float) -> Iterator[Point]:
    """After each pass, the best point so far. It ends only where no step can gain."""
    sensitivity = system.hold(system.sensitivity.astype(f32))
    gain, floor = system.hold(inverse(sensitivity).astype(f32)), system.background_sensitivity

    def at(roots: _Vector) -> Point:
        image = system.hold(roots.image * roots.image * gain)
        ratios, penalty = system.ratios(image, roots.background**2 / floor), prior.at(image)
        gradient = 2 * roots.image * gain * (sensitivity - ratios.image + penalty.gradient)
        slopes = _Vector(
            system.hold(gradient), 2 * roots.background * (1 - ratios.background / floor)
        )
        scaling = system.hold(1 / (1 + f32(_STIFFNESS) * penalty.curvature * image * gain))
        value = float(compute(penalty.value)[0])
        return Point(image, roots.background**2 / floor, ratios, value, roots, slopes, scaling)

    roots = np.sqrt(image * sensitivity * (gain > 0)).astype(f32)
    point, memory = at(_Vector(system.hold(roots), math.sqrt(background * floor))), _Memory(system)
    if not point.ratios.hits:
        raise no_hit()
    yield point
    while True:
        way, length = memory.way(point), 1.0
        (slope,) = _dots([(point.gradient, way)])
        for _ in range(6 if slope < 0 else 0):
            found = at(memory.sum([(1, point.roots), (length, way)]))
            rise = found.objective - point.objective
            if found.ratios.hits >= point.ratios.hits and rise <= 1e-4 * length * slope:
                break
            yield point
            best = -slope * length / (2 * (rise - slope * length)) if rise > slope * length else 0
            length *= min(max(best, 0.1), 0.5)
        else:
            if not memory.steps:
                return
            memory = _Memory(system)
            continue
        memory.add(point, found)
        yield (point := found)


def _dots(pairs: Sequence[tuple[_Vector, _Vector]]) -> list[float]:
    sums = compute(*((a.image * b.image).sum(dtype=float) for a, b in pairs))
    return [float(s) + a.background * b.background for s, (a, b) in zip(sums, pairs, strict=True)]


class _Memory:
    """The last steps s, and the changes y of the gradient.

    Their products are kept, so that the two loops need only two rounds of work on images.
    """

    def __init__(self, system: System) -> None:
        self.system, self.products = system, np.empty((0, 0))  # s[i] · y[j], for i ≤ j
        self.steps, self.changes = list[_Vector](), list[_Vector]()

    def sum(self, terms: Sequence[tuple[float, _Vector]], scaling: Image = 1) -> _Vector:
        image = sum(f32(weight) * vector.image for weight, vector in terms) * scaling
        background = sum(weight * vector.background for weight, vector in terms)
        return _Vector(self.system.hold(image), float(background))

    def add(self, before: Point, after: Point) -> None:
        step = self.sum([(1, after.roots), (-1, before.roots)])
        change = self.sum([(1, after.gradient), (-1, before.gradient)])
        column = _dots([(own, change) for own in (*self.steps, step)])
        if column[-1] > 0:
            self.products = np.pad(self.products, (0, 1))
            self.products[:, -1] = column
            self.products = self.products[-_MEMORY:, -_MEMORY:]
            self.steps, self.changes = (
                [*self.steps, step][-_MEMORY:],
                [*self.changes, change][-_MEMORY:],
            )

    def way(self, point: Point) -> _Vector:
        if not self.steps:
            return self.sum([(-0.25, point.gradient)], point.scaling)
        last, products = self.changes[-1], self.products
        scaled = _Vector(last.image * point.scaling, last.background)
        *along, norm = _dots([*((step, point.gradient) for step in self.steps), (last, scaled)])
        firsts, gamma = np.linalg.solve(products, along), products[-1, -1] / norm
        terms = [(-gamma, point.gradient), *zip(gamma * firsts, self.changes, strict=True)]
        rough = self.sum(terms, point.scaling)
        wanted = np.diag(products) * firsts + _dots([(change, rough) for change in self.changes])
        seconds = np.linalg.solve(products.T, wanted)
        return self.sum([(1, rough), *zip(-seconds, self.steps, strict=True)])
