"""What a reader of events gives."""

from collections.abc import Mapping
from typing import NamedTuple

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
