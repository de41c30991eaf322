"""A store of events, read as hits again so that they can be selected anew."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from conetomo.camera.corrections import as_reported
from conetomo.camera.detection import first_deposits, placements
from conetomo.errors import InputError
from conetomo.io.dataset import as_dataset
from conetomo.io.events.columns import Naming
from conetomo.io.events.hits import Batch
from conetomo.io.specs import stored_camera
from conetomo.io.text.lines import TextFile
from conetomo.model import column
from conetomo.model.data import as_events
from conetomo.model.events import DETAILS, STORED, EventData
from conetomo.model.units import length_ratio
from conetomo.store.paths import place

_PIECE = 2**19


def recognises(file: TextFile, naming: Naming) -> bool:
    return file.path.is_dir()


def events_in(path: Path) -> EventData:
    return as_events(as_dataset(place(path)))


def pieces(file: TextFile, naming: Naming) -> list[slice]:
    return [slice(first, first + _PIECE) for first in range(0, events_in(file.path).count, _PIECE)]


def read(file: TextFile, naming: Naming, piece: slice) -> Iterator[Batch]:
    data = events_in(file.path)
    found = {n: v[piece].compute(scheduler="synchronous").values for n, v in data.variables.items()}
    rows = np.full((len(found["angle"]), column.POINTED), np.nan)
    scale = length_ratio(naming.length_unit or data.units or "mm", "mm")
    if scale is None:
        raise InputError(f"'{file.path}' is in '{data.units}'. Give its `--length-unit`.")
    for name, values in found.items():
        rows[:, STORED[name].columns] = values * scale if STORED[name].unit == "" else values
    rows[:, column.ANGLE] *= data.radians
    vertices, axes = rows[:, column.VERTEX], rows[:, column.AXIS]
    camera = stored_camera(data.attrs)
    if camera and (placed := placements(camera, data.track(), rows)):
        poses, views = placed
        vertices, axes = poses.to_camera(vertices, views), poses.turned_back(axes, views)
    # Without a lever, any will do for the axis. The store then gets none.
    levers = rows[:, column.LEVER, None] if "lever" in found else 100.0
    with np.errstate(all="ignore"):
        seconds = vertices - levers * axes / np.linalg.norm(axes, axis=1, keepdims=True)
    first = first_deposits(rows)
    total = rows[:, column.DEPOSIT if data.selection.lines else column.ENERGY]
    kept = [name for name in found if name in DETAILS and name not in ("first_deposit", "lever")]
    extras = {name: rows[:, STORED[name].columns] for name in kept}
    yield Batch(
        as_reported(np.column_stack([vertices, first, seconds, total - first]), camera), extras
    )
