"""A detector's energy resolution: the forms that it may be written in, and what is plausible."""

import math
import re
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field

from conetomo.model.materials import is_scintillator
from conetomo.model.tables import Amount
from conetomo.model.units import KEV, energy_symbol

Pairs = tuple[tuple[float, float], ...]

_NUMBER = r"(\d+(?:\.\d*)?|\.\d+|\d+,\d{1,2})"
_PERCENT = re.compile(
    rf"\s*{_NUMBER}\s*%\s*(?:FWHM\s*)?(?:at|@)\s*{_NUMBER}\s*([kMG]?eV)?\s*", re.IGNORECASE
)
# The energy at which resolutions are usually quoted, in keV: that of caesium-137.
_CAESIUM = 662.0
# The least FWHM in keV, over the root of the energy in keV. The statistics of the charge carriers
# (the Fano limit) give about 0.04 in germanium. The best scintillators have 2% at 662 keV, or 0.5.
_SEMICONDUCTOR, _SCINTILLATOR = 0.02, 0.3


def _from_percent(text: str) -> list[float]:
    found = _PERCENT.fullmatch(text[:100])
    if not found:
        raise ValueError(
            f'{text!r:.60} is no resolution; write "7% at 662", or pairs [keV, FWHM in keV]'
        )
    percent, energy = (float(number.replace(",", ".")) for number in found.groups()[:2])
    energy *= KEV[energy_symbol(found[3]) or "keV"]
    if energy < 5:
        raise ValueError(f"in {text!r:.60}, the energy is in keV unless it names its unit")
    return [energy, energy * percent / 100]


def _as_pairs(given: Any) -> Any:
    """One number is the width at every energy, and one pair may stand without its list.

    A percentage at one energy grows as the root of the energy, as counting statistics make it.
    """
    if isinstance(given, int | float):
        return [[0, given]]
    given = [given] if isinstance(given, str) else given
    if not isinstance(given, list | tuple) or not given:
        return given
    if isinstance(given[0], int | float):
        return [given]
    pairs = [_from_percent(pair) if isinstance(pair, str) else pair for pair in given]
    return [[0, 0], *pairs] if len(given) == 1 and isinstance(given[0], str) else pairs


def _rising(pairs: Pairs) -> Pairs:
    if len({energy for energy, _ in pairs}) < len(pairs):
        raise ValueError("two pairs have the same energy")
    for energy, width in pairs:
        if 0 < energy < width:
            raise ValueError(f"the width {width:g} exceeds its energy; each pair is [keV, FWHM]")
    return tuple(sorted(pairs))


Resolution = Annotated[
    tuple[tuple[Amount, Amount], ...],
    Field(min_length=1),
    BeforeValidator(_as_pairs),
    AfterValidator(_rising),
]


def resolution_doubt(pairs: Pairs, material: str) -> str:
    """Why no detector of that material has this resolution; or nothing. Zero is an ideal one."""
    energy, width = pairs[-1]
    energy = energy or _CAESIUM
    least = (_SCINTILLATOR if is_scintillator(material) else _SEMICONDUCTOR) * math.sqrt(energy)
    if not (0 < width < least or width > max(0.5 * energy, 10 * math.sqrt(energy))):
        return ""
    percent = 100 * width if width < 0.5 else width if width < least else 7
    return (
        f"the FWHM is {width:g} keV at {energy:g} keV, which is "
        f"{'sharper' if width < least else 'broader'} than any detector of {material}. Widths are "
        f'in keV; a percentage is written as "{percent:.3g}% at {energy:g}"'
    )
