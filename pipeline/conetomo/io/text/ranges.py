"""A large plain table in ranges of bytes, which pyarrow parses where it is installed.

A range with anything unusual in it, such as a comment or a fault, goes to the careful reader. So
the result is that reader's either way.
"""

import importlib.util
import itertools
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from conetomo.io.text import tables
from conetomo.io.text.encoding import encoding_of
from conetomo.io.text.lines import LONGEST_LINE, TextFile, may_be_in_a_cell
from conetomo.model.arrays import Array

# The bytes in a range, and the fewest that are worth this.
RANGE, LEAST = 2**24, 2**20
_MISSING = [*tables.NOT_MEASURED, *(text.upper() for text in tables.NOT_MEASURED)]


@dataclass(frozen=True)
class Range:
    """Whole lines. `mark` is the decimal mark of the first rows, if they show one."""

    start: int
    stop: int
    model: tables.Row
    columns: Sequence[int]
    mark: str

    @property
    def span(self) -> tuple[int, int]:
        return self.start, self.stop


def spans(file: TextFile, first: int, opening: bytes = b"") -> list[tuple[int, int]]:
    """Ranges of bytes from line `first` on. All but the first begin with a line that has `opening`.

    There are none for a file that is packed, or not in UTF-8, or that might be cut within a cell
    of several lines.
    """
    size = file.path.stat().st_size
    with file.path.open("rb") as raw:
        head = raw.read(2**16)
        is_plain = encoding_of(head) == "utf-8-sig" and head[:2] != b"\x1f\x8b"
        if not is_plain or b"\r" in head.replace(b"\r\n", b"")[:-1] or head.count(b"\n") < first:
            return []
        edges = [sum(len(line) + 1 for line in head.split(b"\n")[: first - 1])]
        next_line = re.compile(rb"\n(?=%b\s)" % opening if opening else rb"\n")
        while edges[-1] < size:
            raw.seek(edges[-1] + RANGE)
            found = next_line.search(raw.read(LONGEST_LINE))
            edges.append(edges[-1] + RANGE + found.end() if found else size)
            if may_be_in_a_cell(raw, edges[-1]):
                return []
    pairs = list(itertools.pairwise(edges))
    return [] if any(b - a > RANGE + LONGEST_LINE for a, b in pairs) else pairs


def ranges(file: TextFile, model: tables.Row, first: int, columns: Sequence[int]) -> list[Range]:
    """Of a table whose rows begin at line `first`."""
    if not (pairs := spans(file, first)):
        return []
    parser = tables.Parser(model, columns)
    for _, line in itertools.islice((n for n in file.lines() if n[0] >= first), tables.PREAMBLE):
        with suppress(ValueError):
            parser.parse(line)
    return [Range(*pair, model, columns, parser.mark) for pair in pairs]


def columns_of(file: TextFile, piece: Range) -> Iterator[Sequence[Array] | Array]:
    """The wanted columns, in batches."""
    with file.path.open("rb") as raw:
        raw.seek(piece.start)
        content = raw.read(piece.stop - piece.start)
    if (table := _quickly(content, piece)) is not None:
        for batch in table.to_batches():
            yield [column.to_numpy(zero_copy_only=False) for column in batch.columns]
        return
    part = replace(file, span=piece.span)
    for batch in tables.numbers(part, tables.Parser(piece.model, piece.columns, piece.mark), 1):
        yield batch.T


def _quickly(content: bytes, piece: Range) -> Any:
    """A pyarrow table, or None."""
    if not importlib.util.find_spec("pyarrow") or any(sign in content for sign in (b"#", b"%")):
        return None
    if b"/" in content and b"//" in content:
        return None
    import pyarrow.csv

    names = [str(i) for i in range(len(piece.model.fields) + piece.model.spare)]
    wanted = [names[i] for i in piece.columns]
    try:
        table = pyarrow.csv.read_csv(
            pyarrow.py_buffer(content),
            pyarrow.csv.ReadOptions(use_threads=False, block_size=2**21, column_names=names),
            pyarrow.csv.ParseOptions(delimiter=piece.model.delimiter or " "),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(wanted, pyarrow.float64()),
                include_columns=wanted,
                # Between spaces, an empty field is no missing value, but one space more.
                null_values=[text for text in _MISSING if text or piece.model.delimiter],
                decimal_point=piece.mark or ".",
            ),
        )
    except pyarrow.ArrowException:
        return None
    is_blank = all(column.null_count for column in table.columns)  # perhaps in one row
    is_joined = b'"' in content and table.num_rows != content.rstrip().count(b"\n") + 1
    return None if is_blank or is_joined else table
