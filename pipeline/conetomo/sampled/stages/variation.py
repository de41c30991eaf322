"""The stages of method `tv`: G → its moments along each axis → the image, by FISTA."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np

from conetomo.errors import warn
from conetomo.graph.blocks import image_chunk, room, task_count
from conetomo.graph.schedule import Arrays, Cost, end, iterated, keep, require
from conetomo.graph.sources import source_of
from conetomo.graph.tasks import Tasks
from conetomo.model.arrays import Array
from conetomo.model.grid import Grid
from conetomo.priors import Prior, TotalVariation
from conetomo.runtime.compute import persist
from conetomo.runtime.resources import for_started_workers
from conetomo.sampled.kernels.planes import Knots, Planes
from conetomo.sampled.stages.data_term import DataTerm
from conetomo.sampled.stages.smoothing import Smoothed
from conetomo.solvers.checkpoint import Checkpoint
from conetomo.solvers.driver import Callback, State, drive, solve
from conetomo.solvers.fista import OVERLAP, Fista, Iterate, Scalars, lanczos, noise, step_length
from conetomo.store.paths import Place
from conetomo.tuning import tv as tuning

# Bytes for each voxel: of FISTA's state; of all that stays on the workers; and in a slab's task.
_STATE_BYTES, _HELD_BYTES, _TASK_BYTES = 20, 25, 56
# A slab with fewer voxels would not repay its tasks.
_LEAST_VOXELS = 2**17


@dataclass(frozen=True)
class Options:
    """`factor` multiplies the weight that the noise calls for. A user's `prior` has no weight."""

    factor: float
    signed: bool
    iterations: int
    prior: Prior | None
    start: Any
    callback: Callback | None
    save_every: float | None


def penalised_image(smoothed: Smoothed, grid: Grid, options: Options) -> tuple[da.Array, da.Array]:
    """The image, and the number of iterations that it took."""
    samples, prior = smoothed.samples, options.prior
    knots = Knots.of(
        grid, samples.derivative - grid.ndim + 1, samples.sampling.spacing * samples.radius
    )
    planes, overlap = Planes(samples.axes, knots, grid), OVERLAP * (prior.halo if prior else 1)
    depths = _depths(planes, overlap)
    require(cost := _cost(planes, depths, overlap))
    term = DataTerm.of(smoothed, planes, depths)
    factor = options.factor * (tuning.WEIGHT if samples.places.ndim == 2 else tuning.RADON_WEIGHT)
    weight = factor * term.flattening_weight() if prior is None else da.ones(())
    entries = da.stack(lanczos(term.normal, noise(grid.shape, depths))).rechunk(-1)
    scalars = entries.map_blocks(_first, weight, chunks=(len(Scalars._fields),), meta=np.empty(0))
    (scalars,) = keep(replace(cost, name="weigh"), scalars)

    prior = prior or TotalVariation(voxel_size=grid.spacing.tolist())
    solver = Fista(prior, options.signed, depths, most_iterations=options.iterations)
    zeros = da.zeros(grid.shape, chunks=(depths, *grid.shape[1:]), dtype=np.float32)
    first = solver.begin(zeros if options.start is None else options.start, scalars)

    def divide() -> tuple[int, ...]:
        with for_started_workers():
            return _depths(planes, overlap)

    problem = _Problem(solver, term, first, divide, options.callback, options.save_every)
    rounds, size = math.ceil(options.iterations / tuning.WINDOW), _STATE_BYTES * zeros.size
    image, count = iterated(
        cost, problem.unrolled, problem.solve, rounds, size, options.callback is None
    )

    chunk, source = image_chunk(grid), source_of(image)
    end(Cost("write", 16 * math.prod(chunk) + 8 * depths[0] * math.prod(grid.shape[1:])))
    image = source.array(chunk) if source else image.rechunk(chunk, method="tasks")
    # This factor of 1 makes any block of a lazy image give the warning of `_count`.
    return image * (count[0] >= 0), count[0]


def _depths(planes: Planes, overlap: int) -> tuple[int, ...]:
    """The planes of each slab. Each evaluates all the waves, so it needs twice as many voxels."""
    depth, voxels = planes.grid.shape[0], math.prod(planes.grid.shape)
    least = max(_LEAST_VOXELS, 2 * len(planes.axes) * len(planes.turns))
    count = task_count(voxels, least, room(2 * _TASK_BYTES, 2**25))
    count = max(min(count, depth // max(2 * overlap, 1)), 1)
    return tuple(map(len, np.array_split(np.arange(depth), count)))


def _cost(planes: Planes, depths: Sequence[int], overlap: int) -> Cost:
    plane, knots = math.prod(planes.grid.shape[1:]), len(planes.axes) * planes.knots.count
    return Cost(
        "iterate",
        _TASK_BYTES * plane * (depths[0] + 2 * overlap) + 16 * knots,
        advice="A smaller `--size` would help too.",
        alone=len(depths) == 1,
        # Every slab evaluates all the waves, so it should have at least twice as many voxels.
        cores=max(math.prod(planes.grid.shape) // (2 * len(planes.axes) * len(planes.turns)), 1),
        held=_HELD_BYTES * plane * sum(depths) + (16 * planes.knots.degree + 26) * knots,
    )


def _first(entries: Array, weight: Array) -> Array:
    return np.array(Scalars(step_length(*entries), float(weight)))


@dataclass(frozen=True)
class _Problem:
    """One graph holds the iterations between two tests of convergence, or with a callback one.

    `divide` gives the slabs for the workers that are there now.
    """

    solver: Fista
    term: DataTerm
    first: Iterate
    divide: Callable[[], tuple[int, ...]]
    callback: Callback | None
    save_every: float | None

    def unrolled(self, rounds: int) -> Arrays:
        now, count = self.first, int(min(tuning.WINDOW, self.solver.most_iterations))
        for _ in range(rounds):
            now = _judged(self.solver.advance(now, self.term, count), now.image)
        return _result(now)

    def solve(self, folder: Place | None, progress: bool) -> Arrays:
        planes, misfits = persist(self.term.planes, self.term.misfits)
        term = replace(self.term, planes=planes, misfits=misfits)
        count = 1 if self.callback else tuning.WINDOW

        def algorithm(state: State) -> Iterator[State]:
            solver = self.solver
            now = solver.restored(state) if state.arrays else self.first
            earlier = now.image
            while not state.record.get("is_final"):
                if state.arrays and len(depths := self.divide()) > len(solver.depths or ()):
                    now = (solver := replace(solver, depths=depths)).restored(state)
                    earlier = earlier.rechunk(now.image.chunks, method="tasks")
                now = solver.advance(now, term.in_slabs(now.image.chunks[0]), count)
                is_judged = (state.iteration + count) % tuning.WINDOW == 0
                state = (_judged(now, earlier) if is_judged else now).computed()
                yield replace(state, can_resume=is_judged and not state.record["is_final"])
                now = solver.restored(state)
                earlier = now.image if is_judged else earlier

        checkpoint = Checkpoint(folder, {}, folder, every=self.save_every) if folder else None
        states = drive(algorithm, State(0, None), None, checkpoint)
        most, callback = int(self.solver.most_iterations), self.callback
        return _result(self.solver.restored(solve(states, callback, progress, most)))


def _judged(now: Iterate, earlier: da.Array) -> Iterate:
    """With the change of the image since `earlier`, and whether that is small enough to stop."""
    call = Tasks()
    (scalars,), *slabs = map(call.blocks, (now.scalars, now.image, earlier, now.extrapolated))
    sums = [call("sum", _change, *own) for own in zip(*slabs, strict=True)]
    return now._replace(scalars=call.like(now.scalars, [call("sum", _converged, scalars, *sums)]))


def _square_sum(values: Array) -> float:
    return float(np.einsum("i,i", values.ravel(), values.ravel(), dtype=float))


def _change(image: Array, earlier: Array, extrapolated: Array) -> list[float]:
    if image is earlier:
        return [0, 0, 0]
    return [_square_sum(image - earlier), _square_sum(image), _square_sum(extrapolated - image)]


def _converged(scalars: Array, *sums: list[float]) -> Array:
    now, (moved, size, ahead) = Scalars(*scalars), np.sum(sums, axis=0)
    change = math.sqrt(moved / (size or 1))
    is_slow = tuning.FAST_FALL * change >= now.change or change <= tuning.ACCURACY
    is_final = now.is_final or (change <= tuning.TOLERANCE and is_slow)
    # `ahead` is the momentum times the last step. Steps that add up to little go to and fro.
    swings = now.momentum * math.sqrt(moved) < tuning.SWING * tuning.WINDOW * math.sqrt(ahead)
    if swings and change > tuning.SLOW_FALL * now.change and not now.restarts:
        now = now._replace(most_momentum=tuning.STABLE_MOMENTUM)
    return np.array(now._replace(change=change, is_final=is_final), float)


def _result(now: Iterate) -> Arrays:
    call = Tasks()
    slabs, (scalars,) = call.blocks(now.image), call.blocks(now.scalars)
    sums = [call("sum", _faces, slab, i == 0, slab is slabs[-1]) for i, slab in enumerate(slabs)]
    return now.image, call.array(
        [call("sum", _count, scalars, now.image.shape, *sums)], ((1,),), int
    )


def _faces(slab: Array, is_first: bool, is_last: bool) -> list[float]:
    """Sums of squares: of a slab, and of its part of each face of the grid."""
    faces = [slab[:is_first], slab[len(slab) - is_last :]]
    faces += [slab.take(side, axis=d) for d in range(1, slab.ndim) for side in (0, -1)]
    return list(map(_square_sum, [slab, *faces]))


def _count(scalars: Array, shape: tuple[int, ...], *sums: list[float]) -> Array:
    size, *faces = np.sum(sums, axis=0)
    if max(faces * np.repeat(shape, 2)) > size:
        warn(
            "The image is bright at the grid's edge. Method 'tv' needs the whole object within "
            "`--bounds`, or else piles up the rest there."
        )
    return np.array([Scalars(*scalars).iteration], int)
