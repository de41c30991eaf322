"""An event file of any format, or a piece of one, into its cones' variables."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from conetomo import registry
from conetomo.camera.cones import MISSING, cones_of
from conetomo.camera.corrections import corrected
from conetomo.errors import InputError, flag
from conetomo.io.events.columns import Naming
from conetomo.io.events.hits import (
    DEAD_TIME,
    NO_POINTING,
    OFF_TRACK,
    TIME_RANGE,
    TRACK_GAP,
    some_deposits,
)
from conetomo.io.events.sequencing import Order, sequenced
from conetomo.io.events.spool import Spool
from conetomo.io.events.tally import Tally
from conetomo.io.text.lines import MALFORMED, TextFile
from conetomo.model.arrays import Array
from conetomo.model.camera import Camera
from conetomo.model.events import stored_as
from conetomo.model.orientation import Orientation
from conetomo.model.selection import Selection
from conetomo.model.track import Track
from conetomo.store.paths import Local, Place, place
from conetomo.store.sharing import require_seen

_OVERRIDDEN = (
    "`--orientation` overrides the pointing that '{path}' gives its events (GX and GZ). The two "
    "may differ by up to one step of the orientation: cosima holds the next line's pointing, "
    "where conetomo interpolates between two lines."
)
_UNREADABLE_TIMES = (
    "The times in '{path}' are not all numbers, so they are not used, and the order of each "
    "event's hits is guessed. `--columns time=NAME` shows the first that cannot be read, and "
    "`--ordered` takes the order of the rows."
)


@dataclass(frozen=True)
class Reading:
    """How a file is read. `view` is the one that it stands for, unless it has that column."""

    form: str
    naming: Naming = field(default_factory=Naming)
    selection: Selection = field(default_factory=Selection)
    skip_malformed: bool = False
    camera: Camera | None = None
    view: int | None = None
    order: Order = "stated"
    orientation: Orientation | None = None
    track: Track | None = None

    @property
    def timed_option(self) -> str:
        """The option that needs each event's time, if any does."""
        given = {"time": self.selection.time, "orientation": self.orientation, "track": self.track}
        return next((flag(name) for name, value in given.items() if value), "")


def recognise(path: Path, naming: Naming) -> str:
    """A file's format, from its content."""
    forms = registry.EVENT_FORMATS.values()
    return next(f.name for f in forms if registry.load(f.home).recognises(TextFile(path), naming))


def pieces_of(path: Path, form: str, naming: Naming) -> list[Any]:
    """What the format cuts the file into, for several tasks. None stands for all of it."""
    reader = registry.load(registry.EVENT_FORMATS[form].home)
    return (hasattr(reader, "pieces") and reader.pieces(TextFile(path), naming)) or [None]


def convert(
    path: Path, how: Reading, folder: Place | None, name: str = "0", piece: Any = None
) -> Tally:
    """The variables, and then the tally, go to files of that name in the folder, if any."""
    require_seen(place(path))
    attempt = partial(_converted, path, folder=folder, name=name, piece=piece)
    needs_time = how.timed_option or "time" in how.naming.columns
    tally = attempt(how) if needs_time else _with_times_if_readable(attempt, how, path)
    if folder is not None:
        tally.save(folder, name)
    return tally


def _with_times_if_readable(attempt: Callable[[Reading], Tally], how: Reading, path: Path) -> Tally:
    """A column that happens to be called time must not stop an import that does not need it."""
    timed = None
    with suppress(InputError):
        timed = attempt(how)
        is_suspect = timed.dropped[MALFORMED] and ("time" in timed.known or not timed.kept)
        if not (is_suspect and registry.EVENT_FORMATS[how.form].is_table):
            return timed
    untimed = attempt(replace(how, naming=replace(how.naming, finds_time=False)))
    times_were_at_fault = timed is None or untimed.dropped[MALFORMED] < timed.dropped[MALFORMED]
    if times_were_at_fault and how.order == "stated" and "unordered" in untimed.known:
        untimed.warnings.append(_UNREADABLE_TIMES.format(path=path))
    return untimed


def _converted(path: Path, how: Reading, folder: Place | None, name: str, piece: Any) -> Tally:
    scratch = folder.path if isinstance(folder, Local) else None
    file = TextFile(path, how.skip_malformed, scratch=scratch)
    row = registry.EVENT_FORMATS[how.form]
    naming = replace(how.naming, usual_units=(row.length_unit, row.energy_unit), taken=[1.0])
    batches = registry.load(row.home).read(file, naming, *([] if piece is None else [piece]))
    kept, first_hits, deposits, least = 0, np.empty((0, 8)), [np.empty((3, 0))], np.inf
    spool, known = Spool(folder, name), set[str]()
    times = np.tile([np.inf, -np.inf], (len(how.camera.view or [None]) if how.camera else 1, 1))
    for hits, extras, as_listed in sequenced(batches, file, how.selection.lines, how.order):
        hits, extras = corrected(hits, how.camera), _with_views(extras, len(hits), how, path)
        hits, extras = _timely(hits, extras, how, file, times)
        if how.order == "unknown" and "unordered" not in extras:
            extras = {**extras, "unordered": np.ones(len(hits))}
        found = cones_of(hits, extras, how.selection, how.camera, as_listed, how.track)
        variables = {n: v.astype(stored_as(n), copy=False) for n, v in found.variables.items()}
        known |= {n for n, v in variables.items() if n not in extras or np.isfinite(v).any()}
        spool.add(variables)
        file.dropped.update(found.dropped)
        kept, least = kept + len(found.kept), min(least, found.least)
        first_hits = first_hits if len(first_hits) else hits[:1000].copy()
        deposits.append(some_deposits(hits, how.selection, extras.get("unordered")))
    facts = (file.warnings, file.included, file.truncated, first_hits, np.hstack(deposits))
    return Tally(kept, +file.dropped, *facts, least, naming.taken[0], known, times, spool.closed())


def _timely(
    hits: Array, extras: Mapping[str, Array], how: Reading, file: TextFile, times: Array
) -> tuple[Array, Mapping[str, Array]]:
    """Those in the range of times, with the orientation's pointing. `times` is kept up to date."""
    if not how.timed_option:
        return hits, extras
    if "time" not in extras or (len(hits) and np.isnan(extras["time"]).all()):
        raise InputError(
            f"{how.timed_option} needs each event's time, but '{file.path}' has none. In a table, "
            "name its column with `--columns time=NAME`."
        )
    at, (low, high) = extras["time"], how.selection.time or (-np.inf, np.inf)
    views = np.nan_to_num(extras.get("view", np.zeros(len(at)))).astype(int)
    np.fmin.at(times[:, 0], views, at)
    np.fmax.at(times[:, 1], views, at)
    kept = (at >= low) & (at <= high)
    file.dropped.update(
        {MISSING: int(np.isnan(at).sum()), TIME_RANGE: int(((at < low) | (at > high)).sum())}
    )
    if how.orientation:
        message = _OVERRIDDEN.format(path=file.path)
        if np.isfinite(extras.get("pointing_z", np.nan)).any() and message not in file.warnings:
            file.warnings.append(message)
        rotations = how.orientation.at(at)
        extras = {**extras, "pointing_x": rotations[:, :, 0], "pointing_z": rotations[:, :, 2]}
        outside, dead = np.isnan(rotations[:, 0, 0]), how.orientation.is_dead(at)
        for reason, is_dropped in ((NO_POINTING, outside), (DEAD_TIME, dead)):
            file.dropped[reason] += int((kept & is_dropped).sum())
            kept &= ~is_dropped
    if how.track:
        faults = ((OFF_TRACK, how.track.is_outside(at)), (TRACK_GAP, how.track.is_in_gap(at)))
        for reason, is_dropped in faults:
            file.dropped[reason] += int((kept & is_dropped).sum())
            kept &= ~is_dropped
    return hits[kept], {name: values[kept] for name, values in extras.items()}


def _with_views(
    extras: Mapping[str, Array], count: int, how: Reading, path: Path
) -> Mapping[str, Array]:
    if how.camera is None:
        return extras
    views, most = extras.get("view"), len(how.camera.view or [None])
    if views is None and how.view is None:
        raise InputError(
            f"The camera has {most} views, but '{path}' has no column 'view'. Give one file for "
            "each view, in order, or name that column with `--columns view=NAME`."
        )
    if views is None:
        views = np.full(count, how.view, float)
    with np.errstate(invalid="ignore"):
        wrong = views[(views < 0) | (views >= most) | (views % 1 > 0)]
    if len(wrong):
        raise InputError(
            f"'{path}' has an event of view {wrong[0]:g}, but the camera has {most}. The column "
            f"'view' counts from 0, so the camera's last [[view]] is {most - 1} there."
        )
    others = {name: values for name, values in extras.items() if name != "view"}
    return others | {"view": views} if how.camera.view else others
