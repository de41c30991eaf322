"""A spacecraft's or a balloon's orientation by time, with its live time and the Earth's place."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from conetomo.errors import InputError
from conetomo.model.arrays import Array
from conetomo.model.sky import axes_of

EARTH_RADIUS_KM = 6378.0
# The coordinates of a store of events that keep it, along the dimension `orientation`.
COORDINATES = {
    "times": ("orientation_time", "s"),
    "x": ("orientation_x", None),
    "z": ("orientation_z", None),
    "live": ("live_time", "s"),
    "altitude": ("altitude", "km"),
    "zenith": ("zenith", None),
}


@dataclass(frozen=True)
class Orientation:
    """`x` and `z` are the camera's axes, and `zenith` points away from the Earth: Galactic unit
    vectors. `live` has the seconds for which the camera took data, from each time to the next.
    """

    times: Array
    x: Array
    z: Array
    live: Array | None = None
    altitude: Array | None = None
    zenith: Array | None = None

    @classmethod
    def stored(cls, variables: Mapping[str, Any]) -> Orientation | None:
        """From a store's coordinates, if it has them."""
        found = {
            field: np.asarray(variables[name].transpose("orientation", ...), float)
            for field, (name, _) in COORDINATES.items()
            if name in variables
        }
        if not {"times", "x", "z"} <= found.keys():
            return None
        is_finite = all(np.isfinite(values).all() for values in found.values())
        if not is_finite or np.any(np.diff(found["times"]) <= 0):
            raise InputError("The store's orientation holds NaN, or its times do not rise.")
        return cls(**found)

    def coordinates(self) -> dict[str, Any]:
        """For a dataset of events."""
        return {
            name: (
                ("orientation", "component")[: values.ndim],
                values,
                {"units": unit} if unit else {},
            )
            for field, (name, unit) in COORDINATES.items()
            if (values := getattr(self, field)) is not None
        }

    @classmethod
    def joined(cls, parts: Sequence[Orientation]) -> Orientation | None:
        """Those of runs that follow one another, with dead time between. None if they overlap."""
        parts = sorted(parts, key=lambda part: part.times[0])
        if all(part.equals(parts[0]) for part in parts):
            return parts[0]
        if any(a.times[-1] > b.times[0] for a, b in itertools.pairwise(parts)):
            return None
        found = {"live": np.concatenate([[*part.live_steps(), 0] for part in parts])}
        for field in ("times", "x", "z", "altitude", "zenith"):
            if all(getattr(part, field) is not None for part in parts):
                found[field] = np.concatenate([getattr(part, field) for part in parts])
        is_kept = np.diff(found["times"], append=np.inf) > 0
        return cls(**{field: values[is_kept] for field, values in found.items()})

    def equals(self, other: Orientation) -> bool:
        return all(np.array_equal(getattr(self, f), getattr(other, f)) for f in COORDINATES)

    def covering(self, start: float, stop: float) -> Orientation:
        """Only the lines that this range of times needs."""
        first = int(np.searchsorted(self.times, start, "right")) - 1
        first = max(min(first, len(self.times) - 2), 0)
        own = slice(first, max(int(np.searchsorted(self.times, stop)) + 1, first + 2))
        return Orientation(**{f: v[own] for f, v in vars(self).items() if v is not None})

    def at(self, times: Array) -> Array:
        """The rotations from the camera's frame to the Galactic one. It turns evenly between two
        lines, and outside them all it is NaN. A lone line always holds.
        """
        from scipy.spatial.transform import Rotation

        if len(self.times) == 1:
            return np.tile(axes_of(self.x, self.z), (len(times), 1, 1))
        found = np.full((len(times), 3, 3), np.nan)
        if (within := (times >= self.times[0]) & (times <= self.times[-1])).any():
            step = self._steps(times[within])
            done = (times[within] - self.times[step]) / (self.times[step + 1] - self.times[step])
            used, step = np.unique(step, return_inverse=True)
            before, after = (
                Rotation.from_matrix(axes_of(self.x[at], self.z[at])) for at in (used, used + 1)
            )
            turns = (before.inv() * after).as_rotvec()[step] * done[:, None]
            found[within] = before.as_matrix()[step] @ Rotation.from_rotvec(turns).as_matrix()
        return found

    def _steps(self, times: Array) -> Array:
        return np.clip(np.searchsorted(self.times, times, "right") - 1, 0, len(self.times) - 2)

    def live_steps(self) -> Array:
        """The live seconds of each step between two lines; all of it, where none are stated."""
        return np.diff(self.times) if self.live is None else self.live[:-1]

    def is_dead(self, times: Array) -> Array:
        """Whether each time lies within a step that has no live time at all."""
        if self.live is None:
            return np.zeros(len(times), bool)
        step = self._steps(times)
        return (self.live[step] == 0) & (times > self.times[step]) & (times <= self.times[-1])

    def live_until(self, times: Any) -> Array:
        """The live seconds from the first line up to those times."""
        return np.interp(times, self.times, np.cumsum(np.r_[0, self.live_steps()]))

    def when_live(self, seconds: Array) -> Array:
        """The inverse of `live_until`."""
        return np.interp(seconds, np.cumsum(np.r_[0, self.live_steps()]), self.times)

    def horizon(self, times: Array) -> tuple[Array, Array]:
        """The zenith, and the angle from it to the Earth's limb in radians."""
        assert self.altitude is not None
        assert self.zenith is not None
        zenith = np.column_stack([np.interp(times, self.times, own) for own in self.zenith.T])
        zenith /= np.maximum(np.linalg.norm(zenith, axis=1, keepdims=True), 1e-300)
        radius = EARTH_RADIUS_KM + np.interp(times, self.times, self.altitude)
        return zenith, np.pi - np.arcsin(EARTH_RADIUS_KM / radius)

    @property
    def has_earth(self) -> bool:
        return self.altitude is not None and self.zenith is not None
