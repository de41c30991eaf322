"""The sum of area / 4πr² over many places of a camera, by a tree (Barnes and Hut, 1986).

Node n has the children 2n + 1 and 2n + 2. Each has a centre, an RMS radius, and a table of its area
times its seconds, by direction in the object's frame.
"""

import math

import numpy as np

from conetomo.camera.kernels.boxes import row_of, towards
from conetomo.camera.kernels.octahedron import SIDE, value_at
from conetomo.kernels.jit import kernel
from conetomo.model.arrays import Array

# A node counts as one place if its radius is below this fraction of its distance.
_OPENING = 0.1


@kernel
def leaf_tables(
    areas: Array, patches: Array, rotations: Array, seconds: Array, directions: Array
) -> Array:
    """`patches`, `rotations` and `seconds` have a row for each leaf, of the samples in it."""
    out = np.zeros((len(patches), len(directions)), np.float32)
    for leaf in range(len(patches)):
        for i in range(patches.shape[1]):
            r = rotations[leaf, i]
            for d in range(len(directions) if seconds[leaf, i] else 0):
                x, y, z = row_of(directions, d)
                own = (
                    r[0, 0] * x + r[1, 0] * y + r[2, 0] * z,
                    r[0, 1] * x + r[1, 1] * y + r[2, 1] * z,
                    r[0, 2] * x + r[1, 2] * y + r[2, 2] * z,
                )
                out[leaf, d] += seconds[leaf, i] * value_at(areas, patches[leaf, i], own, SIDE)
    return out


@kernel
def tree_sums(
    tables: Array, centers: Array, radii: Array, nearest: float, x: Array, y: Array, z: Array
) -> Array:
    """At the points of a grid with those coordinates. No distance counts as below `nearest`."""
    out, waiting = np.empty((len(z), len(y), len(x))), np.empty(64, np.int64)
    side = round(math.sqrt(tables.shape[1]))
    for k, j, i in np.ndindex(out.shape):
        total, count, waiting[0] = 0.0, 1, 0
        while count:
            count -= 1
            node = waiting[count]
            direction, length = towards(
                row_of(centers, node), (float(x[i]), float(y[j]), float(z[k]))
            )
            if radii[node] > _OPENING * length and 2 * node + 2 < len(radii):
                waiting[count], waiting[count + 1], count = 2 * node + 1, 2 * node + 2, count + 2
            else:
                least = max(length, nearest, radii[node])
                total += value_at(tables, node, direction, side) / (least * least)
        out[k, j, i] = total / (4 * math.pi)
    return out
