"""COSI's unbinned data, as cosipy writes it to HDF5 or FITS: angles in place of hits.

`Phi` is the cone's angle. `Chi local` and `Psi local` are the longitude and the colatitude of its
axis in the camera's frame, which leads from the second hit to the first. All are in radians, and so
are the Galactic pointings. `Distance` is the lever arm. The first hit is put at the origin.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from conetomo.errors import InputError, extra
from conetomo.io.arrays.containers import array_format
from conetomo.io.events.binary import fits_table, is_fits, reading
from conetomo.io.events.columns import Naming
from conetomo.io.events.hits import Batch
from conetomo.io.text.lines import TextFile
from conetomo.io.text.tables import BATCH
from conetomo.model.arrays import Array
from conetomo.model.camera import ELECTRON_KEV
from conetomo.model.sky import unit_vectors

_NEEDED = ("Energies", "Phi", "Chi local", "Psi local")
_POINTINGS = {"pointing_x": "Xpointings", "pointing_z": "Zpointings"}


def recognises(file: TextFile, naming: Naming) -> bool:
    """FITS holds no other kind of events, so its faults are named by this reader."""
    if array_format(file.path) == "hdf5":
        with suppress(InputError), _columns(file.path) as columns:
            return "Chi local" in columns or "Psi local" in columns
    return is_fits(file.path)


def read(file: TextFile, naming: Naming) -> Iterator[Batch]:
    if naming.has_camera:
        raise InputError(
            f"'{file.path}' holds angles, and no hits that could lie in the boxes of `--camera`. "
            "Leave that out for a map in counts, or import the .tra file that this was made from."
        )
    with _columns(file.path) as columns:
        for name in (name for name in _NEEDED if name not in columns):
            raise InputError(
                f"'{file.path}' has no column '{name}', as COSI's unbinned data has; it has "
                f"{', '.join(columns):.300}."
            )
        optional = ("Distance", "TimeTags", *_POINTINGS.values())
        used = {name: columns[name] for name in (*_NEEDED, *optional) if name in columns}
        if len({len(values) for values in used.values()}) > 1:
            raise InputError(f"In '{file.path}', the columns {', '.join(used)} differ in length.")
        if "Distance" not in used:
            file.warnings.append(f"'{file.path}' has no 'Distance', so no event has a lever arm.")
        for start in range(0, len(used["Phi"]), 8 * BATCH):
            rows = {n: np.asarray(v[start : start + 8 * BATCH], float) for n, v in used.items()}
            yield _batch(rows, naming.scales(), file.path)


def _batch(rows: Mapping[str, Array], scales: Array, path: Path) -> Batch:
    for name in ("Phi", "Psi local"):
        if np.any(np.abs(rows[name] - np.pi / 2) > np.pi / 2 + 1e-6):
            raise InputError(f"In '{path}', '{name}' must be in radians, from 0 to π.")
    energy = rows["Energies"] * scales[3]
    left = energy / (1 + energy / ELECTRON_KEV * (1 - np.cos(rows["Phi"])))
    axes = unit_vectors(np.degrees(rows["Chi local"]), 90 - np.degrees(rows["Psi local"]))
    levers = rows.get("Distance", np.ones(len(energy))) * scales[0]
    hits = np.column_stack([np.zeros_like(axes), energy - left, -levers[:, None] * axes, left])
    extras = {} if "Distance" in rows else {"lever": np.full(len(energy), np.nan)}
    extras |= {"time": rows["TimeTags"]} if "TimeTags" in rows else {}
    if all(name in rows for name in _POINTINGS.values()):
        extras |= {own: unit_vectors(*np.degrees(rows[n]).T) for own, n in _POINTINGS.items()}
    return Batch(hits, extras)


@contextmanager
def _columns(path: Path) -> Iterator[dict[str, Any]]:
    """By name, without the "(glon,glat)" of the pointings."""
    if is_fits(path):
        with fits_table(path) as table:
            yield {name.removesuffix(" (glon,glat)"): table.data[name] for name in table.data.names}
        return
    h5py = extra("h5py", "formats")
    with reading(path, "HDF5"), h5py.File(path, "r", locking=False) as file:
        yield {name.removesuffix(" (glon,glat)"): values for name, values in file.items()}
