"""What a physical camera makes of photons of one energy, from a short simulation."""

import math
from typing import NamedTuple

import numpy as np

from conetomo.camera.cones import cones_of
from conetomo.camera.kernels.hits import hits_from
from conetomo.camera.matter import matter_of
from conetomo.model.arrays import Array
from conetomo.model.boxes import extents
from conetomo.model.camera import Camera
from conetomo.model.points import fibonacci
from conetomo.model.selection import Selection

_BATCH = 2**14


class TrialEvents(NamedTuple):
    """The events that pass the selection, and the fraction of the photons that gave them."""

    angles: Array
    deposits: Array
    fraction: float


def trial_events(
    camera: Camera,
    selection: Selection,
    energy: float,
    wanted: int,
    is_unordered: bool,
    sources: Array | None = None,
) -> TrialEvents:
    """About so many events, from points in the camera's frame, or from all over the sky."""
    low, high = extents(camera.scatterer)
    aim = (low.min(axis=0) + high.max(axis=0)) / 2
    radius = float(np.linalg.norm(np.maximum(high - aim, aim - low), axis=1).max())
    sources = aim + 100 * radius * fibonacci(1021) if sources is None else sources
    unmoved, found, count = camera.model_copy(update={"view": None}), [], 0
    for seed in range(math.ceil(400 * wanted / _BATCH)):
        how = (np.ascontiguousarray(sources, float), aim, radius, _BATCH, seed + int(1000 * energy))
        hits = hits_from(matter_of(camera), float(energy), *how)[:, :8]
        extras = {"unordered": np.ones(len(hits))} if is_unordered else {}
        cones = cones_of(hits, extras, selection, unmoved).variables
        found.append([cones["angle"], cones["deposited_energy"]])
        if (count := count + len(cones["angle"])) >= wanted:
            break
    angles, deposits = np.concatenate(found, axis=1)
    return TrialEvents(angles, deposits, count / (len(found) * _BATCH))
