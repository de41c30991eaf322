"""What the readers of binary files share."""

import gzip
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from conetomo.errors import InputError, extra


@contextmanager
def reading(path: Path, form: str) -> Iterator[None]:
    """These libraries raise all kinds of errors at a damaged file."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        reason = " ".join(str(error).split())
        raise InputError(
            f"'{path}' cannot be read as {form}: {reason:.200}. "
            "Is it cut off, or a column not numbers?"
        ) from error


def starts_with(path: Path, signature: bytes) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(len(signature)) == signature
    except OSError as error:
        raise InputError(f"Cannot read '{path}': {error.strerror}.") from error


def is_fits(path: Path) -> bool:
    """Plain or gzipped."""
    signature = b"SIMPLE  ="
    if starts_with(path, b"\x1f\x8b"):
        with suppress(OSError, EOFError, zlib.error), gzip.open(path) as file:
            return file.read(len(signature)) == signature
    return starts_with(path, signature)


@contextmanager
def fits_table(path: Path) -> Iterator[Any]:
    """The file's first table, as astropy's `BinTableHDU`."""
    fits = extra("astropy.io.fits", "formats")
    with reading(path, "FITS"), path.open("rb") as raw, fits.open(raw) as parts:
        for part in parts:
            if isinstance(part, fits.BinTableHDU):
                yield part
                return
    raise InputError(f"'{path}' is a FITS file with no table.")
