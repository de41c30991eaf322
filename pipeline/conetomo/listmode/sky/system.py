"""The system of a sky image. The image is small, so it stays whole, in this process."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from conetomo.camera.arm_kernel import AREA
from conetomo.camera.cone_transmission import (
    SERIES,
    across_of,
    mean_transmission,
    transmission_series,
)
from conetomo.camera.response import SKEW, Response
from conetomo.graph.blocks import task_count
from conetomo.graph.tasks import Tasks, summed, total
from conetomo.listmode.grouping import Part
from conetomo.listmode.kernels import arcs, circles, sorting
from conetomo.listmode.kernels.circles import HORIZON
from conetomo.listmode.kernels.tallies import TALLY_COUNT, tally
from conetomo.listmode.projectors.partition import Division, PassOptions, Piece, Pieces, Sums
from conetomo.listmode.sky.maps import Maps
from conetomo.listmode.sky.pointing import Earth, rotations_of
from conetomo.listmode.system import EventSystem, sum_over_events
from conetomo.model import column
from conetomo.model.arrays import Array

# Raise the number with any change to the elements of the matrix.
MODEL = "Circles on the sky 1"
# The fewest events that are worth a task.
_LEAST_PARTITION = 20_000


@dataclass(frozen=True)
class Circles:
    """The sky's projector: both the `Layout` of the grouped events and their `Partition`.

    A pixel at angle θ from the axis weighs KN(θ) × the transmission × the ARM kernel at θ − ψ.
    `template` gives the background's column, if that is not flat.
    """

    response: Response
    maps: Maps
    scatters: bool
    is_pointed: bool
    earth: Earth | None = None
    template: Callable[[Array], Array] | None = None
    projection_needs_events = False
    width = 1

    @property
    def row(self) -> tuple[int, int]:
        horizon = HORIZON if self.earth else 0
        return self.response.count, sorting.MIXTURE + len(self.maps.sigmas) + horizon + SERIES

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
        cones, weights = terms = self.response.terms(rows)
        axes, cosines = cones[..., column.AXIS], np.cos(cones[..., column.ANGLE])
        sines = np.sin(cones[..., column.ANGLE])
        across, out[..., -SERIES:] = (
            across_of(axes),
            transmission_series(self.response, rows, terms),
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
        out[..., sorting.MIXTURE : sorting.MIXTURE + len(variances)] = (
            weights * laws[..., None] * gains
        )
        if self.earth:
            out[..., -SERIES - HORIZON : -SERIES] = self.earth.cuts(rows[:, column.TIME])[:, None]
        if self.template:
            out[..., sorting.BACKGROUND] = self.template(rows)[:, None]
            return
        transmissions = mean_transmission(out[..., -SERIES:])
        background_column, chances = (
            AREA / 2 * np.maximum(sines, 0.05) * laws * transmissions,
            weights.sum(axis=-1),
        )
        background_column = (background_column * chances).sum(axis=1) + background_column[
            :, 0
        ] * ~chances.any(axis=1)
        out[..., sorting.BACKGROUND] = background_column[:, None]

    def partitions(self, counts: Array, most: int) -> Iterator[Division]:
        count = int(counts[0])
        tasks = task_count(count, _LEAST_PARTITION, most)
        ends = np.linspace(0, count, tasks + 1).astype(int).tolist()
        for number in range(tasks):  # the sorted events hold all that they need of the Earth
            yield Division(
                replace(self, earth=None, template=None), [(0, ends[number], ends[number + 1])]
            )

    def forward(self, pieces: Pieces, projection: Array) -> Array:
        values = []
        for piece in pieces:
            values.append(np.zeros(len(piece.rows)))
            self._project(arcs.FORWARD, piece, projection, values[-1], values[-1], projection)
        return np.concatenate(values)

    def adjoint(self, pieces: Pieces, weights: Array | float) -> Array:
        out = np.zeros((max(len(self.response.lines), 1), self.maps.size), np.float32)
        for piece in pieces:
            values = piece.pick(weights)
            self._project(arcs.BACK, piece, out, values, values, out)
        return out

    def em_ratio(self, pieces: Pieces, projection: Array, options: PassOptions) -> Sums:
        out, tallies = np.zeros_like(projection), np.zeros(TALLY_COUNT)
        for piece in pieces:
            background_column, counted = piece.background_column(), options.counted(piece)
            values = options.background * background_column
            self._project(arcs.BOTH, piece, projection, values, counted, out)
            tallies += tally(values, background_column, counted)
        return Sums(out, tallies)

    def _project(
        self, mode: int, piece: Piece, seen: Array, values: Array, counted: Array, out: Array
    ) -> None:
        seen, out = (np.require(array, np.float32, ["C", "W"]) for array in (seen, out))
        circles.project(mode, piece.fixed(), self.maps.table, seen, values, counted, out)


class SkySystem(EventSystem):
    """All the partitions read one set of blurred maps, and add to one."""

    maps: Maps

    def _projections(self, call: Tasks, parts: Sequence[Part], blocks: list[Any]) -> list[Any]:
        return [call("project", self.maps.blurred, *blocks)] * len(parts)

    def _backprojected(self, call: Tasks, parts: Sequence[Part], terms: list[Any]) -> list[Any]:
        maps = summed(call, total, terms, [part.worker for part in parts])
        return [call("backproject", _adjoint, self.maps, maps, self.image_shape)]

    def _ratio_tasks(
        self, call: Tasks, parts: Sequence[Part], blocks: list[Any], options: PassOptions
    ) -> tuple[list[Any], list[Any]]:
        # The band limit rings a little, and the EM update must see nothing negative.
        maps = call("project", _positive, self.maps.blurred, *blocks)
        sums = sum_over_events(call, parts, "em_ratio", options, maps)
        ratios = call("sum", operator.itemgetter(0), sums)
        ratio = call("backproject", _positive, _adjoint, self.maps, ratios, self.image_shape)
        return [ratio], [sums]


def _adjoint(maps: Maps, values: Array, shape: tuple[int, ...]) -> Array:
    return maps.adjoint(values).reshape(shape)


def _positive(function: Any, *arguments: Any) -> Array:
    return np.maximum(found := function(*arguments), 0, out=found)
