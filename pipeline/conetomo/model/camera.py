"""A Compton camera, as boxes whose edges run along x, y and z."""

from typing import Annotated

import numpy as np
from pydantic import Field

from conetomo.model.arrays import Array
from conetomo.model.tables import Length, Table

ELECTRON_KEV = 510.999
# A Gaussian's full width at half maximum, in standard deviations.
FWHM = 2.3548200450309493


class Box(Table):
    center: tuple[float, float, float]
    size: tuple[Length, Length, Length]


Boxes = Annotated[tuple[Box, ...], Field(min_length=1)]


class Camera(Table):
    """A photon scatters in a scatterer, then stops in an absorber `min_distance` or more away.

    The resolutions are full widths at half maximum, in degrees and in the unit of length.
    """

    scatterer: Boxes
    absorber: Boxes
    min_distance: Length = 5.0
    angular_resolution: Annotated[float, Field(ge=0, le=45)] | None = None
    position_resolution: Annotated[float, Field(ge=0)] = 0.0


def corners(boxes: Boxes) -> tuple[Array, Array]:
    """The lower and the upper corner of each box."""
    center, size = np.array([(box.center, box.size) for box in boxes]).transpose(1, 0, 2)
    return center - size / 2, center + size / 2
