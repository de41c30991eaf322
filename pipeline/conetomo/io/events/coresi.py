"""CoReSi's rows: the count of hits, then slots that each hold a number, x, y, z and an energy."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from conetomo.errors import InputError
from conetomo.io.events.columns import Naming
from conetomo.io.events.delimited import has_header
from conetomo.io.events.hits import NOT_COMPTON, scaled
from conetomo.io.text import ranges, tables
from conetomo.io.text.lines import COMMENT, TextFile
from conetomo.model.arrays import Array
from conetomo.model.units import plain_name

_SLOT = 5
_REMARK = re.compile(rf"\s(?={COMMENT.pattern})")


def recognises(file: TextFile, naming: Naming) -> bool:
    return not naming.columns and not has_header(file, naming) and _first_row(file) is not None


def pieces(file: TextFile, naming: Naming) -> list[ranges.Range]:
    if file.path.stat().st_size <= ranges.RANGE:
        return []
    model, first = _start(file)
    return ranges.ranges(file, model, first, range(len(model.fields)))


def read(file: TextFile, naming: Naming, piece: ranges.Range | None = None) -> Iterator[Array]:
    if piece is None:
        (model, first), mark = _start(file), ""
    else:
        file, model, first, mark = replace(file, span=piece.span), piece.model, 1, piece.mark
    for batch in tables.numbers(file, _Slots(model, file, mark), first):
        single = batch[:, 8] < 2
        file.dropped[NOT_COMPTON] += int(np.sum(single))
        yield scaled(batch[~single, :8].T, naming.scales())


def _start(file: TextFile) -> tuple[tables.Row, int]:
    """A good row, and the line of the first event."""
    model = _first_row(file)
    if model is None:
        raise InputError(f"'{file.path}' has no row of CoReSi's: a count, then 5 numbers a hit.")
    # A title may come first, but a line that starts with a number is an event, good or not.
    return model, next(n for n, line in file.lines() if line.lstrip(' \t"')[0].isdigit())


class _Slots(tables.Parser):
    """Gives two hits, the second with all the later deposits, and then the count."""

    def __init__(self, model: tables.Row, file: TextFile, mark: str) -> None:
        super().__init__(model, (), mark)
        self._file, self._width = file, len(model.fields)

    def parse(self, line: str) -> list[float]:
        fields = tables.split(
            _REMARK.split(line, 1)[0] if "#" in line else line, self.model.delimiter
        )
        while fields and len(fields) % _SLOT != 1 and not fields[-1].strip():
            fields.pop()
        # Rows may differ in width, but a shorter one with no end may have been cut.
        is_cut = len(fields) < self._width and line == self._file.unended
        if len(fields) % _SLOT != 1 or len(fields) < 1 + _SLOT or is_cut:
            raise ValueError(f"it has {len(fields)} fields, not 1 and then {_SLOT} for each hit")
        count, slots = self.number(fields[0]), len(fields) // _SLOT
        if count < 2:
            return [np.nan] * 8 + [count]
        if slots < 2:
            raise ValueError(f"it has one hit, not {count:g}")
        self._width = len(fields)
        hits = self.numbers(fields[2:6] + fields[7:11])
        hits[7] += sum(self.numbers([fields[_SLOT * i] for i in range(3, slots + 1) if i <= count]))
        return [*hits, count]


def _first_row(file: TextFile) -> tables.Row | None:
    return next(filter(_is_an_event, tables.readings(file)), None)


def _is_an_event(row: tables.Row) -> bool:
    """Its slots are numbered from 1. CoReSi's usual width needs less proof than another."""
    if len(row.fields) % _SLOT != 1 or len(row.fields) < 1 + 2 * _SLOT or not row.is_numeric():
        return False
    count, first, second = (
        float(plain_name(row.fields[i]).replace(",", ".").replace("−", "-")) for i in (0, 1, 6)
    )
    return (
        count.is_integer() and count >= 0 and first == 1 and (second == 2 or len(row.fields) == 16)
    )
