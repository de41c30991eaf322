"""MEGAlib's `.evta` and `.sim` files: after each SE, a line for each hit, in no order."""

import itertools
from collections.abc import Iterator

import numpy as np

from conetomo.errors import InputError
from conetomo.io.events.columns import Naming
from conetomo.io.events.hits import Singles
from conetomo.io.text import tables
from conetomo.io.text.lines import TextFile
from conetomo.model.sky import unit_vectors

# What an event knows besides its hits, and where that goes in its row.
_FACTS = {"TI": slice(0, 1), "GX": slice(1, 3), "GZ": slice(3, 5)}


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
    hits, scales = _rows(file), naming.scales()[:4]
    while batch := list(itertools.islice(hits, tables.BATCH)):
        rows = np.array(batch)
        axes = {
            "pointing_x": unit_vectors(*rows[:, 6:8].T),
            "pointing_z": unit_vectors(*rows[:, 8:].T),
        }
        yield Singles(rows[:, 0], rows[:, 1:5] * scales, {"time": rows[:, 5], **axes})


def _rows(file: TextFile) -> Iterator[list[float]]:
    """A hit that cannot be read spoils its event, which is then dropped for a missing value."""
    count, facts, hits = 0, [np.nan] * 5, list[list[float]]()
    last = 0
    for number, line in itertools.chain(file.lines(), [(0, "EN")]):
        last = number or last
        keyword, rest = [*line.split(None, 1), "", ""][:2]
        if keyword in ("SE", "EN"):
            if not number and hits and (file.truncated or file.unended.startswith("HT")):
                file.cut_off(last)
                return
            yield from ([count, *hit, *facts] for hit in hits)
            count, facts, hits = count + 1, [np.nan] * 5, []
        elif keyword in ("IN", "NF", "STARTBINARYSTREAM"):
            raise InputError(
                f"'{file.path}', line {number}: raw hits are read only as text, from the files "
                "that hold them. Give those."
            )
        elif keyword in ("HT", "HTsim"):
            hits.append(_numbers(rest.split(";")[1:5], 4))
            if np.isnan(hits[-1]).any() and not (file.skip_malformed or file.unended):
                file.malformed(number, f"{keyword} needs a detector, x, y, z and an energy")
        elif keyword in _FACTS:
            span = _FACTS[keyword]
            facts[span] = _numbers(rest.split(), span.stop - span.start)


def _numbers(words: list[str], count: int) -> list[float]:
    values = [
        float(word) if tables.is_number(word) and "," not in word else np.nan for word in words
    ]
    return [*values, *[np.nan] * count][:count]
