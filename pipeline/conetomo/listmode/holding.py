"""Where images are between passes: in this process, or in blocks on the workers."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.delayed import Delayed

from conetomo.graph.blocks import image_chunk
from conetomo.graph.tasks import same, task
from conetomo.listmode.system import Image
from conetomo.model.field import Field, Spans
from conetomo.model.grid import Grid
from conetomo.runtime.compute import compute, persist
from conetomo.runtime.resources import active_client, task_memory

# The bytes that a task holds for each voxel of its block: the image, its tiles, and partial sums.
VOXEL_BYTES = 64
# Up to so many voxels, sending the image costs less than a scheduler takes for such steps.
_SMALL = 2**21


@dataclass(frozen=True)
class Holding:
    """An image of one block is mostly NumPy's, unless there is a cluster. Others are Dask's."""

    shape: tuple[int, ...]
    block: tuple[int, ...]
    is_plain: bool

    @classmethod
    def of(cls, grid: Grid, lead: tuple[int, ...] = (), is_busy: bool = False) -> "Holding":
        """`lead` has the number of lines, if there are several. Each block holds them all.

        For a method that `is_busy` with many small steps on the image, a small one stays here.
        """
        shape = (*lead, *grid.shape)
        if VOXEL_BYTES * math.prod(shape) > task_memory():
            return cls(shape, image_chunk(grid, lead), False)
        return cls(
            shape, shape, active_client() is None or (is_busy and math.prod(shape) <= _SMALL)
        )

    @property
    def is_whole(self) -> bool:
        return self.block == self.shape

    def spans(self) -> list[Spans]:
        """Of each block along z, y and x, in C order."""
        pairs = zip(self.shape[-3:], self.block[-3:], strict=True)
        along = ([slice(a, min(a + side, n)) for a in range(0, n, side)] for n, side in pairs)
        return list(itertools.product(*along))

    def hold(self, image: Image) -> Image:
        """The same values, computed."""
        if not isinstance(image, da.Array):
            return image if self.is_plain else da.from_array(image, self.block, name=False)
        if self.is_plain:
            return compute(image)[0]
        return persist(*dask.optimize(image.rechunk(self.block, method="tasks")))[0]

    def blocks(self, image: Image) -> list[Any]:
        """In single precision, as arguments of tasks."""
        if not isinstance(image, da.Array):
            image = np.ascontiguousarray(image, np.float32)
            if self.is_plain:
                return [task("image", same, image) if active_client() else image]
            image = da.from_array(image, self.block, name=False)
        image = image.astype(np.float32).rechunk(self.block, method="tasks")
        return list(image.to_delayed(optimize_graph=False).ravel())

    def joined(self, blocks: Sequence[Delayed]) -> da.Array:
        arrays = np.empty(len(blocks), object)
        for i, (block, spans) in enumerate(zip(blocks, self.spans(), strict=True)):
            shape = [*self.shape[:-3], *(span.stop - span.start for span in spans)]
            arrays[i] = da.from_delayed(block, shape, np.float32)
        counts = [math.ceil(n / side) for n, side in zip(self.shape, self.block, strict=True)]
        return da.block(arrays.reshape(counts).tolist())

    def filled(self, fields: Sequence[Field]) -> Image:
        """From one for each line."""
        if self.is_plain:
            return _block(fields, self.spans()[0], float)
        shared = task("sensitivity", same, fields)
        blocks = [task("sensitivity", _block, shared, spans, np.float32) for spans in self.spans()]
        return self.hold(self.joined(blocks))


def _block(fields: Sequence[Field], spans: Spans, kind: Any) -> Any:
    blocks = [field.on(spans).astype(kind, copy=False) for field in fields]
    return np.stack(blocks) if len(blocks) > 1 else blocks[0]
