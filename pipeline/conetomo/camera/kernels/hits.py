"""What a physical camera says of measured hits, which are in its own frame."""

import math

import numpy as np

from conetomo.camera.kernels.boxes import (
    ABSORBS,
    COMPTON,
    KIND,
    SCATTERS,
    TOTAL,
    Matter,
    along_camera,
    clamped,
    coefficient,
    crossing,
    depth_of,
    inverse_of,
    level_of,
    moved,
    nearest_box,
    row_of,
    towards,
    variance_of,
)
from conetomo.camera.kernels.draws import deflected, start, uniform
from conetomo.camera.kernels.transport import absorb, detect, fly
from conetomo.kernels.jit import kernel
from conetomo.model.arrays import Array

# The bins of the fraction of its energy that an escaping photon deposits.
DEPOSIT_BINS = 32
# A measured hit may lie outside its box by this many standard deviations, and so many mm more.
STRAYING, SLACK = 5.0, 2.0


@kernel
def boxes_of(boxes: Array, points: Array, role: int) -> tuple[Array, Array]:
    """For each point, the nearest box with that role, and the distance outside it."""
    found, apart = np.empty(len(points), np.int64), np.empty(len(points))
    for i in range(len(points)):
        found[i], apart[i] = nearest_box(boxes, row_of(points, i), role)
    return found, apart


@kernel
def variances_of(matter: Matter, boxes: Array, deposits: Array) -> Array:
    out = np.empty(len(boxes))
    for i in range(len(boxes)):
        out[i] = variance_of(matter, boxes[i], deposits[i])
    return out


@kernel
def likely_levers(boxes: Array, vertices: Array, axes: Array, least: float) -> Array:
    """Estimated lever arms: to the middle of the first absorber along the axis, or the nearest."""
    out = np.empty(len(vertices))
    for i in range(len(vertices)):
        vertex, best = row_of(vertices, i), np.inf
        inverse = inverse_of((-axes[i, 0], -axes[i, 1], -axes[i, 2]))
        for box in range(len(boxes)):
            enter, leave = crossing(boxes, box, vertex, inverse)
            if boxes[box, ABSORBS] and max(enter, least) < leave:
                best = min(best, (max(enter, least) + leave) / 2)
        out[i] = best if best < np.inf else max(nearest_box(boxes, vertex, ABSORBS)[1], least, 1.0)
    return out


@kernel
def path_chances(
    matter: Matter, ends: Array, boxes: Array, rays: Array, energies: Array, lefts: Array
) -> Array:
    """The probability that a photon reaches the first hit, scatters, and next interacts at the
    second.
    """
    out = np.empty(len(lefts))
    for i in range(len(lefts)):
        level = level_of(energies[i])
        first = clamped(matter.boxes, boxes[0, i], row_of(ends[0], i))
        direction, lever = towards(first, clamped(matter.boxes, boxes[1, i], row_of(ends[1], i)))
        after = level_of(max(lefts[i], 1.0))
        back, length = towards((0.0, 0.0, 0.0), row_of(rays, i))
        depth = depth_of(matter, first, back, length, level)
        depth += depth_of(matter, first, direction, lever, after)
        rates = coefficient(matter, boxes[0, i], level, COMPTON)
        out[i] = (
            rates * coefficient(matter, boxes[1, i], after, TOTAL) * math.exp(-min(depth, 60.0))
        )
    return out


@kernel
def round_cones(matter: Matter, cones: Array, turns: Array, reach: float) -> Array:
    """The transmission round cones. A row has a vertex, an axis, an angle, an energy and a unit
    vector across the axis.
    """
    out, cosines, sines = np.empty((len(cones), len(turns))), np.cos(turns), np.sin(turns)
    for i in range(len(cones)):
        vertex, axis, a = row_of(cones, i), row_of(cones[:, 3:], i), row_of(cones[:, 8:], i)
        vertex = clamped(matter.boxes, nearest_box(matter.boxes, vertex, SCATTERS)[0], vertex)
        b = (
            axis[1] * a[2] - axis[2] * a[1],
            axis[2] * a[0] - axis[0] * a[2],
            axis[0] * a[1] - axis[1] * a[0],
        )
        middle, sine = moved((0.0, 0.0, 0.0), axis, math.cos(cones[i, 6])), math.sin(cones[i, 6])
        level = level_of(cones[i, 7])
        for t in range(len(turns)):
            direction = moved(moved(middle, a, sine * cosines[t]), b, sine * sines[t])
            out[i, t] = math.exp(-min(depth_of(matter, vertex, direction, reach, level), 30.0))
    return out


@kernel
def hits_from(
    matter: Matter, energy: float, sources: Array, aim: Array, radius: float, count: int, seed: int
) -> Array:
    """Of so many photons from those points towards a sphere: rows of two hits, and the point."""
    found, state, level = np.empty((count // 4, 11)), np.empty(1, np.uint64), level_of(energy)
    kept, out = 0, np.empty(8)
    for i in range(count):
        start(state, seed, i)
        point = row_of(sources, i % len(sources))
        axis, apart = towards(point, (aim[0], aim[1], aim[2]))
        least = math.sqrt(1 - (radius / apart) ** 2) if apart > radius else -1.0
        direction = deflected(axis, 1 - (1 - least) * uniform(state), state)
        if kept < len(found) and detect(matter, point, direction, energy, level, state, out):
            for c in range(11):
                found[kept, c] = out[c] if c < 8 else point[c - 8]
            kept += 1
    return found[:kept].copy()


@kernel
def deposit_counts(matter: Matter, energies: Array, trials: int) -> Array:
    """Histograms (material, energy, bin) of what scattered photons deposit once they hit an
    absorber.

    The last bin is for full absorption.
    """
    out, state = (
        np.zeros((len(matter.momenta), len(energies), DEPOSIT_BINS + 1)),
        np.empty(1, np.uint64),
    )
    ends = np.empty((2, 3))
    roles = [np.flatnonzero(matter.boxes[:, role]) for role in (SCATTERS, ABSORBS)]
    for e in range(len(energies)):
        level, found = level_of(energies[e]), 0
        for trial in range(50 * trials):
            start(state, e, trial)
            for end in range(2):
                box = roles[end][int(uniform(state) * len(roles[end]))]
                for d in range(3):
                    low, high = matter.boxes[box, d], matter.boxes[box, 3 + d]
                    ends[end, d] = low + uniform(state) * (high - low)
                ends[end, 0], ends[end, 1], ends[end, 2] = along_camera(
                    matter.boxes, box, row_of(ends, end)
                )
            vertex = row_of(ends, 0)
            direction = towards(vertex, row_of(ends, 1))[0]
            box, length = fly(matter, vertex, direction, level, state)
            if box < 0 or not matter.boxes[box, ABSORBS]:
                continue
            fraction = (
                absorb(matter, box, moved(vertex, direction, length), direction, energies[e], state)
                / energies[e]
            )
            out[
                int(matter.boxes[box, KIND]),
                e,
                min(int((fraction + 1e-9) * DEPOSIT_BINS), DEPOSIT_BINS),
            ] += 1
            found += 1
            if found == trials:
                break
    return out
