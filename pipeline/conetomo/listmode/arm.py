"""The angular resolution measure (ARM): the angle from a cone's axis to a known source, less the
cone's own angle. It is in degrees.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from conetomo.errors import InputError
from conetomo.listmode.sky.pointing import rotations_of
from conetomo.listmode.survey import Survey, event_rows
from conetomo.model import column
from conetomo.model.arrays import Array
from conetomo.model.events import EventData
from conetomo.model.sky import direction_of
from conetomo.runtime.compute import compute

# The width of the histograms' bins, and the number of groups by lever arm and by angle.
_STEP, _GROUPS = 0.01, 4
EDGES = np.linspace(-180, 180, round(360 / _STEP) + 1)


class Group(NamedTuple):
    """The ARM's histogram for the events within these `limits` of the lever arm or the angle."""

    limits: tuple[float, float] | None
    counts: Array

    def facts(self) -> dict[str, Any]:
        """The FWHM is that of the histogram, smoothed as much as its count needs."""
        from scipy import ndimage

        counts, middles = self.counts.astype(float), (EDGES[1:] + EDGES[:-1]) / 2
        half = len(counts) // 2
        within = np.cumsum([0, *(counts[half:] + counts[:half][::-1])]) / counts.sum()
        core, *contained = np.interp([0.3, 0.5, 0.68, 0.95], within, EDGES[half:]).tolist()
        fwhm = 4 * core
        for _ in range(2):
            width = max(0.45 * fwhm * counts.sum() ** -0.2, _STEP / 2)
            smooth = ndimage.gaussian_filter1d(counts, width / _STEP, mode="constant")
            top = int(np.argmax(smooth))
            low = np.flatnonzero(np.r_[True, smooth < smooth[top] / 2, True]) - 1
            seen = (low[low > top].min() - low[low < top].max() - 1) * _STEP
            fwhm = float(np.sqrt(max(seen**2 - (2.355 * width) ** 2, seen**2 / 4)))
        found = {"fwhm": fwhm, "peak": float(middles[top])}
        found |= {f"containment_{n}": v for n, v in zip((50, 68, 95), contained, strict=True)}
        named = {"from": self.limits[0], "to": self.limits[1]} if self.limits else {}
        return named | {"events": int(counts.sum())} | {n: round(v, 2) for n, v in found.items()}


def target_of(source: Sequence[float] | None, direction: Sequence[float] | None) -> Array:
    """The source's place, or the unit vector towards it."""
    if (source is None) == (direction is None):
        raise InputError("Give either `--source`, a point, or `--direction`, for a far source.")
    if direction is not None:
        target = direction_of(direction, "`--direction`")
    else:
        try:
            target = np.array(source, float)
        except (TypeError, ValueError):
            target = np.empty(0)
        if target.shape != (3,) or not np.isfinite(target).all():
            raise InputError(f"`--source` takes three numbers, x, y and z; got {source}.")
    return target


def arm_of(
    data: EventData, source: Sequence[float] | None, direction: Sequence[float] | None
) -> tuple[da.Array, da.Array]:
    """The ARM of each event, and the events' rows."""
    target, rows = target_of(source, direction), event_rows(data, column.POINTED)
    how = (target, direction is not None, "pointing_z" in data.variables)
    return rows.map_blocks(_arm, how, drop_axis=1, meta=np.empty(0)), rows


def _arm(rows: Array, how: tuple[Array, bool, bool]) -> Array:
    target, is_far, is_pointed = how
    rays = np.broadcast_to(target, (len(rows), 3)) if is_far else target - rows[:, column.VERTEX]
    if is_far and is_pointed:
        rays = np.einsum("eij,i->ej", rotations_of(rows), target)
    axes = rows[:, column.AXIS]
    angles = np.arctan2(np.linalg.norm(np.cross(axes, rays), axis=1), (axes * rays).sum(axis=1))
    return np.degrees(angles - rows[:, column.ANGLE])


def grouped(arm_values: da.Array, rows: da.Array) -> dict[str, list[Group]]:
    """Histograms for all the events, and for their quartiles by lever arm and by angle."""
    sample = Survey.of(rows).sample
    splits, jobs = {}, [da.histogram(arm_values, EDGES)[0][None]]
    for name, c, scale in (("lever", column.LEVER, 1.0), ("angle", column.ANGLE, 180 / np.pi)):
        if len(known := sample[np.isfinite(sample[:, c]), c] * scale):
            quantiles = np.quantile(known, np.linspace(0, 1, _GROUPS + 1))
            low, *inner, high = (float(f"{edge:.3g}") for edge in quantiles)
            splits[name] = edges = np.array([low, *sorted(set(inner) - {low}), high])
            bins = [np.array([-1e300, *edges[1:-1], 1e300]), EDGES]
            jobs.append(da.histogram2d(rows[:, c] * scale, arm_values, bins)[0])
    whole, *parts = compute(*jobs)
    if not whole.any():
        raise InputError("No event has a miss: they all lack a value, or their pointing.")
    found = {"all": [Group(None, whole[0])]}
    for (name, edges), counts in zip(splits.items(), parts, strict=True):
        limits = zip(edges.tolist(), edges[1:].tolist(), strict=False)
        found[name] = [Group(*pair) for pair in zip(limits, counts, strict=True) if pair[1].any()]
    return found
