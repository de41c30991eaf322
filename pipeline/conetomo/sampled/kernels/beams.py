"""The reduction of beam data: G(u, β) = ∫ D(u, σ) h(−σ·β) dσ, as a product of matrices.

h is limited to the band that the directions support, which makes sums of even its δ forms exact
for smooth data.
"""

import functools
from math import factorial

import numpy as np

from conetomo.kernels.directions import band_limit, fading, zonal_basis
from conetomo.kernels.jit import kernel
from conetomo.model.arrays import Array, refuse_infinity
from conetomo.sampled.kernels.angles import angle_weights

_TABLE = 2**15


@functools.cache
def kernel_series(degree: int, k: int, ndim: int) -> Array:
    """The coefficients of h(−t) in the zonal polynomials."""
    m = k - ndim + 1
    if m < 0:
        angles = np.pi / 2 + np.arange(-8, 9) * 0.1 / degree
        rule = angle_weights(angles, k, ndim)[0]
    else:  # Gauss's rule on each side of the jump
        x, w = np.polynomial.legendre.leggauss(min(degree, 400) + 20)
        pieces = -(-degree // 400)
        angles = ((x + 1) / 2 + np.arange(2 * pieces)[:, None]).ravel() * np.pi / 2 / pieces
        t = -np.cos(angles)
        rule = (
            np.tile(w, 2 * pieces) * np.pi / (4 * pieces) * t**m * np.sign(t) / (2 * factorial(m))
        )
    return zonal_basis(angles, degree, ndim) @ (rule * np.sin(angles) ** (ndim - 2))


def kernel_table(weights: Array, k: int, ndim: int, most: int | None = None) -> Array:
    """h(−t), limited in band, at even steps of t from −1 to 1."""
    degree = min(band_limit(weights, ndim), most or 10**6)
    series = kernel_series(degree, k, ndim) * fading(degree)
    steps = np.array_split(np.arccos(np.linspace(-1, 1, _TABLE + 1)), 16)
    return np.concatenate([series @ zonal_basis(part, degree, ndim) for part in steps])


def kernel_matrix(table: Array, axes: Array, directions: Array, weights: Array) -> Array:
    """weight × h(−σ·β), as (axis, direction)."""
    cosines = axes.astype(np.float32) @ directions.T.astype(np.float32)
    _look_up(cosines, np.append(table, table[-1]).astype(np.float32), weights.astype(np.float32))
    return cosines


@kernel
def _look_up(cosines: Array, table: Array, weights: Array) -> None:
    half = np.float32((len(table) - 2) / 2)
    for a in range(cosines.shape[0]):
        for d in range(cosines.shape[1]):
            at = max((cosines[a, d] + np.float32(1)) * half, np.float32(0))
            j = np.uint32(at)
            cosines[a, d] = weights[d] * (
                table[j] + (at - np.float32(j)) * (table[j + np.uint32(1)] - table[j])
            )


def filled(beams: Array, directions: Array) -> Array:
    """Beams (vertex, direction) with each NaN replaced by the mean of its measured neighbours.

    One that has none stays, and makes every sum of that vertex NaN.
    """
    if np.isfinite(beams).all():
        return beams
    from scipy.spatial import cKDTree

    refuse_infinity(beams)
    count = min(directions.shape[1] * (directions.shape[1] - 1) + 1, len(directions))
    neighbours = cKDTree(directions).query(directions, range(1, count + 1))[1]
    out = beams.copy()
    for row in np.flatnonzero(np.isnan(beams).any(axis=1)):
        for _ in range(2):
            gaps = np.flatnonzero(np.isnan(out[row]))
            near = out[row][neighbours[gaps]]
            known = (~np.isnan(near)).sum(axis=1)
            out[row, gaps] = np.where(known, np.nansum(near, axis=1) / np.maximum(known, 1), np.nan)
    return out
