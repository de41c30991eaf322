"""Where a piece's variables wait between their reading and the store."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from conetomo.model.arrays import Array
from conetomo.model.events import STORED, stored_as
from conetomo.store.paths import Place

# A file is written once so many events wait.
_EVENTS = 2**19


class Segment(NamedTuple):
    """So many events. Each variable is an array, or else the byte at which it starts in `file`."""

    events: int
    variables: Mapping[str, Array | int]
    file: str = ""

    def size(self) -> int:
        return self.events * sum(map(row_bytes, self.variables))


def row_bytes(name: str) -> int:
    return math.prod(STORED[name].row) * np.dtype(stored_as(name)).itemsize


class Spool:
    """The files are `folder`/`name`.0, .1 and so on. With no folder, all stays in memory."""

    def __init__(self, folder: Place | None, name: str) -> None:
        self._folder, self._name = folder, name
        self._segments, self._waiting = list[Segment](), list[Mapping[str, Array]]()

    def add(self, variables: Mapping[str, Array]) -> None:
        if self._folder is None:
            self._segments.append(Segment(len(variables["angle"]), variables))
            return
        if self._waiting and variables.keys() != self._waiting[0].keys():
            self._flush()
        self._waiting.append(variables)
        if sum(len(batch["angle"]) for batch in self._waiting) >= _EVENTS:
            self._flush()

    def closed(self) -> list[Segment]:
        self._flush()
        return self._segments

    def _flush(self) -> None:
        batches, self._waiting = self._waiting, []
        if batches and self._folder is not None:
            file, starts, size = f"{self._name}.{len(self._segments)}", {}, 0
            for name in batches[0]:
                starts[name], size = size, size + sum(batch[name].nbytes for batch in batches)
            (self._folder / file).write(b"".join(_bytes(batches)))
            self._segments.append(Segment(sum(len(b["angle"]) for b in batches), starts, file))


def _bytes(batches: Sequence[Mapping[str, Array]]) -> Iterator[memoryview]:
    return (batch[name].ravel().data for name in batches[0] for batch in batches)
