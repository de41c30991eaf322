"""NumPy's `.npy` and `.npz`. Nothing is ever unpickled."""

import shutil
import struct
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import IO

import numpy as np

from conetomo.errors import InputError
from conetomo.io.arrays.containers import Container, Entry, Work, fields_of, problem_of, spare_file
from conetomo.io.arrays.sources import Raw


def open_npy(path: Path, work: Work) -> Container:
    with path.open("rb") as file:
        return Container([_npy_entry(path.stem, path, file, lambda: (path, 0))])


def open_npz(path: Path, work: Work) -> Container:
    def locator(member: zipfile.ZipInfo) -> Callable[[], tuple[Path, int]]:
        def locate() -> tuple[Path, int]:
            if member.compress_type == zipfile.ZIP_STORED:
                with path.open("rb") as file:  # the member's own header ends in two lengths
                    file.seek(member.header_offset + 26)
                    return path, member.header_offset + 30 + sum(struct.unpack("<HH", file.read(4)))
            unpacked = spare_file(work, member.file_size)
            try:
                with zipfile.ZipFile(path) as archive, unpacked.open("wb") as target:
                    shutil.copyfileobj(archive.open(member), target, 2**22)
            except (zipfile.BadZipFile, zlib.error, EOFError) as error:
                raise InputError(
                    f"In '{path}', '{member.filename}' is corrupt: {error}."
                ) from error
            return unpacked, 0

        return locate

    with zipfile.ZipFile(path) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        if not members:
            raise InputError(
                f"'{path}' is a ZIP file with no NumPy array in it. If it is a spreadsheet, "
                "save it as CSV."
            )
        return Container(
            [_npy_entry(m.filename[:-4], path, archive.open(m), locator(m)) for m in members]
        )


def _npy_entry(
    name: str, path: Path, file: IO[bytes], locate: Callable[[], tuple[Path, int]]
) -> Entry:
    """From the header alone. `locate` gives the file and the offset at which that header lies."""
    formats = np.lib.format
    old = formats.read_magic(file) == (1, 0)
    shape, turned, dtype = (
        formats.read_array_header_1_0 if old else formats.read_array_header_2_0
    )(file)
    header, fields = file.tell(), {} if dtype.hasobject else fields_of(dtype)

    def source() -> Raw:
        found, start = locate()
        return Raw(found, start + header, shape[::-1] if turned else shape, dtype)

    return Entry(name, path, shape, source, turned, problem=problem_of(dtype), fields=fields)
