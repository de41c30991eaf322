"""The background beside point sources: photons from all directions, of an unknown spectrum.

A continuum does not give the angles and the deposits that the line gives, and the difference would
pass for sources. So events are sorted into classes by both, and each class has its own level.
An uneven background would pass for sources too. So broad patches of the sky have their own levels.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from conetomo.camera.cone_transmission import transmission_at
from conetomo.camera.trial_events import trial_events
from conetomo.listmode.model.instrument import Instrument
from conetomo.model import column
from conetomo.model.arrays import Array
from conetomo.model.points import fibonacci

# The classes by angle; the simulated events of each line; and how far from a line its peak ends.
_ANGLES, _EVENTS, _PEAK = 4, 12_000, 0.06
# The middles of the patches, and the cosine of the angle at which they fall to zero. Their FWHM is
# 55°. The sum round a cone is taken at so many azimuths.
_MIDDLES, _RIM, _AZIMUTHS = fibonacci(32).astype(np.float32), math.cos(math.radians(52)), 20
PATCHES = len(_MIDDLES)


def patches_towards(directions: Array) -> Array:
    """As (direction, patch)."""
    return np.square(np.maximum(np.einsum("dc,pc->dp", directions, _MIDDLES) - _RIM, 0))


def patches_round(axes: Array, across: Array, angles: Array, series: Array) -> Array:
    """Their means round those cones, times the camera's transmission."""
    out, other = np.zeros((len(axes), PATCHES), np.float32), np.cross(axes, across)
    middle, sines = np.cos(angles)[:, None] * axes, np.sin(angles)[:, None]
    for turn in (np.arange(_AZIMUTHS) + 0.5) * (2 * math.pi / _AZIMUTHS):
        directions = middle + sines * (math.cos(turn) * across + math.sin(turn) * other)
        passing = transmission_at(series, turn)[:, None].astype(np.float32)
        out += passing * patches_towards(directions.astype(np.float32))
    return out / _AZIMUTHS


@dataclass(frozen=True)
class Classes:
    """`shares` is (class, line): how a line's events from all over the sky divide among them."""

    lines: Array
    edges: Array
    shares: Array

    @classmethod
    def for_camera(cls, instrument: Instrument, is_unordered: bool) -> Classes | None:
        """None where the camera's physics alone does not give the shares."""
        camera, lines = instrument.physical, instrument.lines
        if not camera or len(instrument.pair_bands) or any(map(camera.calibration_at, lines)):
            return None
        trials = [
            trial_events(camera, instrument.selection, line, _EVENTS, is_unordered)
            for line in lines
        ]
        if min(len(own.angles) for own in trials) < _EVENTS / 10:
            return None
        angles = np.concatenate([own.angles for own in trials])
        edges = np.quantile(angles, np.arange(1, _ANGLES) / _ANGLES)
        found = cls(np.array(lines), edges, np.empty(0))
        numbers = (found._numbers(own.angles, own.deposits) for own in trials)
        counts = np.array([np.bincount(own, minlength=2 * _ANGLES) for own in numbers]).T + 1
        return replace(found, shares=counts / counts.sum(axis=0))

    def of(self, rows: Array) -> Array:
        return self._numbers(rows[:, column.ANGLE], rows[:, column.DEPOSIT])

    def _numbers(self, angles: Array, deposits: Array) -> Array:
        is_off_peak = np.abs(deposits[:, None] / self.lines - 1).min(axis=1) > _PEAK
        return np.searchsorted(self.edges, angles) + _ANGLES * is_off_peak
