"""`conetomo.sources`."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from conetomo import registry
from conetomo.errors import InputError, warn
from conetomo.io.dataset import Source, as_dataset
from conetomo.io.table_file import check_table, write_table
from conetomo.listmode.estimates import source_list
from conetomo.model.data import as_events
from conetomo.model.grid import Bounds
from conetomo.model.yields import with_becquerels, yields_of
from conetomo.store.guard import guarded
from conetomo.store.paths import PathLike
from conetomo.tuning.sources import THRESHOLD

# So many sources get their contours drawn.
_DRAWN = 6


@guarded()
def sources(
    events: Source,
    *,
    sky: bool = False,
    bounds: Bounds | None = None,
    at: Sequence[float] | None = None,
    threshold: float = THRESHOLD,
    line_yield: float | Sequence[float] | None = None,
    angular_resolution: float | None = None,
    k: int | None = None,
    klein_nishina: bool | None = None,
    sensitivity: Source | dict[str, Any] | None = None,
    attenuation: Source | dict[str, Any] | None = None,
    attenuation_axes: str | None = None,
    attenuation_units: str | None = None,
    scatter: bool = False,
    background: Source | None = None,
    mask: Any = None,
    energy_bins: int | Sequence[float] | None = None,
    plot: PathLike | None = None,
    csv: PathLike | None = None,
    overwrite: bool = False,
) -> list[dict[str, Any]]:
    """Find the point sources in a list of events, by likelihood.

    Errors are one standard deviation, from counting alone. They leave out the camera's own errors,
    such as those of its response, its efficiency and its place; and the noise of a background run.
    The keywords from `angular_resolution` to `energy_bins` are those of `reconstruct`.

    Args:
        events: A store's path or a dataset.
        sky: Look for far sources, in all directions.
        bounds: Or look within these edges. By default they follow from the events.
        at: Fit a source at this place, and do not list the others: (x, y, z), or on the sky
            (longitude, latitude).
        threshold: The least significance of a source, in σ.
        line_yield: The line's photons from one decay, or one for each line. It gives `becquerels`.
        plot: A picture file, for the test statistic and each source's 68% and 95% contours.
        csv: A file for the list.
        overwrite: Replace files that are there already.

    Returns:
        A dict for each source, brightest first. A far one has `longitude`, `latitude`, `radius_68`
        and `radius_95` in degrees, `flux` and `flux_error`. A near one has `x`, `y`, `z`, their
        `covariance`, `activity` and `activity_error`. The units are those of an image. Both have
        `significance` in σ, allowing for the search; `size`, a FWHM that is 0 for a point; the
        `events` that they gave; and their `line` or `spectrum`, if there are several.
        With `at`, the significance is that of the one place, with an `upper_limit` at 95%.

    Examples:
        >>> (found,) = conetomo.sources(conetomo.simulate(source), bounds=(-50, 50))
        >>> round(found["x"]), round(found["y"])
        (20, -10)
    """
    options = registry.given(registry.OPTIONS, locals())
    if not (isinstance(threshold, int | float | np.number) and 0 < threshold < math.inf):
        raise InputError(f"`--threshold` must be a positive number of σ; got {threshold!r}.")
    data = as_events(as_dataset(events))
    if csv is not None:
        check_table(csv, overwrite)
    if plot is not None:
        from conetomo.viz import pictures
        from conetomo.viz.sources import draw_statistic

        pictures.check_picture(plot, overwrite)
    with source_list.searching(data, bounds, options, threshold) as search:
        space, name = search.space, source_list.strength_name(search.space)
        yields = yields_of(
            line_yield, space.setup.lines, space.setup.value_units, space.is_continuous
        )
        place, fit = None if at is None else space.place_of(at), search.run()
        found = (
            source_list.listed(search, fit)
            if place is None
            else source_list.at_place(search, fit, place)
        )
        for doubt in source_list.doubts(search, fit):
            warn(doubt)
        if plot is not None:
            figure = draw_statistic(source_list.statistic_maps(search, fit, _DRAWN))
            pictures.write_picture(figure, plot, overwrite)
    found = [with_becquerels(row, yields, name, f"{name}_error") for row in found]
    if csv is not None:
        names = ("longitude", "latitude") if sky else "xyz"
        write_table(found, [*names, name, f"{name}_error", "significance"], csv, overwrite)
    return found
