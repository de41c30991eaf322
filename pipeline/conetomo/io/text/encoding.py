"""Reading text as people's editors save it."""

import codecs
from pathlib import Path

from conetomo.errors import InputError
from conetomo.model.sizes import size_text

# UTF-32 comes first, since its little-endian mark starts like UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def encoding_of(head: bytes) -> str:
    """The encoding that a file's first bytes show; UTF-8 if they show none."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if len(head) >= 4 and head[:4].count(0) == 2 and head[0:2].count(0) == 1:
        return "utf-16-le" if head[0] else "utf-16-be"
    return "utf-8-sig"


def read_text(path: Path, limit: int) -> str:
    """A small file's text, with any line ends turned into newlines.

    What is not in the file's encoding, such as a letter of a legacy code page, becomes U+FFFD.
    """
    try:
        with path.open("rb") as file:
            raw = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"Cannot read '{path}': {error.strerror}.") from error
    if len(raw) > limit:
        rounded = size_text(limit // 10**6 * 10**6)
        raise InputError(f"'{path}' is larger than {rounded}, the limit for such a file.")
    text = raw.decode(encoding_of(raw), "replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")
