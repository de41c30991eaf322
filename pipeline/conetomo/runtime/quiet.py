"""Preloaded by workers that share the client's terminal and end with it."""

import atexit
import gc
import warnings
from typing import Any

from conetomo.errors import DataWarning


def dask_setup(_: Any) -> None:
    warnings.simplefilter("ignore", DataWarning)  # the client shows them
    atexit.register(gc.freeze)  # or it would wait a second for their last garbage collection
