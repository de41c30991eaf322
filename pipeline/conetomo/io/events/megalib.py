"""MEGAlib's `.tra` files. docs/event-files.md says what each keyword does here."""

import itertools
import operator
import os
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from conetomo.errors import InputError
from conetomo.io.events import raw_hits
from conetomo.io.events.columns import Naming
from conetomo.io.events.hits import FLAGGED, NOT_COMPTON, Batch, Singles, scaled
from conetomo.io.events.megalib_events import (
    WHEN,
    Event,
    Fault,
    numbers,
    time_and_pointing,
    turned,
    when,
)
from conetomo.io.text import ranges, tables
from conetomo.io.text.lines import TextFile

_USED = ("ET", "CE", "CD", "RX", "RZ", *WHEN)
_NAMING = re.compile(rb"\b(IN|NF)\s")
_MOST_LINES = 10**6  # between two events
# After its hits, an event's row has these errors, and then its `when`.
_ERROR_NAMES = ("first_deposit_error", "second_deposit_error", "lever_error")
_ERRORS, _WHEN = slice(8, 11), slice(11, None)


def recognises(file: TextFile, naming: Naming) -> bool:
    head = [line.split() for _, line in itertools.islice(file.lines(), 10 * tables.PREAMBLE)]
    if ["SE"] in (words[:1] for words in head) or ".tra" in file.path.suffixes:
        return True
    return any(
        " ".join(words).lower() in ("type tra", "type sim", "type evta")
        or (words[:1] in (["IN"], ["NF"]) and ".tra" in words[-1])
        for words in head
    )


def pieces(file: TextFile, naming: Naming) -> list[tuple[int, int]]:
    """A file that names others is read whole, so that none of them is taken twice."""
    if file.path.stat().st_size <= ranges.RANGE or raw_hits.holds_them(file):
        return []
    spans = ranges.spans(file, 1, b"SE")
    with file.path.open("rb") as raw:
        blocks = (raw.read(stop - start) for start, stop in spans)
        return (
            []
            if any((b"IN" in block or b"NF" in block) and _NAMING.search(block) for block in blocks)
            else spans
        )


def read(
    file: TextFile, naming: Naming, span: tuple[int, int] | None = None
) -> Iterator[Batch | Singles]:
    file.span = span
    if span is None and raw_hits.holds_them(file):
        yield from raw_hits.read(file, naming)
        return
    hits, scales = _all_hits(file, naming), naming.scales()
    while batch := list(itertools.islice(hits, tables.BATCH)):
        rows = np.array(batch).T
        errors = np.abs(rows[_ERRORS]) * scales[[3, 7, 0], None]
        errors[:, ~errors.any(axis=0)] = np.nan  # zeros stand for errors that were never set
        extras = time_and_pointing(rows[_WHEN], file)
        yield Batch(scaled(rows[:8], scales), extras | dict(zip(_ERROR_NAMES, errors, strict=True)))


def _all_hits(top: TextFile, naming: Naming) -> Iterator[list[float]]:
    """Of a file, and in their places those of the files that it names. All share one tally."""
    opened, seen = [(top, top.path.resolve(), _entries(top))], {top.path.resolve()}
    while opened:
        file, _, entries = opened[-1]
        entry = next(entries, None)
        if entry is None:
            opened.pop()
            if file.truncated and file is not top:
                top.warnings.append(
                    f"'{file.path}' is cut off; the events before the cut are kept."
                )
        elif isinstance(entry, Event):
            yield from _tallied(file, entry, naming)
        else:
            path = _named(file, *entry)
            where = f"'{file.path}', line {entry[0]}, names '{path}'"
            if path in (real for _, real, _ in opened):
                raise InputError(f"{where}, which leads back to it. Remove that line.")
            if path in seen:
                top.warnings.append(f"{where} a second time. Its events are taken once.")
                continue
            seen.add(path)
            top.included.append(path)
            part = replace(top, path=path, truncated=False, unended="")
            opened.append((part, path, _entries(part)))


def _named(file: TextFile, number: int, name: str) -> Path:
    """From the folder of the file that names it. A set of files is often gzipped afterwards."""
    name = re.sub(r"\$\((\w+)\)", lambda v: os.environ.get(v[1], v[0]), name.strip().strip('"'))
    path = os.path.join(file.path.parent, os.path.expanduser(name))
    for candidate in (path, f"{path}.gz", path.removesuffix(".gz")):
        if os.path.isfile(candidate):
            return Path(candidate).resolve()
    raise InputError(
        f"'{file.path}', line {number}, names the file '{path}', which is missing. Put it there, "
        "or remove that line."
    )


def _entries(file: TextFile) -> Iterator[Event | tuple[int, str]]:
    """Each event, and each line that names another file."""
    event, latest, in_footer = None, 0, False
    for count, (number, line) in enumerate(file.lines()):
        keyword, rest = [*line.split(None, 1), "", ""][:2]
        if count > latest + _MOST_LINES:
            raise InputError(f"'{file.path}' has {_MOST_LINES} lines with no event, the limit.")
        if keyword == "FT" or (in_footer and keyword != "SE"):  # free text
            in_footer = rest.strip() != "STOP" or keyword != "FT"
        elif keyword in ("SE", "EN", "IN", "NF"):
            if event:
                yield event
            event, in_footer = None, False
            if keyword == "SE":
                event, latest = Event(number, last=(number, keyword)), count
            elif keyword != "EN":
                yield number, rest
        elif keyword in ("Type", "TY", "HT", "HTsim", "STARTBINARYSTREAM"):
            _refuse_other_files(file, keyword, rest, event)
        elif event is None and keyword in ("ET", "CE", "CD"):
            file.malformed(number, f"{keyword} belongs to no event, so an SE is missing")
        elif event:
            if keyword in _USED[:5] and keyword in event.lines:
                file.malformed(
                    number, f"the event has a second {keyword} line, so an SE is missing"
                )
            elif keyword in _USED or keyword == "BD":
                event.lines[keyword] = (number, rest)
            event.last = (number, keyword)
    if event:
        yield replace(event, ends_the_file=file.reaches_the_end)


def _refuse_other_files(file: TextFile, keyword: str, rest: str, event: Event | None) -> None:
    if keyword == "STARTBINARYSTREAM":
        raise InputError(f"'{file.path}' is in MEGAlib's binary form. Have it written as text.")
    is_raw = keyword.startswith("HT") and not (event and "ET" in event.lines)
    if is_raw or rest.strip().lower() in ("evta", "sim"):
        raise InputError(
            f"'{file.path}' holds MEGAlib's raw hits (.evta or .sim) among other events, or is "
            "named by a .tra file. Import it by itself."
        )


def _tallied(file: TextFile, event: Event, naming: Naming) -> Iterator[list[float]]:
    """The event's hits, or nothing if it is counted as dropped."""
    try:
        if "BD" in event.lines:
            file.dropped[FLAGGED] += 1
        elif _kind(event) != "CO":
            file.dropped[NOT_COMPTON] += 1
        else:
            yield _hits(event, naming, file)
            # MEGAlib ends every line, so the file was cut after all that its last event needs.
            if event.ends_the_file and file.unended and event.last[1] != "CD":
                file.truncated = True
    except Fault as fault:
        number, reason = fault.args
        if event.ends_the_file and number in (event.start, event.last[0]):
            file.cut_off(event.last[0])
        else:
            file.malformed(number, reason)


def _kind(event: Event) -> str:
    kind = event.lines.get("ET", (0, ""))[1].strip()
    if len(kind) < 2:
        raise Fault(event.start, "the event that starts there has no type (ET)")
    return kind


def _hits(event: Event, naming: Naming, file: TextFile) -> list[float]:
    """CE holds the scattered photon's energy and the electron's, and CD the two hits.

    Each value or point is followed by its error.
    """
    energies = numbers(event, "CE", 4)
    # CD has 18 numbers. Twelve will do, unless they are the end of the file.
    places = numbers(event, "CD", 18 if event.ends_the_file and event.last[1] == "CD" else 12)
    first, second = turned(event, [places[:3], places[6:9]], naming, file)
    errors = [energies[3], energies[1], _across(places)]
    return [*first, energies[2], *second, energies[0], *errors, *when(event)]


def _across(places: list[float]) -> float:
    """The error of the step from one hit to the other, along one direction across it."""
    steps = [(places[d] - places[6 + d]) * (places[d] - places[6 + d]) for d in range(3)]
    variances = [places[3 + d] * places[3 + d] + places[9 + d] * places[9 + d] for d in range(3)]
    along = sum(map(operator.mul, steps, variances)) / (sum(steps) or 1)
    return abs((sum(variances) - along) / 2) ** 0.5
