"""From a CT scan to attenuation.

Up to the density of water, tissue is taken for water with air in it. Beyond that it is a mixture of
water and cortical bone, and then bone that is denser still.
"""

from collections.abc import Sequence

import numpy as np

from conetomo.camera.matter import coefficients
from conetomo.model.arrays import Array
from conetomo.model.materials import material_of

# Cortical bone: its density in g/cm³, and its Hounsfield units in a scan at about 120 kV.
_BONE, _BONE_HU = 1.85, 1450.0
# Below this is air. Its noise would count as matter, once the negative half was cut off.
_AIR_HU = -950.0


def densities_of(hounsfield: Array) -> Array:
    """In g/cm³. Scanners pad their field of view with values far below air's."""
    slope = np.where(hounsfield < 0, 1 / 1000, (_BONE - 1) / _BONE_HU)
    return ((1 + slope * hounsfield) * ~(hounsfield < _AIR_HU)).astype(np.float32)


def attenuation_of(densities: Array, line: float) -> Array:
    """Per mm, at that line in keV."""
    water, bone = _coefficients(("water", "bone"), line)
    mixed = water + (bone - water) * (densities - 1) / (_BONE - 1)
    dense = np.where(densities < _BONE, mixed, bone * densities / _BONE)
    return np.where(densities < 1, water * densities, dense)


def _coefficients(names: Sequence[str], line: float) -> list[float]:
    return [float(coefficients(material_of(name), np.array([line]))[0, 0]) for name in names]
