"""The empirical part of the ARM kernel: what the camera's physics still misses.

The events are divided by their scatterer, summed deposits, first deposit and lever arm. In each
class the ARM is fitted by expectation maximisation, as the physical kernel with a shift and a blur,
some Gaussian tails, and a flat part that the reconstruction leaves to its background. Each of those
is kept only if it clearly gains.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from conetomo.camera.arm_kernel import Widths, profiles_of
from conetomo.listmode.calibration.known_source import Spread
from conetomo.model import column
from conetomo.model.arrays import Array
from conetomo.model.calibration import MOST_TAILS, ArmRow
from conetomo.model.camera import FWHM
from conetomo.model.materials import Material

# The fewest events in a class, the most that are fitted, and the most classes by first deposit.
_LEAST, _MOST, _CLASSES = 600, 5000, 6
# What a further part must gain in log-likelihood: in all, and for each event.
_GAIN, _GAIN_EACH = 10.0, 0.008
# A tail is one more cone for every event to project, so it must gain this much for each.
_GAIN_OF_TAILS = 0.02
# The standard deviations of a tail in radians: the least, and the most that the projectors take.
_TAIL = (0.01, 0.22)
_ITERATIONS = 40
# A cone misses if its ARM is so many radians beyond its core; a box is worse by this fraction.
_FAR, _WORSE = 0.05, 0.15


class _Sample(NamedTuple):
    """The ARM in radians; the physical kernel as Gaussians (event, component); and weights."""

    arm: Array
    centers: Array
    variances: Array
    shares: Array
    weights: Array

    def some(self, chosen: Array) -> "_Sample":
        return _Sample(*(own[chosen] for own in self))


class _Mixture(NamedTuple):
    """`fractions` are those of the core, of the flat part, and of each tail."""

    shift: float
    blur2: float
    fractions: Array
    centers: Array
    sigmas: Array

    def parts(self, sample: _Sample) -> tuple[Array, Array]:
        """The density of each component of the core, and of each of the mixture's parts."""
        variances = sample.variances + self.blur2
        core = sample.shares * _normal(sample.arm[:, None] - sample.centers - self.shift, variances)
        tails = _normal(sample.arm[:, None] - self.centers, self.sigmas**2)
        flat = np.full(len(core), 1 / np.pi)
        return self.fractions[0] * core, np.column_stack(
            [core.sum(1), flat, tails]
        ) * self.fractions

    def log_likelihood(self, sample: _Sample) -> float:
        return float(sample.weights @ np.log(self.parts(sample)[1].sum(axis=1)))

    def fitted(self, sample: _Sample, moves_core: bool) -> "_Mixture":
        for _ in range(_ITERATIONS):
            core, parts = self.parts(sample)
            scale = (sample.weights / parts.sum(axis=1))[:, None]
            core, parts = core * scale, parts * scale
            counts = parts.sum(axis=0) + 1e-3
            centers = sample.arm @ parts[:, 2:] / counts[2:]
            squares = ((sample.arm[:, None] - centers) ** 2 * parts[:, 2:]).sum(axis=0) / counts[2:]
            shift, blur2 = self.shift, self.blur2
            if moves_core:
                apart, variances = (
                    sample.arm[:, None] - sample.centers - shift,
                    sample.variances + blur2,
                )
                shift += (core * apart / variances).sum() / max((core / variances).sum(), 1e-9)
                pull = core / variances**2
                blur2 = max(
                    blur2 + (pull * (apart**2 - variances)).sum() / max(pull.sum(), 1e-9), 0
                )
            self = _Mixture(
                shift,
                min(blur2, _TAIL[1] ** 2),
                counts / counts.sum(),
                centers,
                np.sqrt(squares).clip(*_TAIL),
            )
        return self

    def with_tail(self, sample: _Sample) -> "_Mixture":
        """With one more, amid the events that the flat part has."""
        parts = self.parts(sample)[1]
        unexplained = sample.weights * parts[:, 1] / parts.sum(axis=1)
        center = np.quantile(sample.arm, 0.5, weights=unexplained + 1e-12, method="inverted_cdf")
        fractions = np.append(0.85 * self.fractions, 0.15)
        return self._replace(
            fractions=fractions,
            centers=np.append(self.centers, center),
            sigmas=np.append(self.sigmas, 0.1),
        )


def _normal(apart: Array, variances: Array) -> Array:
    return np.exp(-0.5 * np.minimum(apart**2 / variances, 600)) / np.sqrt(2 * np.pi * variances)


def empirical_kernel(
    rows: Array,
    spreads: tuple[Spread, Spread],
    arm: Array,
    widths: Widths,
    materials: Sequence[Material],
    least_peak: float,
) -> tuple[tuple[ArmRow, ...], Array]:
    """The rows of the kernel, and each event's probability of not being in the flat part.

    `spreads` are those of these events, and of the ones that the physics predicts. A sum of
    `least_peak` keV or more is in the peak.
    """
    momenta, shares = profiles_of(materials, widths.kind)
    variances = widths.sigma[:, None] ** 2 + (widths.scale[:, None] * momenta) ** 2 + 1e-8
    centers = widths.shift[:, None] + np.minimum(variances, _TAIL[1] ** 2) * widths.skew[:, None]
    weights = 1 / _density(spreads[1].angles, spreads[0].angles)
    sample, classes = _Sample(arm, centers, variances, shares, weights), []
    for named, members in _by_scatterer(
        spreads[0].boxes, np.abs(arm) > 3 * np.sqrt(variances[:, 0]) + _FAR
    ):
        classes += [
            ({"scatterers": named, **own}, members[some])
            for own, some in _classes(rows[members], least_peak)
        ]
    fits, scores = [], np.zeros(MOST_TAILS + 1)
    for _, members in classes:
        own = sample.some(members[:: len(members) // _MOST + 1])
        own = own._replace(weights=own.weights * own.weights.sum() / (own.weights**2).sum())
        fits.append(_best_mixtures(own))
        scores += [len(members) * fit.log_likelihood(own) / own.weights.sum() for fit in fits[-1]]
    tails = int(np.argmax(scores >= scores.max() - _GAIN_OF_TAILS * len(rows)))
    found, explained = [], np.ones(len(rows))
    for (limits, members), mixtures in zip(classes, fits, strict=True):
        parts = mixtures[tails].parts(sample.some(members))[1]
        explained[members] = 1 - parts[:, 1] / parts.sum(axis=1)
        found.append(_row(limits, mixtures[tails]))
    is_needed = any(row.shift or row.blur or row.tails for row in found)
    return tuple(found) if is_needed else (), explained


def _density(predicted: Array, angles: Array) -> Array:
    """How often the camera's geometry gives each angle. The kernel is a likelihood, so the events
    are weighted as if all angles were as common.
    """
    from scipy.ndimage import gaussian_filter1d

    counts, edges = np.histogram(predicted, 180, (0, np.pi))
    smooth = gaussian_filter1d(counts.astype(float), 2.0)
    return np.interp(angles, edges[:-1] + np.pi / 360, np.maximum(smooth, 0.08 * smooth.max()))


def _by_scatterer(boxes: Array, is_far: Array) -> list[tuple[tuple[int, ...], Array]]:
    """All the events; or apart from the rest, those of the boxes whose cones miss far more often.

    At some MeV that is the last layer of a stack, whose electrons fly on into the absorber.
    """
    counts = np.bincount(boxes)
    fractions = np.bincount(boxes, is_far) / np.maximum(counts, 1)
    limit = np.median(fractions[counts > 0]) + _WORSE + 2 / np.sqrt(np.maximum(counts, 1))
    is_worse = np.isin(boxes, worse := np.flatnonzero(fractions > limit))
    if min(is_worse.sum(), (~is_worse).sum()) < _LEAST:
        return [((), np.arange(len(boxes)))]
    return [
        ((), np.flatnonzero(~is_worse)),
        (tuple((worse + 1).tolist()), np.flatnonzero(is_worse)),
    ]


def _classes(rows: Array, least_peak: float) -> list[tuple[dict[str, Any], Array]]:
    """The lower limits and the members of each, in the order that `Calibration.rows_of` needs."""
    in_peak = rows[:, column.DEPOSIT] >= least_peak
    edges = [0.0, least_peak] if min(in_peak.sum(), (~in_peak).sum()) >= _LEAST // 3 else [0.0]
    found = []
    for total, own in _split(rows[:, column.DEPOSIT], np.arange(len(rows)), edges):
        count = int(np.clip(len(own) // _LEAST, 1, _CLASSES))
        for first, some in _split(
            rows[:, column.FIRST], own, _edges(rows[own, column.FIRST], count)
        ):
            levers = _edges(rows[some, column.LEVER], 2 if len(some) >= 6 * _LEAST else 1)
            found += [
                ({"sum": total, "first_deposit": first, "lever": lever}, last)
                for lever, last in _split(rows[:, column.LEVER], some, levers)
            ]
    return [own for own in found if len(own[1])]


def _edges(values: Array, count: int) -> list[float]:
    inner = np.quantile(values, np.arange(1, count) / count)
    return sorted({0.0, *(float(f"{edge:.3g}") for edge in inner)})


def _split(values: Array, members: Array, edges: Sequence[float]) -> list[tuple[float, Array]]:
    pairs, own = itertools.pairwise([*edges, np.inf]), np.maximum(values[members], 0)
    return [(low, members[(own >= low) & (own < high)]) for low, high in pairs]


def _best_mixtures(sample: _Sample) -> list[_Mixture]:
    """With no tail, with up to one, and so on."""
    enough = max(_GAIN, _GAIN_EACH * sample.weights.sum())

    def gain(trial: _Mixture, other: _Mixture) -> float:
        return trial.log_likelihood(sample) - other.log_likelihood(sample)

    def best_core(start: _Mixture) -> _Mixture:
        fixed = start._replace(shift=0.0, blur2=0.0).fitted(sample, False)
        moved = fixed.fitted(sample, True)
        return moved if len(start.centers) or gain(moved, fixed) > enough else fixed

    found = [best_core(_Mixture(0.0, 0.0, np.array([0.9, 0.1]), np.empty(0), np.empty(0)))]
    while len(found) <= MOST_TAILS:
        if gain(trial := best_core(found[-1].with_tail(sample)), found[-1]) < enough:
            break
        found.append(trial)
    return found + found[-1:] * (MOST_TAILS + 1 - len(found))


def _row(limits: dict[str, Any], mixture: _Mixture) -> ArmRow:
    fractions = mixture.fractions[2:] / (1 - mixture.fractions[1])
    tails = np.column_stack(
        [
            np.floor(fractions * 1e3) / 1e3,
            np.degrees([mixture.centers, FWHM * mixture.sigmas]).T.round(2),
        ]
    )
    return ArmRow(
        **limits,
        shift=round(float(np.degrees(mixture.shift)), 2),
        blur=round(float(np.degrees(FWHM * mixture.blur2**0.5)), 2),
        tails=tails.tolist(),
    )
