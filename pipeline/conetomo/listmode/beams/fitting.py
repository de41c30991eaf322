"""Each cell's beam, by a few iterations of OSEM on a chart of directions.

The chart is that of the factorised projector, with one shell at the distance of the object. A cone
is moved to the cell's centre so that it still meets that shell where it did.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from conetomo.camera.kernels.boxes import camera_transmission
from conetomo.camera.kernels.octahedron import values_at
from conetomo.camera.matter import matter_of
from conetomo.graph.blocks import block_length
from conetomo.listmode.beams.cells import Ball, ByPatch, ByPlace
from conetomo.listmode.kernels import charts, sorting
from conetomo.listmode.projectors.atlas import Atlas
from conetomo.listmode.projectors.factorised import Factorised
from conetomo.listmode.projectors.matrix import Matrix
from conetomo.listmode.projectors.partition import Division, PassOptions, Piece
from conetomo.listmode.projectors.partitioning import Sorter
from conetomo.listmode.system import evaluation
from conetomo.model.arrays import Array
from conetomo.model.camera import Camera
from conetomo.solvers.blocks import ImageLayout
from conetomo.solvers.osem import first_state, osem_image
from conetomo.solvers.system import Evaluation, ListModeSystem

# The most subsets of a cell's events, and the fewest events in one.
_SUBSETS, _SUBSET = 16, 400
# Each update sharpens a beam and adds noise, which averages out over the cells. So the number of
# updates grows as the fourth root of all the events: this many for a million, within these limits.
_STEPS, _FEWEST, _MOST = 56, 16, 128
# A cell cannot see a direction in which its area is below this fraction of its greatest.
_BLIND = 0.02
# The largest angle, in radians, between a ray of the chart and the direction to the object.
_WIDEST = 1.2


@dataclass(frozen=True)
class Beams:
    """The layout of the grouped events, and what a task does with its cells.

    `camera` is a physical one, which goes with `ByPatch`.
    """

    matrix: Matrix
    cells: ByPatch | ByPlace
    camera: Camera | None
    ball: Ball
    events: int

    @property
    def row(self) -> tuple[int, int]:
        return self.matrix.row

    @property
    def width(self) -> int:
        return len(self.cells.centers) + 1

    @property
    def sorter(self) -> Sorter:
        table = [self._atlas(center).row() for center in self.cells.centers]
        tree = (np.zeros(1), np.array([[-1, 0, 0]]), np.reshape(table, (-1, sorting.CELL)))
        return Sorter(self.matrix, tree, self.cells.cell_of)

    def partitions(self, counts: Array, most: int) -> Iterator[Division]:
        """Partitions of whole cells."""
        tasks = math.ceil(counts.sum() / block_length(int(counts.sum()), most, per_core=4))
        owners = (np.cumsum(counts) - counts) * tasks // counts.sum()
        for _, own in itertools.groupby(np.flatnonzero(counts[:-1]).tolist(), owners.__getitem__):
            yield Division(None, [(cell, 0, int(counts[cell])) for cell in own])

    def fit(self, cell: int, pieces: list[Piece], directions: Array) -> Array:
        """The integral of the density along each direction, from that cell."""
        return self._beam(cell, self.cells.centers[cell], pieces, directions)

    def _angle(self, center: Array) -> float:
        sine = self.ball.radius / max(float(np.linalg.norm(center - self.ball.center)), 1e-300)
        return min(math.asin(min(sine, 1)), _WIDEST)

    def _atlas(self, center: Array) -> Atlas:
        projector = self.matrix.projector
        offset = (center - projector.grid.center) / projector.distance
        return Atlas.towards(offset, self._angle(center), projector.sigmas)

    def _beam(self, cell: int, center: Array, pieces: Sequence[Piece], directions: Array) -> Array:
        from scipy import ndimage

        atlas = self._atlas(center)
        side, density = int(atlas.shells[0, charts.SIDE]), float(atlas.shells[0, charts.DENSITY])
        v, u = (np.indices((side, side)).reshape(2, -1) - (side - 1) / 2) / density
        pixels = np.flatnonzero(u * u + v * v < math.tan(self._angle(center) / 2) ** 2)
        u, v, scale = u[pixels], v[pixels], 1 / (1 + u[pixels] ** 2 + v[pixels] ** 2)
        rays = np.column_stack([2 * u * scale, 2 * v * scale, 2 * scale - 1]) @ atlas.frame
        exposure, found = self._exposure(cell, rays), np.zeros(side * side)
        if (seen := exposure > 0).any():
            pixels, scale, exposure = pixels[seen], scale[seen], exposure[seen]
            # The fit would magnify any fine detail in which the exposure and the transmission
            # disagree. So the transmission is taken as the exposure, divided by a smooth fit to
            # their ratio.
            powers = np.polynomial.polynomial.polyvander2d(u[seen], v[seen], [2, 2])
            rest = np.log(exposure / self._transmission(cell, rays[seen]))
            transmitted = exposure / np.exp(powers @ np.linalg.lstsq(powers, rest)[0])
            fluxes = self._fitted(atlas, pieces, pixels, scale * transmitted, exposure)
            # Over a pixel's area, at the distance that the fluxes are for.
            found[pixels] = fluxes / (2 * scale / density * self.matrix.projector.distance) ** 2
        own = directions @ atlas.frame.T
        places = (own[:, [1, 0]] / np.maximum(1 + own[:, 2:], 1e-9)).T * density + (side - 1) / 2
        chart = ndimage.gaussian_filter(found.reshape(side, side), 0.5, mode="constant")
        beam = ndimage.map_coordinates(chart, places, order=1)
        return np.where(self._exposure(cell, directions) > 0, beam, np.nan).astype(np.float32)

    def _fitted(
        self, atlas: Atlas, pieces: Sequence[Piece], pixels: Array, gains: Array, exposure: Array
    ) -> Array:
        rows = np.concatenate([piece.rows for piece in pieces])
        projector = Factorised(self.matrix, {0: atlas}, [None])
        system = _Chart(projector, rows, pixels, gains, exposure)
        subsets = int(np.clip(len(rows) // _SUBSET, 1, _SUBSETS))
        steps = np.clip(_STEPS * (self.events / 1e6) ** 0.25, _FEWEST, _MOST)
        return osem_image(
            system, first_state(system, None), math.ceil(steps / subsets - 0.3), subsets
        ).image

    def _exposure(self, cell: int, directions: Array) -> Array:
        """The events from one photon a second at the model's distance; zero where it is blind."""
        if not isinstance(self.cells, ByPatch):
            return np.ones(len(directions))
        (view, group), poses = divmod(cell, len(self.cells.groups.areas)), self.cells.poses
        table = self.cells.groups.areas[group : group + 1]
        areas = values_at(table, np.ascontiguousarray(directions @ poses.rotations[view]))[0]
        areas *= areas > _BLIND * table.max()
        return areas * poses.seconds[view] / (4 * math.pi * self.matrix.projector.distance**2)

    def _transmission(self, cell: int, directions: Array) -> Array:
        if not (isinstance(self.cells, ByPatch) and self.camera and self.matrix.response):
            return np.ones(len(directions))
        view, group = divmod(cell, len(self.cells.groups.areas))
        vertices = self.cells.groups.vertices[group]
        vertices = np.ascontiguousarray(vertices[:: max(len(vertices) // 16, 1)])
        points = (
            vertices.mean(axis=0)
            + self.matrix.projector.distance * directions @ self.cells.poses.rotations[view]
        )
        partitions = (
            camera_transmission(
                matter_of(self.camera), vertices, points, self.matrix.response.lines[0]
            )
            + 1e-30
        )
        return (partitions / partitions.mean(axis=1, keepdims=True)).mean(axis=0)


class _Chart(ListModeSystem):
    """The system of one cell's events. Its image is the flux in some `pixels` of its chart."""

    def __init__(
        self, projector: Factorised, rows: Array, pixels: Array, gains: Array, exposure: Array
    ) -> None:
        self.projector, self.rows, self.pixels, self.gains = projector, rows, pixels, gains
        self.layout, self.data_shape = ImageLayout.in_memory(pixels.shape), (len(rows),)
        self.sensitivity, self.background_sensitivity = exposure, float(np.median(exposure))

    def subsets(self, count: int) -> list[_Chart]:
        rows = (np.ascontiguousarray(self.rows[i::count]) for i in range(count))
        rest = (self.pixels, self.gains, self.sensitivity / count)
        return [_Chart(self.projector, own, *rest) for own in rows]

    def evaluate(self, image: Array, background: float = 0.0) -> Evaluation:
        chart = np.zeros(self.projector.pixels, np.float32)
        chart[self.pixels] = image * self.gains
        found = self.projector.em_ratio([Piece(0, 0, self.rows)], chart, PassOptions(background))
        return evaluation(found.array[self.pixels] * self.gains, found.tallies, 0.0)
