"""MEGAlib's `.evta` and `.sim` files: after each SE, a line for each hit, in no order."""

import itertools
import re
from collections.abc import Iterator

import numpy as np

from conetomo.errors import InputError
from conetomo.io.events import megalib_events
from conetomo.io.events.columns import Naming
from conetomo.io.events.hits import FLAGGED, MOST_HITS, NOT_COMPTON, Singles
from conetomo.io.events.megalib_events import WHEN, Event, Fault
from conetomo.io.text import tables
from conetomo.io.text.lines import TextFile

# A hit with one of these makes its event invalid, as in MEGAlib: an overflow, or a strip detector
# that measured only x or only y.
_BAD_HIT = re.compile(r"\b(OF|XO|YO)\b")
# A hit's row has its event's number, x, y, z, the energy and its time; and then its event's `WHEN`.
_HIT, _HIT_TIME, _WHEN = slice(1, 5), 5, slice(6, None)


def holds_them(file: TextFile) -> bool:
    """By its first event, or its type."""
    for _, line in itertools.islice(file.lines(), 100 * tables.PREAMBLE):
        words = line.lower().split()
        if words[:1] in (["ht"], ["htsim"]) or words in (["type", "evta"], ["type", "sim"]):
            return True
        if words[:1] == ["et"] or words == ["type", "tra"]:
            break
    return False


def read(file: TextFile, naming: Naming) -> Iterator[Singles]:
    hits, scales = _rows(file, naming), naming.scales()[:4]
    while batch := list(itertools.islice(hits, tables.BATCH)):
        rows = np.array(batch)
        extras = megalib_events.time_and_pointing(rows[:, _WHEN].T, file)
        yield Singles(rows[:, 0], rows[:, _HIT] * scales, extras, ranks=rows[:, _HIT_TIME])


def _rows(file: TextFile, naming: Naming) -> Iterator[list[float]]:
    for number, (event, hits) in enumerate(_events(file), 1):
        if "BD" in event.lines:
            file.dropped[FLAGGED] += 1
            continue
        file.dropped[NOT_COMPTON] += not hits
        try:
            points = megalib_events.turned(event, [hit[:3] for hit in hits], naming, file)
        except Fault as fault:
            file.malformed(*fault.args)
            continue
        when = megalib_events.when(event)
        for point, hit in zip(points, hits, strict=True):
            yield [number, *point, *hit[3:], *when]


def _events(file: TextFile) -> Iterator[tuple[Event, list[list[float]]]]:
    """A hit that cannot be read spoils its event, which is then dropped for a missing value."""
    event, hits, last = None, list[list[float]](), 0
    for number, line in itertools.chain(file.lines(), [(0, "EN")]):
        last = number or last
        keyword, rest = [*line.split(None, 1), "", ""][:2]
        if keyword in ("SE", "EN"):
            if not number and hits and (file.truncated or file.unended.startswith("HT")):
                file.cut_off(last)
            elif event:
                yield event, hits
            event, hits = Event(number) if keyword == "SE" else None, []
        elif keyword in ("IN", "NF", "STARTBINARYSTREAM"):
            raise InputError(
                f"'{file.path}', line {number}: raw hits are read only as text, from the files "
                "that hold them. Give those."
            )
        elif keyword in ("HT", "HTsim"):
            event = event or Event(number)
            if _BAD_HIT.search(rest):
                event.lines["BD"] = (number, rest)
            elif len(hits) <= MOST_HITS:
                hits.append(_hit(keyword, rest))
                if np.isnan(hits[-1][:4]).any() and not (file.skip_malformed or file.unended):
                    file.malformed(number, f"{keyword} needs a detector, x, y, z and an energy")
            elif not file.skip_malformed:
                file.malformed(number, f"its event has over {MOST_HITS:,} hits, the limit")
        elif event and keyword in (*WHEN, "RX", "RZ", "BD"):
            event.lines[keyword] = (number, rest)


def _hit(keyword: str, text: str) -> list[float]:
    """x, y, z and the energy. HTsim may go on with a time, and then has only whole numbers."""
    words = [*text.split(";"), *[""] * 5][1:6]
    if keyword != "HTsim" or words[4].strip().isdecimal():
        words[4] = ""
    return [float(w) if tables.is_number(w) and "," not in w else np.nan for w in words]
