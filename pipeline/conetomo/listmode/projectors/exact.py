"""The projectors that take each event's cone by itself: at the voxels near it, or in a pyramid of
blurred images. In A = E V, their V is all of A.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from conetomo.camera.transmission import VertexCluster
from conetomo.listmode.kernels.cones import Projector
from conetomo.listmode.kernels.pyramid import Pyramid
from conetomo.listmode.kernels.tallies import TALLY_COUNT, tally
from conetomo.listmode.projectors.matrix import Matrix, TransmissionCache
from conetomo.listmode.projectors.partition import PassOptions, Pieces, Sums
from conetomo.model.arrays import Array
from conetomo.model.field import Field, Spans

_WHOLE = (slice(None),) * 3


class Exact:
    """Each event takes the transmission of the nearest cluster of vertices."""

    projection_needs_events = True

    def __init__(
        self, matrix: Matrix, clusters: Sequence[VertexCluster], is_pyramid: bool = False
    ) -> None:
        given = Pyramid(**vars(matrix.projector)) if is_pyramid else matrix.projector
        self.projector, self.lead = given.normalised(), matrix.lead
        self.transmissions = TransmissionCache(
            matrix.transmission, dict(enumerate(clusters)), matrix.has_measured_background
        )
        centers = np.reshape([cluster.vertices.mean(axis=0) for cluster in clusters], (-1, 3))
        self.centers = (centers - given.grid.center) / given.distance

    def project_block(self, pieces: Pieces, block: Array, spans: Spans) -> Array:
        rows = _rows(pieces)
        values = np.empty(len(rows))
        for cluster, own in self._by_cluster(rows):
            values[own] = self._within(spans).forward(
                rows[own], block * self._transmission(cluster, spans)
            )
        return values

    def backproject_block(self, pieces: Pieces, projection: Array, spans: Spans) -> Array:
        rows, projector = _rows(pieces), self._within(spans)
        block = np.zeros((*self.lead, *projector.grid.shape), np.float32)
        for cluster, own in self._by_cluster(rows):
            block += projector.back(rows[own], projection[own], self.lead) * self._transmission(
                cluster, spans
            )
        return block

    def forward(self, pieces: Pieces, projection: Array) -> Array:
        return projection

    def adjoint(self, pieces: Pieces, weights: Array | float) -> Array:
        return np.concatenate([piece.pick(weights) for piece in pieces])

    def em_ratio(self, pieces: Pieces, projection: Array, options: PassOptions) -> Sums:
        background_column, counted = self._besides(pieces, options)
        values = projection + options.background * background_column
        met = values > 1e-30
        return Sums(
            counted * met / np.where(met, values, 1),
            tally(values * met, background_column, counted),
        )

    def em_ratio_of_image(self, pieces: Pieces, image: Array, options: PassOptions) -> Sums:
        rows, (background_column, counted) = _rows(pieces), self._besides(pieces, options)
        out, tallies = np.zeros(image.shape, np.float32), np.zeros(TALLY_COUNT)
        for cluster, own in self._by_cluster(rows):
            transmitted, added = (
                self._transmission(cluster, _WHOLE),
                options.background * background_column[own],
            )
            values, ratios = self.projector.ratios(
                rows[own], image * transmitted, added, counted[own]
            )
            out += ratios * transmitted
            tallies += tally(values, background_column[own], counted[own])
        return Sums(out, tallies)

    def _besides(self, pieces: Pieces, options: PassOptions) -> tuple[Array, Array]:
        """The background's column, and which events count."""
        parts = [
            (piece.background_column(), options.counted(piece), piece.rows[:, 0, :3])
            for piece in pieces
        ]
        background_column, counted, vertices = map(np.concatenate, zip(*parts, strict=True))
        for cluster, own in (
            self._by_cluster(vertices[:, None]) if self.transmissions.transmission else ()
        ):
            background_column[own] *= self.transmissions.of(cluster)[1]
        return background_column, counted

    def _by_cluster(self, rows: Array) -> Iterator[tuple[int, Array | slice]]:
        if self.transmissions.transmission is None:
            yield 0, slice(None)
            return
        from scipy.spatial import KDTree

        nearest = KDTree(self.centers).query(rows[:, 0, :3].astype(float))[1]
        order = np.argsort(nearest, kind="stable")
        clusters, starts = np.unique(nearest[order], return_index=True)
        yield from zip(clusters.tolist(), np.split(order, starts[1:]), strict=True)

    def _transmission(self, cluster: int, spans: Spans) -> Array | float:
        if (places := self.transmissions.places) is None:
            return 1.0
        transmissions = [
            Field(nodes, places).on(spans) for nodes in self.transmissions.of(cluster)[0]
        ]
        return np.reshape(transmissions, (*self.lead, *transmissions[0].shape)).astype(np.float32)

    def _within(self, spans: Spans) -> Projector:
        part = self.projector.grid.part([(span.start, span.stop) for span in spans])
        return replace(self.projector, grid=part)


def _rows(pieces: Pieces) -> Array:
    return np.concatenate([piece.rows for piece in pieces], dtype=float)
