"""From a test statistic to a significance, in σ of a one-sided Gaussian.

A search is allowed for by the Euler characteristic of a smooth random field (Worsley et al., 1996;
Vitells and Gross, 2011). The field's roughness comes from the events' own Fisher information.
"""

import itertools
import math

import numpy as np

from conetomo.model.arrays import Array


def local_significance(statistic: float, strengths: int) -> float:
    """At one place, for so many fitted numbers that cannot be negative (Chernoff, 1954)."""
    from scipy import special

    if statistic <= 0 or strengths == 1:
        return math.sqrt(max(statistic, 0))
    degrees = np.arange(1, strengths + 1) / 2
    with np.errstate(divide="ignore"):
        tails = np.log(special.gammaincc(degrees, statistic / 2))
    far = (degrees - 1) * math.log(statistic / 2) - statistic / 2 - special.gammaln(degrees)
    weights = special.binom(strengths, 2 * degrees) / 2**strengths
    chance = special.logsumexp(np.where(np.isfinite(tails), tails, far), b=weights)
    return max(-float(special.ndtri_exp(chance)), 0.0)


def searched_sizes(roughness: Array, extent: Array | None) -> Array:
    """The region's count, length, half area and volume, in units of the field's correlation length.

    `roughness` has the covariance of the field's gradient at even places. The region is a box of
    that extent, or else the whole sky.
    """
    density = float(np.sqrt(np.linalg.det(roughness).clip(0)).mean())
    if extent is None:
        return np.array([2, 0, 4 * math.pi * density, 0])
    sides = extent * np.sqrt(np.diagonal(roughness, axis1=1, axis2=2).clip(0)).mean(axis=0)
    area = sum(a * b for a, b in itertools.combinations(sides, 2))
    return np.array([1, sides.sum(), area, extent.prod() * density])


def global_significance(local: float, sizes: Array) -> float:
    """Of the highest peak in a region of those `searched_sizes`."""
    from scipy import special

    terms = np.array([1, local, max(local**2 - 1, 0)]) / (2 * math.pi) ** np.array([1, 1.5, 2])
    peaks = np.logaddexp(
        math.log(sizes[0]) + special.log_ndtr(-local),
        math.log(sizes[1:] @ terms + 1e-300) - local**2 / 2,
    )
    chance = peaks if peaks < -20 else math.log(-math.expm1(-math.exp(peaks)))
    return max(-float(special.ndtri_exp(chance)), 0.0)


def radius_holding(covariance: Array, fraction: float) -> float:
    """Of the circle that holds that fraction of a Gaussian in two dimensions."""
    from scipy.optimize import brentq

    turns, variances = np.linspace(0, np.pi, 32, False), np.linalg.eigvalsh(covariance).clip(0)
    if not variances[1]:
        return 0.0
    along = variances @ np.array([np.cos(turns + 0.05) ** 2, np.sin(turns + 0.05) ** 2])
    outside = lambda radius: np.exp(-(radius**2) / (2 * along)).mean() - (1 - fraction)  # noqa: E731
    return float(brentq(outside, 0, 10 * variances[1] ** 0.5, xtol=1e-6 * variances[1] ** 0.5))
