"""How the events of a volume are sorted by cell, and partitioned among the tasks of a pass."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from conetomo.camera.arm_kernel import VARIANCE
from conetomo.listmode.kernels.sorting import PLACE, sort_events
from conetomo.listmode.projectors.cells import Cells
from conetomo.listmode.projectors.exact import Exact
from conetomo.listmode.projectors.factorised import Factorised
from conetomo.listmode.projectors.matrix import Matrix
from conetomo.listmode.projectors.partition import Division, Spread
from conetomo.model.arrays import Array
from conetomo.runtime.resources import active_client, parallel_tasks, task_memory, useful_cores

# In one process: the wanted nanoseconds of a task, if that gives each core one to four of them.
_TASK = 5e7
# On a cluster: the fewest nanoseconds of work that repay a partition of their own.
_LEAST = 2e6


@dataclass(frozen=True)
class Sorter:
    """`cell_of` gives the rows' cells, if the tree does not."""

    matrix: Matrix
    tree: tuple[Array, Array, Array]
    cell_of: Callable[[Array], Array] | None = None

    def sort(self, rows: Array, start: int, subsets: int) -> tuple[Array, Array]:
        terms, projector = self.matrix.terms(rows), self.matrix.projector
        frame, sigmas = (projector.grid.center, projector.distance), projector.sigmas
        model = (projector.klein_nishina, VARIANCE * (sigmas**2 - sigmas[0] ** 2))
        series = self.matrix.series(rows, terms) if projector.has_series else None
        background_column = self.matrix.background_column(rows, terms, series)
        given = self.cell_of(rows) if self.cell_of else np.empty(0, int)
        out, starts = sort_events(
            *terms, background_column, given, start, subsets, *frame, *self.tree, *model
        )
        if series is not None:
            out = np.concatenate([out, series[out[:, 0, PLACE].astype(int)]], -1, dtype=out.dtype)
        return out, starts


@dataclass(frozen=True)
class ByCell:
    """The grouping for an image of that many `blocks`. The last cell is the exact projector's."""

    matrix: Matrix
    cells: Cells
    blocks: int

    @property
    def row(self) -> tuple[int, int]:
        return self.matrix.row

    @property
    def width(self) -> int:
        return len(self.cells.atlases) + 1

    @property
    def sorter(self) -> Sorter:
        return Sorter(self.matrix, (self.cells.cuts, self.cells.forks, self.cells.table()))

    def partitions(self, counts: Array, most: int) -> Iterator[Division]:
        atlases, matrix = self.cells.atlases, self.matrix
        voxels, each = math.prod(matrix.projector.grid.size), self.cells.event_costs
        fixed = matrix.lines * np.array([*(a.cell_cost(voxels) for a in atlases), 0]) * (counts > 0)
        costs = fixed + counts * each
        # The blocks of an image keep the cores busy by themselves.
        cores = max(parallel_tasks() // self.blocks, 1)
        cores = min(cores, useful_cores(costs.sum() / 1e9))
        if active_client() and self.blocks == 1:
            # A worker's events stay with it, so each gets the same work from either projector.
            charted_tasks, exact_tasks = (
                max(min(cores, int(cost / _LEAST)), 1) for cost in (costs[:-1].sum(), costs[-1])
            )
        else:
            rounds = np.clip(costs.sum() // (cores * _TASK), 1, 4)
            # Each task of the pyramid makes its own levels.
            rounds = rounds if self.blocks == 1 and not self.cells.is_pyramid else 1
            length = costs.sum() / (cores * rounds)
            charted_tasks, exact_tasks = (
                max(round(cost / length), 1) for cost in (costs[:-1].sum(), costs[-1])
            )

        if charted := int(counts[:-1].sum()):
            pixels = sum(atlas.pixels for atlas, n in zip(atlases, counts, strict=False) if n)
            least = max(64 * matrix.lines * pixels / task_memory(), charted / most)
            tasks = charted_tasks
            if least > tasks:
                each_round = min(cores, math.ceil(least))
                tasks = each_round * math.ceil(least / each_round)
            for spans in _even(counts[:-1], fixed[:-1], each[:-1], tasks):
                if self.blocks == 1:
                    yield Division(self._factorised(spans), spans)
                else:
                    yield from self._subdivided(spans, tasks)
        if count := int(counts[-1]):
            most = min(most, 2**21, task_memory() // (114 * math.prod(matrix.row)))
            tasks = min(exact_tasks * math.ceil(count / most / exact_tasks), count)
            for first, last in itertools.pairwise(np.linspace(0, count, tasks + 1).astype(int)):
                exact = Exact(matrix, self.cells.exact_clusters, self.cells.is_pyramid)
                yield Division(exact, [(len(atlases), first, last)])

    def _factorised(self, spans: Spread) -> Factorised:
        own = {cell: self.cells.atlases[cell] for cell, _, _ in spans}
        return Factorised(self.matrix, own, self.cells.clusters)

    def _subdivided(self, spans: Spread, siblings: int) -> Iterator[Division]:
        """For an image of many blocks. Few tasks project each block onto the charts, so that it
        travels little; but the work on the events, which needs only the charts, goes to all cores.
        """
        parent, (cells, firsts, lasts) = self._factorised(spans), np.array(spans).T
        fixed = self.matrix.lines * np.array([self.cells.atlases[c].cell_cost(0) for c in cells])
        counts, each = lasts - firsts, self.cells.event_costs[cells]
        cores = min(parallel_tasks(), useful_cores(siblings * (fixed + counts * each).sum() / 1e9))
        for some in _even(counts, fixed, each, math.ceil(cores / siblings)):
            own = [(int(cells[i]), int(firsts[i]) + a, int(firsts[i]) + b) for i, a, b in some]
            span = slice(parent.places[own[0][0]].start, parent.places[own[-1][0]].stop)
            yield Division(self._factorised(own), own, parent, span)


def _even(counts: Array, fixed: Array, each: Array, tasks: int) -> Iterator[Spread]:
    """Tasks of equal cost, as cells and ranges of their events. A cell is cut only if that pays."""
    ends = np.cumsum(fixed + counts * each)
    marks = [(0, 0)]
    for wanted in ends[-1] * np.arange(1, tasks) / tasks:
        cell = int(np.searchsorted(ends, wanted))
        after = (ends[cell] - wanted - fixed[cell] / 2) / each[cell]
        at = int(np.clip(counts[cell] - after, 0, counts[cell]))
        if min(at, counts[cell] - at) * each[cell] < fixed[cell] / 2:
            at = 0 if 2 * at < counts[cell] else int(counts[cell])
        marks.append(max(marks[-1], (cell, at)))
    for (first, start), (last, stop) in itertools.pairwise([*marks, (len(counts) - 1, counts[-1])]):
        spans = [
            (cell, start if cell == first else 0, int(stop if cell == last else counts[cell]))
            for cell in range(first, last + 1)
        ]
        if spans := [(cell, a, b) for cell, a, b in spans if a < b]:
            yield spans
