"""The units that files and users name, in their usual spellings."""

import unicodedata

MILLIMETRES = {"nm": 1e-6, "um": 1e-3, "mm": 1.0, "cm": 10.0, "m": 1e3}
KEV = {"eV": 1e-3, "keV": 1.0, "MeV": 1e3, "GeV": 1e6}
SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12, "min": 60.0, "h": 3600.0}

_PREFIXES = {"nm": "nano", "um": "micro", "mm": "milli", "cm": "centi", "m": ""}
_LENGTHS = {
    **{symbol: symbol for symbol in MILLIMETRES},
    **dict.fromkeys(("μm", "micron", "microns"), "um"),
    **{
        f"{prefix}{word}": symbol
        for symbol, prefix in _PREFIXES.items()
        for word in ("meter", "metre", "meters", "metres")
    },
}
_ENERGIES = {symbol.lower(): symbol for symbol in KEV}
_TIMES = {
    **{symbol: symbol for symbol in SECONDS},
    **{
        f"{prefix}{word}": f"{symbol}s"
        for symbol, prefix in (("", ""), ("m", "milli"), ("u", "micro"), ("n", "nano"))
        for word in ("sec", "second", "seconds")
    },
    "μs": "us",
}
_ANGLES = {
    **dict.fromkeys(("rad", "radian", "radians"), "rad"),
    **dict.fromkeys(("deg", "degree", "degrees", "°"), "deg"),
}
_COSINES = dict.fromkeys(("cos", "cosine", "cosines"), "cos")
# Every spelling of a unit, as `plain_name` gives it.
SPELLINGS = (*_LENGTHS, *_ENERGIES, *_ANGLES)


def plain_name(name: str | None) -> str:
    """In lower case, and with one form for the signs that look alike."""
    return unicodedata.normalize("NFKC", name or "").strip().lower()


def length_symbol(name: str | None) -> str | None:
    """One of nm, um, mm, cm and m, or None for any other unit."""
    return _LENGTHS.get(plain_name(name))


def length_word(symbol: str) -> str:
    return f"{_PREFIXES[symbol]}meter"


def length_ratio(unit: str | None, other: str | None) -> float | None:
    """How many of the other make one of this unit. None unless they are the same or both known."""
    if unit == other:
        return 1.0
    first, second = length_symbol(unit), length_symbol(other)
    return MILLIMETRES[first] / MILLIMETRES[second] if first and second else None


def differ(unit: str | None, other: str | None) -> bool:
    """Whether both are named, and are not one unit of length."""
    return bool(unit and other) and length_ratio(unit, other) != 1


def energy_symbol(name: str | None) -> str | None:
    """One of eV, keV, MeV and GeV, or None."""
    return _ENERGIES.get(plain_name(name))


def angle_symbol(name: str | None) -> str | None:
    """One of rad, deg and cos, or None."""
    return (_ANGLES | _COSINES).get(plain_name(name))


def time_symbol(name: str | None) -> str | None:
    """One of the keys of `SECONDS`, or None."""
    return _TIMES.get(plain_name(name))
