"""Standard sets of points about the origin, as arrays of shape (point, component)."""

import numpy as np

from conetomo.errors import InputError
from conetomo.model.arrays import Array


def circle(count: int, half: bool = False) -> Array:
    """Evenly spaced points on the unit circle, or on its upper half, anticlockwise from +x."""
    azimuth = np.arange(count) * (np.pi if half else 2 * np.pi) / count
    return np.stack([np.cos(azimuth), np.sin(azimuth)], axis=1)


def square(count: int) -> Array:
    """Evenly spaced points round the square [−1, 1]², anticlockwise from a corner."""
    corners = np.array([[1, -1], [1, 1], [-1, 1], [-1, -1], [1, -1]], dtype=float)
    along = np.arange(count) * 4 / count
    return np.stack([np.interp(along, np.arange(5), side) for side in corners.T], axis=1)


def fibonacci(count: int, half: bool = False) -> Array:
    """A golden-angle spiral of equal-area points on the unit sphere, or on its half z > 0."""
    index = np.arange(count)
    height = 1 - (index + 0.5) * (1 if half else 2) / count
    return _on_sphere(height, index * np.pi * (3 - np.sqrt(5)))


def latitude_longitude(count: int, half: bool = False) -> Array:
    """A mesh that is even in polar angle and azimuth, as near square as `count` allows."""
    ideal = np.sqrt(count / (4 if half else 2))
    fitting = [n for n in range(1, int(2 * ideal) + 1) if count % n == 0 and n >= ideal / 2]
    if not fitting:
        rows = round(ideal)
        raise InputError(
            f"{count} points do not make a latitude-longitude mesh: the count must be rows × "
            f"columns, such as {rows * round(count / rows)}."
        )
    rows = min(fitting, key=lambda n: abs(np.log(n / ideal)))
    columns = count // rows
    polar = (np.arange(rows) + 0.5) * (np.pi / 2 if half else np.pi) / rows
    azimuth = np.arange(columns) * 2 * np.pi / columns
    return _on_sphere(np.repeat(np.cos(polar), columns), np.tile(azimuth, rows))


def _on_sphere(height: Array, azimuth: Array) -> Array:
    ring = np.sqrt(1 - height**2)
    return np.stack([ring * np.cos(azimuth), ring * np.sin(azimuth), height], axis=1)
