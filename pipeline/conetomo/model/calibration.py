"""What `calibrate` measured at one line, beyond what the camera's physics explains."""

from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from conetomo.model import column
from conetomo.model.arrays import Array
from conetomo.model.tables import Amount, Count, Degrees, Length, Table

Shift = Annotated[float, Field(ge=-180, le=180)]
Width = Annotated[float, Field(ge=0, le=90)]
Fraction = Annotated[float, Field(ge=0, le=1)]
MOST_TAILS = 3


class ArmRow(Table):
    """The ARM of the events whose `sum` of deposits, `first_deposit` and `lever` arm reach these,
    and whose first hit is in one of those `scatterers`, counted from 1, if any are named.

    Its core is that of the physics, moved by `shift` and widened by `blur`. Each of the `tails` is
    a Gaussian: its fraction of the events, its centre, and its width. Widths are FWHM, in degrees.
    """

    scatterers: tuple[Count, ...] = ()
    sum: Amount = 0.0
    first_deposit: Amount = 0.0
    lever: Amount = 0.0
    shift: Shift = 0.0
    blur: Width = 0.0
    tails: Annotated[tuple[tuple[Fraction, Shift, Width], ...], Field(max_length=MOST_TAILS)] = ()

    @model_validator(mode="after")
    def _check(self) -> Self:
        if sum(tail[0] for tail in self.tails) > 1.001:
            raise ValueError("the fractions of the 'tails' add up to more than 1")
        return self


class EfficiencyRow(Table):
    """For an energy window that begins at `sum`: the events that the camera gave, over those that
    its physics predicts. `scatterers` may have a further factor for each of those boxes, and
    `angles` pairs of a true scattering angle in degrees and a further factor.
    """

    sum: Amount = 0.0
    factor: Length
    scatterers: tuple[Amount, ...] = ()
    angles: tuple[tuple[Degrees, Amount], ...] = ()

    def at_angles(self, degrees: Array) -> Array:
        return np.interp(degrees, *np.transpose(sorted(self.angles or [(0, 1)])))


class Calibration(Table):
    """It holds for lines near its `energy`, in keV."""

    energy: Length
    efficiency: tuple[EfficiencyRow, ...] = ()
    arm: tuple[ArmRow, ...] = ()

    def moved_to(self, energy: float) -> Self:
        """The same at another line, where a sum of deposits counts as a fraction of the line."""
        ratio = energy / self.energy
        parts: dict[str, Any] = {"efficiency": self.efficiency, "arm": self.arm}
        rows = {
            name: tuple(row.model_copy(update={"sum": ratio * row.sum}) for row in own)
            for name, own in parts.items()
        }
        return self.model_copy(update={"energy": energy, **rows})

    def efficiencies(self, least_sum: float, boxes: int, degrees: Array) -> Array:
        """As (scatterer, angle), for a window that begins at that fraction of the line."""
        rows = sorted(self.efficiency, key=lambda row: row.sum)
        ends, found = [row.sum / self.energy for row in rows], np.zeros((boxes, len(degrees)))
        for row, unit in zip(rows, np.eye(len(rows)), strict=True):
            weight = row.factor * np.interp(least_sum, ends, unit)
            found += weight * np.outer(row.scatterers or 1, row.at_angles(degrees))
        return found

    def rows_of(self, events: Array, boxes: Array) -> Array:
        """Each event's row of `arm`: the last that it fits, or −1. `boxes` has their scatterers."""
        found, values = (
            np.full(len(events), -1),
            events[:, [column.DEPOSIT, column.FIRST, column.LEVER]],
        )
        for i, row in enumerate(self.arm):
            fits = ~(values < (row.sum, row.first_deposit, row.lever)).any(axis=1)
            found[fits & np.isin(boxes + 1, row.scatterers) if row.scatterers else fits] = i
        return found
