"""The exposure: the seconds that an image in real units is divided by, and where they came from.

They are the first of these that is there: the track's span without its gaps, the orientation's live
time, the seconds of the camera's views, the orientation's span, what the events' times show, and
one second for each view.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from conetomo.errors import InputError, warn
from conetomo.listmode.model.clock import Clock
from conetomo.model.arrays import Array
from conetomo.model.camera import Camera
from conetomo.model.events import TIME_FRACTIONS, EventData
from conetomo.model.orientation import Orientation
from conetomo.model.track import Track

_STATE_IT = "Give the live time as 'seconds' in a [[view]] of the camera."
# No Compton camera takes more events a second. Such times count from each event's start.
_FASTEST = 1e8
# The events' times contradict the views' seconds if they span so many times as much.
_CONTRADICTION = 10


@dataclass(frozen=True)
class Exposure:
    """`seconds` has the exposure of each view. `doubt` is a warning, or empty."""

    seconds: Array
    source: str
    clock: Clock
    orientation: Orientation | None
    time_range: tuple[float, float]
    doubt: str = ""

    @classmethod
    def of(cls, data: EventData, camera: Camera) -> Exposure:
        views, time_range = camera.poses().seconds, data.selection.time or (-np.inf, np.inf)
        left = np.ravel(data.attrs.get(TIME_FRACTIONS, 1))
        left = np.broadcast_to(left if len(left) in (1, len(views)) else 1, len(views))
        clock, orientation = Clock.of(data, bool(camera.view)), data.orientation()
        timed = clock.by_view(len(views))[: len(views)] * (left > 0)
        cut = ", within the selected times" if data.selection.time else ""

        def found(seconds: Array, source: str, doubt: str = "") -> Exposure:
            if not seconds.sum() > 0:
                raise InputError(f"The exposure is 0 seconds, from {source}. Check `--time`.")
            return cls(seconds, source, clock, orientation, time_range, doubt)

        if track := data.track():
            total, gaps = track.seconds(time_range), " without its gaps" * bool(track.is_gap.any())
            return found(
                np.array([total]), f"the track's span{gaps}{cut}", _part_of(track, clock, total)
            )
        has_span = orientation is not None and len(orientation.times) > 1
        if orientation and has_span and (orientation.live is not None or not camera.states_seconds):
            total = float(np.ptp(orientation.live_until(time_range)))
            fractions = timed if timed.any() and not camera.states_seconds else views * left
            source = f"the orientation's {'span' if orientation.live is None else 'live time'}{cut}"
            remark, doubt = _coverage(orientation, clock, total)
            return found(total * fractions / fractions.sum(), source + remark, doubt)
        if camera.states_seconds:
            doubt = (
                f"The camera's views last {(views * left).sum():.6g} s, and that is the exposure; "
                f"but the events' times span {timed.sum():.6g} s. Check 'seconds', and the unit of "
                "the times."
            )
            is_short = timed.sum() > _CONTRADICTION * (views * left).sum()
            return found(views * left, f"the camera's views{cut}", doubt * bool(is_short))
        if timed.sum() > data.count / _FASTEST:
            source = f"the events' times{_how_inferred(clock)}"
            doubt = f"No exposure is stated, so {timed.sum():.6g} s is inferred from {source}."
            return found(timed, source, f"{doubt} That leaves out dead time. {_STATE_IT}")
        doubt = (
            "No exposure is stated, and the events have no times that could show it, so it is "
            f"taken for one second. {_STATE_IT}"
        )
        is_doubtful = bool({"time", "pointing_z"} & data.variables.keys())
        source = "the default of one second a view, since none is stated"
        return found(views * left, source, doubt * is_doubtful)

    def warn_of_doubt(self) -> None:
        if self.doubt:
            warn(self.doubt)

    def attrs(self) -> dict[str, Any]:
        return {"exposure_seconds": float(self.seconds.sum()), "exposure_source": self.source}


def _how_inferred(clock: Clock) -> str:
    parts = [f"as the sum of {clock.runs} runs"] * (clock.runs > 1)
    parts += [f"less {clock.paused:.4g} s of pauses"] * (clock.paused > 0)
    return "".join(f", {part}" for part in parts)


def _part_of(track: Track, clock: Clock, total: float) -> str:
    """A warning, if the events fill only a part of the track."""
    times = clock.times[np.isfinite(clock.times)]
    if not len(times):
        raise InputError("The store has a track, but its events have no times. Import them again.")
    covered = track.seconds((times.min(), times.max())) / (total or 1)
    return (covered < 0.9 - 10 / len(times)) * (
        f"The events' times cover only {covered:.0%} of the track's {total:.6g} s, but all of that "
        "counts as exposure. Check that both have one clock. If the camera was on for only a part "
        f"of the track, import with `--time {times.min():.13g}:{times.max():.13g}`."
    )


def _coverage(orientation: Orientation, clock: Clock, total: float) -> tuple[str, str]:
    """A remark for the summary and a warning, if the events fill only a part of the orientation."""
    times = clock.times[np.isfinite(clock.times)]
    ends = (times.min(), times.max()) if len(times) else (0, 0)
    covered = float(np.ptp(orientation.live_until(ends))) / (total or 1)
    if covered > 0.8 - 10 / max(len(times), 1):
        return "", ""
    # The Earth may have hidden the source for the rest.
    zenith = orientation.zenith
    is_explained = zenith is not None and (zenith @ zenith[0]).min() < 0.9 and covered > 0.25
    doubt = (
        f"The events' times cover only {covered:.0%} of the orientation's {total:.6g} s, but all "
        "of that counts as exposure. If the files are only a part of the run, import them with "
        f"`--time {ends[0]:.13g}:{ends[1]:.13g}`."
    )
    return f"; the events' times cover {covered:.0%} of it", "" if is_explained else doubt
