"""How far an image is from its phantom."""

import functools
from dataclasses import replace

import dask.array as da
import numpy as np

from conetomo.errors import InputError
from conetomo.graph.blocks import lazy, small
from conetomo.io.specs import SpecSource, read_spec
from conetomo.model.data import Image
from conetomo.model.emission import Events
from conetomo.model.phantom import Body
from conetomo.model.units import differ
from conetomo.runtime.compute import compute
from conetomo.simulation import graphs

# The error is taken within this fraction of the grid's half-width from its centre.
_WITHIN = 0.95


def errors(found: Image, spec: SpecSource, progress: bool) -> dict[str, float]:
    grid = found.grid
    truth = graphs.phantom_image(phantom_for(found, spec), grid)
    squares = [
        small((2 * (x - c) / e) ** 2, chunks).reshape((-1,) + (1,) * d)
        for d, (x, c, e, chunks) in enumerate(
            zip(grid.centers(), grid.center, grid.extent, truth.chunks[::-1], strict=True)
        )
    ]
    inside = functools.reduce(da.add, squares) <= _WITHIN**2
    difference = da.where(inside, lazy(found.values).rechunk(truth.chunks) - truth, 0)
    wrong, norm, count, worst = compute(
        (difference**2).sum(),
        (da.where(inside, truth, 0) ** 2).sum(),
        inside.sum(),
        abs(difference).max(),
        progress=progress,
    )
    if not np.isfinite(wrong):
        raise InputError("The image holds NaN or infinity. Was its store copied only in part?")
    if norm == 0:
        raise InputError(
            "The phantom is zero all over the image's grid. Check the bounds and units."
        )
    facts = {
        "relative_l2_error": float(np.sqrt(wrong / norm)),
        "rms_error": float(np.sqrt(wrong / count)),
        "max_error": float(worst),
    }
    events, line = read_spec(spec).events, _line_of(found)
    if (
        "value_units" in found.attrs
        and events
        and events.photons
        and line
        and not len(events.parts())
    ):
        total = float(compute(lazy(found.values).sum(dtype=float))[0])
        facts["photons_over_truth"] = total / events.rates()[_nearest(events, line)]
    return facts


def _line_of(image: Image) -> float | None:
    return image.line or next(iter(image.attrs.get("lines", ())), None)


def _nearest(events: Events, line: float) -> float:
    return min(events.rates(), key=lambda own: abs(own - line))


def phantom_for(image: Image, source: SpecSource) -> tuple[Body, ...]:
    """The phantom of a spec, which must suit the image, in the image's scale."""
    spec = read_spec(source)
    if spec.ndim != image.grid.ndim:
        raise InputError(f"The image is {image.grid.ndim}D, but the spec is {spec.ndim}D.")
    if differ(spec.units, image.units):
        raise InputError(f"The image is in {image.units}, but the spec is in {spec.units}.")
    line = _line_of(image)
    bodies = spec.bodies(_nearest(spec.events, line) if spec.events and line else None)
    if image.attrs.get("input_kind") != "events":
        return bodies
    # An image from events has a scale of its own, so only its shape can be compared.
    ours, theirs = compute(
        lazy(image.values).sum(dtype=float), graphs.phantom_image(bodies, image.grid).sum()
    )
    return tuple(replace(body, density=body.density * ours / (theirs or 1)) for body in bodies)
