"""From rows of single hits, each with its event's number, to pairs of hits in order."""

import itertools
import math
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from conetomo.camera.ordering import sequence
from conetomo.io.events.hits import NOT_COMPTON, Batch, Singles
from conetomo.io.text.lines import TextFile
from conetomo.model.arrays import Array

_ROWS = 2**18


def sequenced(
    batches: Iterable[Batch | Singles | Array], file: TextFile, lines: tuple[float, ...]
) -> Iterator[Batch]:
    """Batches of any kind, as pairs of hits."""
    source = iter(batches)
    for batch in source:
        if isinstance(batch, Singles):
            yield from _paired(itertools.chain([batch], source), batch.extras, file, lines)
        else:
            yield batch if isinstance(batch, Batch) else Batch(batch)


def _paired(
    batches: Iterable[Any], like: Mapping[str, Array], file: TextFile, lines: tuple[float, ...]
) -> Iterator[Batch]:
    """The rows wait in a file, since only the last one shows that an event's are all together."""
    with tempfile.TemporaryFile(dir=file.scratch) as held:
        last, is_sorted = -np.inf, True
        for batch in batches:
            rows = np.column_stack([batch.events, batch.hits, *batch.extras.values()])
            # A hit of no event is lost, and one with no deposit is a photon that only passed.
            if lost := int(np.isnan(batch.events).sum()):
                file.warnings.append(
                    f"{lost} hits in '{file.path}' have no event, and are left out."
                )
            rows = np.ascontiguousarray(rows[~np.isnan(batch.events) & (rows[:, 4] != 0)], float)
            is_sorted &= bool(np.all(np.diff(rows[:, 0], prepend=last) >= 0))
            last = rows[-1, 0] if len(rows) else last
            held.write(rows.data)
        held.flush()
        if not held.tell():
            return
        table = np.memmap(held, float, "r").reshape(
            -1, 5 + sum(math.prod(v.shape[1:]) for v in like.values())
        )
        order = None if is_sorted else np.argsort(table[:, 0], kind="stable")
        numbers = table[:, 0] if order is None else table[order, 0]
        if order is not None and np.count_nonzero(np.diff(table[:, 0])) > np.count_nonzero(
            np.diff(numbers)
        ):
            file.warnings.append(
                f"In '{file.path}', the hits of an event do not all stand together, and are joined "
                "by its number. If the file holds runs that use the same numbers, split it."
            )
        start = 0
        while start < len(table):
            stop = start + _ROWS
            while stop < len(table) and numbers[stop] == numbers[stop - 1]:
                stop += 1
            rows = np.array(table[start:stop] if order is None else table[order[start:stop]])
            yield _batch(rows, like, file, lines)
            start = stop


def _batch(
    rows: Array, like: Mapping[str, Array], file: TextFile, lines: tuple[float, ...]
) -> Batch:
    starts = np.array([0, *np.flatnonzero(np.diff(rows[:, 0])) + 1, len(rows)])
    pairs = sequence(np.ascontiguousarray(rows[:, 1:5]), starts, np.array(lines, float))
    counts = np.diff(starts)
    file.dropped[NOT_COMPTON] += int((counts < 2).sum())
    # An event's time is that of its first hit, and its hits agree in all else.
    extras, rest = {}, np.fmin.reduceat(rows[:, 5:], starts[:-1])
    for name, values in like.items():
        own, rest = np.split(rest, [math.prod(values.shape[1:])], axis=1)
        extras[name] = own.reshape(-1, *values.shape[1:])
    extras["unordered"] = (counts == 2).astype(float)
    return Batch(pairs[counts > 1], {name: values[counts > 1] for name, values in extras.items()})
