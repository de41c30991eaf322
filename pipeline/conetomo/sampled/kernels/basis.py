"""The harmonics at the measured axes: held where they fit, and else made anew a tile at a time."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from conetomo.model.arrays import Array
from conetomo.sampled.kernels import harmonics

TILE_BYTES = 2**25


class Tile(NamedTuple):
    """`values` is (harmonic, axis), for a slice of the axes. Parts are (degree, vertex, axis)."""

    axes: slice
    values: Array
    weights: Array
    starts: Array

    def gather(self, parts: Array, degrees: Sequence[int], sums: Array) -> Array:
        """Add to sums(vertex, harmonic) each part's weighted products with its own harmonics."""
        for part, degree in zip(parts, degrees, strict=True):
            span = slice(*self.starts[degree : degree + 2])
            sums[:, span] += (part * self.weights) @ self.values[span].T
        return sums

    def spread(self, found: Array, degrees: Sequence[int], out: Array | None = None) -> Array:
        """The parts of found(vertex, harmonic)."""
        out = np.empty((len(degrees), len(found), len(self.weights)), "f") if out is None else out
        for part, degree in zip(out, degrees, strict=True):
            span = slice(*self.starts[degree : degree + 2])
            np.matmul(found[:, span], self.values[span], out=part)
        return out


class Basis:
    """It holds its values if they take at most `room` bytes, but never sends them to a worker."""

    def __init__(self, axes: Array, weights: Array, degree: int, room: float) -> None:
        self._arguments = (axes, weights.astype(np.float32), degree, room)
        self.starts = harmonics.starts(degree, axes.shape[1])
        self.count = int(self.starts[-1])
        self.is_held = 4 * self.count * len(axes) <= max(room, TILE_BYTES)
        self._values = harmonics.values_at(axes, degree) if self.is_held else np.empty(0)
        self.nbytes = self._values.nbytes

    def __reduce__(self) -> tuple[Any, ...]:
        return Basis, self._arguments

    def span(self, degrees: range) -> slice:
        """Of their harmonics."""
        return slice(self.starts[degrees.start], self.starts[degrees.stop])

    def tiles(self, start: int = 0, stop: int | None = None) -> Iterator[Tile]:
        axes, weights, degree, _ = self._arguments
        stop = len(axes) if stop is None else stop
        step = len(axes) if self.is_held else max(TILE_BYTES // (4 * self.count), 1)
        for at in range(start, stop, step):
            own = slice(at, min(at + step, stop))
            values = (
                self._values[:, own] if self.is_held else harmonics.values_at(axes[own], degree)
            )
            yield Tile(own, values, weights[own], self.starts)

    def products(self, bands: Sequence[range]) -> Iterator[Array]:
        """For each band of degrees, the weighted products of its harmonics with one another."""
        if self.is_held:
            (tile,) = self.tiles()
            return (self._product(tile, band) for band in bands)
        sums: list[Any] = [0] * len(bands)
        for tile in self.tiles():
            for i, band in enumerate(bands):
                sums[i] += self._product(tile, band)
        return (sums.pop(0) for _ in bands)

    def _product(self, tile: Tile, band: range) -> Array:
        scaled = tile.values[self.span(band)] * np.sqrt(tile.weights)
        return scaled @ scaled.T
