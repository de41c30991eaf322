"""The power spectra of the signal and of the errors in the profiles, from patches of axes.

Neighbouring axes see nearly the same profile but different errors, so their mean shows a signal
that is far weaker than the noise of any one. Each octave is read from a trial fit just fine enough
to pass it. Offsets lie in [−1, 1].
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft

from conetomo.kernels.inverse.profiles import Sampling, spline_spectrum, wrapped
from conetomo.kernels.inverse.sphere import generic_height
from conetomo.model import points
from conetomo.model.arrays import Array

_PATCHES = 24
_PATCH_SIZE = 48
# Spectra are sampled at the multiples of 2π / PERIOD.
PERIOD = 3.0
# Axes within _COHERENT / ω radians of each other see nearly the same wave of frequency ω.
_COHERENT = 1.5


class Power(NamedTuple):
    """Spectra of the mean profile of a patch's coherent axes, over frequency."""

    total: Array
    white: Array  # what errors of the residuals' variance would give if they were independent
    sided: Array  # what the residuals give when those on one side of the object change sign
    ceiling: Array  # the most that `white` can be
    count: Array  # how many axes are in the mean
    spread: Array  # the RMS width of that mean's energy along the offsets


@dataclass(frozen=True)
class Patch:
    """Axes by their distance from the first, each turned its way by `sign`."""

    index: Array
    sign: Array
    axes: Array


def patches(axes: Array) -> list[Patch]:
    """Patches spread evenly over the directions, whatever the order of the axes."""
    order = np.argsort(generic_height(axes))
    ranked = axes[order]
    flat = axes.shape[1] == 2
    targets = points.circle(_PATCHES, half=True) if flat else points.fibonacci(_PATCHES, half=True)
    found = []
    for seed in np.unique(np.abs(np.einsum("tc,ac->ta", targets, ranked)).round(12).argmax(axis=1)):
        cosine = np.einsum("ac,c->a", ranked, ranked[seed])
        far = -np.abs(cosine).round(12)
        near = np.flatnonzero(
            far <= np.partition(far, min(_PATCH_SIZE, len(far)) - 1)[:_PATCH_SIZE].max()
        )
        near = near[np.argsort(far[near], kind="stable")][:_PATCH_SIZE]
        sign = np.where(cosine[near] < 0, -1.0, 1.0)[:, None]
        found.append(Patch(order[near], sign, ranked[near] * sign))
    return found


def patch_power(
    values: Array, places: Array, patch: Patch, sampling: Sampling, frequency: Array
) -> Array:
    """The rows of `Power` for values(axis, sample), or NaN if none of the axes can be used.

    `places` holds the vertices (sample, component), or for Radon data the offsets (sample,).
    """
    power = np.full((len(Power._fields), len(frequency)), np.nan)
    usable = sampling.usable(values)
    if not usable.any():
        return power
    order = np.argsort(places if places.ndim == 1 else generic_height(places))
    places, axes, sign = places[order], patch.axes[usable], patch.sign[usable]
    # G(−s, −β) = ±G(s, β).
    values = values[usable][:, order] * sign ** (sampling.derivative + sampling.ndim - 1)
    if places.ndim == 1:
        offsets, sides = places * sign, None
        ceiling = _inconsistency(values, offsets, axes)
    else:
        offsets, ceiling = np.einsum("ac,vc->av", axes, places), np.inf
        across = np.linalg.svd(axes[:1])[2][1]
        sides = np.where(np.einsum("vc,c->v", places, across) < 1e-9, -1.0, 1.0)
    distance = np.arccos(np.minimum(np.einsum("ac,c->a", axes, axes[0]), 1))

    low, high = 0.0, 8.0
    while low < frequency[-1]:
        band = (frequency > low) & (frequency <= high)
        together = distance[:, None] * np.maximum(frequency[band], 6) <= _COHERENT
        rows = slice(max(int(together[:, 0].sum()), 3))
        length = 0.6 / min(high, frequency[-1])
        power[:, band] = _octave(
            values[rows], offsets[rows], sides, together[rows], sampling, length, band, ceiling
        )
        low, high = high, 2 * high
    return power


def _octave(
    values: Array,
    offsets: Array,
    sides: Array | None,
    together: Array,
    sampling: Sampling,
    length: float,
    band: Array,
    ceiling: float,
) -> Power:
    """The spectra in one band, from a fit of that length.

    A probe of unit noise goes through every step beside the data, and so calibrates the step
    for this axis's own uneven offsets.
    """
    spline = sampling.spline(length)
    missing = np.isnan(values)
    probe = np.where(np.random.default_rng(0).random(values.shape) < 0.5, -1.0, 1.0)
    fits, residuals = spline.fit_columns(offsets, np.stack([values, probe], axis=2), True)
    squares = (residuals[~missing] ** 2).sum(axis=0)
    variance = squares[0] / max(squares[1], 1e-30)
    if sides is not None:
        # A plane meets the vertices on both sides of the object. Errors that differ between the
        # sides stay out of the fit; with one side's sign changed they show their spectrum.
        flipped = spline.fit_columns(offsets, residuals * sides[:, None], False)[0]
        fits = np.concatenate([fits, flipped], axis=2)

    # The ends of a fit are its noisiest part, and the fewest voxels depend on them.
    x = (np.arange(fits.shape[1]) - spline.origin + 1.5) * spline.step
    first = np.where(missing, np.inf, offsets).min(axis=1, keepdims=True)
    last = np.where(missing, -np.inf, offsets).max(axis=1, keepdims=True)
    inside = np.minimum(x - first, last - x) / np.maximum(0.075 * (last - first), 1e-9)
    fits *= np.sin(np.pi / 2 * np.clip(inside, 0, 1))[:, :, None] ** 2
    energy = (fits[:, :, 0] * together[:, :1]).sum(axis=0) ** 2 + 1e-300
    spread = np.sqrt(np.average((x - np.average(x, weights=energy)) ** 2, weights=energy))

    harmonics = np.flatnonzero(band) + 1
    frequency = harmonics * 2 * np.pi / PERIOD
    spectra = fft.rfft(wrapped(fits, round(PERIOD / spline.step)), axis=1)[:, harmonics]
    spectra *= (spline_spectrum(spline, frequency) / spline.gain(frequency))[:, None]
    count = together.sum(axis=0)
    mean = np.abs((spectra * together[:, :, None]).sum(axis=0) / count[:, None]) ** 2
    single = (np.abs(spectra) ** 2).mean(axis=0)
    unit, sided = single[:, 1] / count, np.zeros(len(count))
    if sides is not None:
        sided = mean[:, 2] * min(single[:, 1].sum() / (single[:, 3].sum() + 1e-300), 10)
    most = min(ceiling, 100 * variance) * unit
    return Power(mean[:, 0], variance * unit, sided, most, count, np.full(len(count), spread))


def _inconsistency(values: Array, offsets: Array, axes: Array) -> float:
    """An upper bound on the variance of the noise in Radon data.

    With one sample an offset, a fit's residuals hold sharp edges as well as noise. But the first
    moment of a profile is linear in its axis, so its scatter over near axes is error alone.
    """
    ndim = axes.shape[1]
    whole = np.flatnonzero(~np.isnan(values).any(axis=1))[: 8 * ndim]
    if len(whole) < 2 * ndim:
        return np.inf
    rule = np.abs(np.gradient(offsets[whole], axis=1)) * offsets[whole]
    moment = (values[whole] * rule).sum(axis=1)
    misfit = moment - axes[whole] @ np.linalg.lstsq(axes[whole], moment)[0]
    # The margin is for the scatter of the estimate itself.
    return 1.3 * float(np.sum(misfit**2) / (len(whole) - ndim) / np.sum(rule[0] ** 2))
