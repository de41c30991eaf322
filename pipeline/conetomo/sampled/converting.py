"""From one kind of data to another."""

from typing import Any

import numpy as np
import xarray as xr

from conetomo.errors import InputError
from conetomo.graph.rings import rings, vertices_for_rings
from conetomo.model import layout, points
from conetomo.model.data import BeamData, ConeData, view
from conetomo.model.request import whole_number
from conetomo.sampled.checking import warn_if_undetermined
from conetomo.sampled.stages.beams import beam_rows, reporting
from conetomo.sampled.stages.filter import radon_of
from conetomo.sampled.stages.reduce import axis_count, reduce
from conetomo.sampled.stages.smoothing import choose_smoothing


def converted(
    dataset: xr.Dataset,
    to: str,
    axes: int | None,
    angles: int | None,
    offsets: int | None,
    length: float | None,
) -> xr.Dataset:
    found = view(dataset)
    if isinstance(found, BeamData) and to == "cone":
        if offsets is not None or length is not None:
            raise InputError("`--offsets` and `--smoothing` are for `--to` radon. Leave them out.")
        return _cones(found, axis_count(found, axes) or 0, angles)
    if isinstance(found, BeamData | ConeData) and to == "radon":
        if angles is not None:
            raise InputError("`--angles` is for `--to` cone. Leave it out.")
        return _radon(found, axis_count(found, axes), offsets, length)
    raise InputError(
        f"There is no conversion from {layout.kind_of(dataset)} data to '{to}'. Beam data goes to "
        "'cone' or 'radon', cone data to 'radon', and events to 'beam'."
    )


def _cones(data: BeamData, count: int, angles: int | None) -> xr.Dataset:
    if not float(data.k).is_integer():
        raise InputError(f"k is {data.k}, but for cone data it must be a whole number.")
    ray_step = (points.sphere_area(data.ndim) / len(data.directions)) ** (1 / (data.ndim - 1))
    angles = whole_number("angles", angles, int(min(1.25 * np.pi / ray_step + 1, 720)), 10**5)
    axes, middles = points.sphere(data.ndim, count, half=True), points.midpoints(0, np.pi, angles)
    rows, weights, missing = beam_rows(data, vertices_for_rings(count, angles))
    weights = reporting(weights, missing, data.values.size)
    coords: dict[str, Any] = {
        "vertex_position": (
            layout.DIMS["vertex_position"],
            data.vertices,
            layout.units_attribute(data.units),
        ),
        "axis_direction": (layout.DIMS["axis_direction"], axes),
        "angle": ("angle", middles, {"units": "rad"}),
    }
    values = rings(rows, data.directions, weights, axes, middles)
    return xr.Dataset({"cone": (layout.DIMS["cone"], values)}, coords, {"k": data.k})


def _radon(
    data: BeamData | ConeData, axes: int | None, offsets: int | None, smoothing: float | None
) -> xr.Dataset:
    samples, grid = reduce(data, axes), data.default_grid()
    warn_if_undetermined(data, grid)
    reach = float(np.linalg.norm(data.vertices, axis=1).max())
    count = whole_number("offsets", offsets, int(min(3 * reach / grid.spacing[0], 2**14)), 10**6)
    wanted, lengths = points.midpoints(-reach, reach, count), layout.units_attribute(data.units)
    smoothed = choose_smoothing(samples, grid, smoothing)
    coords: dict[str, Any] = {
        "axis_direction": (layout.DIMS["axis_direction"], samples.axes),
        "offset": ("offset", wanted, lengths),
        "smoothing": ((), smoothed.length, lengths),
    }
    if samples.given_weights is not None:
        coords["axis_weight"] = ("axis", samples.given_weights)
    return xr.Dataset({"radon": (layout.DIMS["radon"], radon_of(smoothed, wanted))}, coords)
