"""NIfTI."""

import gzip
import shutil
from pathlib import Path
from typing import Any

import numpy as np

from conetomo.errors import InputError, extra
from conetomo.io.arrays.sources import BoxSource, Decoded, Packing
from conetomo.io.images.reading import Found, aligned
from conetomo.io.images.writing import Volume
from conetomo.model.arrays import Array
from conetomo.model.units import length_symbol


def unit_for(ours: str | None) -> str | None:
    """NIfTI knows only µm, mm and m."""
    return {"nm": "um", "cm": "mm"}.get(length_symbol(ours) or "", ours)


def write(path: Path, volume: Volume) -> None:
    nibabel, grid = extra("nibabel", "formats"), volume.grid
    unit = length_symbol(unit_for(volume.units)) or ""
    (spacing, origin), n = volume.placement(unit), grid.ndim
    affine = np.eye(4)
    affine[range(n), range(n)], affine[:n, 3] = spacing, origin
    header = nibabel.Nifti1Header() if max(grid.size) < 2**15 else nibabel.Nifti2Header()
    header.set_data_shape(volume.shape[::-1])
    header["descrip"] = _description(volume)[:79].encode(errors="replace")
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


def _description(volume: Volume) -> str:
    lines = ", ".join(f"{line:g}" for line in volume.lines)
    parts = (volume.attrs.get("value_units"), lines and f"the volumes are for {lines} keV")
    return "; ".join(str(part) for part in parts if part)


def read(path: Path) -> Found:
    nibabel = extra("nibabel", "formats")
    try:
        image = nibabel.load(path, mmap=False)
        header, shape, affine = image.header, image.shape, image.affine
        units = {"micron": "um", "mm": "mm", "meter": "m"}.get(header.get_xyzt_units()[0])
    except Exception as error:  # nibabel has many errors of its own
        raise InputError(f"'{path}' cannot be read as NIfTI: {error}.") from error
    n = min(len(shape), 3)
    if n < 2 or max(shape[3:], default=1) > 1 or image.get_data_dtype().kind not in "iuf":
        raise InputError(
            f"'{path}' holds {shape} of {image.get_data_dtype()}, and not one real image."
        )
    stored = _Nifti(path, image.dataobj, n)
    if not (header["sform_code"] or header["qform_code"]):
        return (
            Decoded(stored, range(n), Packing()),
            np.array(header.get_zooms()[:n], float),
            None,
            units,
        )
    return aligned(stored, affine[:n, :n], affine[:n, 3], units, path)


class _Nifti(BoxSource):
    """In the file's order, in which the last index is the fastest."""

    def __init__(self, path: Path, proxy: Any, ndim: int) -> None:
        self.path, self.proxy, self.shape = path, proxy, tuple(map(int, proxy.shape[:ndim][::-1]))
        plain = (proxy.slope, proxy.inter) == (1, 0)
        self.dtype, self.grain = proxy.dtype if plain else np.dtype(float), (1, *self.shape[1:])

    def box(self, spans: tuple[slice, ...]) -> Array:
        return np.asarray(self.proxy[spans[::-1] + (0,) * (self.proxy.ndim - self.ndim)]).T
