"""Which events are kept. A store records it, since the sensitivity must count the same ones."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from conetomo.errors import InputError
from conetomo.model.camera import LEAST_KEV

Range = tuple[float, float]
MOST_LINES = 16
# The attribute with the range of a continuous spectrum.
SPECTRUM = "source_energy_range"
_ATTRIBUTES = {
    "window": "energy_window",
    "percent": "energy_window_percent",
    "angles": "angle_range",
    "lever": "lever_range",
    "time": "time_range",
    "spectrum": SPECTRUM,
}


@dataclass(frozen=True)
class Selection:
    """Energies are in keV, angles in degrees, the lever in mm and times in seconds.

    The summed deposits must lie in `window`, and within `percent` of a line. For a continuous
    spectrum there are no lines, and they must lie within its range, `spectrum`.
    """

    lines: tuple[float, ...] = ()
    window: Range | None = None
    percent: float | None = None
    angles: Range | None = None
    lever: Range | None = None
    time: Range | None = None
    # Left out of the text, of which saved iterations record a digest.
    spectrum: Range | None = field(default=None, repr=False)

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> Selection:
        """From the keywords of `import_events`, which are checked."""
        energy, spectrum = options.get("energy"), None
        if isinstance(energy, str) and ":" in energy:
            energy, spectrum = None, _range(energy, "`--energy`", math.inf, LEAST_KEV)
        lines, window, percent = _lines(energy), options.get("window"), None
        if isinstance(window, str) and ":" not in window:
            percent, window = _percent(window, lines), None
        return cls(
            lines,
            _range(window, "`--window`", math.inf),
            percent,
            _range(options.get("angles"), "`--angles`", 180),
            _range(options.get("lever"), "`--lever`", math.inf),
            _range(options.get("time"), "`--time`", math.inf, -math.inf),
            spectrum,
        )

    @classmethod
    def stored(cls, attrs: Mapping[str, Any]) -> Selection:
        given = {name: attrs[key] for name, key in _ATTRIBUTES.items() if key in attrs}
        try:
            percent = float(given.pop("percent")) if "percent" in given else None
            ranges = {name: (float(low), float(high)) for name, (low, high) in given.items()}
            return cls(_lines(attrs.get("source_energy")), percent=percent, **ranges)
        except (TypeError, ValueError):
            names = ", ".join(
                key for key in ("source_energy", *_ATTRIBUTES.values()) if key in attrs
            )
            raise InputError(
                f"The store's selections ({names}) are not all numbers, or pairs of them."
            ) from None

    def within(self, earlier: Selection) -> Selection:
        """For events that have passed another selection. Its lines stay, unless this has some."""
        lines, percent = self.lines or (() if self.spectrum else earlier.lines), self.percent
        spectrum = None if lines else self.spectrum or earlier.spectrum
        if earlier.spectrum and spectrum != earlier.spectrum:
            earlier = replace(earlier, window=earlier.windows()[0])
        if earlier.percent and lines != earlier.lines:
            ends = np.array(earlier.windows())
            earlier = replace(earlier, window=(float(ends.min()), float(ends.max())))
        elif earlier.percent:
            percent = min(percent or 100, earlier.percent)
        ranges = {}
        for name in ("window", "angles", "lever", "time"):
            both = [own for one in (self, earlier) if (own := getattr(one, name))]
            ranges[name] = (max(r[0] for r in both), min(r[1] for r in both)) if both else None
        return Selection(lines, percent=percent, spectrum=spectrum, **ranges)

    def attrs(self) -> dict[str, Any]:
        found = {key: getattr(self, name) for name, key in _ATTRIBUTES.items()}
        lines = self.lines[0] if len(self.lines) == 1 else list(self.lines) or None
        return {k: v for k, v in {"source_energy": lines, **found}.items() if v is not None}

    @property
    def needs_e2(self) -> bool:
        return len(self.lines) != 1 or self.window is not None or self.percent is not None

    def windows(self) -> list[Range]:
        """The summed deposits must lie in one of these."""
        low, high = self.window or (-math.inf, math.inf)
        if self.spectrum:
            low, high = max(low, self.spectrum[0]), min(high, self.spectrum[1])
        if self.percent is None:
            return [(low, high)]
        reaches = [(line, line * self.percent / 100) for line in self.lines]
        return [(max(line - reach, low), min(line + reach, high)) for line, reach in reaches]


def _lines(energy: Any) -> tuple[float, ...]:
    if energy is None:
        return ()
    try:
        lines = np.array(energy.split(",") if isinstance(energy, str) else energy, float, ndmin=1)
    except (TypeError, ValueError):
        lines = np.array([np.nan])
    if lines.ndim != 1 or not len(lines) or not np.all((lines > 0) & (lines < np.inf)):
        raise InputError(
            f"`--energy` must be a positive number of keV, or several such; got {energy}."
        )
    if len(set(lines)) < len(lines) or len(lines) > MOST_LINES:
        raise InputError(f"`--energy` takes up to {MOST_LINES} different lines; got {energy}.")
    return tuple(sorted(lines.tolist()))


def _percent(text: str, lines: Sequence[float]) -> float:
    try:
        percent = float(text.strip().removesuffix("%")) if "%" in text else math.nan
    except ValueError:
        percent = math.nan
    if not 0 < percent < 100:
        raise InputError(
            f"`--window` takes LO:HI, or a fraction below 100% such as 5%; got '{text}'."
        )
    if not lines:
        raise InputError("A `--window` in percent lies round a line. Give that with `--energy`.")
    return percent


def _range(
    given: Sequence[float] | str | None, option: str, most: float, least: float = 0
) -> Range | None:
    if given is None:
        return None
    try:
        limits = [float(own) for own in (given.split(":") if isinstance(given, str) else given)]
    except (TypeError, ValueError):
        raise InputError(f"{option} takes two numbers, LO:HI; got {given!r}.") from None
    if (
        len(limits) != 2
        or not least <= limits[0] < limits[1] <= most
        or not np.isfinite(limits).all()
    ):
        raise InputError(
            f"{option} needs LO below HI, both from {least:g} to {most:g}; got {tuple(limits)}."
        )
    return float(limits[0]), float(limits[1])
