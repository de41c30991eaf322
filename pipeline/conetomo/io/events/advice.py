"""What to tell the user of a file that has been read: why events were dropped, and the remedy."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from conetomo.camera import cones
from conetomo.errors import InputError
from conetomo.io.events import energies
from conetomo.io.events.convert import Reading
from conetomo.io.events.hits import DEAD_TIME, NO_POINTING, OFF_TRACK, TIME_RANGE
from conetomo.io.events.tally import Tally
from conetomo.io.text.lines import CUT_OFF, MALFORMED
from conetomo.model.arrays import Array


def file_warnings(path: Path, tallies: Sequence[Tally], how: Reading) -> list[str]:
    """The warnings for a file, from the tallies of its pieces; or an error."""
    kept, dropped = sum(t.kept for t in tallies), sum((t.dropped for t in tallies), Counter[str]())
    sample, lines = np.concatenate([tally.first_hits for tally in tallies]), how.selection.lines
    said = list(dict.fromkeys(message for tally in tallies for message in tally.warnings))
    faults = [message for message in said if f"is {MALFORMED}: " in message]
    said = [message for message in said if message not in faults[5:]]
    if tallies[-1].truncated and not dropped[CUT_OFF]:
        said.append(f"'{path}' is cut off; the events before the cut are kept.")
    if not kept and dropped[OFF_TRACK]:
        raise InputError(f"No event in '{path}' has a pose. {_two_clocks(tallies, how)}")
    if dropped[OFF_TRACK] > 0.01 * kept:
        said.append(
            f"{dropped[OFF_TRACK]} events in '{path}' are {OFF_TRACK}, and were left out. "
            f"{_two_clocks(tallies, how)}"
        )
    if not kept:
        counts = ", ".join(f"{count} {reason}" for reason, count in dropped.most_common())
        advice = _advice(max(dropped, key=dropped.__getitem__, default=""), sample, how)
        raise InputError(
            f"'{path}' has no usable event ({counts or 'none at all'}). {advice}".strip()
        )
    (first, total, unordered), unit = (
        np.hstack([tally.deposits for tally in tallies]),
        tallies[0].unit,
    )
    if lines:
        least = min(tally.least for tally in tallies)
        energies.refuse_impossible(least, total, lines[-1], unit, path)
    if message := energies.doubt(first, total, lines, unit, path):
        said.append(message)
    elif dropped[cones.NO_ANGLE] > kept:
        advice = _advice(cones.NO_ANGLE, sample, how)
        said.append(f"Most events in '{path}' have no valid angle. {advice}")
    if message := energies.reversal_doubt(first[unordered == 0], total[unordered == 0], path):
        said.append(message)
    if dropped[cones.OUTSIDE] > 0.05 * kept:
        said.append(
            f"{dropped[cones.OUTSIDE]} events in '{path}' are {cones.OUTSIDE}, and were left out. "
            f"{_advice(cones.OUTSIDE, sample, how)}"
        )
    return said


def _two_clocks(tallies: Sequence[Tally], how: Reading) -> str:
    assert how.track
    times = np.concatenate([tally.times for tally in tallies])
    return (
        f"The events' times run from {times[:, 0].min():.13g} to {times[:, 1].max():.13g} s, and "
        f"the track's from {how.track.times[0]:.13g} to {how.track.times[-1]:.13g} s. Both must be "
        "in seconds, on the same clock."
    )


def _advice(reason: str, sample: Array, how: Reading) -> str:
    if reason in (cones.MISSING, cones.SAME_PLACE):
        return "Check that the columns are the right ones; `--columns` names them."
    if reason == cones.ANGLE_RANGE:
        return "`--angles` is in degrees; widen it, and check `--energy` and the energies' units."
    if reason == cones.LEVER_RANGE:
        return "`--lever` and the camera's 'min_distance' are in mm; check `--length-unit` too."
    if reason in (TIME_RANGE, NO_POINTING, DEAD_TIME):
        return "Times are in seconds, on the file's own clock; 'conetomo info' shows a store's."
    if reason == cones.FAINT:
        return "The camera's thresholds are in keV; check them, and `--energy-unit`."
    measured = sample[np.isfinite(sample[:, :4]).all(axis=1)]
    if reason == cones.OUTSIDE and len(measured):
        where = ", ".join(f"{x:.4g}" for x in np.median(measured[:, :3], axis=0))
        return (
            f"The first hits lie around ({where}) mm. They must be in the camera's own frame, "
            "whatever the view; check `--length-unit` too."
        )
    if reason not in (cones.NO_ANGLE, cones.WINDOW):
        return ""
    first, total = (
        np.median(e) if len(e) else np.nan
        for e in (measured[:, 3], measured[:, 3] + measured[:, 7])
    )
    option, lines = "`--window`" if reason == cones.WINDOW else "`--energy`", how.selection.lines
    line = f", against a line at {' or '.join(f'{e:g}' for e in lines)} keV" if lines else ""
    return (
        f"The first hit has about {first:.4g} keV and all hits {total:.4g} keV{line}. Check "
        f"the units (`--energy-unit`), the order of the columns e1 and e2, and {option}, in keV."
    )
