"""An event file of any format, or a piece of one, into flat files of its cones' variables."""

from collections import Counter
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from conetomo import registry
from conetomo.camera.cones import MISSING, cones_of
from conetomo.errors import InputError
from conetomo.io.events.columns import Naming
from conetomo.io.events.hits import NO_POINTING, TIME_RANGE, some_deposits
from conetomo.io.events.orientation import Orientation
from conetomo.io.events.sequencing import sequenced
from conetomo.io.text.lines import MALFORMED, TextFile
from conetomo.model.arrays import Array
from conetomo.model.camera import Camera
from conetomo.model.events import stored_as
from conetomo.model.selection import Selection


@dataclass(frozen=True)
class Reading:
    """How a file is read. `view` is the one that it stands for, unless it has that column."""

    form: str
    naming: Naming = field(default_factory=Naming)
    selection: Selection = field(default_factory=Selection)
    skip_malformed: bool = False
    camera: Camera | None = None
    view: int | None = None
    unordered: bool = False
    orientation: Orientation | None = None


@dataclass(frozen=True)
class Tally:
    """`deposits` is a sample, and `unit` the keV that the file's numbers were taken for."""

    kept: int
    dropped: Counter[str]
    warnings: list[str]
    included: list[Path]
    truncated: bool
    first_hits: Array
    deposits: Array
    least: float
    unit: float
    known: set[str]  # the variables that some event has a value of
    times: Array  # (view, 2): the first and the last, before a selection by them
    held: list[dict[str, Array]]  # the variables of each batch, unless they went to files


def recognise(path: Path, naming: Naming) -> str:
    """A file's format, from its content."""
    forms = registry.EVENT_FORMATS.values()
    return next(f.name for f in forms if registry.load(f.home).recognises(TextFile(path), naming))


def pieces_of(path: Path, form: str, naming: Naming) -> list[Any]:
    """What the format cuts the file into, for several tasks. None stands for all of it."""
    reader = registry.load(registry.EVENT_FORMATS[form].home)
    return (hasattr(reader, "pieces") and reader.pieces(TextFile(path), naming)) or [None]


def convert(
    path: Path, how: Reading, out: Path, piece: Any = None, in_memory: bool = False
) -> Tally:
    """Write each variable to `out` with its name for an ending, as it is stored; or hold them.

    A column that happens to be called time must not stop an import that does not need it.
    """
    if how.selection.time or how.orientation or "time" in how.naming.columns:
        return _converted(path, how, out, piece, in_memory)
    with suppress(InputError):
        tally = _converted(path, how, out, piece, in_memory)
        is_suspect = tally.dropped[MALFORMED] and ("time" in tally.known or not tally.kept)
        if not (is_suspect and registry.EVENT_FORMATS[how.form].is_table):
            return tally
    timeless = replace(how, naming=replace(how.naming, finds_time=False))
    return _converted(path, timeless, out, piece, in_memory)


def _converted(path: Path, how: Reading, out: Path, piece: Any, in_memory: bool) -> Tally:
    file = TextFile(path, how.skip_malformed, scratch=out.parent)
    row = registry.EVENT_FORMATS[how.form]
    naming = replace(how.naming, usual_units=(row.length_unit, row.energy_unit), taken=[1.0])
    batches = registry.load(row.home).read(file, naming, *([] if piece is None else [piece]))
    kept, first_hits, deposits, least = 0, np.empty((0, 8)), [np.empty((2, 0))], np.inf
    held, known, targets = [], set[str](), dict[str, IO[bytes]]()
    times = np.tile([np.inf, -np.inf], (len(how.camera.view or [None]) if how.camera else 1, 1))
    with ExitStack() as stack:
        for hits, extras in sequenced(batches, file, how.selection.lines):
            extras = _with_views(extras, len(hits), how, path)
            hits, extras = _timely(hits, extras, how, file, times)
            if how.unordered and "unordered" not in extras:
                extras = {**extras, "unordered": np.ones(len(hits))}
            found = cones_of(hits, extras, how.selection, how.camera)
            variables = {n: v.astype(stored_as(n), copy=False) for n, v in found.variables.items()}
            known |= {n for n, v in variables.items() if n not in extras or np.isfinite(v).any()}
            if in_memory:
                held.append(variables)
            for name in () if in_memory else variables:
                if name not in targets:
                    targets[name] = stack.enter_context(open(f"{out}.{name}", "wb"))
                targets[name].write(variables[name].data)
            file.dropped.update(found.dropped)
            kept, least = kept + len(found.kept), min(least, found.least)
            first_hits = first_hits if len(first_hits) else hits[:1000].copy()
            deposits.append(some_deposits(hits, how.selection))
    facts = (file.warnings, file.included, file.truncated, first_hits, np.hstack(deposits))
    return Tally(kept, +file.dropped, *facts, least, naming.taken[0], known, times, held)


def _timely(
    hits: Array, extras: Mapping[str, Array], how: Reading, file: TextFile, times: Array
) -> tuple[Array, Mapping[str, Array]]:
    """Those in the range of times, with the orientation's pointing. `times` is kept up to date."""
    if not (how.selection.time or how.orientation):
        return hits, extras
    if "time" not in extras or (len(hits) and np.isnan(extras["time"]).all()):
        option = "`--time`" if how.selection.time else "`--orientation`"
        raise InputError(
            f"{option} needs each event's time, but '{file.path}' has none. In a table, name its "
            "column with `--columns time=NAME`."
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
        x, z = how.orientation.at(at)
        file.dropped[NO_POINTING] += int((kept & np.isnan(x[:, 0])).sum())
        extras, kept = {**extras, "pointing_x": x, "pointing_z": z}, kept & ~np.isnan(x[:, 0])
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
            "'view' counts from 0."
        )
    others = {name: values for name, values in extras.items() if name != "view"}
    return others | {"view": views} if how.camera.view else others
