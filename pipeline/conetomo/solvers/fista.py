"""FISTA (Beck and Teboulle, 2009), with the adaptive restart of O'Donoghue and Candès (2015).

The image is cut along its first dimension into slabs, and a slab's whole step is one task. Even the
decision to restart is a task, so one graph can hold many iterations, and the slabs stay where they
are: they trade only a few planes with their neighbours.
"""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from numpy import float32 as f32

from conetomo.graph.tasks import AtOnce, Tasks, same
from conetomo.kernels.jit import kernel
from conetomo.model.arrays import Array
from conetomo.priors.protocol import Prior
from conetomo.priors.proximal import has_dual, proximal
from conetomo.runtime.compute import compute, persist
from conetomo.solvers.blocks import Image
from conetomo.solvers.driver import State
from conetomo.solvers.system import System

# A slab also works on this many halos of each neighbour. What lies beyond them hardly reaches it.
OVERLAP = 3
_LANCZOS_STEPS = 8
_FIRST_T = (1 + math.sqrt(5)) / 2

Span = tuple[int, int]
# Adds the tasks for the data term's gradient at the slabs' `point`s, given the slabs, the scalars
# and the planes that each slab needs. For each slab it returns a function, and then its arguments.
DataTerm = Callable[[Any, Sequence[Any], Any, Sequence[Span]], Sequence[tuple[Any, ...]]]


class Scalars(NamedTuple):
    """The numbers of FISTA's state. `weight` is a factor on the prior."""

    step: float
    weight: float = 1
    iteration: float = 0
    t: float = _FIRST_T
    momentum: float = 0
    restarts: float = 0  # 1 if the next iteration starts from the image itself
    change: float = 1  # of the image, when convergence was last judged
    is_final: float = 0
    most_momentum: float = 1


class Slab(NamedTuple):
    """`uphill` is its term of the product that is positive if the momentum has pointed uphill."""

    image: Array
    extrapolated: Array
    dual: Array
    uphill: float = 0.0

    def point(self, scalars: Array) -> Array:
        """Where the gradient is taken next."""
        return self.image if Scalars(*scalars).restarts else self.extrapolated


class Iterate(NamedTuple):
    """The state as four arrays, which may be lazy. `dual` is for the total variation's step."""

    image: Image
    extrapolated: Image
    dual: Image
    scalars: Image

    def computed(self) -> State:
        image, extrapolated, dual, scalars = persist(*self)
        record = Scalars(*compute(scalars)[0].tolist())._asdict()
        arrays = {"extrapolated": extrapolated, "dual": dual}
        return State(int(record["iteration"]), image, record, arrays)


@dataclass(frozen=True)
class Fista:
    """`depths` has the planes of each slab, or is None for one NumPy array."""

    prior: Prior | None
    signed: bool
    depths: tuple[int, ...] | None
    has_lines: bool = False
    most_iterations: float = math.inf

    def begin(self, image: Image, scalars: Image) -> Iterate:
        image, d = self._placed(image.astype(f32)), 1 + self.has_lines
        shape = (*image.shape[:d], *[1] * (image.ndim - d + 1))
        if has_dual(self.prior, image.ndim - self.has_lines):
            shape = (*image.shape[:d], 3, *image.shape[d:])
        chunks, scalars = (
            (self.depths or -1, *shape[1:]),
            da.asarray(scalars) if self.depths else scalars,
        )
        return Iterate(
            image, image, self._placed(da.zeros(shape, chunks=chunks, dtype=f32)), scalars
        )

    def restored(self, state: State) -> Iterate:
        arrays = (state.image, state.arrays["extrapolated"], state.arrays["dual"])
        image, extrapolated, dual = map(self._placed, arrays)
        scalars = np.array(Scalars(**state.record), float)
        return Iterate(image, extrapolated, dual, da.asarray(scalars) if self.depths else scalars)

    def _placed(self, array: Image) -> Image:
        if self.depths is None:
            return compute(array)[0]
        return da.asarray(array).rechunk((self.depths, *array.shape[1:]), method="tasks")

    def advance(self, now: Iterate, data_term: DataTerm, count: int) -> Iterate:
        """So many more iterations. Those after the final one do nothing."""
        call = Tasks() if self.depths else AtOnce()
        *fields, (scalars,) = map(call.blocks, now)
        slabs = [call("slab", Slab, *own) for own in zip(*fields, strict=True)]
        solver, planes = (
            call("solver", same, self),
            OVERLAP * (self.prior.halo if self.prior else 0),
        )
        edges = itertools.accumulate(self.depths or [len(now.image)], initial=0)
        spans = [(max(a - planes, 0), b + planes) for a, b in itertools.pairwise(edges)]
        spans = [(a, min(b, len(now.image))) for a, b in spans]
        for _ in range(count):
            gradients = data_term(call, slabs, scalars, spans)
            below = [None, *(call("edge", _edge, s, scalars, planes, True) for s in slabs[:-1])]
            above = [*(call("edge", _edge, s, scalars, planes, False) for s in slabs[1:]), None]
            slabs = [
                call("iterate", Fista._step, solver, scalars, *own, *gradient)
                for *own, gradient in zip(slabs, below, above, gradients, strict=True)
            ]
            uphill = [call("sum", operator.attrgetter("uphill"), slab) for slab in slabs]
            scalars = call("sum", _next_scalars, scalars, self.most_iterations, *uphill)
        fields = [[call("part", operator.getitem, slab, i) for slab in slabs] for i in range(3)]
        return Iterate(*map(call.like, now, [*fields, [scalars]]))

    def _step(
        self, scalars: Array, slab: Slab, below: Any, above: Any, gradient: Any, *arguments: Any
    ) -> Slab:
        """A gradient step, the prior's proximal step, and the extrapolation."""
        if (now := Scalars(*scalars)).is_final:
            return slab
        parts = [part for part in (below, (slab.point(scalars), slab.dual), above) if part]
        point, dual = (np.concatenate(own) for own in zip(*parts, strict=True))
        target = np.require(gradient(*arguments), f32, ["C", "W"])
        _descend(point.ravel(), f32(now.step), target.ravel())
        if (prior := self.prior) is None:
            found = target if self.signed else np.maximum(target, 0, out=target)
        else:
            strength, how = now.step * now.weight, (self.signed, (bool(below), bool(above)))
            lines = (
                zip(target, point, dual, strict=True) if self.has_lines else [(target, point, dual)]
            )
            images = [proximal(prior, strength, t, p, d, *how) for t, p, d in lines]
            found = np.stack(images) if self.has_lines else images[0]
        first = len(below[0]) if below else 0
        image, point, dual = (a[first : first + len(slab.image)] for a in (found, point, dual))
        uphill = _extrapolate(f32(now.momentum), image.ravel(), slab.image.ravel(), point.ravel())
        return Slab(image, point, dual, uphill)


def _edge(slab: Slab, scalars: Array, planes: int, is_upper: bool) -> tuple[Array, Array]:
    some = slice(len(slab.image) - planes, None) if is_upper else slice(planes)
    return slab.point(scalars)[some].copy(), slab.dual[some].copy()


@kernel
def _descend(point: Array, step: f32, gradient: Array) -> None:
    for i in range(len(point)):
        gradient[i] = point[i] - step * gradient[i]


@kernel
def _extrapolate(momentum: f32, image: Array, previous: Array, point: Array) -> float:
    """Overwrites the point with the next one. Returns (point − image) · (image − previous)."""
    uphill = 0.0
    for i in range(len(image)):
        change = image[i] - previous[i]
        uphill += np.float64(point[i] - image[i]) * change
        point[i] = image[i] + momentum * change
    return uphill


def _next_scalars(scalars: Array, most: float, *uphill: float) -> Array:
    if (now := Scalars(*scalars)).is_final:
        return scalars
    restarts, iteration = sum(uphill) > 0, now.iteration + 1
    t = _FIRST_T if restarts else now.t
    following = (1 + math.sqrt(1 + 4 * t * t)) / 2
    momentum = min((t - 1) / following, now.most_momentum)
    now = now._replace(iteration=iteration, t=following, momentum=momentum)
    return np.array(now._replace(restarts=restarts, is_final=iteration >= most), float)


def lanczos(normal: Callable[[Image], Image], vector: Image) -> list[Any]:
    """The tridiagonal form of a symmetric operator, as α, β, α, β and so on. It may be lazy."""

    def dot(first: Image, second: Image) -> Any:
        return (first.astype(float) * second).sum()

    entries, previous, beta = [], 0 * vector, np.sqrt(dot(vector, vector))
    for _ in range(_LANCZOS_STEPS):
        vector = vector / np.maximum(beta, 1e-30).astype(f32)
        image = normal(vector) - beta.astype(f32) * previous
        alpha = dot(vector, image)
        previous, vector = vector, image - alpha.astype(f32) * vector
        entries += [alpha, beta := np.sqrt(dot(vector, vector))]
    return entries


def step_length(*entries: float) -> float:
    """Just under 1 / L, where L is the largest eigenvalue of that tridiagonal matrix."""
    matrix = np.diag(entries[::2]) + np.diag(entries[1:-1:2], -1)
    return 1 / max(1.1 * np.linalg.eigvalsh(matrix)[-1], 1e-30)


def least_squares_states(
    system: System, state: State, data: Image, prior: Prior | None, signed: bool
) -> Iterator[State]:
    """Minimise ½ |A f − data|² + prior(f), over the data that are not NaN."""
    layout = system.layout

    def gradient(image: Image, measured: Image) -> Image:
        residual = np.where(np.isnan(data), 0, system.forward(image) - measured)
        return layout.persist(system.adjoint(residual).astype(f32))

    def data_term(call: Any, slabs: Any, scalars: Any, spans: Sequence[Span]) -> Any:
        whole = gradient(now.image if state.record["restarts"] else now.extrapolated, data)
        parts = (whole[a:b] if layout.is_numpy else whole[a:b].rechunk(-1) for a, b in spans)
        return [(np.array, *call.blocks(part)) for part in parts]

    planes = max(math.prod(layout.block) // math.prod(layout.shape[1:]), 1)
    planes = max(planes, OVERLAP * (prior.halo if prior else 0))
    count = 1 if layout.has_lines else max(layout.shape[0] // planes, 1)
    depths = tuple(map(len, np.array_split(np.arange(layout.shape[0]), count)))
    solver = Fista(prior, signed, None if layout.is_numpy else depths, layout.has_lines)
    if not state.arrays:
        entries = lanczos(
            lambda image: gradient(image, 0), layout.persist(noise(layout.shape, depths))
        )
        scalars = np.array(Scalars(step_length(*compute(*entries))), float)
        state = solver.begin(state.image, scalars).computed()
    while True:
        now = solver.restored(state)
        yield (state := solver.advance(now, data_term, 1).computed())


def noise(shape: Sequence[int], depths: tuple[int, ...]) -> da.Array:
    """A start for `lanczos` that does not depend on the slabs."""
    planes = da.arange(shape[0], chunks=(depths,))
    meta, axes = np.empty((0,) * len(shape), f32), range(1, len(shape))
    return planes.map_blocks(
        _noise, shape[1:], new_axis=axes, chunks=(depths, *shape[1:]), meta=meta
    )


def _noise(planes: Array, shape: tuple[int, ...]) -> Array:
    return np.stack([np.random.default_rng(z).standard_normal(shape, f32) for z in planes]) + 0.1
