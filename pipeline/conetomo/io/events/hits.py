"""What a reader of events gives."""

import hashlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from conetomo.model.arrays import Array
from conetomo.model.selection import Selection

# A block of hits has these columns, in mm and keV. e2 is all that is deposited after the first hit.
HIT_COLUMNS = ("x1", "y1", "z1", "e1", "x2", "y2", "z2", "e2")
SINGLE_COLUMNS = ("event", "x", "y", "z", "energy")
# The most hits of an event, as in MEGAlib.
MOST_HITS = 10_000
TIME_RANGE, NO_POINTING = "outside the time range", "outside the orientation's times"
DEAD_TIME = "in the orientation's dead time"
OFF_TRACK, TRACK_GAP = "outside the track's times", "in a gap of the track"
NOT_COMPTON, FLAGGED = "not a Compton event", "flagged as bad"


class Batch(NamedTuple):
    """A block of hits, with those of the store's optional variables that the file gives.

    A format that gives none may yield the block alone. With `as_listed`, an unordered pair is
    likelier to be in the order that it has than in the other.
    """

    hits: Array
    extras: Mapping[str, Array] = {}
    as_listed: bool = False


class Singles(NamedTuple):
    """Rows of one hit each: its event's number, and its x, y, z and energy in mm and keV.

    Where the file has them, `runs` tells apart the events that share a number, and `ranks` rises
    in the order of an event's interactions. These three may be `exact` numbers.
    """

    events: Array
    hits: Array
    extras: Mapping[str, Array] = {}
    runs: Array | None = None
    ranks: Array | None = None


def exact(values: Any) -> Array:
    """Numbers as the sum of two floats each, since one float loses digits beyond 2⁵³.

    They are kept as the two parts of complex numbers, which NumPy compares and sorts in that
    order. A text, such as a run's name, gets the numbers of its hash.
    """
    values = np.asarray(values)
    if values.dtype.kind in "iu" and values.dtype.itemsize == 8:
        low = values % values.dtype.type(2**32)
        return (values - low).astype(float) + 1j * low
    if values.dtype.kind in "OSU":
        return np.array([hashed(text) for text in values.tolist()], complex)
    return values.astype(complex)


def hashed(label: object) -> complex:
    digest = hashlib.blake2b(repr(label).encode(), digest_size=12).digest()
    return complex(int.from_bytes(digest[:6]), int.from_bytes(digest[6:]))


def some_deposits(hits: Array, selection: Selection, unordered: Array | None) -> Array:
    """A sample within the window: rows of the first deposits, the sums, and `unordered`."""
    windows = np.array(selection.windows())
    step = len(hits) // 256 + 1 if np.isinf(windows).all() else 1
    with np.errstate(all="ignore"):
        first, total = hits[::step, 3], hits[::step, 3] + hits[::step, 7]
        total[np.isinf(total)] = np.nan
    passes = (~(total < windows[:, :1]) & ~(total > windows[:, 1:])).any(axis=0)
    chosen = np.flatnonzero(np.isfinite(first) & passes)
    chosen = chosen[:: len(chosen) // 256 + 1]
    is_open = np.zeros(len(chosen)) if unordered is None else unordered[::step][chosen]
    return np.array([first[chosen], total[chosen], is_open])


class Located(NamedTuple):
    """The places of a table's columns, by their roles. Of the hits', only e2 may be absent.

    `scales` has the factors to mm and keV, and `seconds` that of the time.
    """

    roles: dict[str, int]
    scales: Array
    seconds: float

    @property
    def places(self) -> list[int]:
        return list(self.roles.values())

    @property
    def is_single(self) -> bool:
        """Whether the table has a row for each hit."""
        return "event" in self.roles

    def batch(self, columns: Sequence[Any] | Array) -> Batch | Singles:
        """From the columns at those places."""
        found = dict(zip(self.roles, columns, strict=True))
        factors = {"view": 1.0, "time": self.seconds}
        extras = {n: _floats(found[n]) * factor for n, factor in factors.items() if n in found}
        if not self.is_single:
            hits = [np.real(found[name]) for name in HIT_COLUMNS if name in found]
            return Batch(scaled(hits, self.scales), extras)
        deposits = np.column_stack([_floats(found[name]) for name in SINGLE_COLUMNS[1:]])
        ranks = found.get("order", found.get("time"))
        return Singles(found["event"], deposits * self.scales[:4], extras, found.get("run"), ranks)


def _floats(values: Any) -> Array:
    return values.real + values.imag if np.iscomplexobj(values) else np.asarray(values, float)


def scaled(columns: Sequence[Any] | Array, scales: Array) -> Array:
    """Hits in mm and keV, from their columns, with NaN for an e2 that is absent."""
    hits = np.empty((8, len(columns[0])))
    hits[len(columns) :] = np.nan
    for row, values, scale in zip(hits, columns, scales, strict=False):
        np.multiply(values, scale, out=row)
    return hits.T
