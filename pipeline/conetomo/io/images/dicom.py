"""A DICOM series, such as a CT scan, through ITK. Its values are rescaled as its files say."""

import locale
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from conetomo.errors import InputError, extra, warn
from conetomo.io.arrays.sources import BoxSource
from conetomo.io.images.reading import Found, aligned
from conetomo.model.arrays import Array


class _Series(BoxSource):
    def __init__(self, values: Array) -> None:
        self.values, self.dtype = values, values.dtype
        self.shape = self.grain = values.shape

    def box(self, spans: tuple[slice, ...]) -> Array:
        return self.values[spans]


@contextmanager
def keeping_the_locale() -> Iterator[None]:
    """ITK's DICOM code resets the process's locale, and with it the encoding of text files."""
    before = locale.setlocale(locale.LC_ALL)
    try:
        yield
    finally:
        locale.setlocale(locale.LC_ALL, before)


@keeping_the_locale()
def read(path: Path) -> Found:
    """`path` is the folder of a series, or any one of its files."""
    itk = extra("SimpleITK", "formats")
    itk.ProcessObject.SetGlobalWarningDisplay(False)
    files = _files_of(path)
    try:
        image = itk.ReadImage(files if len(files) > 1 else files[0], itk.sitkFloat32, "GDCMImageIO")
    except RuntimeError as error:
        raise InputError(
            f"'{path}' cannot be read as one DICOM series. Are its files complete, and its slices "
            "of one size?"
        ) from error
    if image.GetDimension() != 3 or image.GetDepth() < 2:
        raise InputError(f"'{path}' holds {image.GetSize()} voxels, and not a volume.")
    if image.HasMetaDataKey(key := "ITK_non_uniform_sampling_deviation") and (
        float(image.GetMetaData(key)) > 0.1 * image.GetSpacing()[2]
    ):
        warn(
            f"The slices of '{path}' are not evenly spaced, but are taken to be. Are some missing?"
        )
    matrix = np.reshape(image.GetDirection(), (3, 3)) * image.GetSpacing()
    values = _Series(itk.GetArrayFromImage(image))
    return aligned(values, matrix, np.array(image.GetOrigin()), "mm", path)


def _files_of(path: Path) -> list[str]:
    reader = extra("SimpleITK", "formats").ImageSeriesReader
    folder = str(path if path.is_dir() else path.parent)
    series = [
        list(reader.GetGDCMSeriesFileNames(folder, n)) for n in reader.GetGDCMSeriesIDs(folder)
    ]
    if path.is_file():
        return next((own for own in series if path in map(Path, own)), [str(path)])
    volumes = [own for own in series if len(own) > 2] or series  # without the scouts
    if len(volumes) != 1:
        firsts = ", ".join(f"'{Path(own[0]).name}' (1 of {len(own)})" for own in volumes[:5])
        raise InputError(
            f"'{path}' holds {len(volumes)} DICOM series of images."
            + (f" Give one file of the series that you mean: {firsts}." if volumes else "")
        )
    return volumes[0]
