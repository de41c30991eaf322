"""Method `harmonic`: G from a fit to all of each vertex's data, and then as for `radon`."""

from dataclasses import replace

from conetomo.errors import InputError
from conetomo.model.data import ConeData
from conetomo.model.grid import Grid
from conetomo.stages.harmonic import reduce_harmonics
from conetomo.stages.smoothing import Smoothed, choose_smoothing


def prepare(
    data: ConeData, grid: Grid, smoothing: float | None, axes: int, degree: int | None
) -> Smoothed:
    """With a given smoothing the noise does not set the degree, so that the image stays linear."""
    if data.ndim > 3:
        raise InputError(
            f"Method 'harmonic' is for 2D and 3D, and this is {data.ndim}D. Use 'radon'."
        )
    samples, used, noise = reduce_harmonics(data, axes, degree, by_noise=smoothing is None)
    smoothed = choose_smoothing(samples, grid, smoothing)
    return replace(smoothed, figures=smoothed.figures | {"degree": used, "data_noise": noise})
