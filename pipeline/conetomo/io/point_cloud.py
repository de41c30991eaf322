"""The points of a scan: a PLY file, or a text table with x, y and z."""

from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from conetomo.errors import InputError
from conetomo.io.text.sheets import read_sheet
from conetomo.io.text.tables import name_and_unit
from conetomo.model.arrays import Array
from conetomo.store import guard

_OLD_TYPES = {"char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2", "int": "i4", "uint": "u4"}
_TYPES = _OLD_TYPES | {"float": "f4", "double": "f8"}
_TYPES |= {np.dtype(code).name: code for code in _TYPES.values()}
_ORDERS = {"ascii": "=", "binary_little_endian": "<", "binary_big_endian": ">"}


class _Element(NamedTuple):
    name: str
    rows: int
    properties: list[list[str]]


def read_points(path: Path) -> tuple[Array, str | None]:
    """Rows of x, y and z; and their unit, if the file states one."""
    guard.reading(path)
    if not path.is_file():
        raise InputError(f"'{path}' is neither a file nor an image's store.")
    with path.open("rb") as file:
        if file.readline(16).removeprefix(b"\xef\xbb\xbf").strip() == b"ply":
            try:
                return _from_ply(file, path.stat().st_size), None
            except (ValueError, KeyError, IndexError) as error:
                raise InputError(f"'{path}' cannot be read as PLY: {error}.") from None
    sheet = read_sheet(path)
    names, units = zip(*map(name_and_unit, sheet.names), strict=True) if sheet.names else ((), ())
    if sheet.values.shape[1] < 3:
        raise InputError(f"'{path}' needs three columns of numbers, x, y and z, to be points.")
    order = [names.index(axis) for axis in "xyz"] if set("xyz") <= set(names) else [0, 1, 2]
    return sheet.values[:, order], units[order[0]] if units else None


def _header(file: BinaryIO) -> Iterator[list[str]]:
    while (words := (line := file.readline(2**16)).decode("latin-1").split()) != ["end_header"]:
        if not line:
            raise ValueError("its header has no end")
        yield words or [""]


def _from_ply(file: BinaryIO, size: int) -> Array:
    form, elements = "", list[_Element]()
    for keyword, *rest in _header(file):
        if keyword == "format":
            form = rest[0]
        elif keyword == "element":
            elements.append(_Element(rest[0], int(rest[1]), []))
        elif keyword == "property":
            elements[-1].properties.append(rest)
    if form not in _ORDERS:
        raise ValueError(f"its format is {form!r:.40}")
    for name, count, properties in elements:
        if not 0 <= count <= size:
            raise ValueError("it is cut off")
        if form == "ascii":
            lines = [file.readline() for _ in range(count)]
        if form == "ascii" and name != "vertex":
            continue
        if any(own[0] == "list" for own in properties):
            raise ValueError("it has lists before the end of its vertices")
        kind = np.dtype([(own[1], _ORDERS[form] + _TYPES[own[0]]) for own in properties])
        if form == "ascii":
            rows = np.loadtxt(lines, [(own, float) for own in kind.names or ()], ndmin=1)
        else:
            content = file.read(min(count * kind.itemsize, size))
            rows = np.frombuffer(content, kind, len(content) // kind.itemsize)
        if len(rows) < count:
            raise ValueError("it is cut off")
        if name == "vertex":
            return np.column_stack([rows[axis].astype(float) for axis in "xyz"])
    raise ValueError("it has no vertices")
