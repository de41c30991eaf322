"""What conetomo raises and warns with."""

import difflib
import importlib
from collections.abc import Iterable
from typing import Any


class InputError(ValueError):
    """The data, a spec or an option cannot be used. The message names the cause."""


class DataWarning(UserWarning):
    """The run goes on, but something in the data limits the result."""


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
