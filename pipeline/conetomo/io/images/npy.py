"""NumPy's `.npy`, in the order z, y, x."""

from pathlib import Path

import numpy as np

from conetomo.io.images.writing import Volume


def write(path: Path, volume: Volume) -> None:
    header = {"descr": volume.dtype.str, "fortran_order": False, "shape": volume.shape}
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
    volume.fill(path, path.stat().st_size)
