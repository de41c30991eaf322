"""The projector for vertices within the grid: each cone's surface, sampled in blurred images.

It has the matrix of `cones`. A cone is the thicker the farther it reaches, so its sum is that of a
thin cone through an image that is blurred the more. The pyramid has the image at a series of blurs,
each on a lattice that is as coarse as its blur allows. A cone is sampled on rings, about two widths
apart, so its cost hardly depends on the size of the grid.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy import float32 as f32
from numpy import uint64 as u64

from conetomo.camera.arm_kernel import AREA, VARIANCE
from conetomo.kernels.jit import finite, inner, kernel
from conetomo.listmode.kernels.arcs import BACK, BOTH, FORWARD
from conetomo.listmode.kernels.cones import ACROSS, CONE, FOURIER, SKEW, Projector
from conetomo.listmode.kernels.sorting import circle_gain
from conetomo.model.arrays import Array
from conetomo.model.grid import Grid

# The distance between samples, in widths of the cone; and the ratio of two levels' variances.
STEP, _RATIO = 2.0, 2**0.45
# A Gaussian that adds less to its event's peak than another has its samples up to so far apart.
_LONGEST_STEP = 3.0
# The variance of a blur, for a width of 1. It gives the peak of a Gaussian that is cut off at 3 σ.
_CORE = 0.97
# A ring has a multiple of 8 samples, and at most so many multiples.
_MOST_RUNS = 256
# The widest blur serves out to this distance, in the projector's unit.
_FARTHEST = 30.0
# The columns of a level: its first index; and along x, y and z, its first node, its nodes in a unit
# of length, and its number of nodes.
_START, _FIRST, _DENSITY, _NODES = 0, 1, 4, 7
# The variances of some Gaussians, and those of their samples at the whole numbers.
_STATED = np.geomspace(0.03, 1.2, 80)
_BELLS = np.exp(-0.5 * np.arange(-6, 7) ** 2 / _STATED[:, None])
_SAMPLED = (_BELLS * np.arange(-6, 7) ** 2).sum(axis=1) / _BELLS.sum(axis=1)


@dataclass(frozen=True)
class Pyramid(Projector):
    def _apply(self, mode: int, cones: Array, image: Array, values: Array, counts: Array) -> Array:
        grid = self.normalised().grid
        levels, images = _levels(grid, float(self.sigmas[-1])), image.reshape(-1, *grid.shape)
        blank = np.zeros((len(images), levels.size), f32)
        seen = blank if mode == BACK else levels.blurred(images)
        sizes = np.array([grid.spacing.min() ** 2 / 6, AREA / grid.spacing.prod(), self.k])
        how = (self.sigmas, sizes, levels.table, _turns())
        # One line after the other, so that fewer levels compete for the processor's cache.
        order = np.argsort(
            cones[..., CONE:].sum(axis=2).argmax(axis=1) % len(images), kind="stable"
        )
        _project(mode, cones, order, *how, seen, values, counts, blank)
        return levels.adjoint(blank, grid.shape) if mode != FORWARD else np.zeros(images.shape)


class _Levels(NamedTuple):
    """`blurs` has three matrices (node, voxel) for each level, along x, y and z."""

    table: Array
    blurs: list[list[Array]]
    size: int

    def blurred(self, images: Array) -> Array:
        out, images = np.empty((len(images), self.size), f32), images.astype(f32, copy=False)
        for start, (x, y, z) in zip(self.table[:, _START].astype(int), self.blurs, strict=True):
            level = (z @ images.reshape(*images.shape[:2], -1)).reshape(-1, images.shape[-1])
            level = y @ (level @ x.T).reshape(-1, y.shape[1], len(x))
            out[:, start : start + level.size // len(out)] = level.reshape(len(out), -1)
        return out

    def adjoint(self, levels: Array, shape: tuple[int, ...]) -> Array:
        out = np.zeros((len(levels), shape[0], shape[1] * shape[2]), f32)
        for start, (x, y, z) in zip(self.table[:, _START].astype(int), self.blurs, strict=True):
            if (level := levels[:, start : start + len(x) * len(y) * len(z)]).any():
                level = (y.T @ level.reshape(-1, len(y), len(x))).reshape(-1, len(x)) @ x
                out += z.T @ level.reshape(len(out), len(z), -1)
        return out.reshape(-1, *shape)


@functools.lru_cache(16)
def _levels(grid: Grid, widest: float) -> _Levels:
    least = grid.spacing.min() ** 2 / 6
    count = math.ceil(math.log(1 + (widest * _FARTHEST) ** 2 / least, _RATIO)) + 1
    rows, blurs, size = [], [], 0
    for level in range(count):
        variances = _CORE * (least * (_RATIO**level - 1) + grid.spacing**2 / 6)
        along = map(_blur, grid.centers(), grid.spacing, variances)
        matrices, firsts, steps = zip(*along, strict=True)
        rows.append([size, *firsts, *np.reciprocal(steps), *map(len, matrices)])
        blurs.append(list(matrices))
        size += math.prod(map(len, matrices))
    return _Levels(np.array(rows), blurs, size)


def _blur(centers: Array, voxel: float, variance: float) -> tuple[Array, float, float]:
    """Along one axis: the matrix, the first node, and the step between nodes.

    Interpolating between the nodes blurs too, and the matrix does the rest.
    """
    step = max(voxel, math.sqrt(variance))
    rest = max(variance - step**2 / 6, 0) / step**2
    margin = math.ceil(3 * math.sqrt(rest)) + 1
    count = math.ceil(np.ptp(centers) / step - 1e-6) + 1 + 2 * margin
    nodes = centers.mean() + step * (np.arange(count) - (count - 1) / 2)
    apart = np.abs(nodes[:, None] - centers) / step
    if step == voxel:  # a narrow Gaussian's samples have less than its variance
        rest = max(np.interp(rest, _SAMPLED, _STATED), 1e-3)
    matrix = np.exp(-0.5 * apart**2 / rest)
    matrix *= apart < margin - 0.5
    return (matrix / matrix.sum(axis=0) * (voxel / step)).astype(f32), float(nodes[0]), step


@functools.cache
def _turns() -> Array:
    """The cosines and the sines round a ring of 8 n samples, from the index 4 n (n − 1) on."""
    counts = 8 * np.arange(1, _MOST_RUNS + 1)
    angles = np.concatenate([(np.arange(n) + 0.5) * (2 * np.pi / n) for n in counts])
    return np.array([np.cos(angles), np.sin(angles)], f32)


@kernel
def _project(
    mode: int,
    cones: Array,
    order: Array,
    sigmas: Array,
    sizes: Array,
    levels: Array,
    turns: Array,
    seen: Array,
    values: Array,
    counted: Array,
    out: Array,
) -> None:
    """`sizes` has a voxel's least variance, the factor on all weights, and k.

    A sample is an index, and a column of its place between eight nodes and its weight. A run is the
    samples of one ring: where they end, where their level begins, and its number.
    """
    least, scale, power = sizes[0], sizes[1], int(sizes[2])
    lines, size, count = len(seen), seen.shape[1], 2**13 + 80  # no power of two, for the cache
    seen, out, strides = seen.ravel(), out.ravel(), levels[:, _NODES : _NODES + 2].astype(np.int64)
    strides[:, 1] *= strides[:, 0]
    indices, samples = np.empty(count, np.int32), np.empty((4, count), f32)
    runs, widths = np.empty((count, 3), np.int64), np.sqrt(sigmas**2 + least)
    for event in order:
        end = run = 0
        highest = 0.0
        for term, component in np.ndindex(cones.shape[1], len(sigmas)):
            highest = max(highest, cones[event, term, CONE + component] / widths[component])
        for term in range(cones.shape[1]):
            cone, line = cones[event, term], term % lines
            # The rings of each cone have their own offset, and round their blur their own way.
            draw = abs(float(cone[3]) * 9973.0 + float(cone[4]) * 7919.0)
            farthest = 0.0
            for d in range(3):
                farthest += (abs(cone[d]) - levels[0, _FIRST + d]) ** 2
            farthest = math.sqrt(farthest)
            for component in range(len(sigmas)):
                weight, sigma2 = scale * cone[CONE + component], sigmas[component] ** 2
                if weight == 0:
                    continue
                lower = highest * widths[component] / cone[CONE + component]
                pace = min(STEP * lower**0.25, _LONGEST_STEP)
                turn = cone[SKEW] * (sigma2 - sigmas[0] ** 2)
                angle = min(max(math.atan2(cone[7], cone[6]) + turn, 0.0), math.pi)
                cosine, sine = math.cos(angle), math.sin(angle)
                lean = -sine * cone[9] / cone[8] - cosine / 2
                r, dither = (draw - int(draw)) * pace * math.sqrt(least), 61.8 * draw
                while r < farthest * (1 + 3 * sigmas[component]):
                    width2 = sigma2 * r * r + least
                    step, dither = pace * math.sqrt(width2), dither + 0.618034
                    level = int(math.log(width2 / least) / math.log(_RATIO) + dither - int(dither))
                    level = min(level, len(levels) - 1)
                    # As on a chart, the circle moves to make up for its curvature.
                    variance = min(VARIANCE * width2 / (r * r + 1e-30), 0.25)
                    ahead = min(max(cosine + variance * lean, -1.0), 1.0)
                    aside = math.sqrt(1 - ahead * ahead)
                    number = min(int(2 * math.pi * r * aside / (8 * step)) + 1, _MOST_RUNS)
                    own = weight * (cone[8] + variance * cone[10]) * circle_gain(cosine, variance)
                    own *= r**power * step * aside * 2 * math.pi / (8 * number)
                    own /= 1 + sigma2 * (0.6 + power * (power + 2) / 2)
                    if end + 8 * number > len(indices) or run == len(runs):
                        indices = np.concatenate((indices, indices))
                        samples, runs = np.hstack((samples, samples)), np.vstack((runs, runs))
                    ring = (r * ahead, r * aside, own)
                    if _ring(cone, ring, number, levels, level, turns, indices, samples, end):
                        end, start = end + 8 * number, line * size + int(levels[level, _START])
                        runs[run, 0], runs[run, 1], runs[run, 2], run = end, start, level, run + 1
                    # The next ring lies where the rings' number, ∫ dr / step, has grown by 1.
                    r += step * (1 + pace**2 * sigma2 / 6) + pace**2 * sigma2 * r / 2
        value = values[event]
        if mode != BACK:
            values[event] += _along_runs(False, seen, strides, runs, run, indices, samples, 0.0)
        if mode == BOTH and not values[event] > 1e-30:
            values[event] = value = 0
        elif mode == BOTH:
            value = counted[event] / values[event]
        if value and mode != FORWARD:
            _along_runs(True, out, strides, runs, run, indices, samples, value)


@finite
def _along_runs(
    back: bool,
    levels: Array,
    strides: Array,
    runs: Array,
    count: int,
    indices: Array,
    samples: Array,
    value: float,
) -> float:
    """The sum of the levels at the samples; or the adjoint of that."""
    total, first = 0.0, 0
    for run in range(count):
        end, own, steps = runs[run, 0], levels[runs[run, 1] :], strides[runs[run, 2]]
        if back:
            _add(own, steps, indices, samples, first, end, f32(value))
        else:
            total += _sum(own, steps, indices, samples, first, end)
        first = end
    return total


@finite
def _ring(
    cone: Array,
    ring: tuple[float, float, float],
    number: int,
    levels: Array,
    level: int,
    turns: Array,
    indices: Array,
    out: Array,
    end: int,
) -> bool:
    """Append the samples of a ring, which has its distance along the axis, its radius and its
    weight. Those outside the level weigh 0. Returns False if they all do.
    """
    ahead, aside, weight = ring
    ux, uy, uz = cone[ACROSS], cone[ACROSS + 1], cone[ACROSS + 2]
    vx, vy, vz = (
        cone[4] * uz - cone[5] * uy,
        cone[5] * ux - cone[3] * uz,
        cone[3] * uy - cone[4] * ux,
    )
    x0, ax, bx, nx, meets_x = _along(cone, ahead, aside, ux, vx, levels, level, 0)
    y0, ay, by, ny, meets_y = _along(cone, ahead, aside, uy, vy, levels, level, 1)
    z0, az, bz, nz, meets_z = _along(cone, ahead, aside, uz, vz, levels, level, 2)
    if not (meets_x and meets_y and meets_z):
        return False
    s0, s1, s2 = cone[FOURIER], cone[FOURIER + 1], cone[FOURIER + 2]
    s3, s4, scale, zero = cone[FOURIER + 3], f32(2) * cone[FOURIER + 4], f32(weight), f32(0)
    first, at = u64(4 * number * (number - 1)), u64(end)
    row, plane = np.int32(nx + 1), np.int32((nx + 1) * (ny + 1))
    for i in range(u64(8 * number)):
        c, s = turns[0, first + i], turns[1, first + i]
        x, y, z = x0 + c * ax + s * bx, y0 + c * ay + s * by, z0 + c * az + s * bz
        root = s0 + c * s1 + s * s2 + (c * c - s * s) * s3 + c * s * s4
        is_inside = (x > zero) & (x < nx) & (y > zero) & (y < ny) & (z > zero) & (z < nz)
        i0, j0, k0 = np.int32(x), np.int32(y), np.int32(z)
        indices[at + i] = np.int32(k0 * plane + j0 * row + i0)
        out[0, at + i], out[1, at + i], out[2, at + i] = x - f32(i0), y - f32(j0), z - f32(k0)
        out[3, at + i] = scale * root * root if is_inside else zero
    return True


@finite
def _along(
    cone: Array, ahead: float, aside: float, u: f32, v: f32, levels: Array, level: int, d: int
) -> tuple[f32, f32, f32, f32, bool]:
    """Along one axis, in nodes: a ring's centre, its two radii, the last node, and whether the
    ring reaches between the first and the last.
    """
    density, last = levels[level, _DENSITY + d], levels[level, _NODES + d] - 1
    center = (cone[d] + ahead * cone[3 + d] - levels[level, _FIRST + d]) * density
    a, b = aside * u * density, aside * v * density
    beyond = max(-center, center - last, 0.0)
    return f32(center), f32(a), f32(b), f32(last), beyond * beyond <= a * a + b * b


@finite
def _sum(
    seen: Array, strides: Array, indices: Array, samples: Array, first: int, end: int
) -> float:
    one, row, plane, total = u64(1), u64(strides[0]), u64(strides[1]), f32(0)
    for i in range(u64(first), u64(end)):
        if samples[3, i] > 0:
            at, u, v = u64(indices[i]), samples[0, i], samples[1, i]
            a = seen[at] + u * (seen[at + one] - seen[at])
            b = seen[at + row] + u * (seen[at + row + one] - seen[at + row])
            at += plane
            c = seen[at] + u * (seen[at + one] - seen[at])
            d = seen[at + row] + u * (seen[at + row + one] - seen[at + row])
            low = a + v * (b - a)
            total += samples[3, i] * (low + samples[2, i] * (c + v * (d - c) - low))
    return float(total)


@finite
def _add(
    out: Array, strides: Array, indices: Array, samples: Array, first: int, end: int, value: f32
) -> None:
    row, plane = u64(strides[0]), u64(strides[1])
    for i in range(u64(first), u64(end)):
        if samples[3, i] > 0:
            at, u, v, weight = u64(indices[i]), samples[0, i], samples[1, i], value * samples[3, i]
            high = weight * samples[2, i]
            low = weight - high
            _share(out, at, u, low - low * v)
            _share(out, at + row, u, low * v)
            _share(out, at + plane, u, high - high * v)
            _share(out, at + plane + row, u, high * v)


@inner
def _share(out: Array, at: u64, u: f32, value: f32) -> None:
    """Between two nodes along x."""
    left, right = out[at] + (value - value * u), out[at + u64(1)] + value * u
    out[at], out[at + u64(1)] = left, right
