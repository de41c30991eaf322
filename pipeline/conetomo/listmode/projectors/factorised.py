"""The projector that factors through the beam transform. Its view is the charts of its cells.

A cone's integral is that of the beam transform round one circle, and events whose vertices are
close share the beam transform. So the voxels are paid for once for each cell, not for each event.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from conetomo.camera.shading import Spot
from conetomo.kernels.lanes import WIDTH
from conetomo.listmode.kernels import arcs, charts
from conetomo.listmode.kernels.tallies import FIGURES, tally
from conetomo.listmode.projectors.atlas import Atlas
from conetomo.listmode.projectors.matrix import Matrix, Shades
from conetomo.listmode.projectors.share import Fit, Piece, Pieces, Sums
from conetomo.model.arrays import Array
from conetomo.model.field import Spans

_WHOLE = (slice(None),) * 3


class Factorised:
    view_needs_events = False

    def __init__(
        self, matrix: Matrix, atlases: Mapping[int, Atlas], spots: Sequence[Spot | None]
    ) -> None:
        projector, self.lead, self.lines = matrix.projector.normalised(), matrix.lead, matrix.lines
        self.atlases, self.k, self.centers = atlases, projector.k, projector.grid.centers()
        self.shades = Shades(matrix.shading, {cell: spots[cell] for cell in atlases})
        ends = np.cumsum([0, *(self.lines * atlas.pixels for atlas in atlases.values())]).tolist()
        self.places = dict(
            zip(atlases, itertools.starmap(slice, itertools.pairwise(ends)), strict=True)
        )
        self.pixels = ends[-1]

    def view(self, pieces: Pieces, block: Array, spans: Spans) -> Array:
        view = np.zeros(self.pixels, np.float32)
        for cell in self.atlases:
            self._exchange(cell, block, spans, self._own(view, cell), back=False)
        return view

    def spread(self, pieces: Pieces, view: Array, spans: Spans) -> Array:
        block = np.zeros([*self.lead, *(span.stop - span.start for span in spans)], np.float32)
        for cell in self.atlases:
            self._exchange(cell, block, spans, self._own(view, cell), back=True)
        return block

    def read(self, pieces: Pieces, view: Array) -> Array:
        values = []
        for cell, own in _cells(pieces):
            blurred = self._blurred(cell, self._own(view, cell).copy(), back=False)
            for piece in own:
                values.append(np.zeros(len(piece.rows)))
                self._project(arcs.FORWARD, piece, blurred, values[-1], values[-1], blurred)
        return np.concatenate(values)

    def write(self, pieces: Pieces, weights: Array | float) -> Array:
        view = np.zeros(self.pixels, np.float32)
        for cell, own in _cells(pieces):
            out = self._own(view, cell)
            for piece in own:
                values = piece.pick(weights)
                self._project(arcs.BACK, piece, out, values, values, out)
            self._blurred(cell, out, back=True)
        return view

    def turn(self, pieces: Pieces, view: Array, fit: Fit) -> Sums:
        out, figures = np.empty_like(view), np.zeros(FIGURES)
        for cell, own in _cells(pieces):
            found = self._turn(cell, own, self._own(view, cell).copy(), fit)
            out[self.places[cell]], figures = found.array.ravel(), figures + found.figures
        return Sums(out, figures)

    def ratios(self, pieces: Pieces, image: Array, fit: Fit) -> Sums:
        """A cell at a time, so that its charts stay in the processor's cache."""
        out, figures = np.zeros(image.shape, np.float32), np.zeros(FIGURES)
        for cell, own in _cells(pieces):
            seen = np.zeros((self.lines, self.atlases[cell].pixels), np.float32)
            self._exchange(cell, image, _WHOLE, seen, back=False)
            found = self._turn(cell, own, seen, fit)
            self._exchange(cell, out, _WHOLE, found.array, back=True)
            figures += found.figures
        return Sums(out, figures)

    def _own(self, view: Array, cell: int) -> Array:
        """A cell's charts, in a row for each line."""
        return view[self.places[cell]].reshape(self.lines, -1)

    def _turn(self, cell: int, pieces: Pieces, seen: Array, fit: Fit) -> Sums:
        blurred, out = self._blurred(cell, seen, back=False), np.zeros_like(seen)
        figures, shade = np.zeros(FIGURES), self.shades.of(cell)[1]
        for piece in pieces:
            floors, counted = shade * piece.floors(), fit.counted(piece)
            values = fit.background * floors
            self._project(arcs.BOTH, piece, blurred, values, counted, out)
            figures += tally(values, floors, counted)
        return Sums(self._blurred(cell, out, back=True), figures)

    def _project(
        self, mode: int, piece: Piece, seen: Array, values: Array, counted: Array, out: Array
    ) -> None:
        shells = self.atlases[piece.cell].shells
        arcs.project(mode, piece.fixed(), shells, self.k, seen, values, counted, out)

    def _exchange(self, cell: int, block: Array, spans: Spans, view: Array, back: bool) -> None:
        atlas, shades = self.atlases[cell], self.shades.of(cell)[0]
        places = _padded([self.centers[d][spans[2 - d]] - atlas.center[d] for d in range(3)])
        among = [np.zeros(len(at)) for at in places]
        if self.shades.places:
            among = _padded([self.shades.places[d][spans[d]] for d in (2, 1, 0)])
        block, view = (np.require(array, np.float32, ["C", "W"]) for array in (block, view))
        images, indices = block.reshape(-1, *block.shape[-3:]), _single(among)
        for line, (*shifts, share) in itertools.product(range(self.lines), atlas.taps.tolist()):
            charts.exchange(
                images[line],
                _single([at + shift for at, shift in zip(places, shifts, strict=True)]),
                *(atlas.frame, atlas.first_rung, self.k),
                share * shades[line % len(shades)],
                indices,
                view[line],
                back,
            )

    def _blurred(self, cell: int, view: Array, back: bool) -> Array:
        """In place. The wider rungs take their charts from the first."""
        steps = (charts.blur, charts.coarsen) if back else (charts.coarsen, charts.blur)
        for own, step in itertools.product(view, steps):
            step(own, self.atlases[cell].shells, back)
        return view


def _cells(pieces: Pieces) -> Iterator[tuple[int, Pieces]]:
    return itertools.groupby(pieces, lambda piece: piece.cell)


def _padded(places: list[Array]) -> list[Array]:
    """With x in whole lanes."""
    x, y, z = places
    return [x[np.arange(len(x) + -len(x) % WIDTH).clip(max=len(x) - 1)], y, z]


def _single(places: list[Array]) -> tuple[Array, Array, Array]:
    x, y, z = (at.astype(np.float32) for at in places)
    return x, y, z
