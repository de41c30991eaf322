"""The absolute sensitivity of a camera that moves, or that stands among the voxels.

It changes fast near the camera, so it is worked out for each voxel, and not on coarse nodes.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from conetomo.camera.acceptance import Acceptance
from conetomo.camera.kernels import octahedron
from conetomo.camera.kernels.tree import leaf_tables, tree_sums
from conetomo.camera.sensitivity import absolute_sensitivity
from conetomo.camera.transmission import Attenuation
from conetomo.model.arrays import Array
from conetomo.model.camera import Poses
from conetomo.model.clusters import halved
from conetomo.model.field import Field, Spans
from conetomo.model.grid import Grid

# The most pairs of a view and a patch of the camera, and the most leaves that they are gathered in.
MOST_SAMPLES, _LEAVES = 2**15, 2**12
# The values in all the tables of the leaves, as long as that leaves each a side of `_LEAST_SIDE`.
_VALUES, _LEAST_SIDE = 2**21, 25
# The least distance from the camera that counts, in voxels. The projectors are as blunt there.
_NEAREST = 0.45
# So many views give the object's attenuation.
_SHADOWS = 192


@dataclass(frozen=True)
class SummedSensitivity:
    """The nodes of the tree of `kernels.tree`. `passing` is the object's mean transmission."""

    tables: Array
    centers: Array
    radii: Array
    grid: Grid
    passing: Field | None

    @classmethod
    def of(
        cls,
        acceptance: Acceptance,
        poses: Poses,
        grid: Grid,
        attenuation: Attenuation | None,
        line: int,
    ) -> SummedSensitivity:
        count = acceptance.count_within(grid.spacing.min() / 4)
        while count > 1 and count * len(poses.seconds) > MOST_SAMPLES:
            count //= 2
        patches, pairs = acceptance.merged(count), count * len(poses.seconds)
        numbers = np.arange(2 ** math.ceil(math.log2(pairs)))  # the spare ones last no time
        views, own = np.divmod(numbers % pairs, count)
        places = poses.to_object(patches.vertices.mean(axis=1)[own], views)
        seconds, leaves = poses.seconds[views] * (numbers < pairs), min(len(numbers), _LEAVES)
        members = halved(places, numbers, leaves)
        side = int(np.clip(math.isqrt(_VALUES // leaves), _LEAST_SIDE, octahedron.SIDE)) | 1
        directions = np.ascontiguousarray(octahedron.nodes(side).T)
        turns = poses.rotations[views[members]]
        tables = leaf_tables(patches.areas, own[members], turns, seconds[members], directions)

        weights = seconds * patches.areas.mean(axis=1)[own] + 1e-30
        places, weights, levels = places[members.ravel()], weights[members.ravel()], []
        for nodes in (2**depth for depth in range(leaves.bit_length())):
            shares, points = weights.reshape(nodes, -1, 1), places.reshape(nodes, -1, 3)
            shares = shares / shares.sum(axis=1, keepdims=True)
            centers = (shares * points).sum(axis=1)
            radii = np.sqrt((shares * np.square(points - centers[:, None])).sum(axis=(1, 2)))
            levels.append((tables.reshape(nodes, -1, side**2).sum(axis=1), centers, radii))
        tables, centers, radii = map(np.concatenate, zip(*levels, strict=True))
        passing = _passing(acceptance, poses, grid, attenuation, line) if attenuation else None
        return cls(tables, centers, radii, grid, passing)

    def on(self, spans: Spans = (slice(None),) * 3) -> Array:
        along = (x[span].copy() for x, span in zip(self.grid.centers(), spans[::-1], strict=True))
        nearest = _NEAREST * float(self.grid.spacing.prod()) ** (1 / 3)
        values = tree_sums(self.tables, self.centers, self.radii, nearest, *along)
        return values * self.passing.on(spans) if self.passing else values


def _passing(
    acceptance: Acceptance, poses: Poses, grid: Grid, attenuation: Attenuation, line: int
) -> Field:
    ends = np.cumsum(poses.seconds)
    drawn = np.searchsorted(ends, (np.arange(_SHADOWS) + 0.5) / _SHADOWS * ends[-1])
    views, counts = np.unique(drawn, return_counts=True)
    some = Poses(poses.rotations[views], poses.translations[views], counts.astype(float))
    if len(ends) <= _SHADOWS:
        some = poses
    # Both fields hold 1 / √value at their nodes.
    shaded, clear = (
        absolute_sensitivity(acceptance, some, grid, own, line) for own in (attenuation, None)
    )
    ratios = clear.nodes / np.where(shaded.nodes > 0, shaded.nodes, np.inf)
    return Field(2 * np.log(np.maximum(ratios, 1e-9)), clear.places, np.exp)
