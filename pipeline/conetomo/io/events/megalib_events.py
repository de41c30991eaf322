"""What all of MEGAlib's files say of an event besides its hits: its time, pointing and rotation."""

from dataclasses import dataclass, field

import numpy as np

from conetomo.errors import InputError
from conetomo.io.events.columns import Naming
from conetomo.io.text.lines import TextFile
from conetomo.model.arrays import Array
from conetomo.model.sky import unit_vectors

WHEN = ("TI", "GX", "GZ", "HZ")
_ONLY_HORIZON = (
    "Some events have a pointing only to the horizon (HX, HZ), which is not used. A map of the sky "
    "will be in the camera's frame, unless `--orientation` gives the Galactic one."
)


@dataclass
class Event:
    """The line at which it starts, and those of its lines that matter, by keyword."""

    start: int
    lines: dict[str, tuple[int, str]] = field(default_factory=dict)
    last: tuple[int, str] = (0, "")  # the number and the keyword of its last line
    ends_the_file: bool = False  # with no EN, IN or NF after it


class Fault(Exception):
    """A line's number, and what is wrong there."""


def when(event: Event) -> list[float]:
    """The time; the longitudes and latitudes of the camera's x and z; and whether it has only a
    pointing to the horizon. These do not move the cone, so one that cannot be read is only NaN.
    """
    found = []
    for keyword, count in (("TI", 1), ("GX", 2), ("GZ", 2)):
        try:
            values = numbers(event, keyword, count)
        except Fault:
            values = [np.nan] * count
        if keyword == "TI" and len(values) == 2:  # seconds, and nanoseconds
            values[0] += 1e-9 * values[1]
        found += [value if abs(value) < 1e30 else np.nan for value in values[:count]]
    return [*found, "HZ" in event.lines and "GZ" not in event.lines]


def time_and_pointing(columns: Array, file: TextFile) -> dict[str, Array]:
    """The store's variables, from the columns of many events' `when`."""
    x, z = unit_vectors(*columns[1:3]), unit_vectors(*columns[3:5])
    is_off = ~(np.abs((x * z).sum(axis=1)) < 0.02)  # as where an unknown pointing is all zeros
    x[is_off], z[is_off] = np.nan, np.nan
    if columns[5].any() and _ONLY_HORIZON not in file.warnings:
        file.warnings.append(_ONLY_HORIZON)
    return {"time": columns[0], "pointing_x": x, "pointing_z": z}


def turned(
    event: Event, points: list[list[float]], naming: Naming, file: TextFile
) -> list[list[float]]:
    """The points, turned by the event's RX and RZ if it has any."""
    if not (points and ("RX" in event.lines or "RZ" in event.lines)):
        return points
    axes = _camera_axes(event)
    if naming.has_camera and np.trace(axes) < 3 - 1e-6:
        raise InputError(
            f"'{file.path}' turns the camera with RX or RZ, but `--camera` takes hits in its "
            "own frame. Give each position as a view, with a file that has no such lines."
        )
    return (np.array(points) @ axes).tolist()


def _camera_axes(event: Event) -> Array:
    """Rows of the camera's x, y and z. As in MEGAlib, one that is not given is not turned."""
    x, z = (
        np.array(numbers(event, keyword, 3)[:3] if keyword in event.lines else usual)
        for keyword, usual in (("RX", [1.0, 0, 0]), ("RZ", [0, 0, 1.0]))
    )
    with np.errstate(all="ignore"):
        x, z = x / np.sqrt(x @ x), z / np.sqrt(z @ z)
        if not abs(x @ z) < 0.02:
            number = event.lines.get("RZ", event.lines.get("RX", (0, "")))[0]
            raise Fault(number, "RX and RZ are not two directions at a right angle")
    y = [z[1] * x[2] - z[2] * x[1], z[2] * x[0] - z[0] * x[2], z[0] * x[1] - z[1] * x[0]]
    return np.array([x, y, z])


def numbers(event: Event, keyword: str, least: int) -> list[float]:
    if keyword not in event.lines:
        raise Fault(event.start, f"the event that starts there has no {keyword} line")
    number, text = event.lines[keyword]
    try:
        values = [float(word) for word in text.split()]
    except ValueError:
        raise Fault(number, f"{keyword} holds something that is not a number") from None
    if len(values) < least:
        raise Fault(number, f"{keyword} has {len(values)} numbers, not {least} or more")
    return values
