"""Opening Zarr stores."""

import math
import os
from pathlib import Path

import xarray as xr
import zarr.errors

from conetomo.errors import InputError

Source = str | os.PathLike[str] | xr.Dataset | xr.DataArray

# Stored chunks are read together until a task has this many values, to spare the scheduler.
_LEAST_READ = 2**21
_LEAST_EVENTS = 2**16


def is_store(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray"))


def as_dataset(source: Source) -> xr.Dataset:
    """A dataset from a store's path, or from what is already open. It is not checked yet."""
    if isinstance(source, xr.Dataset):
        return source
    if isinstance(source, xr.DataArray):
        by_dimension = {"angle": "cone", "direction": "beam", "offset": "radon"}
        kind = next((by_dimension[d] for d in by_dimension if d in source.dims), "image")
        return source.to_dataset(name=kind, promote_attrs=True)
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"Expected a store's path or an xarray Dataset, not {type(source).__name__}."
        )
    return _open(Path(source))


def _open(path: Path) -> xr.Dataset:
    if not path.exists():
        raise InputError(f"'{path}' does not exist. Give the path of a Zarr store.")
    if not is_store(path):
        raise InputError(
            f"'{path}' is not a Zarr store, which is a folder with zarr.json or .zgroup in it."
        )
    try:
        # Workers elsewhere have another working directory. Consolidated metadata may be stale.
        dataset = xr.open_zarr(
            path.absolute(),
            chunks=None,
            consolidated=False,
            decode_times=False,
            decode_timedelta=False,
        )
    except (OSError, ValueError, KeyError, TypeError, zarr.errors.BaseZarrError) as error:
        raise InputError(
            f"'{path}' cannot be opened as an xarray Dataset ({error}). It must be a Zarr group "
            "whose arrays name their dimensions, as Dataset.to_zarr writes."
        ) from error
    for name in set(dataset.variables) - set(dataset.indexes):
        values = dataset[name]
        if (
            (name in dataset.data_vars or "event" in values.dims)
            and values.size
            and "chunks" in values.encoding
        ):
            dataset[name] = values.variable.chunk(_read_chunks(values), name=False)  # type: ignore[arg-type]
    return dataset


def _read_chunks(values: xr.DataArray) -> dict[str, int]:
    """Whole multiples of the stored chunks."""
    sizes = [min(pair) for pair in zip(values.encoding["chunks"], values.shape, strict=True)]
    least = _LEAST_EVENTS if "event" in values.dims else _LEAST_READ
    for d in reversed(range(values.ndim)):
        sizes[d] = min(sizes[d] * math.ceil(least / math.prod(sizes)), values.shape[d])
    return dict(zip(map(str, values.dims), sizes, strict=True))
