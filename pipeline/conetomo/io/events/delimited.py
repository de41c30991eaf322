"""Events in a text table, with or without a header."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from conetomo.errors import InputError
from conetomo.io.events.columns import Naming
from conetomo.io.events.hits import Batch, Singles
from conetomo.io.text import tables
from conetomo.io.text.lines import TextFile
from conetomo.io.text.ranges import LEAST, Range, columns_of, ranges
from conetomo.io.text.sheets import outline
from conetomo.registry import EVENT_FORMATS


class _Table(NamedTuple):
    model: tables.Row  # which every row must be as wide as
    first: int  # line
    names: list[str]


def recognises(file: TextFile, naming: Naming) -> bool:
    """Whatever is in no other format is tried as this one."""
    return True


def has_header(file: TextFile, naming: Naming) -> bool:
    header = _header(file, naming)
    return header is not None and naming.merit(header.fields) >= 4


def pieces(file: TextFile, naming: Naming) -> list[tuple[Range, list[str]]]:
    if file.path.stat().st_size < LEAST:
        return []
    table = _table(file, naming)
    located = replace(naming, finds_time=False).locate(table.names, file.path)
    if located.is_single:  # an event's hits must meet in one task
        return []
    places = located.places
    return [(found, table.names) for found in ranges(file, table.model, table.first, places)]


def read(
    file: TextFile, naming: Naming, piece: tuple[Range, list[str]] | None = None
) -> Iterator[Batch | Singles]:
    if piece is not None:
        located = naming.locate(piece[1], file.path)
        yield from map(located.batch, columns_of(file, replace(piece[0], columns=located.places)))
        return
    table = _table(file, naming)
    located = naming.locate(table.names, file.path)
    for batch in tables.numbers(file, tables.Parser(table.model, located.places), table.first):
        yield located.batch(batch.T)


def _table(file: TextFile, naming: Naming) -> _Table:
    header = _header(file, naming)
    if header is None or not naming.merit(header.fields) or _only_numbers(naming, header):
        found = outline(file)
        if found and (len(found.model.fields) >= 7 or naming.is_by_position):
            width, first = len(found.model.fields), found.first
            # pandas numbers the columns that have no names.
            if [f for f in found.model.fields if f] == [str(i) for i in range(width)]:
                first = found.model.number + 1
            return _Table(found.model, first, found.names or [""] * width)
    if header is None or not all(name.isprintable() for name in header.fields):
        raise InputError(
            f"'{file.path}' is empty, or in no format that conetomo knows. For events it reads "
            f"{', '.join(EVENT_FORMATS)}."
        )
    names, first = header.fields, header.number + 1
    for number, line in itertools.islice((n for n in file.lines() if n[0] >= first), 1):
        below = tables.Row.of(number, line, header.delimiter).fields
        if tables.are_units(below) and (header.delimiter or len(below) == len(names)):
            names, first = tables.with_units(names, below), number + 1
    return _Table(header, first, names)


def _only_numbers(naming: Naming, header: tables.Row) -> bool:
    """A position, such as 3, may happen to stand in a title or in a row with labels."""
    return naming.is_by_position and naming.merit(header.fields) < 7


def _header(file: TextFile, naming: Naming) -> tables.Row | None:
    """The line with the most of the names that are sought; failing that, the widest."""

    def merit(row: tables.Row) -> tuple[int, bool, int]:
        found = naming.merit(row.fields)
        return found, row.delimiter is not None, 0 if found else len(row.fields)

    rows = (row for row in tables.readings(file) if not all(map(_is_data, row.fields)))
    return max(rows, key=merit, default=None)


def _is_data(field: str) -> bool:
    return not field or tables.is_number(field)
