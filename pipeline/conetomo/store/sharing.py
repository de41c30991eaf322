"""Whether the workers see what the client does. A cluster's nodes may share no folder."""

from collections.abc import Iterable

from conetomo.errors import InputError
from conetomo.runtime.resources import active_client
from conetomo.store.outputs import is_store
from conetomo.store.paths import Local, Place


class UnseenError(InputError):
    """The cluster is at fault and not the input, so a run keeps what it has done."""


def require_shared(places: Iterable[Place], shown: Place | None = None) -> None:
    """Refuse files and stores that any worker of the active cluster cannot see.

    The message names `shown`, if they only stand for that.
    """
    if (client := active_client()) is not None and (wanted := list(places)):
        for worker, fault in sorted(client.run(_first_fault, wanted, shown).items()):
            if fault:
                raise UnseenError(f"The worker {worker} {fault}")


def require_seen(wanted: Place) -> None:
    """The same within a task. Zarr would read a store that is not there as its fill value."""
    if fault := _first_fault([wanted]):
        raise UnseenError(f"A worker {fault}")


def _first_fault(places: Iterable[Place], shown: Place | None = None) -> str:
    for wanted in places:
        cause = ""
        try:
            if is_store(wanted) or wanted.is_file():
                continue
        except Exception as error:  # each file system has errors of its own
            cause = f" ({error})"
        if isinstance(wanted, Local):
            remedy = "Use a folder that all the nodes share, or keep the stores on S3."
        else:
            remedy = "The workers need the same packages, credentials and endpoint as the client."
        return f"cannot see '{shown or wanted}'{cause}. {remedy}"
    return ""
