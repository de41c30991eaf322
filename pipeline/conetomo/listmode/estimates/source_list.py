"""What `sources` reports: each source's numbers, an upper limit, and maps of the test statistic."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from conetomo.errors import InputError
from conetomo.listmode.estimates import significance
from conetomo.listmode.estimates.likelihood import Fit
from conetomo.listmode.estimates.search import Search
from conetomo.listmode.estimates.spaces import Space, VolumeSpace
from conetomo.listmode.grouping import work_folder
from conetomo.listmode.kernels.points import PLACE, SPREAD, STRENGTHS
from conetomo.listmode.run import set_up
from conetomo.listmode.setup import Wanted
from conetomo.listmode.volume import Volume
from conetomo.model.arrays import Array
from conetomo.model.camera import FWHM
from conetomo.model.events import EventData
from conetomo.model.grid import Bounds, Grid
from conetomo.model.sky import angles_of
from conetomo.model.statistic_maps import Section, StatisticMaps
from conetomo.runtime.compute import compute
from conetomo.tuning import sources as tuning

# About so many voxels show where to start the fits.
_VOXELS = 40**3
# The fall of twice the log-likelihood at a one-sided limit of 95%.
_LIMIT = 2.706
# A section has so many points a side, out to so many standard deviations.
_SIDE, _REACH = 15, 3.6


@contextmanager
def searching(
    data: EventData, bounds: Bounds | None, options: Mapping[str, Any], threshold: float
) -> Iterator[Search]:
    size: Any = None if "sky" in options else round(_VOXELS ** (1 / 3))
    if size and bounds is not None:
        extent = Grid.of(1, bounds, 3).extent
        size = np.clip(extent * (_VOXELS / extent.prod()) ** (1 / 3), 3, 200).round().tolist()
    setup, mask = set_up(Wanted(data, size, bounds, options, is_penalised=True)), None
    if isinstance(setup, Volume):  # a source moves freely in its fit, so needs all the sensitivity
        mask, setup.mask = setup.mask, None
    setup.prepare()
    with work_folder(None) as folder:
        system = setup.system(folder, prefers_numpy=True)
        if isinstance(space := Space.of(setup, compute(system.sensitivity)[0]), VolumeSpace):
            space.mask = mask
        yield Search(space, system, threshold)


def compact_sources(search: Search, fit: Fit) -> list[int]:
    """Their numbers in the fit, brightest first."""
    strengths = fit.scene.sources[:, STRENGTHS:].clip(0).sum(axis=1)
    numbers = (n for n in np.argsort(-strengths).tolist() if not search.is_diffuse(fit, n))
    return [n for n in numbers if not search.space.is_masked(fit.scene.sources[n, PLACE])]


def listed(search: Search, fit: Fit) -> list[dict[str, Any]]:
    return [
        _facts(search.space, fit, number) | {"significance": search.significance(fit, number)}
        for number in compact_sources(search, fit)
    ]


def strength_name(space: Space) -> str:
    return "activity" if isinstance(space, VolumeSpace) else "flux"


def _facts(space: Space, fit: Fit, number: int) -> dict[str, Any]:
    source, span = fit.scene.sources[number], fit.scene.span(number)
    covariance, is_placed = fit.covariance()[span, span], fit.scene.free[number, 0]
    least = (tuning.LEAST_SIZE * space.resolution * space.distance(source[PLACE])) ** 2
    least = max(least, math.sqrt(tuning.SIZE_STATISTIC * covariance[SPREAD, SPREAD]))
    size, facts = FWHM * math.sqrt(source[SPREAD] * (source[SPREAD] > least)), dict[str, Any]()
    if isinstance(space, VolumeSpace):
        facts |= zip("xyz", (source[PLACE] + space.grid.center).tolist(), strict=True)
        placed = {"covariance": covariance[PLACE, PLACE].tolist(), "size": size}
    else:
        facts |= zip(("longitude", "latitude"), map(float, angles_of(source[PLACE])), strict=True)
        radii = (significance.radius_holding(covariance[:2, :2], own) for own in (0.68, 0.95))
        angles = map(math.degrees, (*radii, size))
        placed = dict(zip(("radius_68", "radius_95", "size"), angles, strict=True))
    facts |= placed if is_placed else {}
    strengths, name = source[STRENGTHS:].clip(0), strength_name(space)
    if space.setup.lines and not space.is_continuous:
        facts["line"] = space.setup.lines[int(source[STRENGTHS:].argmax())]
    facts[name] = float(strengths.sum())
    facts[f"{name}_error"] = math.sqrt(covariance[STRENGTHS:, STRENGTHS:].sum())
    if space.setup.lines and space.is_continuous:
        errors = np.sqrt(np.diag(covariance)[STRENGTHS:]).tolist()
        spectrum = {"energy": list(space.setup.lines), name: strengths.tolist()}
        facts["spectrum"] = spectrum | {f"{name}_error": errors}
    return facts | {"events": float(fit.events[number])}


def at_place(search: Search, fit: Fit, place: Array) -> list[dict[str, Any]]:
    """For each line, or for a whole continuum: a point that is held there, beside the others."""
    space, likelihood, found = search.space, search.likelihood, []
    sensitivities = space.events_from(place[None])[0]
    for line, sensitivity in enumerate(sensitivities[:1] if space.is_continuous else sensitivities):
        if not sensitivity > 1e-5 * space.sensitivity.max():
            raise InputError("The camera never saw the place of `--at`, so it sets no limit there.")
        scene, events = fit.scene, 3.0
        for number in reversed(range(len(fit.events))):
            if _is_at(search, fit, number, place, line):
                scene, events = scene.without(number), events + fit.events[number]
        source, free = search.new_source(place, line, events / sensitivities)
        free[PLACE] = False
        best = likelihood.fitted(scene.with_source(source, free))
        local = significance.local_significance(
            search.statistic(best, len(best.events) - 1), free.sum()
        )
        more = {"significance": local, "upper_limit": _upper_limit(search, best, sensitivity)}
        found.append(_facts(space, best, -1) | more)
    return found


def _is_at(search: Search, fit: Fit, number: int, place: Array, line: int) -> bool:
    """Whether a source that was found is the one at that place, for all that the data can tell."""
    space, source, span = search.space, fit.scene.sources[number], fit.scene.span(number)
    if source[STRENGTHS + line] < 0 or search.is_diffuse(fit, number):
        return False
    near = (0.1 * space.resolution * space.distance(place)) ** 2 + source[SPREAD] / 4
    covariance = fit.covariance()[span, span][PLACE, PLACE] + near * np.eye(3)
    offset = space.directions(source[PLACE]) @ (place - source[PLACE])
    is_opposite = space.ndim == 2 and place @ source[PLACE] < 0
    return not is_opposite and offset @ np.linalg.solve(covariance, offset) < 16


def _upper_limit(search: Search, best: Fit, sensitivity: float) -> float:
    """Of the last source, by its profile likelihood."""
    from scipy.optimize import brentq

    strengths = best.scene.sources[-1, STRENGTHS:]
    shape = np.where(strengths < 0, np.nan, strengths / strengths.clip(0).sum())
    low = float(strengths.clip(0).sum())

    def excess(total: float) -> float:
        held = np.nan_to_num(total * shape, nan=-1)
        scene = best.scene.changed((-1, slice(STRENGTHS, None)), held, False)
        return 2 * (best.log_likelihood - search.likelihood.fitted(scene).log_likelihood) - _LIMIT

    step = 2 * math.sqrt(best.events[-1] + 4) / sensitivity
    while excess(low + step) < 0:
        low, step = low + step, 2 * step
    return float(brentq(excess, low, low + step, xtol=0.005 * step))


def statistic_maps(search: Search, fit: Fit, most: int) -> StatisticMaps:
    """The rough map of all the region, and exact sections through the `most` brightest sources."""
    space, sections = search.space, []
    numbers = compact_sources(search, fit)
    planes = [(0, 1), (0, 2), (1, 2)] if isinstance(space, VolumeSpace) else [(0, 1)]
    for number in numbers[:most]:
        top = search.statistic(fit, number)
        sections.append([_section(search, fit, number, plane, top) for plane in planes])
    places = fit.scene.sources[numbers][:, PLACE]
    overview = search.scan(search.background)[0].max(axis=0)
    if isinstance(space, VolumeSpace):
        units = space.setup.wanted.data.units
        return StatisticMaps(overview, places + space.grid.center, sections, space.grid, units)
    return StatisticMaps(overview, places, sections, None, "deg")


def _section(search: Search, fit: Fit, number: int, plane: tuple[int, int], top: float) -> Section:
    """The source's place goes over a plane. Its third coordinate and its strength are fitted at
    each point, from where the covariance puts them.
    """
    space, source, span = search.space, fit.scene.sources[number], fit.scene.span(number)
    covariance, pair = fit.covariance()[span, span], list(plane)
    follows = covariance[:, pair] @ np.linalg.pinv(covariance[np.ix_(pair, pair)])
    held, rest = search.likelihood.holding(search.likelihood.at(fit.scene.without(number)))
    most = 20 * space.resolution * space.distance(source[PLACE]) if space.ndim == 3 else 0.7
    reaches = np.minimum(_REACH * np.sqrt(np.diag(covariance)[pair]), most)
    along = np.linspace(-reaches, reaches, _SIDE).T
    free, values = fit.scene.free[number].copy(), np.empty((_SIDE, _SIDE))
    free[[*pair, SPREAD]] = False
    for j, i in np.ndindex(values.shape):
        step = follows @ [along[0, i], along[1, j]]
        moved = np.where(source < 0, source, np.maximum(source + step, 0.2 * source))
        moved[SPREAD] = source[SPREAD]
        moved[PLACE] = space.moved(source[PLACE], step[PLACE])
        scene = rest.with_source(moved, free)
        values[j, i] = held.fitted(scene, converged=0.1).log_likelihood
    return Section(plane, along, (top + 2 * (values - fit.log_likelihood)).clip(0), top)


def doubts(search: Search, fit: Fit) -> Iterator[str]:
    """Warnings of sources that the region does not hold."""
    if isinstance(space := search.space, VolumeSpace):
        for source in fit.scene.sources[compact_sources(search, fit)]:
            if (np.abs(source[PLACE]) > 0.4999 * space.grid.extent).any():
                place = ", ".join(f"{x:.4g}" for x in source[PLACE] + space.grid.center)
                yield (
                    f"The source at ({place}) is on a face of the region, and may lie beyond it. "
                    "Widen `--bounds`; or for a far source, use `--sky`."
                )
