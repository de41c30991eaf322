"""Find the peak in a coarse image, then look at it closely. Usage: region_of_interest.py IN FOLDER

The data is read once. The close-up comes from the profiles that the first run kept.
"""

import sys
from pathlib import Path

import conetomo

data, folder = sys.argv[1], Path(sys.argv[2])
profiles = folder / "profiles.zarr"
coarse = conetomo.reconstruct(data, size=32, keep_profiles=profiles).compute()

peak = coarse.isel(coarse.argmax(...))
reach = 3 * coarse.attrs["voxel_size"][0]
bounds = [(float(peak[dim]) - reach, float(peak[dim]) + reach) for dim in coarse.dims[::-1]]
close = conetomo.reconstruct(profiles, size=64, bounds=bounds, output=folder / "close.zarr")
conetomo.export(close, folder / "close.nii.gz")

peak = close.compute().pipe(lambda image: image.isel(image.argmax(...)))
print("peak at", *(f"{float(peak[dim]):.3f}" for dim in close.dims[::-1]))
