"""What `calibrate` measured at one line, beyond what the camera's physics explains."""

from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from conetomo.model.arrays import Array
from conetomo.model.tables import Amount, Length, Table

Shift = Annotated[float, Field(ge=-180, le=180)]
Width = Annotated[float, Field(ge=0, le=90)]
Fraction = Annotated[float, Field(ge=0, le=1)]
MOST_TAILS = 3


class ArmRow(Table):
    """The ARM of the events whose `sum` of deposits, `first_deposit` and `lever` arm reach these.

    Its core is that of the physics, moved by `shift` and widened by `blur`. Each of the `tails` is
    a Gaussian: its fraction of the events, its centre, and its width. Widths are FWHM, in degrees.
    """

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


class Calibration(Table):
    """`efficiency` has pairs: the lower end of an energy window in keV, and the events that the
    camera gave with it over those that its physics predicts.
    """

    energy: Length
    efficiency: tuple[tuple[Amount, Length], ...] = ()
    arm: tuple[ArmRow, ...] = ()

    def rows_of(self, sums: Array, first_deposits: Array, levers: Array) -> Array:
        """Each event's row of `arm`: the last that it reaches, or −1."""
        found = np.full(len(sums), -1)
        for i, row in enumerate(self.arm):
            found[
                ~((sums < row.sum) | (first_deposits < row.first_deposit) | (levers < row.lever))
            ] = i
        return found
