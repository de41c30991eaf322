"""The store's variables, from what each piece of each file gave."""

from collections.abc import Sequence
from typing import Any

import dask.array as da
import numpy as np

from conetomo.io.arrays.sources import BoxSource
from conetomo.io.events.spool import Segment, row_bytes
from conetomo.io.events.tally import Tally
from conetomo.model.arrays import Array
from conetomo.model.events import STORED, stored_as
from conetomo.store.paths import Place


def joined(
    tallies: Sequence[Tally], folder: Place, chunk: int, without: Sequence[str]
) -> dict[str, da.Array]:
    """A variable that only some files give is NaN for the others' events, or 0 if it is whole."""
    segments, arrays = [segment for tally in tallies for segment in tally.segments], {}
    for name in STORED:
        if name not in without and any(name in tally.known for tally in tallies):
            source = _Joined(segments, folder, name)
            arrays[name] = source.array((chunk, *source.shape[1:]))
    return arrays


class _Joined(BoxSource):
    """One variable of all the segments."""

    def __init__(self, segments: Sequence[Segment], folder: Place, name: str) -> None:
        self.held = [(segment.variables.get(name), segment.file) for segment in segments]
        self.ends = np.cumsum([0, *(segment.events for segment in segments)])
        self.folder, self.row_bytes, self.dtype = folder, row_bytes(name), np.dtype(stored_as(name))
        self.shape, self.grain = (int(self.ends[-1]), *STORED[name].row), (1, *STORED[name].row)
        self.absent = np.nan if self.dtype.kind == "f" else 0

    def __getitem__(self, key: Any) -> Array:
        return self.box(key)

    def box(self, spans: tuple[slice, ...]) -> Array:
        start, stop, _ = spans[0].indices(self.shape[0])
        out = np.empty((stop - start, *self.shape[1:]), self.dtype)
        first = int(np.searchsorted(self.ends, start, side="right")) - 1
        for i in range(first, int(np.searchsorted(self.ends, stop))):
            low, high = max(start, self.ends[i]), min(stop, self.ends[i + 1])
            wanted, skipped = out[low - start : high - start], int(low - self.ends[i])
            part, file = self.held[i]
            if not isinstance(part, int):
                wanted[:] = self.absent if part is None else part[skipped : skipped + len(wanted)]
            elif wanted.size:
                at = part + skipped * self.row_bytes
                content = (self.folder / file).read(at, at + wanted.nbytes)
                if len(content) != wanted.nbytes:
                    raise OSError(f"'{self.folder / file}' is shorter than what was written to it.")
                wanted[:] = np.frombuffer(content, self.dtype).reshape(wanted.shape)
        return out[(slice(None), *spans[1:])]
