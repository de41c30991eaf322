"""Backprojection of profiles into one block of the image, by a non-uniform FFT.

A profile is a sum of waves exp(iωs), each of which backprojects to the plane wave exp(iω β·x).
Only the block's shadow on each profile matters, so a tapered window of it is transformed, and
the cost follows the block's size, not the image's.
"""

import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from ducc0.fft import r2c
from numpy import float32 as f32
from scipy import fft

from conetomo.kernels.jit import kernel
from conetomo.model.arrays import Array
from conetomo.model.grid import Grid
from conetomo.sampled.kernels import reference
from conetomo.sampled.kernels.gridding import Lines, Spectrum
from conetomo.sampled.kernels.profiles import MARGIN

# A taper from a Kaiser window's integral, and by how much it widens the band (radians a sample).
_TAPER = np.cumsum(np.kaiser(MARGIN + 1, 6.0))[:-1] / np.kaiser(MARGIN + 1, 6.0).sum()
_WIDENING = 0.75


def shadows(axes: Array, first: Array | float, step: float, grid: Grid) -> tuple[Array, Array]:
    """The range of each profile's samples that the grid needs. It may overhang the profile."""
    middle = (np.einsum("ac,c->a", axes, grid.center) - first) / step
    shadow = np.einsum("ac,c->a", np.abs(axes), (grid.extent - grid.spacing) / (2 * step))
    start = np.floor(middle - shadow).astype(np.int64) - MARGIN + 1
    return start, np.ceil(middle + shadow).astype(np.int64) + MARGIN


class Batch(NamedTuple):
    """Profiles that are sampled at first + j × step, and are zero beyond.

    Up to three dimensions, each may have a `first` of its own.
    """

    profiles: Array
    axes: Array
    weights: Array
    first: Array | float


def backproject(batches: Iterable[Batch], step: float, band: float, grid: Grid) -> Array:
    """Σ weights × profile(x·axis) at the voxel centres, in array order.

    The profiles hold no frequency above `band`.
    """
    if grid.ndim > 3:
        return functools.reduce(np.add, (_above_three(*batch, step, grid) for batch in batches))
    spectrum = Spectrum(grid.shape)
    for batch in batches:
        spectrum.add(*_waves(*batch, step, band, grid))
    return spectrum.image()


def _waves(
    profiles: Array,
    axes: Array,
    weights: Array,
    first: Array | float,
    step: float,
    band: float,
    grid: Grid,
) -> tuple[Lines, Array]:
    size = np.array(grid.size)
    # From here on, offsets are counted in samples.
    slopes = axes * (grid.spacing / step)
    middle = (np.einsum("ac,c->a", axes, grid.center) - first) / step
    pivot = middle + np.einsum("ac,c->a", slopes, size // 2 - (size - 1) / 2)
    start, stop = shadows(axes, first, step, grid)
    # Where a window overhangs the profile at both ends, the two stretches of zeros may overlap.
    needed = np.maximum(np.minimum(stop, profiles.shape[1]) - start, stop - np.maximum(start, 0))
    seen = (stop > 0) & (start < profiles.shape[1]) & (weights != 0)
    lengths = np.array(_fast_lengths(int(needed.max())))
    periods = lengths[np.searchsorted(lengths, needed)]
    counts = np.minimum((band * step + _WIDENING) * periods / (2 * np.pi) + 1, periods / 2)
    counts = counts.astype(np.int64) * seen
    amplitudes = np.empty((len(axes), counts.max()), np.complex64)
    for period in np.unique(periods[seen]):
        members = np.flatnonzero(seen & (periods == period))
        for rows in np.array_split(members, len(members) // 256 + 1):
            windows, count = np.zeros((len(rows), period), np.float32), counts[rows[0]]
            # The negative frequencies mirror the positive ones, which are doubled for them.
            _cut(profiles, rows, start, stop, _TAPER, 2 * weights[rows] / period, windows)
            amplitudes[rows, :count] = r2c(windows, axes=[1])[:, :count]
            amplitudes[rows, 0] /= 2
    turns = 2 * np.pi / periods
    return Lines(slopes[:, ::-1] * turns[:, None], (pivot - start) * turns, counts), amplitudes


def _above_three(
    profiles: Array, axes: Array, weights: Array, first: Any, step: float, grid: Grid
) -> Array:
    """The plain backprojector, on profiles that are fine enough for its linear interpolation."""
    period, finer = 2 * profiles.shape[1], 16
    image = np.zeros(grid.shape)
    for rows in np.array_split(np.arange(len(axes)), len(axes) // 512 + 1):
        fine = finer * fft.irfft(fft.rfft(profiles[rows], period), finer * period)
        fine = np.ascontiguousarray(fine[:, : finer * profiles.shape[1]])
        image += reference.backproject(fine, axes[rows], weights[rows], first, step / finer, grid)
    return image.astype(np.float32)


def _fast_lengths(longest: int) -> list[int]:
    """Even lengths that FFTs are quick at, up to the first that reaches `longest`."""
    lengths = [2 * MARGIN]
    while lengths[-1] < longest:
        lengths.append(2 * fft.next_fast_len(lengths[-1] // 2 + 1, real=True))
    return lengths


@kernel
def _cut(
    profiles: Array,
    rows: Array,
    start: Array,
    stop: Array,
    taper: Array,
    gains: Array,
    windows: Array,
) -> None:
    """Copy each row's samples from start to stop, tapered at both ends, into a periodic window."""
    period = windows.shape[1]
    for i, row in enumerate(rows):
        low, high, gain = max(start[row], 0), min(stop[row], profiles.shape[1]), f32(gains[i])
        given, before = profiles[row, low:high], low - start[row]
        head = min(len(given), period - before)
        window = windows[i, before:]
        for j in range(head):
            window[j] = given[j] * gain
        for j in range(head, len(given)):
            windows[i, j - head] = given[j] * gain
        for inside in range(len(taper)):
            for j in (start[row] + inside, stop[row] - 1 - inside):
                if low <= j < high:
                    windows[i, (j - start[row]) % period] *= taper[inside]
