"""Grouping the events by cell, once, and sharing them out among the tasks of a pass.

Each block of events is sorted by itself. A share is then a range of rows from some of the blocks.
Shares that fit stay in the workers' memory; others stay in files, which each pass streams.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np

from conetomo.camera.ladder import VARIANCE
from conetomo.graph.tasks import same, task
from conetomo.listmode.holding import Holding
from conetomo.listmode.kernels.sorting import sort_events
from conetomo.listmode.projectors.cells import Cells
from conetomo.listmode.projectors.exact import Exact
from conetomo.listmode.projectors.factorised import Factorised
from conetomo.listmode.projectors.matrix import Matrix
from conetomo.listmode.projectors.share import Piece, Share
from conetomo.model.arrays import Array
from conetomo.runtime.compute import compute, persist
from conetomo.runtime.resources import active_client, parallel_tasks, resources, task_memory
from conetomo.store.paths import Place

# The most numbers in a share that is held in memory, by a worker or by the exact projector.
_MOST_HELD = 9 * 2**21
# Shares are made this long, in nanoseconds, unless cores would idle or have many each.
_TASK = 5e7
# What a share and the adding of its image cost a scheduler, in nanoseconds.
_SCHEDULING = 2e6


class Part(NamedTuple):
    """A share and its pieces, or tasks that give them."""

    share: Any
    pieces: Any
    view_needs_events: bool


class _Range(NamedTuple):
    cell: int
    block: int
    first: int
    last: int


def fits_in_memory(size: int) -> bool:
    """Of the grouped events, in bytes. While they are being grouped, they are there twice."""
    found = resources()
    return 2.5 * size < found.workers * found.threads * task_memory()


@dataclass(frozen=True)
class Grouping:
    """`folder` is one that all the workers see, if there is any."""

    rows: da.Array
    matrix: Matrix
    cells: Cells
    holding: Holding
    folder: Place | None
    progress: bool

    def parts(self, subsets: int) -> list[list[Part]]:
        """For each subset, which takes the events whose numbers leave one remainder."""
        numbers = np.cumsum([0, *self.rows.chunks[0][:-1]]).tolist()
        cells, row = self.cells, self.matrix.row
        how = task("group", same, (self.matrix, subsets, cells.cuts, cells.forks, cells.table()))
        blocks = zip(self.rows.to_delayed().ravel(), numbers, strict=True)
        sources: Sequence[Any] = [
            task("group", _sorted, how, rows, start) for rows, start in blocks
        ]
        in_files = self.folder is not None and not fits_in_memory(
            4 * math.prod(row) * len(self.rows)
        )
        if self.folder is not None and in_files:
            self.folder.make_folder()
            files = [self.folder / f"{subsets}-{number}" for number in numbers]
            jobs = [task("group", _write, *pair) for pair in zip(files, sources, strict=True)]
            starts, sources = compute(*jobs, progress=self.progress), files
        elif active_client() is None:
            sources, starts = zip(*compute(*sources, progress=self.progress), strict=True)
        else:
            sources = persist(*sources)
            starts = compute(*(task("starts", _starts, s) for s in sources), progress=self.progress)

        width, edges = len(cells.atlases) + 1, np.array(starts)
        shares = [
            list(self._shares(edges[:, i * width : (i + 1) * width + 1], in_files))
            for i in range(subsets)
        ]
        ranges = [[found for _, found in own] for own in shares]
        if in_files:
            pieces = [
                [_InFiles.of(found, numbers, sources, row) for found in own] for own in ranges
            ]
        elif active_client() is None:
            pieces = [[_cut(found, numbers, sources) for found in own] for own in ranges]
        else:
            pieces = _on_workers(ranges, numbers, sources)
        return [
            [self._part(share, piece) for (share, _), piece in zip(own, held, strict=True)]
            for own, held in zip(shares, pieces, strict=True)
        ]

    def _part(self, share: Share, pieces: Any) -> Part:
        """A share with shades stays on the workers, so that it works them out only once."""
        stays = self.matrix.shading is not None and active_client() is not None
        held = persist(task("share", _beside, share, pieces))[0] if stays else share
        return Part(held, pieces, share.view_needs_events)

    def _shares(self, edges: Array, in_files: bool) -> Iterator[tuple[Share, list[_Range]]]:
        """edges[block, cell] is the row at which a cell starts. The last cell is the exact one."""
        atlases, matrix = self.cells.atlases, self.matrix
        counts, voxels = np.diff(edges, axis=1).sum(axis=0), math.prod(matrix.projector.grid.size)
        fixed = np.array([*(atlas.cell_cost(voxels) for atlas in atlases), 0]) * (counts > 0)
        fixed, held = matrix.lines * fixed, _MOST_HELD // math.prod(matrix.row)
        costs, each = fixed + counts * self.cells.event_costs, self.cells.event_costs
        # The blocks of an image keep the cores busy by themselves.
        cores = max(parallel_tasks() // len(self.holding.spans()), 1)
        rounds = np.clip(costs.sum() // (cores * _TASK), 1, 4) if self.holding.is_whole else 1
        # With more tasks than this, the scheduler would take longer than the work.
        useful = max(math.sqrt(costs.sum() / _SCHEDULING), 2)
        length = costs.sum() / min(cores * rounds, useful)

        if charted := int(counts[:-1].sum()):
            pixels = sum(atlas.pixels for atlas, n in zip(atlases, counts, strict=False) if n)
            least = max(
                64 * matrix.lines * pixels / task_memory(), 0 if in_files else charted / held
            )
            tasks = max(round(costs[:-1].sum() / length), 1)
            if least > tasks:
                each_round = min(cores, math.ceil(least))
                tasks = each_round * math.ceil(least / each_round)
            for spans in _even(counts[:-1], fixed[:-1], each[:-1], tasks):
                own = {cell: atlases[cell] for cell, _, _ in spans}
                yield Factorised(matrix, own, self.cells.spots), _ranges(spans, edges)
        if count := int(counts[-1]):
            most = min(held, task_memory() // (114 * math.prod(matrix.row)))
            tasks = min(max(round(costs[-1] / length), math.ceil(count / most), 1), count)
            for first, last in itertools.pairwise(np.linspace(0, count, tasks + 1).astype(int)):
                yield (
                    Exact(matrix, self.cells.stations),
                    _ranges([(len(atlases), first, last)], edges),
                )


def _even(
    counts: Array, fixed: Array, each: Array, tasks: int
) -> Iterator[list[tuple[int, int, int]]]:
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


def _ranges(spans: Sequence[tuple[int, int, int]], edges: Array) -> list[_Range]:
    """Where those events of those cells lie in the sorted blocks."""
    found = []
    for cell, start, stop in spans:
        sizes = edges[:, cell + 1] - edges[:, cell]
        before = np.cumsum(sizes) - sizes
        firsts, lasts = (edges[:, cell] + np.clip(n - before, 0, sizes) for n in (start, stop))
        for block in np.flatnonzero(firsts < lasts).tolist():
            found.append(_Range(cell, block, int(firsts[block]), int(lasts[block])))
    return found


def _sorted(how: tuple[Matrix, int, Array, Array, Array], rows: Array, start: int) -> Any:
    (matrix, subsets), tree = how[:2], how[2:]
    terms, projector = matrix.terms(rows), matrix.projector
    frame, sigmas = (projector.grid.center, projector.distance), projector.sigmas
    model = (projector.klein_nishina, VARIANCE * (sigmas**2 - sigmas[0] ** 2))
    return sort_events(*terms, matrix.floors(terms), start, subsets, *frame, *tree, *model)


def _beside(share: Share, pieces: Any) -> Share:
    """It depends on the pieces only to be made on their worker."""
    return share


def _starts(block: tuple[Array, Array]) -> Array:
    return block[1]


def _write(file: Place, block: tuple[Array, Array]) -> Array:
    file.write(block[0].reshape(-1).view(np.uint8).data)
    return block[1]


def _cut(ranges: Sequence[_Range], numbers: Sequence[int], blocks: Any) -> list[Piece]:
    return [Piece(r.cell, numbers[r.block], blocks[r.block][r.first : r.last]) for r in ranges]


@dataclass(frozen=True)
class _InFiles:
    """Each row of `ranges` is a `_Range`. `files` gives a block's first number and its file."""

    ranges: Array
    files: dict[int, tuple[int, Place]]
    row: tuple[int, int]

    @classmethod
    def of(
        cls,
        ranges: Sequence[_Range],
        numbers: Sequence[int],
        files: Sequence[Place],
        row: tuple[int, int],
    ) -> Any:
        own = {r.block: (numbers[r.block], files[r.block]) for r in ranges}
        return cls(np.array(ranges), own, row)

    def __iter__(self) -> Iterator[Piece]:
        for cell, block, first, last in self.ranges.tolist():
            start, file = self.files[block]
            content = file.read(*(4 * math.prod(self.row) * end for end in (first, last)))
            yield Piece(cell, start, np.frombuffer(content, np.float32).reshape(-1, *self.row))


def _on_workers(
    ranges: Sequence[Sequence[Sequence[_Range]]], numbers: Sequence[int], blocks: Sequence[Any]
) -> list[list[Any]]:
    """Each share's pieces, dealt out to the workers in turn. A pass's tasks then go to them."""
    workers, held = itertools.cycle(sorted(active_client().nthreads()) or [None]), []
    for found in itertools.chain.from_iterable(ranges):
        ordered = sorted(found, key=lambda r: r.block)
        parts = [
            task("group", _copied, list(own), numbers[block], blocks[block])
            for block, own in itertools.groupby(ordered, lambda r: r.block)
        ]
        worker = next(workers)
        with dask.annotate(
            **({"workers": [worker], "allow_other_workers": True} if worker else {})
        ):
            held.append(task("events", _together, *parts))
    kept = iter(persist(*held))
    return [[next(kept) for _ in own] for own in ranges]


def _copied(ranges: Sequence[_Range], start: int, block: tuple[Array, Array]) -> list[Any]:
    return [(r.cell, start, block[0][r.first : r.last].copy()) for r in ranges]


def _together(*parts: list[Any]) -> list[Piece]:
    return [Piece(*piece) for piece in sorted(itertools.chain(*parts), key=lambda piece: piece[:2])]
