"""A camera's track, as a table in the TUM format that SLAM programs write."""

import re
from pathlib import Path

import numpy as np

from conetomo.errors import InputError, warn
from conetomo.io.text.sheets import read_sheet
from conetomo.io.text.tables import name_and_unit
from conetomo.model.arrays import Array
from conetomo.model.track import Track
from conetomo.model.units import SECONDS, length_ratio, time_symbol
from conetomo.store import guard

_COLUMNS = ("timestamp", "tx", "ty", "tz", "qx", "qy", "qz", "qw")
# The names that each may have in a header.
_NAMES = (
    r"t|time|timestamp|stamp|time_?stamp|sec|seconds",
    *(rf"(t|p|pos|position|translation|p_rs_r)?[_.]?{axis}" for axis in "xyz"),
    *(rf"(q|quat|quaternion|orientation|q_rs)[_.]?{axis}" for axis in "xyzw"),
)
# A store's vertices have single precision, which resolves 0.06 mm at this many mm.
_FARTHEST = 1e6


def read_track(path: Path) -> Track:
    guard.reading(path)
    sheet = read_sheet(path)
    table = _in_order(sheet.values, sheet.names, path)
    lengths = np.linalg.norm(table[:, 4:], axis=1)
    # SLAM programs write NaN or zeros while they have lost their place.
    if (is_lost := ~np.isfinite(table).all(axis=1) | (lengths == 0)).any():
        warn(
            f"{is_lost.sum()} of the {len(table)} poses in '{path}' are unknown, and are left out."
        )
    table, lengths = table[~is_lost], lengths[~is_lost]
    if (is_wrong := np.abs(lengths - 1) > 0.02).any():
        raise InputError(
            f"In '{path}', the quaternion at {table[is_wrong.argmax(), 0]:.13g} s has the length "
            f"{lengths[is_wrong.argmax()]:.3g}, and not 1. The columns are {' '.join(_COLUMNS)}."
        )
    table[:, 4:] /= lengths[:, None]
    table = table[np.argsort(table[:, 0], kind="stable")]
    is_repeated = np.diff(table[:, 0]) == 0
    if (is_twice := is_repeated & (np.abs(np.diff(table[:, 1:4], axis=0)).max(axis=1) > 100)).any():
        raise InputError(
            f"'{path}' has two different poses at {table[is_twice.argmax(), 0]:.13g} s. Its times "
            "may be rounded, or it may hold two runs."
        )
    table = np.delete(table, np.flatnonzero(is_repeated), axis=0)
    if len(table) < 2:
        raise InputError(
            f"A track needs poses at two times or more, and '{path}' has {len(table)}."
        )
    if (farthest := np.abs(table[:, 1:4]).max()) > _FARTHEST:
        raise InputError(
            f"The track in '{path}' goes {farthest / 1e6:.4g} km from its origin, and the limit is "
            "1 km. Its lengths must be in metres. If they are, subtract a point on the site."
        )
    return Track(*(np.ascontiguousarray(table[:, own]) for own in (0, slice(1, 4), slice(4, 8))))


def _in_order(values: Array, names: list[str], path: Path) -> Array:
    """The eight columns, in seconds and mm. A header may give another order, or other units."""
    parts = [name_and_unit(name) for name in names]
    found = [
        next((i for i, (name, _) in enumerate(parts) if re.fullmatch(pattern, name)), None)
        for pattern in _NAMES
    ]
    if None in found and values.shape[1] != len(_COLUMNS):
        raise InputError(
            f"'{path}' has {values.shape[1]} columns of numbers, but a track has these eight: "
            f"{' '.join(_COLUMNS)}."
        )
    order = list(range(8)) if None in found else [own or 0 for own in found]
    time, *lengths = (parts[i][1] if parts else None for i in order[:4])
    scales = [SECONDS[time_symbol(time or "s") or "s"]]
    scales += [length_ratio(unit or "m", "mm") or 1000.0 for unit in lengths]
    return values[:, order] * [*scales, 1, 1, 1, 1]
