"""Functions of direction on a square of nodes: an octahedron, unfolded.

Its edges lie in the planes of the axes, where the outline of a box has its kinks.
"""

import math

import numpy as np

from conetomo.camera.kernels.boxes import row_of, towards
from conetomo.camera.kernels.draws import Vector
from conetomo.kernels.jit import inner, kernel
from conetomo.model.arrays import Array

SIDE = 65


def nodes(side: int = SIDE) -> Array:
    """The directions of the nodes, as rows of x, y and z."""
    u, v = (a.ravel() for a in np.meshgrid(*[np.linspace(-1, 1, side)] * 2, indexing="ij"))
    z = 1 - np.abs(u) - np.abs(v)
    x, y = (np.where(z < 0, np.copysign(1 - np.abs(b), a), a) for a, b in ((u, v), (v, u)))
    return np.array([x, y, z]) / np.sqrt(x * x + y * y + z * z)


@inner
def value_at(tables: Array, row: int, direction: Vector, side: int) -> float:
    scale = 1 / (abs(direction[0]) + abs(direction[1]) + abs(direction[2]) + 1e-300)
    u, v = direction[0] * scale, direction[1] * scale
    if direction[2] < 0:
        u, v = math.copysign(1 - abs(v), u), math.copysign(1 - abs(u), v)
    u, v = (u + 1) * ((side - 1) / 2), (v + 1) * ((side - 1) / 2)
    i, j = min(int(u), side - 2), min(int(v), side - 2)
    at, u, v = i * side + j, u - i, v - j
    low = tables[row, at] + v * (tables[row, at + 1] - tables[row, at])
    high = tables[row, at + side] + v * (tables[row, at + side + 1] - tables[row, at + side])
    return low + u * (high - low)


@kernel
def values_at(tables: Array, directions: Array) -> Array:
    """Each table interpolated at each direction, as (table, direction)."""
    out = np.empty((len(tables), len(directions)))
    for row in range(len(tables)):
        for d in range(len(directions)):
            out[row, d] = value_at(tables, row, row_of(directions, d), SIDE)
    return out


@kernel
def solid_fractions(areas: Array, centers: Array, nearest: float, points: Array) -> Array:
    """Σ area / 4πr² over patches with those centres: the chance of an event, for each point."""
    out = np.zeros(len(points))
    for patch in range(len(areas)):
        center = row_of(centers, patch)
        for p in range(len(points)):
            direction, length = towards(center, row_of(points, p))
            out[p] += value_at(areas, patch, direction, SIDE) / max(length, nearest) ** 2
    return out / (4 * math.pi)
