"""Grouping the events by cell, once, and dividing them among the tasks of a pass.

Each block of events is sorted by itself. A partition is then a range of rows from some of the
blocks. Partitions that fit stay in the workers' memory; others stay in files, which each pass
reads.
"""

import itertools
import math
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import dask.array as da
import numpy as np

from conetomo.graph.tasks import Tasks, same, task
from conetomo.listmode.projectors.partition import Division, Piece, Spread
from conetomo.model.arrays import Array
from conetomo.runtime.compute import compute, persist
from conetomo.runtime.notices import log
from conetomo.runtime.resources import (
    active_client,
    for_started_workers,
    resources,
    started_workers,
    task_memory,
)
from conetomo.store.paths import Place, place
from conetomo.store.run import Output

# The most numbers in a partition that is held in memory.
_MOST_HELD = 9 * 2**21
# Grouping costs about as much as a few passes. So it is done again only once the workers have grown
# by this factor, or a lost one has had these seconds to be replaced.
_GROWTH, _PATIENCE = 1.2, 30.0


class Layout(Protocol):
    """How events are sorted into `width` cells, as rows of the shape `row`, and partitioned.

    `sorter.sort(rows, first number, subsets)` gives the rows, and where each (subset, cell) starts.
    """

    @property
    def row(self) -> tuple[int, int]: ...

    @property
    def width(self) -> int: ...

    @property
    def sorter(self) -> Any: ...

    def partitions(self, counts: Array, most: int) -> Iterator[Division]:
        """The partitions, for cells with these counts of events. None should exceed `most`."""


class Part(NamedTuple):
    """A `Division` for tasks to work on. On a cluster its members are futures, on that `worker`."""

    partition: Any
    pieces: Any
    worker: str | None
    projection_needs_events: bool
    parent: Any
    span: slice | None

    def task(self, call: Tasks, name: str, method: str, *arguments: Any) -> Any:
        """A task that calls this method of the `Partition` on its events."""
        return call(name, _call, self.partition, method, self.pieces, *arguments, on=self.worker)

    def block_task(self, call: Tasks, name: str, method: str, *arguments: Any) -> Any:
        """The same for a method that works on a block of the image. It may run on any worker."""
        pieces = self.pieces if self.projection_needs_events else ()
        return call(name, _call, self.parent or self.partition, method, pieces, *arguments)


def _call(partition: Any, method: str, *arguments: Any) -> Any:
    return getattr(partition, method)(*arguments)


class _Range(NamedTuple):
    cell: int
    block: int
    first: int
    last: int


def fits_in_memory(size: int) -> bool:
    """Whether grouped events of that many bytes fit. Grouping needs room for two copies.

    Only the workers that have started count, which in a batch queue may be few of those planned.
    """
    found = resources()
    workers = (len(started_workers()) or 1) if active_client() else found.workers
    return 2.5 * size < workers * found.threads * task_memory()


@dataclass(frozen=True)
class Grouping:
    """`folder` is one that all the workers see, if there is any."""

    rows: da.Array
    layout: Layout
    folder: Place | None
    progress: bool

    def parts(self, subsets: int) -> list[list[Part]]:
        """The parts of each subset. Subset i has the events `[i::subsets]`."""
        numbers = np.cumsum([0, *self.rows.chunks[0][:-1]]).tolist()
        row, sorter = self.layout.row, task("group", same, self.layout.sorter)
        blocks = zip(self.rows.to_delayed().ravel(), numbers, strict=True)
        sources: Sequence[Any] = [
            task("group", _sorted, sorter, rows, start, subsets) for rows, start in blocks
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
            sources = [source.dask[source.key] for source in sources]  # their futures

        return self._dealt(subsets, np.array(starts), numbers, sources, in_files)

    def _dealt(
        self, subsets: int, starts: Array, numbers: list[int], sources: Any, in_files: bool
    ) -> list[list[Part]]:
        """The sorted blocks in `sources`, as partitions on the workers."""
        row = self.layout.row
        # edges[block, cell] is the row at which a cell starts.
        width, most = (
            self.layout.width,
            len(self.rows) if in_files else _MOST_HELD // math.prod(row),
        )
        divisions, workers = [], started_workers()
        with for_started_workers():
            for i in range(subsets):
                edges = starts[:, i * width : (i + 1) * width + 1]
                found = self.layout.partitions(np.diff(edges, axis=1).sum(axis=0), most)
                divisions += [(i, own, _ranges(own.events, edges)) for own in found]

        # Dealt to the workers in turn. Each partition stays there, with what it has worked out.
        call, members, homes = Tasks(), [], itertools.cycle(workers or [None])
        for (_, own, ranges), worker in zip(divisions, homes, strict=False):
            if in_files:
                pieces = call("events", same, _InFiles.of(ranges, numbers, sources, row), on=worker)
            else:
                pieces = _gathered(call, ranges, numbers, sources, worker)
            partition = call("partition", same, own.partition, on=worker)
            members.append((partition, pieces, call.shared(own.parent), worker))
        tasks = {own.key: own for member in members for own in member[:3]}
        held = dict(zip(tasks, call.run(list(tasks.values()))[0], strict=True))
        parts: list[list[Part]] = [[] for _ in range(subsets)]
        for (i, own, _), (*three, worker) in zip(divisions, members, strict=True):
            partition, pieces, parent = (held[member.key] for member in three)
            needs_events = getattr(own.partition, "projection_needs_events", False)
            parts[i].append(
                Part(partition, pieces, worker, needs_events, own.parent and parent, own.span)
            )
        return parts


class GroupedEvents:
    """Keeps the parts of a grouping. It groups again for workers that have joined or left."""

    def __init__(self, grouping: Grouping) -> None:
        self._grouping, self._parts = grouping, dict[int, list[list[Part]]]()
        self._workers, self._all_seen = set(started_workers()), time.monotonic()

    def parts(self, subsets: int) -> list[list[Part]]:
        present = set(started_workers())
        if self._workers <= present:
            self._all_seen = time.monotonic()
        has_lost = time.monotonic() > self._all_seen + _PATIENCE
        if present and (has_lost or len(present) >= _GROWTH * len(self._workers)):
            log.info(f"Dividing the events among {len(present)} workers.")
            self._parts, self._workers, self._all_seen = {}, present, time.monotonic()
        if subsets not in self._parts:
            self._parts[subsets] = self._grouping.parts(subsets)
        return self._parts[subsets]


@contextmanager
def work_folder(output: Output | None) -> Iterator[Place | None]:
    """A folder for the grouped events; or None on a cluster with no output, which may have no
    shared one.
    """
    if output:
        folder = place(output.path).beside("work")
        folder.remove()  # of a run that was killed
        try:
            yield folder
        finally:
            folder.remove()
    elif active_client() is None:
        with tempfile.TemporaryDirectory(prefix="conetomo-") as name:
            yield place(name)
    else:
        yield None


def _ranges(spans: Spread, edges: Array) -> list[_Range]:
    """Where those events of those cells lie in the sorted blocks."""
    found = []
    for cell, start, stop in spans:
        sizes = edges[:, cell + 1] - edges[:, cell]
        before = np.cumsum(sizes) - sizes
        firsts, lasts = (edges[:, cell] + np.clip(n - before, 0, sizes) for n in (start, stop))
        for block in np.flatnonzero(firsts < lasts).tolist():
            found.append(_Range(cell, block, int(firsts[block]), int(lasts[block])))
    return found


def _sorted(sorter: Any, rows: Array, start: int, subsets: int) -> Any:
    return sorter.sort(rows, start, subsets)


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


def _gathered(
    call: Tasks,
    ranges: Sequence[_Range],
    numbers: Sequence[int],
    blocks: Sequence[Any],
    worker: str | None,
) -> Any:
    """A task that gives a partition's events. In one process they are views of the blocks."""
    if active_client() is None:
        return call("events", _cut, ranges, numbers, blocks)
    copies = [
        call("group", _copied, list(own), numbers[block], blocks[block])
        for block, own in itertools.groupby(
            sorted(ranges, key=lambda r: r.block), lambda r: r.block
        )
    ]
    return call("events", _together, *copies, on=worker)


def _copied(ranges: Sequence[_Range], start: int, block: tuple[Array, Array]) -> list[Any]:
    return [(r.cell, start, block[0][r.first : r.last].copy()) for r in ranges]


def _together(*parts: list[Any]) -> list[Piece]:
    return [Piece(*piece) for piece in sorted(itertools.chain(*parts), key=lambda piece: piece[:2])]
