"""Where a graph is cut into stages whose results are kept on disk.

A lazy result has no schedule, and stays one graph. Under a schedule, which a run with an output
sets up, each `keep` ends a stage: its arrays are written block by block, and what follows reads
them back. So a stopped run can go on, regrouping needs no memory, and the plan is known before
anything is computed. A schedule changes the blocks and where they wait, never their values, so
only this folder may ask whether there is one.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace

import dask.array as da

from conetomo.errors import InputError
from conetomo.graph.sources import Source
from conetomo.model.arrays import Array
from conetomo.model.sizes import size_text
from conetomo.runtime.resources import Resources, resources

_MOST_ROUNDS = 70


@dataclass(frozen=True)
class Cost:
    """A stage's name, the bytes that its largest task holds, and the bytes of input that it reads.

    `advice` says what, besides more memory, would make the tasks fit. `alone` says that there is
    only one such task. `held` is the bytes that stay on the workers all through the stage.
    """

    name: str
    memory: float
    reads: float = 0
    advice: str = ""
    alone: bool = False
    held: float = 0

    def peak(self, resources: Resources) -> int:
        return self._on(resources).peak(self.memory)

    def shortage(self, resources: Resources) -> str:
        """Why the stage does not fit in memory, and what to change; or nothing."""
        clause = self._on(resources).shortage(self.memory)
        if not clause and self.held > resources.capacity():
            where = (
                "of memory or of the workers' scratch disks" if resources.spills else "of memory"
            )
            clause = (
                f"needs {size_text(self.held)} {where} in all, but there is "
                f"{size_text(resources.capacity())}"
            )
        remedy = "Raise `--memory-limit`."
        if self._on(resources).threads > 1:
            remedy = "Raise `--memory-limit`, or use fewer threads."
        return clause and f"The stage '{self.name}' {clause}. {remedy} {self.advice}".strip()

    def _on(self, resources: Resources) -> Resources:
        return replace(resources, threads=1) if self.alone else resources


@dataclass
class Stage:
    cost: Cost
    arrays: tuple[da.Array, ...]
    homes: tuple[Source, ...]


State = tuple[da.Array, ...]


@dataclass
class Loop(Stage):
    """Up to so many rounds, each of which makes the next state. `arrays` is the first.

    A state's last array is small, and shows whether it `is_final`. That then goes to the `homes`.
    """

    advance: Callable[[State], State]
    rounds: int
    is_final: Callable[[Array], bool]


@dataclass
class Schedule:
    """`home` gives a kept array its files. `file_size` is the user's wish for the output's."""

    home: Callable[[str, da.Array], Source]
    file_size: int | None
    stages: list[Stage] = field(default_factory=list)
    # Of the stage that makes the output: its cost, and the chunks within each of its blocks.
    last: Cost | None = None
    chunk: tuple[int, ...] | None = None

    def homes(self, cost: Cost, arrays: State) -> tuple[Source, ...]:
        label = f"{len(self.stages)}-{cost.name}"
        return tuple(self.home(f"{label}-{i}", array) for i, array in enumerate(arrays))

    def add(self, stage: Stage) -> State:
        """Returns its arrays, as they are read back."""
        self.stages.append(stage)
        pairs = zip(stage.homes, stage.arrays, strict=True)
        return tuple(home.array(array.chunks) for home, array in pairs)


_active: ContextVar[Schedule | None] = ContextVar("schedule", default=None)


@contextmanager
def following(schedule: Schedule) -> Iterator[None]:
    token = _active.set(schedule)
    try:
        yield
    finally:
        _active.reset(token)


def active_schedule() -> Schedule | None:
    return _active.get()


def keep(cost: Cost, *arrays: da.Array) -> tuple[da.Array, ...]:
    """End a stage. Returns the same values, which under a schedule are read from its files."""
    schedule = _active.get()
    if schedule is None:
        return arrays
    return schedule.add(Stage(cost, arrays, schedule.homes(cost, arrays)))


def can_repeat(rounds: int) -> bool:
    """False for more rounds than a lazy result's graph should hold."""
    return rounds <= _MOST_ROUNDS or _active.get() is not None


def repeat(
    cost: Cost,
    state: State,
    advance: Callable[[State], State],
    rounds: int,
    is_final: Callable[[Array], bool],
) -> State:
    """The final state of a `Loop`. Under a schedule each round is kept until the next one is.

    With none, the graph holds all the rounds, so `advance` must pass a final state on as it is.
    """
    if (schedule := _active.get()) is not None:
        homes = schedule.homes(cost, state)
        return schedule.add(Loop(cost, state, homes, advance, rounds, is_final))
    for _ in range(rounds):
        state = advance(state)
    return state


def require(cost: Cost) -> None:
    """Refuse a stage that cannot fit in memory. Under a schedule, the plan does that."""
    if _active.get() is None and (reason := cost.shortage(resources())):
        raise InputError(reason)


def end(cost: Cost, chunk: tuple[int, ...] | None = None) -> None:
    """Describe the stage that makes the output."""
    if schedule := _active.get():
        schedule.last, schedule.chunk = cost, chunk
