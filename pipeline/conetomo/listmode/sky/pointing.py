"""Where the camera looked: the events' axes on the sky, the Earth's shadow, the exposure map."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from conetomo.camera.acceptance import Acceptance
from conetomo.graph.blocks import lazy
from conetomo.listmode.model.exposure import Exposure
from conetomo.listmode.survey import Survey
from conetomo.model import column
from conetomo.model.arrays import Array
from conetomo.model.camera import Poses
from conetomo.model.events import EventData
from conetomo.model.orientation import Orientation
from conetomo.model.sky import Pixels, axes_of
from conetomo.runtime.compute import compute

# The most directions times pointings that an exposure map takes, and the most pointings.
_WORK, _POINTINGS = 6e7, 4000


def is_pointed(survey: Survey) -> bool:
    return bool(np.isfinite(survey.low[column.POINTING_Z]).all())


def rotations_of(rows: Array) -> Array:
    """From the store's frame to the sky's. They are NaN where an event has no pointing."""
    with np.errstate(all="ignore"):
        return axes_of(rows[:, column.POINTING_X], rows[:, column.POINTING_Z])


@dataclass(frozen=True)
class Earth:
    """The Earth hides a part of each event's circle.

    The circle is cut `margin` radians below the limb, since the response lets it pass that far
    from a source which is just above.
    """

    orientation: Orientation
    margin: float

    def cuts(self, times: Array) -> Array:
        """Rows of the zenith, and of the cosine from it below which a circle is hidden."""
        zenith, limb = self.orientation.horizon(times)
        cuts = np.column_stack([zenith, np.cos(np.minimum(limb + self.margin, np.pi))])
        return np.where(np.isnan(times)[:, None], [0, 0, 0, -1], cuts)


@dataclass(frozen=True)
class Pointings:
    """Rotations from the camera's frame to the sky's, with the seconds spent in each.

    With the Earth, `horizons` has rows of the zenith and of the angle from it to the limb.
    """

    rotations: Array
    seconds: Array
    horizons: Array | None = None

    @classmethod
    def of(cls, data: EventData, poses: Poses, exposure: Exposure, pointed: bool) -> Pointings:
        views, orientation = poses.rotations, exposure.orientation
        if not pointed:
            return cls(views, poses.seconds)
        if orientation and len(orientation.times) > 1:
            times, own, seconds = _along_orientation(orientation, exposure)
            rotations = orientation.at(times)
        else:
            rotations, times, own, seconds = _along_events(data, exposure)
        rows = (rotations @ views[own]).reshape(-1, 9)
        if orientation and orientation.has_earth:
            rows = np.column_stack([rows, *orientation.horizon(np.nan_to_num(times))])
        rows, owners = np.unique(rows.round(4), axis=0, return_inverse=True)
        horizons = rows[:, 9:] if rows.shape[1] > 9 else None
        return cls(rows[:, :9].reshape(-1, 3, 3), np.bincount(owners.ravel(), seconds), horizons)

    def exposure_maps(self, acceptance: Acceptance, pixels: Pixels, margin: float) -> Array:
        """In cm² s: with the Earth's shadow, and without it. `margin` is that of `Earth`.

        A pixel that the Earth nearly always hides still gets the circles that pass within the
        margin and its own width of it. Divided by its tiny exposure, they would make it the
        brightest; so it counts at least half the exposure that it has with a limb so much lower.
        """
        side = max(math.isqrt(int(_WORK / 12 / len(self.seconds))), 8)
        coarse, whole = Pixels(min(pixels.nside, side)), acceptance.merged(1)
        sharp, wide, unhidden = np.zeros((3, coarse.count))
        for number, (rotation, seconds) in enumerate(
            zip(self.rotations, self.seconds, strict=True)
        ):
            unhidden += (values := seconds * whole.towards(coarse.vectors @ rotation) / 100)
            if self.horizons is not None:
                *zenith, limb = self.horizons[number]
                heights = coarse.vectors @ zenith
                # A pixel on the limb counts in part.
                sharp += values * np.clip(0.5 + (heights - np.cos(limb)) / coarse.side, 0, 1)
                wide += values * (heights > np.cos(min(limb + margin + coarse.side, np.pi)))
        seen = unhidden if self.horizons is None else np.maximum(sharp, wide / 2) * (sharp > 0)
        return np.array([seen, unhidden])[:, coarse.containing(pixels.vectors)]


def _even_steps(count: int) -> Array:
    """One number in each of `count` equal parts of 0 to 1, jittered so as not to alias with an
    orbit.
    """
    return (np.arange(count) + np.random.default_rng(0).random(count)) / count


def _counts(exposure: Exposure) -> list[tuple[int, int]]:
    """Each view that has any seconds, and its number of pointings."""
    counts = np.ceil(_POINTINGS * exposure.seconds / exposure.seconds.sum()).astype(int)
    return [(view, count) for view, count in enumerate(counts.tolist()) if count]


def _along_orientation(orientation: Orientation, exposure: Exposure) -> tuple[Array, Array, Array]:
    """Times at even steps of the live time, with their views and their seconds."""
    clock, found = exposure.clock, []
    for view, count in _counts(exposure):
        own = clock.times[(clock.views == view) & np.isfinite(clock.times)]
        is_a_part = len(exposure.seconds) > 1 and len(own) > 1
        first, last = orientation.live_until(
            (own.min(), own.max()) if is_a_part else exposure.time_range
        )
        times = orientation.when_live(first + _even_steps(count) * (last - first))
        found.append((times, np.full(count, view), np.full(count, exposure.seconds[view] / count)))
    times, views, seconds = map(np.concatenate, zip(*found, strict=True))
    return times, views, seconds


def _along_events(data: EventData, exposure: Exposure) -> tuple[Array, Array, Array, Array]:
    """The rotations of events at even steps of the time, and their times, views and seconds.

    Events with no pointing are left out of the image, and so is the time that they stand for.
    """
    clock, found = exposure.clock, []
    x, z = compute(*(lazy(data.variables[f"pointing_{n}"])[:: clock.stride] for n in "xz"))
    is_known = np.isfinite(x + z).all(axis=1)
    for view, count in _counts(exposure):
        own = clock.views == view
        own = own if (own & is_known).any() else np.ones(len(own), bool)
        weights = clock.seconds * own if (clock.seconds * own * is_known).any() else 1.0 * own
        ends = np.cumsum(weights * is_known)
        seconds = exposure.seconds[view] * ends[-1] / weights.sum() / count
        chosen = np.searchsorted(ends, _even_steps(count) * ends[-1])
        found.append((chosen, np.full(count, view), np.full(count, seconds)))
    chosen, views, seconds = map(np.concatenate, zip(*found, strict=True))
    return (
        axes_of(x[chosen].astype(float), z[chosen].astype(float)),
        clock.times[chosen],
        views,
        seconds,
    )
