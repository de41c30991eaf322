"""Reading a variable of a Zarr store in bounded memory, however it is chunked."""

from __future__ import annotations

import functools
import math
import uuid
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
import zarr

from conetomo.errors import InputError, warn
from conetomo.graph.blocks import CHUNK
from conetomo.graph.sources import Source, as_slice
from conetomo.model import layout
from conetomo.model.arrays import Array
from conetomo.store.paths import Place
from conetomo.store.sharing import require_seen

# Zarr holds all the chunks of one request at once, and some kilobytes for each.
_MOST_CHUNKS = 2048
# The openings of stores for which this process has warned of an absent chunk.
_warned: set[str] = set()


class StoredArray(Source):
    """`variable` is xarray's lazy one, which decodes fill values and scales."""

    def __init__(
        self, variable: xr.Variable, store: Place, name: str, order: Sequence[int] | None = None
    ) -> None:
        self.variable, self.store, self.name = variable, store, name
        self._reading = uuid.uuid4().hex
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
        _look_once(self.store, self._reading)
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
                self._look_for_absent(indices, values)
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

    def _look_for_absent(self, indices: list[Array], values: Array) -> None:
        """An absent chunk reads as the fill value. NaN is counted later; others are not."""
        if self.name not in layout.KINDS[:3] or np.isnan(self._blank) or self._reading in _warned:
            return
        chunks = [i // size for i, size in zip(indices, self.chunk, strict=True)]
        firsts = [np.unique(c, return_index=True)[1] for c in chunks]
        for corner in np.argwhere(values[np.ix_(*firsts)] == self._blank):
            index = [int(c[f[i]]) for c, f, i in zip(chunks, firsts, corner, strict=True)]
            file = (
                i * c // f for i, c, f in zip(index, self._array.chunks, self._file, strict=True)
            )
            key = self._array.metadata.encode_chunk_key(tuple(file))
            if (self.store / self.name / key).is_file():
                continue
            _warned.add(self._reading)
            warn(
                f"In '{self.store}', chunk {key} of '{self.name}' is absent, so it and any others "
                f"read as {self._blank:g}. That is right if they held nothing else, but not if the "
                "store was copied in part."
            )
            return

    @functools.cached_property
    def _array(self) -> Any:
        return zarr.open_array((self.store / self.name).store(), mode="r")

    @property
    def _file(self) -> tuple[int, ...]:
        return self._array.shards or self._array.chunks

    @functools.cached_property
    def _blank(self) -> Any:
        """What a chunk that is not there reads as."""
        encoding = self.variable.encoding
        fill = encoding.get("fill_value", encoding.get("_FillValue"))
        if fill is not None and (np.isnan(fill) or fill == encoding.get("_FillValue")):
            return np.nan
        return self.dtype.type(
            (fill or 0) * encoding.get("scale_factor", 1) + encoding.get("add_offset", 0)
        )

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


@functools.lru_cache(256)
def _look_once(store: Place, reading: str) -> None:
    require_seen(store)


def _is_from_decoding(error: Exception) -> bool:
    """As against a failure of the disk, the network or the memory, which may pass."""
    library = type(error).__module__.partition(".")[0]
    plain = (ValueError, RuntimeError, EOFError, IndexError, SystemError)
    return isinstance(error, plain) or library in ("gzip", "zlib", "_lzma", "numcodecs")
