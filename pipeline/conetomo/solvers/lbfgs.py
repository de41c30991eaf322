"""L-BFGS (Liu and Nocedal, 1989) for the penalised list-mode likelihood.

The variables are the square roots of the events that each voxel, and the background, give. So
nothing turns negative, and a gradient step of length 1/4 is about one iteration of MLEM. SciPy's
solver is not used, since it holds all its vectors in one process.
"""

from __future__ import annotations

import math
from collections import ChainMap
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy import float32 as f32

from conetomo.model.arrays import Array
from conetomo.runtime.compute import compute
from conetomo.solvers import lbfgs_blocks as on_block
from conetomo.solvers.blocks import Image, ImageLayout
from conetomo.solvers.driver import State
from conetomo.solvers.halos import halos
from conetomo.solvers.lbfgs_blocks import Block, Constants
from conetomo.solvers.osem import osem_image
from conetomo.solvers.penalty import Penalty
from conetomo.solvers.system import Evaluation, ListModeSystem, inverse, no_events_error
from conetomo.tuning import map as tuning

# The line search: the most step lengths to try, and Armijo's constant of sufficient decrease.
_TRIES, _ARMIJO = 6, 1e-4


class _Point(NamedTuple):
    """An image, and what one pass over the events shows of it.

    `blocks` are those of `lbfgs_blocks`, wherever they are kept. The background is one more such
    block, of a single value, and `products` is the sum over them all. `triangle` has s[i] · y[j]
    for i ≤ j, and `used` numbers those pairs that the next step will use.
    """

    image: Image
    evaluation: Evaluation
    penalty: float
    blocks: Sequence[Any]
    background: Block
    products: Array
    triangle: Array
    used: Sequence[int]

    @property
    def objective(self) -> float:
        return self.penalty - self.evaluation.log_likelihood

    def search_direction(self) -> tuple[Array, float]:
        """Its coefficients, as `moved` takes them, and the objective's slope along it.

        These are the two loops of L-BFGS, each as one triangular system.
        """
        count, used = len(self.background.steps), np.array(self.used, int)
        changes, steps = 1 + used, 1 + count + used
        rows = np.append(0, changes)
        gram, along = self.products[np.ix_(rows, rows)], self.products[steps, -2]
        if not len(used):
            return np.array([-0.25]), -0.25 * gram[0, 0]
        triangle = self.triangle[np.ix_(used, used)]
        alphas, gamma = np.linalg.solve(triangle, along), triangle[-1, -1] / gram[-1, -1]
        first = gamma * np.append(-1, alphas)
        betas = np.linalg.solve(triangle.T, np.diag(triangle) * alphas + gram[1:] @ first)
        return np.append(first, -betas), float(gram[0] @ first - betas @ along)


def prepared(system: ListModeSystem, state: State) -> State:
    """A start that L-BFGS can work from. MLEM finds the scale of a uniform image."""
    events, image, record = system.data_shape[0], state.image, state.record
    passes = tuning.MLEM_PASSES if record.get("is_uniform") else 0
    if passes:
        state = osem_image(system, state, passes)
        image, record = state.image, state.record
    else:
        (predicted,) = compute((image * system.sensitivity).sum(dtype=float))
        wanted = events * (1 - system.template_share)
        image = image * f32(1 if 0.5 < predicted / wanted < 2 else wanted / (predicted or 1))
        image = np.maximum(image, f32(1e-6) * image.max())  # a root of zero would never move
    background = max(
        record["background"], 1e-3 * events / (system.background_sensitivity or np.inf)
    )
    return State(0, system.layout.persist(image), {"background": background, "passes": passes})


def lbfgs_states(
    system: ListModeSystem,
    state: State,
    penalty: Penalty | None,
    most_passes: float = math.inf,
    known: Evaluation | None = None,
) -> Iterator[State]:
    """Minimise penalty − log-likelihood, until no step gains or the passes are used up.

    From a plain image, the first state is that image with its likelihood. If that is `known` from
    another fit that began there, it takes no pass, but counts as one.
    """
    problem, iteration, record = _Problem(system, penalty), state.iteration, state.record
    if "roots" in state.arrays:
        point, passes = problem.restored(state), record["passes"]
    else:
        point, passes = problem.first(state.image, record["background"], known), 1
        if not point.evaluation.events_used:
            raise no_events_error()
        yield problem.state(iteration, point, passes)
    while passes < most_passes and not record.get("has_ended"):
        (direction, slope), length = point.search_direction(), 1.0
        for _ in range(int(min(_TRIES, most_passes - passes)) if slope < 0 else 0):
            trial, passes = problem.moved(point, length * direction), passes + 1
            rise = trial.objective - point.objective
            keeps_events = trial.evaluation.events_used >= point.evaluation.events_used
            if keeps_events and rise <= _ARMIJO * length * slope:
                point, iteration = trial, iteration + 1
                yield problem.state(iteration, point, passes)
                break
            # Towards the lowest point of a parabola.
            best = -slope * length / (2 * (rise - slope * length)) if rise > slope * length else 0
            length *= min(max(best, 0.1), 0.5)
        else:
            is_stuck, point = not point.used, point._replace(used=[])
            if is_stuck or passes == most_passes:
                yield problem.state(iteration, point, passes, has_ended=True)
                return


class _Problem:
    """Makes the points, by tasks on the blocks of the image. Each block stays on its worker."""

    def __init__(self, system: ListModeSystem, penalty: Penalty | None) -> None:
        self.system, self.layout, self.workers = system, system.layout, system.layout.workers()
        self.exposure, call = system.background_sensitivity or 1.0, self.layout.tasks()
        self.halos = penalty.halos if penalty else list(halos(self.layout, 0))
        images = (system.sensitivity, self.layout.persist(inverse(system.sensitivity)))
        terms = penalty.on_blocks(call, self.workers) if penalty else [None] * len(self.workers)
        arrays = (self.layout.blocks(call, image) for image in images)
        self.constants = call.run(self._each(call, Constants, *arrays, terms))[0]

    def _each(self, call: Any, function: Any, *lists: Sequence[Any], also: Any = ()) -> list[Any]:
        """A task for each block, on its members of those lists, and then the arguments `also`."""
        rows = zip(self.workers, *lists, strict=True)
        return [call("iterate", function, *own, *also, on=worker) for worker, *own in rows]

    def first(self, image: Image, background: float, known: Evaluation | None) -> _Point:
        call = self.layout.tasks()
        roots = self._each(call, on_block.roots_of, self.constants, self.layout.blocks(call, image))
        return self._at(call, roots, np.sqrt([background * self.exposure]), None, known)

    def moved(self, point: _Point, coefficients: Array) -> _Point:
        call, how = self.layout.tasks(), (point.used, coefficients)
        roots = self._each(call, on_block.moved, point.blocks, also=how)
        return self._at(call, roots, on_block.moved(point.background, *how), point)

    def _at(
        self,
        call: Any,
        roots: Sequence[Any],
        root: Array,
        before: _Point | None,
        known: Evaluation | None = None,
    ) -> _Point:
        layout, count = self.layout, len(roots)
        kept = call.run([*roots, *self._each(call, on_block.image_of, self.constants, roots)])[0]
        roots, image = kept[:count], layout.joined(kept[count:])
        found = known or self.system.evaluate(image, float(root[0]) ** 2 / self.exposure)

        call, used = layout.tasks(), before.used[1 - tuning.MEMORY :] if before else []
        earlier, blocks = before.blocks if before else [None] * count, []
        members = (self.constants, roots, layout.blocks(call, found.em_ratio), earlier)
        for worker, halo, *own in zip(self.workers, self.halos, *members, strict=True):
            # Slabs need no cutting: each worker has fetched them all for its pass.
            pieces = halo.arguments(call, kept[count:], cuts=not layout.in_slabs)
            blocks.append(call("iterate", on_block.evaluated, *own, used, halo, *pieces, on=worker))
        blocks, numbers = call.run(blocks, [call("sum", on_block.numbers, own) for own in blocks])

        # As a voxel, the background has a sensitivity of 1, and no prior.
        ratio, one = np.array([found.background_ratio / self.exposure]), np.ones(1)
        previous = before.background if before else None
        background = on_block.evaluated(
            Constants(one, one, None), root, ratio, previous, used, None
        )
        penalty, products = (sum(own) for own in zip(*numbers, strict=True))
        products, triangle = products + background.products, np.empty((0, 0))
        if before:
            triangle = np.pad(before.triangle[np.ix_(used, used)], (0, 1))
            triangle[:, -1] = products[-len(triangle) :, -1]
        usable = np.flatnonzero(np.diag(triangle) > 0).tolist()
        return _Point(image, found, penalty, blocks, background, products, triangle, usable)

    def state(self, iteration: int, point: _Point, passes: int, has_ended: bool = False) -> State:
        own, record = point.background, point.evaluation._asdict()
        record |= {
            "background": float(own.roots[0]) ** 2 / self.exposure,
            "background_block": [float(v[0]) for v in (*own[:3], *own.steps, *own.changes)],
            "penalty": point.penalty,
            "products": point.products.tolist(),
            "triangle": point.triangle.tolist(),
            "used": point.used,
            "passes": passes,
            "has_ended": has_ended,
        }
        vectors: Any = _Arrays(self.layout, point)
        arrays = ChainMap({"em_ratio": record.pop("em_ratio")}, vectors)
        return State(iteration, point.image, record, arrays)

    def restored(self, state: State) -> _Point:
        record, call, count = state.record, self.layout.tasks(), len(state.record["triangle"])
        arrays = (self.layout.blocks(call, state.arrays[name]) for name in _names(count))
        blocks = call.run(self._each(call, on_block.restored, *arrays))[0]
        return _Point(
            self.layout.persist(state.image),
            evaluation_of(state, self.layout),
            record["penalty"],
            blocks,
            on_block.restored(*np.array(record["background_block"])[:, None]),
            np.array(record["products"]),
            np.reshape(record["triangle"], (count, count)),
            record["used"],
        )


def evaluation_of(state: State, layout: ImageLayout) -> Evaluation:
    """What the pass over the events gave at a state of `lbfgs_states`."""
    numbers = (state.record[name] for name in Evaluation._fields[1:])
    return Evaluation(layout.persist(state.arrays["em_ratio"]), *numbers)


def _names(count: int) -> dict[str, tuple[str, int | None]]:
    """Of a state's arrays, each with its place in a `Block`."""
    single = {name: (name, None) for name in Block._fields[:3]}
    return single | {f"{n} {i}": (n, i) for n in Block._fields[3:5] for i in range(count)}


class _Arrays(Mapping[str, Image]):
    """A point's vectors as images. Each is put together only when it is asked for."""

    def __init__(self, layout: ImageLayout, point: _Point) -> None:
        self.layout, self.blocks, self.names = layout, point.blocks, _names(len(point.triangle))

    def __getitem__(self, name: str) -> Image:
        call = self.layout.tasks()
        parts = [call("part", on_block.member, own, *self.names[name]) for own in self.blocks]
        return parts[0] if self.layout.is_numpy else call.array(parts, self.layout.chunks, f32)

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)
