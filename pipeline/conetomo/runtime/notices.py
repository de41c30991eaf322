"""What reaches the user besides results: news of a run, and warnings from inside a task."""

import logging
import sys
import warnings

from conetomo.errors import DataWarning

# The command shows these on standard error.
log = logging.getLogger("conetomo")


def warn(message: str) -> None:
    distributed = sys.modules.get("distributed")
    # On a worker, distributed's own `warn` also passes the warning on to the clients.
    (distributed.warn if distributed else warnings.warn)(message, DataWarning, stacklevel=2)
