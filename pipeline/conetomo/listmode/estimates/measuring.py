"""What `measure` reports: the sums over regions of an image, with their errors."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from conetomo.errors import InputError, warn
from conetomo.graph.blocks import lazy
from conetomo.listmode.estimates.image_errors import influences_on, working_grid
from conetomo.listmode.estimates.profiles import Steps
from conetomo.model.arrays import Array
from conetomo.model.data import Image
from conetomo.model.events import EventData
from conetomo.model.grid import Grid
from conetomo.runtime.compute import compute

Regions = Mapping[int | str, Callable[[Grid], Array]]
# The image is read in slabs of about so many values.
_SLAB = 2**23


def measured(
    images: Sequence[Image],
    regions: Regions,
    steps: Steps | None,
    data: EventData,
    given: Mapping[str, Any],
) -> list[dict[str, Any]]:
    """A row for each region and line. The bins of a continuous spectrum share one."""
    from scipy import sparse

    grid = working_grid(images[0].grid, len(images))
    image, activities, volumes = _binned(images, regions, grid)
    if not volumes.any():
        raise InputError(
            f"No region lies within the image, which has `--bounds={grid.bounds_text(4)}`. Check "
            "their places and their unit."
        )
    if empty := [str(name) for name, own in zip(regions, volumes, strict=True) if not own]:
        warn(f"These regions lie outside the image, so they hold nothing: {', '.join(empty)}.")
    lines, is_continuous = np.arange(len(images)), images[0].line_name == "energy"
    lines = lines[:, None] == np.repeat(lines, math.prod(grid.size))
    rows, columns = list[tuple[dict[str, Any], float, int]](), list[Any]()
    for name, activity, volume in zip(regions, activities, volumes.tolist(), strict=True):
        by_line = [activity.multiply(own[None]).tocoo() for own in lines]
        if is_continuous:
            rows.append(({"region": name}, volume, len(columns)))
            columns += _columns(activity.tocoo(), steps, grid) + by_line
        for own, part in () if is_continuous else zip(images, by_line, strict=True):
            rows.append(
                ({"region": name} | ({"line": own.line} if own.line else {}), volume, len(columns))
            )
            columns += _columns(part, steps, grid)
    totals = sparse.vstack(columns).T.tocsr()
    influences = influences_on(totals, image, grid, images[0].attrs, data, given)
    sums, errors = totals.sum(axis=0).tolist(), np.linalg.norm(influences, axis=0).tolist()
    for row, volume, at in rows:
        row |= {"total": sums[at], "error": errors[at], "volume": volume}
        row |= {
            "mean": sums[at] / (volume or np.inf),
            "mean_error": errors[at] / (volume or np.inf),
        }
        end = at + 1 + (steps.count if steps else 0)
        if is_continuous:
            bins = slice(end, end + len(images))
            energies = [own.line for own in images]
            row["spectrum"] = {"energy": energies, "total": sums[bins], "error": errors[bins]}
        if steps:
            row |= steps.facts(np.array(sums[at + 1 : end]), influences[:, at + 1 : end])
    return [row for row, _, _ in rows]


def _columns(activity: Any, steps: Steps | None, grid: Grid) -> list[Any]:
    """A region's activity, and then its part in each step of the profile."""
    if not steps:
        return [activity]
    places = steps.places(grid).ravel()[activity.col % math.prod(grid.size)]
    shares = (np.maximum(1 - np.abs(places - step), 0) for step in range(steps.count))
    return [
        activity,
        *(_row(activity.data * own, activity.col, activity.shape[1]) for own in shares),
    ]


def _row(values: Array, places: Array, size: int) -> Any:
    from scipy import sparse

    own = np.flatnonzero(values)
    return sparse.coo_array((values[own], (0 * own, places[own])), shape=(1, size))


def _binned(
    images: Sequence[Image], regions: Regions, onto: Grid
) -> tuple[Array, list[Any], Array]:
    """On that grid: the image, and each region's part of it as a sparse row. Then their volumes."""
    grid, image = images[0].grid, np.zeros((len(images), *onto.shape))
    depth, places = (
        max(_SLAB // (len(images) * math.prod(grid.shape[1:])), 1),
        np.arange(image.size),
    )
    activities, volumes = (
        [_row(places[:0], places, image.size)] * len(regions),
        np.zeros(len(regions)),
    )
    for z in range(0, grid.shape[0], depth):
        slab = grid.part([(z, min(z + depth, grid.shape[0])), *((0, n) for n in grid.shape[1:])])
        values = np.array(compute(*(lazy(own.values)[z : z + depth] for own in images)), float)
        if not (np.isfinite(values).all() and values.min() >= 0):
            raise InputError(
                "The image has NaN, infinity or negative values. Is it as it was made?"
            )
        image += slab.rebinned(values, onto)
        for number, fractions_of in enumerate(regions.values()):
            fractions = fractions_of(slab)
            volumes[number] += fractions.sum() * grid.spacing.prod()
            own = slab.rebinned(values * fractions, onto).ravel()
            activities[number] = activities[number] + _row(own, places, image.size)
    return image, activities, volumes
