"""The stages of method `tv`: G → its moments along each axis → the image, in rounds."""

import itertools
import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np

from conetomo.graph.blocks import even_chunks, image_chunk, room, small
from conetomo.graph.schedule import Cost, State, can_repeat, end, keep, repeat, require
from conetomo.graph.sources import source_of
from conetomo.graph.tasks import Tasks, at_once, same
from conetomo.model.arrays import Array
from conetomo.model.grid import Grid
from conetomo.runtime.resources import parallel_tasks
from conetomo.sampled.kernels.planes import Knots, Misfit, Planes
from conetomo.sampled.kernels.profiles import Sampling
from conetomo.sampled.kernels.variation import HALO, Slab
from conetomo.sampled.stages.noise import like_noise
from conetomo.sampled.stages.samples import SAMPLE_BYTES
from conetomo.sampled.stages.smoothing import Smoothed
from conetomo.sampled.stages.solver import STRETCH, Course, Penalty, Solver

# The bytes that stay on the workers for each voxel; and those that a slab's task has for each of
# its own, the old state and the new among them.
_HELD_BYTES, _TASK_BYTES = 25, 56
# A slab with fewer voxels would not repay its tasks.
_LEAST_VOXELS = 2**17
# The misfit turns to least squares at so many smoothing lengths, or else so many voxels.
_LENGTHS, _VOXELS = 2.5, 1.5
# The penalty's weight, in units of the noise's level. A fit to Radon data leaves edges in its
# residuals, which are not noise.
_WEIGHT, _RADON_WEIGHT = 1.25, 0.7


def penalised_image(smoothed: Smoothed, grid: Grid, penalty: Penalty) -> tuple[da.Array, da.Array]:
    """The image, and the number of iterations that it took."""
    samples = smoothed.samples
    knots = Knots.of(
        grid, samples.derivative - grid.ndim + 1, samples.sampling.spacing * samples.radius
    )
    planes, rounds = Planes(samples.axes, knots, grid), math.ceil(penalty.iterations / STRETCH)
    is_whole = not can_repeat(rounds)
    depths = (grid.shape[0],) if is_whole else _depths(planes)
    cost = _cost(planes, depths)
    require(cost)
    factor = penalty.factor * (_WEIGHT if samples.places.ndim == 2 else _RADON_WEIGHT)
    problem = _Problem(planes, _misfits(smoothed, planes), depths, replace(penalty, factor=factor))

    (course,) = keep(replace(cost, name="weigh"), problem.begin())
    chunks, rest = (depths, *grid.shape[1:]), grid.shape[1:]
    image = da.zeros(grid.shape, chunks=chunks, dtype=np.float32)
    dual = da.zeros((len(image), 3, *rest), chunks=(depths, 3, *rest), dtype=np.float32)
    state = (image, image, dual, course)
    if is_whole:
        image, *_, course = problem.to_the_end(state)
    else:
        image, *_, course = repeat(cost, state, problem.advance, rounds, _is_final)

    chunk, source = image_chunk(grid), source_of(image)
    end(Cost("write", 16 * math.prod(chunk) + 8 * depths[0] * math.prod(rest)))
    image = source.array(chunk) if source else image.rechunk(chunk, method="tasks")
    numbers: Any = Course(*(course[i] for i in range(len(course))))
    return image * numbers.scale.astype(np.float32), numbers.made.astype(int)


def _depths(planes: Planes) -> tuple[int, ...]:
    """Of the slabs: one for each thread, or as many more for each as the memory calls for.

    Every slab meets all the waves, so it should have about as many voxels.
    """
    depth, voxels = planes.grid.shape[0], math.prod(planes.grid.shape)
    least = max(_LEAST_VOXELS, len(planes.axes) * len(planes.turns) // 2)
    shares = max(min(parallel_tasks(), voxels // least), 1)
    count = math.ceil(voxels / room(2 * _TASK_BYTES, 2**25))
    count = max(min(math.ceil(count / shares) * shares, depth // (2 * HALO)), 1)
    return tuple(map(len, np.array_split(np.arange(depth), count)))


def _cost(planes: Planes, depths: Sequence[int]) -> Cost:
    plane, knots = math.prod(planes.grid.shape[1:]), len(planes.axes) * planes.knots.count
    spectra = 4 * knots
    return Cost(
        "iterate",
        _TASK_BYTES * plane * (depths[0] + 2 * HALO) + 4 * spectra,
        advice="A smaller `--size` would help too.",
        alone=len(depths) == 1,
        held=_HELD_BYTES * plane * sum(depths) + (16 * planes.knots.degree + 26) * knots,
    )


def _is_final(course: Array) -> bool:
    return bool(Course(*course).is_final)


@dataclass(frozen=True)
class _Problem:
    """A state is the fields of the slabs, and the course."""

    planes: Planes
    misfits: da.Array
    depths: tuple[int, ...]
    penalty: Penalty

    def begin(self) -> da.Array:
        solver = self._solver(tasks := Tasks())
        return tasks.array([solver.begin()], ((len(Course._fields),),), float)

    def advance(self, state: State) -> State:
        solver, (*fields, (course,)) = self._solver(tasks := Tasks()), map(tasks.blocks, state)
        slabs = [tasks("slab", Slab, *own) for own in zip(*fields, strict=True)]
        return _state(tasks, state, *solver.stretch(slabs, course))

    def to_the_end(self, state: State) -> State:
        solver = self._solver(tasks := Tasks())
        bare = replace(solver, call=at_once, planes=self.planes, misfits=())
        fields = (block for array in state for block in tasks.blocks(array))
        found = tasks("iterate", _solved, bare, *fields, *solver.misfits)
        slab, course = (tasks("part", operator.getitem, found, i) for i in range(2))
        return _state(tasks, state, [slab], course)

    def _solver(self, tasks: Tasks) -> Solver:
        edges, rows = (
            list(itertools.accumulate(sizes, initial=0))
            for sizes in (self.depths, self.misfits.chunks[0])
        )
        planes = tasks("planes", same, self.planes)
        return Solver(tasks, planes, tasks.blocks(self.misfits), edges, rows, self.penalty)


def _state(tasks: Tasks, like: State, slabs: Sequence[Any], course: Any) -> State:
    fields = [[tasks("part", operator.getitem, slab, i) for slab in slabs] for i in range(3)]
    pairs = zip([*fields, [course]], like, strict=True)
    return tuple(tasks.array(blocks, array.chunks, array.dtype) for blocks, array in pairs)


def _solved(
    bare: Solver, image: Array, ahead: Array, dual: Array, course: Array, *misfits: Misfit
) -> tuple[Slab, Array]:
    solver, slabs = replace(bare, misfits=misfits), [Slab(image, ahead, dual)]
    while not _is_final(course):
        slabs, course = solver.stretch([slabs[0]._replace(uphill=0.0)], course)
    return slabs[0], course


def _misfits(smoothed: Smoothed, planes: Planes) -> da.Array:
    """An array whose blocks are `Misfit`s."""
    samples, knots, grid = smoothed.samples, planes.knots, planes.grid
    shape, noise = (knots.count, knots.degree + 3), like_noise(samples, smoothed.length)
    most = room(32 * 8, 2**22) // math.prod(shape)
    rows = sum((even_chunks(size, most) for size in samples.values.chunks[0]), ())
    values, noise = (array.rechunk((rows, -1), method="tasks") for array in (samples.values, noise))
    moments = da.blockwise(
        _moments,
        "akr",
        *(values, "as", noise, "as", small(samples.axes, rows), "ac"),
        *(small(samples.unit_places), "sc"[: samples.places.ndim]),
        new_axes=dict(zip("kr", shape, strict=True)),
        concatenate=True,
        meta=np.empty((0, 0, 0)),
        token="filter",
        sampling=samples.sampling,
        knots=knots,
        shift=samples.center - grid.center,
        radius=samples.radius,
    )
    held = 2 * SAMPLE_BYTES * math.prod(samples.values.chunksize) + 16 * max(rows) * math.prod(
        shape
    )
    (moments,) = keep(Cost("filter", held, samples.reads), moments)
    return da.blockwise(
        _misfit,
        "a",
        *(moments, "akr", small(np.arange(len(samples.axes)), rows), "a"),
        *(small(samples.axes, rows), "ac", smoothed.weights, "w", smoothed.length, ()),
        concatenate=True,
        meta=np.empty(0, object),
        token="factor",
        knots=knots,
        grid=grid,
        spacing=samples.sampling.spacing * samples.radius,
    )


def _misfit(
    moments: Array,
    index: Array,
    axes: Array,
    weights: Array,
    length: Array,
    knots: Knots,
    grid: Grid,
    spacing: float,
) -> Misfit:
    # An axis at the edge of a gap must not stand for all of the gap.
    own = np.minimum(weights[index], 3 * np.median(weights[weights > 0]))
    turn = max(_LENGTHS * float(length), _VOXELS * float(grid.spacing.min()))
    return Misfit(moments, Planes(axes, knots, grid), own, turn, spacing)


def _moments(
    values: Array,
    noise: Array,
    axes: Array,
    places: Array,
    sampling: Sampling,
    knots: Knots,
    shift: Array,
    radius: float,
) -> Array:
    """Of the samples, and of noise like theirs."""
    values = np.where(sampling.usable(values)[:, None], values, np.nan).astype(float)
    columns = np.stack([values, noise], axis=2)
    offsets = places[None] if places.ndim == 1 else np.einsum("ac,vc->av", axes, places)
    return knots.moments(offsets * radius + np.einsum("ac,c->a", axes, shift)[:, None], columns)
