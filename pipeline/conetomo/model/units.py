"""The units that files name, in their usual spellings."""

import unicodedata

_MILLIMETRES = {"nm": 1e-6, "um": 1e-3, "mm": 1.0, "cm": 10.0, "m": 1e3}
_WORDS = {"nm": "nano", "um": "micro", "mm": "milli", "cm": "centi", "m": ""}
_LENGTHS = {"μm": "um", "micron": "um", "microns": "um"} | {
    f"{prefix}{word}": symbol
    for symbol, prefix in _WORDS.items()
    for word in ("meter", "metre", "meters", "metres")
}
_ANGLES = {
    **dict.fromkeys(("rad", "radian", "radians"), "rad"),
    **dict.fromkeys(("deg", "degree", "degrees", "°"), "deg"),
    **dict.fromkeys(("cos", "cosine", "cosines"), "cos"),
}


def _plain(name: str | None) -> str:
    return unicodedata.normalize("NFKC", name or "").strip().lower()


def length_symbol(name: str | None) -> str | None:
    """One of nm, um, mm, cm and m, or None for any other unit."""
    symbol = _LENGTHS.get(_plain(name), _plain(name))
    return symbol if symbol in _MILLIMETRES else None


def length_word(symbol: str) -> str:
    return f"{_WORDS[symbol]}meter"


def length_ratio(unit: str | None, other: str | None) -> float | None:
    """How many of the other make one of this unit. None unless they are the same or both known."""
    if unit == other:
        return 1.0
    first, second = length_symbol(unit), length_symbol(other)
    return _MILLIMETRES[first] / _MILLIMETRES[second] if first and second else None


def angle_symbol(name: str | None) -> str | None:
    """One of rad, deg and cos, or None."""
    return _ANGLES.get(_plain(name))
