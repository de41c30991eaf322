"""Events in a Parquet table."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from conetomo.errors import extra
from conetomo.io.events.binary import reading, starts_with
from conetomo.io.events.columns import Naming
from conetomo.io.events.hits import Batch, Singles
from conetomo.io.events.tabular import Lists, Table
from conetomo.io.text.lines import TextFile
from conetomo.io.text.tables import BATCH
from conetomo.model.arrays import Array
from conetomo.model.units import SECONDS

# The least rows in a piece.
_PIECE = 2**19


def recognises(file: TextFile, naming: Naming) -> bool:
    return starts_with(file.path, b"PAR1")


def pieces(source: TextFile, naming: Naming) -> list[list[int]]:
    """Runs of row groups."""
    found, rows = list[list[int]](), _PIECE
    with _opened(source.path) as file:
        if _table(file).located(replace(naming, finds_time=False), source.path).is_single:
            return []  # an event's hits must meet in one task
        for group in range(file.num_row_groups):
            if rows >= _PIECE:
                found, rows = [*found, []], 0
            found[-1].append(group)
            rows += file.metadata.row_group(group).num_rows
    return found


def read(
    source: TextFile, naming: Naming, groups: list[int] | None = None
) -> Iterator[Batch | Singles]:
    with _opened(source.path) as file:
        yield from _table(file, groups).batches(naming, source)


def _table(file: Any, groups: list[int] | None = None) -> Table:
    """After the file's own columns come the members of its structs, as `column.member`."""
    fields = list(file.schema_arrow)
    columns: list[tuple[Any, str | None]] = [(field, None) for field in fields]
    for field in fields:
        cell = field.type.value_type if _is_list(field.type) else field.type
        columns += [(field, cell.field(i).name) for i in range(cell.num_fields * _is_struct(cell))]
    names = [f"{field.name}.{member}" if member else field.name for field, member in columns]

    def blocks(places: list[int]) -> Iterator[list[Array | Lists]]:
        wanted = list(dict.fromkeys(columns[place][0].name for place in places))
        for batch in file.iter_batches(BATCH, groups, wanted, use_threads=False):
            yield [_column(batch[columns[p][0].name], columns[p][1]) for p in places]

    return Table(names, [i for i, (field, _) in enumerate(columns) if _is_list(field.type)], blocks)


def _is_list(kind: Any) -> bool:
    return str(kind).startswith(("list<", "large_list<", "fixed_size_list<"))


def _is_struct(kind: Any) -> bool:
    return str(kind).startswith("struct<")


def _column(cells: Any, member: str | None) -> Array | Lists:
    if _is_list(cells.type):
        compute = extra("pyarrow.compute", "events")
        lengths = compute.list_value_length(cells).fill_null(0).to_numpy(zero_copy_only=False)
        return Lists(lengths, np.asarray(_column(cells.flatten(), member)))
    if member:
        cells = cells.flatten()[cells.type.get_field_index(member)]
    if str(cells.type) in ("int64", "uint64") and not cells.null_count:  # every digit may count
        return cells.to_numpy()
    if str(cells.type).startswith(("timestamp", "duration")):
        return (
            cells.cast("int64").cast("float64", safe=False).to_numpy(False)
            * SECONDS[cells.type.unit]
        )
    try:
        return cells.cast("float64", safe=False).to_numpy(zero_copy_only=False)
    except (ValueError, NotImplementedError):  # text, which can still name a run or an event
        return np.array(cells.to_pylist(), object)


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    parquet = extra("pyarrow.parquet", "events")
    with (
        reading(path, "Parquet"),
        parquet.ParquetFile(path, buffer_size=2**20, pre_buffer=False) as file,
    ):
        yield file
