"""The system as Dask graphs: passes over the shares of the events and the blocks of the image."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from dask.delayed import Delayed

from conetomo.graph.tasks import task, tree
from conetomo.listmode.grouping import Grouping, Part
from conetomo.listmode.holding import Holding
from conetomo.listmode.kernels.tallies import FLOORS, HELD, HELD_LOGARITHMS, HITS, LOGARITHMS
from conetomo.listmode.projectors.share import Fit, Pieces, Share, Sums
from conetomo.listmode.system import Image, Lattice, Ratios
from conetomo.model.arrays import Array
from conetomo.runtime.compute import compute, persist, timed


@dataclass(frozen=True)
class Passes:
    """`grouped` gives the parts of each of so many subsets, and `own` those of this system."""

    grouped: Callable[[int], list[list[Part]]]
    own: Sequence[Part]
    holding: Holding
    sensitivity: Image
    count: int
    lattice: Lattice
    background_sensitivity: float
    progress: bool
    model: str
    held: float = 0.0

    @classmethod
    def of(cls, grouping: Grouping, subsets: int, **fields: Any) -> Self:
        """The events are grouped for the number of subsets that will be asked for."""
        grouped = functools.cache(grouping.parts)
        with timed("group"):
            own = [part for parts in grouped(subsets) for part in parts]
        return cls(grouped, own, count=len(grouping.rows), progress=grouping.progress, **fields)

    def hold(self, image: Image) -> Image:
        return self.holding.hold(image)

    def subsets(self, count: int) -> list[Passes]:
        thinned = self._thinned(1 / count)
        return [replace(thinned, own=own) for own in self.grouped(count)]

    def holding_out(self, share: float) -> Passes:
        return replace(self._thinned(1 - share), held=share)

    def _thinned(self, share: float) -> Passes:
        background = share * self.background_sensitivity
        return replace(
            self, sensitivity=share * self.sensitivity, background_sensitivity=background
        )

    def forward(self, image: Image) -> Array:
        pairs = zip(self.own, self._views(image), strict=True)
        values = np.zeros(self.count)
        jobs = [task("project", _read, part.share, part.pieces, view) for part, view in pairs]
        for numbers, found in compute(*jobs):
            values[numbers] = found
        return values

    def adjoint(self, weights: Array | float) -> Image:
        given = task("weights", np.asarray, weights) if np.ndim(weights) else float(weights)
        views = [task("backproject", do, p.share, "write", p.pieces, given) for p in self.own]
        image = self.holding.joined(self._spread(views))
        return (
            compute(image, progress=self.progress)[0] if self.holding.is_plain else self.hold(image)
        )

    def ratios(self, image: Image, background: float = 0.0) -> Ratios:
        fit = Fit(background, self.held)
        if not self.own:  # a subset whose events all hold NaN
            return Ratios(0 * image, 0.0, 0)
        if self.holding.is_whole:
            (whole,) = self.holding.blocks(image)
            sums = [
                task("backproject", do, p.share, "ratios", p.pieces, whole, fit) for p in self.own
            ]
            sums = [tree("sum", Sums.plus, sums)]
            blocks = [task("sum", operator.itemgetter(0), sums[0])]
        else:
            pairs = zip(self.own, self._views(image), strict=True)
            sums = [task("project", do, p.share, "turn", p.pieces, view, fit) for p, view in pairs]
            blocks = self._spread([task("project", operator.itemgetter(0), s) for s in sums])
        tallies = [task("sum", operator.itemgetter(1), found) for found in sums]
        expected = (self.sensitivity * image).sum(dtype=float)
        if self.holding.is_plain:
            ratios, *tallies = compute(*blocks, *tallies)
        else:
            *tallies, ratios = persist(*tallies, self.holding.joined(blocks))
            *tallies, expected = compute(*tallies, expected)
        return self._ratios(ratios, np.sum(tallies, axis=0), float(expected), background)

    def _ratios(self, ratios: Image, sums: Array, expected: float, background: float) -> Ratios:
        figures = sums.tolist()
        likelihood = figures[LOGARITHMS] - expected - background * self.background_sensitivity
        held = (figures[HELD_LOGARITHMS], int(figures[HELD]))
        return Ratios(ratios, likelihood, int(figures[HITS]), figures[FLOORS], *held)

    def _views(self, image: Image) -> list[Delayed]:
        blocks = list(zip(self.holding.blocks(image), self.holding.spans(), strict=True))
        return [
            tree(
                "sum",
                operator.add,
                [task("project", do, p.share, "view", _for_view(p), *b) for b in blocks],
            )
            for p in self.own
        ]

    def _spread(self, views: Sequence[Delayed]) -> list[Delayed]:
        pairs = list(zip(self.own, views, strict=True))
        return [
            tree(
                "sum",
                operator.add,
                [
                    task("backproject", do, p.share, "spread", _for_view(p), v, spans)
                    for p, v in pairs
                ],
            )
            for spans in self.holding.spans()
        ]


def do(share: Share, step: str, *arguments: Any) -> Any:
    return getattr(share, step)(*arguments)


def _for_view(part: Part) -> Any:
    """A task that does not need the events must not be drawn to their worker."""
    return part.pieces if part.view_needs_events else ()


def _read(share: Share, pieces: Pieces, view: Array) -> tuple[Array, Array]:
    return np.concatenate([piece.numbers() for piece in pieces]), share.read(pieces, view)
