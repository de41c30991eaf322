"""How much each event moves the totals of some regions. The covariance of the totals is the sum of
the products of those influences, since the events are independent.

A column of `totals` has a region's activity in each voxel, so it is the derivative of that total by
the logarithm of the image.
"""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy import float32 as f32

from conetomo.listmode.estimates.reduced import Reduced
from conetomo.model.arrays import Array

# The relative change of a voxel by which a prior's curvature is measured.
_PROBE = 0.003
# Conjugate gradients end once the residuals have fallen to this fraction, or after so many steps.
_RESIDUAL, _STEPS = 0.01, 400


def after_mlem(
    reduced: Reduced, first: Array, last: Array, sensitivity: Array, steps: int, totals: Any
) -> Array:
    """As (event, region), by the chain rule back through the iterations (Barrett, Wilson and Tsui,
    1994). The arrays have a value for each column of the reduced matrix.

    The iterations are repeated in the reduced system, and bent so that they end at the real image.
    """
    matrix, weight, images = reduced.matrix, reduced.weight, [first]

    def inverse_densities(image: Array) -> Array:
        return 1 / np.maximum(matrix @ image.astype(f32), f32(1e-12 * image.max()))

    for _ in range(steps):
        ratios = weight * (inverse_densities(images[-1]) @ matrix) / sensitivity
        images.append(np.maximum(images[-1] * ratios, 1e-12 * images[-1].max()))
    bend = np.clip(last / images[-1], 1e-3, 1e3)
    slopes = np.vstack([(reduced.summing @ totals).toarray(), np.zeros(totals.shape[1])])
    influences = np.zeros((len(matrix), totals.shape[1]))
    for step in reversed(range(steps)):
        image = images[step] * bend ** (step / steps)
        inverses = inverse_densities(image)
        ratios = np.maximum(weight * (inverses @ matrix), 1e-6 * sensitivity)
        moved = inverses[:, None] * (matrix @ (slopes / ratios[:, None]).astype(f32))
        slopes = slopes - weight * image[:, None] * ((inverses[:, None] * moved).T @ matrix).T
        influences += moved
    return weight**0.5 * influences


def at_minimum(
    reduced: Reduced,
    image: Array,
    sensitivity: Array,
    curvature: Any,
    pull: Array | None,
    damping: float,
    totals: Any,
) -> Array:
    """As (event, region): aᵀ H⁻¹ u / y, where H is the Hessian of the penalised likelihood.

    `image` and `sensitivity` are flat, and end with the background's; `curvature` is the prior's
    Hessian. The `damping` stands for the directions along which the fit had no time to move. The
    unknowns are scaled so that the likelihood's curvature is at most 1.

    If the prior's weight was chosen from the events, it varies between runs too. `pull` is what one
    standard deviation of it adds to the gradient, and the last row has the effect of that.
    """
    from scipy import sparse

    scales = np.sqrt(image / np.where(sensitivity > 0, sensitivity, np.inf))
    summing = sparse.block_diag([reduced.summing, [[1]]], "csr")
    densities = reduced.matrix @ (summing @ image).astype(f32)
    rows = reduced.matrix / np.maximum(densities, 1e-6 * np.median(densities))[:, None]
    summing, stretch = summing @ sparse.diags_array(scales), sparse.diags_array(scales)
    norms = np.sqrt(summing.power(2).sum(axis=1)).clip(1e-30)
    summing, rows = (sparse.diags_array(1 / norms) @ summing).astype(f32), rows * norms.astype(f32)
    fisher, spreading = f32(reduced.weight) * (rows.T @ rows), summing.T.tocsr()
    prior = stretch @ sparse.block_diag([curvature, [[0]]]) @ stretch
    prior = (prior + damping * sparse.eye_array(len(image))).astype(f32).tocsr()
    diagonal = np.abs(prior.diagonal()) + spreading.power(2) @ np.diag(fisher)

    wanted = sparse.vstack([totals, sparse.csr_array((1, totals.shape[1]))])
    # With a chosen weight, `map` scales its image to the events. Each then adds this to a total.
    each = totals.sum(axis=0) / (image @ sensitivity) * (pull is not None)
    wanted = (sparse.diags_array(scales / np.maximum(image, 1e-300)) @ wanted).tocsc()
    found = []
    for batch in (slice(first, first + 16) for first in range(0, totals.shape[1], 16)):
        own = wanted[:, batch].toarray(order="C") - np.outer(scales * sensitivity, each[batch])
        sizes = np.linalg.norm(own, axis=0).clip(1e-300)
        solution = _conjugate_gradients(
            lambda v: prior @ v + spreading @ (fisher @ (summing @ v)),
            (own / sizes).astype(f32),
            (1 / diagonal)[:, None],
        )
        by_event = reduced.weight**0.5 * (rows @ (summing @ solution) * sizes + each[batch])
        by_weight = 0 * sizes if pull is None else (scales[:-1] * pull) @ solution[:-1] * sizes
        found.append(np.vstack([by_event, by_weight]))
    return np.hstack(found)


def _conjugate_gradients(times: Callable[[Array], Array], wanted: Array, inverse: Array) -> Array:
    """For each column by itself. `inverse` is that of the matrix's diagonal."""
    solution, residual = np.zeros_like(wanted), wanted.copy()
    direction = inverse * residual
    first = size = np.einsum("ij,ij->j", residual, direction)
    for _ in range(_STEPS):
        product = times(direction)
        curvature = np.einsum("ij,ij->j", direction, product)
        is_open = (size > _RESIDUAL**2 * first) & (curvature > 0)
        if not is_open.any():
            break
        length = is_open * size / np.where(is_open, curvature, 1)
        solution += length * direction
        residual -= length * product
        scaled = inverse * residual
        before, size = size, is_open * np.einsum("ij,ij->j", residual, scaled)
        direction *= size / np.where(is_open, before, 1)
        direction += scaled
    return solution


def hessian_of(gradient: Callable[[Array], Array], image: Array, halo: int) -> Any:
    """A prior's, as a sparse matrix, for an image (line, z, y, x).

    Voxels that are farther apart than twice the halo are probed together.
    """
    from scipy import sparse

    period, base, entries = 2 * halo + 1, gradient(image), []
    steps = _PROBE * (image + 1e-6 * image.max(axis=(1, 2, 3), keepdims=True) + 1e-300)
    for colour in itertools.product(*(range(min(period, n)) for n in image.shape[1:])):
        probed = image.copy()
        own = (slice(None), *(slice(first, None, period) for first in colour))
        probed[own] += steps[own]
        rows = np.flatnonzero(change := (gradient(probed) - base).ravel())
        line, *along = np.unravel_index(rows, image.shape)
        along = [i + (c - i + halo) % period - halo for i, c in zip(along, colour, strict=True)]
        columns = np.ravel_multi_index((line, *along), image.shape, mode="clip")
        entries.append((change[rows] / steps.flat[columns], rows, columns))
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    # Of the two estimates of an element, the one from the larger step has less rounding in it.
    share = steps.flat[columns] / (steps.flat[columns] + steps.flat[rows])
    half = sparse.csr_array((values * share, (rows, columns)), shape=(image.size,) * 2)
    return half + half.T
