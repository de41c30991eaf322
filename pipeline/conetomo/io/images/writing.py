"""An image as the writers take it: a block at a time."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from conetomo.model.arrays import Array
from conetomo.model.grid import Grid
from conetomo.model.units import length_ratio

Blocks = Iterable[tuple[tuple[slice, ...], Array]]


@dataclass(frozen=True)
class Volume:
    """`blocks` gives each block once, with its place. `chunk` is their usual shape.

    With `lines`, in keV, the values have a first dimension for them.
    """

    grid: Grid
    units: str | None
    attrs: dict[Any, Any]
    dtype: np.dtype[Any]
    chunk: tuple[int, ...]
    blocks: Blocks
    lines: tuple[float, ...] = ()
    line_name: str = "line"

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.lines), *self.grid.shape) if self.lines else self.grid.shape

    def placement(self, unit: str | None = None) -> tuple[Array, Array]:
        """The spacing and the first centre along x, y, z; in that unit, if ours is known."""
        grid, ratio = self.grid, length_ratio(self.units, unit) or 1.0
        return grid.spacing * ratio, (grid.lower + grid.spacing / 2) * ratio

    def fill(self, path: Path, offset: int) -> None:
        """Put the values into a file, in C order, from that byte on."""
        shape, size = self.shape, self.dtype.itemsize
        strides = np.cumprod([size, *shape[:0:-1]])[::-1]
        with path.open("r+b") as file:
            for spans, block in self.blocks:
                # The file takes a run of values at once, as far as the block is as wide as it.
                partial = [d for d in range(block.ndim) if block.shape[d] < shape[d]]
                outer, corner = max(partial, default=0), np.array([span.start for span in spans])
                for index in itertools.product(*map(range, block.shape[:outer])):
                    file.seek(offset + int(corner @ strides + np.dot(index, strides[:outer])))
                    file.write(np.ascontiguousarray(block[index], self.dtype).data)
