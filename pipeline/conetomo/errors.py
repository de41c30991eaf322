"""What conetomo raises and warns with, in the words of whoever called it.

A message writes an option as its flag between backticks: `--size`, `--method tv`. The command
shows that flag, and Python the keyword.
"""

import contextlib
import difflib
import importlib
import os
import re
import sys
import warnings
from collections.abc import Iterable
from typing import Any, Self

_OPTION = re.compile(r"`--([a-z][a-z-]*)(?:([ =])([^`]+))?`")
# The flags that take no value, and those whose keyword has another name.
_SWITCHES = ("ordered", "overwrite", "resume", "skip-malformed", "sky", "unordered")
_KEYWORDS = {"cluster": "file", "yield": "line_yield"}
_OURS = (os.path.dirname(__file__) + os.sep, contextlib.__file__)


class Message(str):
    """Text for a Python caller, which remembers how it was `marked` with flags."""

    marked: str

    def __new__(cls, text: str) -> Self:
        marked = getattr(text, "marked", text)
        self = super().__new__(cls, _OPTION.sub(_keyword, marked))
        self.marked = marked
        return self

    @property
    def for_command(self) -> str:
        return _OPTION.sub(lambda found: found[0].strip("`"), self.marked)


def flag(keyword: str) -> str:
    """An option as a message writes it."""
    return f"`--{keyword.replace('_', '-')}`"


def _keyword(found: re.Match[str]) -> str:
    name, value = _KEYWORDS.get(found[1], found[1]).replace("-", "_"), found[3]
    if value is None:
        if found[1] in _SWITCHES:
            return f"`{name}=True`"
        return f"`{name}`" if found.start() else name
    if name == "bounds":
        pairs = (f"({pair.replace(':', ', ')})" for pair in value.split(","))
        return f"`bounds=[{', '.join(pairs)}]`"
    if name == "columns" and "=" not in value:
        return f"`columns={value.split(',')}`"
    if name == "columns":
        return f"`columns={dict(pair.partition('=')[::2] for pair in value.split(','))}`"
    return f"`{name}={value if re.fullmatch(r'[0-9.]+', value) else repr(value)}`"


class InputError(ValueError):
    """The data, a spec or an option cannot be used. The message names the cause.

    It names options by their keywords. The command's wording, where that differs, is a note.
    """

    def __init__(self, message: str = "", *more: object) -> None:
        self.message = Message(message if isinstance(message, str) else str(message))
        super().__init__(str(self.message), *more)
        if self.message.for_command != self.message:
            self.add_note(f"As a command: {self.message.for_command}")


class DataWarning(UserWarning):
    """The run goes on, but something in the data limits the result.

    Warnings end up in logs that both kinds of user read, so they name the flag and the keyword.
    """

    def __init__(self, message: str = "", *more: object) -> None:
        self.message = Message(message if isinstance(message, str) else str(message))
        super().__init__(_OPTION.sub(_flag_and_keyword, self.message.marked), *more)


def _flag_and_keyword(found: re.Match[str]) -> str:
    return f"{found[0].strip('`')} (in Python, {_keyword(found)})"


def warn(message: str) -> None:
    """Give a `DataWarning`, at the line outside conetomo that led to it."""
    level, frame = 2, sys._getframe(1)
    while frame.f_back and frame.f_code.co_filename.startswith(_OURS):
        level, frame = level + 1, frame.f_back
    # On a worker, distributed's own `warn` also passes the warning on to the clients.
    give = getattr(sys.modules.get("distributed"), "warn", warnings.warn)
    give(DataWarning(message), DataWarning, stacklevel=level)


def suggestion(word: str, choices: Iterable[object]) -> str:
    """A sentence, with a leading space, that offers the choice nearest to a mistyped word."""
    names = {str(choice).lower(): str(choice) for choice in choices}
    close = difflib.get_close_matches(word.lower(), names, n=1)
    return f" Did you mean '{names[close[0]]}'?" if close else ""


def extra(module: str, name: str) -> Any:
    """Import an optional dependency, or say which extra installs it."""
    try:
        return importlib.import_module(module)
    except (ImportError, RuntimeError) as error:  # mpi4py raises the second without a library
        raise InputError(
            f"This needs {module.partition('.')[0]}, which cannot be loaded ({error}). Install "
            f"conetomo with its extra '{name}': pip install '.[{name}]' in a clone."
        ) from error


def plain(text: object) -> str:
    """With control characters spelt out, since they can drive a terminal, or break an SVG file."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in str(text))
