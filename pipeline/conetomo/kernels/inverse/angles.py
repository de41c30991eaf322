"""Weights that turn a sum over the sampled angles into G = ∫ C(ψ) h(−cos ψ) dψ.

With m = k − n + 1, h(t) = tᵐ sgn(t) / (2 m!) for m ≥ 0, and δ^(−m−1)(t) below. The weights
integrate local polynomial fits of C against h exactly, so neither a δ nor the jump of sgn needs
a sample at 90°.

h may be changed by any multiple of tᵐ, which the later derivatives remove. Where the angles
cover one side of 90° only, h is therefore doubled on that side and zero on the other.
"""

from math import factorial

import numpy as np

from conetomo.errors import InputError
from conetomo.model.arrays import Array

_RIGHT = np.pi / 2
# The most by which an interpolant may magnify the samples' errors before it gives way to a fit.
_STABLE = 3.0


def angle_weights(angles: Array, k: int, ndim: int) -> Array:
    """One weight for each angle, in the order given."""
    distinct, which, repeats = np.unique(
        np.round(angles, 9), return_inverse=True, return_counts=True
    )
    m = k - ndim + 1
    if m < 0:
        weights = _at_right_angle(distinct, -m - 1)
    else:
        weights = _over_sides(distinct, m, ndim)
    return (weights / repeats)[which]


def _reaches(angles: Array, target: float) -> bool:
    """Whether `target` is no farther from the samples than they are from each other there."""
    distance = np.abs(angles - target)
    if distance.min() < 1e-6:
        return True
    near = np.sort(angles[np.argsort(distance)[:9]])
    return len(near) > 1 and bool(distance.min() <= 2.5 * np.median(np.diff(near)) + 0.01)


def _refuse(angles: Array, need: str) -> InputError:
    return InputError(
        f"The {len(angles)} angles run from {np.degrees(angles[0]):.4g}° to "
        f"{np.degrees(angles[-1]):.4g}°, but for this k method 'radon' needs {need}. "
        "Check the 'units' attribute of 'angle', or supply the missing angles."
    )


def _at_right_angle(angles: Array, derivative: int) -> Array:
    """Weights for δ, which gives C(90°), and δ′, which gives −C′(90°)."""
    if len(angles) <= derivative or not _reaches(angles, _RIGHT):
        raise _refuse(angles, "angles next to 90°")
    weights = np.zeros(len(angles))
    # A slope taken from one side needs a fifth sample to be as accurate as a centred one. That
    # magnifies noise, so it is kept for steps of over a degree.
    beyond = not angles[0] + 1e-6 < _RIGHT < angles[-1] - 1e-6
    coarse = np.ptp(angles[np.argsort(np.abs(angles - _RIGHT))[:2]]) > np.radians(1)
    near, fit = _local_fit(angles, _RIGHT, np.array([_RIGHT]), 4 + derivative * (beyond and coarse))
    weights[near] = -fit[1] if derivative else fit[0]
    return weights


def _over_sides(angles: Array, m: int, ndim: int) -> Array:
    sides = [pole for pole in (0.0, np.pi) if _covers(angles, pole)]
    if not sides:
        raise _refuse(angles, "them from 0° to 90°, or from 90° to 180°, with no wide gap")
    # C / sinⁿ⁻² ψ is even about both poles, so mirrored samples extend it there.
    source = np.arange(len(angles))
    nodes, signs = angles, np.ones(len(angles))
    for pole in sides:
        apart = np.flatnonzero(np.abs(angles - pole) > 1e-6)
        nodes = np.concatenate([nodes, 2 * pole - angles[apart]])
        source = np.concatenate([source, apart])
        signs = np.concatenate([signs, np.full(len(apart), (-1.0) ** ndim)])

    x, w = np.polynomial.legendre.leggauss(4 + m // 2)
    weights = np.zeros(len(angles))
    for pole in sides:
        low, high = sorted((pole, _RIGHT))
        # One parabola for each angle's own bin: on even bins, the midpoint rule corrected at 90°.
        edges = np.unique(np.clip([low, *(angles[1:] + angles[:-1]) / 2, high], low, high))
        for middle, half in zip(edges[:-1] + np.diff(edges) / 2, np.diff(edges) / 2, strict=True):
            points = middle + half * x
            t = -np.cos(points)
            kernel = t**m * np.sign(t) / (len(sides) * factorial(m))
            near, fit = _local_fit(nodes, middle, points, 3)
            moments = (half * w * kernel) @ np.vander(half * x, len(fit), increasing=True)
            np.add.at(weights, source[near], signs[near] * (moments @ fit))
    return weights


def _covers(angles: Array, pole: float) -> bool:
    """Whether the samples span the angles between a pole and 90°."""
    side = angles[np.abs(angles - pole) <= _RIGHT + 1e-6]
    if len(side) < 2:
        return False
    # Cones near a pole are thin, and bins even in cos ψ leave them sparse: allow for that.
    gaps = np.diff(np.unique([pole, _RIGHT, *side]))
    return (
        bool(gaps.max() <= np.pi / 4 + 1e-6) and _reaches(side, pole) and _reaches(angles, _RIGHT)
    )


def _local_fit(nodes: Array, center: float, points: Array, order: int) -> tuple[Array, Array]:
    """The nodes near `center`, and the matrix from their values to Taylor coefficients there.

    The fit is a polynomial through the nearest `order` nodes. Where those bunch together, it takes in
    more of them, by least squares, until its values at `points` are stable.
    """
    distance = np.abs(nodes - center)
    ranked = np.sort(distance)
    count = order
    while True:
        reach = max(ranked[min(count, len(nodes)) - 1], 1e-6)
        near = np.flatnonzero(distance <= reach + 1e-7)
        terms = min(order, len(near))
        basis = np.vander((nodes[near] - center) / reach, terms, increasing=True)
        fit = np.linalg.pinv(basis) / reach ** np.arange(terms)[:, None]
        gain = np.abs(np.vander(points - center, terms, increasing=True) @ fit).sum(axis=1).max()
        one_sided = not nodes[near].min() <= center <= nodes[near].max()
        if gain <= _STABLE * (4 if one_sided else 1) or count >= min(len(nodes), 16):
            return near, fit
        count += 1
