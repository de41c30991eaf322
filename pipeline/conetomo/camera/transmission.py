"""The transmission from a voxel to a vertex, through the object and through the camera itself."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from conetomo.camera.kernels.boxes import camera_transmission
from conetomo.camera.kernels.paths import means_along
from conetomo.camera.matter import matter_of
from conetomo.model import column
from conetomo.model.arrays import Array
from conetomo.model.camera import Camera
from conetomo.model.field import Nodes
from conetomo.model.grid import Grid

# The most nodes along a side: with the object's attenuation, and for the camera's, which is
# smoother.
FINE, _COARSE = 33, 9


@dataclass(frozen=True)
class Attenuation:
    """`values` has an image for each line, per unit of the grid's length."""

    values: Array
    grid: Grid

    def passing(self, line: int, vertex: Array, points: Array) -> Array:
        """The fraction of the photons from each point that reach the vertex."""
        origin, ends = (
            np.ascontiguousarray(((at - self.grid.lower) / self.grid.spacing)[..., ::-1])
            for at in (vertex, points)
        )
        lengths = np.linalg.norm(points - vertex, axis=1)
        return np.exp(-lengths * means_along(self.values[line], origin, ends))

    def half_turned(self) -> Attenuation:
        """The same map, turned by 180° about z."""
        (x0, y0, z0), (x1, y1, z1) = self.grid.lower, self.grid.upper
        grid = Grid(self.grid.size, (-x1, -y1, z0), (-x0, -y0, z1))
        return Attenuation(np.ascontiguousarray(self.values[..., ::-1, ::-1]), grid)

    def relative(self, grid: Grid) -> Array:
        """The first line's coefficients at a grid's voxels, over the body's typical one."""
        from scipy import ndimage

        pairs = zip(grid.centers(), self.grid.lower, self.grid.spacing, strict=True)
        places = [(centers - low) / step - 0.5 for centers, low, step in pairs][::-1]
        at = np.meshgrid(*places, indexing="ij")
        values = ndimage.map_coordinates(self.values[0], at, order=1, mode="nearest")
        for own, side in zip(at, self.grid.shape, strict=True):
            values[(own < -0.5) | (own > side - 0.5)] = 0
        return values / (typical_coefficient(self.values[0]) or 1)


def typical_coefficient(values: Array) -> float:
    """The median, weighted by the coefficients so that the air round a body does not count."""
    positive = values[values > 0].astype(float)
    if not positive.size:
        return 0.0
    return float(np.quantile(positive, 0.5, weights=positive, method="inverted_cdf"))


@dataclass(frozen=True)
class VertexCluster:
    """Some vertices that lie together, in the object's frame, with their views."""

    vertices: Array
    views: Array


@dataclass(frozen=True)
class Transmission:
    """The transmission over a grid. It needs a physical `camera`, an `attenuation`, or both."""

    grid: Grid
    lines: tuple[float, ...]
    camera: Camera | None
    attenuation: Attenuation | None

    @property
    def nodes(self) -> Nodes:
        return Nodes.of(self.grid, FINE if self.attenuation else _COARSE)

    def seen_from(self, cluster: VertexCluster) -> Array:
        """The transmission to that cluster from each node, as (line, z, y, x).

        The camera's part is normalised to a mean of 1, since each event's own weight holds the
        mean.
        """
        nodes, coarse = self.nodes, Nodes.of(self.grid, _COARSE)
        out = np.ones((len(self.lines), *nodes.shape), np.float32)
        for number, line in enumerate(self.lines):
            if self.camera:
                out[number] = coarse.field(self._in_camera(cluster, coarse, line), nodes).on()
            if self.attenuation:
                passing = self.attenuation.passing(
                    number, cluster.vertices.mean(axis=0), nodes.points
                )
                out[number] *= passing.reshape(nodes.shape)
        return out

    def mean_in_camera(self, rows: Array, line: float | None = None) -> Array:
        """For each event, about that mean over the grid: at that line, or between all of them."""
        assert self.camera
        poses, out = self.camera.poses(), np.ones(len(rows))
        points = (
            self.grid.lower + (np.array(list(np.ndindex(3, 3, 3))) + 0.5) / 3 * self.grid.extent
        )
        views = np.nan_to_num(rows[:, column.VIEW]).astype(int) * bool(self.camera.view)
        line, is_known = line or float(np.mean(self.lines)), np.isfinite(rows[:, 0])
        for view in np.unique(views[is_known]):
            own = is_known & (views == view)
            vertices, ends = (
                poses.to_camera(at, view) for at in (rows[own, column.VERTEX], points)
            )
            out[own] = camera_transmission(matter_of(self.camera), vertices, ends, line).mean(
                axis=1
            )
        return np.maximum(out, 1e-6)

    def _in_camera(self, cluster: VertexCluster, nodes: Nodes, line: float) -> Array:
        assert self.camera
        poses, total = self.camera.poses(), np.zeros(len(nodes.points))
        for view in np.unique(cluster.views):
            own, points = (
                poses.to_camera(at, view)
                for at in (cluster.vertices[cluster.views == view], nodes.points)
            )
            fractions = camera_transmission(matter_of(self.camera), own, points, line) + 1e-30
            total += (fractions / fractions.mean(axis=1, keepdims=True)).sum(axis=0)
        return total / len(cluster.vertices)
