"""`conetomo.convert`."""

from typing import Literal

import xarray as xr

from conetomo.errors import InputError
from conetomo.io.dataset import Source, as_dataset
from conetomo.model.data import view
from conetomo.model.events import EventData
from conetomo.model.grid import Bounds
from conetomo.model.request import smoothing_length
from conetomo.sampled.converting import converted


def convert(
    data: Source,
    to: str,
    *,
    axes: int | None = None,
    angles: int | None = None,
    offsets: int | None = None,
    smoothing: float | Literal["auto"] = "auto",
    bounds: Bounds | None = None,
) -> xr.Dataset:
    """Lazily turn beam data into cone data, or either into Radon data. Store it with `save`.

    Or turn events into beam data with k = 0, at once.

    Args:
        data: A store's path, or a dataset.
        to: "cone" or "radon"; or "beam", from events.
        axes: From beam data: how many axes, over half the sphere.
        angles: To cone data: how many angles, at the midpoints of equal bins.
        offsets: To Radon data: how many offsets, evenly over the reach of the vertices.
        smoothing: To Radon data: as for `reconstruct`.
        bounds: From events: a box that holds the object. By default, round where the cones meet.

    Examples:
        >>> radon = conetomo.convert(conetomo.simulate(disk), "radon", offsets=50)
        >>> round(float(radon["radon"][0].max()), 1)  # the diameter of the disk
        0.8
    """
    dataset, length = as_dataset(data), smoothing_length(smoothing)
    if isinstance(found := view(dataset), EventData) and to == "beam":
        from conetomo.listmode.beams.converting import beams_of

        if (axes, angles, offsets, length) != (None,) * 4:
            raise InputError(
                "From events, `--to beam` takes only `--bounds`. Leave the others out."
            )
        return beams_of(found, bounds, None, False)
    if bounds is not None:
        raise InputError("`--bounds` is for `--to beam`, from events. Leave it out.")
    return converted(dataset, to, axes, angles, offsets, length)
