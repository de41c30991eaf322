"""`conetomo.import_events`."""

from collections.abc import Mapping, Sequence

import xarray as xr

from conetomo import registry
from conetomo.errors import warn
from conetomo.io.dataset import as_dataset
from conetomo.io.events.importing import store_events
from conetomo.io.specs import SpecSource, stored_camera
from conetomo.model import column
from conetomo.model.camera import Camera
from conetomo.model.data import as_events
from conetomo.model.events import EVENT_CHUNK
from conetomo.runtime.compute import compute
from conetomo.store.guard import guarded
from conetomo.store.paths import PathLike, paths_of
from conetomo.store.run import Output

# Of a large store, only so many blocks are read again, to compare them with the camera.
_MOST_BLOCKS = 8


@guarded()
def import_events(
    files: PathLike | Sequence[PathLike],
    output: PathLike,
    *,
    camera: SpecSource | None = None,
    energy: float | Sequence[float] | str | None = None,
    window: Sequence[float] | str | None = None,
    lever: Sequence[float] | None = None,
    time: Sequence[float] | None = None,
    unordered: bool = False,
    ordered: bool = False,
    orientation: PathLike | None = None,
    track: PathLike | None = None,
    angles: Sequence[float] | None = None,
    columns: Mapping[str, str | int] | Sequence[str] | None = None,
    variable: str | None = None,
    length_unit: str | None = None,
    energy_unit: str | None = None,
    format: str | None = None,
    skip_malformed: bool = False,
    overwrite: bool = False,
    progress: bool = False,
) -> xr.Dataset:
    """Turn event files into one store of cones, in the order given, and return it, opened.

    Its attributes `events_read`, `events_kept` and `events_dropped` account for every event.

    Args:
        files: CoReSi text, MEGAlib's files, COSI's unbinned data, or tables in text, ROOT, Parquet,
            NumPy or HDF5. Text may be gzipped. A table may have a row for each hit. Or a store, to
            select from again.
        output: The store to write.
        camera: A TOML file or a dict. The hits are then in its own frame, with one file for each
            of its views or a column "view". The store keeps it for `reconstruct`.
        energy: The source's line in keV, or several; or a text such as "200:1400", for a continuous
            spectrum within that range. Without it, each event's deposits are summed.
        window: Keep events whose summed deposits are in this range, in keV; or, with a text such
            as "5%", so near to a line.
        lever: Keep events whose first two hits are this far apart, in mm.
        time: Keep events whose time is in this range, in seconds.
        unordered: The files do not know which hit came first. Both orders are then kept.
        ordered: In files with a row for each hit, an event's rows are in the order of its
            interactions. Without this, the hits' times give the order, or it is worked out.
        orientation: A MEGAlib .ori file, or COSI's FITS form of it. It gives each event its
            pointing on the sky, and may give the live time and the Earth's place.
        track: The poses of a camera that moves: a table of `timestamp tx ty tz qx qy qz qw`, in
            seconds and metres, on the clock of the events. It needs a physical camera.
        angles: Keep events whose angle is in this range, in degrees.
        columns: A table's own names, or positions from 1, for any of x1, y1, z1, e1, x2, y2, z2,
            e2, view, time; or event, x, y, z, energy, run, order. Or a list that says which of
            those each of its columns is, with "_" to skip one.
        variable: The tree, group or array that holds the events, if several could.
        length_unit: The files' unit of length, in place of their own or their format's.
        energy_unit: The same for energies.
        format: "array", "coresi", "cosi", "csv", "gate", "megalib" or "parquet", if recognition
            fails.
        skip_malformed: Count malformed lines and go on, where they would be an error.
        overwrite: Replace a store that is there already.
        progress: Show progress bars on standard error.

    Examples:
        >>> with open("hits.csv", "w") as file:
        ...     print("x1,y1,z1,e1,x2,y2,z2,e2", file=file)
        ...     print("0,0,-100,255.5,0,0,-200,255.5", file=file)
        >>> events = conetomo.import_events("hits.csv", "events.zarr")
        >>> round(float(events["angle"][0]), 3)  # half of 511 keV is left at 90°
        1.571
    """
    options = registry.given(registry.EVENT_OPTIONS, locals())
    store_events(paths_of(files), Output(output, overwrite, progress), options)
    dataset = as_dataset(output)
    if (
        (kept := stored_camera(dataset.attrs))
        and kept.is_physical
        and "source_energy" in dataset.attrs
    ):
        _compare_with_camera(dataset, kept)
    return dataset


def _compare_with_camera(dataset: xr.Dataset, camera: Camera) -> None:
    from conetomo.camera.agreement import disagreements
    from conetomo.listmode.survey import event_rows

    data = as_events(dataset)
    blocks = event_rows(data, column.TIMED)
    some = blocks.blocks[:: -(-blocks.npartitions // _MOST_BLOCKS)]  # a file may be sorted
    (rows,) = compute(some[:: len(some) // EVENT_CHUNK + 1])
    for message in disagreements(camera, data.selection.lines, rows, data.track()):
        warn(message)
