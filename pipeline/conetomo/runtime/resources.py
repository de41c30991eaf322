"""What the active scheduler has to work with: its threads, and the memory of each."""

import functools
import math
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import dask
import psutil
from dask.system import CPU_COUNT

from conetomo.model.sizes import size_text

# What a worker holds once it has loaded the libraries and the kernels.
_IDLE = 280_000_000
# Blocks are sized to fill the first fraction of the limit. Dask ends a worker at the second.
_FILLED, _FATAL = 0.8, 0.95
# The seconds that the scheduler and the client spend on a worker's task, and on adding its result.
_SCHEDULING = 3e-3


@dataclass(frozen=True)
class Resources:
    """So many worker processes, each with these threads and these bytes of memory."""

    workers: int
    threads: int
    memory: int
    spills: bool = False  # what does not fit goes to the workers' disks

    def capacity(self) -> int:
        """For results that stay between tasks. This machine's disk stands for each worker's."""
        held = self.workers * max(int(_FILLED * self.memory) - _IDLE, 0)
        if not self.spills:
            return held
        folder = dask.config.get("temporary-directory", None) or tempfile.gettempdir()
        with suppress(OSError):
            held += self.workers * shutil.disk_usage(folder).free
        return held

    def peak(self, task: float) -> int:
        """A worker's memory while each of its threads runs a task of that many bytes."""
        return _IDLE + self.threads * int(task)

    def shortage(self, task: float) -> str:
        """A clause that says how far such tasks are from fitting, or nothing if they fit."""
        if self.peak(task) <= _FATAL * self.memory:
            return ""
        threads = f" of {self.threads} threads" if self.threads > 1 else ""
        return (
            f"needs {size_text(self.peak(task) / _FATAL)} of memory for a worker{threads}, but "
            f"the limit is {size_text(self.memory)}"
        )


_assumed: ContextVar[Resources | None] = ContextVar("assumed", default=None)


@contextmanager
def assuming(given: Resources) -> Iterator[None]:
    """Size graphs for these resources, whichever workers are there at the moment."""
    token = _assumed.set(given)
    try:
        yield
    finally:
        _assumed.reset(token)


def resources() -> Resources:
    if assumed := _assumed.get():
        return assumed
    client = active_client()
    if client and (workers := client.scheduler_info(n_workers=-1)["workers"].values()):
        found = [
            Resources(len(workers), w["nthreads"], w["memory_limit"] or machine_memory(), True)
            for w in workers
        ]
        return min(found, key=lambda worker: worker.memory / worker.threads)
    return Resources(1, int(dask.config.get("num_workers", None) or CPU_COUNT), machine_memory())


def started_workers() -> list[str]:
    """The addresses of the workers that are there now. In a batch queue they may be few."""
    return sorted(client.nthreads()) if (client := active_client()) else []


def for_started_workers() -> AbstractContextManager[None]:
    """Size graphs for the workers that are there now, whichever the run was planned for."""
    return assuming(replace(resources(), workers=len(started_workers()) or 1))


def parallel_tasks() -> int:
    """How many tasks can run at once."""
    found = resources()
    return found.workers * found.threads


def useful_cores(seconds: float, overhead: float = 0.0) -> int:
    """How many cores can share so many seconds of work, and still be busy for half the time.

    Besides the scheduling, each must wait for those seconds of `overhead`.
    """
    found = resources()
    each = _SCHEDULING / (found.threads if found.spills else 1)
    return max(round((math.sqrt(overhead**2 + 4 * each * seconds) - overhead) / (2 * each)), 2)


def task_memory() -> int:
    """The bytes that one task should keep within."""
    found = resources()
    return max(int(_FILLED * found.memory - _IDLE) // found.threads, 2**23)


def active_client() -> Any:
    """The `distributed` client that graphs will run on, or None. Imports nothing to find out."""
    if "distributed" not in sys.modules:
        return None
    owner = getattr(dask.base.get_scheduler(), "__self__", None)
    return owner if isinstance(owner, sys.modules["distributed"].Client) else None


@functools.cache
def machine_memory() -> int:
    """This machine's memory, or the less that a batch job or a container is allowed."""
    limits = [psutil.virtual_memory().total]
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controller, own = line.split(":", 2)
            name = {"": "memory.max", "memory": "memory.limit_in_bytes"}.get(controller)
            for group in (Path(own), *Path(own).parents) if name else ():
                with suppress(OSError, ValueError):
                    limits.append(
                        int(Path(f"/sys/fs/cgroup/{controller}{group}/{name}").read_text())
                    )
    return min(limits)
