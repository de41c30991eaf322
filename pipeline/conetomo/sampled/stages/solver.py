"""The tasks of method `tv`: slabs of the image and groups of axes, which trade spectra.

Only those spectra, a few planes and some numbers pass between tasks, so Dask leaves the slabs and
the groups where they are.
"""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy import float32 as f32

from conetomo.errors import warn
from conetomo.graph.tasks import same
from conetomo.model.arrays import Array
from conetomo.sampled.kernels.flattening import Modes, Sweep
from conetomo.sampled.kernels.planes import Misfit, Planes
from conetomo.sampled.kernels.variation import HALO, Slab, Step

# The end has come when so many iterations move the image by less than this share. Single ones
# never settle, since their denoising is not exact. While that share still falls so many times from
# stretch to stretch, going on is cheap; down to the transforms' own error.
STRETCH, _SETTLED, _FALLING, _EXACT = 15, 3e-3, 3, 1e-4
_LANCZOS_STEPS = 8

Span = tuple[int, int]
Pair = tuple[Array, Array]
Numbers = tuple[tuple[float, float], ...]


@dataclass(frozen=True)
class Penalty:
    """`factor` multiplies the weight that the noise calls for. `iterations` is the most to make."""

    factor: float
    signed: bool
    iterations: int


class Course(NamedTuple):
    """The numbers of the solver's state. The image is in units of `scale`, after `made` iterations.

    An iteration `is_fresh`, and starts from the image itself, if the momentum has pointed `uphill`.
    `is_final` is 1 once the last iteration is made, and 2 once it is judged.
    """

    scale: float
    length: float
    weight: float
    made: float = 0
    speed: float = 1
    momentum: float = 0
    uphill: float = 0
    change: float = 1
    is_fresh: float = 0
    is_final: float = 0


@dataclass(frozen=True)
class Solver:
    """`call` is a `Tasks` or `at_once`. `planes`, `misfits` and all values are as it gives them.

    `edges` are those of the slabs, and `rows` those of the groups of axes.
    """

    call: Callable[..., Any]
    planes: Any
    misfits: Sequence[Any]
    edges: Sequence[int]
    rows: Sequence[int]
    penalty: Penalty

    def begin(self) -> Any:
        """The course, with its step from the curvature and its weight from the noise."""
        pulls, noises = (
            self._each("back", _back, [self.call("misfit", _pull, m, i) for m in self.misfits])
            for i in range(2)
        )
        # Single precision must hold the squares, whatever the unit of density.
        scale = self.call("sum", _largest, *(self.call("sum", _largest, pull) for pull in pulls))
        sweep = Sweep()
        for noise, pull in zip(noises, pulls, strict=True):
            sweep = self.call(
                "sweep",
                _swept,
                self.planes,
                sweep,
                self.call("modes", Modes.of, noise, pull, scale),
            )
        return self.call(
            "sum", _course, self.planes, scale, self._tridiagonal(), sweep, self.penalty
        )

    def stretch(self, slabs: Sequence[Any], course: Any) -> tuple[list[Any], Any]:
        """The slabs and the course, so many iterations later."""
        earlier, slabs = [self.call("part", operator.itemgetter(0), s) for s in slabs], list(slabs)
        call, spans = self.call, list(itertools.pairwise(self.edges))
        for _ in range(min(STRETCH, self.penalty.iterations)):
            uphill = [call("sum", operator.attrgetter("uphill"), slab) for slab in slabs]
            course = call("sum", _steered, course, self.penalty, *uphill)
            gradient = self._groups(self._summed(_seen, slabs, course), course)
            below = [None, *(call("edge", _edge, slab, course, True) for slab in slabs[:-1])]
            above = [*(call("edge", _edge, slab, course, False) for slab in slabs[1:]), None]
            slabs = [
                call("iterate", _stepped, self.planes, *own, course, self.penalty, *gradient)
                for own in zip(spans, slabs, below, above, strict=True)
            ]
        figures = [
            call("figures", _figures, self.planes, *own)
            for own in zip(spans, slabs, earlier, strict=True)
        ]
        return slabs, call("sum", _judged, self.planes, course, self.penalty, *figures)

    def _each(
        self, name: str, function: Callable[..., Any], shared: Sequence[Any], *own: Sequence[Any]
    ) -> list[Any]:
        """A task for each slab."""
        spans = itertools.pairwise(self.edges)
        return [
            self.call(name, function, self.planes, *its, *shared)
            for its in zip(spans, *own, strict=True)
        ]

    def _summed(
        self, function: Callable[..., Any], slabs: Sequence[Any], *shared: Any
    ) -> list[Any]:
        """Down to two terms, which each group adds for its own axes."""
        terms = self._each("project", function, shared, slabs)
        while len(terms) > 2:
            terms = [self.call("add", _added, *terms[i : i + 2]) for i in range(0, len(terms), 2)]
        return terms

    def _groups(self, seen: Sequence[Any], course: Any) -> list[Any]:
        pairs = zip(self.misfits, itertools.pairwise(self.rows), strict=True)
        return [self.call("misfit", _gradient, *pair, course, *seen) for pair in pairs]

    def _tridiagonal(self) -> Any:
        """Of the curvature, by Lanczos's method. A pair is a unit vector and the next, unscaled."""
        pairs, numbers = self._each("back", _random, []), self.call("sum", same, ())
        for step in range(_LANCZOS_STEPS + 1):
            numbers = self.call(
                "sum", _extended, numbers, *(self.call("sum", _dots, p) for p in pairs)
            )
            if step < _LANCZOS_STEPS:
                pairs = [self.call("unit", _orthonormal, pair, numbers) for pair in pairs]
                curved = self._groups(self._summed(_seen_second, pairs), None)
                pairs = self._each("back", _curved, [numbers, *curved], pairs)
        return numbers


def _pull(misfit: Misfit, column: int) -> Array:
    return misfit.pulls[column]


def _back(planes: Planes, span: Span, *amplitudes: Array) -> Array:
    return planes.back(np.concatenate(amplitudes), span[0], span[1] - span[0])


def _largest(*values: Any) -> float:
    return max(float(np.abs(own).max()) for own in values)


def _swept(planes: Planes, sweep: Sweep, modes: Modes) -> Sweep:
    return sweep.through(modes, planes.grid.shape, planes.grid.spacing)


def _random(planes: Planes, span: Span) -> Pair:
    shape = planes.grid.shape[1:]
    draws = np.stack([np.random.default_rng(z).standard_normal(shape, f32) for z in range(*span)])
    return np.zeros_like(draws), draws + f32(0.1)


def _dots(pair: Pair) -> Array:
    return np.array([(vector * pair[1]).sum(dtype=float) for vector in pair])


def _extended(numbers: Numbers, *dots: Array) -> Numbers:
    along, square = np.sum(dots, axis=0)
    return *numbers, (along, math.sqrt(max(square - along**2, 1e-60)))


def _orthonormal(pair: Pair, numbers: Numbers) -> Pair:
    along, beside = map(f32, numbers[-1])
    return pair[0], (pair[1] - along * pair[0]) / beside


def _seen_second(planes: Planes, span: Span, pair: Pair) -> Array:
    return planes.forward(pair[1], span[0])


def _curved(planes: Planes, span: Span, pair: Pair, numbers: Numbers, *amplitudes: Array) -> Pair:
    return pair[1], _back(planes, span, *amplitudes) - f32(numbers[-1][1]) * pair[0]


def _course(
    planes: Planes, scale: float, numbers: Numbers, sweep: Sweep, penalty: Penalty
) -> Array:
    diagonal, beside = np.transpose(numbers[1:])
    gain = 1.1 * np.linalg.eigvalsh(np.diag(diagonal) + np.diag(beside[:-1], -1))[-1]
    weight = penalty.factor * sweep.level(planes.grid.spacing)
    return np.array(Course(scale or 1.0, 1 / max(gain, 1e-30), weight))


def _led(slab: Slab, course: Array) -> Slab:
    return slab._replace(ahead=slab.image) if Course(*course).is_fresh else slab


def _edge(slab: Slab, course: Array, is_upper: bool) -> Slab:
    return _led(slab, course).edge(is_upper)


def _seen(planes: Planes, span: Span, slab: Slab, course: Array) -> Array | None:
    return None if Course(*course).is_final else planes.forward(_led(slab, course).ahead, span[0])


def _added(first: Array | None, second: Array | None = None) -> Array | None:
    return first if first is None or second is None else first + second


def _gradient(misfit: Misfit, rows: Span, course: Array | None, *seen: Array | None) -> Any:
    """With no course, only the curvature."""
    spectra = [term[slice(*rows)] for term in seen if term is not None]
    if not spectra:
        return None
    curved = misfit.curvature(spectra[0] if len(spectra) == 1 else np.add(*spectra))
    return curved if course is None else curved - misfit.pulls[0] / f32(Course(*course).scale)


def _steered(course: Array, penalty: Penalty, *uphill: float) -> Array:
    now = Course(*course)
    if now.is_final:
        return course
    if now.made >= penalty.iterations:
        return np.array(now._replace(is_final=1))
    is_fresh = now.uphill + sum(uphill) > 0
    before = _faster(1) if is_fresh else now.speed
    now = now._replace(made=now.made + 1, speed=_faster(before), uphill=0, is_fresh=is_fresh)
    return np.array(now._replace(momentum=(before - 1) / now.speed))


def _faster(speed: float) -> float:
    return (1 + math.sqrt(1 + 4 * speed**2)) / 2


def _stepped(
    planes: Planes,
    span: Span,
    slab: Slab,
    below: Slab | None,
    above: Slab | None,
    course: Array,
    penalty: Penalty,
    *amplitudes: Array,
) -> Slab:
    if (now := Course(*course)).is_final:
        return slab
    wider = (span[0] - HALO * (below is not None), span[1] + HALO * (above is not None))
    step = Step(now.length, now.weight, now.momentum, planes.grid.spacing, penalty.signed)
    return step(_led(slab, course), below, above, _back(planes, wider, *amplitudes))


def _figures(planes: Planes, span: Span, slab: Slab, earlier: Array) -> Array:
    """Sums: `uphill`, and the squares of the change, the image, and each of the image's faces."""
    image, depth = slab.image, planes.grid.shape[0]
    faces = [image[: span[0] == 0], image[len(image) - (span[1] == depth) :]]
    faces += [image.take(side, axis=d) for d in range(1, image.ndim) for side in (0, -1)]
    parts: list[Any] = [0 if image is earlier else image - earlier, image, *faces]
    return np.array([slab.uphill, *(np.square(part).sum(dtype=float) for part in parts)])


def _judged(planes: Planes, course: Array, penalty: Penalty, *figures: Array) -> Array:
    now, (uphill, change, size, *faces) = Course(*course), np.sum(figures, axis=0)
    change = math.sqrt(change / (size or 1))
    is_settled = change <= _SETTLED and (_FALLING * change >= now.change or change <= _EXACT)
    is_final = now.is_final or now.made >= penalty.iterations or is_settled
    if is_final and now.is_final < 2 and max(faces * np.repeat(planes.grid.shape, 2)) > size:
        warn(
            "The image is bright at the grid's edge. Method 'tv' needs the whole object within "
            "`--bounds`, or else piles up the rest there."
        )
    return np.array(now._replace(uphill=uphill, change=change, is_final=2 * is_final))
