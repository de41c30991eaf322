"""`conetomo.measure`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from conetomo.errors import InputError
from conetomo.io.dataset import Source, as_dataset
from conetomo.io.table_file import check_table, write_table
from conetomo.listmode.estimates.image_errors import check_method
from conetomo.listmode.estimates.measuring import measured
from conetomo.listmode.estimates.profiles import Steps
from conetomo.model.data import as_events, images_of
from conetomo.model.sky import is_sky
from conetomo.model.yields import with_becquerels, yields_of
from conetomo.simulation.regions import regions_of
from conetomo.store.guard import guarded
from conetomo.store.outputs import is_store
from conetomo.store.paths import PathLike, place

if TYPE_CHECKING:
    from conetomo.priors import Prior


@guarded()
def measure(
    image: Source,
    regions: Source | dict[str, Any] | None = None,
    *,
    events: Source | None = None,
    along: str | Sequence[Sequence[float]] | None = None,
    line_yield: float | Sequence[float] | None = None,
    sensitivity: Source | dict[str, Any] | None = None,
    attenuation: Source | dict[str, Any] | None = None,
    background: Source | None = None,
    prior: "Prior | None" = None,
    plot: PathLike | None = None,
    csv: PathLike | None = None,
    overwrite: bool = False,
) -> list[dict[str, Any]]:
    """The activity in regions of an image from MLEM or `map`, with its statistical error.

    The error is one standard deviation over repeats of the experiment. It leaves out the blur,
    which moves activity across a region's edge; the bias of the prior, or of stopping early; and
    the camera's own errors.

    Args:
        image: A store's path, or what `reconstruct` gave.
        regions: An image of whole numbers on any grid, with 0 for none; or a spec with shapes, as
            a TOML file or a dict. The default is the whole image.
        events: Those that the image was made from. By default they are the store that it names.
        along: Give each region's profile too: along "x", "y" or "z", along "-x" and so on, or
            from one point to another.
        line_yield: The line's photons from one decay, or one for each line. It gives `becquerels`.
        sensitivity: What the image was made with, if that is no longer where it was.
        attenuation: The same.
        background: The same.
        prior: Your own prior, if the image was made with one.
        plot: A picture file, for the totals or the profiles.
        csv: A file for the results. With `along`, it has a row for each step.
        overwrite: Replace files that are there already.

    Returns:
        A dict for each region, and for each `line` if there are several. It has the `region`'s
        label, name or number; its `total` and `error`; its `volume`; and the `mean` in a unit of
        volume, with `mean_error`. For a continuum, `spectrum` has lists of `energy`, `total` and
        `error`. With `along`, `profile` has lists of `position`, `total` and
        `error`. `falls_to_80` and `falls_to_50` are where it last falls through those percentages
        of its maximum, or None if it does not; each has an `_error` too.

    Examples:
        >>> events = conetomo.simulate(source)
        >>> image = conetomo.reconstruct(events, size=10, bounds=(-50, 50))
        >>> (whole,) = conetomo.measure(image, events=events)
        >>> round(whole["total"]), round(whole["error"])  # of 2,000 counts
        (2000, 45)
    """
    given: dict[str, Any] = {
        "sensitivity": sensitivity,
        "attenuation": attenuation,
        "background": background,
    }
    given = {name: own for name, own in (given | {"prior": prior}).items() if own is not None}
    if is_sky(dataset := as_dataset(image)):
        raise InputError(
            "This is the sky. 'conetomo sources' with `--sky` gives fluxes and errors."
        )
    first, *_ = images = images_of(dataset)
    check_method(first.attrs, prior)
    lines, units = [own.line for own in images if own.line], first.attrs.get("value_units")
    yields = yields_of(line_yield, lines, units, "energy_bins" in first.attrs)
    recorded = str(first.attrs.get("input"))
    if events is None and not is_store(place(recorded)):
        raise InputError(
            f"The image was made from {recorded}, which is not at hand. Give its events with "
            "`--events`."
        )
    data, steps = (
        as_events(as_dataset(recorded if events is None else events)),
        None if along is None else Steps.of(along, first.grid),
    )
    if csv is not None:
        check_table(csv, overwrite)
    if plot is not None:
        from conetomo.viz import pictures
        from conetomo.viz.profiles import draw_measures

        pictures.check_picture(plot, overwrite)
    found = measured(images, regions_of(regions, first.units), steps, data, given)
    found = [with_becquerels(row, yields, "total", "error") for row in found]
    if plot is not None:
        pictures.write_picture(
            draw_measures(found, units or "counts", first.units), plot, overwrite
        )
    if csv is not None:
        write_table(found, (), csv, overwrite)
    return found
