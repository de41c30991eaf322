"""The track of a camera that moves: its place and how it is turned, by time."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from conetomo.errors import InputError
from conetomo.model.arrays import Array
from conetomo.model.camera import Camera, Poses

# A step is a gap if it lasts more than so many usual steps and so many seconds; unless the camera
# moved less than so many mm and radians in it, and so has stood still.
_STEPS, _SECONDS, _STILL_MM, _STILL_TURN = 5, 0.5, 10.0, 0.01
# The variables of a store, each with its further dimension and its unit.
_STORED = {
    "track_time": ((), "s"),
    "track_position": (("track_component",), "mm"),
    "track_quaternion": (("quaternion_component",), None),
}
Span = tuple[float, float]
ALWAYS = (-np.inf, np.inf)


@dataclass(frozen=True, eq=False)
class Track:
    """The times rise. A point p of the camera lies at R(q) p + position, where the quaternion q has
    length 1 and its scalar last. Between two poses both are interpolated, except in a gap.
    """

    times: Array
    positions: Array
    quaternions: Array

    @classmethod
    def stored(cls, variables: Mapping[str, Any]) -> Track | None:
        if not variables.keys() & _STORED.keys():
            return None
        try:
            track = cls(*(np.array(variables[n].transpose("track", ...), float) for n in _STORED))
            is_whole = (track.positions.shape[1], track.quaternions.shape[1]) == (3, 4)
            if is_whole and (np.diff(track.times) > 0).all() and np.isfinite(track.turns).all():
                return track
        except (KeyError, IndexError, ValueError):
            pass
        raise InputError("The store's track is damaged. Import the events again.")

    def coordinates(self) -> dict[str, Any]:
        pairs = zip(_STORED.items(), (self.times, self.positions, self.quaternions), strict=True)
        return {
            name: (("track", *dims), values, {"units": unit} if unit else {})
            for (name, (dims, unit)), values in pairs
        }

    def digest(self) -> str:
        table = np.column_stack([self.times, self.positions, self.quaternions])
        return hashlib.sha256(table.tobytes()).hexdigest()[:16]

    @cached_property
    def lengths(self) -> Array:
        """Of each step."""
        return np.linalg.norm(np.diff(self.positions, axis=0), axis=1)

    @cached_property
    def turns(self) -> Array:
        """The angle of each step."""
        cosines = np.abs(np.einsum("ij,ij->i", self.quaternions[1:], self.quaternions[:-1]))
        return 2 * np.arccos(np.minimum(cosines, 1))

    @cached_property
    def is_gap(self) -> Array:
        """For each step."""
        steps = np.diff(self.times)
        is_long = steps > max(_STEPS * np.median(steps), _SECONDS)
        return is_long & ((self.lengths > _STILL_MM) | (self.turns > _STILL_TURN))

    @cached_property
    def _live(self) -> Array:
        """The seconds outside the gaps, up to each pose."""
        return np.append(0, np.cumsum(np.diff(self.times) * ~self.is_gap))

    def _steps_at(self, times: Array) -> Array:
        return (np.searchsorted(self.times, times, "right") - 1).clip(0, len(self.times) - 2)

    def is_outside(self, times: Array) -> Array:
        return (times < self.times[0]) | (times > self.times[-1])

    def is_in_gap(self, times: Array) -> Array:
        steps = self._steps_at(times)
        return self.is_gap[steps] & (times > self.times[steps]) & (times < self.times[steps + 1])

    def live_until(self, times: Any) -> Array:
        return np.interp(times, self.times, self._live)

    def seconds(self, span: Span = ALWAYS) -> float:
        return float(np.ptp(self.live_until(span)))

    def at(self, times: Array) -> Poses:
        """The poses at those times, each for no seconds. A time of NaN has the first pose."""
        from scipy.spatial.transform import Rotation

        steps = self._steps_at(times := np.where(np.isnan(times), self.times[0], times))
        parts = (times - self.times[steps]) / (self.times[steps + 1] - self.times[steps])
        parts, angles = parts.clip(0, 1)[:, None], np.maximum(self.turns[steps, None] / 2, 1e-6)
        first, second = self.quaternions[steps], self.quaternions[steps + 1]
        signs = np.where(np.einsum("ij,ij->i", first, second) < 0, -1, 1)[:, None]
        between = np.sin((1 - parts) * angles) * first + signs * np.sin(parts * angles) * second
        places = self.positions[steps] * (1 - parts) + self.positions[steps + 1] * parts
        rotations = Rotation.from_quat(between).as_matrix() if len(times) else np.empty((0, 3, 3))
        return Poses(rotations, places, np.zeros(len(times)))

    def even_times(self, count: int, span: Span = ALWAYS, is_jittered: bool = True) -> Array:
        """One in each of so many equal parts of the live time. The jitter keeps them from falling
        in with a walker's steps.
        """
        offsets = np.random.default_rng(0).random(count) if is_jittered else 0.5
        first, last = self.live_until(span)
        live = first + (np.arange(count) + offsets) / count * (last - first)
        steps = (np.searchsorted(self._live, live, "right") - 1).clip(0, len(self.times) - 2)
        return self.times[steps] + live - self._live[steps]

    def poses(self, count: int, span: Span = ALWAYS, is_jittered: bool = True) -> Poses:
        """As so many views, which share the live time."""
        poses = self.at(self.even_times(count, span, is_jittered))
        return poses._replace(seconds=np.full(count, self.seconds(span) / count))

    def count_for(self, length: float, turn: float, most: int) -> int:
        """How many views it takes, if each is to cover about so many mm and radians."""
        steps = np.maximum(self.lengths / length, self.turns / turn)[~self.is_gap].sum()
        return int(np.clip(steps, min(64, most), most))

    def summary(self) -> str:
        gaps = np.diff(self.times)[self.is_gap]
        text = f"{len(self.times):,} poses over {self.lengths[~self.is_gap].sum() / 1000:.4g} m"
        plural = "s" * (len(gaps) > 1)
        return text + (f", with {len(gaps)} gap{plural} of {gaps.sum():.4g} s" if len(gaps) else "")


def carried(camera: Camera | None) -> Camera:
    """The camera for a track, which takes the place of its views."""
    if not (camera and camera.is_physical):
        raise InputError("A track needs a `--camera` whose boxes name their 'material'.")
    poses = camera.poses()
    is_unmoved = np.allclose(poses.rotations, np.eye(3)) and not poses.translations.any()
    if len(poses.seconds) > 1 or not is_unmoved:
        raise InputError("The track gives the camera's poses, so its file must have no [[view]].")
    return camera.model_copy(update={"view": None})
