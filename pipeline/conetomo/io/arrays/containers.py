"""The named arrays in a file, with what the file says of them. None is read yet."""

import math
import shutil
import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from conetomo import registry
from conetomo.errors import InputError
from conetomo.io.arrays.sources import BoxSource, Decoded, Packing
from conetomo.model.arrays import Array
from conetomo.model.sizes import size_text

# What NetCDF leaves in floating-point values that were never written.
NETCDF_FILL = 9.969209968386869e36
_MOST_GEOMETRY = 2**28

# Gives a folder, which the workers see, for what must be unpacked first.
Work = Callable[[], Path]


@dataclass(frozen=True)
class Entry:
    """An array as the program that saved it showed it. `turned` says that it is stored reversed.

    `source` makes it readable, which for a compressed one takes time. `dims` are its dimensions'
    names, where the file has any. `problem` says why it cannot be used as an array of numbers.
    `fields` are those of an array of records, each with its count of numbers.
    """

    name: str
    path: Path
    shape: tuple[int, ...]
    source: Callable[[], BoxSource]
    turned: bool = False
    dims: tuple[str, ...] = ()
    attrs: Mapping[str, Any] = field(default_factory=dict)
    problem: str = ""
    fields: Mapping[str, int] = field(default_factory=dict)

    def __str__(self) -> str:
        return f"'{self.name}' ({' × '.join(map(str, self.shape)) or 'one number'})"

    def decoded(self, order: Sequence[int]) -> Decoded:
        """With its dimensions, as they are shown, in this order."""
        if self.problem or 0 in self.shape:
            raise InputError(f"In '{self.path}', {self} {self.problem or 'is empty'}.")
        stored = [len(self.shape) - 1 - d for d in order] if self.turned else order
        missing = [self.attrs[n] for n in ("_FillValue", "missing_value") if n in self.attrs]
        packing = Packing(
            tuple(value for values in missing for value in np.ravel(values)),
            float(self.attrs.get("scale_factor", 1)),
            float(self.attrs.get("add_offset", 0)),
        )
        return Decoded(self.source(), stored, packing)

    def values(self) -> Array:
        if math.prod(self.shape) > _MOST_GEOMETRY:
            raise InputError(f"In '{self.path}', {self} is too large to be a part of the geometry.")
        decoded = self.decoded(range(len(self.shape)))
        return decoded.read([np.arange(length) for length in self.shape]).astype(float)


@dataclass
class Container:
    entries: list[Entry] = field(default_factory=list)
    attrs: dict[str, Any] = field(default_factory=dict)


def array_format(path: Path) -> str | None:
    """The format of a file of arrays, from its content; None for any other file."""
    try:
        with path.open("rb") as file:
            head = file.read(16)
    except OSError as error:
        raise InputError(f"Cannot read '{path}': {error.strerror}.") from error
    forms = registry.ARRAY_FORMATS.values()
    found = [form for form in forms if head.startswith(form.signatures)]
    found += [form for form in forms if path.suffix.lower() in form.suffixes]
    return found[0].name if found else None


def open_container(path: Path, work: Work) -> Container:
    form, path = array_format(path), path.absolute()
    assert form
    try:
        return registry.load(registry.ARRAY_FORMATS[form].home)(path, work)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each library has errors of its own for a damaged file
        raise InputError(f"'{path}' cannot be read as {form}: {error}. Is it complete?") from error


def fields_of(dtype: np.dtype[Any]) -> dict[str, int]:
    return {name: math.prod(dtype[name].shape) for name in dtype.names or ()}


def problem_of(dtype: np.dtype[Any]) -> str:
    if dtype.hasobject:
        return "holds pickled Python objects, which are never loaded. Save a plain array"
    return "" if dtype.kind in "iuf" else f"holds {dtype} values, and not real numbers"


def spare_file(work: Work, size: int) -> Path:
    if size > shutil.disk_usage(work()).free:
        raise InputError(
            f"Unpacking needs {size_text(size)} of disk space beside the output. Make room."
        )
    return work() / uuid.uuid4().hex


def attributes(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """Those that are a text or a number, and that conetomo has a use for."""
    found = {}
    for name in ("k", "units", "_FillValue", "missing_value", "scale_factor", "add_offset"):
        if name in attrs and np.size(attrs[name]):
            value = np.ravel(attrs[name])[0]
            found[name] = value.decode(errors="replace") if isinstance(value, bytes) else value
    return found
