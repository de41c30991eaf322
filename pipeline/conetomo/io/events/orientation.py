"""MEGAlib's orientation files: lines of OG, a time, and latitude and longitude of x and z."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from conetomo.errors import InputError
from conetomo.io.text import tables
from conetomo.io.text.lines import TextFile
from conetomo.model.arrays import Array
from conetomo.model.sky import axes_of, unit_vectors
from conetomo.store import guard


@dataclass(frozen=True)
class Orientation:
    times: Array
    rotations: Array  # whose columns are the camera's axes in the Galactic frame

    @classmethod
    def read(cls, path: Path) -> Orientation:
        guard.reading(path)
        file, rows = TextFile(path, None), list[list[float]]()
        parser = tables.Parser(tables.Row(0, None, []), ())
        for number, line in file.lines():
            delimiter = next(
                (d for d in "\t;," if line.lstrip(' "')[2:].lstrip(' "')[:1] == d), None
            )
            keyword, *fields = tables.split(line.partition("#")[0], delimiter) or [""]
            if keyword.strip().upper() == "OL":
                raise InputError(
                    f"'{path}' is a local orientation (OL), and not a Galactic one (OG)."
                )
            if keyword.strip().upper() != "OG":
                continue
            try:
                rows.append([number, *_checked(parser.numbers(fields[:5]), rows)])
            except ValueError as error:
                file.malformed(number, str(error))
        if not rows:
            raise InputError(
                f"'{path}' has no line 'OG TIME LAT LON LAT LON', so is no orientation."
            )
        numbers, times, *angles = np.array(rows).T
        x, z = unit_vectors(angles[1], angles[0]), unit_vectors(angles[3], angles[2])
        for at in np.flatnonzero(np.abs((x * z).sum(axis=1)) > 0.02):
            file.malformed(
                int(numbers[at]), "x and z are not at a right angle; latitudes come first"
            )
        return cls(times, axes_of(x, z))

    def at(self, times: Array) -> tuple[Array, Array]:
        """x and z, turning evenly between the lines; NaN outside them. A lone line always holds."""
        from scipy.spatial.transform import Rotation, Slerp

        found = np.full((len(times), 3, 3), np.nan)
        if len(self.times) == 1:
            found[:] = self.rotations[0]
        elif (within := (times >= self.times[0]) & (times <= self.times[-1])).any():
            first = max(int(np.searchsorted(self.times, times[within].min())) - 1, 0)
            own = slice(first, max(int(np.searchsorted(self.times, times[within].max())) + 1, 2))
            turning = Slerp(self.times[own], Rotation.from_matrix(self.rotations[own]))
            found[within] = turning(times[within]).as_matrix()
        return found[:, :, 0], found[:, :, 2]


def _checked(values: list[float], before: list[list[float]]) -> list[float]:
    if len(values) < 5 or not np.isfinite(values).all():
        raise ValueError("OG needs a time and four angles")
    if max(abs(values[1]), abs(values[3])) > 90.001:
        raise ValueError("a latitude is beyond 90°; each comes before its longitude")
    if before and values[0] <= before[-1][1]:
        raise ValueError("its time is not after the last line's")
    return values
