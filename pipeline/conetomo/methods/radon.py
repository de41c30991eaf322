"""Method `radon`: Kuchment and Terzioglu's inversion through the Radon transform."""

import dask.array as da

from conetomo.model.data import BeamData, ConeData, RadonData
from conetomo.model.grid import Grid
from conetomo.stages.backproject import backproject
from conetomo.stages.filter import filter_offsets
from conetomo.stages.reduce import reduce
from conetomo.stages.smoothing import choose_smoothing


def invert(
    data: ConeData | BeamData | RadonData, grid: Grid, smoothing: float | None, axes: int | None
) -> tuple[da.Array, da.Array]:
    """Invert G(s, β) = (R_β f ∗ h)(s). Returns the image and the smoothing length."""
    samples = reduce(data, axes)
    length = choose_smoothing(samples, grid, smoothing)
    return backproject(filter_offsets(samples, length, grid), grid), length
