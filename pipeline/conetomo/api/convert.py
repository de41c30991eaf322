"""`conetomo.convert`."""

from typing import Literal

import xarray as xr
from dask.base import tokenize

from conetomo.errors import InputError
from conetomo.graph.blocks import lazy
from conetomo.io.dataset import Source, as_dataset, fingerprint
from conetomo.model.data import view
from conetomo.model.events import EventData
from conetomo.model.grid import Bounds
from conetomo.model.request import smoothing_length
from conetomo.sampled.converting import converted
from conetomo.store.guard import guarded
from conetomo.store.paths import PathLike
from conetomo.store.run import Run, chosen_output, running


@guarded()
def convert(
    data: Source,
    to: str,
    *,
    axes: int | None = None,
    angles: int | None = None,
    offsets: int | None = None,
    smoothing: float | Literal["auto"] = "auto",
    bounds: Bounds | None = None,
    output: PathLike | None = None,
    overwrite: bool = False,
    progress: bool = False,
    shards: str | int | None = None,
) -> xr.Dataset:
    """Turn beam data into cone data, or either into Radon data. It is lazy without `output`.

    Or turn events into beam data with k = 0, at once.

    Args:
        data: A store's path, or a dataset.
        to: "cone" or "radon"; or "beam", from events.
        axes: From beam data: how many axes, over half the sphere.
        angles: To cone data: how many angles, at the midpoints of equal bins.
        offsets: To Radon data: how many offsets, evenly over the reach of the vertices.
        smoothing: To Radon data: as for `reconstruct`.
        bounds: From events: a box that holds the object. By default, round where the cones meet.
        output: A store to write it to. If the run is stopped, the same call goes on with it.
        overwrite: Replace that store if it exists.
        progress: Show progress bars on standard error.
        shards: Gather the chunks into files of up to this size, such as "1GB".

    Examples:
        >>> radon = conetomo.convert(conetomo.simulate(disk), "radon", offsets=50)
        >>> round(float(radon["radon"][0].max()), 1)  # the diameter of the disk
        0.8
    """
    dataset, length = as_dataset(data), smoothing_length(smoothing)
    found = view(dataset)
    events = found if isinstance(found, EventData) and to == "beam" else None
    if events and (axes, angles, offsets, length) != (None,) * 4:
        raise InputError("From events, `--to beam` takes only `--bounds`. Leave the others out.")
    if not events and bounds is not None:
        raise InputError("`--bounds` is for `--to beam`, from events. Leave it out.")

    def made(run: Run | None) -> xr.Dataset:
        if not events:
            return converted(dataset, to, axes, angles, offsets, length)
        from conetomo.listmode.beams.converting import beams_of

        if run is None:
            return beams_of(events, bounds, None, progress)
        beams = beams_of(events, bounds, run.output, progress, run.folder("beams"))
        return beams.assign(beam=beams["beam"].copy(data=lazy(beams["beam"].variable)))

    if (store := chosen_output(output, overwrite, progress, shards, False)) is None:
        return made(None)
    digest, options = fingerprint(dataset), tokenize(to, axes, angles, offsets, length, bounds)
    with running(store, {"data": digest, "options": options} if digest else None) as run:
        run.write(made(run))
    return as_dataset(store.path)
