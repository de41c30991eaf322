"""From pairs of hits to cones, with a count of every event that is left out."""

import math
from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from conetomo.camera.kernels import selection as reasons
from conetomo.camera.kernels.boxes import ABSORBS, BLUR, BOX, SCATTERS, THRESHOLD, nearest_box
from conetomo.camera.kernels.hits import SLACK, STRAYING
from conetomo.camera.kernels.selection import Cuts, in_window, select_event
from conetomo.camera.matter import box_table
from conetomo.camera.sequencing import first_chance, stopping_chance
from conetomo.kernels.jit import strict, strict_inner
from conetomo.model.arrays import Array
from conetomo.model.camera import Camera
from conetomo.model.selection import Selection
from conetomo.model.track import Track

MISSING, WINDOW, SAME_PLACE = "missing value", "outside the energy window", "both hits in one place"
NO_ANGLE, ANGLE_RANGE = "no valid angle", "outside the angle range"
LEVER_RANGE, OUTSIDE = "outside the lever range", "not in a scatterer and then an absorber"
FAINT = "below a threshold"
# Why an event is dropped, in the order of the numbers in `kernels.selection`.
_REASONS = (MISSING, WINDOW, NO_ANGLE, SAME_PLACE, ANGLE_RANGE, LEVER_RANGE, OUTSIDE, FAINT)


class Cones(NamedTuple):
    variables: dict[str, Array]
    kept: Array  # their places among the hits
    dropped: Counter[str]  # by the first reason that applies to each
    least: float  # of the sums within the window


def cones_of(
    hits: Array,
    extras: Mapping[str, Array],
    selection: Selection,
    camera: Camera | None,
    as_listed: bool = False,
    track: Track | None = None,
) -> Cones:
    """`hits` has rows of x1, y1, z1, e1, x2, y2, z2, e2 in mm and keV, in the camera's frame.

    `extras` are variables that the events already have. The cones are in the object's frame.
    With `as_listed`, an unordered pair is swapped only if it would otherwise be dropped.
    """
    columns, count = np.ascontiguousarray(hits.T, float), len(hits)
    if "view" in extras and np.isnan(extras["view"]).any():
        columns = np.where(np.isnan(extras["view"]), np.nan, columns)
    points, numbers = np.empty((2, count, 3), np.float32), np.empty((4, count), np.float32)
    cosines, places = np.empty(count), np.empty(count, np.int64)
    counts = np.zeros(len(_REASONS) + 1, np.int64)
    boxes = box_table(camera) if camera and camera.is_physical else np.empty((0, BOX))
    how = (Cuts.of(selection, camera), selection.needs_e2 or len(boxes) > 0, boxes)
    if "unordered" in extras:
        columns = columns.copy()
        swapped = _order(columns, extras["unordered"] > 0, how[0], boxes, as_listed)
        if _ERRORS[0] in extras:
            pairs = zip(_ERRORS, _ERRORS[::-1], strict=True)
            extras = {**extras, **{a: np.where(swapped, extras[b], extras[a]) for a, b in pairs}}
    least = _cones(columns, *how, points, cosines, numbers, places, counts)
    kept, *dropped = counts.tolist()
    variables = {
        "vertex_position": points[0, :kept],
        "axis_direction": points[1, :kept],
        "angle": np.arccos(cosines[:kept], out=cosines[:kept]).astype(np.float32),
        **dict(zip(_NUMBERS, numbers[:, :kept], strict=True)),
        **{name: values[places[:kept]] for name, values in extras.items()},
    }
    if camera and (track or camera.view):
        poses = track.at(variables["time"]) if track else camera.poses()
        views = np.arange(kept) if track else variables["view"].astype(int)
        points[0, :kept] = poses.to_object(columns[:3, places[:kept]].T, views)
        points[1, :kept] = poses.turned(points[1, :kept], views)
    counted = +Counter(dict(zip(_REASONS, dropped, strict=True)))
    return Cones(variables, places[:kept], counted, least)


_NUMBERS = ("energy", "deposited_energy", "first_deposit", "lever")
_ERRORS = ("first_deposit_error", "second_deposit_error")


@strict_inner
def _in_camera(boxes: Array, hits: Array, i: int) -> int:
    reason = reasons.KEPT
    for at, role in ((0, SCATTERS), (4, ABSORBS)):
        box, apart = nearest_box(boxes, (hits[at, i], hits[at + 1, i], hits[at + 2, i]), role)
        if apart > STRAYING * boxes[box, BLUR] + SLACK:
            return reasons.OUTSIDE
        if hits[at + 3, i] < boxes[box, THRESHOLD]:
            reason = reasons.FAINT
    return reason


@strict_inner
def _swap(hits: Array, i: int) -> None:
    for c in range(4):
        hits[c, i], hits[4 + c, i] = hits[4 + c, i], hits[c, i]


@strict
def _order(hits: Array, is_open: Array, cuts: Cuts, boxes: Array, as_listed: bool) -> Array:
    """Put each unordered pair of hits in its likelier allowed order. Returns which were swapped."""
    swapped, chances = np.zeros(len(is_open), np.bool_), np.empty(2)
    for i in range(len(is_open)):
        if not is_open[i]:
            continue
        x, y, z = hits[0, i] - hits[4, i], hits[1, i] - hits[5, i], hits[2, i] - hits[6, i]
        lever = math.sqrt(x * x + y * y + z * z)
        for order in range(2):
            reason, energy, _ = select_event(cuts, hits[3, i], hits[3, i] + hits[7, i], lever)
            if reason == reasons.KEPT and len(boxes):
                reason = _in_camera(boxes, hits, i)
            # Of two orders that are dropped, the one that passes more cuts gives the reason.
            chances[order] = reason - 100.0
            if reason == reasons.KEPT:
                chances[order] = first_chance(hits[3, i], energy) * stopping_chance(
                    energy - hits[3, i], lever
                )
            _swap(hits, i)
        if chances[1] > chances[0] and not (as_listed and chances[0] >= 0):
            swapped[i] = True
            _swap(hits, i)
    return swapped


@strict
def _cones(
    hits: Array,
    cuts: Cuts,
    needs_e2: bool,
    boxes: Array,
    points: Array,
    cosines: Array,
    numbers: Array,
    places: Array,
    counts: Array,
) -> float:
    """Fill in the cones that are kept. counts[0] is their number; the rest count each reason."""
    least, kept = np.inf, 0
    for i in range(hits.shape[1]):
        first, total = hits[3, i], hits[3, i] + hits[7, i]
        is_known = abs(hits[7, i]) < 1e30 or not needs_e2
        for c in range(7):
            is_known &= abs(hits[c, i]) < 1e30
        if total < least and in_window(cuts.windows, total):
            least = total
        x, y, z = hits[0, i] - hits[4, i], hits[1, i] - hits[5, i], hits[2, i] - hits[6, i]
        lever = math.sqrt(x * x + y * y + z * z)
        reason, energy, cosine = select_event(cuts, first, total, lever)
        if not is_known:
            reason = reasons.MISSING
        elif reason == reasons.KEPT and len(boxes):
            reason = _in_camera(boxes, hits, i)
        if reason != reasons.KEPT:
            counts[reason] += 1
            continue
        at = np.uint64(kept)
        points[0, at, 0], points[0, at, 1], points[0, at, 2] = hits[0, i], hits[1, i], hits[2, i]
        points[1, at, 0], points[1, at, 1], points[1, at, 2] = x / lever, y / lever, z / lever
        cosines[at], places[at], numbers[0, at] = cosine, i, energy
        numbers[1, at] = total if abs(total) < 1e30 else np.nan
        numbers[2, at], numbers[3, at] = first, lever
        kept += 1
    counts[0] = kept
    return least
