"""The entry point: turns errors and warnings into short messages and exit statuses."""

import atexit
import errno
import gc
import io
import logging
import os
import sys
import warnings
from typing import Any, NoReturn

from conetomo.cli.commands import app
from conetomo.errors import DataWarning, InputError, plain
from conetomo.runtime import ONE_THREAD
from conetomo.runtime.stopping import stop_promptly


class _News(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        print(plain(record.getMessage()), file=sys.stderr)


def main() -> None:
    _prepare_process()
    warnings.showwarning = _show_warning
    warnings.simplefilter("default", DataWarning)
    news = logging.getLogger("conetomo")
    news.handlers, news.propagate = [_News()], False
    news.setLevel(logging.INFO)
    try:
        app(prog_name="conetomo")
    except InputError as error:
        _fail(error.message.for_command, 2)
    except Exception as error:
        if os.environ.get("CONETOMO_DEBUG"):
            raise
        _fail(_explain(error), 1)


def _prepare_process() -> None:
    for name, value in ONE_THREAD.items():
        os.environ.setdefault(name, value)
    # The imports make a great many lasting objects, which the collector would scan in vain.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a unit such as µm, in an ASCII locale
        sys.stdout.reconfigure(errors="backslashreplace")
    # A cluster's client logs a traceback for each wait that an interruption abandons.
    logging.getLogger("asyncio").setLevel(logging.CRITICAL)
    stop_promptly()


def _explain(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return f"Out of memory. {error} Use a smaller grid, smaller chunks or fewer workers."
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return f"The disk is full, or a quota is reached ({error.strerror}). Make room."
    if isinstance(error, OSError):
        return str(error)
    if type(error).__name__ == "KilledWorker":
        return "The workers kept dying, most likely out of memory. Raise --memory-limit."
    if type(error).__module__.startswith("botocore"):
        return f"S3: {error}. Check the credentials, and AWS_ENDPOINT_URL."
    return f"{type(error).__name__}: {error} (set CONETOMO_DEBUG=1 for a traceback)"


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    if isinstance(message, DataWarning):
        message = message.message.for_command
    print(f"Warning: {plain(message)}", file=sys.stderr)


def _fail(message: str, status: int) -> NoReturn:
    print(f"Error: {plain(' '.join(message.splitlines()))}", file=sys.stderr)
    sys.exit(status)
