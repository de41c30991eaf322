"""The system of a sky image. The image is small, so it stays whole, in this process."""

from __future__ import annotations

import math
import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from conetomo.camera.detection import CameraErrors
from conetomo.camera.ladder import AREA
from conetomo.camera.response import SKEW, Response
from conetomo.graph.tasks import task, tree
from conetomo.listmode.kernels import arcs, circles, sorting
from conetomo.listmode.kernels.circles import HORIZON, SERIES
from conetomo.listmode.kernels.tallies import FIGURES, tally
from conetomo.listmode.passes import Passes, do
from conetomo.listmode.projectors.share import Fit, Piece, Pieces, Spread, Sums
from conetomo.listmode.sky.maps import Maps
from conetomo.listmode.sky.pointing import Earth, rotations_of
from conetomo.listmode.system import Image, Ratios
from conetomo.model import column
from conetomo.model.arrays import Array
from conetomo.runtime.compute import compute
from conetomo.runtime.resources import parallel_tasks

# Raise the number with any change to the elements of the matrix.
MODEL = "Circles on the sky 1"
# The camera's shade is taken at so many places round a cone, and fitted by this series.
_TURNS = (np.arange(12) + 0.5) * (math.pi / 6)
_WAVES = np.array([np.ones(12), *(f(n * _TURNS) for n in (1, 2) for f in (np.cos, np.sin))])
# The fewest events that are worth a task.
_LEAST_SHARE = 20_000


@dataclass(frozen=True)
class Circles:
    """Both the layout of the grouped events and the share that works on them.

    A pixel at angle θ from the axis weighs KN(θ) × shade × the response at θ − ψ.
    """

    response: Response
    maps: Maps
    scatters: bool
    is_pointed: bool
    earth: Earth | None = None
    view_needs_events = stays = False
    width = 1

    @property
    def row(self) -> tuple[int, int]:
        horizon = HORIZON if self.earth else 0
        return self.response.count, sorting.RUNGS + len(self.maps.sigmas) + horizon + SERIES

    @property
    def sorter(self) -> Circles:
        return self

    def sort(self, rows: Array, start: int, subsets: int) -> tuple[Array, Array]:
        is_known = np.isfinite(rotations_of(rows)[:, 0, 0] if self.is_pointed else rows[:, 0])
        places = np.flatnonzero(is_known)
        places = places[np.argsort((start + places) % subsets, kind="stable")]
        out = np.zeros((len(places), *self.row), np.float32)
        for first in range(0, len(places), 2**15):
            self._fill(out[first : first + 2**15], rows[places[first : first + 2**15]])
        out[:, :, sorting.PLACE] = places[:, None]
        return out, np.searchsorted((start + places) % subsets, np.arange(subsets + 1))

    def _fill(self, out: Array, rows: Array) -> None:
        cones, weights = self.response.terms(rows)
        axes, cosines = cones[..., column.AXIS], np.cos(cones[..., column.ANGLE])
        sines = np.sin(cones[..., column.ANGLE])
        across = np.cross(axes, np.where(np.abs(axes[..., :1]) < 0.6, [1.0, 0, 0], [0, 1.0, 0]))
        across /= np.linalg.norm(across, axis=-1, keepdims=True)
        out[..., -SERIES] = 1
        if isinstance(camera := self.response.detection, CameraErrors):
            views = np.nan_to_num(rows[:, column.VIEW]).astype(int)
            for term in range(cones.shape[1]):
                roots = np.sqrt(camera.round_cones(cones[:, term], across[:, term], views, _TURNS))
                out[:, term, -SERIES:] = np.einsum(
                    "et,wt->ew", roots, _WAVES / (_WAVES**2).sum(1)[:, None]
                )
        if self.is_pointed:
            across, axes = (
                np.einsum("eij,etj->eti", rotations_of(rows), v) for v in (across, axes)
            )
        out[..., :3], out[..., 3:6] = across, axes
        variances = self.maps.variances
        laws, leans, gains = sorting.on_circles(
            cosines, cones[..., column.ENERGY], self.scatters, variances
        )
        out[..., sorting.COSINE] = cosines + variances[0] * leans
        out[..., sorting.LEAN] = leans - sines * cones[..., SKEW]
        out[..., sorting.RUNGS : sorting.RUNGS + len(variances)] = weights * laws[..., None] * gains
        if self.earth:
            out[..., -SERIES - HORIZON : -SERIES] = self.earth.cuts(rows[:, column.TIME])[:, None]
        shades = out[..., -SERIES] ** 2 + np.square(out[..., 1 - SERIES :]).sum(axis=-1) / 2
        floors, chances = AREA / 2 * np.maximum(sines, 0.05) * laws * shades, weights.sum(axis=-1)
        floors = (floors * chances).sum(axis=1) + floors[:, 0] * ~chances.any(axis=1)
        out[..., sorting.FLOOR] = floors[:, None]

    def shares(self, counts: Array, most: int) -> Iterator[tuple[Any, Spread]]:
        count = int(counts[0])
        tasks = max(min(parallel_tasks(), count // _LEAST_SHARE), math.ceil(count / most))
        ends = np.linspace(0, count, tasks + 1).astype(int).tolist()
        for number in range(tasks):  # the sorted events hold all that they need of the Earth
            yield replace(self, earth=None), [(0, ends[number], ends[number + 1])]

    def read(self, pieces: Pieces, view: Array) -> Array:
        values = []
        for piece in pieces:
            values.append(np.zeros(len(piece.rows)))
            self._project(arcs.FORWARD, piece, view, values[-1], values[-1], view)
        return np.concatenate(values)

    def write(self, pieces: Pieces, weights: Array | float) -> Array:
        out = np.zeros((max(len(self.response.lines), 1), self.maps.size), np.float32)
        for piece in pieces:
            values = piece.pick(weights)
            self._project(arcs.BACK, piece, out, values, values, out)
        return out

    def turn(self, pieces: Pieces, view: Array, fit: Fit) -> Sums:
        out, figures = np.zeros_like(view), np.zeros(FIGURES)
        for piece in pieces:
            floors, counted = piece.floors(), fit.counted(piece)
            values = fit.background * floors
            self._project(arcs.BOTH, piece, view, values, counted, out)
            figures += tally(values, floors, counted)
        return Sums(out, figures)

    def _project(
        self, mode: int, piece: Piece, seen: Array, values: Array, counted: Array, out: Array
    ) -> None:
        seen, out = (np.require(array, np.float32, ["C", "W"]) for array in (seen, out))
        circles.project(mode, piece.fixed(), self.maps.table, seen, values, counted, out)


@dataclass(frozen=True, kw_only=True)
class SkyPasses(Passes):
    """All the shares take one set of blurred maps."""

    maps: Maps

    def adjoint(self, weights: Array | float) -> Image:
        given = task("weights", np.asarray, weights) if np.ndim(weights) else float(weights)
        views = [task("backproject", do, p.share, "write", p.pieces, given) for p in self.own]
        image = task("backproject", self.maps.gathered, tree("sum", operator.add, views))
        return compute(image, progress=self.progress)[0].reshape(self.holding.shape)

    def ratios(self, image: Image, background: float = 0.0) -> Ratios:
        if not self.own:
            return Ratios(0 * image, 0.0, 0)
        fit, pairs = Fit(background, self.held), zip(self.own, self._views(image), strict=True)
        sums = [task("project", do, p.share, "turn", p.pieces, view, fit) for p, view in pairs]
        (found,) = compute(task("backproject", _gathered, self.maps, tree("sum", Sums.plus, sums)))
        expected = float((self.sensitivity * image).sum(dtype=float))
        return self._ratios(found.array.reshape(image.shape), found.figures, expected, background)

    def _views(self, image: Image) -> list[Any]:
        return [task("project", self.maps.blurred, image)] * len(self.own)


def _gathered(maps: Maps, sums: Sums) -> Sums:
    return Sums(maps.gathered(sums.array).clip(0), sums.figures)


@dataclass(frozen=True)
class Neighbours:
    """Of each pixel, those to the south-west and the south-east."""

    others: Array
    axes: tuple[int, ...] = (-1,)

    def slopes(self, image: Image) -> list[Image]:
        return [image[..., own] - image for own in self.others]

    def gathered(self, slopes: Sequence[Image]) -> Image:
        total = -sum(slopes)
        for own, slope in zip(self.others, slopes, strict=True):
            rows = [np.bincount(own, row, len(own)) for row in slope.reshape(-1, len(own))]
            total = total + np.reshape(rows, slope.shape).astype(slope.dtype)
        return total
