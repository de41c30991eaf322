"""Events in a Parquet table."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from conetomo.errors import extra
from conetomo.io.events.binary import reading, starts_with
from conetomo.io.events.columns import Naming
from conetomo.io.events.hits import Batch, Singles
from conetomo.io.text.lines import TextFile
from conetomo.io.text.tables import BATCH

# The least rows in a piece.
_PIECE = 2**19


def recognises(file: TextFile, naming: Naming) -> bool:
    return starts_with(file.path, b"PAR1")


def pieces(source: TextFile, naming: Naming) -> list[list[int]]:
    """Runs of row groups."""
    found, rows = list[list[int]](), _PIECE
    with _opened(source.path) as file:
        if replace(naming, finds_time=False).locate(file.schema_arrow.names, source.path).is_single:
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
        names = file.schema_arrow.names
        located = naming.locate(names, source.path)
        wanted = [names[place] for place in located.places]
        for batch in file.iter_batches(BATCH, groups, wanted, use_threads=False):
            columns = [batch[name].cast("float64", safe=False) for name in wanted]
            yield located.batch([c.to_numpy(zero_copy_only=False) for c in columns])


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    parquet = extra("pyarrow.parquet", "events")
    with (
        reading(path, "Parquet"),
        parquet.ParquetFile(path, buffer_size=2**20, pre_buffer=False) as file,
    ):
        yield file
