"""Images in the formats of viewers."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from conetomo import registry
from conetomo.errors import InputError, warn
from conetomo.graph import sources
from conetomo.graph.blocks import CHUNK, lazy, merged
from conetomo.graph.statistics import with_statistics
from conetomo.io.dataset import as_dataset
from conetomo.io.images.writing import Blocks, Volume
from conetomo.model import layout
from conetomo.model.data import Image, as_image, images_of
from conetomo.model.sizes import size_text
from conetomo.model.sky import SkyImage, is_sky
from conetomo.model.units import length_ratio, length_symbol
from conetomo.runtime.compute import counting
from conetomo.store.outputs import check_file, check_store, replacing, scratch_beside
from conetomo.store.paths import place
from conetomo.store.run import Output, write

_SCALE = ("value_units", "exposure_seconds", "exposure_source")


def export_image(dataset: xr.Dataset, output: Output) -> dict[str, Any]:
    """Returns how the image is placed, in the unit that the file has."""
    if is_sky(dataset):
        return _export_sky(SkyImage.of(dataset), output)
    path, (found, *others) = str(output.path), images_of(dataset)
    form, grid = _format(path, found), found.grid
    lines = tuple(image.line or 0 for image in (found, *others)) if others else ()
    if lines and form.has_lines:
        values = xr.Variable.concat([image.values for image in (found, *others)], found.line_name)
        found = replace(found, values=values)
    else:
        as_image(dataset)
    (check_store if form.is_store else check_file)(path, output.overwrite)
    dtype = np.dtype("<f8" if found.values.dtype == np.float64 and form.has_double else "<f4")
    # A packed file is first written plain.
    needed = found.values.size * dtype.itemsize * (2 if path.lower().endswith(".gz") else 1)
    if (free := place(path).free_space()) is not None and needed > free:
        raise InputError(
            f"'{path}' needs {size_text(needed)} of disk space, but only {size_text(free)} is free."
        )
    if found.units and not length_symbol(found.units) and not form.any_unit:
        warn(f"This format cannot name the unit '{found.units}'. The lengths stay as they are.")
    writer = registry.load(form.home)
    with scratch_beside(place(path)) as work:
        source, attrs = sources.source_of(lazy(found.values)), found.attrs
        if source is None:  # computed once, and not once for each block
            write(_in_order(found, dataset), Output(work() / "image", progress=output.progress))
            stored = as_dataset(work() / "image")
            source, attrs = sources.source_of(stored["image"].data), images_of(stored)[0].attrs
        assert source
        if form.is_store:
            writer.write(source, grid, found.units, output)
        else:
            chunk = merged(source.shape, source.grain, CHUNK)
            attrs = {name: value for name, value in attrs.items() if name != layout.FORMAT_KEY}
            blocks = _blocks(source, chunk, output.progress)
            with replacing(path, output.overwrite) as file:
                writer.write(
                    file,
                    Volume(grid, found.units, attrs, dtype, chunk, blocks, lines, found.line_name),
                )
    units = writer.unit_for(found.units) if hasattr(writer, "unit_for") else found.units
    grid = grid.scaled(length_ratio(found.units, units) or 1.0)
    facts: dict[str, Any] = {
        "wrote": path,
        "size": list(grid.size),
        "spacing": grid.spacing.tolist(),
        "first_voxel_at": (grid.lower + grid.spacing / 2).tolist(),
    }
    facts |= {"energies" if found.line_name == "energy" else "lines": list(lines)} if lines else {}
    facts |= {name: found.attrs[name] for name in _SCALE if name in found.attrs}
    return facts | layout.units_attribute(units)


def _export_sky(sky: SkyImage, output: Output) -> dict[str, Any]:
    form = registry.image_format(output.path)
    if form is None or not form.is_for_sky:
        raise InputError(
            f"An image of the sky is written as FITS, so '{output.path}' must end in .fits."
        )
    check_file(str(output.path), output.overwrite)
    with replacing(str(output.path), output.overwrite) as file:
        registry.load(form.home).write(file, sky)
    facts = {"wrote": str(output.path), "nside": sky.pixels.nside, "ordering": "RING"}
    return facts | {name: sky.attrs[name] for name in ("frame", *_SCALE) if name in sky.attrs}


def _format(path: str, image: Image) -> registry.ImageFormat:
    form, forms = registry.image_format(path), registry.IMAGE_FORMATS.values()
    if form is None:
        endings = ", ".join(ending for form in forms for ending in form.endings)
        raise InputError(f"'{path}' must end in one of {endings}.")
    if form.is_for_sky:
        raise InputError(f"{form.name} is for images of the sky. For a volume, try .nii.gz.")
    if image.grid.ndim > 3 and not form.any_dimension:
        endings = " and ".join(form.endings[0] for form in forms if form.any_dimension)
        raise InputError(f"This image is {image.grid.ndim}D, which only {endings} can hold.")
    return form


def _in_order(image: Image, dataset: xr.Dataset) -> xr.Dataset:
    """The dataset with its image in array order, and with rising coordinates."""
    rising = with_statistics(dataset)[["image"]].sortby(list(image.grid.dims)).drop_vars("image")
    return rising.assign(image=(image.values.dims, lazy(image.values), dataset["image"].attrs))


def _blocks(source: sources.Source, chunk: tuple[int, ...], progress: bool) -> Blocks:
    starts = (range(0, length, side) for length, side in zip(source.shape, chunk, strict=True))
    corners, lost = list(itertools.product(*starts)), 0
    numbers: Iterator[int] = counting("write", len(corners), progress)
    for corner in (corners[number] for number in numbers):
        spans = tuple(
            slice(a, min(a + b, n)) for a, b, n in zip(corner, chunk, source.shape, strict=True)
        )
        block = source[spans]
        lost += int(np.count_nonzero(np.isnan(block)))
        yield spans, block
    if lost:
        message = f"{lost} voxels are NaN. Was the image's store copied only in part?"
        warn(message)
