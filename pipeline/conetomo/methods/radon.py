"""Method `radon`: Kuchment and Terzioglu's inversion through the Radon transform."""

import dask.array as da
import numpy as np

from conetomo.model.data import ConeData, RadonData
from conetomo.model.grid import Grid
from conetomo.stages.backproject import backproject
from conetomo.stages.filter import filter_offsets
from conetomo.stages.reduce import reduce_angles
from conetomo.stages.samples import from_radon
from conetomo.stages.smoothing import choose_smoothing


def invert(
    data: ConeData | RadonData, grid: Grid, smoothing: float | None
) -> tuple[da.Array, da.Array]:
    """Invert G(s, β) = (R_β f ∗ h)(s). Returns the image and the smoothing length."""
    samples = reduce_angles(data) if isinstance(data, ConeData) else from_radon(data)
    length = (
        choose_smoothing(samples, grid) if smoothing is None else da.asarray(np.array(smoothing))
    )
    return backproject(filter_offsets(samples, length, grid), grid), length
