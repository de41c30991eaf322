"""The projector that evaluates each event's cone at the voxels near it. Its view is A f itself."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from conetomo.camera.shading import Spot
from conetomo.listmode.kernels.cones import Projector
from conetomo.listmode.kernels.tallies import FIGURES, tally
from conetomo.listmode.projectors.matrix import Matrix, Shades
from conetomo.listmode.projectors.share import Fit, Pieces, Sums
from conetomo.model.arrays import Array
from conetomo.model.field import Field, Spans

_WHOLE = (slice(None),) * 3


class Exact:
    """An event has the shade of the nearest of the spots."""

    view_needs_events = True

    def __init__(self, matrix: Matrix, spots: Sequence[Spot]) -> None:
        given = matrix.projector
        self.projector, self.lead = given.normalised(), matrix.lead
        self.shades = Shades(matrix.shading, dict(enumerate(spots)))
        centers = np.reshape([spot.vertices.mean(axis=0) for spot in spots], (-1, 3))
        self.centers = (centers - given.grid.center) / given.distance

    def view(self, pieces: Pieces, block: Array, spans: Spans) -> Array:
        rows = _rows(pieces)
        values = np.empty(len(rows))
        for spot, own in self._by_spot(rows):
            values[own] = self._within(spans).forward(rows[own], block * self._shade(spot, spans))
        return values

    def spread(self, pieces: Pieces, view: Array, spans: Spans) -> Array:
        rows, projector = _rows(pieces), self._within(spans)
        block = np.zeros((*self.lead, *projector.grid.shape), np.float32)
        for spot, own in self._by_spot(rows):
            block += projector.back(rows[own], view[own], self.lead) * self._shade(spot, spans)
        return block

    def read(self, pieces: Pieces, view: Array) -> Array:
        return view

    def write(self, pieces: Pieces, weights: Array | float) -> Array:
        return np.concatenate([piece.pick(weights) for piece in pieces])

    def turn(self, pieces: Pieces, view: Array, fit: Fit) -> Sums:
        floors, counted = self._besides(pieces, fit)
        values = view + fit.background * floors
        met = values > 1e-30
        return Sums(counted * met / np.where(met, values, 1), tally(values * met, floors, counted))

    def ratios(self, pieces: Pieces, image: Array, fit: Fit) -> Sums:
        rows, (floors, counted) = _rows(pieces), self._besides(pieces, fit)
        out, figures = np.zeros(image.shape, np.float32), np.zeros(FIGURES)
        for spot, own in self._by_spot(rows):
            shade, added = self._shade(spot, _WHOLE), fit.background * floors[own]
            values, ratios = self.projector.ratios(rows[own], image * shade, added, counted[own])
            out += ratios * shade
            figures += tally(values, floors[own], counted[own])
        return Sums(out, figures)

    def _besides(self, pieces: Pieces, fit: Fit) -> tuple[Array, Array]:
        """The background's column, and which events count."""
        parts = [(piece.floors(), fit.counted(piece), piece.rows[:, 0, :3]) for piece in pieces]
        floors, counted, vertices = map(np.concatenate, zip(*parts, strict=True))
        for spot, own in self._by_spot(vertices[:, None]) if self.shades.shading else ():
            floors[own] *= self.shades.of(spot)[1]
        return floors, counted

    def _by_spot(self, rows: Array) -> Iterator[tuple[int, Array | slice]]:
        if self.shades.shading is None:
            yield 0, slice(None)
            return
        from scipy.spatial import KDTree

        nearest = KDTree(self.centers).query(rows[:, 0, :3].astype(float))[1]
        order = np.argsort(nearest, kind="stable")
        spots, starts = np.unique(nearest[order], return_index=True)
        yield from zip(spots.tolist(), np.split(order, starts[1:]), strict=True)

    def _shade(self, spot: int, spans: Spans) -> Array | float:
        if (places := self.shades.places) is None:
            return 1.0
        shades = [Field(nodes, places).on(spans) for nodes in self.shades.of(spot)[0]]
        return np.reshape(shades, (*self.lead, *shades[0].shape)).astype(np.float32)

    def _within(self, spans: Spans) -> Projector:
        part = self.projector.grid.part([(span.start, span.stop) for span in spans])
        return replace(self.projector, grid=part)


def _rows(pieces: Pieces) -> Array:
    return np.concatenate([piece.rows for piece in pieces], dtype=float)
