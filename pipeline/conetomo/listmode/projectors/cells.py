"""Cutting the vertices into cells, so that a pass costs the least."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from conetomo.camera.transmission import VertexCluster
from conetomo.listmode.kernels import sorting
from conetomo.listmode.kernels.cones import Projector
from conetomo.listmode.kernels.pyramid import STEP
from conetomo.listmode.projectors.atlas import VOXEL, Atlas
from conetomo.listmode.projectors.matrix import Matrix
from conetomo.model import column
from conetomo.model.arrays import Array
from conetomo.model.clusters import best_cut, clusters_of

# A cell needs so many vertices of the sample, to show how far it reaches.
_LEAST_SAMPLE = 24
# The pyramid's nanoseconds: for each voxel, to make its levels; for a ring; for a sample inside.
_LEVELS, _RING, _SAMPLE = 300, 150, 12


@dataclass(frozen=True)
class Cells:
    """A tree of cuts, as `sort_events` takes it, and the cells at its leaves.

    The costs are estimates, in nanoseconds: of a pass in all, and of one event by each cell and
    last by the exact projector. `clusters` has one for each cell, and `exact_clusters` those of the
    exact projector, if the model has a transmission. With `is_pyramid`, that takes its place.
    """

    atlases: list[Atlas]
    cuts: Array
    forks: Array
    cost: float
    event_costs: Array
    exact_fraction: float  # of the sample
    clusters: list[VertexCluster | None]
    exact_clusters: list[VertexCluster]
    is_pyramid: bool = False

    @classmethod
    def none(cls, matrix: Matrix, sample: Array, count: int) -> Cells:
        each, tree = exact_cost(matrix, sample), (np.zeros(1), np.array([[-1, 0, 0]]))
        return cls(
            [], *tree, count * each, np.array([each]), 1.0, [], vertex_clusters(matrix, sample)
        )

    @classmethod
    def pyramid(cls, matrix: Matrix, sample: Array, count: int) -> Cells:
        cells, each = cls.none(matrix, sample, count), pyramid_cost(matrix, sample)
        levels = _LEVELS * math.prod(matrix.projector.grid.size) * matrix.lines
        cost = count * each + levels * max(len(cells.exact_clusters), 1)
        return replace(cells, cost=cost, event_costs=np.array([each]), is_pyramid=True)

    @classmethod
    def of(cls, matrix: Matrix, sample: Array, count: int, subsets: int, bias: float) -> Cells:
        """From a sample of the events. The exact projector is taken to cost `bias` times more."""
        projector, terms = matrix.projector, matrix.terms(sample)
        exact, sine = exact_cost(matrix, sample), float(np.sin(sample[:, column.ANGLE]).mean())
        cones = float(terms.weights.any(axis=2).sum(axis=1).mean()) if matrix.response else 1.0
        vertices = (
            terms.cones[:, :: matrix.lines, :3] - projector.grid.center
        ) / projector.distance
        copies = subsets * matrix.lines
        search = _Search(
            projector, vertices, count / len(sample), copies, sine, cones, bias * exact
        )
        root = search.best(np.arange(len(sample)))
        nodes = list(root.walk())
        numbers = {id(node): i for i, node in enumerate(nodes)}
        leaves = [(node.atlas, node.members) for node in nodes if node.atlas]
        cell = {id(atlas): i for i, (atlas, _) in enumerate(leaves)}
        forks = [
            [node.dim, *(numbers[id(half)] for half in node.halves)]
            if node.halves
            else [-1, cell.get(id(node.atlas), len(leaves)), 0]
            for node in nodes
        ]
        return cls(
            [atlas for atlas, _ in leaves],
            np.array([node.cut for node in nodes]),
            np.array(forks),
            root.cost,
            np.array([*(cones * atlas.event_cost(sine) for atlas, _ in leaves), exact]),
            1 - sum(len(members) for _, members in leaves) / len(sample),
            [matrix.cluster(sample[members]) for _, members in leaves],
            vertex_clusters(matrix, sample),
        )

    def table(self) -> Array:
        rows = [atlas.row() for atlas in self.atlases]
        return np.array(rows, float).reshape(-1, sorting.CELL)


def exact_cost(matrix: Matrix, sample: Array) -> float:
    """The nanoseconds of one event: each Gaussian tests every tile of 64 voxels, and visits those
    near it.
    """
    projector, cones = matrix.projector, sample[:: len(sample) // 256 + 1]
    grid, used = projector.grid, np.ones(1)
    if matrix.response:
        used = (matrix.terms(cones).weights > 0).sum(axis=1).mean(axis=0)
    points = grid.lower + np.random.default_rng(0).random((128, 3)) * grid.extent
    rays = points[:, None] - cones[:, column.VERTEX]
    distances = np.maximum(np.linalg.norm(rays, axis=2), 1e-300)
    cosines = (rays * cones[:, column.AXIS]).sum(axis=2) / distances
    apart = distances * np.abs(np.arccos(cosines.clip(-1, 1)) - cones[:, column.ANGLE])
    voxel = float(np.prod(grid.spacing)) ** (1 / 3)
    near = [np.mean(apart < 3 * sigma * distances + 3.8 * voxel) for sigma in projector.sigmas]
    return 300 + math.prod(grid.size) * float(used @ (0.04 + 1.4 * np.array(near)))


def pyramid_cost(matrix: Matrix, sample: Array) -> float:
    """The nanoseconds of one event. About half of a cone's surface is taken to lie in the grid."""
    projector, used = matrix.projector, np.ones(1)
    if matrix.response:
        used = (matrix.terms(sample[:: len(sample) // 256 + 1]).weights > 0).sum(axis=1).mean(0)
    grid, sigmas = projector.grid, np.maximum(projector.sigmas, 1e-3)
    reach, least = projector.distance + grid.extent.mean() / 2, grid.spacing.min() / 6**0.5
    rings = np.arcsinh(sigmas * reach / least) / (STEP * sigmas)
    samples = grid.extent.mean() ** 2 / STEP**2 / (np.square(sigmas * reach / 2) + least**2)
    return float(used @ (_RING * rings + _SAMPLE * samples))


def vertex_clusters(matrix: Matrix, sample: Array) -> list[VertexCluster]:
    """Groups of vertices that are close enough to have one transmission, if the model has any."""
    if matrix.transmission is None:
        return []
    grid, vertices = matrix.projector.grid, sample[:, column.VERTEX]
    groups = clusters_of(vertices, grid.center, grid.extent.min() / 2, least=9)
    return [cluster for own in groups if (cluster := matrix.cluster(sample[own]))]


@dataclass
class _Node:
    cost: float
    atlas: Atlas | None = None
    dim: int = -1
    cut: float = 0.0
    halves: list[_Node] = field(default_factory=list)
    members: Array = field(default_factory=lambda: np.empty(0))  # of the sample, in its atlas

    def walk(self) -> Iterator[_Node]:
        yield self
        for half in self.halves:
            yield from half.walk()


@dataclass(frozen=True)
class _Search:
    """Finds the cheapest cells. Smaller ones need fewer shells per event, but each must project
    every voxel.
    """

    projector: Projector
    vertices: Array  # (event of the sample, its vertices, 3)
    events_each: float  # for one of the sample
    copies: int  # of each cell: one for each subset and line
    sine: float
    cones: float  # of an event
    exact: float

    def best(self, members: Array) -> _Node:
        events, voxels = self.events_each * len(members), math.prod(self.projector.grid.size)
        vertices, middles = (
            self.vertices[members].reshape(-1, 3),
            self.vertices[members].mean(axis=1),
        )
        # Where the sample allows no further cut, a wide cell is better than the exact projector.
        is_last = len(members) < 2 * _LEAST_SAMPLE
        slack = 2 if is_last and self.events_each > 1 else 1
        whole, atlas = _Node(events * self.exact), Atlas.of(self.projector, vertices, slack)
        fixed, gain = self.copies * (VOXEL * voxels + 5e4), whole.cost
        if atlas:
            fixed = self.copies * atlas.cell_cost(voxels)
            each = events * self.cones * atlas.event_cost(self.sine)
            whole = min(whole, _Node(fixed + each, atlas, members=members), key=lambda n: n.cost)
            gain = each * min(
                1 - 1 / len(atlas.first_component), 0.35
            )  # the most that one cut saves
        elif self._is_inside(vertices):
            return whole
        # A mixture is so slow in the exact projector that even a poorly sampled cell is better.
        if atlas is None and self.projector.wider:
            is_last = len(members) < _LEAST_SAMPLE // 2
        if gain < fixed or is_last or (cut := best_cut(middles)) is None:
            return whole
        above = middles[:, cut[0]] > cut[1]
        halves = [self.best(members[side]) for side in (~above, above)]
        parted = _Node(sum(half.cost for half in halves), None, *cut, halves)
        return parted if parted.cost < 0.98 * whole.cost else whole

    def _is_inside(self, vertices: Array) -> bool:
        return bool(
            np.all(np.abs(vertices) < self.projector.grid.extent / self.projector.distance / 2)
        )
