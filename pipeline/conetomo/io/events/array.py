"""Events in a file of arrays: as records, as an array for each column, or as a matrix.

A table of hits that has no column for the event may come with each event's offset and length.
"""

import re
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from conetomo.errors import InputError, suggestion
from conetomo.io.arrays.containers import Entry, array_format, open_container
from conetomo.io.arrays.sources import Decoded
from conetomo.io.events.binary import reading
from conetomo.io.events.columns import Naming
from conetomo.io.events.hits import Batch, Singles
from conetomo.io.events.spellings import spellings
from conetomo.io.events.tabular import Lists, Table
from conetomo.io.text.lines import TextFile
from conetomo.io.text.tables import BATCH
from conetomo.model.arrays import Array

# Gives the columns for a range of rows.
Reader = Callable[[slice], Sequence[Array | Lists]]

_OF_EVENTS = "(?:events?|evt|hits?|interactions?)"
_OFFSETS = re.compile(
    f"{_OF_EVENTS}?(?:pointer|ptr|indptr|offset|start|first{_OF_EVENTS}?)s?(?:index|idx)?"
)
_LENGTHS = re.compile(
    f"{_OF_EVENTS}?(?:length|len|count|size|multiplicity)s?|(?:n|num|numberof){_OF_EVENTS}"
)


@dataclass(frozen=True)
class _Stored:
    """`names` are empty for a matrix. `open` takes places, and gives the rows' count too."""

    name: str
    names: list[str]
    open: Callable[[list[int]], tuple[int, Reader]]
    lists: Sequence[int] = ()

    def table(self) -> Table:
        def blocks(places: list[int]) -> Iterator[Sequence[Array | Lists]]:
            count, columns = self.open(places)
            for start in range(0, count, 8 * BATCH):
                yield columns(slice(start, min(start + 8 * BATCH, count)))

        return Table(self.names, self.lists, blocks)

    def whole(self, place: int) -> Array:
        count, columns = self.open([place])
        return np.asarray(columns(slice(0, count))[0]).ravel()


def recognises(file: TextFile, naming: Naming) -> bool:
    return array_format(file.path) is not None


def holds_events(path: Path, naming: Naming) -> bool:
    """Whether its arrays have the names of hits, or are one long matrix that could hold them."""
    if array_format(path) == "tiff":
        return False
    entries = open_container(path, Path).entries
    if len(entries) == 1 and entries[0].shape[1:] in ((7,), (8,)):
        return True
    return any(found.table().merit(naming) >= 4 for found in _tables(entries, naming, path))


def read(file: TextFile, naming: Naming) -> Iterator[Batch | Singles]:
    with tempfile.TemporaryDirectory(dir=file.scratch) as work:
        entries = open_container(file.path, lambda: Path(work)).entries
        table = _chosen(_tables(entries, naming, file.path), naming, file.path).table()
        with reading(file.path, "a table"):
            yield from table.batches(naming, file)


def _chosen(tables: list[_Stored], naming: Naming, path: Path) -> _Stored:
    held = ", ".join(f"'{table.name or '/'}'" for table in tables) or "none"
    if naming.variable is not None:
        name = naming.variable.strip("/")
        found = [table for table in tables if table.name == name]
        if not found:
            close = suggestion(name, [table.name for table in tables])
            raise InputError(f"'{path}' has no table '{name}'; it has {held}.{close}")
        return found[0]
    if len(tables) > 1:
        named = [found for found in tables if found.table().merit(naming) >= 4]
        tables = named or [table for table in tables if len(table.names) >= 7]
    if len(tables) != 1:
        raise InputError(f"The tables of '{path}' are {held}. Name the events' with `--variable`.")
    return tables[0]


def _tables(entries: Sequence[Entry], naming: Naming, path: Path) -> list[_Stored]:
    tables, points = list[_Stored](), defaultdict[str, list[Entry]](list)
    groups: dict[str, list[Entry]] = defaultdict(list)
    for entry in entries:
        if entry.fields and len(entry.shape) == 1:
            tables.append(_records(entry))
        elif entry.shape and max(entry.shape) == np.prod(entry.shape) and entry.shape != (1, 8):
            groups[_parent(entry.name)].append(entry)
        elif len(entry.shape) == 2 and 3 in entry.shape and not 7 <= max(entry.shape) <= 64:
            points[_parent(entry.name)].append(entry)
        elif len(entry.shape) == 2:
            tables.append(_matrix(entry))
            points[_parent(entry.name)] += [entry] * (3 in entry.shape)
    for name, members in groups.items():
        tables.append(_group(name, members, points.pop(name, [])))
    tables += [_matrix(e) for own in points.values() for e in own if not 7 <= max(e.shape) <= 64]
    return [_by_offsets(table, tables, naming, path) or table for table in tables]


def _parent(name: str) -> str:
    return re.sub(r"[./]?[^./]*$", "", name)


def _records(entry: Entry) -> _Stored:
    def opened(places: list[int]) -> tuple[int, Reader]:
        source = entry.source()

        def columns(rows: slice) -> list[Array]:
            records = source.box((rows,))
            return [records[list(entry.fields)[place]] for place in places]

        return entry.shape[0], columns

    lists = [place for place, size in enumerate(entry.fields.values()) if size > 1]
    return _Stored(entry.name, list(entry.fields), opened, lists)


def _matrix(entry: Entry) -> _Stored:
    """A row for each event; or a column, if it has few rows and more columns than any table."""
    order = (1, 0) if 7 <= entry.shape[0] <= 64 < entry.shape[1] else (0, 1)

    def opened(places: list[int]) -> tuple[int, Reader]:
        values = entry.decoded(order)
        return values.shape[0], lambda rows: list(values[rows].T[places])

    return _Stored(entry.name, [""] * min(entry.shape[order[1]], 4096), opened)


def _group(name: str, numbers: list[Entry], points: list[Entry]) -> _Stored:
    """An array for each column. `points` have three numbers for each row, along either side."""
    members = [*numbers, *points]

    def decoded(place: int) -> Decoded:
        entry = members[place]
        if place < len(numbers):
            return entry.decoded(np.argsort(entry.shape)[::-1].tolist())
        return entry.decoded((0, 1) if entry.shape[1] == 3 else (1, 0))

    def opened(places: list[int]) -> tuple[int, Reader]:
        sources = list(map(decoded, places))
        if len({source.shape[0] for source in sources}) > 1:
            chosen = ", ".join(str(members[place]) for place in places)
            raise InputError(f"These columns differ in length: {chosen}.")
        return sources[0].shape[0], lambda rows: [_cells(source, rows) for source in sources]

    names = [entry.name[len(name) :].lstrip("./") for entry in members]
    units = [entry.attrs.get("units") for entry in members]
    names = [f"{n} ({u})" if u else n for n, u in zip(names, units, strict=True)]
    return _Stored(name, names, opened, range(len(numbers), len(members)))


def _cells(source: Decoded, rows: slice) -> Array:
    """Whole numbers stay whole, since every digit of an event's number counts."""
    stored, packing = source.stored, source.packing
    if stored.dtype.kind in "iu" and (packing.missing, packing.scale, packing.offset) == ((), 1, 0):
        spans = [rows, *(slice(0, length) for length in source.shape[1:])]
        cells = stored.box(tuple(spans[d] for d in np.argsort(source.order))).transpose(
            source.order
        )
    else:
        cells = source[rows]
    return cells.ravel() if cells.size == len(cells) else cells


def _by_offsets(hits: _Stored, tables: list[_Stored], naming: Naming, path: Path) -> _Stored | None:
    """The table as one of events whose cells are lists, if the file says where each one's lie."""
    if not naming.deposit_places(hits.names) or hits.table().merit(naming) >= 7:
        return None
    related = sorted(tables, key=lambda table: not hits.name.startswith(table.name))
    for events in related:
        words = [re.sub(r"[\W_]", "", name.lower()) for name in events.names]
        offsets, lengths = (
            next((i for i, word in enumerate(words) if pattern.fullmatch(word)), None)
            for pattern in (_OFFSETS, _LENGTHS)
        )
        if offsets is not None or lengths is not None:
            break
    else:
        return None
    # An event's own time or view may stand beside its offset.
    roles = [
        own.role or name.lower()
        for own, name in zip(spellings(events.names), events.names, strict=True)
    ]
    timed = "time" in [own.role for own in spellings(hits.names)]
    beside = [i for i, role in enumerate(roles) if role == "view" or (role == "time" and not timed)]
    beside, width = [] if events is hits else beside, len(hits.names)

    def opened(places: list[int]) -> tuple[int, Reader]:
        total, of_hits = hits.open([place for place in places if place < width])
        others = [beside[place - width] for place in places if place >= width]
        of_events = events.open(others)[1] if others else lambda rows: []
        given = [None if place is None else events.whole(place) for place in (offsets, lengths)]
        starts, counts = _extents(given[0], given[1], total, path)

        def columns(rows: slice) -> list[Array | Lists]:
            first, own = starts[rows], counts[rows]
            at = np.repeat(first - (np.cumsum(own) - own), own) + np.arange(own.sum())
            low, high = (int(at.min()), int(at.max()) + 1) if len(at) else (0, 1)
            listed = [Lists(own, np.asarray(c)[at - low]) for c in of_hits(slice(low, high))]
            return [*listed, *of_events(rows)]

        return len(starts), columns

    names = [*hits.names, *(events.names[i] for i in beside)]
    return replace(hits, names=names, open=opened, lists=range(width))


def _extents(
    offsets: Array | None, lengths: Array | None, total: int, path: Path
) -> tuple[Array, Array]:
    """Each event's first hit and its count of hits, from either of them or both.

    Offsets may count from 1, as MATLAB's do, and may end with that of the table's end.
    """
    if any(np.any(values % 1 != 0) for values in (offsets, lengths) if values is not None):
        raise InputError(f"In '{path}', the events' offsets and lengths must be whole numbers.")
    if offsets is None:
        assert lengths is not None
        offsets = np.cumsum(lengths) - lengths
    starts = offsets.astype(np.int64)
    if lengths is None:
        starts -= starts[0] == 1
        starts = starts[:-1] if starts[-1] == total else starts
        counts = np.diff(starts, append=total)
    else:
        counts = lengths.astype(np.int64)
        starts = starts[:-1] if len(starts) == len(counts) + 1 else starts
        if (
            len(starts) == len(counts)
            and starts.min() == 1
            and (starts + counts).max() == total + 1
        ):
            starts -= 1
    is_sound = len(starts) == len(counts) and min(starts.min(), counts.min()) >= 0
    if not (is_sound and (starts + counts).max() <= total and counts.sum() <= total):
        raise InputError(
            f"In '{path}', the events' offsets and lengths do not fit its {total} hits. Is the "
            "file complete?"
        )
    return starts, counts
