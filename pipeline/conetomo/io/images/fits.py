"""A HEALPix map in FITS, with a column for each line."""

import itertools
import math
from pathlib import Path
from typing import Any

import numpy as np

from conetomo.errors import extra
from conetomo.model.sky import SkyImage


def write(path: Path, sky: SkyImage) -> None:
    fits = extra("astropy.io.fits", "formats")
    names = [f"IMAGE_{line:g}KEV".replace(".", "_") for line in sky.lines] or ["IMAGE"]
    unit = "photon / (cm2 s)" if "value_units" in sky.attrs else None
    pairs = zip(names, sky.values.values, strict=True)
    table = fits.BinTableHDU.from_columns([fits.Column(n, "E", unit, array=v) for n, v in pairs])
    table.header.update(
        PIXTYPE="HEALPIX", ORDERING="RING", NSIDE=sky.pixels.nside, OBJECT="FULLSKY"
    )
    table.header.update(FIRSTPIX=0, LASTPIX=sky.pixels.count - 1, INDXSCHM="IMPLICIT")
    table.header.update({"COORDSYS": "G"} if sky.is_galactic else {}, CREATOR="conetomo")
    table.header.extend(_cards(sky))
    table.writeto(path, overwrite=True)


def _cards(sky: SkyImage) -> list[tuple[str, Any, str]]:
    """What the values are. A header holds only ASCII."""
    area = 4 * math.pi / sky.pixels.count
    cards: list[tuple[str, Any, str]] = [
        ("PERPIXEL", True, "Values are per pixel, not per steradian"),
        ("PIXAREA", area, "[sr] Divide by this for an intensity"),
    ]
    lines = (
        sky.lines or np.ravel(sky.attrs.get("lines", sky.attrs.get("source_energy", ()))).tolist()
    )
    if sky.line_name == "energy" and len(sky.attrs.get("energy_bins", ())) == len(lines) + 1:
        for i, ends in enumerate(itertools.pairwise(sky.attrs["energy_bins"]), 1):
            pairs = zip(("MIN", "MAX"), ends, strict=True)
            cards += [(f"E_{end}{i}", e, f"[keV] An edge of column {i}") for end, e in pairs]
    elif len(lines) == 1:
        cards.append(("LINE", lines[0], "[keV] Energy of the line"))
    else:
        cards += [(f"LINE{i}", e, f"[keV] Line of column {i}") for i, e in enumerate(lines, 1)]
    if "exposure_seconds" in sky.attrs:
        source = str(sky.attrs.get("exposure_source")).encode("ascii", "replace").decode()
        cards.append(("EXPOSURE", sky.attrs["exposure_seconds"], "[s]"))
        cards.append(("EXPOSRC", source, ""))
    return cards
