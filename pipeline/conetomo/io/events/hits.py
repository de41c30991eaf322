"""What a reader of events gives."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from conetomo.model.arrays import Array
from conetomo.model.selection import Selection

# A block of hits has these columns, in mm and keV. e2 is all that is deposited after the first hit.
HIT_COLUMNS = ("x1", "y1", "z1", "e1", "x2", "y2", "z2", "e2")
SINGLE_COLUMNS = ("event", "x", "y", "z", "energy")
TIME_RANGE, NO_POINTING = "outside the time range", "outside the orientation's times"
NOT_COMPTON, FLAGGED = "not a Compton event", "flagged as bad"


class Batch(NamedTuple):
    """A block of hits, with those of the store's optional variables that the file gives.

    A format that gives none may yield the block alone.
    """

    hits: Array
    extras: Mapping[str, Array] = {}


class Singles(NamedTuple):
    """Rows of one hit each: its event's number, and its x, y, z and energy in mm and keV."""

    events: Array
    hits: Array
    extras: Mapping[str, Array] = {}


def some_deposits(hits: Array, selection: Selection) -> Array:
    """A sample of the first deposits and of the sums, within the window."""
    windows = np.array(selection.windows())
    step = len(hits) // 256 + 1 if np.isinf(windows).all() else 1
    with np.errstate(all="ignore"):
        first, total = hits[::step, 3], hits[::step, 3] + hits[::step, 7]
        total[np.isinf(total)] = np.nan
    passes = (~(total < windows[:, :1]) & ~(total > windows[:, 1:])).any(axis=0)
    chosen = np.flatnonzero(np.isfinite(first) & passes)
    chosen = chosen[:: len(chosen) // 256 + 1]
    return np.array([first[chosen], total[chosen]])


class Located(NamedTuple):
    """The places of the hits' columns, of which e2 may be absent, and then those of the extras.

    A table with a row for each hit has the five of `SINGLE_COLUMNS` in their place.

    `scales` has the factors to mm and keV, and `extras` the factor to each one's stored unit.
    """

    places: list[int]
    scales: Array
    extras: Mapping[str, float]

    @property
    def is_single(self) -> bool:
        return len(self.places) - len(self.extras) == len(SINGLE_COLUMNS)

    def batch(self, columns: Sequence[Any] | Array) -> Batch | Singles:
        """From the columns at those places."""
        own = len(self.places) - len(self.extras)
        pairs = zip(self.extras.items(), columns[own:], strict=True)
        extras = {name: np.multiply(values, scale, dtype=float) for (name, scale), values in pairs}
        if self.is_single:
            hits = np.column_stack(list(columns[1:own])) * self.scales[:4]
            return Singles(np.asarray(columns[0], float), hits, extras)
        return Batch(scaled(columns[:own], self.scales), extras)


def scaled(columns: Sequence[Any] | Array, scales: Array) -> Array:
    """Hits in mm and keV, from their columns, with NaN for an e2 that is absent."""
    hits = np.empty((8, len(columns[0])))
    hits[len(columns) :] = np.nan
    for row, values, scale in zip(hits, columns, scales, strict=False):
        np.multiply(values, scale, out=row)
    return hits.T
