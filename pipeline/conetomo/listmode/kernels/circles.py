"""The sums of maps of the whole sphere round events' circles, and the adjoint of those sums.

A map has rows of equal steps in the polar angle, and twice as many columns. Each component of the
ARM kernel has one, and they lie one after another in a flat array.
"""

import math

import numpy as np
from numpy import float32 as f32
from numpy import uint64 as u64

from conetomo.camera.cone_transmission import SERIES
from conetomo.kernels import lanes
from conetomo.kernels.jit import finite, kernel
from conetomo.kernels.lanes import WIDTH, if_below, load, store
from conetomo.listmode.kernels.arcs import BACK, BOTH, FORWARD
from conetomo.listmode.kernels.sorting import COSINE, LEAN, MIXTURE
from conetomo.model.arrays import Array

# A cone's row starts with a unit vector across its axis, and the axis. It ends with the Fourier
# series of the root of the camera's transmission, in the azimuth from that vector.
# If the Earth hides a part of the sky, the zenith and the cosine of the limb come before the
# series.
HORIZON = 4
# The columns of a component: its map's first index, its rows, the most distance between samples in
# radians, and by how much its variance exceeds the first one's.
START, ROWS, STEP, WIDER = range(4)


@kernel
def project(
    mode: int,
    events: Array,
    components: Array,
    maps: Array,
    values: Array,
    counted: Array,
    out: Array,
) -> None:
    """As `arcs.project`."""
    terms, most = events.shape[1], int(2 * math.pi / components[0, STEP]) // WIDTH + 1
    # Row n has the sines and cosines for a circle of n + 1 runs, one after the other.
    turns = np.zeros((most, 2, most * WIDTH), f32)
    for runs in range(1, most + 1):
        angles = (np.arange(runs * WIDTH) + 0.5) * (2 * math.pi / (runs * WIDTH))
        turns[runs - 1, 0, : runs * WIDTH], turns[runs - 1, 1, : runs * WIDTH] = (
            np.cos(angles),
            np.sin(angles),
        )
    size = terms * len(components) * most * WIDTH
    pixels, weights, ends = (
        np.empty(size, np.uint32),
        np.empty(size, f32),
        np.zeros(terms + 1, np.int64),
    )
    starts = np.zeros((terms, len(components) + 1), np.int64)
    for event in range(len(events)):
        total = values[event]
        for term in range(terms):
            at = starts[term, 0] = ends[term]
            for component in range(len(components)):
                if events[event, term, MIXTURE + component] > 0:
                    at = _sample(
                        events, event, term, components, component, turns, at, pixels, weights
                    )
                starts[term, component + 1] = at
                if mode != BACK:
                    first = int(components[component, START])
                    total += _sum(
                        maps, term % len(maps), first, starts[term, component], at, pixels, weights
                    )
            ends[term + 1] = at
        value = total
        if mode != BACK:
            values[event] = total if mode == FORWARD or total > 1e-30 else 0
            value = counted[event] / total if mode == BOTH and total > 1e-30 else 0
        for term in range(terms if value else 0):
            for component in range(len(components)):
                span = (starts[term, component], starts[term, component + 1])
                _add(
                    out,
                    term % len(out),
                    int(components[component, START]),
                    span,
                    pixels,
                    weights,
                    f32(value),
                )


@finite
def _sample(
    events: Array,
    event: int,
    term: int,
    components: Array,
    component: int,
    turns: Array,
    at: int,
    pixels: Array,
    weights: Array,
) -> int:
    """Append a circle's pixels and weights. Returns where they end."""
    row = events[event, term]
    cosine = f32(
        min(max(row[COSINE] + row[LEAN] * components[component, WIDER], -0.999999), 0.999999)
    )
    sine, rows = math.sqrt(f32(1) - cosine * cosine), components[component, ROWS]
    runs = min(int(2 * math.pi * sine / (components[component, STEP] * WIDTH)) + 1, len(turns))
    ax, ay, az = sine * row[0], sine * row[1], sine * row[2]
    bx, by, bz = row[4] * az - row[5] * ay, row[5] * ax - row[3] * az, row[3] * ay - row[4] * ax
    weight, series = (
        row[MIXTURE + component] * sine * (2 * math.pi / (runs * WIDTH)),
        len(row) - SERIES,
    )
    first, horizon = (runs - 1) * 2 * turns.shape[2], MIXTURE + len(components)
    for place in range(first, first + runs * WIDTH, WIDTH):
        c, s = load(turns, place), load(turns, place + turns.shape[2])
        x, y = c * ax + s * bx + cosine * row[3], c * ay + s * by + cosine * row[4]
        z = c * az + s * bz + cosine * row[5]
        polar = _quarter(lanes.absolute(z), lanes.sqrt(x * x + y * y + 1e-20))
        turn = _quarter(lanes.absolute(x), lanes.absolute(y))
        polar, turn = if_below(z, 0, 1 - polar, polar), if_below(x, 0, 1 - turn, turn)
        turn = if_below(y, 0, 2 - turn, turn)
        line = lanes.least(lanes.floor(polar * rows), rows - 1)
        column = lanes.least(lanes.floor(turn * rows), 2 * rows - 1)
        store(pixels, at, line * (2 * rows) + column)
        root = c * row[series + 1] + s * row[series + 2] + row[series]
        root += (c * c - s * s) * row[series + 3] + c * s * (2 * row[series + 4])
        if horizon < series:
            height = x * row[horizon] + y * row[horizon + 1] + z * row[horizon + 2]
            root = if_below(height, row[horizon + 3], 0 * root, root)
        store(weights, at, root * root * weight)
        at += WIDTH
    return at


@finite
def _quarter(x: Array, y: Array) -> Array:
    """The angle of a point of the first quadrant, over π. Abramowitz and Stegun's 4.4.47."""
    t = lanes.least(x, y) / lanes.most(lanes.most(x, y), 1e-20)
    u = t * t
    angle = t * (0.999866 + u * (u * (0.180141 + u * (u * 0.0208351 - 0.085133)) - 0.3302995))
    return if_below(x, y, 0.5 - angle * (1 / math.pi), angle * (1 / math.pi))


@finite
def _sum(
    maps: Array, line: int, first: int, start: int, stop: int, pixels: Array, weights: Array
) -> float:
    total = f32(0)
    for i in range(u64(start), u64(stop)):
        total += weights[i] * maps[u64(line), u64(first) + pixels[i]]
    return float(total)


@finite
def _add(
    maps: Array,
    line: int,
    first: int,
    span: tuple[int, int],
    pixels: Array,
    weights: Array,
    value: f32,
) -> None:
    for i in range(u64(span[0]), u64(span[1])):
        maps[u64(line), u64(first) + pixels[i]] += value * weights[i]
