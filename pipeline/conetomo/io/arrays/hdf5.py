"""HDF5, and with it NetCDF-4 and MATLAB 7.3."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from conetomo.errors import extra, warn
from conetomo.io.arrays.containers import (
    NETCDF_FILL,
    Container,
    Entry,
    Work,
    attributes,
    fields_of,
    problem_of,
)
from conetomo.io.arrays.sources import BoxSource
from conetomo.model.arrays import Array


class Hdf5(BoxSource):
    def __init__(self, path: Path, dataset: Any) -> None:
        self.path, self.name, self.shape, self.dtype = (
            path,
            dataset.name,
            dataset.shape,
            dataset.dtype,
        )
        # Part of a chunk can be read by itself unless the chunk is compressed.
        self.grain = dataset.chunks if dataset.compression else (1,) * self.ndim

    def box(self, spans: tuple[slice, ...]) -> Array:
        with extra("h5py", "formats").File(self.path, "r", locking=False) as file:
            return np.asarray(file[self.name][spans])


def open_hdf5(path: Path, work: Work) -> Container:
    return _opened(path, matlab=False)


def open_mat73(path: Path, work: Work) -> Container:
    return _opened(path, matlab=True)


def _opened(path: Path, matlab: bool) -> Container:
    h5py, entries = extra("h5py", "formats"), list[Entry]()

    def visit(name: str, node: Any) -> None:
        if not isinstance(node, h5py.Dataset) or node.shape is None or name.startswith("#refs#"):
            return
        if b"not a netCDF variable" in np.bytes_(node.attrs.get("NAME", b"")):
            return
        attrs, stored = attributes(node.parent.attrs), Hdf5(path, node)
        attrs = {"k": attrs["k"]} if "k" in attrs else {}
        if netcdf and node.dtype.kind == "f" and node.dtype.itemsize > 2:
            attrs["_FillValue"] = node.dtype.type(NETCDF_FILL)
        attrs |= attributes(node.attrs)
        dims = [d.label or (d[0].name.rpartition("/")[2] if len(d) else "") for d in node.dims]
        if node.is_scale and node.ndim == 1:
            dims = [name.rpartition("/")[2]]
        absent = 0
        if node.chunks and not np.isnan(node.fillvalue if node.dtype.kind == "f" else 0.0):
            counts = (math.ceil(n / side) for n, side in zip(node.shape, node.chunks, strict=True))
            marked = node.dtype.kind in "iuf" and attrs.get("_FillValue") == node.fillvalue
            absent = 0 if marked else math.prod(counts) - node.id.get_num_chunks()
        fill = node.fillvalue if absent else None

        def source() -> Hdf5:
            if absent:
                message = (
                    f"In '{path}', {absent} chunks of '{name}' were never written, and read as "
                    f"{fill}."
                )
                warn(message)
            return stored

        shown, shape, problem = name, node.shape, problem_of(node.dtype)
        if matlab:
            shown, shape, problem = name.replace("/", "."), shape[::-1], _unusable(node) or problem
            if node.attrs.get("MATLAB_empty"):  # what it stores is its shape
                shape = tuple(np.ravel(node[()]).tolist())
        named = tuple(dims) if all(dims) else ()
        fields = fields_of(node.dtype)
        entries.append(Entry(shown, path, shape, source, matlab, named, attrs, problem, fields))

    with h5py.File(path, "r", locking=False) as file:
        netcdf = "_NCProperties" in file.attrs
        file.visititems(visit)
        return Container(entries, attributes(file.attrs))


def _unusable(node: Any) -> str:
    """MATLAB stores these as numbers that are not their values."""
    if node.attrs.get("MATLAB_empty"):
        return "is empty"
    if node.attrs.get("MATLAB_class") == b"char":
        return "is text"
    if "MATLAB_object_decode" in node.attrs:
        return "is a MATLAB object, such as a string or a table. Save a plain array"
    return (
        "is part of a sparse matrix. Save a full one"
        if "MATLAB_sparse" in node.parent.attrs
        else ""
    )
