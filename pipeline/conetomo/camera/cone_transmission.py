"""The camera's transmission to an event's vertex, by the azimuth round its cone.

It is the square of a short Fourier series, so it is smooth and never negative.
"""

import math
from typing import Any

import numpy as np

from conetomo.camera.detection import CameraErrors
from conetomo.camera.response import Response, Terms
from conetomo.model.arrays import Array

# The series has a constant, and then the cosine and the sine of the azimuth and of twice that.
SERIES = 5
_TURNS = (np.arange(12) + 0.5) * (math.pi / 6)
_WAVES = np.array([np.ones(12), *(f(n * _TURNS) for n in (1, 2) for f in (np.cos, np.sin))])


def across_of(axes: Array) -> Array:
    """The unit vectors across those axes from which the azimuth counts."""
    across = np.cross(axes, np.where(np.abs(axes[..., :1]) < 0.6, [1.0, 0, 0], [0, 1.0, 0]))
    return across / np.linalg.norm(across, axis=-1, keepdims=True)


def transmission_series(
    response: Response, rows: Array, terms: Terms, reach: float = math.inf
) -> Array:
    """As (event, term, `SERIES`). Only boxes within `reach` mm of a vertex cast a shadow."""
    out = np.zeros((*terms.cones.shape[:2], SERIES))
    out[..., 0] = 1
    if isinstance(camera := response.detection, CameraErrors):
        is_needed: Any = terms.weights.any(axis=2)
        is_needed[:, 0] = np.isfinite(rows[:, 0])
        for term, own in enumerate(is_needed.T):
            cones = terms.cones[own, term]
            passing = camera.round_cones(rows[own], cones, across_of(cones[:, 3:6]), _TURNS, reach)
            fit = _WAVES / (_WAVES**2).sum(axis=1, keepdims=True)
            out[own, term] = np.einsum("et,wt->ew", np.sqrt(passing), fit)
    return out


def transmission_at(series: Array, turn: float) -> Array:
    waves = [1, *(f(n * turn) for n in (1, 2) for f in (math.cos, math.sin))]
    return np.square((series * waves).sum(axis=-1))


def mean_transmission(series: Array) -> Array:
    return series[..., 0] ** 2 + np.square(series[..., 1:]).sum(axis=-1) / 2
