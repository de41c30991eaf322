"""Integrals of a voxel image between pairs of points."""

import math

import numpy as np

from conetomo.kernels.jit import kernel
from conetomo.model.arrays import Array


@kernel
def means_along(image: Array, origin: Array, ends: Array) -> Array:
    """The image's mean on the way from one point to each other. Outside it is zero.

    The points are in voxels from the image's corner, in the order of its dimensions.
    """
    out, flat = np.zeros(len(ends)), image.ravel()
    strides = (image.shape[1] * image.shape[2], image.shape[2], 1)
    crossing, pace = np.empty(3), np.empty(3)
    left, jump = np.empty(3, np.int64), np.empty(3, np.int64)
    for e in range(len(ends)):
        at, leave = 0.0, 1.0
        for d in range(3):
            slope = ends[e, d] - origin[d]
            pace[d] = 1 / (slope if abs(slope) > 1e-12 else 1e-12)
            a, b = -origin[d] * pace[d], (image.shape[d] - origin[d]) * pace[d]
            at, leave = max(at, min(a, b)), min(leave, max(a, b))
        if at >= leave:
            continue
        voxel, total = 0, 0.0
        for d in range(3):
            index = min(max(math.floor(origin[d] + at / pace[d]), 0), image.shape[d] - 1)
            rises = pace[d] > 0
            voxel, crossing[d] = voxel + index * strides[d], (index + rises - origin[d]) * pace[d]
            left[d] = image.shape[d] - 1 - index if rises else index
            jump[d], pace[d] = strides[d] if rises else -strides[d], abs(pace[d])
        while True:
            side = int(crossing[1] < crossing[0])
            side = 2 if crossing[2] < crossing[side] else side
            until = min(max(crossing[side], at), leave)
            total, at = total + flat[voxel] * (until - at), until
            if at >= leave or left[side] == 0:
                break
            voxel, left[side] = voxel + jump[side], left[side] - 1
            crossing[side] += pace[side]
        out[e] = total
    return out
