"""Reading a variable of a Zarr store in bounded memory, however it is chunked."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import xarray as xr

from conetomo.errors import InputError
from conetomo.io.places import Place
from conetomo.model.arrays import Array
from conetomo.stages.blocks import CHUNK
from conetomo.stages.sources import Source, as_slice

# Zarr holds all the chunks of one request at once, and some kilobytes for each.
_MOST_CHUNKS = 2048


class StoredArray(Source):
    """`variable` is xarray's lazy one, which decodes fill values and scales."""

    def __init__(
        self, variable: xr.Variable, store: Place, name: str, order: Sequence[int] | None = None
    ) -> None:
        self.variable, self.store, self.name = variable, store, name
        self.order = tuple(order or range(variable.ndim))
        self.chunk = tuple(map(min, variable.encoding["chunks"], variable.shape))
        self.dtype = variable.dtype
        self.shape = tuple(variable.shape[d] for d in self.order)
        self.grain = tuple(self.chunk[d] for d in self.order)
        self._views: list[StoredArray] = []

    def transposed(self, order: Sequence[int]) -> StoredArray:
        """The same with its dimensions in another order, which lives as long as this does."""
        self._views.append(StoredArray(self.variable, self.store, self.name, order))
        return self._views[-1]

    def read(self, indices: Sequence[Array]) -> Array:
        stored = [indices[d] for d in np.argsort(self.order)]
        return self._read(stored, None).transpose(self.order)

    def _read(self, indices: list[Array], out: Array | None) -> Array:
        """Halve the request until it is small enough; or, if it fails, until one chunk is left."""
        touched = [np.unique(i // size) for i, size in zip(indices, self.chunk, strict=True)]
        count = math.prod(map(len, touched))
        if count <= np.clip(CHUNK // math.prod(self.chunk), 1, _MOST_CHUNKS):
            try:
                values = self.variable[tuple(map(as_slice, indices))].values
            except Exception as error:
                if not _is_from_decoding(error):
                    raise
                if count == 1:
                    raise self._corrupt([int(t[0]) for t in touched], error) from error
            else:
                if out is None:
                    return values
                out[...] = values
                return out
        if out is None:
            out = np.empty(list(map(len, indices)), self.dtype)
        d = next(d for d, chunks in enumerate(touched) if len(chunks) > 1)
        changes = np.flatnonzero(np.diff(indices[d] // self.chunk[d])) + 1
        middle = changes[len(changes) // 2]
        for half in (slice(middle), slice(middle, None)):
            some = [i[half] if e == d else i for e, i in enumerate(indices)]
            self._read(some, out[(slice(None),) * d + (half,)])
        return out

    def _corrupt(self, index: list[int], error: Exception) -> InputError:
        spans = ", ".join(
            f"{dim} {i * size} to {min((i + 1) * size, length) - 1}"
            for (dim, length), i, size in zip(
                self.variable.sizes.items(), index, self.chunk, strict=True
            )
        )
        return InputError(
            f"In '{self.store}', chunk {'/'.join(map(str, index))} of '{self.name}' ({spans}) is "
            f"corrupt: {error}. Copy the store again."
        )


def _is_from_decoding(error: Exception) -> bool:
    """As against a failure of the disk, the network or the memory, which may pass."""
    library = type(error).__module__.partition(".")[0]
    plain = (ValueError, RuntimeError, EOFError, IndexError, SystemError)
    return isinstance(error, plain) or library in ("gzip", "zlib", "_lzma", "numcodecs")
