"""The regions that `measure` takes: shapes, or the labels of an image on any grid."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from conetomo.errors import InputError
from conetomo.graph.blocks import lazy
from conetomo.io.dataset import as_dataset, is_description
from conetomo.io.specs import read_regions
from conetomo.model import regions
from conetomo.model.arrays import Array
from conetomo.model.data import Image, as_image
from conetomo.model.grid import Grid
from conetomo.model.phantom import Ellipsoid
from conetomo.model.units import length_ratio
from conetomo.runtime.compute import compute
from conetomo.simulation.kernels.voxels import voxel_means

# Gives the fraction of each voxel of a grid that lies in the region.
Fractions = Callable[[Grid], Array]
_MOST = 1000


def regions_of(source: Any, units: str | None) -> dict[int | str, Fractions]:
    """By name or number, for an image in those units. Without a source, there is one: all of it."""
    if source is None:
        return {"all": lambda grid: np.ones(grid.shape)}
    if not is_description(source):
        return _labelled(source, units)
    spec = read_regions(source)
    names = [shape.name or number for number, shape in enumerate(spec.region, 1)]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"Two regions have the name '{repeated[0]}'. Give each its own.")
    ratio = length_ratio(units, spec.units) or 1.0
    return {n: partial(_in_shape, own, ratio) for n, own in zip(names, spec.region, strict=True)}


def sums_over(places: Mapping[int | str, Fractions], images: Sequence[Image]) -> dict[str, Array]:
    """For each region, its sum in each of the images."""
    values, grid = da.stack([lazy(own.values) for own in images]), images[0].grid
    return {
        str(name): compute((values * fractions(grid)).sum(axis=(1, 2, 3)))[0]
        for name, fractions in places.items()
    }


def _in_shape(shape: Any, ratio: float, grid: Grid) -> Array:
    center, grid = shape.center or (0.0,) * 3, grid.scaled(ratio)
    if len(center) != 3 or len(getattr(shape, "radii", center)) != 3:
        raise InputError("The image is 3D, so a region's 'center' and 'radii' need three numbers.")
    if isinstance(shape, regions.Box):
        box = Grid((1, 1, 1), *(tuple(center + np.multiply(shape.size, s)) for s in (-0.5, 0.5)))
        return box.fractions_in(np.ones((1, 1, 1)), grid)
    if isinstance(shape, regions.Gaussian):
        return voxel_means([Ellipsoid(center, (regions.WIDTHS * shape.width,) * 3)], grid)
    return voxel_means(shape.model_copy(update={"density": 1.0}).bodies(3), grid)


def _labelled(source: Any, units: str | None) -> dict[int | str, Fractions]:
    from scipy import ndimage

    image = as_image(as_dataset(source))
    if image.grid.ndim != 3:
        raise InputError(f"The image of the regions must be 3D, but it is {image.grid.ndim}D.")
    (values,) = compute(lazy(image.values))
    labels, numbers = np.unique(np.append(np.nan_to_num(values), 0), return_inverse=True)
    if (labels % 1 != 0).any() or labels[0] < 0 or not 1 < len(labels) <= _MOST + 1:
        raise InputError(
            f"The image of the regions must hold whole numbers: 0 for none, and 1 to {_MOST} "
            f"others. It has {len(labels) - 1}, from {values.min():g} to {values.max():g}."
        )
    grid, found = image.grid.scaled(length_ratio(image.units, units) or 1.0), {}
    numbers = numbers[:-1].reshape(values.shape)
    for number, box in enumerate(ndimage.find_objects(numbers), 1):
        part = grid.part([(span.start, span.stop) for span in box])
        found[int(labels[number])] = partial(part.fractions_in, numbers[box] == number)
    return dict(found.items())
