"""Events that begin with pair production.

Their first hit holds the line's energy less 1,022 keV, and their second is an annihilation photon,
which may fly any way. So their cones say nothing of the source. They are recognised by that first
deposit and left out; the sensitivity then leaves out the Compton scatters that deposit as much.
"""

from collections.abc import Sequence

import numpy as np

from conetomo.camera.detection import GAIN_ERROR, first_deposits
from conetomo.camera.kernels import boxes, hits
from conetomo.camera.matter import matter_of
from conetomo.model import column
from conetomo.model.arrays import Array
from conetomo.model.camera import ELECTRON_KEV, Camera

# Such events are left out if any scatterer makes this many pairs for each Compton scatter.
_NOTABLE = 0.01
# The half-width of a band in standard deviations.
_REACH = 3.0


def pair_bands(camera: Camera, lines: Sequence[float]) -> Array:
    """Rows of the lowest and the highest first deposit of a pair, for each line that makes them."""
    matter, bands = matter_of(camera), []
    scatterers = np.flatnonzero(matter.boxes[:, boxes.SCATTERS])
    kinds = np.unique(matter.boxes[scatterers, boxes.KIND]).astype(int)
    for line in (line for line in lines if line > 2 * ELECTRON_KEV):
        total, photo, compton = matter.coefficients[kinds, boxes.level_of(line)].T
        if np.any(total - photo - compton > _NOTABLE * compton):
            deposit = line - 2 * ELECTRON_KEV
            variance = hits.variances_of(
                matter, scatterers, np.full(len(scatterers), deposit)
            ).max()
            reach = _REACH * np.sqrt(variance + (GAIN_ERROR * deposit) ** 2)
            bands.append((deposit - reach, deposit + reach))
    return np.reshape(bands, (-1, 2))


def without_pairs(rows: Array, bands: Array) -> Array:
    """With NaN for those events. Of an unordered pair of hits, either may have been the first."""
    first = first_deposits(rows)
    second = np.where(rows[:, column.UNORDERED] > 0, rows[:, column.DEPOSIT] - first, np.nan)
    deposits = np.array([first, second])[..., None]
    is_pair = ((deposits >= bands[:, 0]) & (deposits <= bands[:, 1])).any(axis=(0, 2))
    return np.where(np.reshape(is_pair, (-1, 1)), np.nan, rows)
