"""NetCDF-4, with the image's attributes."""

import json
from pathlib import Path

import numpy as np

from conetomo.errors import extra
from conetomo.io.images.writing import Volume


def write(path: Path, volume: Volume) -> None:
    extra("h5py", "formats")
    grid = volume.grid
    with extra("h5netcdf", "formats").File(path, "w") as file:
        dims = (volume.line_name, *grid.dims) if volume.lines else grid.dims
        file.dimensions = dict(zip(dims, volume.shape, strict=True))
        if volume.lines:
            file.create_variable(dims[0], dims[:1], data=volume.lines).attrs["units"] = "keV"
        for name, centers in zip(grid.names, grid.centers(), strict=True):
            coordinate = file.create_variable(name, (name,), data=centers)
            coordinate.attrs.update({"axis": name.upper()} if grid.ndim <= 3 else {})
            coordinate.attrs.update({"units": volume.units} if volume.units else {})
        image = file.create_variable(
            "image", dims, volume.dtype, chunks=volume.chunk, fillvalue=np.nan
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
