"""`conetomo.export`."""

from typing import Any

from conetomo.io.dataset import Source, as_dataset
from conetomo.io.images.exporting import export_image
from conetomo.model.data import at_line
from conetomo.store.guard import guarded
from conetomo.store.paths import PathLike
from conetomo.store.run import Output


@guarded()
def export(
    image: Source,
    path: PathLike,
    *,
    line: float | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> dict[str, Any]:
    """Write an image for other programs, a block at a time. Returns how it is placed.

    Args:
        image: A store's path, or what `reconstruct` gave.
        path: Its ending gives the format: .nii.gz, .nii, .mha, .tif, .nc, .npy or .ome.zarr;
            and for the sky, .fits.
        line: Of an image with several, the one to write, in keV. Without it, NIfTI, NetCDF and
            NumPy get them all, as one more dimension.
        overwrite: Replace what is there already.
        progress: Show progress bars on standard error.

    Examples:
        >>> image = conetomo.reconstruct(conetomo.simulate(disk), size=20, bounds=(-1, 1))
        >>> conetomo.export(image, "image.npy")["spacing"]
        [0.1, 0.1]
    """
    return export_image(at_line(as_dataset(image), line), Output(path, overwrite, progress))
