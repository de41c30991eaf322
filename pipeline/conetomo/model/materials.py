"""What a material is made of, from its formula or its name. Densities are in g/cm³."""

import functools
import re
from typing import NamedTuple

from conetomo.errors import suggestion

# The names that detectors go by, with their formulas and usual densities.
_COMMON = {
    "CZT": ("Cd0.9Zn0.1Te", 5.78),
    "CdZnTe": ("Cd0.9Zn0.1Te", 5.78),
    "CdTe": ("CdTe", 5.85),
    "silicon": ("Si", 2.33),
    "germanium": ("Ge", 5.323),
    "HPGe": ("Ge", 5.323),
    "diamond": ("C", 3.515),
    "GaAs": ("GaAs", 5.32),
    "TlBr": ("TlBr", 7.56),
    "HgI2": ("HgI2", 6.36),
    "NaI": ("NaI", 3.67),
    "CsI": ("CsI", 4.51),
    "LaBr3": ("LaBr3", 5.08),
    "LaCl3": ("LaCl3", 3.85),
    "CeBr3": ("CeBr3", 5.1),
    "SrI2": ("SrI2", 4.55),
    "BaF2": ("BaF2", 4.89),
    "CaF2": ("CaF2", 3.18),
    "BGO": ("Bi4Ge3O12", 7.13),
    "LSO": ("Lu2SiO5", 7.4),
    "LYSO": ("Lu1.8Y0.2SiO5", 7.1),
    "GSO": ("Gd2SiO5", 6.71),
    "GAGG": ("Gd3Al2Ga3O12", 6.63),
    "YAP": ("YAlO3", 5.37),
    "PWO": ("PbWO4", 8.28),
    "LXe": ("Xe", 2.95),
    "LAr": ("Ar", 1.396),
    "water": ("H2O", 1.0),
    "PMMA": ("C5H8O2", 1.19),
    "aluminium": ("Al", 2.699),
    "iron": ("Fe", 7.874),
    "tungsten": ("W", 19.3),
    "lead": ("Pb", 11.35),
}
# Short names for compounds of NIST's list, which xraylib holds.
_LISTED = {
    "air": "Air, Dry (near sea level)",
    "bone": "Bone, Cortical (ICRP)",
    "tissue": "Tissue, Soft (ICRP)",
    "plastic": "Plastic Scintillator (Vinyltoluene based)",
}
# As in NaI(Tl) and LaBr3:Ce. There is too little of it to matter.
_DOPANT = re.compile(r"(?<=\w)(:\s*\w+|\((Tl|Ce|Na|Eu)\))$", re.IGNORECASE)
_HEAVIEST = 98


class Material(NamedTuple):
    elements: tuple[int, ...]
    fractions: tuple[float, ...]  # of the mass
    density: float | None


@functools.cache
def material_of(name: str) -> Material:
    """Raises ValueError for what is neither a known name nor a formula."""
    import xraylib

    text = _DOPANT.sub("", name.strip())
    listed = {full.lower(): full for full in xraylib.GetCompoundDataNISTList()} | _LISTED
    # An element's symbol keeps its own density: Xe is a gas, and LXe the liquid.
    known = {f.lower(): (f, d) for f, d in _COMMON.values() if f not in ("C", "Xe", "Ar")}
    known |= {short.lower(): row for short, row in _COMMON.items()}
    if text.lower() not in known and text.lower() in listed:
        found = xraylib.GetCompoundDataNISTByName(listed[text.lower()])
        return Material(found["Elements"], found["massFractions"], found["density"])
    formula, density = known.get(text.lower(), (text, None))
    if formula != text and text in ("CSi", "SI"):  # other compounds, whose case alone differs
        formula, density = text, None
    try:
        found = xraylib.CompoundParser(formula)
    except ValueError:
        close = suggestion(text, [*_COMMON, *_LISTED]).rstrip("?")
        raise ValueError(
            f"{name!r:.60} is neither a formula, such as 'Cd0.9Zn0.1Te', nor a known name, such as "
            f"'CZT'.{close and close + '?'}"
        ) from None
    if max(found["Elements"]) > _HEAVIEST:
        raise ValueError(f"{name!r:.60} has an element beyond the tables, which end at californium")
    if density is None and len(found["Elements"]) == 1:
        density = xraylib.ElementDensity(found["Elements"][0])
    return Material(found["Elements"], found["massFractions"], density)


def dense(name: str, density: float | None) -> Material:
    """With the density that was given, or else its usual one."""
    material = material_of(name)
    if density is None and material.density is None:
        raise ValueError(f"'density' is missing, and that of {name!r:.60} is not known")
    return material if density is None else material._replace(density=density)
