"""A physical camera's tables. Cross sections are from mucoeff, Compton profiles from xraylib."""

import functools

import numpy as np

from conetomo.camera.kernels import boxes
from conetomo.camera.kernels.boxes import Matter
from conetomo.errors import InputError
from conetomo.model.arrays import Array
from conetomo.model.boxes import Crystals
from conetomo.model.camera import FWHM, LEAST_KEV, MOST_KEV, Camera
from conetomo.model.materials import Material

# The atomic unit of momentum, in mc; and the greatest momentum of the profiles, in that unit.
_FINE_STRUCTURE, _FASTEST = 1 / 137.036, 100.0
_QUANTILES = 1025
_LEAST_LINE = 10.0


def check_line(energy: float) -> None:
    if not _LEAST_LINE <= energy <= MOST_KEV:
        raise InputError(
            f"A physical camera takes lines from {_LEAST_LINE:g} to {MOST_KEV:g} keV; got "
            f"{energy:g}. Check the unit."
        )


def coefficients(material: Material, energies: Array) -> Array:
    """(energy, column): the linear attenuation per mm, without coherent scattering."""
    from mucoeff import Flag, mu

    assert material.density
    flags = (Flag.MU_PHOTO, Flag.MU_COMPTON, Flag.MU_PAIR, Flag.MU_TRIPLET)
    fractions = zip(material.elements, material.fractions, strict=True)
    energies = np.clip(energies, LEAST_KEV, MOST_KEV)
    parts = sum(
        fraction * np.array([mu(flag, z, energies) for flag in flags]) for z, fraction in fractions
    )
    return material.density / 10 * np.column_stack([np.sum(parts, axis=0), *np.array(parts)[:2]])


@functools.cache
def momentum_law(material: Material) -> tuple[Array, Array]:
    """The Compton profile: momenta along one direction in mc, and their cumulative distribution."""
    import xraylib

    momenta = np.expm1(np.linspace(0, np.log1p(_FASTEST), 600)).clip(max=_FASTEST)
    profile = np.zeros(len(momenta))
    for z, fraction in zip(material.elements, material.fractions, strict=True):
        atoms = fraction / xraylib.AtomicWeight(z)
        profile += atoms * np.array([xraylib.ComptonProfile(z, p) for p in momenta.tolist()])
    below = np.cumsum([0, *(np.diff(momenta) * (profile[1:] + profile[:-1]))])
    return momenta * _FINE_STRUCTURE, below / below[-1]


def materials_of(camera: Camera) -> list[Material]:
    return list(dict.fromkeys(detector.material for detector in camera.detectors()))


def box_table(camera: Camera) -> Array:
    """The crystals as the kernels take them. Those of an idealised camera have no material."""
    if camera.is_physical:
        crystals, materials = camera.crystals(), materials_of(camera)
        rest = [
            (
                materials.index(material),
                scatters,
                absorbs,
                (camera.position_resolution if (own := box.position_resolution) is None else own)
                / FWHM,
                box.threshold or 0,
            )
            for _, box, material, scatters, absorbs in camera.detectors()
        ]
    else:
        crystals = Crystals.of((*camera.scatterer, *camera.absorber))
        roles = [True] * len(camera.scatterer) + [False] * len(camera.absorber)
        rest = [(0, own, not own, camera.position_resolution / FWHM, 0) for own in roles]
    turns = (crystals.is_turned, crystals.rotations.reshape(-1, 9))
    return np.column_stack([crystals.low, crystals.high, np.array(rest)[crystals.owners], *turns])


@functools.lru_cache(8)
def matter_of(camera: Camera) -> Matter:
    pairs = [detector.box.energy_resolution or ((0, 0),) for detector in camera.detectors()]
    most = max(2, *map(len, pairs))
    resolutions = np.array([[*own, *own[-1:] * (most - len(own))] for own in pairs], float)
    resolutions[:, :, 1] = (resolutions[:, :, 1] / FWHM) ** 2
    materials, energies = materials_of(camera), np.geomspace(LEAST_KEV, MOST_KEV, boxes.ENERGIES)
    slower = 1 - np.linspace(1, 0, _QUANTILES) ** 3
    return Matter(
        box_table(camera),
        resolutions[camera.crystals().owners],
        np.array([coefficients(material, energies) for material in materials]),
        np.array([np.interp(slower, *momentum_law(material)[::-1]) for material in materials]),
    )


@functools.lru_cache(8)
def owners_of(camera: Camera) -> Array:
    """For each row of the tables, the number of its box among the camera's `detectors`."""
    return camera.crystals().owners
