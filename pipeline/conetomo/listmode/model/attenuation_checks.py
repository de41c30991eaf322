"""Whether an attenuation map can be right: its unit, its energy, and where it lies."""

import numpy as np

from conetomo.camera.matter import coefficients
from conetomo.camera.transmission import Attenuation, typical_coefficient
from conetomo.errors import InputError, warn
from conetomo.model.arrays import Array
from conetomo.model.grid import Grid
from conetomo.model.materials import material_of

# The energies in keV for which scanners make their maps, and water's coefficient per mm there,
# with coherent scattering as they count it.
_SCANNERS = {"CT's 60": 0.0206, "CT's 70": 0.0193, "SPECT's 140": 0.0152, "PET's 511": 0.0096}
# A body that attenuates more than so many times as much as water, or less, is not made of tissue.
_DENSEST, _THINNEST = 4.0, 0.15
# The body is where the coefficient exceeds this fraction of its typical one. Lungs are in it.
_BODY = 0.15


def check_values(values: Array, line: float) -> None:
    """`values` should be per mm, at that line in keV."""
    water = float(coefficients(material_of("water"), np.array([line]))[0, 0])
    remedy = f"It must hold the attenuation per mm, which for water at {line:g} keV is {water:.3g}."
    remedy += " `--attenuation-units` converts from 1/cm, HU or g/cm3."
    if not np.isfinite(values).all():
        raise InputError("The attenuation image holds NaN or infinity. Put 0 where nothing is.")
    if values.min() < -2 * water or values.max() > 3000 * water:
        raise InputError(
            f"The attenuation image runs from {values.min():.4g} to {values.max():.4g}. {remedy} "
            "For Hounsfield units, pass `--attenuation-units HU`."
        )
    typical = typical_coefficient(values)
    if guess := _guess(typical, water):
        warn(
            f"The attenuation image is mostly {typical:.3g}, or {typical / water:.3g} times water. "
            f"{guess} {remedy}"
        )


def _guess(typical: float, water: float) -> str:
    """What a map with that typical value probably is, if it is not what it should be."""
    if typical < _THINNEST * water:
        return "Is it empty, or in another unit?"
    if typical > _DENSEST * water:
        if typical > max(0.5, 25 * water):
            return "Is it a mask, or a map of densities or of labels?"
        return "Is it per cm, perhaps at another energy? Or is the body metal?"
    for energy, theirs in _SCANNERS.items():
        if abs(typical / theirs - 1) < 0.04 and abs(np.log(theirs / water)) > np.log(1.25):
            return f"Is it a map for {energy} keV?"
    return ""


def check_placement(attenuation: Attenuation, grid: Grid, mirror_advice: str) -> None:
    """Warn if no part of the body lies within the grid."""
    if not attenuation.values.any() or _meets(attenuation, grid):
        return
    advice = "It must be in the events' frame and unit, and not in a scanner's coordinates."
    if mirror_advice and _meets(attenuation.half_turned(), grid):
        advice = f"Turned by 180° about z, it would. {mirror_advice}"
    warn(
        f"The attenuating body does not reach into the grid: its map covers "
        f"{attenuation.grid.bounds_text(4)}, and the grid {grid.bounds_text(4)}. {advice}"
    )


def _meets(attenuation: Attenuation, grid: Grid) -> bool:
    own, values = attenuation.grid, attenuation.values[0]
    ends = zip(own.centers(), own.spacing / 2, grid.lower, grid.upper, strict=True)
    within = [(x + half > low) & (x - half < high) for x, half, low, high in ends]
    return bool((values[np.ix_(*within[::-1])] > _BODY * typical_coefficient(values)).any())


def check_activity(
    activity: Array, grid: Grid, attenuation: Attenuation, mirror_advice: str
) -> None:
    """Warn if the activity on that grid lies outside the body, above all in its mirror image."""
    if not (activity.sum() > 0 and _meets(attenuation, grid)):
        return
    body, mirror = (own.relative(grid) > _BODY for own in (attenuation, attenuation.half_turned()))
    inside, only_body, only_mirror = (
        activity[part].sum() / activity.sum() for part in (body, body & ~mirror, mirror & ~body)
    )
    if only_mirror > max(0.15, 3 * only_body):
        warn(
            f"{only_mirror:.0%} of the activity lies outside the attenuating body, but inside its "
            f"mirror image, turned by 180° about z. {mirror_advice} 'conetomo plot' draws the "
            "body's outline, given `--attenuation`."
        )
    elif inside < 0.3:
        warn(
            f"{1 - inside:.0%} of the activity lies outside the attenuating body. Check where the "
            "map lies; 'conetomo plot' draws its outline, given `--attenuation`."
        )
