"""From your own arrays to an image, with no file in between. Usage: own_data.py FOLDER

The data here is a disk's, from its closed form: in 2D a cone is two rays, and with k = 0 each gives
the length of its chord.
"""

import sys
from pathlib import Path

import numpy as np
import xarray as xr

import conetomo


def circle(count: int) -> np.ndarray:
    turn = np.linspace(0, 2 * np.pi, count, endpoint=False)
    return np.column_stack([np.cos(turn), np.sin(turn)])


positions, axes = 100 * circle(200), circle(240)
degrees = np.arange(0.5, 180)
to_disk = (np.array([20.0, -30.0]) - positions) @ [1, 1j]
values = np.zeros((len(positions), len(axes), len(degrees)))
for side in (1, -1):
    rays = (axes @ [1, 1j])[:, None] * np.exp(1j * side * np.radians(degrees))
    seen = to_disk[:, None, None] / rays  # along each ray, and across it
    values += 2 * np.sqrt(np.maximum(35.0**2 - seen.imag**2, 0)) * (seen.real > 0)

data = xr.Dataset(
    {"cone": (("vertex", "axis", "angle"), values)},
    coords={
        "vertex_position": (("vertex", "component"), positions, {"units": "mm"}),
        "axis_direction": (("axis", "component"), axes),
        "angle": ("angle", degrees, {"units": "deg"}),
    },
    attrs={"k": 0},
)
folder = Path(sys.argv[1])
image = conetomo.reconstruct(data, size=128, bounds=(-100, 100), output=folder / "disk.zarr")
conetomo.export(image, folder / "disk.tif")
print(f"density at the disk's centre: {float(image.sel(x=20, y=-30, method='nearest')):.2f}")
