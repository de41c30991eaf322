"""Computing graphs, with a progress bar for each stage."""

import time
import uuid
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import dask
import dask.array as da
from dask.callbacks import Callback
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TaskProgressColumn, TimeElapsedColumn

from conetomo.model.arrays import Array
from conetomo.runtime.resources import active_client, parallel_tasks

# The tasks that are worth a bar, by a word in their keys. Fusion keeps that word.
STAGES = (
    "read",
    "survey",
    "simulate",
    "project",
    "rings",
    "reduce",
    "smoothing",
    "filter",
    "backproject",
    "phantom",
    "iterate",
    "write",
)


def compute(*collections: Any, progress: bool = False) -> tuple[Any, ...]:
    """Compute as one graph on the active scheduler. If it fails here, no task runs on after."""
    client = active_client()
    with _Bars(progress) as bars:
        if client is not None:
            return _on_cluster(client, collections, bars)
        if dask.config.get("scheduler", None) is not None:
            with _LocalCounter(bars):
                return dask.compute(*collections)
        with ThreadPoolExecutor(parallel_tasks()) as pool, _LocalCounter(bars):
            return dask.compute(*collections, scheduler="threads", pool=pool)


def counting(stage: str, start: int, stop: int, progress: bool) -> Iterator[int]:
    """A range, with a bar."""
    with _Bars(progress) as bars:
        for done in range(start, stop):
            bars.show({stage: stop}, {stage: done})
            yield done
        bars.finish()


def shared(values: Array) -> da.Array:
    """An array that many tasks need. On a cluster a large one goes straight to the workers."""
    client, name = active_client(), f"shared-{uuid.uuid4().hex}"
    if client is None or values.nbytes < 2**23:
        return da.from_array(values, chunks=-1, name=name)
    future = client.scatter(values, hash=False, broadcast=True)
    return da.from_delayed(dask.delayed(future), values.shape, values.dtype)


def _stage(key: Any) -> str | None:
    words = str(key[0] if isinstance(key, tuple) else key).split("-")
    return next((stage for stage in STAGES if stage in words), None)


def _count(keys: Iterable[Any]) -> Counter[str]:
    return Counter(stage for stage in map(_stage, keys) if stage)


class _Bars(Progress):
    def __init__(self, shown: bool) -> None:
        columns = ("{task.description:<12}", BarColumn(), TaskProgressColumn(), TimeElapsedColumn())
        super().__init__(
            *columns, console=Console(stderr=True), disable=not shown, refresh_per_second=4
        )
        self._bars: dict[str, TaskID] = {}

    def show(self, totals: Mapping[str, int], done: Mapping[str, int]) -> None:
        for stage in (stage for stage in STAGES if stage in totals):
            if stage not in self._bars:
                self._bars[stage] = self.add_task(stage, total=totals[stage])
            self.update(self._bars[stage], completed=done.get(stage, 0))

    def finish(self) -> None:
        for task in self.tasks:
            self.update(task.id, completed=task.total)


class _LocalCounter(Callback):
    def __init__(self, bars: _Bars) -> None:
        super().__init__()
        self.bars, self.totals, self.done = bars, Counter[str](), Counter[str]()

    def _start_state(self, graph: Any, state: dict[str, Any]) -> None:
        self.totals = _count([*state["ready"], *state["waiting"]])
        self.bars.show(self.totals, self.done)

    def _posttask(self, key: Any, *_: Any) -> None:
        if stage := _stage(key):
            self.done[stage] += 1
            self.bars.show({stage: self.totals[stage]}, self.done)


def _on_cluster(client: Any, collections: tuple[Any, ...], bars: _Bars) -> tuple[Any, ...]:
    from distributed import wait

    futures = client.compute(list(collections))
    try:
        totals: Counter[str] = Counter()
        while not bars.disable and {future.status for future in futures} <= {"pending", "finished"}:
            asked = time.monotonic()
            pending = client.run_on_scheduler(_pending)
            totals |= pending
            bars.show(totals, totals - pending)
            with suppress(TimeoutError):
                wait(futures, timeout=max(0.2, 20 * (time.monotonic() - asked)))
                break
        results = tuple(client.gather(futures))
    except BaseException:
        client.cancel(futures)
        raise
    bars.finish()
    return results


def _pending(dask_scheduler: Any) -> Counter[str]:
    """On the scheduler: the tasks of each stage that have yet to finish."""
    counts: Counter[str] = Counter()
    for name, group in dask_scheduler.task_groups.items():
        if stage := _stage(name):
            counts[stage] += sum(group.states[s] for s in ("waiting", "queued", "processing"))
    return +counts
