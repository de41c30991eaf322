"""Preloaded by workers that share the client's terminal, so that nothing shows twice."""

import warnings
from typing import Any

from conetomo.errors import DataWarning


def dask_setup(_: Any) -> None:
    warnings.simplefilter("ignore", DataWarning)
