"""A physical camera as kernels take it, and rays through its boxes."""

import math
from typing import NamedTuple

import numpy as np

from conetomo.camera.kernels.draws import Vector
from conetomo.kernels.jit import inner, kernel
from conetomo.model.arrays import Array
from conetomo.model.camera import LEAST_KEV, MOST_KEV

# The columns of a box: its corners, its material's number, its roles, the standard deviation of a
# hit's position, and the least deposit that it reports. Then whether it is turned, and the nine
# numbers of that rotation. The corners are along the box's own axes.
LOW, HIGH, KIND, SCATTERS, ABSORBS, BLUR, THRESHOLD = 0, 3, 6, 7, 8, 9, 10
TURNED, ROTATION, BOX = 11, 12, 21
# The columns of the attenuation coefficients. The rest of the total makes pairs.
TOTAL, PHOTO, COMPTON = range(3)
ENERGIES = 4096
_PER_LOG = (ENERGIES - 1) / math.log(MOST_KEV / LEAST_KEV)


class Matter(NamedTuple):
    boxes: Array
    resolutions: Array  # (box, pair, 2): keV and the variance there; the last pair is repeated
    coefficients: Array  # (material, energy, column) per mm, at even steps of the logarithm
    momenta: (
        Array  # (material, n): |p| / mc that the fraction (1 − i / (n − 1))³ of electrons exceed
    )


@inner
def level_of(energy: float) -> int:
    """The index of the nearest energy in the tables, whose steps are 0.26%."""
    return min(max(int(math.log(energy / LEAST_KEV) * _PER_LOG + 0.5), 0), ENERGIES - 1)


@inner
def coefficient(matter: Matter, box: int, level: int, column: int) -> float:
    return matter.coefficients[int(matter.boxes[box, KIND]), level, column]


@inner
def variance_of(matter: Matter, box: int, energy: float) -> float:
    """The variance of a measured deposit, interpolated linearly in the energy."""
    pairs, i = matter.resolutions, 0
    while i + 2 < pairs.shape[1] and pairs[box, i + 1, 0] < min(energy, pairs[box, i + 2, 0]):
        i += 1
    step = pairs[box, i + 1, 0] - pairs[box, i, 0]
    slope = (pairs[box, i + 1, 1] - pairs[box, i, 1]) / step if step else 0.0
    return max(pairs[box, i, 1] + slope * (energy - pairs[box, i, 0]), 0.0)


@inner
def inverse_of(direction: Vector) -> Vector:
    return (
        1 / (direction[0] if abs(direction[0]) > 1e-30 else 1e-30),
        1 / (direction[1] if abs(direction[1]) > 1e-30 else 1e-30),
        1 / (direction[2] if abs(direction[2]) > 1e-30 else 1e-30),
    )


@inner
def moved(point: Vector, direction: Vector, length: float) -> Vector:
    return (
        point[0] + length * direction[0],
        point[1] + length * direction[1],
        point[2] + length * direction[2],
    )


@inner
def towards(point: Vector, other: Vector) -> tuple[Vector, float]:
    """The direction from one point to the other, and their distance."""
    x, y, z = other[0] - point[0], other[1] - point[1], other[2] - point[2]
    length = math.sqrt(x * x + y * y + z * z + 1e-60)
    return (x / length, y / length, z / length), length


@inner
def row_of(array: Array, i: int) -> Vector:
    return float(array[i, 0]), float(array[i, 1]), float(array[i, 2])


@inner
def _rotated(boxes: Array, box: int, v: Vector, row: int, column: int) -> Vector:
    """By the rotation or its transpose, whose rows and columns lie so many numbers apart."""
    if not boxes[box, TURNED]:
        return v[0], v[1], v[2]
    x, y, z = ROTATION, ROTATION + row, ROTATION + 2 * row
    return (
        boxes[box, x] * v[0] + boxes[box, x + column] * v[1] + boxes[box, x + 2 * column] * v[2],
        boxes[box, y] * v[0] + boxes[box, y + column] * v[1] + boxes[box, y + 2 * column] * v[2],
        boxes[box, z] * v[0] + boxes[box, z + column] * v[1] + boxes[box, z + 2 * column] * v[2],
    )


@inner
def along_box(boxes: Array, box: int, vector: Vector) -> Vector:
    """From the camera's axes to the box's."""
    return _rotated(boxes, box, vector, 1, 3)


@inner
def along_camera(boxes: Array, box: int, vector: Vector) -> Vector:
    return _rotated(boxes, box, vector, 3, 1)


@inner
def crossing(boxes: Array, box: int, point: Vector, inverse: Vector) -> tuple[float, float]:
    """The distances at which a ray enters and leaves the box. It misses unless entry < exit."""
    if boxes[box, TURNED]:
        direction = along_box(boxes, box, (1 / inverse[0], 1 / inverse[1], 1 / inverse[2]))
        point, inverse = along_box(boxes, box, point), inverse_of(direction)
    ax, bx = (boxes[box, 0] - point[0]) * inverse[0], (boxes[box, 3] - point[0]) * inverse[0]
    ay, by = (boxes[box, 1] - point[1]) * inverse[1], (boxes[box, 4] - point[1]) * inverse[1]
    az, bz = (boxes[box, 2] - point[2]) * inverse[2], (boxes[box, 5] - point[2]) * inverse[2]
    return (
        max(max(min(ax, bx), min(ay, by)), max(min(az, bz), 0.0)),
        min(min(max(ax, bx), max(ay, by)), max(az, bz)),
    )


@inner
def depth_of(matter: Matter, point: Vector, direction: Vector, length: float, level: int) -> float:
    """The optical depth along that length of a ray."""
    inverse, depth = inverse_of(direction), 0.0
    for box in range(len(matter.boxes)):
        enter, leave = crossing(matter.boxes, box, point, inverse)
        depth += max(min(leave, length) - enter, 0.0) * coefficient(matter, box, level, TOTAL)
    return depth


@inner
def nearest_box(boxes: Array, point: Vector, role: int) -> tuple[int, float]:
    """The nearest box with that role, and the point's distance outside it."""
    best, least = 0, np.inf
    for box in range(len(boxes)):
        apart2, own = 0.0, along_box(boxes, box, point)
        for d in range(3):
            apart2 += max(boxes[box, LOW + d] - own[d], own[d] - boxes[box, HIGH + d], 0.0) ** 2
        if boxes[box, role] and apart2 < least:
            best, least = box, apart2
    return best, math.sqrt(least)


@inner
def clamped(boxes: Array, box: int, point: Vector) -> Vector:
    """The nearest point inside the box, since a measured hit may lie a little outside."""
    own = along_box(boxes, box, point)
    inside = (
        min(max(own[0], boxes[box, 0]), boxes[box, 3]),
        min(max(own[1], boxes[box, 1]), boxes[box, 4]),
        min(max(own[2], boxes[box, 2]), boxes[box, 5]),
    )
    return along_camera(boxes, box, inside)


@kernel
def camera_transmission(matter: Matter, vertices: Array, points: Array, energy: float) -> Array:
    """The fraction of the photons from each point that reach each vertex, as (vertex, point)."""
    out, level = np.empty((len(vertices), len(points))), level_of(energy)
    for v in range(len(vertices)):
        vertex = row_of(vertices, v)
        vertex = clamped(matter.boxes, nearest_box(matter.boxes, vertex, SCATTERS)[0], vertex)
        for p in range(len(points)):
            direction, length = towards(vertex, row_of(points, p))
            out[v, p] = math.exp(-depth_of(matter, vertex, direction, length, level))
    return out
