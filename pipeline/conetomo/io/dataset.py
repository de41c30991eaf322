"""Opening Zarr stores."""

import hashlib
import itertools
import math
import os
from contextlib import suppress
from pathlib import Path

import xarray as xr
import zarr.errors

from conetomo import registry
from conetomo.errors import InputError
from conetomo.graph.blocks import merged
from conetomo.graph.sources import source_of
from conetomo.io.chunks import StoredArray
from conetomo.model import layout
from conetomo.model.arrays import Array
from conetomo.store import guard
from conetomo.store.outputs import is_store
from conetomo.store.paths import Local, PathLike, Place, place, stamp

Source = str | os.PathLike[str] | xr.Dataset | xr.DataArray

# Stored chunks are read together until a task has this many values, to spare the scheduler.
_LEAST_READ = 2**21
_LEAST_EVENTS = 2**16


def as_dataset(source: Source | Place) -> xr.Dataset:
    """A dataset from a store's path or URL, or from what is already open. It is not checked yet."""
    if isinstance(source, xr.Dataset):
        guard.reading(*_origins(source))
        return source
    if isinstance(source, xr.DataArray):
        by_dimension = {"angle": "cone", "direction": "beam", "offset": "radon"}
        kind = next((by_dimension[d] for d in by_dimension if d in source.dims), "image")
        return as_dataset(source.to_dataset(name=kind, promote_attrs=True))
    if not isinstance(source, str | os.PathLike | Place):
        raise InputError(
            f"Expected a store's path or an xarray Dataset, not {type(source).__name__}."
        )
    if not isinstance(source, Place):  # which is a store of our own, and no input
        guard.reading(source)
    return _open(source)


def _origins(dataset: xr.Dataset) -> list[PathLike | Place]:
    """The stores and files that an open dataset is known to read."""
    lazy = (values.data for values in dataset.data_vars.values() if values.chunks is not None)
    stores = [found.store for found in map(source_of, lazy) if isinstance(found, StoredArray)]
    named = dataset.encoding.get("source")
    return [*stores, named] if isinstance(named, str) and named else [*stores]


def is_image_file(file: Place) -> bool:
    is_named = bool(registry.readable_format(file)) and isinstance(file, Local) and file.is_file()
    return is_named or is_dicom(file)


def is_dicom(source: Place) -> bool:
    """Whether it is a DICOM file, or a folder of them. Their names tell nothing."""
    if not isinstance(source, Local) or is_store(source):
        return False
    with suppress(OSError):
        paths = (
            itertools.islice(source.path.iterdir(), 50) if source.path.is_dir() else [source.path]
        )
        for path in filter(Path.is_file, paths):
            with path.open("rb") as file:
                if file.read(132)[128:] == b"DICM":
                    return True
    return False


def is_description(source: object) -> bool:
    """Whether it is a TOML file, or a mapping with such content, where a store could stand too."""
    if isinstance(source, str | os.PathLike):
        return str(source).lower().endswith(".toml")
    return isinstance(source, dict)


def _open(path: PathLike | Place) -> xr.Dataset:
    store = place(path)
    shown = path if isinstance(store, Local) else store
    if is_image_file(store):
        from conetomo.io.images.reading import read_image

        return read_image(Path(str(store)))
    if not is_store(store):
        if store.is_file() or store.names() or (isinstance(store, Local) and store.path.exists()):
            hint = " 'conetomo import' makes one from other formats." if store.is_file() else ""
            raise InputError(
                f"'{shown}' is not a Zarr store, which is a folder with zarr.json or .zgroup in it."
                f"{hint}"
            )
        reach = "" if isinstance(store, Local) else ", or is out of reach with these credentials"
        raise InputError(f"'{shown}' does not exist{reach}. Give the path of a Zarr store.")
    try:
        dataset = xr.open_zarr(
            store.store(),
            chunks=None,
            # Consolidated metadata may be stale, but a web server lists no folders.
            consolidated=None if str(store).startswith(("http:", "https:")) else False,
            decode_times=False,
            decode_timedelta=False,
        )
    except (
        OSError,
        ValueError,
        KeyError,
        TypeError,
        RuntimeError,
        zarr.errors.BaseZarrError,
    ) as error:
        raise InputError(
            f"'{shown}' cannot be opened as an xarray Dataset ({error}). It must be a Zarr group "
            "whose arrays name their dimensions, as Dataset.to_zarr writes."
        ) from error
    dataset.encoding["source"] = str(store)
    for name in set(dataset.variables) - set(dataset.indexes):
        values = dataset.variables[name]
        if (
            (name in dataset.data_vars or "event" in values.dims)
            and values.size
            and values.ndim
            and "chunks" in values.encoding
        ):
            _make_lazy(values, store, str(name))
    return dataset


def _make_lazy(values: xr.Variable, store: Place, name: str) -> None:
    source = StoredArray(values.copy(deep=False), store, name)
    least = _LEAST_EVENTS if "event" in values.dims else _LEAST_READ
    values.data = source.array(
        merged(source.shape, source.grain, least + math.prod(source.grain) - 1)
    )
    usual = layout.DIMS.get(name, ())
    if values.dims != usual and set(values.dims) == set(usual):
        source.transposed(values.get_axis_num(usual)).behind(values.transpose(*usual).data)


def fingerprint(dataset: xr.Dataset) -> str | None:
    """A digest that changes with the data, though it reads none; None for data in memory.

    For a store it covers the size and the time, or the ETag, of each file.
    """
    from dask.base import tokenize

    if (kind := layout.kind_of(dataset)) == "events":
        own = [values for values in dataset.variables.values() if "event" in values.dims]
        sources = [values.chunks and source_of(values.data) for values in own]
        stores = [found.store for found in sources if isinstance(found, StoredArray)]
        known = len(stores) == len(own)
        return tokenize(stamp(sorted(set(stores), key=str)), dataset.attrs) if known else None
    values = dataset[kind]
    if values.chunks is None:
        return None
    stored = source_of(values.data)
    folder: Place | None
    if isinstance(stored, StoredArray):
        graph, folder = "", stored.store / stored.name
    else:
        origin = dataset.encoding.get("source")
        graph, folder = values.data.name, place(origin) if origin else None
    coordinates = [
        (name, variable.dims, _loaded(variable), variable.attrs)
        for name, variable in sorted(dataset.variables.items())
        if name in (*layout.DIMS, "component") and name != values.name
    ]
    described = (graph, values.dims, tokenize(coordinates), dataset.attrs.get("k"))
    files = sorted(folder.files().items()) if folder else []
    return hashlib.sha256(repr((described, files)).encode()).hexdigest()


def _loaded(variable: xr.Variable) -> Array:
    return variable.to_base_variable().compute(scheduler="synchronous").values
