"""Reading TOML as people type it."""

import re
import tomllib
from pathlib import Path
from typing import Any

from conetomo.errors import InputError, warn
from conetomo.io.text.encoding import read_text

_MENDABLE = re.compile(
    r"""(?P<kept>"[^"\n]*"|'[^'\n]*'|\#.*)  # strings and comments
    | = [ \t]* [-+]?\d+(?:,\d+)+            # a decimal comma
    | \[ [-+\d.,eE\s]* ; [-+\d.,;eE\s]* \]  # numbers between semicolons
    | (?<=\]) \s*;                          # lists between semicolons
    | \b(?:True|TRUE|False|FALSE)\b""",
    re.VERBOSE,
)
# The time that tomllib takes grows with the square of a key's parts.
_MOST_PARTS = 32
_QUOTED = re.compile(r""""(?:[^"\\\n]|\\.)*+"?|'[^'\n]*+'?|\#.*""")
_LONG_KEY = re.compile(rf"(?:\.[^\S\n]*+[\w-]++[^\S\n]*+){{{_MOST_PARTS}}}")
# Where this matches, the mark may separate thousands.
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,]\d{3})+")


def read_toml(path: Path) -> dict[str, Any]:
    text, title = read_text(path, limit=2**24), ""
    if "\0" in text:
        raise InputError(f"'{path}' is not valid TOML: it holds binary data, and not text.")
    if _LONG_KEY.search(_QUOTED.sub(lambda found: "" if found[0][0] == "#" else "q", text)):
        raise InputError(f"'{path}' has a key of over {_MOST_PARTS} dotted parts, the limit.")
    try:
        try:
            content = tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            text, title = _without_title(text)
            _refuse_thousands(text, path)
            content = tomllib.loads(_MENDABLE.sub(_mended, text))
    except InputError:
        raise
    except (RecursionError, ValueError) as error:
        _refuse_undecoded(text, path)
        raise InputError(f"'{path}' is not valid TOML: {error}.") from error
    _refuse_undecoded(text, path)
    if title:
        warn(f"In '{path}', {title!r:.80} sets nothing, and is taken as a title.")
    return content


def _refuse_undecoded(text: str, path: Path) -> None:
    """A comment may be in any code page, since nothing depends on its letters."""
    if "\ufffd" in text:
        bare = _QUOTED.sub(lambda found: "" if found[0][0] == "#" else found[0], text)
        if (at := bare.find("\ufffd")) >= 0:
            line = bare.count("\n", 0, at) + 1
            raise InputError(f"'{path}', line {line}, is not UTF-8 text. Save it as UTF-8.")


def _without_title(text: str) -> tuple[str, str]:
    """The text, whose lines keep their numbers; and the title, if there is one."""
    lines, title = text.replace("\xa0", " ").split("\n"), ""
    for number, line in enumerate(lines):
        if re.match(r"\s*(\[|[^#=]*=)", line):
            break
        title, lines[number] = title or line.partition("#")[0].strip(), ""
    return "\n".join(lines), title


def _mended(found: re.Match[str]) -> str:
    """What is no TOML but has only one meaning, as TOML: True and False, = 0,5 and [0,5; 1,5]."""
    if found.lastgroup == "kept":
        return found[0]
    return found[0].lower().replace(",", ".").replace(";", ",")


def _refuse_thousands(text: str, path: Path) -> None:
    """1,200 is read as 1.2 only if the file's other numbers show that it has decimal commas.

    The same goes for 1.200 in a file that has decimal commas.
    """
    bare = _QUOTED.sub("", text)
    commas = [
        (found.start() + number.start(), number[0])
        for found in _MENDABLE.finditer(bare)
        for number in re.finditer(r"\d++(?:,\d++)+", found[0])
    ]
    points = [(n.start(), n[0]) for n in re.finditer(r"(?<!\d)\d++(?:\.\d++)+", bare)]
    has_commas, has_points = (
        any(not _GROUPED.fullmatch(number) for _, number in own) for own in (commas, points)
    )
    doubted = [] if has_commas and not has_points else commas
    doubted += points if has_commas and not has_points else []
    for at, number in doubted:
        if _GROUPED.fullmatch(number):
            line, whole = bare.count("\n", 0, at) + 1, re.sub("[.,]", "", number)
            small = number.replace(",", ".", 1).split(",")[0].rstrip("0").rstrip(".")
            raise InputError(
                f"'{path}', line {line}: {number} could be {whole} or {small}. Write numbers with "
                "a decimal point, and with no mark between the thousands."
            )
