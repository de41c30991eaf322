"""The effective area of a camera's scatterers, by the direction that photons come from.

A scatter at a vertex sends a photon along a ray. Whether that gives an event depends on where the
photon came from only through the scattering angle. So each ray is followed at a few angles, and
then serves every direction. Angles are counted by sin(θ/2).
"""

import math

import numpy as np
from numpy import float32 as f32

from conetomo.camera.kernels import selection as reasons
from conetomo.camera.kernels.boxes import (
    ABSORBS,
    THRESHOLD,
    TOTAL,
    TURNED,
    Matter,
    along_box,
    coefficient,
    crossing,
    depth_of,
    inverse_of,
    level_of,
    moved,
    row_of,
    towards,
)
from conetomo.camera.kernels.draws import Vector, start, tilted, uniform
from conetomo.camera.kernels.selection import Cuts, cosine_of, in_window, select_event
from conetomo.camera.kernels.transport import absorb, blurred, measured, scattered
from conetomo.kernels.jit import finite, inner, kernel, scalar
from conetomo.model.arrays import Array

# The bins of the scattering angle, for cuts that change sharply with it; and the trials in each.
BINS, _TRIALS = 512, 128
_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))


@kernel
def first_passes(matter: Matter, cuts: Cuts, box: int, energy: float) -> Array:
    """In each bin, the chance that the first deposit passes the cuts that rest on it alone."""
    out, state = np.zeros(BINS), np.empty(1, np.uint64)
    for i in range(BINS * _TRIALS):
        start(state, 1, i)
        cosine = 1 - 2 * ((i + 0.5) / (BINS * _TRIALS)) ** 2
        first = measured(matter, box, energy - scattered(matter, box, energy, cosine, state), state)
        reason = (
            select_event(cuts, first, np.nan, np.inf)[0] if len(cuts.lines) == 1 else reasons.KEPT
        )
        is_valid = reason == reasons.KEPT or reason == reasons.LEVER
        is_valid &= not in_window(cuts.first_vetoes, first)
        out[i // _TRIALS] += is_valid and first >= matter.boxes[box, THRESHOLD]
    return out / _TRIALS


@scalar
def _rest_passes(
    matter: Matter,
    cuts: Cuts,
    box: int,
    vertex: Vector,
    direction: Vector,
    energy: float,
    cosine: float,
    state: Array,
) -> float:
    """An estimate of the chance that the scattered photon passes the other cuts."""
    left = scattered(matter, box, energy, cosine, state)
    level, inverse, chance = level_of(left), inverse_of(direction), 0.0
    for other in range(len(matter.boxes)):
        enter, leave = crossing(matter.boxes, other, vertex, inverse)
        if not (matter.boxes[other, ABSORBS] and enter < leave):
            continue
        rate = coefficient(matter, other, level, TOTAL)
        stopped = -math.expm1(-rate * (leave - enter))
        point = moved(vertex, direction, enter - math.log1p(-stopped * uniform(state)) / rate)
        ends = blurred(matter, box, vertex, state), blurred(matter, other, point, state)
        lever = towards(ends[0], ends[1])[1]
        if not cuts.lever[0] <= lever <= cuts.lever[1]:
            continue
        first = measured(matter, box, energy - left, state)
        second = absorb(matter, other, point, direction, left, state)
        passes = second >= matter.boxes[other, THRESHOLD] and in_window(
            cuts.windows, first + second
        )
        passes &= not in_window(cuts.second_vetoes, second)
        if passes and len(cuts.lines) != 1:
            reason = select_event(cuts, first, first + second, lever)[0]
            passes = reason == reasons.KEPT and cosine_of(first, energy) >= -1
        if passes:
            chance += stopped * math.exp(-depth_of(matter, vertex, direction, enter, level))
    return chance


@inner
def ray_of(axis: Vector, least: float, i: int, count: int, shift: float, turn: float) -> Vector:
    """One ray of a Fibonacci lattice that fills the cone of that cosine."""
    cosine, azimuth = 1 - (1 - least) * (i + shift) / count, i * _GOLDEN_ANGLE + turn
    sine = math.sqrt(max(1 - cosine * cosine, 0.0))
    return tilted(axis, cosine, sine * math.cos(azimuth), sine * math.sin(azimuth))


@inner
def _cone_to(sphere: Array, vertex: Vector) -> tuple[Vector, float]:
    axis, apart = towards(vertex, (sphere[0], sphere[1], sphere[2]))
    if apart <= sphere[3]:
        return (0.0, 0.0, 1.0), -1.0
    return axis, math.sqrt(1 - (sphere[3] / apart) ** 2)


@inner
def _meets_absorber(boxes: Array, vertex: Vector, direction: Vector) -> bool:
    inverse, meets = inverse_of(direction), False
    for box in range(len(boxes)):
        enter, leave = crossing(boxes, box, vertex, inverse)
        meets |= boxes[box, ABSORBS] > 0 and enter < leave
    return meets


@kernel
def fraction_meeting(boxes: Array, sphere: Array, vertices: Array, rays: int) -> float:
    """The fraction of the rays towards the absorbers' bounding sphere that meet an absorber."""
    met = 0
    for v in range(len(vertices)):
        vertex = row_of(vertices, v)
        axis, least = _cone_to(sphere, vertex)
        for i in range(rays):
            met += _meets_absorber(boxes, vertex, ray_of(axis, least, i, rays, 0.5, float(v)))
    return met / (rays * len(vertices))


@kernel
def areas(
    matter: Matter,
    cuts: Cuts,
    energy: float,
    sphere: Array,
    vertices: Array,
    boxes: Array,
    weights: Array,
    laws: Array,
    sizes: tuple[int, int],
    seed: int,
    middle: Array,
    directions: Array,
) -> Array:
    """The effective area in mm² of these vertices together, for each column of `directions`.

    Each vertex has a box, and a weight: the Compton cross section in mm² that it stands for. `laws`
    has each box's probability per solid angle, by bin. `sizes` has the numbers of rays and of
    angles. `middle` is the grid's centre and then the least distance to it. Boxes attenuate only
    between the vertex and that point, so those behind the object cast no shadow.
    """
    (rays, angles), count = sizes, directions.shape[1]
    state, level = np.empty(1, np.uint64), level_of(energy)
    out, seen, depths = np.zeros(count), np.empty(count, f32), np.empty(count, f32)
    chances, table, bins = np.empty(angles), np.empty(BINS, f32), np.empty(count, np.uint32)
    inverses = (1 / np.where(np.abs(directions) > 1e-12, directions, 1e-12)).astype(f32)
    turned = np.empty_like(inverses)
    for v in range(len(vertices)):
        start(state, seed, v)
        vertex, shift, turn = row_of(vertices, v), uniform(state), 7 * uniform(state)
        axis, least = _cone_to(sphere, vertex)
        seen[:] = 0
        for i in range(rays):
            direction = ray_of(axis, least, i, rays, shift, turn)
            if not _meets_absorber(matter.boxes, vertex, direction):
                continue
            for a in range(angles):
                cosine = 1 - 2 * (max(a, 0.25) / (angles - 1)) ** 2
                chances[a] = _rest_passes(
                    matter, cuts, boxes[v], vertex, direction, energy, cosine, state
                )
            for b in range(BINS):
                at = (b + 0.5) / BINS * (angles - 1)
                low, high = chances[int(at)], chances[int(at) + 1]
                table[b] = laws[boxes[v], b] * (low + (at - int(at)) * (high - low))
            _add_ray(
                directions,
                (f32(direction[0]), f32(direction[1]), f32(direction[2])),
                table,
                bins,
                seen,
            )
        depths[:], reach = 0, max(towards(vertex, (middle[0], middle[1], middle[2]))[1], middle[3])
        for box in range(len(matter.boxes)):
            rate, own = coefficient(matter, box, level, TOTAL), inverses
            if matter.boxes[box, TURNED]:
                own = turned
                if box == 0 or (matter.boxes[box, TURNED:] != matter.boxes[box - 1, TURNED:]).any():
                    _turn_inverses(matter.boxes, box, directions, turned)
            origin = along_box(matter.boxes, box, vertex)
            _add_depths(matter.boxes, box, origin, rate, reach, own, depths)
        scale = weights[v] * 2 * math.pi * (1 - least) / rays
        for d in range(count):
            out[d] += scale * seen[d] * math.exp(-depths[d])
    return out


@kernel
def _turn_inverses(boxes: Array, box: int, directions: Array, out: Array) -> None:
    for d in range(directions.shape[1]):
        own = along_box(boxes, box, row_of(directions.T, d))
        for c in range(3):
            out[c, d] = 1 / (own[c] if abs(own[c]) > 1e-12 else 1e-12)


@finite
def _add_ray(
    directions: Array, direction: tuple[f32, ...], table: Array, bins: Array, out: Array
) -> None:
    """A direction points to the source, so the photon arrives against it."""
    for d in range(len(out)):
        along = (
            directions[0, d] * direction[0]
            + directions[1, d] * direction[1]
            + directions[2, d] * direction[2]
        )
        bins[d] = np.int32(math.sqrt(max(f32(0.5) + f32(0.5) * along, f32(0))) * f32(BINS - 0.01))
    for d in range(len(out)):
        out[d] += table[bins[d]]


@finite
def _add_depths(
    boxes: Array, box: int, vertex: Vector, rate: float, reach: float, inverses: Array, out: Array
) -> None:
    x0, x1 = f32(boxes[box, 0] - vertex[0]), f32(boxes[box, 3] - vertex[0])
    y0, y1 = f32(boxes[box, 1] - vertex[1]), f32(boxes[box, 4] - vertex[1])
    z0, z1 = f32(boxes[box, 2] - vertex[2]), f32(boxes[box, 5] - vertex[2])
    for d in range(len(out)):
        x, y, z = inverses[0, d], inverses[1, d], inverses[2, d]
        enter = max(max(min(x0 * x, x1 * x), min(y0 * y, y1 * y)), max(min(z0 * z, z1 * z), f32(0)))
        leave = min(min(max(x0 * x, x1 * x), max(y0 * y, y1 * y)), max(z0 * z, z1 * z))
        out[d] += f32(rate) * max(min(leave, f32(reach)) - enter, f32(0))
