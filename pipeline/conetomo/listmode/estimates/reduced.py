"""A small copy of an image's system, as a dense matrix: some of the events, and cells of voxels.

A variance is a sum over all the events, and the response is smooth, so the copy gives it well. It
then takes all the regions at once, where the system itself would need passes for each.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from conetomo.graph.tasks import task
from conetomo.listmode.estimates.spaces import VolumeSpace
from conetomo.listmode.kernels import points
from conetomo.model.arrays import Array
from conetomo.runtime.compute import compute

_CELLS = 1600
# The copy takes this fraction of the events, within these counts.
_FRACTION, _EVENTS = 0.05, (6000, 30_000)
_BLOCK = 500


@dataclass(frozen=True)
class Reduced:
    """`matrix` is (event, cell), and its last column is the background. Each event stands for
    `weight` of them. `summing` is a sparse matrix (cell, voxel), over the voxels of all the lines.
    """

    matrix: Array
    weight: float
    summing: Any

    @classmethod
    def of(cls, space: VolumeSpace, image: Array, wanted: Array) -> Reduced:
        """The cells are small where the image has its events, and where `wanted` is large."""
        from scipy import sparse

        counts, survey = image * space.sensitivity, space.setup.survey
        parts = ((counts, 1), (np.sqrt(counts), 1), (wanted, 0.7), (space.sensitivity > 0, 0.2))
        importance = sum(share * own / (own.sum(dtype=float) or 1) for own, share in parts)
        cells = _octree(np.asarray(importance), _CELLS * min(space.lines, 4) ** 0.5)
        summing = sparse.csr_array((np.ones(len(cells)), (cells, np.arange(len(cells)))))

        lines, voxels = np.divmod(np.arange(len(cells)), image[0].size)
        weights, places = image.ravel() + 1e-9 * image.max(), space.cell_places(voxels)
        weights = weights / (summing @ weights)[cells]
        middles = summing @ (weights[:, None] * places)
        spreads = summing @ (weights * np.square(places - middles[cells]).mean(axis=1))
        sources = np.column_stack([middles, spreads + np.mean(space.grid.spacing**2) / 6])
        lines = (summing @ (weights * lines)).round().astype(int)

        rows = survey.some(int(np.clip(_FRACTION * survey.measured, *_EVENTS)))
        blocks = np.array_split(rows, len(rows) // _BLOCK + 1)
        how = (space.block_maker(is_plain=True), sources, lines, _shadows(space, middles, lines))
        matrix = np.concatenate(compute(*(task("errors", _rows, own, *how) for own in blocks)))
        return cls(matrix[matrix.any(axis=1)], survey.measured / len(rows), summing)


def _shadows(space: VolumeSpace, middles: Array, lines: Array) -> Array:
    """The object's transmission, as (cluster of vertices, cell)."""
    out = np.ones((len(space.centers), len(middles)), np.float32)
    if space.attenuation is None:
        return out
    for line in range(space.lines):
        for own, center in zip(out, space.centers, strict=True):
            places = middles[lines == line] + space.grid.center
            own[lines == line] = space.attenuation.passing(line, center, places)
    return out


def _rows(rows: Array, maker: Any, sources: Array, lines: Array, shadows: Array) -> Array:
    block, matrix = maker(rows), maker.projector
    values = points.elements(block.cones, sources, lines, maker.lines, maker.model)
    if matrix.has_measured_background:
        background = block.backgrounds.sum(axis=1)
    else:
        background = matrix.background_of(rows) * shadows.mean()
    return np.column_stack([values * shadows[block.clusters], background]).astype(np.float32)


def _octree(importance: Array, most: float) -> Array:
    """Each voxel's cell, for an image (line, z, y, x). The cubes that are cut in eight are those
    with the most importance times side², which a cube has more of than any of its parts.
    """
    indices = np.indices(importance.shape).reshape(4, -1)
    levels, owners, scores, gains = int(max(importance.shape[1:]) - 1).bit_length(), [], [], []
    for level in range(levels + 1):
        shape = (len(importance), *(((n - 1) >> level) + 1 for n in importance.shape[1:]))
        owners.append(np.ravel_multi_index((indices[0], *(indices[1:] >> level)), shape))
        scores.append(np.bincount(owners[-1], importance.ravel()) * 4.0**level)
        if level:
            parents = np.empty(len(scores[-2]), int)
            parents[owners[-2]] = owners[-1]
            gains.append(np.bincount(parents) - 1)
    cells = owners[-1] * (levels + 1) + levels
    if levels:
        order = np.argsort(-(ranked := np.concatenate(scores[1:])), kind="stable")
        cuts = np.searchsorted(np.cumsum(np.concatenate(gains)[order]), most)
        least = ranked[order[cuts]] if cuts < len(order) else 0.0
        for level in range(levels - 1, -1, -1):
            is_cut = scores[level + 1][owners[level + 1]] > least
            cells = np.where(is_cut, owners[level] * (levels + 1) + level, cells)
    return np.unique(cells, return_inverse=True)[1]
