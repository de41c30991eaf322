"""The cones of an event from a continuous spectrum.

If its photon was absorbed, the energy is the sum of the deposits, and there is one cone. If it
escaped, it may have had any higher energy. Each bin then gets the mean of those cones, and a width
from their spread.
"""

from collections.abc import Iterator

import numpy as np

from conetomo.camera.detection import CameraErrors, Errors
from conetomo.model import column
from conetomo.model.arrays import Array
from conetomo.model.camera import ELECTRON_KEV
from conetomo.model.energy_bins import EnergyBins

# A photon that escaped is tried at so many energies of each bin.
_NODES = 5


def readings(
    bins: EnergyBins, camera: CameraErrors, rows: Array, errors: Errors, rays: Array
) -> Iterator[tuple[int, Array, Array, Array, Array | None]]:
    """For each fate and bin: its number, the energies, the angles, the probabilities, and for a
    photon that escaped the angles' standard deviation.
    """
    paths, sums = camera.paths(rows, rays), rows[:, column.DEPOSIT]
    sums, count = np.nan_to_num(sums).clip(bins.edges[0], bins.edges[-1]), len(bins.gains)
    angles, densities = _kinematics(rows, errors.first, sums)
    absorbed = densities * camera.fates(paths, rows, sums)[0] * bins.density(sums)
    for number in range(count):
        is_own = bins.holding(sums) == number
        yield number, sums, angles, absorbed * is_own * bins.correction(number, np.ones(1)), None

    for number in range(count):
        low = np.clip(bins.below(sums), number, number + 1)
        own, moments = np.flatnonzero(low < number + 1), np.zeros((4, len(rows)))
        some = (*(part[:, own].copy() for part in paths[:2]), paths[2][own])
        above = number + 1 - low[own]  # the fraction of the bin's photons
        for node in (np.arange(_NODES) + 0.5) / _NODES:
            energies = bins.quantiles(low[own] + node * above)
            tried, densities = _kinematics(rows[own], errors.first[own], energies)
            chances = densities * camera.fates(some, rows[own], energies)[1] * above / _NODES
            chances *= bins.correction(number, sums[own] / energies)
            moments[:, own] += chances * np.array([np.ones(len(own)), energies, tried, tried**2])
        is_open = moments[0] > 0
        energy, angle, square = moments[1:] / np.where(is_open, moments[0], 1)
        spread = np.sqrt(np.maximum(square - angle**2, 0))
        energy, angle = np.where(is_open, [energy, angle], [sums, angles])
        yield number, energy, angle, moments[0], spread


def _kinematics(rows: Array, variances: Array, energies: Array) -> tuple[Array, Array]:
    """The angles, and the Jacobian from a density in them to one in the first deposit. That is 0
    where the energy allows no angle.
    """
    first = rows[:, column.FIRST]
    left = np.maximum(energies - first, 1e-6 * energies)
    cosines = np.nan_to_num(1 - ELECTRON_KEV * first / (energies * left), nan=-2)
    angles, slope = np.arccos(cosines.clip(-1, 1)), ELECTRON_KEV / left**2
    sines = np.sqrt(np.sin(angles) ** 2 + np.minimum(slope * np.sqrt(variances), 1) + 1e-6)
    return angles, slope / sines * (first >= 0) * (cosines >= -1 - 1e-5)
