"""Writing an image to one file, a block at a time."""

import gzip
import itertools
import json
import math
import shutil
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from conetomo.errors import extra
from conetomo.model.arrays import Array
from conetomo.model.grid import Grid
from conetomo.model.units import length_ratio, length_symbol

Blocks = Iterable[tuple[tuple[slice, ...], Array]]

# Plain TIFF has offsets of 32 bits. Its list of pages comes after the values.
_LARGEST_TIFF = 2**32 - 2**25


@dataclass(frozen=True)
class Volume:
    """`blocks` gives each block once, with its place. `chunk` is their usual shape."""

    grid: Grid
    units: str | None
    attrs: dict[Any, Any]
    dtype: np.dtype[Any]
    chunk: tuple[int, ...]
    blocks: Blocks

    def placement(self, unit: str | None = None) -> tuple[Array, Array]:
        """The spacing and the first centre along x, y, z; in that unit, if ours is known."""
        grid, ratio = self.grid, length_ratio(self.units, unit) or 1.0
        return grid.spacing * ratio, (grid.lower + grid.spacing / 2) * ratio

    def fill(self, path: Path, offset: int) -> None:
        """Put the values into a file, in C order, from that byte on."""
        shape, size = self.grid.shape, self.dtype.itemsize
        strides = np.cumprod([size, *shape[:0:-1]])[::-1]
        with path.open("r+b") as file:
            for spans, block in self.blocks:
                # The file takes a run of values at once, as far as the block is as wide as it.
                partial = [d for d in range(block.ndim) if block.shape[d] < shape[d]]
                outer, corner = max(partial, default=0), np.array([span.start for span in spans])
                for index in itertools.product(*map(range, block.shape[:outer])):
                    file.seek(offset + int(corner @ strides + np.dot(index, strides[:outer])))
                    file.write(np.ascontiguousarray(block[index], self.dtype).data)


def _npy(path: Path, volume: Volume) -> None:
    header = {"descr": volume.dtype.str, "fortran_order": False, "shape": volume.grid.shape}
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
    volume.fill(path, path.stat().st_size)


def _metaimage(path: Path, volume: Volume) -> None:
    """The format has no units, and its readers take millimetres."""
    (spacing, origin), n = volume.placement("mm"), volume.grid.ndim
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


def _nifti(path: Path, volume: Volume) -> None:
    nibabel, grid = extra("nibabel", "formats"), volume.grid
    # NIfTI knows only these three units.
    unit = {"nm": "um", "cm": "mm"}.get(symbol := length_symbol(volume.units) or "", symbol)
    (spacing, origin), n = volume.placement(unit), grid.ndim
    affine = np.eye(4)
    affine[range(n), range(n)], affine[:n, 3] = spacing, origin
    header = nibabel.Nifti1Header() if max(grid.size) < 2**15 else nibabel.Nifti2Header()
    header.set_data_shape(grid.size)
    header.set_data_dtype(volume.dtype)
    header.set_qform(affine, "scanner")
    header.set_sform(affine, "scanner")
    header.set_xyzt_units({"um": "micron", "mm": "mm", "m": "meter"}.get(unit, "unknown"))
    header.set_slope_inter(1, 0)
    plain = path.with_name("plain.nii") if path.suffix.lower() == ".gz" else path
    with plain.open("wb") as file:
        header.write_to(file)
    volume.fill(plain, int(header["vox_offset"]))
    if plain != path:  # blocks come in another order than the file's, so it is packed afterwards
        with plain.open("rb") as source, gzip.open(path, "wb", compresslevel=1) as target:
            shutil.copyfileobj(source, target, 2**22)


def _tiff(path: Path, volume: Volume) -> None:
    tifffile, grid = extra("tifffile", "formats"), volume.grid
    spacing, origin = volume.placement()
    # ImageJ puts voxel i at (i − origin) × spacing.
    metadata: dict[str, Any] = {"axes": "ZYX"[-grid.ndim :]}
    metadata |= {
        f"{name}origin": float(o) for name, o in zip("xyz", -origin / spacing, strict=False)
    }
    metadata |= {"spacing": float(spacing[2])} if grid.ndim == 3 else {}
    symbol = length_symbol(volume.units)
    # Without a unit, ImageJ ignores the spacing. Its description is lines of ASCII.
    unit = "micron" if symbol == "um" else symbol or volume.units or "unit"
    metadata["unit"] = "".join(
        c if c.isascii() and c.isalnum() else f"\\u{min(ord(c), 0xFFFD):04X}" for c in unit
    )
    big = math.prod(grid.size) * volume.dtype.itemsize > _LARGEST_TIFF
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*nonconformant BigTIFF ImageJ")
        offset, _ = tifffile.imwrite(
            path,
            shape=grid.shape,
            dtype=volume.dtype,
            byteorder="<",
            bigtiff=big,
            imagej=True,
            resolution=tuple(1 / spacing[:2]),
            metadata=metadata,
            returnoffset=True,
        )
    volume.fill(path, offset)


def _netcdf(path: Path, volume: Volume) -> None:
    extra("h5py", "formats")
    grid = volume.grid
    with extra("h5netcdf", "formats").File(path, "w") as file:
        file.dimensions = dict(zip(grid.dims, grid.shape, strict=True))
        for name, centers in zip(grid.names, grid.centers(), strict=True):
            coordinate = file.create_variable(name, (name,), data=centers)
            coordinate.attrs.update({"axis": name.upper()} if grid.ndim <= 3 else {})
            coordinate.attrs.update({"units": volume.units} if volume.units else {})
        image = file.create_variable(
            "image", grid.dims, volume.dtype, chunks=volume.chunk, fillvalue=np.nan
        )
        for name, value in volume.attrs.items():
            numbers = np.asarray(value if isinstance(value, int | float | list) else "")
            plain = numbers.dtype.kind in "if" and numbers.ndim <= 1 and numbers.size
            text = value if isinstance(value, str) else json.dumps(value, default=str)
            if str(name).isidentifier() and not name.startswith("_") and not name.isupper():
                file.attrs[name] = (
                    numbers if plain else text.encode(errors="replace").decode().replace("\0", "")
                )
        for spans, block in volume.blocks:
            image[spans] = block


WRITERS: dict[str, Callable[[Path, Volume], None]] = {
    ".nii.gz": _nifti,
    ".nii": _nifti,
    ".mha": _metaimage,
    ".tif": _tiff,
    ".tiff": _tiff,
    ".nc": _netcdf,
    ".npy": _npy,
}
