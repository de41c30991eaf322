"""A background as a template: the sky that best explains a run with no source.

Whatever part of a background an image could imitate, such a sky imitates too. It is in the store's
frame, so it stays with the room while a camera changes its view, and with a spacecraft as it turns.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from conetomo.listmode.projectors.partition import Piece
from conetomo.listmode.sky.system import Circles
from conetomo.model import column
from conetomo.model.arrays import Array


@dataclass(frozen=True)
class Template:
    """`sky` and the `flat` background are what `circles` projects. They gave so many `events` in
    so many `seconds`, which are None if the exposure is unknown. The flat background alone would
    have to be `as_flat` to give as many.
    """

    circles: Circles
    sky: Array
    flat: float
    events: float
    seconds: float | None
    as_flat: float

    @cached_property
    def _maps(self) -> Array:
        return np.maximum(self.circles.maps.blurred(self.sky), 0)

    def __call__(self, rows: Array) -> Array:
        """Each event's density, as the sky's projector counts it."""
        return self._densities(rows)[0]

    def over_flat(self, rows: Array) -> Array:
        """Over that of a flat background with as many events."""
        own, flat = self._densities(rows)
        return own / np.maximum(self.as_flat * flat, 1e-300)

    def _densities(self, rows: Array) -> Array:
        more = [(0, 0), (0, column.POINTED - rows.shape[1])]
        ordered = self.circles.sort(np.pad(rows, more, constant_values=np.nan), 0, 1)[0]
        piece, out = Piece(0, 0, ordered), np.zeros((2, len(rows)))
        flat = piece.background_column()
        own = self.circles.forward([piece], self._maps) + self.flat * flat
        out[:, piece.numbers()] = own, flat
        return out
