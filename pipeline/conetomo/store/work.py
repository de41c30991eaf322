"""What is left to do of a stage: some of its blocks, or some rounds of a loop."""

from __future__ import annotations

import functools
import math
import uuid
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from typing import Any, cast

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph

from conetomo.graph.schedule import Cost, Loop
from conetomo.model.arrays import Array
from conetomo.runtime.compute import counting, timed
from conetomo.store.kept import Index, KeptArray
from conetomo.store.paths import Place
from conetomo.store.plan import Step
from conetomo.store.writing import OutputArray

Home = KeptArray | OutputArray


@dataclass
class Work:
    """A stage, and the blocks of each of its arrays that are yet to be written."""

    cost: Cost
    arrays: Sequence[da.Array]
    homes: Sequence[Home]
    missing: list[list[Index]]

    def step(self) -> Step:
        share = sum(map(len, self.missing)) / sum(array.npartitions for array in self.arrays)
        graph = HighLevelGraph.merge(*(array.dask for array in self.arrays))
        pairs = zip(self.homes, self.missing, strict=True)
        return Step(
            self.cost,
            math.ceil(share * len(graph)) + sum(map(len, self.missing)),
            round(share * self.cost.reads),
            sum(home.block_bytes(index) for home, indices in pairs for index in indices),
        )

    def news(self) -> str:
        count = self.arrays[0].npartitions
        return f"{self.cost.name} {count - len(self.missing[0])} of {count}"

    def portions(self, progress: bool) -> Generator[tuple[Work, bool], None, None]:
        """The graphs to run in turn, and whether each shows its own progress."""
        with timed(self.cost.name):
            yield self, progress

    def writes(self, sign: Place, word: str, write: Callable[..., Array]) -> da.Array:
        """A task for each missing block. Dask fuses it with the task that makes the block."""
        name = f"{word}-{uuid.uuid4().hex}"
        tasks = [
            (functools.partial(write, home, index, sign), (array.name, *index))
            for array, home, indices in zip(self.arrays, self.homes, self.missing, strict=True)
            for index in indices
        ]
        layer: Any = {(name, number): task for number, task in enumerate(tasks)}
        graph = HighLevelGraph.from_collections(name, layer, self.arrays)  # type: ignore[arg-type]
        return da.Array(graph, name, ((1,) * len(tasks),), meta=np.empty(0, bool))


class Rounds(Work):
    """A loop. Its `homes` take on the folders of the final round, for the stages that follow."""

    def __init__(self, loop: Loop, may_exist: bool) -> None:
        self.loop, self.kept = loop, cast(Sequence[KeptArray], loop.homes)
        begun = self.kept[0].rounds() if may_exist else []
        whole = (n for n in begun if not any(home.of_round(n).missing() for home in self.kept))
        self.done = max(whole, default=0)
        missing = [[] if self._is_over() else all_blocks(array) for array in loop.arrays]
        super().__init__(loop.cost, loop.arrays, self.kept, missing)

    def step(self) -> Step:
        """Of the most rounds. Two states are on disk at a time."""
        one, left = self._next().step(), (self.loop.rounds - self.done) * any(self.missing)
        return Step(self.cost, left * one.tasks, 0, min(left, 2) * one.writes)

    def news(self) -> str:
        return f"{self.cost.name} {self.done} of at most {self.loop.rounds} rounds"

    def portions(self, progress: bool) -> Generator[tuple[Work, bool], None, None]:
        for _ in counting(self.cost.name, self.done, self.loop.rounds, progress, self._is_over):
            yield self._next(), False
            self.done += 1
            for home in self.kept:
                for number in (n for n in home.rounds() if n != self.done):
                    home.of_round(number).folder.remove()
        self._is_over()

    def _is_over(self) -> bool:
        for home in self.kept:
            home.folder = home.of_round(self.done).folder
        return self.done > 0 and self.loop.is_final(self.kept[-1][:])

    def _next(self) -> Work:
        state = self.loop.arrays
        if self.done:
            pairs = zip(self.kept, state, strict=True)
            state = tuple(home.of_round(self.done).array(like.chunks) for home, like in pairs)
        homes = [home.of_round(self.done + 1) for home in self.kept]
        return Work(self.cost, self.loop.advance(state), homes, list(map(all_blocks, state)))


def all_blocks(array: da.Array) -> list[Index]:
    return list(np.ndindex(array.numblocks))
