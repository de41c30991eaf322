"""What the reading of a piece gave. It is kept beside the piece's files, so that none is redone."""

from __future__ import annotations

import json
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from conetomo.errors import InputError
from conetomo.io.events.spool import Segment
from conetomo.model.arrays import Array
from conetomo.store.paths import Place, stamp


@dataclass(frozen=True)
class Tally:
    """`deposits` is a sample, and `unit` the keV that the file's numbers were taken for."""

    kept: int
    dropped: Counter[str]
    warnings: list[str]
    included: list[Path]
    truncated: bool
    first_hits: Array
    deposits: Array
    least: float
    unit: float
    known: set[str]  # the variables that some event has a value of
    times: Array  # (view, 2): the first and the last, before a selection by them
    segments: list[Segment]

    def save(self, folder: Place, name: str) -> None:
        sizes = {segment.file: segment.size() for segment in self.segments}
        facts = {**vars(self), "known": sorted(self.known), "included": [*map(str, self.included)]}
        record = {"facts": facts, "sizes": sizes, "stamp": stamp(self.included)}
        (folder / name).write(json.dumps(record, default=lambda array: array.tolist()).encode())

    @classmethod
    def saved(cls, folder: Place, name: str, sizes: dict[str, int]) -> Tally | None:
        """`sizes` are those of the folder's files. A node that crashed may have left one short."""
        try:
            record = json.loads((folder / name).read()) if name in sizes else None
        except ValueError:
            return None
        if record is None or not record["sizes"].items() <= sizes.items():
            return None
        facts = record["facts"]
        facts |= {name: np.array(facts[name]) for name in ("deposits", "times")} | {
            "dropped": Counter(facts["dropped"]),
            "included": [*map(Path, facts["included"])],
            "first_hits": np.reshape(facts["first_hits"], (-1, 8)),
            "known": set(facts["known"]),
            "segments": [Segment(*segment) for segment in facts["segments"]],
        }
        if stamp(facts["included"]) != record["stamp"]:
            raise InputError(
                "A file that the input names has changed since this import was stopped, and "
                "results are never mixed. Run it once more, to start again."
            )
        return cls(**facts)
