"""A HEALPix map in FITS, with a column for each line."""

from pathlib import Path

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
    table.writeto(path, overwrite=True)
