"""Stage 1: cone(vertex, axis, angle) → G(axis, vertex), in one pass over the chunks as stored."""

import operator
from collections.abc import Iterator

import dask.array as da
import numpy as np

from conetomo.kernels.inverse.angles import angle_weights, avoid_poles
from conetomo.kernels.inverse.reduce import BRIDGE, sum_angles
from conetomo.model.arrays import Array
from conetomo.model.data import BeamData, ConeData, RadonData
from conetomo.stages.beams import reduce_beams
from conetomo.stages.blocks import CHUNK, lazy, small
from conetomo.stages.samples import Samples, by_axes, from_radon


def reduce(data: ConeData | BeamData | RadonData, axes: int | None) -> Samples:
    """Any kind of data as samples of G. `axes` is how many to use for beam data."""
    if isinstance(data, BeamData):
        return reduce_beams(data, axes or data.axis_count)
    return _reduce_cones(data) if isinstance(data, ConeData) else from_radon(data)


def _reduce_cones(data: ConeData) -> Samples:
    """G(u, β) = ∫ C(u, β, ψ) h(−cos ψ) dψ."""
    k = data.whole_k
    sums, missing = sum_over_angles(data, angle_weights(data.angles, k, data.ndim))
    rows = by_axes(sums)
    values = rows[:, :, 0]
    if rows.shape[2] > 1:
        values = da.blockwise(
            _avoid_poles,
            "av",
            *(
                rows,
                "avr",
                small(data.directions, rows.chunks[0]),
                "ac",
                small(data.vertices),
                "vc",
            ),
            concatenate=True,
            meta=np.empty((0, 0)),
            m=k - data.ndim + 1,
        )
    return Samples(
        values, data.directions, data.vertices, k + 1, data.weights, missing, data.values.size
    )


def sum_over_angles(data: ConeData, weights: Array) -> tuple[da.Array, da.Array]:
    """The sums (axis, vertex, row) for each row of weights, and the count of NaN."""
    cone = lazy(data.values)
    sums, counts = [], []
    for taken, owned in _angle_groups(cone, data.angles, np.abs(weights).sum(axis=0)):
        part = cone
        if len(taken) < cone.shape[2]:
            run = taken[-1] - taken[0] == len(taken) - 1
            part = cone[:, :, slice(taken[0], taken[-1] + 1) if run else taken]
        pairs = da.blockwise(
            _reduce,
            "avr",
            *(part, "vap"),
            new_axes={"r": len(weights)},
            meta=np.empty((0, 0, 0), object),
            token="reduce",
            angles=data.angles[taken],
            weights=weights[:, taken] * owned,
            owned=owned,
        )
        sums.append(pairs.map_blocks(operator.getitem, 0, meta=np.empty((0, 0, 0))))
        counts.append(
            pairs.map_blocks(operator.getitem, 1, chunks=(1, 1, 1), meta=np.empty((0, 0, 0), int))
        )
    total = sums[0] if len(sums) == 1 else da.stack(sums).sum(axis=0, split_every=2)
    return total, da.stack(counts).sum()


def _reduce(
    blocks: list[Array], angles: Array, weights: Array, owned: Array
) -> tuple[Array, Array]:
    # Dask's own concatenation would copy even a single block.
    block = blocks[0] if len(blocks) == 1 else np.concatenate(blocks, axis=2)
    sums, missing = zip(*(sum_angles(block, angles, row, owned) for row in weights), strict=True)
    return np.stack([part.T for part in sums], axis=2), np.full((1, 1, 1), missing[0])


def _avoid_poles(sums: Array, axes: Array, vertices: Array, m: int) -> Array:
    return avoid_poles(sums, np.einsum("ac,vc->av", axes, vertices), m)


def _angle_groups(cone: da.Array, angles: Array, weights: Array) -> Iterator[tuple[Array, Array]]:
    """The angles that one task takes, and which of those it sums; the rest only bridge NaN.

    Usually one task takes them all. Chunks that are split along the angles are joined only as far
    as memory allows, and those without weight are not read.
    """
    count = len(angles)
    if cone.numblocks[2] == 1:
        yield np.arange(count), np.ones(count, bool)
        return
    rising = np.argsort(angles, kind="stable")
    chunk = np.repeat(np.arange(cone.numblocks[2]), cone.chunks[2])
    wanted = np.flatnonzero(np.isin(chunk, chunk[weights != 0])[rising])
    size = max(4 * CHUNK // int(cone.chunksize[0] * cone.chunksize[1]), 2 * BRIDGE)
    for start in range(0, len(wanted), size):
        own = wanted[start : start + size]
        weighted = own[weights[rising[own]] != 0]
        near = (weighted[:, None] + np.arange(-BRIDGE, BRIDGE + 1)).clip(0, count - 1)
        taken = np.unique(rising[np.append(own, near)])
        yield taken, np.isin(taken, rising[own])
