"""What a column of hits holds, by the usual ways to spell its name.

Letter case and separators do not count, and a name may have a prefix and a unit. So `edep`,
`Hit_Energy (MeV)` and `fEdep` are all the role "energy", and `pos1_x` and `firstX` are "x1".
"""

import functools
import re
from collections.abc import Sequence
from typing import NamedTuple

from conetomo.io.text.tables import name_and_unit
from conetomo.model.units import plain_name, time_symbol

# Words that leave a name's meaning as it is. "local", "source" and "pre" are not among them.
_NEUTRAL = (
    "f|hits?|singles?|global|world|post|step|det|detector|reco|rec|measured|meas|interaction"
    "|cluster"
)
_PLACE = f"(?:{_NEUTRAL}|pos|position|coord|coordinates?|loc|location|place|point|xyz)*"
_DEPOSIT = f"(?:{_NEUTRAL}|dep|deposit|deposited|deposition)*"
_PREFIX, _NUMBER = f"(?:{_NEUTRAL})*", "(?:id|no|nr|nb|num|number|index|idx)?"
_WHICH_HIT = re.compile(
    r"(first|scatterer|scatter|(?<!\d)1(?!\d))|(second|absorber|absorb|2(?!\d))"
)
_COORDINATE = re.compile(f"{_PLACE}([xyz]){_PLACE}(mm|cm|um)?")
_ENERGY = re.compile(
    f"{_DEPOSIT}(?:e|de|energy|edep|dep|deposit|total(?:edep|energydeposit)){_DEPOSIT}([kmg]?ev)?"
)
_TIME = re.compile(
    rf"{_PREFIX}(?:event)?(?:time|t|timestamp|timetags?)1?(?:in)?(s|sec|seconds|[munpμ]s)?"
)
_LABELS = {
    "event": re.compile(f"{_PREFIX}(?:i?event|i?evt|ev|history){_NUMBER}"),
    "run": re.compile(f"{_PREFIX}i?run{_NUMBER}"),
    "order": re.compile(f"{_PREFIX}(?:order|sequence|seq){_NUMBER}"),
}
# Geant4 counts these in ns.
_GEANT4_TIME = re.compile("globaltime|localtime|timefrombeginofevent")


class Spelling(NamedTuple):
    role: str = ""
    unit: str | None = None


def spellings(names: Sequence[str]) -> tuple[Spelling, ...]:
    """Of each name. The role of one that is not known is empty."""
    return _spellings(tuple(names))


@functools.lru_cache(64)
def _spellings(names: tuple[str, ...]) -> tuple[Spelling, ...]:
    """A prefix of the user's own is passed over, if both a place and a deposit have it."""
    found = tuple(map(_spelling, names))
    if {"x", "x1"} & {spelling.role for spelling in found}:
        return found
    ends = (re.fullmatch(r"(.+)x1?", name_and_unit(name)[0]) for name in names)
    for prefix in [end[1] for end in ends if end][:20]:
        for cut in (len(prefix), *(m.end() for m in re.finditer(r"[\W_]", prefix))):
            own = [
                _spelling(plain_name(n)[cut:]) if plain_name(n).startswith(prefix[:cut]) else old
                for n, old in zip(names, found, strict=True)
            ]
            roles = {new.role for new, old in zip(own, found, strict=True) if new != old}
            if {"x", "energy"} <= roles or {"x1", "e1"} <= roles:
                return tuple(own)
    return found


def _spelling(name: str) -> Spelling:
    base, unit = name_and_unit(name)
    word = re.sub(r"[\W_]", "", base)
    if len(word) > 40:
        return Spelling()
    if time := _TIME.fullmatch(word):
        return Spelling("time", unit or time[1])
    for role, pattern in _LABELS.items():
        if pattern.fullmatch(word + (unit or "")):
            return Spelling(role)
    hit = _WHICH_HIT.search(word)
    number, word = str(hit.lastindex) if hit else "", _WHICH_HIT.sub("", word, 1)
    if coordinate := _COORDINATE.fullmatch(word):
        return Spelling(coordinate[1] + number, unit or coordinate[2])
    if energy := _ENERGY.fullmatch(word):
        return Spelling(f"e{number}" if number else "energy", unit or energy[1])
    return Spelling()


def time_unit(name: str) -> str:
    """As the name states it, in brackets or at its end; or else ns for Geant4's names, or s."""
    base, unit = name_and_unit(name)
    ending = re.search(r"[\W_](\w+)$", base.replace("_", " "))
    unit = unit or _spelling(name).unit or (ending and time_symbol(ending[1]))
    return unit or ("ns" if _GEANT4_TIME.search(re.sub(r"[\W_]", "", base)) else "s")
