"""The one reader of text tables, as programs write them and as spreadsheets save them."""

import csv
import itertools
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from conetomo.io.text.lines import COMMENT, TextFile
from conetomo.model.arrays import Array
from conetomo.model.units import SPELLINGS, plain_name, time_symbol

BATCH = 2**15
# A header, or the first row of numbers, comes within this many lines.
PREAMBLE = 100
DELIMITERS = ("\t", ";", ",", "|", None)
_NO_UNIT = ("-", "–", "unit", "units")
_WITH_UNIT = re.compile(
    rf"(.*?)\s*(?:[(\[]\s*(\S+?)\s*[)\]]|(?: in |[/_ ] ?)({'|'.join(SPELLINGS)}))"
)
NOT_MEASURED = ("", "na", "n/a", "#n/a", "null", "none")


@dataclass(frozen=True)
class Row:
    """A line of a table, split. A delimiter of None is any run of white space."""

    number: int
    delimiter: str | None
    fields: list[str]
    spare: int = 0  # empty fields after those

    @classmethod
    def of(cls, number: int, line: str, delimiter: str | None) -> "Row":
        fields = [field.strip() for field in split(line, delimiter)]
        width = len(fields)
        while fields and not fields[-1]:
            fields.pop()
        return cls(number, delimiter, fields, width - len(fields))

    def is_numeric(self) -> bool:
        return all(map(is_number, self.fields))


def is_number(field: str) -> bool:
    return bool(re.fullmatch(r"[-+−]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?", plain_name(field)))


def name_and_unit(name: str) -> tuple[str, str | None]:
    """Of a column called x (cm), x [cm], x/cm, x in cm or x_cm; in lower case."""
    found = _WITH_UNIT.fullmatch(plain_name(name)) if len(name) < 200 else None
    return (found[1], found[2] or found[3]) if found else (plain_name(name), None)


def are_units(fields: Sequence[str]) -> bool:
    """Whether a row gives the columns' units, as spreadsheets have below the header."""
    units = [_bare(field) for field in fields]
    others = [f for f, unit in zip(fields, units, strict=True) if unit not in SPELLINGS]
    is_marked = len(others) < len(fields) or set(fields) - {""} == {"-"}
    return is_marked and all(
        f[:1] in "([" or f.lower() in _NO_UNIT or time_symbol(f) for f in others
    )


def with_units(names: Sequence[str], units: Sequence[str]) -> list[str]:
    bare = [*map(_bare, units), *[""] * len(names)]
    pairs = zip(names, bare, strict=False)
    return [
        f"{n} ({u})" if (u in SPELLINGS or time_symbol(u)) and not name_and_unit(n)[1] else n
        for n, u in pairs
    ]


def _bare(unit: str) -> str:
    return plain_name(unit).strip("()[] ")


def join_units(words: Sequence[str]) -> list[str]:
    """Names that were split at white space, with each (unit) put back beside its name."""
    joined: list[str] = []
    for word in words:
        if joined and joined[-1][:1] not in "([" and re.fullmatch(r"[(\[].*[)\]]", word):
            word = f"{joined.pop()} {word}"
        joined.append(word)
    return joined


def readings(file: TextFile) -> Iterator[Row]:
    """Each way to split each of the first lines: the caller picks its header or its first row."""
    for number, line in itertools.islice(file.lines(comments=True), PREAMBLE):
        # numpy.savetxt puts the header behind a comment sign.
        comment = COMMENT.match(line)
        for delimiter in DELIMITERS:
            row = Row.of(number, line.lstrip("#/% ") if comment else line, delimiter)
            if delimiter is None:
                row = Row(number, None, join_units(row.fields))
            if len(row.fields) > 1 and not (comment and row.is_numeric()):
                yield row


def numbers(file: TextFile, parser: "Parser", first: int) -> Iterator[Array]:
    """The parsed rows in batches, from line `first` on."""
    batch: list[list[Any]] = []
    # Each line waits for the next, since a fault in the last one means that the file was cut off.
    lines = itertools.dropwhile(lambda line: line[0] < first, file.lines())
    for (number, line), following in itertools.pairwise(itertools.chain(lines, [(0, "")])):
        last = not following[0] and file.reaches_the_end
        try:
            row = parser.parse(line)
        except ValueError as error:
            if last and (file.truncated or parser.is_short(line)):
                file.cut_off(number)
            elif not parser.repeats_header(line):
                file.malformed(number, str(error))
            continue
        if last and file.truncated:
            file.cut_off(number)
        else:
            batch.append(row)
        if len(batch) == BATCH:
            yield np.array(batch)
            batch = []
    if batch:
        yield np.array(batch)


def split(line: str, delimiter: str | None) -> list[str]:
    if '"' not in line:
        return line.split(delimiter)
    try:
        text = line if delimiter else line.strip()
        return next(csv.reader([text], delimiter=delimiter or " ", skipinitialspace=True))
    except csv.Error:
        return [line]


class Parser:
    """Gives those columns of each row, which must be as wide as `model`."""

    def __init__(self, model: Row, columns: Sequence[int], mark: str = "") -> None:
        self.model, self._columns = model, columns
        self.mark = mark  # the decimal mark, once a row has shown it
        self._unnamed: bool | None = None

    def parse(self, line: str) -> list[Any]:
        return self.numbers(self.wanted(line))

    def wanted(self, line: str) -> list[str]:
        fields, width = split(line, self.model.delimiter), len(self.model.fields)
        if len(fields) != width:
            fields = split(line.partition("#")[0], self.model.delimiter)
            # A header may end in columns with no name, which then every row has.
            if self._unnamed is None:
                self._unnamed = len(fields) == width + self.model.spare and bool(fields[-1].strip())
            is_unnamed = self._unnamed and len(fields) == width + self.model.spare
            if len(fields) < width or (not is_unnamed and "".join(fields[width:]).strip()):
                raise ValueError(f"it has {len(fields)} fields, not {width}")
        self._unnamed = bool(self._unnamed)
        return [fields[column] for column in self._columns]

    def numbers(self, fields: Sequence[str]) -> list[float]:
        if self.mark == ".":
            try:
                return list(map(float, fields))
            except ValueError:
                pass
        return list(map(self.number, fields))

    def number(self, field: str) -> float:
        text = plain_name(field).replace("−", "-")
        if text in NOT_MEASURED:
            return math.nan
        text = text.partition("#")[0]
        marks = {mark for mark in ".," if mark in text}
        try:
            value = float(text.replace(",", "."))
        except ValueError:
            raise ValueError(f"{field.strip()!r:.40} is not a number") from None
        if self.mark and marks - {self.mark}:
            # One of the two may be a thousands separator, and a guess could be off 1000-fold.
            raise ValueError(
                f"{field.strip()!r:.40} does not use '{self.mark}' as earlier numbers do"
            )
        self.mark = self.mark or "".join(marks)
        return value

    def is_short(self, line: str) -> bool:
        """Whether the line could be the start of a good one."""
        if len(split(line, self.model.delimiter)) < len(self.model.fields):
            return True
        try:
            self.parse(line + "0")
        except ValueError:
            return False
        return True

    def repeats_header(self, line: str) -> bool:
        """As where files were joined end to end."""
        return [f.strip() for f in split(line, self.model.delimiter)] == self.model.fields
