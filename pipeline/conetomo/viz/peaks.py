"""The sources that a map of the sky shows."""

import math
from typing import Any, NamedTuple

import numpy as np

from conetomo.model.arrays import Array
from conetomo.model.sky import SkyImage, angles_of

# The most peaks; the least fraction of one; and by how much it must exceed that of an even sky.
_MOST, _LEAST, _CONTRAST = 10, 0.02, 3.0


class Peak(NamedTuple):
    """`total` and `fraction` are of the pixels within `radius` degrees that no higher peak took."""

    direction: Array
    radius: float
    total: float
    fraction: float

    def facts(self, is_absolute: bool) -> dict[str, Any]:
        longitude, latitude = (round(float(angle), 2) for angle in angles_of(self.direction))
        found = {"longitude": longitude, "latitude": latitude, "share": round(self.fraction, 3)}
        return (
            found
            | {"within": self.radius}
            | ({"flux": float(f"{self.total:.4g}")} if is_absolute else {})
        )


def peak_radius(sky: SkyImage) -> float:
    """In degrees."""
    widths = (1.5 * sky.attrs.get("angular_resolution", 3), 3 * math.degrees(sky.pixels.side))
    return round(min(max(*widths, 5.0), 20.0), 0)


def peaks_of(values: Array, sky: SkyImage) -> list[Peak]:
    """The peaks, strongest first. A peak's place is the centroid of its top."""
    pixels, left = sky.pixels, np.nan_to_num(values.astype(float), posinf=0).clip(0)
    radius, whole = peak_radius(sky), left.sum()
    others = pixels.neighbours()
    around = np.where(others >= 0, left[others], 0)
    smooth = left + around.sum(axis=1) / 2
    tops = np.flatnonzero(
        (smooth >= np.where(others >= 0, smooth[others], 0).max(axis=1)) & (smooth > 0)
    )
    found = []
    for top in tops[np.argsort(-smooth[tops])][: 5 * _MOST]:
        near = np.flatnonzero(pixels.vectors @ pixels.vectors[top] > math.cos(math.radians(radius)))
        total = float(left[near].sum())
        if left[top] > 0 and total > whole * max(_LEAST, _CONTRAST * len(near) / pixels.count):
            middle = (left[near] - 0.3 * left[near].max()).clip(0) @ pixels.vectors[near]
            found.append(Peak(middle / np.linalg.norm(middle), radius, total, total / whole))
            left[near] = 0
    return sorted(found, key=lambda peak: -peak.fraction)[:_MOST]
