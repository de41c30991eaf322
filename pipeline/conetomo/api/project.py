"""`conetomo.project`."""

import os
from pathlib import Path

import xarray as xr
from dask.base import tokenize

from conetomo.io.dataset import Source, as_dataset, fingerprint, is_image_file
from conetomo.model.data import as_image
from conetomo.model.grid import Bounds
from conetomo.simulation.geometry import Geometry, geometry_of
from conetomo.simulation.projection import cones_or_beams, projected
from conetomo.store.guard import guarded, reading
from conetomo.store.paths import PathLike, place, stamp
from conetomo.store.run import chosen_output, running


@guarded()
def project(
    image: Source,
    *,
    like: Geometry,
    bounds: Bounds | None = None,
    output: PathLike | None = None,
    overwrite: bool = False,
    progress: bool = False,
    shards: str | int | None = None,
) -> xr.Dataset:
    """The cone or beam data of an image, taken as constant in each voxel; lazy without `output`.

    Args:
        image: A store, a NIfTI or TIFF file, or an array with voxel centres for coordinates.
        like: Cone or beam data, or a spec, whose geometry and k the result takes.
        bounds: The image's outer edges in the geometry's unit, in place of its own.
        output: A store to write it to. If the run is stopped, the same call goes on with it.
        overwrite: Replace that store if it exists.
        progress: Show progress bars on standard error.
        shards: Gather the chunks into files of up to this size, such as "1GB".

    Examples:
        >>> image = conetomo.reconstruct(conetomo.simulate(disk), size=32, bounds=(-1, 1))
        >>> conetomo.project(image, like=disk)["cone"].shape
        (128, 200, 90)
    """
    digest = None
    if isinstance(image, str | os.PathLike) and is_image_file(place(image)):
        from conetomo.io.images.reading import read_image

        reading(image)
        digest, image = stamp([image]), read_image(Path(image), bounds)
    dataset, template = as_dataset(image), geometry_of(like)
    found, store = as_image(dataset), chosen_output(output, overwrite, progress, shards, False)
    if store is None:
        return projected(found, template, bounds)
    data, settings = cones_or_beams(template), None
    if digest := digest or fingerprint(dataset):
        geometry = (data.vertices, data.directions, getattr(data, "angles", None), data.k)
        placed = tokenize(repr(found.grid), found.units, data.units, bounds)
        settings = {"image": digest, "geometry": tokenize(geometry), "bounds": placed}
    with running(store, settings) as run:
        run.write(projected(found, template, bounds))
    return as_dataset(store.path)
