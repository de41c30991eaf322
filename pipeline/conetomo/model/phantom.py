"""Phantoms: sums of uniform ellipsoids and Gaussians."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from conetomo.model.arrays import Array


@dataclass(frozen=True)
class Ellipsoid:
    """A uniform ellipsoid, or ellipse. It is turned about x, then y, then z, in degrees."""

    center: tuple[float, ...]
    radii: tuple[float, ...]
    density: float = 1.0
    rotation: tuple[float, float, float] = (0.0, 0.0, 0.0)

    @property
    def is_ball(self) -> bool:
        return min(self.radii) == max(self.radii)

    @property
    def mass(self) -> float:
        """In three dimensions."""
        return self.density * 4 / 3 * np.pi * float(np.prod(self.radii))

    def to_unit_ball(self) -> Array:
        """The matrix Q for which the body is |Q (x − center)| ≤ 1."""
        n = len(self.center)
        turn = np.eye(max(n, 3))
        for (i, j), angle in zip([(1, 2), (2, 0), (0, 1)], np.radians(self.rotation), strict=True):
            step = np.eye(len(turn))
            step[i, i] = step[j, j] = np.cos(angle)
            step[j, i], step[i, j] = np.sin(angle), -np.sin(angle)
            turn = step @ turn
        return np.ascontiguousarray(turn[:n, :n].T / np.array(self.radii)[:, None])


@dataclass(frozen=True)
class Gaussian:
    """density × exp(−|x − center|² / (2 width²))."""

    center: tuple[float, ...]
    width: float
    density: float = 1.0

    @property
    def mass(self) -> float:
        """In three dimensions."""
        return self.density * (2 * np.pi) ** 1.5 * self.width**3


Body = Ellipsoid | Gaussian

# Shepp and Logan's head (1974), with Toft's higher contrast as the modified densities.
# Columns: original density, modified density, radii x y z, centre x y z, turn about z in degrees.
_HEAD = (
    (2.00, 1.0, 0.6900, 0.920, 0.81, 0.00, 0.0000, 0.00, 0),
    (-0.98, -0.8, 0.6624, 0.874, 0.78, 0.00, -0.0184, 0.00, 0),
    (-0.02, -0.2, 0.1100, 0.310, 0.22, 0.22, 0.0000, 0.00, -18),
    (-0.02, -0.2, 0.1600, 0.410, 0.28, -0.22, 0.0000, 0.00, 18),
    (0.01, 0.1, 0.2100, 0.250, 0.41, 0.00, 0.3500, -0.15, 0),
    (0.01, 0.1, 0.0460, 0.046, 0.05, 0.00, 0.1000, 0.25, 0),
    (0.01, 0.1, 0.0460, 0.046, 0.05, 0.00, -0.1000, 0.25, 0),
    (0.01, 0.1, 0.0460, 0.023, 0.05, -0.08, -0.6050, 0.00, 0),
    (0.01, 0.1, 0.0230, 0.023, 0.02, 0.00, -0.6060, 0.00, 0),
    (0.01, 0.1, 0.0230, 0.046, 0.02, 0.06, -0.6050, 0.00, 0),
)


def shepp_logan(
    center: Sequence[float], radius: float, density: float, modified: bool
) -> list[Ellipsoid]:
    """The head phantom in the dimension of `center`, scaled to fit a ball of `radius`."""
    n = len(center)
    return [
        Ellipsoid(
            center=tuple(c + radius * x for c, x in zip(center, row[5 : 5 + n], strict=True)),
            radii=tuple(radius * r for r in row[2 : 2 + n]),
            density=density * row[1 if modified else 0],
            rotation=(0.0, 0.0, row[8]),
        )
        for row in _HEAD
    ]
