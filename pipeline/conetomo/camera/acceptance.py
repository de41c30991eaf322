"""A physical camera's effective area for one line and one selection, patch by patch."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from conetomo.camera.kernels import acceptance, boxes, octahedron
from conetomo.camera.kernels.boxes import Matter
from conetomo.camera.kernels.selection import Cuts
from conetomo.camera.matter import matter_of
from conetomo.camera.scattering import klein_nishina, total_klein_nishina
from conetomo.graph.tasks import task
from conetomo.model.arrays import Array
from conetomo.model.boxes import extents
from conetomo.model.camera import Camera
from conetomo.model.clusters import halved
from conetomo.model.grid import Grid
from conetomo.model.points import fibonacci
from conetomo.runtime.compute import compute

_PATCHES, _TASKS = 256, 16
# Up to `_EVENTS` events, the sensitivity uses this many vertices, and rays from each to an
# absorber. More events would show its errors, so they get up to eight times the vertices.
_EVENTS, _VERTICES, _RAYS = 2e6, 2048, 48


@dataclass(frozen=True)
class Acceptance:
    """The effective area of each patch of the scatterers, in mm² at the directions of `octahedron`.

    It is in the camera's frame. Patches are ordered so that each pair, each four and so on adjoin.
    """

    areas: Array
    vertices: Array  # (patch, some, 3)

    @classmethod
    def of(
        cls,
        camera: Camera,
        cuts: Cuts,
        line: float,
        events: int,
        grid: Grid | None,
        least_sum: float = 0.0,
    ) -> Acceptance:
        """The acceptance for sources in that grid, or without a grid for far ones.

        `least_sum` is where the line's energy window begins, on which a calibration depends.
        """
        matter = matter_of(camera)
        more = 2 ** int(np.clip(math.ceil(math.log2(events / _EVENTS + 1e-9)), 0, 3))
        vertices, owners, weights = _vertices(camera, line, more * _VERTICES)
        low, high = extents(camera.absorber)
        middle = (low.min(axis=0) + high.max(axis=0)) / 2
        reach = np.linalg.norm(np.maximum(high - middle, middle - low), axis=1).max()
        sphere = np.array([*middle, reach])
        meeting = acceptance.fraction_meeting(matter.boxes, sphere, vertices[::16], 512)
        # With one line, a cut on the angle rests on the first deposit, and is sharp anyway.
        angles = 37 if cuts.angles[0] >= 0 and len(cuts.lines) != 1 else 13
        sizes = (math.ceil(_RAYS / max(meeting, 0.004)), angles)
        facts = (
            matter,
            cuts,
            float(line),
            sphere,
            _laws(camera, cuts, line, least_sum),
            sizes,
            _middle(camera, grid),
        )
        patches = halved(vertices, np.arange(len(vertices)), _PATCHES)
        jobs = [
            task("sensitivity", _areas, *facts, own[:, 0], vertices[own], owners[own], weights[own])
            for own in np.split(patches, _TASKS)
        ]
        return cls(np.concatenate(compute(*jobs)), vertices[patches])

    def radius(self, count: int) -> float:
        """The RMS radius of the patches after they are merged into that many."""
        return math.sqrt(self.vertices.reshape(count, -1, 3).var(axis=1).sum(axis=1).mean())

    def count_within(self, radius: float) -> int:
        count = 1
        while count < len(self.areas) and self.radius(count) > radius:
            count *= 2
        return count

    def merged(self, count: int) -> Acceptance:
        areas = self.areas.reshape(count, -1, self.areas.shape[1]).sum(axis=1)
        return Acceptance(areas, self.vertices.reshape(count, -1, 3))

    @property
    def mean_area(self) -> float:
        """The whole camera's, over all directions."""
        return float(self.towards(fibonacci(2000)).mean())

    def towards(self, directions: Array) -> Array:
        """The whole camera's area, for sources far away in those directions."""
        return octahedron.values_at(self.merged(1).areas, np.ascontiguousarray(directions, float))[
            0
        ]


def _middle(camera: Camera, grid: Grid | None) -> Array:
    """The grid's centre in the camera's frame, typical of the views; and the least distance."""
    if grid is None:
        return np.array([0, 0, 0, 1e30])
    poses = camera.poses()
    centers = poses.to_camera(grid.center, np.arange(len(poses.seconds)))
    spread = np.linalg.norm(centers - centers.mean(axis=0), axis=1).mean()
    return np.array([*centers.mean(axis=0), max(grid.extent.max() / 4, spread)])


def _vertices(camera: Camera, line: float, least: int) -> tuple[Array, Array, Array]:
    """Points spread through the scatterers, with the box and the cross section in mm² of each."""
    from scipy.stats import qmc

    matter, crystals = matter_of(camera), camera.crystals()
    own = np.flatnonzero(matter.boxes[:, boxes.SCATTERS])
    kinds = matter.boxes[own, boxes.KIND].astype(int)
    rates = matter.coefficients[kinds, boxes.level_of(line), boxes.COMPTON]
    sections, count = rates * crystals.volumes[own], least * math.ceil(8 * len(own) / least)
    ends = np.cumsum(sections / sections.sum() * (count - len(own)) + 1).round().astype(int)
    counts = np.diff([0, *ends])
    box, unit = np.repeat(np.arange(len(own)), counts), qmc.Halton(3, seed=0).random(count)
    return crystals.points(own[box], unit), own[box], (sections / counts)[box]


def _laws(camera: Camera, cuts: Cuts, line: float, least_sum: float) -> Array:
    """By crystal and angle: the probability density of a scatter whose deposit passes the cuts."""
    cosines = 1 - 2 * ((np.arange(acceptance.BINS) + 0.5) / acceptance.BINS) ** 2
    law, known = klein_nishina(cosines, line) / total_klein_nishina(line), {}
    rows, owners = np.zeros((len(camera.detectors()), acceptance.BINS)), camera.crystals().owners
    for number, (_, box, material, scatters, _) in enumerate(camera.detectors()):
        key = (material, box.energy_resolution, box.threshold)
        if scatters and key not in known:
            crystal = int(np.searchsorted(owners, number))
            known[key] = acceptance.first_passes(matter_of(camera), cuts, crystal, float(line))
        rows[number] = law * known.get(key, 0)
    # The camera's detectors begin with its scatterers.
    rows[: len(camera.scatterer)] *= camera.efficiency_at(
        line, least_sum, np.degrees(np.arccos(cosines))
    )
    return rows[owners]


def _areas(
    matter: Matter,
    cuts: Cuts,
    line: float,
    sphere: Array,
    laws: Array,
    sizes: tuple[int, int],
    middle: Array,
    seeds: Array,
    vertices: Array,
    owners: Array,
    weights: Array,
) -> Array:
    directions = octahedron.nodes().astype(np.float32)
    rows = [
        acceptance.areas(
            matter, cuts, line, sphere, *own, laws, sizes, int(seed), middle, directions
        )
        for seed, own in zip(seeds, zip(vertices, owners, weights, strict=True), strict=True)
    ]
    return np.array(rows, np.float32)
