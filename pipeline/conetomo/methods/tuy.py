"""Method `tuy`: the paper's formulas with derivatives along the curve or surface of vertices.

They integrate the Fourier transform of D in its direction, which is G + i HG up to a constant.
Over opposite axes one of the two parts cancels. What is left is G for odd n, and for even n its
Hilbert transform, which the filter takes after the derivatives.
"""

import dask.array as da

from conetomo.errors import InputError
from conetomo.kernels.inverse.tangential import set_dimension
from conetomo.model.data import BeamData, ConeData, RadonData
from conetomo.model.grid import Grid
from conetomo.stages.backproject import backproject
from conetomo.stages.filter import filter_offsets
from conetomo.stages.reduce import reduce
from conetomo.stages.smoothing import choose_smoothing


def invert(
    data: ConeData | BeamData | RadonData, grid: Grid, smoothing: float | None, axes: int | None
) -> tuple[da.Array, da.Array]:
    """Apply (Pβ·∇ / |Pβ|²)ᵏ⁺¹ at each vertex, blend each plane's crossings, and backproject."""
    samples = reduce(data, axes)
    if set_dimension(samples.places) == grid.ndim:
        raise InputError(
            "Method 'tuy' differentiates along a curve or a surface, but these vertices fill the "
            "space, or are too few to show one. Use 'radon', or on a regular grid 'local'."
        )
    length = choose_smoothing(samples, grid, smoothing)
    return backproject(filter_offsets(samples, length, grid, along_vertices=True), grid), length
