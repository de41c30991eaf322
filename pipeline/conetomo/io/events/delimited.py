"""Events in a text table, with or without a header."""

import itertools
import math
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from decimal import Decimal
from typing import Any, NamedTuple

from conetomo.errors import InputError
from conetomo.io.events.columns import Naming
from conetomo.io.events.hits import Batch, Located, Singles, hashed
from conetomo.io.events.tabular import locate, source_of
from conetomo.io.text import tables
from conetomo.io.text.lines import TextFile
from conetomo.io.text.ranges import LEAST, Range, columns_of, ranges
from conetomo.io.text.sheets import outline
from conetomo.model.units import plain_name
from conetomo.registry import EVENT_FORMATS

# As pandas writes a list, a tuple or an array.
_POINT = re.compile(r"\s*+[\[(]\s*+" + r"[\s,;]++".join([r"([-+.\w]++)"] * 3) + r"\s*+[\])]\s*+")
_EXACT = ("event", "run", "order", "time")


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
    points = _points(file, table)
    located = locate(replace(naming, finds_time=False), table.names, points, file.path)
    if located.is_single or points:  # an event's hits must meet in one task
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
    points = _points(file, table)
    located = locate(naming, table.names, points, file.path)
    parser = tables.Parser(table.model, located.places)
    if located.is_single or points:
        parser = _HitParser(table, located, points)
    for batch in tables.numbers(file, parser, table.first):
        yield located.batch(batch.T)


class _HitParser(tables.Parser):
    """Also reads cells that are points, and the `exact` numbers of single hits."""

    def __init__(self, table: _Table, located: Located, points: list[int]) -> None:
        sources = [source_of(place, len(table.names), points) for place in located.places]
        super().__init__(table.model, [place for place, _ in sources])
        self._components = [(i, d) for i, (_, d) in enumerate(sources) if d is not None]
        roles = list(located.roles) if located.is_single else []
        self._exact = [(i, role) for i, role in enumerate(roles) if role in _EXACT]
        self._has_named_events: bool | None = None

    def parse(self, line: str) -> list[Any]:
        fields, exact = self.wanted(line), list[tuple[int, complex]]()
        for i, d in self._components:
            point = _POINT.fullmatch(fields[i])
            if not point and plain_name(fields[i]) not in tables.NOT_MEASURED:
                raise ValueError(f"{fields[i].strip()!r:.40} is not three numbers")
            fields[i] = point[d + 1] if point else ""
        for i, role in self._exact:
            if len(fields[i]) > 15 or not fields[i].isdecimal():
                exact.append((i, self._exactly(fields[i], role)))
                fields[i] = "0"
        values: list[Any] = self.numbers(fields)
        self._has_named_events = bool(self._has_named_events)
        for i, value in exact:
            values[i] = value
        return values

    def _exactly(self, field: str, role: str) -> complex:
        try:
            value = self.number(field)
        except ValueError:
            if role == "event" and self._has_named_events is None:
                self._has_named_events = True
            if role in ("run", "order") or (role == "event" and self._has_named_events):
                return math.nan if role == "order" else hashed(field.strip())
            raise
        if len(field) > 15 and math.isfinite(value):
            with suppress(ArithmeticError):
                return complex(value, Decimal(field.replace(",", ".")) - Decimal(value))
        return value


def _points(file: TextFile, table: _Table) -> list[int]:
    """The columns whose cell in the first row is three numbers in brackets."""
    for number, line in itertools.islice((n for n in file.lines() if n[0] >= table.first), 1):
        fields = tables.Row.of(number, line, table.model.delimiter).fields[: len(table.names)]
        return [place for place, field in enumerate(fields) if _POINT.fullmatch(field)]
    return []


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
