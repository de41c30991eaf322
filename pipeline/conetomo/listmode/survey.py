"""Events as blocks of rows, and what one pass over them shows."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np

from conetomo.errors import InputError, warn
from conetomo.graph.blocks import block_length, grain_of, lazy, room
from conetomo.graph.sources import source_of
from conetomo.graph.tasks import task
from conetomo.listmode.kernels.rows import check_rows, survey_rows
from conetomo.model import column
from conetomo.model.arrays import Array
from conetomo.model.events import EVENT_CHUNK, STORED, EventData
from conetomo.model.grid import Grid
from conetomo.model.selection import SPECTRUM
from conetomo.runtime.compute import compute

# The bytes that a task holds for each event of its block, while it checks or sorts them.
EVENT_BYTES = 256
_SAMPLE = 2**15
# An event from a continuous spectrum has some so many cones, so its blocks are that much shorter.
_CONTINUUM_CONES = 16
_FAULTS = (
    "holds infinity; use NaN for what was not measured",
    "has an 'axis_direction' of zero length",
    "has an 'angle' out of range; if they are in degrees, set its 'units' attribute to 'deg'",
    "has an 'energy' that is not positive",
)


def event_rows(data: EventData, width: int = column.COLUMNS) -> da.Array:
    """The checked rows, in blocks for all the cores. A row that is not all measured is NaN."""
    most = room((2 if width == column.COLUMNS else 6) * EVENT_BYTES, 8 * EVENT_CHUNK)
    if width > column.COLUMNS and SPECTRUM in data.attrs:
        most = max(most // _CONTINUUM_CONES, 4096)
    size = block_length(data.count, most, 4096)
    names = [name for name in data.variables if np.r_[STORED[name].columns].max() < width]
    arrays = [lazy(data.variables[name]) for name in names]
    if (grain := grain_of(arrays[0])[0]) <= size:
        size -= size % grain
    pairs: list[Any] = []
    for array in arrays:
        chunks, source = (size, 3)[: array.ndim], source_of(array)
        is_direct = source is not None and source.grain[0] <= 2 * size
        pairs.append(
            source.array(chunks) if source and is_direct else array.rechunk(chunks, method="tasks")
        )
        pairs.append("ec"[: array.ndim])
    return da.blockwise(
        _rows,
        "er",
        *pairs,
        new_axes={"r": width},
        concatenate=True,
        meta=np.empty((0, 0)),
        token="events",
        names=names,
        width=width,
        radians=data.radians,
    )


def _rows(*arrays: Array, names: list[str], width: int, radians: float) -> Array:
    rows = np.empty((len(arrays[0]), width))
    rows[:, column.COLUMNS :] = np.nan
    for name, values in zip(names, arrays, strict=True):
        rows[:, STORED[name].columns] = values
    if (fault := check_rows(rows, radians)) >= 0:
        raise InputError(f"An event {_FAULTS[fault]}.")
    return rows


@dataclass(frozen=True)
class Survey:
    """The least, greatest, mean and count of each column over the measured events.

    `hashes` has two sums for each column: of its values' hashes, and of each times its event's
    number. Sums do not depend on the blocks. `sample` holds some 30,000 of the events, picked by
    their numbers.
    """

    measured: int
    low: Array
    high: Array
    mean: Array
    hashes: Array
    sample: Array
    counts: Array
    pairs: int = 0  # events that begin with a pair, which are left out of all but the hashes
    off_peak: int = 0  # the same for events that are too far from their line to model their scatter

    @classmethod
    def of(cls, rows: da.Array, progress: bool = False) -> Survey:
        starts = np.cumsum([0, *rows.chunks[0][:-1]])
        blocks = zip(rows.to_delayed().ravel(), starts.tolist(), strict=True)
        found = compute(
            *(task("survey", _surveyed, block, start, len(rows)) for block, start in blocks),
            progress=progress,
        )
        *parts, samples = zip(*found, strict=True)
        counts, low, high, sums, hashes = map(np.array, parts)
        counts = counts.sum(axis=0)
        if not counts[0]:
            raise InputError("Every event has a NaN in it. Was the store copied only in part?")
        sample = np.concatenate(samples)
        if len(sample) < min(counts[0], _SAMPLE // 64):  # most events are NaN
            (sample,) = compute(rows[~da.isnan(rows[:, 0])])
        mean = sums.sum(axis=0) / np.maximum(counts, 1)
        return cls(
            int(counts[0]),
            low.min(axis=0),
            high.max(axis=0),
            mean,
            hashes.sum(axis=0),
            sample,
            counts,
        )

    def warn_of_gaps(self, count: int) -> None:
        if gaps := count - self.measured - self.pairs - self.off_peak:
            warn(f"{gaps} of {count} events hold NaN, and were left out.")

    def attrs(self) -> dict[str, Any]:
        counts = {"events_starting_with_a_pair": self.pairs, "events_off_the_peak": self.off_peak}
        return {name: count for name, count in counts.items() if count}

    def some(self, count: int) -> Array:
        """A random part of the sample. Even steps could fall in with a period in the file."""
        return self.sample[np.sort(np.random.default_rng(0).permutation(len(self.sample))[:count])]

    def fraction_within(self, grid: Grid) -> float:
        """Of the vertices."""
        vertices = self.sample[:, column.VERTEX]
        return float(np.all((vertices > grid.lower) & (vertices < grid.upper), axis=1).mean())

    def checksum(self) -> str:
        """A checksum of the cones and their energies, in order, and of the other columns that are
        used.
        """
        is_plain = self.hashes.shape[1] == column.COLUMNS
        sums = self.hashes[:, : column.ENERGY + 1] if is_plain else self.hashes
        return hashlib.sha256(sums.astype("<u8").tobytes()).hexdigest()[:32]

    def first_checksum(self) -> str:
        """The checksum as releases up to 0.2 recorded it: over nine columns, with the deposit."""
        sums = zip(*self.hashes[:, :9].tolist(), strict=True)
        total = sum(18 * placed + (2 * c + 1) * plain for c, (plain, placed) in enumerate(sums))
        return str(total % 2**64)


def _surveyed(rows: Array, start: int, count: int) -> tuple[Array, ...]:
    *statistics, picked = survey_rows(np.ascontiguousarray(rows), start, _SAMPLE / count)
    return *statistics, rows[picked]


def histograms(rows: da.Array, survey: Survey, bins: int) -> dict[str, tuple[Array, Array]]:
    """Counts and bin edges: of the summed deposits in keV, and of the angles in degrees."""
    energy = column.DEPOSIT if np.isfinite(survey.low[column.DEPOSIT]) else column.ENERGY
    low, high = survey.low[energy], survey.high[energy]
    edges = np.linspace(
        *((low, high) if high - low > 1e-4 * high else (0.9 * low, 1.13 * low)), bins + 1
    )
    degrees = np.linspace(0, 180, bins + 1)
    counts = compute(
        da.histogram(rows[:, energy], edges)[0],
        da.histogram(da.degrees(rows[:, column.ANGLE]).clip(0, 180), degrees)[0],
    )
    return {"energy": (counts[0], edges), "angle": (counts[1], degrees)}
