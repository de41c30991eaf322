"""Warnings that reach the user from inside a task, wherever it runs."""

import sys
import warnings

from conetomo.errors import DataWarning


def warn(message: str) -> None:
    distributed = sys.modules.get("distributed")
    # On a worker, distributed's own `warn` also passes the warning on to the clients.
    (distributed.warn if distributed else warnings.warn)(message, DataWarning, stacklevel=2)
