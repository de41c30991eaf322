"""Rows of results as a CSV file."""

import csv
from collections.abc import Mapping, Sequence
from typing import Any

from conetomo.store.outputs import check_file, replacing
from conetomo.store.paths import PathLike

_ROLE = "table"


def check_table(path: PathLike, overwrite: bool) -> None:
    check_file(path, overwrite, _ROLE)


def write_table(
    rows: Sequence[Mapping[str, Any]], names: Sequence[str], path: PathLike, overwrite: bool
) -> None:
    """`names` are the columns if there are no rows."""
    flat = [own for row in rows for own in _flattened(row)]
    with (
        replacing(path, overwrite, _ROLE) as partial,
        partial.open("w", newline="", encoding="utf-8") as file,
    ):
        writer = csv.DictWriter(file, list(flat[0] if flat else names))
        writer.writeheader()
        writer.writerows(flat)


def _flattened(row: Mapping[str, Any]) -> list[dict[str, Any]]:
    """A covariance becomes six columns. A profile or a spectrum gives a row for each step."""
    plain, steps = dict[str, Any](), [dict[str, Any]()]
    for name, value in row.items():
        if name == "covariance":
            pairs = ((i, j) for i in range(3) for j in range(i, 3))
            plain |= {f"covariance_{'xyz'[i]}{'xyz'[j]}": value[i][j] for i, j in pairs}
        elif isinstance(value, Mapping):  # the last of them counts
            names = [f"{name}_{column}" for column in value]
            steps = [
                dict(zip(names, own, strict=True)) for own in zip(*value.values(), strict=True)
            ]
        else:
            plain[name] = value
    return [plain | own for own in steps]
