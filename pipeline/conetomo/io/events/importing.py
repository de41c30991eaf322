"""Importing event files."""

import itertools
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from dask.base import tokenize

from conetomo import registry
from conetomo.camera.matter import check_line
from conetomo.errors import InputError, suggestion, warn
from conetomo.graph.tasks import task
from conetomo.io.events import stored
from conetomo.io.events.advice import file_warnings
from conetomo.io.events.columns import Naming
from conetomo.io.events.convert import Reading, convert, pieces_of, recognise
from conetomo.io.events.hits import TRACK_GAP
from conetomo.io.events.joining import joined
from conetomo.io.events.orientation import read_orientation
from conetomo.io.events.sequencing import Order
from conetomo.io.events.tally import Tally
from conetomo.io.specs import read_camera, stored_camera
from conetomo.io.track_file import read_track
from conetomo.model.arrays import Array
from conetomo.model.camera import Camera
from conetomo.model.events import (
    DIRECTIONS_ONLY,
    EVENT_CHUNK,
    FILE_EVENTS,
    FILE_TIMES,
    TIME_FRACTIONS,
    EventData,
    camera_attribute,
    events_dataset,
)
from conetomo.model.orientation import Orientation
from conetomo.model.selection import Selection
from conetomo.model.track import Track, carried
from conetomo.runtime.compute import compute, timed
from conetomo.runtime.notices import log
from conetomo.runtime.resources import active_client, resources
from conetomo.store import guard
from conetomo.store.outputs import check_store
from conetomo.store.paths import Place, place, stamp
from conetomo.store.run import Output, running
from conetomo.store.sharing import require_shared


def store_events(paths: Sequence[Path], output: Output, options: Mapping[str, Any]) -> None:
    """`options` holds those of `import_events` that were given."""
    if not paths:
        raise InputError("There is no file to import. Give one or more, and then the output.")
    format = options.get("format")
    formats = registry.EVENT_FORMATS
    if format is not None and format not in formats:
        raise InputError(f"`--format` is one of {', '.join(formats)}.{suggestion(format, formats)}")
    guard.reading(*paths)
    stores = [stored.events_in(path) for path in paths if path.is_dir()]
    selection, camera = _chosen(options, stores)
    track = _track_of(options, stores, len(paths))
    camera = carried(camera) if track else camera
    is_unordered, is_physical = "unordered" in options, bool(camera and camera.is_physical)
    naming = Naming.of(
        {**options, "camera": camera}, selection.needs_e2 or is_physical or is_unordered
    )
    check_store(output.path, output.overwrite)
    views = len(camera.view or [None]) if camera else 1
    orientation = (
        read_orientation(Path(options["orientation"])) if "orientation" in options else None
    )
    if orientation and selection.time:
        orientation = orientation.covering(*selection.time)
    if is_unordered and "ordered" in options:
        raise InputError("Give either `--ordered` or `--unordered`.")
    order: Order = "unknown" if is_unordered else "rows" if "ordered" in options else "stated"
    readings = [
        Reading(
            format or recognise(path, naming),
            naming,
            selection,
            "skip_malformed" in options,
            camera,
            0 if views == 1 else number if views == len(paths) else None,
            order,
            orientation,
            track,
        )
        for number, path in enumerate(paths)
    ]

    tables = [options[name] for name in ("orientation", "track") if name in options]
    chosen = {**options, "camera": camera and camera.model_dump_json()}
    settings = {"event files": stamp([*paths, *tables]), "options": tokenize(chosen)}
    # How many events a piece keeps is known only at its end, so each is first written by itself.
    with running(output, settings) as run:
        require_shared(map(place, paths))
        work = run.folder("read")
        by_file = _read(paths, readings, work, output.progress)
        tallies = [tally for own in by_file for tally in own]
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
            **_inherited(stores, selection, tallies),
            **_runs(by_file, selection),
        }
        if not all(registry.EVENT_FORMATS[how.form].has_positions for how in readings):
            attrs[DIRECTIONS_ONLY] = True
        if orientation and len(orientation.times) > 1:
            _warn_of_overlap(paths, by_file)
        # Many events get larger chunks, since each file costs about a millisecond.
        chunk = EVENT_CHUNK * int(np.clip(kept // (16 * EVENT_CHUNK), 1, 8))
        without = ["lever"] if any("lever" not in data.variables for data in stores) else []
        events = events_dataset(joined(tallies, work, chunk, without), "mm", attrs)
        orientation = orientation or _inherited_orientation(stores, len(paths))
        if track:
            _warn_of_gaps(track, dropped[TRACK_GAP])
        motion = orientation or track
        run.write(events.assign_coords(motion.coordinates() if motion else {}))


def _chosen(
    options: Mapping[str, Any], stores: Sequence[EventData]
) -> tuple[Selection, Camera | None]:
    """Stores bring their own selections and their camera, which must agree."""
    camera = read_camera(options["camera"]) if "camera" in options else None
    earlier = {(replace(data.selection, time=None), stored_camera(data.attrs)) for data in stores}
    if len(earlier) > 1:
        raise InputError("These stores have different cameras or selections, so cannot be joined.")
    before, theirs = earlier.pop() if stores else (Selection(), None)
    if camera and theirs and theirs.view and len(camera.view or ()) != len(theirs.view):
        raise InputError(
            f"The store has {len(theirs.view)} views, so its new `--camera` needs as many."
        )
    selection = Selection.of({"energy": before.lines or None, **options})
    selection, camera = (
        selection.within(stores[0].selection if len(stores) == 1 else before),
        camera or theirs,
    )
    needs_lever = selection.lever or camera or "unordered" in options
    if needs_lever and any("lever" not in data.variables for data in stores):
        raise InputError("This store keeps no levers, which that needs. Import its files again.")
    for line in selection.lines if camera and camera.is_physical else ():
        check_line(line)
    return selection, camera


def _track_of(options: Mapping[str, Any], stores: Sequence[EventData], inputs: int) -> Track | None:
    if "track" in options and "orientation" in options:
        raise InputError("Give either `--track`, for a site, or `--orientation`, for the sky.")
    if "track" in options:
        return read_track(Path(options["track"]))
    tracks = [own for data in stores if (own := data.track())]
    if tracks and (len(tracks) < inputs or len({own.digest() for own in tracks}) > 1):
        raise InputError(
            "These inputs do not share one track. Give the whole of it with `--track`."
        )
    return tracks[0] if tracks else None


def _warn_of_gaps(track: Track, events: int) -> None:
    if events:
        steps = np.diff(track.times) * track.is_gap
        start, end = track.times[steps.argmax() :][:2]
        warn(
            f"The track has no poses from {start:.13g} to {end:.13g} s"
            + (f", nor in {track.is_gap.sum() - 1} shorter gaps" if track.is_gap.sum() > 1 else "")
            + f". The {events} events of that time were left out, and so were its "
            f"{steps.sum():.4g} s of exposure."
        )


def _inherited(
    stores: Sequence[EventData], selection: Selection, tallies: Sequence[Tally]
) -> dict[str, Any]:
    """What stores knew besides their events, and the fraction of each view's time that is left."""
    names = ("angular_resolution", TIME_FRACTIONS, DIRECTIONS_ONLY)
    attrs = {name: data.attrs[name] for data in stores[:1] for name in names if name in data.attrs}
    times = np.array([tally.times for tally in tallies])
    first, last = times[:, :, 0].min(axis=0), times[:, :, 1].max(axis=0)
    if selection.time:
        with np.errstate(all="ignore"):
            fractions = np.diff(np.clip([first, last], *selection.time), axis=0)[0] / (last - first)
        attrs[TIME_FRACTIONS] = (
            np.where(last > first, fractions, 1) * attrs.get(TIME_FRACTIONS, 1)
        ).tolist()
    return attrs


def _spans(by_file: Sequence[Sequence[Tally]]) -> Array:
    """Each file's first and last time, before any selection."""
    times = (np.concatenate([tally.times for tally in own]) for own in by_file)
    return np.array([(own[:, 0].min(), own[:, 1].max()) for own in times])


def _runs(by_file: Sequence[Sequence[Tally]], selection: Selection) -> dict[str, Any]:
    """What an exposure is inferred from, besides the events' times. Each file is one run."""
    if not any("time" in tally.known for own in by_file for tally in own):
        return {}
    attrs: dict[str, Any] = {FILE_EVENTS: [sum(tally.kept for tally in own) for own in by_file]}
    return attrs | ({FILE_TIMES: _spans(by_file).tolist()} if selection.time else {})


def _warn_of_overlap(paths: Sequence[Path], by_file: Sequence[Sequence[Tally]]) -> None:
    spans = _spans(by_file)
    for a, b in itertools.pairwise(np.argsort(spans[:, 0])):
        if min(spans[a, 1], spans[b, 1]) - spans[b, 0] > 0.1 * np.ptp(spans[b]):
            warn(
                f"'{paths[a]}' and '{paths[b]}' cover the same times, so they count as parts of "
                "one observation, whose exposure is the orientation's. If each is a whole run of "
                "it, their fluxes will add up."
            )
            return


def _inherited_orientation(stores: Sequence[EventData], inputs: int) -> Orientation | None:
    parts = [own for data in stores if (own := data.orientation())]
    joined = Orientation.joined(parts) if len(parts) == inputs else None
    if parts and not joined:
        warn(
            "These inputs do not share one orientation, nor follow one another in time. The events "
            "keep their pointing, but the live time and the Earth's shadow are lost."
        )
    return joined


def _read(
    paths: Sequence[Path], readings: Sequence[Reading], work: Place, progress: bool
) -> list[list[Tally]]:
    """Of each piece of each file, in order. Each file is judged as a whole."""
    pieces = [
        (number, piece)
        for number, (path, how) in enumerate(zip(paths, readings, strict=True))
        for piece in pieces_of(path, how.form, how.naming)
    ]
    # Only text is slower to read again than its kept copy. A file's size bounds its events loosely,
    # since it may be packed.
    size = 30 * sum(path.stat().st_size for path in paths)
    is_text = any(registry.EVENT_FORMATS[how.form].is_text for how in readings)
    in_memory = not is_text and active_client() is None and size < resources().capacity()
    in_memory &= all(path.is_file() for path in paths)
    sizes = {name: file.size for name, file in work.files().items()}
    found = [Tally.saved(work, str(i), sizes) for i in range(len(pieces))]
    if done := sum(tally is not None for tally in found):
        log.info(f"Pieces of the files that are read already: {done} of {len(pieces)}.")
    folder = None if in_memory else work
    jobs = {
        i: task("read", convert, paths[n].absolute(), readings[n], folder, str(i), piece)
        for i, (n, piece) in enumerate(pieces)
        if found[i] is None
    }
    with timed("read"):
        fresh = dict(zip(jobs, compute(*jobs.values(), progress=progress), strict=True))
    tallies = [tally or fresh[i] for i, tally in enumerate(found)]
    grouped = itertools.groupby(zip(pieces, tallies, strict=True), lambda pair: pair[0][0])
    by_file = [[tally for _, tally in own] for _, own in grouped]
    for path, own, how in zip(paths, by_file, readings, strict=True):
        for message in file_warnings(path.absolute(), own, how):
            warn(message)
    return by_file
