"""A smooth image that is known at coarse nodes, so that any block of it can be made by itself."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Protocol

import numpy as np

from conetomo.model.arrays import Array
from conetomo.model.grid import Grid

Spans = Sequence[slice]
# A fraction of the peak, below which an inverse-square law counts as zero.
_FLOOR = 1e-9


class Blockwise(Protocol):
    """An image that is made a block at a time."""

    def on(self, spans: Spans = ...) -> Array: ...


@dataclass(frozen=True)
class Field:
    """`places` gives each voxel's fractional index among the nodes, along z, y and x.

    The nodes' values are interpolated linearly, and then go through `finish`. `factor` is
    another field, on the same voxels, that multiplies this one.
    """

    nodes: Array
    places: Sequence[Array]
    finish: Callable[[Array], Array] | None = None
    factor: "Field | None" = None

    def on(self, spans: Spans = (slice(None),) * 3) -> Array:
        if self.factor:
            return replace(self, factor=None).on(spans) * self.factor.on(spans)
        places = [at[span] for at, span in zip(self.places, spans, strict=True)]
        if self.nodes.size == 1 and self.finish is None:
            return np.full([len(at) for at in places], self.nodes.item(), float)
        firsts = [int(at.min()) for at in places]
        values = self.nodes[
            tuple(slice(a, int(at.max()) + 2) for a, at in zip(firsts, places, strict=True))
        ]
        for axis in (2, 1, 0):
            at = places[axis]
            low, high = (
                values.take(f(at).astype(int) - firsts[axis], axis) for f in (np.floor, np.ceil)
            )
            values = low + (high - low) * (at % 1).reshape((-1,) + (1,) * (2 - axis))
        return self.finish(values) if self.finish else values


@dataclass(frozen=True)
class Nodes:
    """Even places along x, y and z, from a grid's first voxel to its last."""

    grid: Grid
    along: Sequence[Array]

    @classmethod
    def of(cls, grid: Grid, most: int) -> "Nodes":
        return cls(grid, [np.linspace(x[0], x[-1], min(len(x), most)) for x in grid.centers()])

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.along[::-1]))

    @cached_property
    def points(self) -> Array:
        """A row of x, y and z for each, in array order."""
        return np.stack(np.meshgrid(*self.along[::-1], indexing="ij")[::-1], axis=-1).reshape(-1, 3)

    def places(self, shape: Sequence[int] | None = None) -> list[Array]:
        pairs = zip(self.shape, shape or self.grid.shape, strict=True)
        return [np.linspace(0, count - 1, wanted) for count, wanted in pairs]

    def field(self, values: Array, onto: "Nodes | None" = None) -> Field:
        """For the voxels, or for other nodes of the same grid."""
        return Field(values.reshape(self.shape), self.places(onto.shape if onto else None))

    def inverse_square(self, values: Array, scale: float = 1.0) -> Field:
        """A field that is interpolated in 1 / √value, in which an inverse-square law is nearly
        linear.
        """
        if not values.any():
            return self.field(values)
        peak = float(values.max())
        roots = np.maximum(values, _FLOOR * peak).reshape(self.shape) ** -0.5
        return Field(roots, self.places(), partial(_from_root, peak, scale * peak))


def _from_root(peak: float, top: float, root: Array) -> Array:
    values = root**-2 / peak
    return np.where(values > 2 * _FLOOR, values, 0) * top
