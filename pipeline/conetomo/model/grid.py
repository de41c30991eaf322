"""The regular grid that an image lives on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from conetomo.errors import InputError
from conetomo.model.arrays import Array

MOST_DIMENSIONS = 8
# Of an image or of simulated data: 70 TB in single precision.
MOST_VALUES = 2**44
_LONGEST = 2**22
# Lengths and their inverses must fit in single precision.
_FARTHEST = 1e30

Size = int | Sequence[int]
Bounds = Sequence[float] | Sequence[Sequence[float]]


@dataclass(frozen=True)
class Grid:
    """Voxel counts and outer edges, in x, y, z order. Arrays on it run z, y, x."""

    size: tuple[int, ...]
    lower: tuple[float, ...]
    upper: tuple[float, ...]

    @classmethod
    def of(cls, size: Size, bounds: Bounds, ndim: int) -> Grid:
        """Check a user's size and bounds; a single value serves every dimension."""
        counts, edges = _per_dimension(size, (ndim,)), _per_dimension(bounds, (ndim, 2))
        if counts is None or np.any(counts < 1) or np.any(counts != np.round(counts)):
            raise InputError(
                f"`--size` must be one positive whole number, or {ndim} of them for this {ndim}D "
                f"data; got {size}."
            )
        if counts.max() > _LONGEST or counts.prod() > MOST_VALUES:
            raise InputError(
                f"`--size` is {size}, but an image may have at most {_LONGEST} voxels along "
                f"a side and {MOST_VALUES:.2g} in all. Reconstruct a region at a time, with "
                "`--bounds`."
            )
        if edges is None or np.any(edges[:, 0] >= edges[:, 1]):
            raise InputError(
                f"`--bounds` must be one finite pair with LO below HI, or {ndim} such pairs for "
                f"this {ndim}D data; got {bounds}."
            )
        largest = np.abs(edges).max(axis=1)
        if largest.max() > _FARTHEST:
            raise InputError(f"`--bounds` must lie within ±{_FARTHEST:g}; got {bounds}.")
        if np.any(np.diff(edges)[:, 0] / counts < np.maximum(1e-13 * largest, 1 / _FARTHEST)):
            raise InputError(
                f"`--bounds` is {bounds}, which makes the voxels too small to tell apart. Widen it."
            )
        lower, upper = edges.T.tolist()
        return cls(tuple(int(count) for count in counts), tuple(lower), tuple(upper))

    @property
    def ndim(self) -> int:
        return len(self.size)

    @property
    def names(self) -> tuple[str, ...]:
        return dimension_names(self.ndim)

    @property
    def dims(self) -> tuple[str, ...]:
        """Dimension names in array order."""
        return self.names[::-1]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.size[::-1]

    @property
    def extent(self) -> Array:
        return np.subtract(self.upper, self.lower)

    @property
    def spacing(self) -> Array:
        return self.extent / self.size

    @property
    def center(self) -> Array:
        return np.add(self.upper, self.lower) / 2

    def bounds_text(self, digits: int = 6) -> str:
        """As the option --bounds takes them."""
        pairs = zip(self.lower, self.upper, strict=True)
        return ",".join(f"{low:.{digits}g}:{high:.{digits}g}" for low, high in pairs)

    def centers(self) -> list[Array]:
        """Voxel centres along x, y, z."""
        return [
            low + (np.arange(count) + 0.5) * step
            for low, count, step in zip(self.lower, self.size, self.spacing, strict=True)
        ]

    def scaled(self, ratio: float) -> Grid:
        return Grid(self.size, *(tuple(ratio * x for x in e) for e in (self.lower, self.upper)))

    def rebinned(self, values: Array, onto: Grid) -> Array:
        """Each voxel's content, shared among those of another grid that it overlaps."""
        for d in range(self.ndim):
            ours, theirs = (
                np.linspace(g.lower[d], g.upper[d], g.size[d] + 1) for g in (self, onto)
            )
            shares = (
                np.diff(np.clip(theirs[:, None], ours[:-1], ours[1:]), axis=0) / self.spacing[d]
            )
            shares[shares < 1e-6] = 0
            values = np.moveaxis(np.tensordot(shares, values, (1, -1 - d)), 0, -1 - d)
        return values

    def fractions_in(self, is_inside: Array, other: Grid) -> Array:
        """How much of each voxel of another grid lies in those voxels of this one."""
        return self.rebinned(is_inside, other) * (self.spacing / other.spacing).prod()

    def part(self, ranges: Sequence[tuple[int, int]]) -> Grid:
        """The sub-grid of the (start, stop) index ranges, which are in array order."""
        start, stop = np.array(ranges)[::-1].T
        return Grid(
            tuple((stop - start).tolist()),
            tuple((self.lower + start * self.spacing).tolist()),
            tuple((self.lower + stop * self.spacing).tolist()),
        )


def dimension_names(ndim: int) -> tuple[str, ...]:
    """In the order of the components: x, y, z, or above three dimensions x0, x1, x2, ..."""
    return tuple("xyz"[:ndim]) if ndim <= 3 else tuple(f"x{d}" for d in range(ndim))


def _per_dimension(value: object, shape: tuple[int, ...]) -> Array | None:
    """Finite numbers of the given shape, from those or from one row of them; else None."""
    try:
        numbers = np.asarray(value, dtype=float)
    except (TypeError, ValueError, OverflowError):
        return None
    if numbers.shape not in (shape, shape[1:], (1, *shape[1:])) or not np.isfinite(numbers).all():
        return None
    return np.broadcast_to(numbers, shape)


def chosen_grid(size: Size | None, bounds: Bounds | None, default: Grid) -> Grid:
    edges = list(zip(default.lower, default.upper, strict=True)) if bounds is None else bounds
    return Grid.of(default.size if size is None else size, edges, default.ndim)
