"""Events in a file of arrays: as records, as an array for each column, or as a matrix."""

import re
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from conetomo.errors import InputError, suggestion
from conetomo.io.arrays.containers import Entry, array_format, open_container
from conetomo.io.events.binary import reading
from conetomo.io.events.columns import Naming
from conetomo.io.events.hits import Batch, Singles
from conetomo.io.text.lines import TextFile
from conetomo.io.text.tables import BATCH
from conetomo.model.arrays import Array

# Gives the columns for a range of rows.
Reader = Callable[[slice], Sequence[Array]]


@dataclass(frozen=True)
class _Table:
    """`names` are empty for a matrix. `open` takes places, and gives the rows' count too."""

    name: str
    names: list[str]
    open: Callable[[list[int]], tuple[int, Reader]]


def recognises(file: TextFile, naming: Naming) -> bool:
    return array_format(file.path) is not None


def holds_events(path: Path, naming: Naming) -> bool:
    """Whether its arrays have the names of hits, or are one long matrix that could hold them."""
    if array_format(path) == "tiff":
        return False
    entries = open_container(path, Path).entries
    if len(entries) == 1 and entries[0].shape[1:] in ((7,), (8,)):
        return True
    return any(naming.merit(table.names) >= 4 for table in _tables(entries))


def read(file: TextFile, naming: Naming) -> Iterator[Batch | Singles]:
    with tempfile.TemporaryDirectory(dir=file.scratch) as work:
        entries = open_container(file.path, lambda: Path(work)).entries
        table = _chosen(list(_tables(entries)), naming, file.path)
        located = naming.locate(table.names, file.path)
        with reading(file.path, "a table"):
            count, columns = table.open(located.places)
            for start in range(0, count, 8 * BATCH):
                yield located.batch(columns(slice(start, min(start + 8 * BATCH, count))))


def _chosen(tables: list[_Table], naming: Naming, path: Path) -> _Table:
    held = ", ".join(f"'{table.name or '/'}'" for table in tables) or "none"
    if naming.variable is not None:
        name = naming.variable.strip("/")
        found = [table for table in tables if table.name == name]
        if not found:
            close = suggestion(name, [table.name for table in tables])
            raise InputError(f"'{path}' has no table '{name}'; it has {held}.{close}")
        return found[0]
    if len(tables) > 1:
        named = [table for table in tables if naming.merit(table.names) >= 4]
        tables = named or [table for table in tables if len(table.names) >= 7]
    if len(tables) != 1:
        raise InputError(f"The tables of '{path}' are {held}. Name the events' with `--variable`.")
    return tables[0]


def _tables(entries: Sequence[Entry]) -> Iterator[_Table]:
    groups: dict[str, list[Entry]] = defaultdict(list)
    for entry in entries:
        if entry.fields and len(entry.shape) == 1:
            yield _records(entry)
        elif entry.shape and max(entry.shape) == np.prod(entry.shape) and entry.shape != (1, 8):
            groups[re.sub(r"[./]?[^./]*$", "", entry.name)].append(entry)
        elif len(entry.shape) == 2:
            yield _matrix(entry)
    for name, members in groups.items():
        yield _group(name, members)


def _records(entry: Entry) -> _Table:
    def opened(places: list[int]) -> tuple[int, Reader]:
        source = entry.source()

        def columns(rows: slice) -> list[Array]:
            records = source.box((rows,))
            return [records[entry.fields[place]].reshape(len(records)) for place in places]

        return entry.shape[0], columns

    return _Table(entry.name, list(entry.fields), opened)


def _matrix(entry: Entry) -> _Table:
    """A row for each event; or a column, if it has few rows and more columns than any table."""
    order = (1, 0) if 7 <= entry.shape[0] <= 64 < entry.shape[1] else (0, 1)

    def opened(places: list[int]) -> tuple[int, Reader]:
        values = entry.decoded(order)
        return values.shape[0], lambda rows: list(values[rows].T[places])

    return _Table(entry.name, [""] * min(entry.shape[order[1]], 4096), opened)


def _group(name: str, members: list[Entry]) -> _Table:
    def opened(places: list[int]) -> tuple[int, Reader]:
        chosen = [members[place] for place in places]
        if len({max(entry.shape) for entry in chosen}) > 1:
            raise InputError(f"These columns differ in length: {', '.join(map(str, chosen))}.")
        sources = [entry.decoded(np.argsort(entry.shape)[::-1].tolist()) for entry in chosen]
        return sources[0].shape[0], lambda rows: [source[rows].ravel() for source in sources]

    names = [entry.name[len(name) :].lstrip("./") for entry in members]
    units = [entry.attrs.get("units") for entry in members]
    return _Table(
        name, [f"{n} ({u})" if u else n for n, u in zip(names, units, strict=True)], opened
    )
