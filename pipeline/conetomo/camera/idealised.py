"""The sensitivity of an idealised camera, up to a constant.

It is the mean of KN(θ) / (|u − x|² |w − u|²) over points u in the scatterers and w in the
absorbers. That is smooth in x, so it is taken on a coarse grid and interpolated.
"""

import math

import numpy as np

from conetomo.camera.scattering import klein_nishina
from conetomo.kernels.jit import kernel
from conetomo.model.arrays import Array
from conetomo.model.boxes import Boxes, Crystals
from conetomo.model.camera import Camera
from conetomo.model.field import Field, Nodes
from conetomo.model.grid import Grid

_PAIRS = 2**13
_NODES = 25


def camera_sensitivity(
    camera: Camera, energy: float, angles: tuple[float, float], grid: Grid
) -> Field:
    """The sensitivity, with a peak of 1, for photons of that energy and range of angles."""
    from scipy.stats import qmc

    unit = qmc.Sobol(8, seed=0).random(_PAIRS)
    first, second = _fill(camera.scatterer, unit[:, :4]), _fill(camera.absorber, unit[:, 4:])
    lever = np.linalg.norm(second - first, axis=0)
    weights = (lever >= camera.min_distance) / np.maximum(lever, camera.min_distance) ** 2
    outgoing = (second - first) / np.maximum(lever, camera.min_distance)

    nodes, limits = Nodes.of(grid, _NODES), (math.cos(angles[1]), math.cos(angles[0]))
    nearest = max(camera.min_distance, grid.spacing.min()) ** 2
    coarse = _average(nodes.points, first, outgoing, weights, float(energy), limits, nearest)
    return nodes.inverse_square(coarse, 1 / (coarse.max() or 1))


def _fill(boxes: Boxes, unit: Array) -> Array:
    """Rows of x, y, z in the boxes, from points of the unit 4-cube: the first picks the box."""
    crystals = Crystals.of(boxes)
    fractions = np.cumsum(crystals.volumes)
    box = np.searchsorted(fractions, unit[:, 0] * fractions[-1])
    return np.ascontiguousarray(crystals.points(box, unit[:, 1:]).T)


@kernel
def _average(
    points: Array,
    first: Array,
    outgoing: Array,
    weights: Array,
    energy: float,
    limits: tuple[float, float],
    nearest: float,
) -> Array:
    out = np.empty(len(points))
    for p in range(len(points)):
        total = 0.0
        for i in range(len(weights)):
            x, y, z = (
                first[0, i] - points[p, 0],
                first[1, i] - points[p, 1],
                first[2, i] - points[p, 2],
            )
            flight2 = max(x * x + y * y + z * z, nearest)
            turn = (x * outgoing[0, i] + y * outgoing[1, i] + z * outgoing[2, i]) / math.sqrt(
                flight2
            )
            value = weights[i] * klein_nishina(turn, energy) / flight2
            total += value if (turn >= limits[0]) & (turn <= limits[1]) else 0.0
        out[p] = total
    return out
