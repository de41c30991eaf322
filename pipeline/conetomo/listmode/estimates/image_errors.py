"""The statistical errors of sums over an image, from its events and from how it was made."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from conetomo.errors import InputError, flag, warn
from conetomo.graph.tasks import AtOnce
from conetomo.listmode.estimates import influence
from conetomo.listmode.estimates.reduced import Reduced
from conetomo.listmode.estimates.spaces import VolumeSpace
from conetomo.listmode.methods.map import PRIORS, penalty_of, scales_of
from conetomo.listmode.run import INPUTS, set_up
from conetomo.listmode.setup import Wanted
from conetomo.listmode.volume import Volume
from conetomo.model.arrays import Array
from conetomo.model.events import EventData
from conetomo.model.grid import Grid
from conetomo.priors.protocol import check_prior
from conetomo.solvers.blocks import ImageLayout
from conetomo.solvers.osem import FIRST_BACKGROUND
from conetomo.solvers.penalty import Penalty
from conetomo.solvers.system import ListModeSystem, inverse
from conetomo.store.paths import Local, place
from conetomo.tuning import map as tuning

# A larger image is binned for its errors.
_MOST_VOXELS = 2**18


def check_method(attrs: Mapping[str, Any], prior: Any) -> None:
    if attrs.get("method") not in ("mlem", "map") or "iterations" not in attrs:
        made = f"by method '{attrs['method']}'" if "method" in attrs else "in a way it does not say"
        raise InputError(
            f"Errors need an image from events, by mlem or map, and this one was made {made}."
        )
    is_own = attrs["method"] == "map" and "chosen_weight" not in attrs
    if is_own != (prior is not None):
        raise InputError(
            f"The image was made with your own prior, {attrs.get('prior')}. Give that to "
            "`conetomo.measure` as `prior`."
            if is_own
            else "`prior` is only for an image that was made with your own. Leave it out."
        )


def working_grid(grid: Grid, lines: int) -> Grid:
    size = np.array(grid.size)
    while size.prod() * lines > _MOST_VOXELS:
        sides = np.where(size > 1, grid.extent / size, np.inf)
        size[sides.argmin()] = size[sides.argmin()] * 0.9
    return Grid(tuple(size.tolist()), grid.lower, grid.upper)


def _options_of(attrs: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """Those that the image was made with, as far as it records them."""
    names = ["k", "klein_nishina", "energy_bins"]
    names += [] if "response" in attrs else ["angular_resolution"]
    options = {name: attrs[name] for name in names if name in attrs} | {"projector": "exact"}
    if attrs.get("sensitivity") == "uniform":
        options["sensitivity"] = "uniform"
    for name in INPUTS:
        recorded = attrs.get(f"{name}_input")
        if name in given:
            options[name] = given[name]
        elif recorded and (not isinstance(place(recorded), Local) or os.path.exists(recorded)):
            options[name] = recorded
        elif recorded or (name in attrs and attrs[name] not in ("camera", "uniform")):
            warn(
                f"The image was made with {flag(name)}, from {recorded or 'a file'}, which is not "
                "at hand. The errors are rougher without it; give it again."
            )
    if "attenuation" in options:
        names = ["attenuation_axes", "attenuation_units", "scatter"]
        options |= {name: attrs[name] for name in names if name in attrs}
    return options


def influences_on(
    totals: Any,
    image: Array,
    grid: Grid,
    attrs: Mapping[str, Any],
    data: EventData,
    given: Mapping[str, Any],
) -> Array:
    """A matrix whose columns' inner products are the covariances of those totals.

    `image` is (line, z, y, x) on that grid, and `totals` is as in `influence`.
    """
    bounds = list(zip(grid.lower, grid.upper, strict=True))
    setup = set_up(Wanted(data, grid.size, bounds, _options_of(attrs, given), is_penalised=True))
    assert isinstance(setup, Volume)
    used = attrs.get("events_used", 0) + attrs.get("events_missing_the_grid", 0)
    if (used and used != setup.usable_events) or len(image) != (len(setup.lines) or 1):
        raise InputError(
            f"The image was made from {used} events in {len(image)} lines, but these are "
            f"{setup.usable_events} in {len(setup.lines) or 1}. Give its own with `--events`."
        )
    setup.prepare()
    sensitivity = np.array([field.on() for field in setup.model.sensitivity])
    sensitivity *= (inverse(sensitivity) > 0) & (image > 0 if "mask" in attrs else True)
    space = VolumeSpace(setup, sensitivity)
    shares = totals @ (1 / np.maximum(totals.sum(axis=0), 1e-300))
    reduced = Reduced.of(space, image, shares.reshape(image.shape))

    share, events = attrs.get("background_share", 0.0), float((image * sensitivity).sum())
    exposure = (
        setup.template_sensitivity() if setup.template else setup.model.background_sensitivity()
    )
    background = share / max(1 - share, 1e-3) * events / exposure
    if attrs["method"] == "map":
        curvature, pull = _prior_terms(image, sensitivity, grid, attrs, given.get("prior"))
        flat = np.append(image, background), np.append(sensitivity, exposure)
        damping = 1 / max(attrs["iterations"], 5) ** 2  # n steps of L-BFGS go as far as n² of MLEM
        return influence.at_minimum(reduced, *flat, curvature, pull, damping, totals)
    weights, summing = image.ravel() + 1e-9 * image.max(), reduced.summing
    seen = (summing @ (weights * sensitivity.ravel())) / (summing @ weights)
    first = summing @ (sensitivity > 0).ravel() * (events / sensitivity.sum())
    start = background if setup.template else FIRST_BACKGROUND * events / exposure
    ends = np.append(first, start * (share > 0)), np.append(summing @ image.ravel(), background)
    seen = np.append(np.where(seen > 0, seen, np.inf), exposure)
    steps = attrs["iterations"] * attrs.get("subsets", 1)
    return influence.after_mlem(reduced, *ends, seen, steps, totals)


def _prior_terms(
    image: Array, sensitivity: Array, grid: Grid, attrs: Mapping[str, Any], prior: Any
) -> tuple[Any, Array | None]:
    """The penalty's Hessian, and its `pull`. A built-in one is scaled to the value that the fit
    ended with.
    """
    system = ListModeSystem()
    system.layout, system.sensitivity = ImageLayout.in_memory(image.shape, True), sensitivity
    system.voxel_size = tuple(grid.spacing.tolist())
    if prior is None and attrs["prior"] in PRIORS:
        penalty = penalty_of(
            attrs["prior"], attrs["chosen_weight"], system, scales_of(system, image)
        )
    else:
        penalty = Penalty(check_prior(prior), system.layout)
    (terms,) = penalty.on_blocks(AtOnce(), [None])
    values, gradient, _ = terms(image)
    hessian = influence.hessian_of(lambda own: terms(own)[1], image, penalty.prior.halo)
    if prior is not None:
        return hessian, None
    scale = attrs["penalty"][-1] / (values.sum(dtype=float) or 1)
    return scale * hessian, scale * tuning.WEIGHT_SCATTER * gradient.ravel()
