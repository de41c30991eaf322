"""What conetomo raises and warns with."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """The data, a spec or an option cannot be used. The message names the cause."""


class DataWarning(UserWarning):
    """The run goes on, but something in the data limits the result."""


def suggestion(word: str, choices: Iterable[object]) -> str:
    """A sentence, with a leading space, that offers the choice nearest to a mistyped word."""
    names = {str(choice).lower(): str(choice) for choice in choices}
    close = difflib.get_close_matches(word.lower(), names, n=1)
    return f" Did you mean '{names[close[0]]}'?" if close else ""
