"""What the active scheduler has to work with."""

import sys
from typing import Any

import dask
from dask.system import CPU_COUNT


def active_client() -> Any:
    """The `distributed` client that graphs will run on, or None. Imports nothing to find out."""
    if "distributed" not in sys.modules:
        return None
    owner = getattr(dask.base.get_scheduler(), "__self__", None)
    return owner if isinstance(owner, sys.modules["distributed"].Client) else None


def parallel_tasks() -> int:
    """How many tasks can run at once."""
    client = active_client()
    if client is None:
        return int(dask.config.get("num_workers", None) or CPU_COUNT)
    return max(sum(client.nthreads().values()), 1)
