"""Method `tv`: the image with the least total variation that explains the reduced data."""

import dask.array as da

from conetomo.errors import InputError
from conetomo.model.grid import Grid
from conetomo.stages.smoothing import Smoothed
from conetomo.stages.variation import Penalty, penalised_image

ITERATIONS = 200


def invert(prepared: Smoothed, grid: Grid, penalty: Penalty) -> tuple[da.Array, da.Array]:
    """Minimise misfit(R_β f ∗ h, G) + weight × ∫ |∇f|. Returns f and the count of iterations."""
    if grid.ndim > 3 or min(grid.size) < 4:
        raise InputError(
            "Method 'tv' fits the whole object, on a 2D or 3D grid of at least 4 voxels a "
            "side. For "
            "a slice, or more dimensions, use 'radon'."
        )
    return penalised_image(prepared, grid, penalty)
