"""Opening and saving."""

import xarray as xr

from conetomo.io.outputs import PathLike
from conetomo.io.reading import Source, as_dataset
from conetomo.io.writing import write
from conetomo.model.data import view
from conetomo.stages.blocks import lazy


def open(path: PathLike) -> xr.Dataset:
    """Open a store of any kind lazily, and check its layout and coordinates."""
    dataset = as_dataset(path)
    view(dataset)
    return dataset


def save(
    result: Source, path: PathLike, *, overwrite: bool = False, progress: bool = False
) -> xr.Dataset:
    """Compute data or an image straight into a Zarr store, and return that store, opened.

    Args:
        result: What `simulate` or `reconstruct` gave, or any dataset in their layout.
        path: The store. It appears only once it is complete.
        overwrite: Replace a store that is there already.
        progress: Show progress bars on standard error.
    """
    dataset = as_dataset(result).copy()
    view(dataset)
    for name in dataset.data_vars:
        dataset.variables[name].data = lazy(dataset.variables[name])
    write(dataset, path, overwrite, progress)
    return as_dataset(path)
