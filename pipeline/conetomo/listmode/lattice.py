"""The neighbours of a grid's voxels."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from conetomo.listmode.system import Image
from conetomo.model.grid import Grid


@dataclass(frozen=True)
class Voxels:
    """A slope is the step to the next voxel, and is zero at the last."""

    grid: Grid
    axes: tuple[int, ...] = (-3, -2, -1)

    def _axes(self) -> list[tuple[int, np.float32]]:
        """Counted from the end, with the factor for a side that is not the shortest."""
        pairs = [
            (-1 - d, step) for d, step in enumerate(self.grid.spacing) if self.grid.size[d] > 1
        ]
        return [(axis, np.float32(min(s for _, s in pairs) / step)) for axis, step in pairs]

    def slopes(self, image: Image) -> list[Image]:
        return [
            _like(np.diff(image, axis=axis, append=_end(image, axis, slice(-1, None))), image)
            * scale
            for axis, scale in self._axes()
        ]

    def gathered(self, slopes: Sequence[Image]) -> Image:
        total: Image = 0
        for slope, (axis, scale) in zip(slopes, self._axes(), strict=True):
            inner, none = _end(slope, axis, slice(-1)), 0 * _end(slope, axis, slice(1))
            total = (
                total - _like(np.diff(inner, axis=axis, prepend=none, append=none), slope) * scale
            )
        return total


def _end(image: Image, axis: int, span: slice) -> Image:
    return image[(..., span, *[slice(None)] * (-1 - axis))]


def _like(image: Image, other: Image) -> Image:
    return image if isinstance(image, np.ndarray) else image.rechunk(other.chunks, method="tasks")
