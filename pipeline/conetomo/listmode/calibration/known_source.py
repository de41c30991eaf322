"""A run of one known source: its events, where the source was, and the events to expect of it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from conetomo.camera.cones import cones_of
from conetomo.camera.detection import CameraErrors
from conetomo.camera.kernels.hits import hits_from
from conetomo.camera.matter import matter_of
from conetomo.camera.pairs import pair_bands, without_pairs
from conetomo.camera.response import swapped
from conetomo.camera.sensitivity import absolute_sensitivity
from conetomo.errors import InputError
from conetomo.graph.tasks import task
from conetomo.io.specs import stored_camera
from conetomo.listmode.arm import target_of
from conetomo.listmode.model.instrument import Instrument
from conetomo.listmode.sky.pointing import Pointings, is_pointed, rotations_of
from conetomo.listmode.survey import Survey, event_rows
from conetomo.model import column
from conetomo.model.arrays import Array
from conetomo.model.boxes import extents
from conetomo.model.camera import ELECTRON_KEV, Camera
from conetomo.model.events import STORED, EventData
from conetomo.model.grid import Grid
from conetomo.runtime.compute import compute

# The most events that are fitted, and the distance in mm that stands for a far source's.
_MOST, _FAR = 120_000, 1e9
# The photons that a task follows, and the most such tasks.
_BATCH, _MOST_BATCHES = 2**20, 64


@dataclass(frozen=True)
class KnownSource:
    """`rows` is an even sample of the run's events. `target` is a point, or a direction if the
    source `is_far`.
    """

    instrument: Instrument
    survey: Survey
    rows: Array
    target: Array
    is_far: bool

    @classmethod
    def of(
        cls, data: EventData, source: Sequence[float] | None, direction: Sequence[float] | None
    ) -> KnownSource:
        target, camera = target_of(source, direction), stored_camera(data.attrs)
        if not (camera and camera.is_physical):
            raise InputError(
                "These events have no physical camera to calibrate. Import them with a `--camera` "
                "whose boxes name their material."
            )
        if data.track_variables:
            raise InputError(
                "A calibration needs a camera that stands still, and this has a track."
            )
        if len(data.selection.lines) != 1:
            raise InputError("A calibration needs one line. Import the events with `--energy KEV`.")
        if data.selection.needs_e2:
            raise InputError(
                "These events were cut to an energy window, which hides a wrong gain. Import their "
                "files again, with no `--window`."
            )
        if not {"lever", "first_deposit"} <= data.variables.keys():
            raise InputError(
                "This store keeps no levers, which that needs. Import its files again."
            )
        blocks = event_rows(data, column.POINTED)
        survey = Survey.of(blocks)
        instrument = Instrument.of(data, {}).surveyed(survey)
        (rows,) = compute(blocks[:: (data.count - 1) // _MOST + 1])
        known = (
            rotations_of(rows)[:, 0, 0]
            if direction is not None and is_pointed(survey)
            else rows[:, 0]
        )
        rows = CameraErrors(camera, 0.0).completed(rows[np.isfinite(known + rows[:, 0])])
        return cls(instrument, survey, rows, target, direction is not None)

    @property
    def camera(self) -> Camera:
        assert self.instrument.camera
        return self.instrument.camera

    @property
    def line(self) -> float:
        return self.instrument.lines[0]

    def places(self, rows: Array) -> Array:
        """Where the source was for each event, in the object's frame."""
        if self.is_far and is_pointed(self.survey):
            return _FAR * np.einsum("eij,i->ej", rotations_of(rows), self.target)
        return np.tile(self.target * (_FAR if self.is_far else 1), (len(rows), 1))

    def in_camera(self, rows: Array) -> Array:
        return self.camera.poses().to_camera(self.places(rows), rows[:, column.VIEW].astype(int))

    def angles(self, rows: Array) -> Array:
        """The true scattering angles."""
        return _angles(self.places(rows), rows)

    def arm(self, rows: Array) -> Array:
        """In radians. It is NaN where the first deposit allows no angle."""
        first = rows[:, column.FIRST]
        cosine = 1 - ELECTRON_KEV * first / (self.line * np.maximum(self.line - first, 1e-9))
        return self.angles(rows) - np.arccos(np.where(np.abs(cosine) <= 1, cosine, np.nan))

    def ordered(self, rows: Array) -> Array:
        """Hits of unknown order, in the order that suits the source."""
        other = swapped(rows)
        is_better = np.abs(self.arm(other)) < np.nan_to_num(np.abs(self.arm(rows)), nan=np.inf)
        is_better &= (rows[:, column.UNORDERED] > 0) & CameraErrors(self.camera, 0.0).allows(other)
        return np.where(is_better[:, None], other, rows)

    def expected(self, camera: Camera, least_sum: float) -> float:
        """The events with at least that sum which a camera gives: for one photon a second, or for
        one per cm² and second from a far source.
        """
        selection = replace(self.instrument.selection, window=(least_sum, np.inf))
        own = replace(self.instrument, camera=camera, selection=selection)
        if not self.is_far:
            grid = Grid((1, 1, 1), tuple(self.target - 0.5), tuple(self.target + 0.5))
            acceptance = own.acceptance(self.line, self.survey, grid)
            return absolute_sensitivity(acceptance, own.poses(), grid, None, 0).on().item()
        pointings = Pointings.of(own.data, own.poses(), own.exposure, is_pointed(self.survey))
        areas = own.acceptance(self.line, self.survey, None).towards(
            self.target @ pointings.rotations
        )
        if (horizons := pointings.horizons) is not None:
            areas *= horizons[:, :3] @ self.target > np.cos(horizons[:, 3])
        return float(pointings.seconds @ areas) / 100

    def predicted(self, camera: Camera) -> Spread:
        """The spread of the events that a camera's physics gives, by following photons."""
        low, high = extents(camera.scatterer)
        aim = (low.min(axis=0) + high.max(axis=0)) / 2
        radius = np.linalg.norm(np.maximum(high - aim, aim - low), axis=1).max()
        rays = self.in_camera(self.rows[:: len(self.rows) // 1000 + 1]) - aim
        # From so far the photons are as good as parallel, and the numbers are still precise.
        sources = (
            aim
            + rays * np.minimum(1e3 * radius / np.linalg.norm(rays, axis=1).clip(1e-9), 1)[:, None]
        )
        found, how = (
            [np.empty((0, 11))],
            (matter_of(camera), self.line, sources, aim, radius, _BATCH),
        )
        while sum(map(len, found)) < min(3 * len(self.rows), _MOST) and len(found) < _MOST_BATCHES:
            found += compute(
                *(task("transport", hits_from, *how, len(found) + i) for i in range(4))
            )
        hits, unmoved = np.concatenate(found), camera.model_copy(update={"view": None})
        cones = cones_of(hits[:, :8], {}, self.instrument.selection, unmoved)
        rows = np.zeros((len(cones.kept), column.DETAILED))
        for name, values in cones.variables.items():
            rows[:, STORED[name].columns] = values
        kept = np.isfinite(without_pairs(rows, pair_bands(camera, [self.line]))[:, 0])
        angles = _angles(hits[cones.kept, 8:], rows)
        boxes = CameraErrors(unmoved, 0.0).errors(rows).box
        return Spread(boxes[kept], angles[kept], rows[kept, column.DEPOSIT])


class Spread(NamedTuple):
    """For each event: its scatterer, its true scattering angle, and the sum of its deposits."""

    boxes: Array
    angles: Array
    sums: Array


def _angles(sources: Array, rows: Array) -> Array:
    rays = sources - rows[:, column.VERTEX]
    cosines = (rays * rows[:, column.AXIS]).sum(axis=1) / np.linalg.norm(rays, axis=1)
    return np.arccos(cosines.clip(-1, 1))
