"""The spectrum within the bins, from the summed deposits of all the events.

The sensitivity changes several-fold across a wide bin, and a line in it has its own cones. So the
spectrum is first unfolded in fine steps, with no regard to where the photons came from.
"""

from dataclasses import replace

import numpy as np

from conetomo.camera.detection import CameraErrors
from conetomo.camera.trial_events import trial_events
from conetomo.graph.tasks import task
from conetomo.model import column
from conetomo.model.arrays import Array
from conetomo.model.camera import Camera
from conetomo.model.energy_bins import EnergyBins
from conetomo.model.selection import Selection
from conetomo.runtime.compute import compute

# The simulated events at each step, and the iterations of MLEM.
_EVENTS, _ITERATIONS = 600, 60
# Those at each bin that a calibration holds for.
_CORRECTING_EVENTS = 3000
# No step holds less than this fraction of what a flat spectrum in its bin would give it.
_FLOOR = 0.05


def shaped(
    bins: EnergyBins, camera: CameraErrors, selection: Selection, sample: Array, is_unordered: bool
) -> EnergyBins:
    """With the shares and the gains for a sample of events."""
    # The photons are taken to come from about where the cones' axes point.
    ends = camera.located(camera.completed(sample[:: len(sample) // 500 + 1]))[0]
    axes = (ends[0] - ends[1]) / np.linalg.norm(ends[0] - ends[1], axis=1, keepdims=True)
    how = (_EVENTS, is_unordered, ends[0].mean(axis=0) + 1e4 * axes)
    jobs = (task("spectrum", trial_events, camera.camera, selection, e, *how) for e in bins.middles)
    trials, logs = compute(*jobs), np.log(bins.middles / bins.middles.mean())
    simulated, fractions = np.array([(len(own.deposits), own.fraction) for own in trials]).T
    bins, owners = _corrected(bins, camera.camera, *how[1:]), bins.holding(bins.middles)
    if (is_known := simulated > 20).sum() < 6:
        return bins
    response = np.array(
        [
            np.histogram(own.deposits, bins.steps, weights=bins.correction(n, own.deposits / e))[0]
            for own, n, e in zip(trials, owners, bins.middles, strict=True)
        ]
    )

    # From here on a step's value is its events, and its efficiency a smooth fit.
    totals = np.maximum(response.sum(axis=1), 1e-3)
    response /= totals[:, None]
    counts, events = np.histogram(sample[:, column.DEPOSIT], bins.steps)[0], np.ones(len(trials))
    for _ in range(_ITERATIONS):
        events *= response @ (counts / np.maximum(events @ response, 1e-30))
    fit = np.polyfit(logs[is_known], np.log(fractions[is_known]), 4, w=simulated[is_known] ** 0.5)

    def efficiency(energies: Array) -> Array:
        at = np.log(energies / bins.middles.mean()).clip(*logs[is_known][[0, -1]])
        return np.exp(np.polyval(fit, at))

    photons = events / efficiency(bins.middles) * simulated / totals
    shares = photons / np.maximum(np.bincount(owners, photons), 1e-300)[owners]
    shares = np.maximum(shares, _FLOOR * bins.shares)
    bins = replace(bins, shares=shares / np.bincount(owners, shares)[owners])
    means = np.bincount(owners, bins.shares * efficiency(bins.middles) * (simulated > 0))
    bins = replace(bins, gains=means / efficiency(np.array(bins.typical)))
    return _corrected(bins, camera.camera, *how[1:])


def _corrected(bins: EnergyBins, camera: Camera, is_unordered: bool, sources: Array) -> EnergyBins:
    """A calibration gives a factor for the events above each of some sums. This takes those apart,
    into factors for the events between the sums.
    """
    calibrated, tables = camera.calibrated_for(bins.typical), []
    for energy in bins.typical:
        own = calibrated.calibration_at(energy)
        rows = sorted((row.sum, row.factor) for row in own.efficiency) if own else []
        sums, factors = np.transpose(rows or [(0, camera.efficiency or 1.0)])
        if len(rows) > 1:
            how = (energy, _CORRECTING_EVENTS, is_unordered, sources)
            deposits = trial_events(camera, Selection((energy,)), *how).deposits
            above = np.append((deposits >= sums[:, None]).sum(axis=1), 0)
            found = -np.diff(above * np.append(factors, 0)) / np.maximum(-np.diff(above), 1)
            factors = np.clip(found, 0.1 * factors, 10 * factors)
        tables.append(np.column_stack([sums / energy, factors]))
    return replace(bins, corrections=tuple(tables))
