"""Where the camera looked: the events' axes on the sky, and the exposure."""

import math

import numpy as np

from conetomo.camera.acceptance import Acceptance
from conetomo.errors import warn
from conetomo.listmode.survey import Survey
from conetomo.model import column
from conetomo.model.arrays import Array
from conetomo.model.camera import Camera
from conetomo.model.sky import Pixels, axes_of

# The most directions times pointings that an exposure takes, and the most pointings.
_WORK, _POINTINGS = 3e7, 2000
# A pause of so many times the usual step between events is time in which the camera was off.
_PAUSE = 50


def is_pointed(survey: Survey) -> bool:
    return bool(np.isfinite(survey.low[column.POINTING_Z]).all())


def rotations_of(rows: Array) -> Array:
    """From the store's frame to the sky's. They are NaN where an event has no pointing."""
    with np.errstate(all="ignore"):
        return axes_of(rows[:, column.POINTING_X], rows[:, column.POINTING_Z])


def exposure(
    acceptance: Acceptance, camera: Camera, seconds: Array, survey: Survey, pixels: Pixels
) -> Array:
    """In cm² s. `seconds` are those of the views."""
    turns, spans = camera.poses().rotations, seconds
    if is_pointed(survey):
        turns, spans = _history(camera, seconds, survey)
    coarse = Pixels(min(pixels.nside, max(math.isqrt(int(_WORK / 12 / len(turns))), 8)))
    whole = acceptance.merged(1)
    values = sum(
        span * whole.towards(coarse.vectors @ turn) for turn, span in zip(turns, spans, strict=True)
    )
    return np.asarray(values)[coarse.holding(pixels.vectors)] / 100


def _history(camera: Camera, seconds: Array, survey: Survey) -> tuple[Array, Array]:
    """Pointings at even steps of the time that the camera was on, which the events' times show.

    Views that the camera states give the total; so they do if the events have no times.
    """
    sample = survey.sample[np.isfinite(rotations_of(survey.sample)).all(axis=(1, 2))]
    timed = sample[np.isfinite(sample[:, column.TIME])]
    shares, total = np.ones(len(sample)), float(seconds.sum())
    if len(timed) > 1 and np.ptp(timed[:, column.TIME]) > 0:
        sample = timed[np.argsort(timed[:, column.TIME])]
        steps = np.diff(sample[:, column.TIME])
        usual = np.median(steps[steps > 0])
        steps[steps > _PAUSE * usual] = usual
        shares = np.convolve(np.pad(steps, 1, "edge"), [0.5, 0.5], "valid")
        total = total if camera.view else float(shares.sum())
    elif not camera.view:
        warn("The events have no times, so the exposure is one second. Give a view its 'seconds'.")
    count = min(4 * len(sample), _POINTINGS)
    rows = sample[
        np.searchsorted(np.cumsum(shares), (np.arange(count) + 0.5) / count * shares.sum())
    ]
    views = np.nan_to_num(rows[:, column.VIEW]).astype(int) if camera.view else np.zeros(count, int)
    turns = rotations_of(rows) @ camera.poses().rotations[views]
    turns, repeats = np.unique(turns.round(4), axis=0, return_counts=True)
    return turns, total * repeats / count
