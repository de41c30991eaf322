"""How well a voxel image explains the samples of G, and the gradient of that misfit.

Along each axis G is a spline on even knots, whose derivative q = k − n + 2 is the image's Radon
transform. The samples enter only through their moments with the B-splines, so a plane that meets
no vertex simply has no say.

Plain least squares would weigh frequency ω by ω⁻²ᵏ⁺ⁿ⁻³, which no first-order method can cope with.
So the misfit is the least of

    μ Σ (G + z − samples)² + ∫ (a |z⁽q⁾|² + b |z⁽q⁺¹⁾|²) ds

over all splines z. Above the frequency 1 / length that is still least squares. Below it, where the
data are more precise than any image needs, all frequencies of the image weigh about the same.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, linalg

from conetomo.kernels.jit import kernel
from conetomo.model.arrays import Array
from conetomo.model.grid import Grid
from conetomo.sampled.kernels.gridding import Lines, Spectrum
from conetomo.sampled.kernels.spline import pieces
from conetomo.tuning import tv as tuning


@dataclass(frozen=True)
class Knots:
    """`period` coefficients of the Radon transform, `step` apart, round the grid's centre."""

    derivative: int  # q
    step: float
    period: int

    @classmethod
    def of(cls, grid: Grid, derivative: int, spacing: float) -> Knots:
        """For samples that are about `spacing` apart."""
        step = max(float(grid.spacing.min()) / 1.5, spacing / 2)
        across = float(np.linalg.norm(grid.extent)) / step
        return cls(derivative, step, 2 * fft.next_fast_len(int(across / 2) + 4, real=True))

    @property
    def degree(self) -> int:
        """The degree of G's spline."""
        return max(self.derivative + 2, 2)

    @property
    def count(self) -> int:
        """The number of G's coefficients."""
        return self.period + self.derivative

    def moments(self, offsets: Array, values: Array) -> Array:
        """(axis, knot, row): the B-splines' banded Gram matrix, then their sums with each column.

        `offsets` are from the grid's centre. Samples whose first column is NaN are left out.
        """
        out = np.zeros((len(values), self.count, self.degree + 1 + values.shape[2]))
        places = np.broadcast_to(offsets / self.step, values.shape[:2])
        places = places + (self.count - self.degree) / 2
        _moments(places, values / self.step**self.derivative, pieces(self.degree), out)
        return out


@kernel
def _moments(places: Array, values: Array, basis: Array, out: Array) -> None:
    width = len(basis)
    splines = np.empty(width)
    for axis in range(len(values)):
        for i in range(values.shape[1]):
            cell = math.floor(places[axis, i])
            if cell < 0 or cell + width > out.shape[1] or np.isnan(values[axis, i, 0]):
                continue
            splines[:] = 0.0
            for power in range(width - 1, -1, -1):
                for p in range(width):
                    splines[p] = splines[p] * (places[axis, i] - cell) + basis[power, p]
            for p in range(width):
                for j in range(width - p):
                    out[axis, cell + p, j] += splines[p] * splines[p + j]
                for c in range(values.shape[2]):
                    out[axis, cell + p, width + c] += splines[p] * values[axis, i, c]


@dataclass(frozen=True)
class Planes:
    """From voxel means to the spectra of their Radon transform, by the Fourier slice theorem.

    It takes slabs of the image, which begin at index `first` of its first dimension. Waves
    of more than `highest` radians for each unit of length are left out.
    """

    axes: Array
    knots: Knots
    grid: Grid
    highest: float = math.inf

    def below(self, length: float) -> Planes:
        """Without the waves that have all but no weight in a `Misfit` with that length."""
        power = 2 * self.knots.derivative + 2
        if power <= 0:
            return self
        return replace(self, highest=tuning.LEAST_WAVE_WEIGHT ** (-1 / power) / length)

    @property
    def turns(self) -> Array:
        """Each wave's change of phase from one knot to the next."""
        turns = np.arange(self.knots.period // 2) * 2 * np.pi / self.knots.period
        return turns[turns <= max(self.highest * self.knots.step, turns[1])]

    @property
    def slopes(self) -> Array:
        return self.axes * (self.grid.spacing / self.knots.step)

    def forward(self, slab: Array, first: int) -> Array:
        return Spectrum.of(slab, math.prod(self.grid.shape)).at(
            self._lines(first, len(slab)), len(self.turns)
        )

    def back(self, amplitudes: Array, first: int, count: int) -> Array:
        spectrum = Spectrum((count, *self.grid.shape[1:]), math.prod(self.grid.shape))
        spectrum.add(self._lines(first, count), amplitudes)
        return spectrum.image()

    def _lines(self, first: int, count: int) -> Lines:
        slopes, shape = self.slopes[:, ::-1], np.array(self.grid.shape)
        pivot, turn = np.append(first + count // 2, shape[1:] // 2), self.turns[1]
        # The knots count from their first. Waves that the voxels cannot hold are left out.
        shifts = np.einsum("ac,c->a", slopes, pivot - (shape - 1) / 2) + (self.knots.period - 1) / 2
        counts = np.searchsorted(self.turns, np.pi / np.abs(slopes).max(axis=1), side="right")
        return Lines(turn * slopes, turn * shifts, counts)


class Misfit:
    """For some of the axes, with these `weights`. `spacing` is the usual distance between offsets.

    It takes spectra from `Planes.forward`, and gives amplitudes for `Planes.back`. `pulls` are
    minus the gradient at the zero image, for each column of the samples.
    """

    def __init__(
        self, moments: Array, planes: Planes, weights: Array, length: float, spacing: float
    ) -> None:
        knots, grid, width = planes.knots, planes.grid, planes.knots.degree + 1
        self.knots, self._weights = knots, weights[:, None]
        self._volume = float(grid.spacing.prod()) / knots.step
        cycles = (planes.turns / (2 * np.pi)).astype(np.float32)
        self._gains = np.sinc(cycles) ** (knots.derivative - width) * np.ones(
            (len(weights), 1), "f"
        )
        for slopes in planes.slopes.T.astype(np.float32):
            self._gains /= np.sinc(np.clip(slopes[:, None] * cycles, -0.5, 0.5))
        # a + bω² is, or in 2D stays near, the filter of backprojection. Frequencies are per knot.
        q, low, turn = knots.derivative, 2 * np.pi / knots.period, min(knots.step / length, 2.0)
        if grid.ndim == 3:
            b = 1 / (8 * np.pi**2 * knots.step**2)
            a = b * (low / 2) ** 2
        else:
            middle = math.sqrt(low * turn)
            b = 1 / (8 * np.pi * knots.step * middle)
            a = b * middle**2
        self._a, self._b = (a, b) if q >= 0 else (0.0, b)
        strength = (self._a + b * turn**2) * turn ** (2 * q) * spacing / knots.step
        self._gram = moments[:, :, :width] * strength

        band = self._gram + self._penalty_band()
        band[:, :, 0] *= 1 + 1e-13  # for an axis with too few samples to fix a polynomial
        band[:, :, 0] += 1e-12 * strength
        factor = linalg.cholesky_banded(band.reshape(-1, width).T, lower=True, overwrite_ab=True)
        self._factor = np.ascontiguousarray(factor.T).reshape(band.shape)
        self._factor[:, :, 0] **= -1
        self.pulls = [
            np.concatenate([self._back(sums[some] * strength, some) for some in self._batches()])
            for sums in np.moveaxis(moments[:, :, width:], 2, 0)
        ]

    def __sizeof__(self) -> int:
        """For Dask, which would not see the arrays."""
        return sum(a.nbytes for a in (self._gram, self._factor, self._gains, *self.pulls))

    def _batches(self) -> list[slice]:
        """Batches of axes, so that the work stays in the processor's cache."""
        step = max(2**15 // self.knots.count, 1)
        return [slice(at, at + step) for at in range(0, len(self._weights), step)]

    def _penalty_band(self) -> Array:
        band, q = np.zeros(self._gram.shape[1:]), self.knots.derivative
        for order, factor in ((q, self._a), (q + 1, self._b)):
            stencil = np.diff(np.eye(order + 1), order, axis=0)[0] if order >= 0 else []
            for i, j in zip(*np.triu_indices(len(stencil)), strict=True):
                band[i : len(band) - order + i, j - i] += factor * stencil[i] * stencil[j]
        return band

    def curvature(self, spectra: Array) -> Array:
        """The Hessian times an image, which is given by its spectra."""
        out, q = np.empty_like(spectra), self.knots.derivative
        for some in self._batches():
            splines = self.splines(spectra[some], some)
            splines = np.diff(splines, axis=1) if q < 0 else splines
            out[some] = self._back(_integrated_product(self._gram[some], splines), some)
        return out

    def splines(self, spectra: Array, some: slice = slice(None)) -> Array:
        """The coefficients of the Radon transform."""
        splines = fft.irfft(spectra * self._gains[some], self.knots.period, axis=1)
        return splines * np.float64(self._volume)

    def amplitudes(self, rows: Array, some: slice = slice(None)) -> Array:
        """The adjoint, but for the factor that makes it a backprojection."""
        waves = (
            fft.rfft(rows.astype(np.float32), axis=1)[:, : self._gains.shape[1]] * self._gains[some]
        )
        waves[:, 1:] *= 2  # for the negative frequencies
        return waves / np.float32(self.knots.period)

    def _back(self, sums: Array, some: slice) -> Array:
        slack, q = _solved(self._factor[some], sums), self.knots.derivative
        level = np.diff(slack, q, axis=1) if q >= 0 else 0.0
        slope = np.diff(slack, q + 1, axis=1)
        rows = self._a * level - self._b * np.diff(slope, axis=1, prepend=0, append=0)
        return self.amplitudes(rows * self._weights[some], some)


@kernel
def _integrated_product(band: Array, rows: Array) -> Array:
    """Each row is summed up until it is as long as its banded matrix, and multiplied by that."""
    count, length = band.shape[1], rows.shape[1]
    out, row = np.empty((len(rows), count)), np.empty(count)
    for axis in range(len(rows)):
        row[: count - length], row[count - length :] = 0.0, rows[axis]
        for _ in range(count - length):
            total = 0.0
            for i in range(count):
                total += row[i]
                row[i] = total
        own, found = band[axis], out[axis]
        for i in range(count):
            found[i] = own[i, 0] * row[i]
        for j in range(1, band.shape[2]):
            for i in range(count - j):
                found[i] += own[i, j] * row[i + j]
            for i in range(count - j):
                found[i + j] += own[i, j] * row[i]
    return out


@kernel
def _solved(factor: Array, rows: Array) -> Array:
    """By banded Cholesky factors with inverted diagonals. Axes take turns, to hide the latency."""
    count, width = factor.shape[1:]
    for first in range(0, len(rows), 8):
        axes = range(first, min(first + 8, len(rows)))
        for i in range(count):
            for axis in axes:
                rows[axis, i] = value = rows[axis, i] * factor[axis, i, 0]
                for j in range(1, min(width, count - i)):
                    rows[axis, i + j] -= factor[axis, i, j] * value
        for i in range(count - 1, -1, -1):
            for axis in axes:
                value = rows[axis, i]
                for j in range(1, min(width, count - i)):
                    value -= factor[axis, i, j] * rows[axis, i + j]
                rows[axis, i] = value * factor[axis, i, 0]
    return rows
