"""Non-uniform FFTs between a real image and waves on lines through the origin.

The libraries transform complex images, and want a list of all points. Here the spectrum is half as
large, a point is worked out as its line is walked, and any number of lines share one FFT.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from ducc0.fft import c2c, c2r, r2c
from numpy import float32 as f32
from numpy.polynomial import polynomial
from scipy import fft, special

from conetomo.kernels import lanes
from conetomo.kernels.jit import inner, kernel
from conetomo.model.arrays import Array

# The cells that a wave is spread over along each dimension, by a Kaiser-Bessel window, each of
# whose pieces is a polynomial with so many terms.
_WIDTH, _TERMS = 6, 8
# Columns before frequency 0, and in all beyond the half spectrum.
_BEFORE, _BEYOND = _WIDTH // 2 - 1, 8
# The spectrum's oversampling. At the image's edges they give errors of 5e-4 and 7e-5.
_COARSE, _FINE, _MOST_FINE = 1.25, 1.5, 2**21


class Lines(NamedTuple):
    """Wave j < counts[a] of line a is exp(ij (phases[a] + slopes[a] · v)).

    v counts voxels, in array order, from the one at shape // 2.
    """

    slopes: Array
    phases: Array
    counts: Array


class Spectrum:
    """The oversampled spectrum of an image of that shape, in up to three dimensions. It begins as
    zero. If it is a slab of a larger image, that has so many `voxels`.
    """

    def __init__(self, shape: tuple[int, ...], voxels: int = 0) -> None:
        self._shape, padded = shape, (1,) * (3 - len(shape)) + shape
        # A dimension of one voxel goes first, where nothing is spread.
        self._order = sorted(range(3), key=lambda d: padded[d] > 1)
        self._sides = [padded[d] for d in self._order]
        ratio = _FINE if (voxels or math.prod(shape)) <= _MOST_FINE else _COARSE
        sizes = [2 * fft.next_fast_len(max(math.ceil(ratio * n / 2), 8), True) for n in self._sides]
        pieces = [_pieces(size / n) for size, n in zip(sizes, self._sides, strict=True)]
        self._gains = list(map(_gains, pieces, self._sides, sizes))
        if self._sides[0] == 1:
            sizes[0], pieces[0], self._gains[0] = (
                1,
                np.eye(_TERMS, 1) * np.eye(1, 8),
                np.ones(1, f32),
            )
        self._sizes = np.array(sizes)
        self._voxels = [
            (np.arange(n) - n // 2) % m for n, m in zip(self._sides, sizes, strict=True)
        ]
        self._windows = np.hstack([pieces[0], pieces[1], pieces[2].repeat(2, axis=1)]).astype(f32)
        # Planes lie a little apart, so that a wave's rows do not compete for one set of the cache.
        rows, row = sizes[1], sizes[2] // 2 + _BEYOND
        self._planes = np.zeros((sizes[0], rows * row + (_WIDTH - rows) * row % 512), np.complex64)
        self._cells = self._planes[:, : rows * row].reshape(-1, rows, row)

    @classmethod
    def of(cls, image: Array, voxels: int = 0) -> Spectrum:
        self = cls(image.shape, voxels)
        image = image.reshape((1,) * (3 - image.ndim) + image.shape).transpose(self._order)
        (zs, ys, _), (_, rows, columns) = self._voxels, self._sizes
        for some in self._batches():
            wide = np.zeros((len(zs[some]), len(ys), columns), f32)
            _placed(image[some], wide, self._gains[0][some], *self._gains[1:])
            planes = np.zeros((len(wide), rows, self._cells.shape[2]), np.complex64)
            _unfolded(r2c(wide, axes=[2]), ys, planes)
            self._cells[zs[some]] = c2c(planes, axes=[1], out=planes)
        c2c(self._cells, axes=[0], out=self._cells)
        return self

    def at(self, lines: Lines, waves: int) -> Array:
        """(line, wave): the sums of the image times each wave's conjugate."""
        out = np.zeros((len(lines.counts), waves), np.complex64)
        _walk(out, False, *self._walked(lines))
        return out

    def add(self, lines: Lines, amplitudes: Array) -> None:
        """Add the real part of these waves to the image."""
        _walk(np.ascontiguousarray(amplitudes, np.complex64), True, *self._walked(lines))

    def image(self) -> Array:
        """The image. This overwrites the spectrum."""
        out, (zs, ys, _) = np.empty(self._sides, f32), self._voxels
        cells = c2c(self._cells, axes=[0], forward=False, out=self._cells)
        for some in self._batches():
            planes = cells[zs[some]]
            half = _folded(c2c(planes, axes=[1], forward=False, out=planes), ys)
            wide = c2r(half, axes=[2], lastsize=self._sizes[2], forward=False)
            _picked(wide, out[some], self._gains[0][some] / 2, *self._gains[1:])
        return np.ascontiguousarray(out.transpose(np.argsort(self._order))).reshape(self._shape)

    def _batches(self) -> list[slice]:
        """Batches of planes that stay in the processor's cache."""
        step = max(2**19 // self._cells[0].nbytes, 1)
        return [slice(z, z + step) for z in range(0, self._sides[0], step)]

    def _walked(self, lines: Lines) -> tuple[Array, ...]:
        slopes = np.pad(lines.slopes, [(0, 0), (3 - len(self._shape), 0)])[:, self._order]
        steps = np.ascontiguousarray(slopes / (2 * np.pi) % 1 * self._sizes)
        # Neighbouring lines go one after another, since they touch the same cells.
        z, y, x = slopes.T * np.where(slopes[:, 2] < 0, -1, 1)
        band = np.floor(np.arctan2(z, np.hypot(x, y)) * 16)
        order = np.lexsort((np.arctan2(y, x), band))
        flat = self._planes.view(f32)
        return flat, self._sizes, self._windows, order, steps, lines.phases, lines.counts


def _pieces(oversampling: float) -> Array:
    """(term, cell): the window, as polynomials in a wave's place in its cell, from −1 to 1."""
    sharpness = 0.975 * np.pi * _WIDTH * (1 - 0.5 / min(oversampling, 2))
    places = np.cos(np.pi * (np.arange(32) + 0.5) / 32)
    squares = (2 / _WIDTH * (np.arange(_WIDTH) - _BEFORE - (places[:, None] + 1) / 2)) ** 2
    window = (special.i0(sharpness * np.sqrt(1 - squares)) - 1) / special.i0(sharpness)
    return np.pad(polynomial.polyfit(places, window, _TERMS - 1), [(0, 0), (0, 8 - _WIDTH)])


def _gains(pieces: Array, side: int, size: int) -> Array:
    """For each voxel, the inverse of the window's transform."""
    places, weights = np.polynomial.legendre.leggauss(8)
    distances = np.arange(8)[:, None] - _BEFORE - (places + 1) / 2
    turns = 2 * np.pi / size * (np.arange(side) - side // 2)
    masses = polynomial.polyval(places, pieces) * weights / 2
    return (1 / (np.cos(turns[:, None] * distances.ravel()) @ masses.ravel())).astype(f32)


@kernel
def _placed(image: Array, wide: Array, along_z: Array, along_y: Array, along_x: Array) -> None:
    middle = len(along_x) // 2
    for z in range(len(along_z)):
        for y in range(len(along_y)):
            row, gain, out = image[z, y], along_z[z] * along_y[y], wide[z, y]
            for x in range(len(along_x)):
                out[x - middle] = row[x] * gain * along_x[x]


@kernel
def _picked(wide: Array, image: Array, along_z: Array, along_y: Array, along_x: Array) -> None:
    middle = len(along_x) // 2
    for z in range(len(along_z)):
        for y in range(len(along_y)):
            row, gain, out = wide[z, y], along_z[z] * along_y[y], image[z, y]
            for x in range(len(along_x)):
                out[x] = row[x - middle] * gain * along_x[x]


@kernel
def _unfolded(half: Array, rows: Array, planes: Array) -> None:
    """Each row's half spectrum, and beyond its ends the mirror images."""
    last = half.shape[2] - 1
    for z in range(len(half)):
        for y in range(len(rows)):
            given, out = half[z, y], planes[z, rows[y], _BEFORE:]
            for x in range(last + 1):
                out[x] = given[x]
            for x in range(1, _BEFORE + 1):
                planes[z, rows[y], _BEFORE - x] = np.conj(given[x])
            for x in range(1, _BEFORE + 2):
                out[last + x] = np.conj(given[last - x])


@kernel
def _folded(planes: Array, rows: Array) -> Array:
    """The adjoint, with the two ends doubled, since a real transform counts them only once."""
    last = planes.shape[2] - _BEYOND
    half = np.empty((len(planes), len(rows), last + 1), np.complex64)
    for z in range(len(half)):
        for y in range(len(rows)):
            given, out = planes[z, rows[y], _BEFORE:], half[z, y]
            for x in range(last + 1):
                out[x] = given[x]
            for x in range(1, _BEFORE + 1):
                out[x] += np.conj(planes[z, rows[y], _BEFORE - x])
            for x in range(1, _BEFORE + 2):
                out[last - x] += np.conj(given[last + x])
            out[0] *= 2
            out[last] *= 2
    return half


@inner
def _window(windows: Array, at: int, places: lanes.Lanes) -> lanes.Lanes:
    value = lanes.load(windows, (_TERMS - 1) * 32 + at)
    for term in range(_TERMS - 2, -1, -1):
        value = value * places + lanes.load(windows, term * 32 + at)
    return value


@kernel
def _walk(
    waves: Array,
    spreads: bool,
    cells: Array,
    sizes: Array,
    windows: Array,
    order: Array,
    steps: Array,
    phases: Array,
    counts: Array,
) -> None:
    """From the waves to the cells, or back. Eight complex cells of a row are one set of lanes."""
    nz, ny, nx = sizes[0], sizes[1], sizes[2]
    row, depth = nx + 2 * _BEYOND, _WIDTH if nz > 1 else 1
    planes = ((np.arange(nz + _WIDTH + 1) - _BEFORE) % nz * cells.shape[1]).astype(np.uint64)
    rows = ((np.arange(ny + _WIDTH + 1) - _BEFORE) % ny * row).astype(np.uint64)
    weights, number = np.empty(16, f32), lanes.counted()
    odd = number - 2 * lanes.floor(number / 2)
    for line in order:
        turn, phase = complex(math.cos(phases[line]), math.sin(phases[line])), 1 + 0j
        w = v = u = 0.0
        for j in range(counts[line]):
            # A wave in the missing half of the spectrum is its mirror image's conjugate.
            z, y, x, sign = (nz - w, ny - v, nx - u, -1.0) if 2 * u > nx else (w, v, u, 1.0)
            iz, iy, ix = np.uint64(z), np.uint64(y), np.uint64(x)
            across = lanes.if_below(number, 8, z - iz, y - iy)
            lanes.store(weights, 0, _window(windows, 0, 2 * across - 1))
            along = _window(windows, 16, lanes.filled(2 * (x - ix) - 1))
            if spreads:
                wave = waves[line, j] * phase
                along = along * lanes.if_below(odd, 0.5, wave.real, sign * wave.imag)
                for p in range(depth):
                    start, part = planes[iz + np.uint64(p)] + ix + ix, along * weights[p]
                    for q in range(_WIDTH):
                        at = start + rows[iy + np.uint64(q)]
                        lanes.store(cells, at, lanes.load(cells, at) + part * weights[8 + q])
            else:
                found = lanes.filled(0.0)
                for p in range(depth):
                    start, part = planes[iz + np.uint64(p)] + ix + ix, lanes.filled(0.0)
                    for q in range(_WIDTH):
                        part += lanes.load(cells, start + rows[iy + np.uint64(q)]) * weights[8 + q]
                    found += part * weights[p]
                found = found * along
                wave = complex(lanes.total(found * (1 - odd)), sign * lanes.total(found * odd))
                waves[line, j] = wave * np.conj(phase)
            phase *= turn
            w, v, u = w + steps[line, 0], v + steps[line, 1], u + steps[line, 2]
            w, v, u = w - nz * (w >= nz), v - ny * (v >= ny), u - nx * (u >= nx)
