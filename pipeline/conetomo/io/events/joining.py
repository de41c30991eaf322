"""The store's variables, from what each piece of each file gave."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np

from conetomo.io.arrays.sources import BoxSource
from conetomo.io.events.convert import Tally
from conetomo.model.arrays import Array
from conetomo.model.events import STORED, stored_as


def joined(
    tallies: Sequence[Tally], work: Path, chunk: int, without: Sequence[str]
) -> dict[str, da.Array]:
    """A variable that only some files give is NaN for the others' events, or 0 if it is whole."""
    arrays = {}
    for name in (
        name
        for name in STORED
        if name not in without and any(name in tally.known for tally in tallies)
    ):
        parts = list[tuple[Any, int]]()
        for number, tally in enumerate(tallies):
            if name not in tally.known:
                parts.append((None, tally.kept))
            elif tally.held:
                parts += [(batch[name], len(batch[name])) for batch in tally.held]
            else:
                parts.append((work / f"{number}.{name}", tally.kept))
        source = _Joined(parts, STORED[name].row, stored_as(name))
        arrays[name] = source.array((chunk, *source.shape[1:]))
    return arrays


class _Joined(BoxSource):
    """One variable, from its parts with their rows: arrays, files, or None."""

    def __init__(self, parts: list[tuple[Any, int]], row: tuple[int, ...], dtype: Any) -> None:
        self.held, counts = zip(*parts, strict=True)
        self.absent = np.nan if np.dtype(dtype).kind == "f" else 0
        self.ends = np.cumsum([0, *counts])
        self.shape, self.grain, self.dtype = (sum(counts), *row), (1, *row), np.dtype(dtype)

    def __getitem__(self, key: Any) -> Array:
        return self.box(key)

    def box(self, spans: tuple[slice, ...]) -> Array:
        start, stop, _ = spans[0].indices(self.shape[0])
        out = np.empty((stop - start, *self.shape[1:]), self.dtype)
        first = int(np.searchsorted(self.ends, start, side="right")) - 1
        for i in range(first, int(np.searchsorted(self.ends, stop))):
            low, high, part = max(start, self.ends[i]), min(stop, self.ends[i + 1]), self.held[i]
            wanted, skipped = out[low - start : high - start], int(low - self.ends[i])
            if not wanted.size:
                continue
            if not isinstance(part, Path):
                wanted[:] = self.absent if part is None else part[skipped : skipped + len(wanted)]
                continue
            with part.open("rb") as file:
                file.seek(skipped * out.strides[0])
                if file.readinto(wanted.data) != wanted.nbytes:
                    raise OSError(f"'{part}' is shorter than what was written to it.")
        return out[(slice(None), *spans[1:])]
