"""Photons that scatter in the object, and still pass the energy window.

They have lost little energy, so they have turned by little, and nearly as many are turned towards
the camera as away from it. So they act as a smaller attenuation, together with a wider cone. The
deposits' sum tells how likely an event is to be one of them, and how far it was turned.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from conetomo.camera.scattering import klein_nishina, total_klein_nishina
from conetomo.camera.transmission import Attenuation
from conetomo.model.arrays import Array
from conetomo.model.camera import ELECTRON_KEV

# The steps along each path through the object, and over the scattering angle.
_STEPS, _ANGLES = 8, 400
# Photons that escape from the camera leave a continuum below the peak, with about so many times its
# events.
_ESCAPES = 0.5


class Lobe(NamedTuple):
    """For each event: the probability that its photon scattered; and if so, the keV that it had
    left, and the variance in radians of the direction that it came from.
    """

    chance: Array
    energy: Array
    variance: Array


@dataclass(frozen=True)
class ObjectScatter:
    """For one line.

    `passing` is the fraction of the scatters after which a photon still passes the window. `odds`
    is the events that scattered over those that did not. `leverage` is the mean square of how far
    along its way to the camera a photon scatters, which is what turns it as the camera sees it.
    """

    line: float
    passing: float
    odds: float
    leverage: float

    @classmethod
    def of(
        cls,
        attenuation: Attenuation,
        number: int,
        line: float,
        passing: float,
        vertices: Array,
        sources: tuple[Array, Array],
    ) -> ObjectScatter:
        """`attenuation` is the true one, and `number` is the line's in it. `sources` has points,
        and what each emits.
        """
        (points, emitted), steps = sources, np.arange(_STEPS + 1) / _STEPS
        scattered = turned = 0.0
        for vertex in vertices:
            way = (vertex + steps[:, None, None] * (points - vertex)).reshape(-1, 3)
            depths = -np.log(attenuation.passing(number, vertex, way).clip(1e-30))
            depths = depths.reshape(_STEPS + 1, -1)
            direct = emitted * np.exp(-depths[-1]) / (np.square(points - vertex).sum(axis=1) + 1)
            more = direct * np.expm1(passing * depths[-1]) / max(direct.sum(), 1e-300)
            squares = (1 - steps[1:] + 0.5 / _STEPS) ** 2 @ np.diff(depths, axis=0)
            scattered += float(more.sum())
            turned += float(more @ (squares / np.maximum(depths[-1], 1e-9)))
        return cls(line, passing, scattered / len(vertices), turned / (scattered or 1))

    def lobe(self, sums: Array, sigmas: Array) -> Lobe:
        """For events with these sums of deposits, which have those standard deviations."""
        from scipy.special import log_ndtr

        z = np.nan_to_num((self.line - sums) / sigmas).clip(-30, 1e3)
        # The Gaussian over its integral, which gives the mean loss of those that lost any.
        hazard = np.exp(-z * z / 2 - log_ndtr(z)) / math.sqrt(2 * math.pi)
        energy = np.maximum(self.line - sigmas * (z + hazard), _least_energy(self.line))
        fall = ELECTRON_KEV * (1 / energy - 1 / self.line)
        density = 2 * np.pi * klein_nishina(1 - fall, self.line) * ELECTRON_KEV / energy**2
        density *= self.odds / max(self.passing, 1e-9) / total_klein_nishina(self.line)
        chance = density / (density + hazard / sigmas + _ESCAPES / self.line)
        return Lobe(chance, energy, fall * self.leverage)


def _least_energy(line: float) -> float:
    return line / (1 + 2 * line / ELECTRON_KEV)


def passing_fraction(line: float, window: Sequence[float], sigma: float) -> float:
    """The photons that pass the window after one scatter, over those that would without it.

    `sigma` is the standard deviation of the summed deposits.
    """
    from scipy.special import ndtr

    def passes(energy: Array | float) -> Array:
        return ndtr((window[1] - energy) / sigma) - ndtr((window[0] - energy) / sigma)

    halves = (np.arange(_ANGLES) + 0.5) / _ANGLES  # the sine of half the angle
    weights = klein_nishina(1 - 2 * halves**2, line) * halves
    passed = weights @ passes(line / (1 + 2 * halves**2 * line / ELECTRON_KEV)) / weights.sum()
    return float(min(passed / max(passes(line), 1e-9), 1))
