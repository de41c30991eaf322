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
    "YSO": ("Y2SiO5", 4.45),
    "CWO": ("CdWO4", 7.9),
    "BSO": ("Bi4Si3O12", 6.8),
    "YAG": ("Y3Al5O12", 4.56),
    "LuAG": ("Lu3Al5O12", 6.73),
    "LuAP": ("LuAlO3", 8.34),
    "GOS": ("Gd2O2S", 7.34),
    "CLYC": ("Cs2LiYCl6", 3.31),
    "CLLB": ("Cs2LiLaBr6", 4.2),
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
    "pvt": "Plastic Scintillator (Vinyltoluene based)",
    "pvc": "Polyvinyl Chloride",
    "ps": "Polystyrene",
    "pe": "Polyethylene",
    "pp": "Polypropylene",
    "pc": "Polycarbonate (Makrolon, Lexan)",
    "ptfe": "Polytetrafluoroethylene (Teflon)",
}
# The trade names of scintillators of polyvinyltoluene, such as BC-408 and EJ-200.
_PLASTIC = re.compile(r"BC[- ]?4[0-2]\d|EJ[- ]?2[0-3]\d", re.IGNORECASE)
# The usual dopants, perhaps with an amount or a charge: "Ce", "Ce,Mg", "5% Ce", "Eu2+". There is
# too little of them to matter.
_AMOUNT = r"(?:[\d.]+\s*(?:mol|at|wt)?\.?\s*%)?"
_DOPANT = rf"\s*{_AMOUNT}\s*(?:Tl|Ce|Na|Eu|Pr|Tb|Li|Mg|Ca|Sr|Cl|In|Yb|Ag)(?:\d\+)?\s*{_AMOUNT}\s*"
_DOPANTS = rf"{_DOPANT}(?:[,+/]{_DOPANT})*"
# As in NaI(Tl), Si(Li), CsI-Tl, Ce-GAGG and "Ce-doped GAGG".
_DOPING = re.compile(
    rf"^{_DOPANTS}(?:-?\s*doped\s+|-)(?=\w)|(?<=[\w)])\s*(?:\({_DOPANTS}\)|-{_DOPANTS})$",
    re.IGNORECASE,
)
# Real compounds whose formulas are all capitals, with no number.
_CAPITAL_FORMULAS = ("KI", "KF", "KOH", "BN", "BP", "WC", "CH", "CO", "NO", "HF", "UC", "UN", "VN")
_SCINTILLATORS = (
    *("NaI", "CsI", "LaBr3", "LaCl3", "CeBr3", "SrI2", "BaF2", "CaF2", "BGO", "LSO", "LYSO"),
    *("GSO", "GAGG", "YAP", "PWO", "YSO", "CWO", "BSO", "YAG", "LuAG", "LuAP", "CLYC", "CLLB"),
    "plastic",
)
_LONGEST_NAME = 200
_HEAVIEST = 98


class Material(NamedTuple):
    elements: tuple[int, ...]
    fractions: tuple[float, ...]  # of the mass
    density: float | None


def _host(name: str) -> str:
    """The name without its dopants, which may stand on either side of a colon."""
    parts = [part.strip() for part in _DOPING.sub("", name.strip()).split(":")]
    hosts = [part for part in parts if not re.fullmatch(_DOPANTS, part, re.IGNORECASE)] or parts
    # Of "Nd:YAG" or "CZT:V", whose dopants are less usual, the host is what is not one element.
    hosts = [host for host in hosts if not re.fullmatch("[A-Z][a-z]?", host)] or hosts
    hosts = [host for host in hosts if _named(host)] or hosts[:1]
    if len(hosts) > 1:
        raise ValueError(f"{name!r:.60} names two materials; give one formula, and its 'density'")
    return hosts[0]


def _named(text: str) -> tuple[str, float] | str | None:
    """The formula and the density of a usual name; or the compound's name in NIST's list."""
    import xraylib

    if text == "CSi":  # silicon carbide, from which CsI differs only in case
        return None
    # An element's symbol keeps its own density: Xe is a gas, and LXe the liquid.
    known = {f.lower(): (f, d) for f, d in _COMMON.values() if f not in ("C", "Xe", "Ar")}
    known |= {short.lower(): row for short, row in _COMMON.items()}
    listed = {full.lower(): full for full in xraylib.GetCompoundDataNISTList()} | _LISTED
    key = "plastic" if _PLASTIC.fullmatch(text) else text.lower()
    return known.get(key) or listed.get(key)


@functools.cache
def material_of(name: str) -> Material:
    """Raises ValueError for what is neither a known name nor a formula."""
    import xraylib

    text = _host(name) if len(name) <= _LONGEST_NAME else ""
    named = _named(text)
    if isinstance(named, str):
        found = xraylib.GetCompoundDataNISTByName(named)
        return Material(found["Elements"], found["massFractions"], found["density"])
    formula, density = named or (text, None)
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


def acronym_doubt(name: str) -> str:
    """Why a name that parses as a formula is probably an acronym, such as NBS; or nothing."""
    text = _host(name)
    is_acronym = re.fullmatch(r"[A-Z]{2,}(\d{3,})?", text) and text not in _CAPITAL_FORMULAS
    if not is_acronym or _named(text):
        return ""
    return (
        f"{name!r:.60} is no name that conetomo knows, and as a formula it would be "
        f"{composition(material_of(name))}. Write the material's formula, such as 'Pb' or "
        "'Y2SiO5', with a count such as 1 after an element if it is all in capitals"
    )


def is_scintillator(name: str) -> bool:
    return any(material_of(name)[:2] == material_of(other)[:2] for other in _SCINTILLATORS)


def composition(material: Material) -> str:
    """Such as "11.2% H, 88.8% O by mass", from the lightest element on."""
    import xraylib

    pairs = zip(material.elements, material.fractions, strict=True)
    parts = (f"{fraction:.1%} {xraylib.AtomicNumberToSymbol(z)}" for z, fraction in pairs)
    return f"{', '.join(parts)} by mass"


def described(name: str, density: float | None) -> str:
    """What a material was taken for, as a summary shows it."""
    material, named = dense(name, density), _named(_host(name))
    formula = f"{named[0]}, " if isinstance(named, tuple) and named[0] != name else ""
    return f"{name}: {formula}{material.density:g} g/cm³, {composition(material)}"
