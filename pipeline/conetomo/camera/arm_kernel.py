"""The ARM kernel: each event's angular response as a mixture of a few Gaussians.

An event's ARM is a Gaussian error, from the energy and position resolutions, plus the Doppler
broadening. All events have the same Gaussians. Their weights are fitted to that distribution, and
tabulated by the sizes of its two parts.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from conetomo.camera.matter import momentum_law
from conetomo.model.arrays import Array
from conetomo.model.materials import Material

# Each Gaussian is lowered to reach zero at 3 σ. These are its area and variance, for σ = 1.
AREA, VARIANCE = 2.43321, 0.91782
# The largest ratio between the widths of two components, and the largest width in radians.
_RATIO, _TOP = 2.3, 0.22
# The narrowest component is this quantile of the events' core widths. The widest reaches past this
# quantile of the Doppler broadening.
_SHARPEST, _FARTHEST = 0.1, 0.995
# A component with less weight than this is dropped, which saves projecting its circle.
_LEAST = 0.004
_NODES = 24
# The table's ranges: of the Gaussian error in radians, and of the Doppler radians per mc.
_SIGMAS, _SCALES = (1e-3, 0.6), (0.02, 300.0)


class Widths(NamedTuple):
    """For each cone: its Gaussian error, its Doppler radians per mc, and its scatterer's material.

    A component of variance v is centred at the cone's angle + `shift` + v × `skew`.
    """

    sigma: Array
    scale: Array
    kind: Array
    shift: Array
    skew: Array


def gaussian(arm_values: Array, width: Array | float) -> Array:
    """The truncated Gaussian as a probability density."""
    return np.maximum(np.exp(-0.5 * (arm_values / width) ** 2) - math.exp(-4.5), 0) / (AREA * width)


@dataclass(frozen=True)
class ArmKernel:
    sigmas: tuple[float, ...]
    table: Array  # (material, sigma, scale, component)

    @classmethod
    def of(cls, sample: Widths, materials: Sequence[Material], blur: float) -> ArmKernel:
        """Choose the components for cones like these. The image's cells add `blur`, in radians."""
        laws = [momentum_law(material) for material in materials]
        slow, fast = (
            np.array([np.interp(fraction, below, momenta) for momenta, below in laws])[sample.kind]
            for fraction in (0.4, _FARTHEST)
        )
        core = float(np.quantile(np.hypot(sample.sigma, slow * sample.scale), _SHARPEST))
        first = min(math.hypot(max(core, 1e-3), blur), math.hypot(_TOP / 2, blur))
        tail = float(np.quantile(np.hypot(2.8 * sample.sigma, fast * sample.scale), 0.8)) / 2
        last = max(math.hypot(min(tail, _TOP), blur), first)
        widths = np.geomspace(first, last, 1 + math.ceil(math.log(last / first, _RATIO) - 0.1))
        table = np.array([_fitted(law, widths, blur) for law in laws], np.float32)
        return cls(tuple(np.sqrt(widths**2 - blur**2).tolist()), table)

    def fwhm(self, mixture: Array) -> float:
        """The FWHM in radians of a mixture with these weights."""
        arm_values = np.geomspace(0.05 * self.sigmas[0], 3 * self.sigmas[-1], 600)
        density = mixture @ gaussian(arm_values, np.array(self.sigmas)[:, None])
        return 2 * float(np.interp(density[0] / 2, density[::-1], arm_values[::-1]))

    def mixture(self, widths: Widths) -> Array:
        """The weights, as (cone, component). Each row sums to 1."""
        places = [
            np.clip(np.log(np.maximum(values, low) / low) / math.log(high / low), 0, 1 - 1e-6)
            * (_NODES - 1)
            for values, (low, high) in ((widths.sigma, _SIGMAS), (widths.scale, _SCALES))
        ]
        (i, j), (u, v) = (
            (p.astype(int) for p in places),
            ((p % 1)[:, None].astype("f4") for p in places),
        )
        flat, at = self.table.reshape(-1, len(self.sigmas)), (widths.kind * _NODES + i) * _NODES + j
        low, high = (
            flat.take(row, axis=0) * (1 - v) + flat.take(row + 1, axis=0) * v
            for row in (at, at + _NODES)
        )
        mixture = low + u * (high - low)
        mixture *= mixture > _LEAST
        return mixture / mixture.sum(axis=1, keepdims=True)


def profiles_of(materials: Sequence[Material], kinds: Array) -> tuple[Array, Array]:
    """For events of those kinds: the Compton profile's widths in mc, and their weights."""
    laws = [_gaussians(momentum_law(material)) for material in materials]
    most = max(len(widths) for widths, _ in laws)
    padded = np.array([[np.pad(own, (0, most - len(own))) for own in law] for law in laws])
    return padded[kinds, 0], padded[kinds, 1]


def _gaussians(law: tuple[Array, Array]) -> tuple[Array, Array]:
    """The electrons' momenta as a mixture of Gaussians: their widths and their weights."""
    from scipy.optimize import nnls
    from scipy.special import erfc

    (momenta, below), widths = law, np.geomspace(1e-3, 0.4, 14)
    weights = 1 / np.sqrt(1.001 - below)
    mixture = nnls(
        erfc(momenta[:, None] / widths / 2**0.5) * weights[:, None], (1 - below) * weights
    )[0]
    return widths[mixture > 0], mixture[mixture > 0] / mixture.sum()


def _fitted(law: tuple[Array, Array], widths: Array, blur: float) -> Array:
    """The table of weights, by maximum likelihood. The widest component takes the far tails."""
    from scipy.special import erf

    edges = np.sinh(np.linspace(0, np.arcsinh(3 * widths[-1] / widths[0]), 41)) * widths[0]
    middles, (momenta, parts) = (edges[1:] + edges[:-1]) / 2, _gaussians(law)
    sigmas, scales = (np.geomspace(*limits, _NODES) for limits in (_SIGMAS, _SCALES))
    variances = VARIANCE * blur**2 + sigmas[:, None, None] ** 2 + (scales[:, None] * momenta) ** 2
    below = parts @ erf(edges / np.sqrt(2 * variances)[..., None])
    below[..., -1] = 1
    wanted = np.diff(below).reshape(-1, len(middles))
    gaussians = gaussian(middles, widths[:, None]) * np.diff(edges)
    gaussians /= gaussians.sum(axis=1, keepdims=True)
    mixture = np.full((len(wanted), len(widths)), 1 / len(widths))
    for _ in range(300):
        mixture *= np.einsum(
            "em,rm->er", wanted / (np.einsum("er,rm->em", mixture, gaussians) + 1e-30), gaussians
        )
        mixture = np.maximum(mixture, 1e-12)
    return mixture.reshape(_NODES, _NODES, -1)
