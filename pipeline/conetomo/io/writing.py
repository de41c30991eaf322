"""Writing datasets to Zarr, with each chunk written by the task that holds it."""

import shutil
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
import zarr
from zarr.codecs import BloscCodec

from conetomo._version import __version__
from conetomo.io.outputs import PathLike, replacing
from conetomo.model import layout
from conetomo.model.arrays import Array
from conetomo.runtime.compute import compute

# Measured values hardly compress, so the codec is chosen for speed.
_CODEC = BloscCodec(cname="lz4", clevel=1, shuffle="shuffle")


def write(
    dataset: xr.Dataset,
    path: PathLike,
    overwrite: bool,
    progress: bool,
    groups: Mapping[str, Path] = {},
) -> None:
    """Compute and store a dataset whose data variables are Dask arrays.

    A scalar coordinate is a figure that the graph works out, such as the smoothing length. It is
    computed along with the data and stored as an attribute. `groups` are stores to copy in.
    """
    figures = {str(name): c.data for name, c in dataset.coords.items() if c.ndim == 0}
    dataset = dataset.drop_vars(figures).drop_encoding().copy()
    for name in set(dataset.coords) - set(dataset.indexes):
        dataset.variables[name].load(scheduler="synchronous")
    dataset.attrs = {**dataset.attrs, layout.FORMAT_KEY: layout.FORMAT, "version": __version__}
    arrays = {str(name): _regular(values.data) for name, values in dataset.data_vars.items()}
    with replacing(path, overwrite) as store:
        _create(dataset, arrays, store)
        writes = [_writes(array, store / name) for name, array in arrays.items()]
        results = compute(*figures.values(), *writes, progress=progress)
        found = {
            name: np.asarray(value).item() for name, value in zip(figures, results, strict=False)
        }
        group = zarr.open_group(store, mode="r+")
        for node in (group, *(group[name] for name in arrays)):
            node.update_attributes(found)
        for name, source in groups.items():
            shutil.copytree(source, store / name)
        with warnings.catch_warnings():
            # It is no part of format 3 yet, but xarray looks for it and warns if it is absent.
            warnings.filterwarnings("ignore", "Consolidated metadata")
            zarr.consolidate_metadata(store)


def _regular(array: da.Array) -> da.Array:
    """Chunks as Zarr has them, so that no two tasks share one."""
    return array.rechunk(array.chunksize, method="tasks")


def _create(dataset: xr.Dataset, arrays: dict[str, da.Array], store: Path) -> None:
    """Write the coordinates and the metadata. A chunk that is never written reads as NaN."""
    encoding: dict[str, Any] = {}
    for name, array in arrays.items():
        dataset.variables[name].data = da.empty_like(array)
        encoding[name] = {"chunks": array.chunksize, "compressors": [_CODEC]}
        if array.dtype.kind == "f":
            encoding[name]["fill_value"] = np.nan
    # Format 3 specifies strings of variable length only.
    labels = {name: c.astype(object) for name, c in dataset.coords.items() if c.dtype.kind == "U"}
    dataset = dataset.assign_coords(labels)
    dataset.to_zarr(store, zarr_format=3, compute=False, consolidated=False, encoding=encoding)


def _writes(array: da.Array, path: Path) -> da.Array:
    done = da.blockwise(
        _write,
        tuple(range(array.ndim)),
        *(array, tuple(range(array.ndim))),
        *(x for d, n in enumerate(array.numblocks) for x in (da.from_array(np.arange(n), 1), (d,))),
        adjust_chunks=dict.fromkeys(range(array.ndim), 1),
        align_arrays=False,
        meta=np.empty((0,) * array.ndim, bool),
        token="write",
        path=str(path),
    )
    return done.all()


def _write(block: Array, *index: Array, path: str) -> Array:
    try:
        target = zarr.open_array(path, mode="r+")
    except FileNotFoundError as error:
        raise OSError(
            f"A worker cannot see '{path}'. Write to a file system that all workers share."
        ) from error
    # Comparing each chunk with the fill value, to leave out empty ones, would cost a pass.
    target = target.with_config({"write_empty_chunks": True})
    target.blocks[tuple(int(i[0]) for i in index)] = block
    return np.ones((1,) * block.ndim, bool)
