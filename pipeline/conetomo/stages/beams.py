"""Graphs over beam(vertex, direction): its reduction to G, and its cone data."""

import dask.array as da
import numpy as np

from conetomo.kernels.directions import Rings
from conetomo.kernels.inverse import beams
from conetomo.kernels.inverse.sphere import ray_weights
from conetomo.model import points
from conetomo.model.arrays import Array
from conetomo.model.data import BeamData
from conetomo.runtime.resources import parallel_tasks
from conetomo.stages.blocks import CHUNK, even_chunks, lazy, small, whole
from conetomo.stages.samples import Samples, by_axes, count_missing, warn_missing


def beam_rows(data: BeamData, most: int | None = None) -> tuple[da.Array, da.Array, da.Array]:
    """Blocks of vertices with all their rays, NaN bridged; the rays' weights; the count of NaN."""
    values, rays = lazy(data.values), small(data.directions)
    share = max(len(values) // (2 * parallel_tasks()), 32)
    chunks = even_chunks(len(values), min(share, 2 * CHUNK // len(rays), most or share))
    values = values.rechunk((chunks, -1), method="tasks")
    weights = da.blockwise(
        ray_weights,
        "d",
        rays,
        "dc",
        concatenate=True,
        meta=np.empty(0),
        token="weights",
        given=data.weights,
    )
    rows = da.blockwise(
        _filled, "vd", values, "vd", rays, "dc", concatenate=True, meta=np.empty((0, 0), np.float32)
    )
    return rows, weights, count_missing(values)


def _filled(values: Array, rays: Array) -> Array:
    return beams.filled(values.astype(np.float32, copy=False), rays)


def reduce_beams(data: BeamData, count: int) -> Samples:
    """G(u, β) = ∫ D(u, σ) h(−σ·β) dσ, on that many axes over half the sphere."""
    k, axes = data.whole_k, points.sphere(data.ndim, count, half=True)
    rows, weights, missing = beam_rows(data)
    table = whole("weights", beams.kernel_table, weights, k=k, ndim=data.ndim)
    matrix = da.blockwise(
        beams.kernel_matrix,
        "ad",
        *(table, (), small(axes, even_chunks(count, 2 * CHUNK // len(weights))), "ac"),
        *(small(data.directions), "dc", weights, "d"),
        concatenate=True,
        meta=np.empty((0, 0), np.float32),
        token="weights",
    )
    values = da.blockwise(
        _product, "av", matrix, "ad", rows, "vd", meta=np.empty((0, 0)), token="reduce"
    )
    return Samples(by_axes(values), axes, data.vertices, k + 1, None, missing, data.values.size)


def _product(matrix: list[Array], rows: list[Array]) -> Array:
    return (matrix[0] @ rows[0].T).astype(float)


def reporting(weights: da.Array, missing: da.Array, total: int) -> da.Array:
    """The same weights, from a task that warns of the NaN among `total` samples."""
    return da.blockwise(_report, "d", weights, "d", missing, (), meta=np.empty(0), total=total)


def _report(weights: Array, missing: Array, total: int) -> Array:
    if missing:
        warn_missing(int(missing), total)
    return weights


def vertices_for_rings(axes: int, angles: int) -> int:
    """Vertices in a block: enough to vectorise over, but few enough for a chunk of cone data."""
    return int(np.clip(CHUNK // (axes * angles), 32, 64))


def rings(rows: da.Array, rays: Array, weights: da.Array, axes: Array, angles: Array) -> da.Array:
    """cone(vertex, axis, angle), the integrals of the beams over rings of directions."""
    chunks = even_chunks(len(axes), CHUNK // int(rows.chunksize[0] * len(angles)))
    return da.blockwise(
        _rings,
        "vap",
        *(
            rows,
            "vd",
            small(rays),
            "dc",
            weights,
            "d",
            small(axes, chunks),
            "ac",
            small(angles),
            "p",
        ),
        concatenate=True,
        meta=np.empty((0, 0, 0), np.float32),
        token="rings",
    )


def _rings(rows: Array, rays: Array, weights: Array, axes: Array, angles: Array) -> Array:
    return Rings(rays, weights, angles).forward(rows, axes)
