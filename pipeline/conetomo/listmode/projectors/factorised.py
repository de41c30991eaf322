"""The projector that factors through the beam transform. In A = E V, its V projects onto the cells'
charts.

A cone's integral is that of the beam transform round one circle, and events whose vertices are
close have the same beam transform. So the voxels are visited once for each cell, not for each
event.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from conetomo.camera.transmission import VertexCluster
from conetomo.kernels.lanes import WIDTH
from conetomo.listmode.kernels import arcs, charts
from conetomo.listmode.kernels.tallies import TALLY_COUNT, tally
from conetomo.listmode.projectors.atlas import Atlas
from conetomo.listmode.projectors.matrix import Matrix, TransmissionCache
from conetomo.listmode.projectors.partition import PassOptions, Piece, Pieces, Sums
from conetomo.model.arrays import Array
from conetomo.model.field import Spans

_WHOLE = (slice(None),) * 3


class Factorised:
    projection_needs_events = False

    def __init__(
        self, matrix: Matrix, atlases: Mapping[int, Atlas], clusters: Sequence[VertexCluster | None]
    ) -> None:
        projector, self.lead, self.lines = matrix.projector.normalised(), matrix.lead, matrix.lines
        self.atlases, self.k, self.centers = atlases, projector.k, projector.grid.centers()
        self.transmissions = TransmissionCache(
            matrix.transmission,
            {cell: clusters[cell] for cell in atlases},
            matrix.has_measured_background,
        )
        ends = np.cumsum([0, *(self.lines * atlas.pixels for atlas in atlases.values())]).tolist()
        self.places = dict(
            zip(atlases, itertools.starmap(slice, itertools.pairwise(ends)), strict=True)
        )
        self.pixels = ends[-1]

    def project_block(self, pieces: Pieces, block: Array, spans: Spans) -> Array:
        projection = np.zeros(self.pixels, np.float32)
        for cell in self.atlases:
            self._exchange(cell, block, spans, self._own(projection, cell), back=False)
        return projection

    def backproject_block(self, pieces: Pieces, projection: Array, spans: Spans) -> Array:
        block = np.zeros([*self.lead, *(span.stop - span.start for span in spans)], np.float32)
        for cell in self.atlases:
            self._exchange(cell, block, spans, self._own(projection, cell), back=True)
        return block

    def forward(self, pieces: Pieces, projection: Array) -> Array:
        values = []
        for cell, own in _cells(pieces):
            blurred = self._blurred(cell, self._own(projection, cell).copy(), back=False)
            for piece in own:
                values.append(np.zeros(len(piece.rows)))
                self._project(arcs.FORWARD, piece, blurred, values[-1], values[-1], blurred)
        return np.concatenate(values)

    def adjoint(self, pieces: Pieces, weights: Array | float) -> Array:
        projection = np.zeros(self.pixels, np.float32)
        for cell, own in _cells(pieces):
            out = self._own(projection, cell)
            for piece in own:
                values = piece.pick(weights)
                self._project(arcs.BACK, piece, out, values, values, out)
            self._blurred(cell, out, back=True)
        return projection

    def em_ratio(self, pieces: Pieces, projection: Array, options: PassOptions) -> Sums:
        out, tallies = np.empty_like(projection), np.zeros(TALLY_COUNT)
        for cell, own in _cells(pieces):
            found = self._em_ratio(cell, own, self._own(projection, cell).copy(), options)
            out[self.places[cell]], tallies = found.array.ravel(), tallies + found.tallies
        return Sums(out, tallies)

    def em_ratio_of_image(self, pieces: Pieces, image: Array, options: PassOptions) -> Sums:
        """A cell at a time, so that its charts stay in the processor's cache."""
        out, tallies = np.zeros(image.shape, np.float32), np.zeros(TALLY_COUNT)
        for cell, own in _cells(pieces):
            seen = np.zeros((self.lines, self.atlases[cell].pixels), np.float32)
            self._exchange(cell, image, _WHOLE, seen, back=False)
            found = self._em_ratio(cell, own, seen, options)
            self._exchange(cell, out, _WHOLE, found.array, back=True)
            tallies += found.tallies
        return Sums(out, tallies)

    def _own(self, projection: Array, cell: int) -> Array:
        """A cell's charts, in a row for each line."""
        return projection[self.places[cell]].reshape(self.lines, -1)

    def _em_ratio(self, cell: int, pieces: Pieces, seen: Array, options: PassOptions) -> Sums:
        blurred, out = self._blurred(cell, seen, back=False), np.zeros_like(seen)
        tallies, transmitted = np.zeros(TALLY_COUNT), self.transmissions.of(cell)[1]
        for piece in pieces:
            background_column, counted = (
                transmitted * piece.background_column(),
                options.counted(piece),
            )
            values = options.background * background_column
            self._project(arcs.BOTH, piece, blurred, values, counted, out)
            tallies += tally(values, background_column, counted)
        return Sums(self._blurred(cell, out, back=True), tallies)

    def _project(
        self, mode: int, piece: Piece, seen: Array, values: Array, counted: Array, out: Array
    ) -> None:
        shells = self.atlases[piece.cell].shells
        arcs.project(mode, piece.fixed(), shells, self.k, seen, values, counted, out)

    def _exchange(
        self, cell: int, block: Array, spans: Spans, projection: Array, back: bool
    ) -> None:
        atlas, transmissions = self.atlases[cell], self.transmissions.of(cell)[0]
        places = _padded([self.centers[d][spans[2 - d]] - atlas.center[d] for d in range(3)])
        among = [np.zeros(len(at)) for at in places]
        if self.transmissions.places:
            among = _padded([self.transmissions.places[d][spans[d]] for d in (2, 1, 0)])
        block, projection = (
            np.require(array, np.float32, ["C", "W"]) for array in (block, projection)
        )
        images, indices = block.reshape(-1, *block.shape[-3:]), _single(among)
        for line, (*shifts, weight) in itertools.product(range(self.lines), atlas.taps.tolist()):
            charts.exchange(
                images[line],
                _single([at + shift for at, shift in zip(places, shifts, strict=True)]),
                *(atlas.frame, atlas.first_component, self.k),
                weight * transmissions[line % len(transmissions)],
                indices,
                projection[line],
                back,
            )

    def _blurred(self, cell: int, projection: Array, back: bool) -> Array:
        """Blur the charts in place. The wider components take their charts from the first."""
        steps = (charts.blur, charts.coarsen) if back else (charts.coarsen, charts.blur)
        for own, step in itertools.product(projection, steps):
            step(own, self.atlases[cell].shells, back)
        return projection


def _cells(pieces: Pieces) -> Iterator[tuple[int, Pieces]]:
    return itertools.groupby(pieces, lambda piece: piece.cell)


def _padded(places: list[Array]) -> list[Array]:
    """The coordinates, with x padded to a multiple of the vector width."""
    x, y, z = places
    return [x[np.arange(len(x) + -len(x) % WIDTH).clip(max=len(x) - 1)], y, z]


def _single(places: list[Array]) -> tuple[Array, Array, Array]:
    x, y, z = (at.astype(np.float32) for at in places)
    return x, y, z
