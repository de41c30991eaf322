"""Choosing where graphs run."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import dask
from dask.utils import parse_bytes

from conetomo.errors import DataWarning, InputError


@contextmanager
def cluster(
    workers: int | None = None, memory_limit: str | None = None, scheduler: str | None = None
) -> Iterator[None]:
    """Run the graphs inside this block on a cluster.

    Args:
        workers: Start a local cluster with this many workers, of one thread each.
        memory_limit: The memory of each of those, such as "4GB".
        scheduler: Or use the running scheduler at this address.

    With none of them, the active Dask scheduler stays as it is.
    """
    if workers is None and memory_limit is None and scheduler is None:
        yield
    elif scheduler is None:
        with _local(workers, memory_limit):
            yield
    elif workers is None and memory_limit is None:
        with _remote(scheduler):
            yield
    else:
        raise InputError(
            "--scheduler uses a running cluster, while --workers and --memory-limit start a new "
            "one. Give one or the other."
        )


@contextmanager
def _local(workers: int | None, memory_limit: str | None) -> Iterator[None]:
    if workers is not None and workers < 1:
        raise InputError(f"--workers must be 1 or more; got {workers}.")
    try:
        limit = "auto" if memory_limit is None else parse_bytes(memory_limit)
    except ValueError:
        limit = 0
    if limit != "auto" and int(limit) < 2**28:
        raise InputError(
            f"--memory-limit must be a size with its unit, of 300MB or more, such as 4GB; "
            f"got '{memory_limit}'."
        )
    from distributed import Client, LocalCluster

    # Whoever reaches a scheduler can run code on it, so everything listens on loopback only.
    with (
        dask.config.set({"distributed.admin.large-graph-warning-threshold": "100MB"}),
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            memory_limit=limit,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
        ) as local,
        Client(local) as client,
    ):
        # These workers share the terminal, and the client shows their warnings already.
        client.run(_ignore_data_warnings)
        yield


def _ignore_data_warnings() -> None:
    warnings.simplefilter("ignore", DataWarning)


@contextmanager
def _remote(address: str) -> Iterator[None]:
    from distributed import Client

    try:
        client = Client(address, timeout="10s")
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at '{address}': {error}. Check that it is running, "
            "and give its address as tcp://HOST:PORT."
        ) from error
    with client:
        if not client.nthreads():
            warnings.warn("The scheduler has no workers yet; waiting.", DataWarning, stacklevel=1)
            client.wait_for_workers(1)
        yield
