"""Importing event files."""

import itertools
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from conetomo.camera.matter import check_line
from conetomo.errors import InputError, suggestion, warn
from conetomo.graph.tasks import task
from conetomo.io.events.advice import verdict
from conetomo.io.events.columns import Naming
from conetomo.io.events.convert import Reading, Tally, convert, pieces_of, recognise
from conetomo.io.events.joining import joined
from conetomo.io.specs import read_camera
from conetomo.model.camera import Camera
from conetomo.model.events import EVENT_CHUNK, camera_attribute, events_dataset
from conetomo.model.selection import Selection
from conetomo.registry import EVENT_FORMATS
from conetomo.runtime.compute import compute, timed
from conetomo.runtime.resources import active_client, resources
from conetomo.store import guard
from conetomo.store.outputs import check_store, scratch_beside
from conetomo.store.run import Output, write


def store_events(paths: Sequence[Path], output: Output, options: Mapping[str, Any]) -> None:
    """`options` holds those of `import_events` that were given."""
    if not paths:
        raise InputError("There is no file to import. Give one or more, and then the output.")
    selection, format = Selection.of(options), options.get("format")
    if format is not None and format not in EVENT_FORMATS:
        raise InputError(
            f"`--format` is one of {', '.join(EVENT_FORMATS)}.{suggestion(format, EVENT_FORMATS)}"
        )
    camera = _camera(options, selection)
    is_physical = bool(camera and camera.is_physical)
    naming = Naming.of(options, selection.needs_e2 or is_physical)
    guard.reading(*paths)
    target = check_store(output.path, output.overwrite)
    views = len(camera.view or [None]) if camera else 1
    readings = [
        Reading(
            format or recognise(path, naming),
            naming,
            selection,
            "skip_malformed" in options,
            camera,
            0 if views == 1 else number if views == len(paths) else None,
        )
        for number, path in enumerate(paths)
    ]

    # How many events a piece keeps is known only at its end, so each is first written by itself.
    with scratch_beside(target) as scratch:
        work = Path(str(scratch()))
        tallies = _read(paths, readings, work, output.progress)
        files = [*paths, *(path for tally in tallies for path in tally.included)]
        guard.reading(*files)
        for path, count in Counter(path.resolve() for path in files).items():
            if count > 1:
                warn(f"'{path}' is given more than once, or is named by another file too.")
        kept = sum(tally.kept for tally in tallies)
        dropped = sum((tally.dropped for tally in tallies), Counter[str]())
        attrs: dict[str, Any] = {
            "input": [str(path.absolute()) for path in files],
            "input_format": sorted({how.form for how in readings}),
            "events_read": kept + dropped.total(),
            "events_kept": kept,
            "events_dropped": dict(dropped.most_common()),
            **selection.attrs(),
            **camera_attribute(camera),
        }
        # Many events get larger chunks, since each file costs about a millisecond.
        chunk = EVENT_CHUNK * int(np.clip(kept // (16 * EVENT_CHUNK), 1, 8))
        write(events_dataset(joined(tallies, work, chunk), "mm", attrs), output)


def _camera(options: Mapping[str, Any], selection: Selection) -> Camera | None:
    if "camera" not in options:
        return None
    camera = read_camera(options["camera"])
    for line in selection.lines if camera.is_physical else ():
        check_line(line)
    return camera


def _read(
    paths: Sequence[Path], readings: Sequence[Reading], work: Path, progress: bool
) -> Sequence[Tally]:
    """Of each piece of each file, in order. Each file is judged as a whole."""
    pieces = [
        (number, piece)
        for number, (path, how) in enumerate(zip(paths, readings, strict=True))
        for piece in pieces_of(path, how.form, how.naming)
    ]
    # A file's size bounds its events only loosely, since it may be packed; and not at all if it
    # may name other files.
    size = 30 * sum(path.stat().st_size for path in paths)
    is_bounded = not any(EVENT_FORMATS[how.form].names_others for how in readings)
    in_memory = is_bounded and active_client() is None and size < resources().capacity()
    jobs = [
        task("read", convert, paths[n].absolute(), readings[n], work / str(i), piece, in_memory)
        for i, (n, piece) in enumerate(pieces)
    ]
    with timed("read"):
        tallies = compute(*jobs, progress=progress)
    by_file = itertools.groupby(zip(pieces, tallies, strict=True), lambda pair: pair[0][0])
    for number, own in by_file:
        for message in verdict(paths[number].absolute(), [t for _, t in own], readings[number]):
            warn(message)
    return tallies
