"""What a projector provides: the rows of the matrix for one task's share of the events."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from conetomo.listmode.kernels.sorting import FLOOR, PLACE
from conetomo.model.arrays import Array
from conetomo.model.field import Spans


class Piece(NamedTuple):
    """Sorted rows of one cell, from the block of events that has this first number."""

    cell: int
    start: int
    rows: Array

    def numbers(self) -> Array:
        return self.rows[:, 0, PLACE].astype(np.int64) + self.start

    def pick(self, weights: Array | float) -> Array:
        """Its own, from the weights of all the events or from one for them all."""
        if isinstance(weights, np.ndarray):
            return weights[self.numbers()].astype(float)
        return np.full(len(self.rows), weights, float)

    def fixed(self) -> Array:
        """Read-only, as rows from a file are, so that one compiled kernel serves all."""
        rows = self.rows.view()
        rows.flags.writeable = False
        return rows

    def floors(self) -> Array:
        """The background's column, before any shade."""
        has_one = self.rows.shape[2] > FLOOR
        return self.rows[:, 0, FLOOR].astype(float) if has_one else np.zeros(len(self.rows))


# A share's cells, each with a range of its events.
Spread = Sequence[tuple[int, int, int]]
# In the order of their cells. They can be gone through more than once.
Pieces = Iterable[Piece]


class Fit(NamedTuple):
    """What a pass knows besides the image: the background, and the share of events to hold out."""

    background: float = 0.0
    held: float = 0.0

    def counted(self, piece: Piece) -> Array:
        """1 for each event that is not held out. A hash of its number decides."""
        if not self.held:
            return np.ones(len(piece.rows))
        mixed = piece.numbers().view(np.uint64) * np.uint64(0xD1342543DE82EF95)
        mixed = (mixed ^ (mixed >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
        return (mixed >= np.uint64(self.held * 2.0**64)).astype(float)


class Sums(NamedTuple):
    array: Array
    figures: Array

    def plus(self, other: "Sums") -> "Sums":
        return Sums(self.array + other.array, self.figures + other.figures)


class Share(Protocol):
    """Its matrix is a product, A = E V. A view V f adds up over the blocks of the image.

    So no task needs the whole image. A block has all the lines.
    `view_needs_events` is whether V depends on the events.
    """

    view_needs_events: bool

    def view(self, pieces: Pieces, block: Array, spans: Spans) -> Array:
        """V f, for one block of f."""

    def spread(self, pieces: Pieces, view: Array, spans: Spans) -> Array:
        """One block of Vᵀ view."""

    def read(self, pieces: Pieces, view: Array) -> Array:
        """E view: a value for each event."""

    def write(self, pieces: Pieces, weights: Array | float) -> Array:
        """Eᵀ weights. They are those of all the events, by number."""

    def turn(self, pieces: Pieces, view: Array, fit: Fit) -> Sums:
        """Eᵀ (1 / y), where A f = E view."""

    def ratios(self, pieces: Pieces, image: Array, fit: Fit) -> Sums:
        """Aᵀ (1 / y) at once, for an image that is one block."""
