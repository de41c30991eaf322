"""ITK's MetaImage: `.mha` in one file, or `.mhd` with its values in another."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from conetomo.errors import InputError, extra
from conetomo.io.arrays.sources import BoxSource
from conetomo.io.images.reading import Found, aligned
from conetomo.io.images.writing import Volume
from conetomo.model.arrays import Array
from conetomo.model.units import length_symbol
from conetomo.store import guard


def unit_for(ours: str | None) -> str | None:
    return "mm" if length_symbol(ours) else ours


def write(path: Path, volume: Volume) -> None:
    """The format has no units, and its readers take millimetres."""
    (spacing, origin), n = volume.placement(unit_for(volume.units)), volume.grid.ndim
    fields: dict[str, Any] = {
        "ObjectType": "Image",
        "NDims": n,
        "BinaryData": True,
        "BinaryDataByteOrderMSB": False,
        "CompressedData": False,
        "TransformMatrix": np.eye(n, dtype=int),
        "Offset": origin,
        "ElementSpacing": spacing,
        "DimSize": volume.grid.size,
        "ElementType": "MET_FLOAT" if volume.dtype.itemsize == 4 else "MET_DOUBLE",
        "ElementDataFile": "LOCAL",
    }
    lines = (f"{name} = {' '.join(map(str, np.ravel(v).tolist()))}\n" for name, v in fields.items())
    path.write_bytes("".join(lines).encode())
    volume.fill(path, path.stat().st_size)


def read(path: Path) -> Found:
    itk, reader, values = extra("SimpleITK", "formats"), _reader(path), _values_file(path)
    try:
        reader.ReadImageInformation()
    except RuntimeError as error:
        raise InputError(
            f"'{path}' cannot be read as MetaImage. Its header needs lines for NDims, DimSize and "
            "ElementType, and last for ElementDataFile."
        ) from error
    size, dimension = reader.GetSize(), reader.GetDimension()
    if dimension < 2 or max(size[3:], default=1) > 1 or reader.GetNumberOfComponents() > 1:
        raise InputError(f"'{path}' holds {size} voxels, and not one real image.")
    dtype = itk.GetArrayViewFromImage(itk.Image([1, 1], reader.GetPixelID())).dtype
    if values and not values.is_file():
        raise InputError(f"'{path}' names '{values}' for its values, which is missing.")
    guard.reading(values or path)
    n, direction = min(dimension, 3), np.reshape(reader.GetDirection(), (dimension, dimension))
    matrix, origin = (direction * reader.GetSpacing())[:n, :n], np.array(reader.GetOrigin()[:n])
    return aligned(_MetaImage(path, size, dtype), matrix, origin, "mm", path)


def _reader(path: Path) -> Any:
    reader = extra("SimpleITK", "formats").ImageFileReader()
    reader.SetImageIO("MetaImageIO")
    reader.SetFileName(str(path))
    return reader


def _values_file(path: Path) -> Path | None:
    """None if the values follow the header, or lie in several files."""
    with path.open("rb") as file:
        named = re.search(rb"ElementDataFile\s*=\s*(.*)", file.read(2**16))
    name = os.fsdecode(named[1].strip()) if named else "LOCAL"
    return None if re.match("(?i)LOCAL$|LIST|.*%", name) else path.parent / name


class _MetaImage(BoxSource):
    """It is read whole, since ITK cannot read a part of every kind of file."""

    def __init__(self, path: Path, size: tuple[int, ...], dtype: np.dtype[Any]) -> None:
        self.path, self.dtype = path, dtype
        self.shape = self.grain = size[:3][::-1]

    def box(self, spans: tuple[slice, ...]) -> Array:
        try:
            image = _reader(self.path).Execute()
        except RuntimeError as error:
            raise InputError(
                f"The values of '{self.path}' cannot be read as its DimSize and ElementType "
                "describe them. Is it complete?"
            ) from error
        return extra("SimpleITK", "formats").GetArrayFromImage(image).reshape(self.shape)[spans]
