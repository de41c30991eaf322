"""The measurement errors of events, and the likelihood of each way to interpret one.

A physical camera gives both. Without one, there are only the errors that the files state.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from conetomo.camera.kernels import boxes, hits
from conetomo.camera.matter import materials_of, matter_of, owners_of
from conetomo.camera.scattering import total_klein_nishina
from conetomo.model import column
from conetomo.model.arrays import Array
from conetomo.model.camera import ELECTRON_KEV, FWHM, Camera, Poses
from conetomo.model.materials import Material, material_of
from conetomo.model.track import Track

# The gain may be off by this fraction, whatever resolution is stated. And this fraction of the
# summed deposits lie in tails that are four times as wide.
GAIN_ERROR, _ASTRAY = 0.002, 0.02
# The errors to assume where a file states none: of each deposit, and across the lever arm.
ASSUMED, _ASSUMED = "1 mm and 5 keV FWHM assumed", (5 / FWHM, 5 / FWHM, 2**0.5 / FWHM)
_LEVELS, _TRIALS = 24, 4000


class Errors(NamedTuple):
    """Variances: of the two deposits, and of each hit's position across the lever arm."""

    first: Array
    second: Array
    vertex: Array
    end: Array
    kind: Array  # the number of the material that scattered
    box: Array  # and that of its box, among the camera's detectors

    def sum_sigma(self, energy: Array | float) -> Array:
        """The standard deviation of the summed deposits, for a photon of that energy."""
        return np.sqrt(self.first + self.second + (GAIN_ERROR * energy) ** 2)


def first_deposits(rows: Array) -> Array:
    """The energy of the first hit, as stored or else from the cone's angle."""
    energy, fall = rows[:, column.ENERGY], 1 - np.cos(rows[:, column.ANGLE])
    implied = energy - energy / (1 + energy / ELECTRON_KEV * fall)
    return np.where(np.isnan(rows[:, column.FIRST]), implied, rows[:, column.FIRST])


def placements(camera: Camera, track: Track | None, rows: Array) -> tuple[Poses, Array] | None:
    """Poses of the camera, and the number of each event's; or None if it is never moved."""
    if track:
        return track.at(rows[:, column.TIME]), np.arange(len(rows))
    if camera.view:
        return camera.poses(), np.nan_to_num(rows[:, column.VIEW]).astype(int)
    return None


@dataclass(frozen=True)
class StatedErrors:
    """`usual` is a row whose lever and errors stand in for those that an event lacks.

    The files do not name the scatterer, so it is taken for germanium, whose electrons are faster
    than silicon's and slower than those of CZT.
    """

    usual: Array

    @classmethod
    def of(cls, means: Array, counts: Array) -> StatedErrors:
        """From each column's mean, and the number of events that have a value in it."""
        usual, errors = means.copy(), slice(column.FIRST_ERROR, column.LEVER_ERROR + 1)
        usual[errors] = np.where(counts[errors] > 0, means[errors], _ASSUMED)
        return cls(usual)

    @property
    def materials(self) -> list[Material]:
        return [material_of("Ge")]

    def completed(self, rows: Array) -> Array:
        rows, details = rows.copy(), slice(column.LEVER, column.UNORDERED)
        rows[:, details] = np.where(
            np.isnan(rows[:, details]), self.usual[details], rows[:, details]
        )
        rows[:, column.FIRST] = first_deposits(rows)
        return rows

    def errors(self, rows: Array) -> Errors:
        first, second, lever = (
            rows[:, c] ** 2 for c in (column.FIRST_ERROR, column.SECOND_ERROR, column.LEVER_ERROR)
        )
        none = np.zeros(len(rows), int)
        return Errors(first, second, lever / 2, lever / 2, none, none)


@dataclass(frozen=True)
class CameraErrors:
    """The errors that a physical camera's resolutions give. `top` is the highest line in keV."""

    camera: Camera
    top: float
    track: Track | None = None

    @property
    def materials(self) -> list[Material]:
        return materials_of(self.camera)

    def completed(self, rows: Array) -> Array:
        """The rows with the view, the first deposit and the lever arm filled in where they are
        absent.
        """
        rows = rows.copy()
        rows[:, column.VIEW] = np.nan_to_num(rows[:, column.VIEW]) if self.camera.view else 0
        rows[:, column.FIRST] = first_deposits(rows)
        if (lacks := ~(rows[:, column.LEVER] > 0)).any():
            table, least = matter_of(self.camera).boxes, self.camera.min_distance
            rows[lacks, column.LEVER] = hits.likely_levers(table, *self._own(rows[lacks]), least)
        return rows

    def _own(self, rows: Array) -> tuple[Array, Array]:
        """The vertices and the axes in the camera's frame."""
        vertices, axes = rows[:, column.VERTEX], rows[:, column.AXIS]
        if placed := placements(self.camera, self.track, rows):
            poses, views = placed
            vertices, axes = poses.to_camera(vertices, views), poses.turned_back(axes, views)
        return np.ascontiguousarray(vertices), np.ascontiguousarray(axes)

    def located(self, rows: Array) -> tuple[Array, Array, Array]:
        """For both hits: the position in the camera, the nearest box, and its distance."""
        (vertices, axes), table = self._own(rows), matter_of(self.camera).boxes
        ends = np.array([vertices, vertices - rows[:, column.LEVER, None] * axes])
        roles = zip(ends, (boxes.SCATTERS, boxes.ABSORBS), strict=True)
        found, apart = zip(*(hits.boxes_of(table, *pair) for pair in roles), strict=True)
        return ends, np.array(found), np.array(apart)

    def errors(self, rows: Array) -> Errors:
        matter, (first, second) = matter_of(self.camera), self.located(rows)[1]
        deposit = np.ascontiguousarray(rows[:, column.FIRST])
        return Errors(
            hits.variances_of(matter, first, deposit),
            hits.variances_of(matter, second, np.nan_to_num(rows[:, column.DEPOSIT] - deposit)),
            matter.boxes[first, boxes.BLUR] ** 2,
            matter.boxes[second, boxes.BLUR] ** 2,
            matter.boxes[first, boxes.KIND].astype(int),
            owners_of(self.camera)[first],
        )

    def allows(self, rows: Array) -> Array:
        """Whether the hits lie in boxes of those roles, and pass their thresholds."""
        table, (_, found, apart) = matter_of(self.camera).boxes, self.located(rows)
        deposits = np.array(
            [rows[:, column.FIRST], rows[:, column.DEPOSIT] - rows[:, column.FIRST]]
        )
        is_inside = apart <= hits.STRAYING * table[found, boxes.BLUR] + hits.SLACK + 1e-2
        return (is_inside & ~(deposits + 1e-3 < table[found, boxes.THRESHOLD])).all(axis=0)

    def round_cones(
        self, rows: Array, cones: Array, across: Array, turns: Array, reach: float
    ) -> Array:
        """The transmission through the camera to each vertex, from those azimuths on its cone."""
        vertices, axes = cones[:, column.VERTEX], cones[:, column.AXIS]
        if placed := placements(self.camera, self.track, rows):
            poses, views = placed
            vertices = poses.to_camera(vertices, views)
            axes, across = poses.turned_back(axes, views), poses.turned_back(across, views)
        own = np.column_stack([vertices, axes, cones[:, [column.ANGLE, column.ENERGY]], across])
        return hits.round_cones(matter_of(self.camera), own, turns, reach)

    def chances(self, rows: Array, errors: Errors, line: float, rays: Array) -> Array:
        """The density of these hits and of the second deposit, for a photon of that line.

        `rays` lead to its source, in the object's frame. The first deposit's density is left out.
        """
        whole, part = self.fates(self.paths(rows, rays), rows, np.full(len(rows), line))
        excess, sigma = np.nan_to_num(rows[:, column.DEPOSIT] - line), errors.sum_sigma(line)
        peak = sum(
            weight * np.exp(-0.5 * np.minimum((excess / width) ** 2, 200)) / (width * 2.50663)
            for weight, width in ((1 - _ASTRAY, sigma), (_ASTRAY, 4 * sigma))
        )
        return whole * peak + part * np.clip(0.5 - excess / (3 * sigma), 0, 1)

    def paths(self, rows: Array, rays: Array) -> tuple[Array, Array, Array]:
        """Both hits, their boxes, and those rays, in the camera's frame."""
        if placed := placements(self.camera, self.track, rows):
            rays = placed[0].turned_back(rays, placed[1])
        ends, found, _ = self.located(rows)
        return ends, found, np.ascontiguousarray(rays)

    def fates(self, paths: tuple[Array, ...], rows: Array, energies: Array) -> tuple[Array, Array]:
        """For photons of those energies, the density of the hits times: the chance that the rest is
        absorbed; and the density per keV of escaping with the second deposit as it is.
        """
        matter, (ends, found, rays) = matter_of(self.camera), paths
        left = np.maximum(energies - rows[:, column.FIRST], 1.0)
        reached = hits.path_chances(matter, ends, found, rays, np.array(energies), left)
        levels, spectra = _spectra(self.camera, self.top)
        at = np.interp(np.log(left), np.log(levels), np.arange(_LEVELS)).clip(max=_LEVELS - 1.001)
        kinds, low = matter.boxes[found[1], boxes.KIND].astype(int), at.astype(int)
        kept = 1 + np.nan_to_num(rows[:, column.DEPOSIT] - energies) / left
        bins = np.clip(kept * hits.DEPOSIT_BINS, 0, hits.DEPOSIT_BINS - 1).astype(int)
        whole, part = (
            spectra[kinds, low, b] * (1 - at % 1) + spectra[kinds, low + 1, b] * (at % 1)
            for b in (hits.DEPOSIT_BINS, bins)
        )
        nodes = np.unique(np.geomspace(energies.min(), energies.max(), 16)) if len(rows) else [1.0]
        reached /= np.interp(energies, nodes, [total_klein_nishina(own) for own in nodes])
        return reached * whole, reached * part * hits.DEPOSIT_BINS / left


@functools.lru_cache(4)
def _spectra(camera: Camera, top: float) -> tuple[Array, Array]:
    """Energies up to that line, and the spectrum of true deposits as (material, energy, bin)."""
    matter, energies = matter_of(camera), np.geomspace(min(top / 30, 60), top, _LEVELS)
    ideal = matter._replace(resolutions=np.zeros_like(matter.resolutions))
    counts = hits.deposit_counts(ideal, energies, _TRIALS) + 0.1
    return energies, counts / counts.sum(axis=2, keepdims=True)
