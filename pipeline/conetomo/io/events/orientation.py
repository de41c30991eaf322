"""Orientation files: MEGAlib's lines of OG, and the FITS table that cosipy makes of them."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from conetomo.errors import InputError, warn
from conetomo.io.events.binary import fits_table, is_fits
from conetomo.io.text import tables
from conetomo.io.text.lines import TextFile
from conetomo.model.arrays import Array
from conetomo.model.orientation import Orientation
from conetomo.model.sky import unit_vectors
from conetomo.store import guard

# The numbers of an OG line. Each direction is a latitude and then a longitude, in degrees.
_TIME, _X, _Z, _ALTITUDE, _ZENITH, _LIVE, _WIDTH = 0, 1, 3, 5, 6, 8, 9
# In FITS: each column's place among those, and its unit. A direction has its longitude first.
_FITS = {
    "TimeStamp": (_TIME, "s"),
    "XPointings": (_X, "deg"),
    "ZPointings": (_Z, "deg"),
    "Altitude": (_ALTITUDE, "km"),
    "EarthZenith": (_ZENITH, "deg"),
    "LiveTime": (_LIVE, "s"),
}
# Raises the error for the first of the rows that have a fault, given where it is true.
Refuse = Callable[[Any, str], None]


def read_orientation(path: Path) -> Orientation:
    guard.reading(path)
    rows, numbers = _from_fits(path) if is_fits(path) else _from_text(path)

    def refuse(is_faulty: Any, reason: str) -> None:
        if is_faulty.any():
            where = f"{'row' if is_fits(path) else 'line'} {numbers[is_faulty.argmax()]}"
            raise InputError(f"'{path}', {where}, is malformed: {reason}. Correct it.")

    refuse(~np.isfinite(rows[:, :_ALTITUDE]).all(axis=1), "OG needs a time and four angles")
    refuse(
        (np.abs(rows[:, [_X, _Z, _ZENITH]]) > 90.001).any(axis=1),
        "a latitude is beyond 90°; in an OG line, each comes before its longitude",
    )
    refuse(np.diff(rows[:, _TIME], prepend=-np.inf) <= 0, "its time is not after the last line's")
    x, z = (unit_vectors(rows[:, at + 1], rows[:, at]) for at in (_X, _Z))
    refuse(
        np.abs((x * z).sum(axis=1)) > 0.02,
        "x and z are not at a right angle; in an OG line, latitudes come first",
    )
    return Orientation(rows[:, _TIME], x, z, _live(rows, refuse, path), *_earth(rows, refuse))


def _live(rows: Array, refuse: Refuse, path: Path) -> Array | None:
    """The last line's value stands for no step."""
    live, steps = rows[:-1, _LIVE], np.diff(rows[:, _TIME])
    if np.isnan(live).all():
        return None
    refuse(~(live >= 0), "its live time is missing or negative")
    if not live.any():
        warn(f"Every live time in '{path}' is 0, so they are taken as not stated.")
        return None
    if (longer := live > 1.01 * steps).any():
        warn(
            f"In '{path}', {longer.sum()} live times exceed the seconds until the next line, and "
            "are cut to those."
        )
    return np.append(np.minimum(live, steps), 0)


def _earth(rows: Array, refuse: Refuse) -> tuple[Array | None, Array | None]:
    """The altitude and the zenith. Zeros for all three numbers stand for "not stated"."""
    stated = rows[:, _ALTITUDE:_LIVE]
    if np.isnan(stated[:, 1:]).all() or not np.nan_to_num(stated).any():
        return None, None
    refuse(~np.isfinite(stated).all(axis=1), "it lacks the altitude or the zenith, unlike others")
    refuse(stated[:, 0] < -1, "its altitude is negative")
    return stated[:, 0].clip(0), unit_vectors(rows[:, _ZENITH + 1], rows[:, _ZENITH])


def _from_text(path: Path) -> tuple[Array, Array]:
    """The rows, and their lines' numbers."""
    file, rows = TextFile(path, None), list[list[float]]()
    parser = tables.Parser(tables.Row(0, None, []), ())
    for number, line in file.lines():
        delimiter = next((d for d in "\t;," if line.lstrip(' "')[2:].lstrip(' "')[:1] == d), None)
        keyword, *fields = tables.split(line.partition("#")[0], delimiter) or [""]
        if keyword.strip().upper() == "OL":
            raise InputError(f"'{path}' is a local orientation (OL), and not a Galactic one (OG).")
        if keyword.strip().upper() == "OG":
            try:
                rows.append([*parser.numbers(fields[:_WIDTH]), *[np.nan] * _WIDTH][:_WIDTH])
                rows[-1].append(number)
            except ValueError as error:
                file.malformed(number, str(error))
    if not rows:
        raise InputError(f"'{path}' has no line 'OG TIME LAT LON LAT LON', so is no orientation.")
    if file.truncated:
        warn(f"'{path}' is cut off; the lines before the cut are kept.")
    table = np.array(rows)
    return table[:, :_WIDTH], table[:, _WIDTH].astype(int)


def _from_fits(path: Path) -> tuple[Array, Array]:
    with fits_table(path) as table:
        columns = {column.name.lower(): column for column in table.columns}
        rows = np.full((len(table.data), _WIDTH), np.nan)
        for name, (at, unit) in _FITS.items():
            if (column := columns.get(name.lower())) is not None:
                values = np.reshape(table.data[column.name], (len(rows), -1))[:, ::-1]
                rows[:, at : at + 1 + (unit == "deg")] = values * _factor(column, unit)
            elif at < _ALTITUDE or not len(rows):
                raise InputError(
                    f"'{path}' has no values of '{name}', as COSI's orientation files have; its "
                    f"columns are {', '.join(table.columns.names):.300}."
                )
    return rows, np.arange(1, len(rows) + 1)


def _factor(column: Any, unit: str) -> float:
    """From the column's own unit, if it states one."""
    from astropy.units import Unit

    return float(Unit(column.unit).to(unit)) if column.unit else 1.0
