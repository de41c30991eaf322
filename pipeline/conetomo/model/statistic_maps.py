"""Maps of the test statistic of a point source: twice the log-likelihood that it gains."""

from typing import NamedTuple

from conetomo.model.arrays import Array
from conetomo.model.grid import Grid


class Section(NamedTuple):
    """Round one source, whose own statistic is `top`. `along` has the offsets in the two dimensions
    of the `plane`; on the sky those are east and north, in radians.
    """

    plane: tuple[int, int]
    along: Array
    values: Array
    top: float


class StatisticMaps(NamedTuple):
    """`overview` is on the `grid`, or without one in HEALPix's RING order."""

    overview: Array
    places: Array
    sections: list[list[Section]]
    grid: Grid | None
    units: str | None
