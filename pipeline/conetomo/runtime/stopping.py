"""Ending a command within seconds of SIGTERM or Ctrl-C, whatever it is computing.

A signal first unwinds the main thread, which stops the workers and frees the output's lock. That
waits for running tasks, and Python cannot interrupt a compiled kernel. So a second thread hears of
the signal too, and ends the process if it is still there after a while. Stores survive that, as
they survive SIGKILL.
"""

import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

# The seconds that unwinding may take; and if a batch system's jobs have to be cancelled.
_GRACE, _BATCH_GRACE = 5.0, 20.0
_last_actions: list[Callable[[], None]] = []


def stop_promptly() -> None:
    """Call this once, from the main thread of the command's process."""
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(128 + signal.SIGTERM))
    sockets = socket.socketpair()
    sockets[1].setblocking(False)
    signal.set_wakeup_fd(sockets[1].fileno(), warn_on_full_buffer=False)
    threading.Thread(target=_watch, args=sockets, daemon=True).start()


@contextmanager
def before_forced_exit(action: Callable[[], None]) -> Iterator[None]:
    """Do this last, if the process has to be ended within the block."""
    _last_actions.append(action)
    try:
        yield
    finally:
        _last_actions.remove(action)


def _watch(receiver: socket.socket, sender: socket.socket) -> None:
    """Python writes each signal's number to `sender`, which this thread keeps open."""
    while (number := receiver.recv(1)[0]) not in (signal.SIGTERM, signal.SIGINT):
        pass
    time.sleep(_BATCH_GRACE if "dask_jobqueue" in sys.modules else _GRACE)
    for action in [*_last_actions]:
        with suppress(Exception):
            action()
    os._exit(128 + number)
