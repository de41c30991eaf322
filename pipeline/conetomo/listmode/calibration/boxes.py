"""The gains, offsets and resolutions of a camera's boxes, by maximum likelihood.

For a photon that left all its energy, the geometry gives the first deposit, and the line gives the
sum. Boxes of one role and material share each correction, and a single box has one of its own only
where the data clearly call for it. A correction that is not significant is left out.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import expit, ndtr

from conetomo.camera.agreement import electron_range, electrons_escape, highest_peak
from conetomo.camera.arm_kernel import profiles_of
from conetomo.camera.detection import GAIN_ERROR, CameraErrors
from conetomo.errors import InputError
from conetomo.model import column
from conetomo.model.arrays import Array
from conetomo.model.camera import ELECTRON_KEV, Camera

# A box's corrections: the logarithm of its gain, its offset in mm, and the logarithms of factors on
# its two resolutions.
GAIN, OFFSET, ENERGY_WIDTH, POSITION_WIDTH, KINDS = 0, slice(1, 4), 4, 5, 6
# How large each may be expected to be; and its error from what the likelihood leaves out.
_PRIORS = np.array([0.2, 15, 15, 15, 1.0, 1.0])
_FLOORS = np.array([0.002, 0.1, 0.1, 0.15, 0.04, 0.05])
_STEPS = np.array([1e-6, 1e-5, 1e-5, 1e-5, 1e-5, 1e-5])
# The standard deviations by which a correction must differ from 0: if shared, and for a single box.
_SHARED, _SINGLE = 3.0, 4.0
# Single boxes are fitted only in a camera of at most so many.
_MOST_BOXES = 300
# The fit begins with cones that are blurred by these radians, to find a box that is far off.
_BLURS, _ROUGH_EVENTS = (0.2, 0.06, 0.02), 4000
_LEAST_EVENTS = 200
# Events count if their recoil electron's range is under this fraction of its box.
_STOPPED = 0.25
# Five more unknowns. Four are the logits of fractions of the events: those that miss the source,
# those in the continua below and above the peak, and those whose first deposit is incomplete. The
# last scales the deposit that the geometry implies. It is free only for fast electrons, whose
# tracks move the first hit and so widen every angle.
_OTHERS, _SCALE_PRIORS = 5, (1e-5, 0.2)


class Fit(NamedTuple):
    """The corrections as (box, kind), their errors, and the fraction of cones that miss."""

    values: Array
    errors: Array
    astray: float


class Window(NamedTuple):
    """The events were chosen for their sums' `excess` over the line, which was within `reach`."""

    excess: Array
    reach: float


@dataclass(frozen=True)
class Hits:
    """In the camera's frame. Where there are two, the first index is the hit's."""

    line: float
    ends: Array
    deposits: Array
    sources: Array
    owners: Array  # among the camera's detectors
    energy_variances: Array
    position_variances: Array
    momenta: Array  # (event, Gaussian): the widths of the Compton profile, in mc
    shares: Array  # and their weights
    thicknesses: Array  # of the first hit's box, in mm at a density of 1 g/cm³

    @classmethod
    def of(cls, camera: Camera, line: float, rows: Array, sources: Array) -> Hits:
        detection = CameraErrors(camera, line)
        (ends, crystals, _), errors = detection.located(rows), detection.errors(rows)
        momenta, shares = profiles_of(detection.materials, errors.kind)
        deposits = np.array(
            [rows[:, column.FIRST], rows[:, column.DEPOSIT] - rows[:, column.FIRST]]
        )
        owners = camera.crystals().owners[crystals]
        sides = np.array([min(d.box.size) * (d.material.density or 1) for d in camera.detectors()])
        variances = np.array(errors[:2]), np.array(errors[2:4])
        return cls(
            line, ends, deposits, sources, owners, *variances, momenta, shares, sides[owners[0]]
        )

    def some(self, chosen: Array) -> Hits:
        pairs = ("ends", "deposits", "owners", "energy_variances", "position_variances")
        found = {name: getattr(self, name)[:, chosen] for name in pairs}
        found |= {
            name: getattr(self, name)[chosen]
            for name in ("sources", "momenta", "shares", "thicknesses")
        }
        return replace(self, **found)

    def geometry(self, own: Array) -> tuple[Array, Array]:
        """The cosine of the scattering angle, and the angle's variance, with the corrections `own`
        for each hit.
        """
        first, second = self.ends + own[..., OFFSET]
        axes, rays = first - second, self.sources - first
        over, near = (1 / np.linalg.norm(v, axis=1).clip(1e-6) for v in (axes, rays))
        cosine = np.einsum("ec,ec->e", axes, rays) * over * near
        vertex, end = self.position_variances * np.exp(2 * own[..., POSITION_WIDTH])
        turn = vertex * (over**2 + near**2 + 2 * cosine * over * near) + end * over**2
        return (cosine / (1 + turn)).clip(-1, 1), turn

    def left(self, cosine: Array) -> Array:
        return self.line / (1 + self.line / ELECTRON_KEV * (1 - cosine))

    def sums(self, own: Array) -> tuple[Array, Array]:
        """How far the deposits' sum exceeds the line, and its standard deviation."""
        variances = self.energy_variances * np.exp(2 * own[..., ENERGY_WIDTH])
        sigma = np.sqrt(variances.sum(axis=0) + (GAIN_ERROR / 4 * self.line) ** 2)
        return (self.deposits * np.exp(-own[..., GAIN])).sum(axis=0) - self.line, sigma

    def log_likelihoods(self, own: Array, others: Array, window: Window, blur: float) -> Array:
        (cosine, turn), gains = self.geometry(own), np.exp(own[..., GAIN])
        left, (astray, below, above, short) = (
            self.left(cosine),
            expit(others[:4]) * (1, 0.9, 0.1, 0.8),
        )
        slopes = (left**2 / ELECTRON_KEV) ** 2 * (1 - cosine**2 + turn)
        variances = self.energy_variances[0] * np.exp(2 * own[0, :, ENERGY_WIDTH]) + 1e-4
        recoils = left**2 * (1 + (left / self.line) * (left / self.line - 2 * cosine))
        variances = (variances + slopes * (turn + blur**2))[:, None] + recoils[
            :, None
        ] * self.momenta**2
        implied = (self.line - left) * np.exp(others[4])
        excess = self.deposits[0] / gains[0] - implied
        first = (self.shares * _normal(excess[:, None], np.sqrt(variances))).sum(axis=1) / gains[0]
        edge = np.sqrt(variances[:, 0])
        area = implied * ndtr(implied / edge) + edge**2 * _normal(implied, edge)
        lost = ndtr(-excess / edge) / (gains[0] * area)
        first = (1 - short) * first + short * lost
        excess, sigma = self.sums(own)
        step = ndtr(excess / sigma)
        total = (1 - below - above) * _normal(excess, sigma) / gains[1]
        peak = (window.excess - excess).clip(-0.9 * window.reach, 0.9 * window.reach)
        total += below * (1 - step) / (window.reach + peak) + above * step / (window.reach - peak)
        return np.log(((1 - astray) * first + astray / self.line) * total + 1e-300)


def _normal(excess: Array, sigma: Array) -> Array:
    return np.exp(-0.5 * np.minimum((excess / sigma) ** 2, 600)) / (2.506628 * sigma)


def fitted_boxes(camera: Camera, hits: Hits, is_far: bool) -> Fit:
    """A source that `is_far` cannot show where the whole camera is, so its first boxes stay."""
    kinds = [(d.scatters, d.absorbs, d.material) for d in camera.detectors()]
    numbers = {kind: i for i, kind in enumerate(dict.fromkeys(kinds))}
    groups = np.array([numbers[kind] for kind in kinds])
    units = np.arange(len(kinds)) if len(kinds) <= _MOST_BOXES else groups
    fit = _Search(replace(hits, owners=units[hits.owners]), groups[np.unique(units, True)[1]])
    fit.free[OFFSET] = not is_far
    for blur in _BLURS:
        fit.converge(blur)
    for _ in range(2):
        fit.converge()
    for _ in range(2):
        if fit.add_single_boxes():
            fit.converge()
    fit.drop_insignificant()
    fit.converge()
    return Fit(fit.corrections()[units], fit.errors()[units], float(expit(fit.x[-_OTHERS])))


class _Search:
    """The unknowns `x` are the groups' corrections, the single boxes', and the others. Only those
    that are `free` may differ from 0. Each step is one of Fisher scoring.
    """

    def __init__(self, hits: Hits, groups: Array) -> None:
        self.hits, self.groups, count = hits, groups, groups.max() + 1
        members = sparse.hstack(
            [sparse.csr_array(np.eye(count)[groups]), sparse.eye_array(len(groups))]
        )
        self.basis = sparse.csr_array(sparse.kron(members, sparse.eye_array(KINDS)))
        is_fast = electrons_escape(hits.line, float(np.median(hits.thicknesses)))
        self.x = np.zeros(self.basis.shape[1] + _OTHERS)
        self.priors = np.append(
            np.resize(_PRIORS, self.basis.shape[1]), [3, 3, 3, 3, _SCALE_PRIORS[is_fast]]
        )
        self.floors = np.append(np.resize(_FLOORS, self.basis.shape[1]), [0.0] * _OTHERS)
        self.is_single = np.arange(len(self.x)) >= count * KINDS
        self.is_single[-_OTHERS:], self.x[-_OTHERS:-1] = False, -2
        self.free = ~self.is_single
        self._first_gains()

    def _first_gains(self) -> None:
        """Each group of absorbers begins with the gain that puts the peak at the line."""
        hits, none = self.hits, np.zeros((2, len(self.hits.sources), KINDS))
        excess, sigma = hits.sums(none)
        for group in np.unique(self.groups[hits.owners[1]]):
            own = self.groups[hits.owners[1]] == group
            peak = highest_peak(
                1 + excess[own] / hits.line, float(np.median(sigma[own])) / hits.line
            )
            self.x[group * KINDS + GAIN] = np.log(peak)

    def corrections(self, x: Array | None = None) -> Array:
        return (self.basis @ (self.x if x is None else x)[:-_OTHERS]).reshape(-1, KINDS)

    def converge(self, blur: float = 0.0) -> None:
        """On the events that are in the peak, as it now lies."""
        own = self.corrections()[self.hits.owners]
        (excess, sigma), (cosine, turn) = self.hits.sums(own), self.hits.geometry(own)
        reach = max(4 * float(np.median(sigma)), (0.03 + blur / 3) * self.hits.line)
        chosen = np.flatnonzero((np.abs(excess) < reach) & (turn <= max(np.median(turn), 0.01)))
        if len(chosen) < _LEAST_EVENTS:
            raise InputError(
                f"Only {len(chosen)} events lie in the peak of {self.hits.line:g} keV, and a "
                f"calibration needs {_LEAST_EVENTS}. Take a longer run, and check the line."
            )
        # An electron that leaves its box would look like a camera that is too short.
        ranges = (electron_range(self.hits.line - self.hits.left(cosine)) / self.hits.thicknesses)[
            chosen
        ]
        chosen = chosen[ranges <= max(_STOPPED, np.sort(ranges)[_LEAST_EVENTS - 1])]
        chosen = chosen[:: len(chosen) // _ROUGH_EVENTS + 1] if blur else chosen
        hits, window = self.hits.some(chosen), Window(excess[chosen], reach)
        free, blur = self.free.copy(), min(blur, 0.4 * float(np.arccos(np.median(cosine[chosen]))))
        if blur:  # which hides what these do
            free[POSITION_WIDTH:-_OTHERS:KINDS] = free[-2:] = False

        def objective(x: Array) -> float:
            found = hits.log_likelihoods(
                self.corrections(x)[hits.owners], x[-_OTHERS:], window, blur
            )
            return float(found.sum() - np.square(x / self.priors).sum() / 2)

        for _ in range(25):
            self._score(hits, window, blur)
            step, before = np.zeros(len(self.x)), objective(self.x)
            step[free] = np.linalg.solve(self.information[np.ix_(free, free)], self.gradient[free])
            step /= max(np.abs(step / self.priors).max() * 2, 1)
            for _ in range(8):
                if (gain := objective(self.x + step) - before) > 0:
                    self.x = self.x + step
                    break
                step /= 2
            if gain < (1.0 if blur else 0.1):
                break

    def _score(self, hits: Hits, window: Window, blur: float) -> None:
        own, others, count = self.corrections()[hits.owners], self.x[-_OTHERS:], len(hits.sources)
        base, slopes = hits.log_likelihoods(own, others, window, blur), np.empty((count, 2, KINDS))
        for hit, kind in np.ndindex(2, KINDS):
            moved = own.copy()
            moved[hit, :, kind] += _STEPS[kind]
            slopes[:, hit, kind] = (
                hits.log_likelihoods(moved, others, window, blur) - base
            ) / _STEPS[kind]
        places = (
            np.arange(count).repeat(2 * KINDS),
            (hits.owners.T[..., None] * KINDS + np.arange(KINDS)).ravel(),
        )
        scores = (
            sparse.csr_array((slopes.ravel(), places), (count, self.basis.shape[0])) @ self.basis
        )
        rest = [
            hits.log_likelihoods(own, others + e, window, blur) - base
            for e in 1e-4 * np.eye(_OTHERS)
        ]
        scores = sparse.hstack([scores, sparse.csr_array(1e4 * np.transpose(rest))])
        self.gradient = scores.sum(axis=0) - self.x / self.priors**2
        self.information = (scores.T @ scores).toarray() + np.diag(self.priors**-2)

    def _covariance(self) -> Array:
        return np.linalg.inv(self.information[np.ix_(self.free, self.free)])

    def add_single_boxes(self) -> bool:
        """Frees those that a step of their own would make significant. Returns whether any were."""
        across = self.information[:, self.free]
        weights = across @ self._covariance()
        left = np.maximum(np.diag(self.information) - (weights * across).sum(axis=1), 1e-12)
        steps = (self.gradient - weights @ self.gradient[self.free]) / left
        has_peers = np.zeros(len(self.x), bool)
        has_peers[self.is_single] = (np.bincount(self.groups)[self.groups] > 1).repeat(KINDS)
        new = has_peers & ~self.free & (np.abs(steps) > _SINGLE * np.hypot(left**-0.5, self.floors))
        self.free |= new
        return bool(new.any())

    def drop_insignificant(self) -> None:
        """One at a time, since two that the data can hardly tell apart both seem insignificant."""
        while self.free.sum() > _OTHERS:
            covariance, free = self._covariance(), np.flatnonzero(self.free)
            errors = np.hypot(np.sqrt(np.diag(covariance)), self.floors[free])
            ratios = (
                np.abs(self.x[free]) / errors / np.where(self.is_single[free], _SINGLE, _SHARED)
            )
            if ratios[weakest := int(ratios[:-_OTHERS].argmin())] >= 1:
                break
            self.x[free] -= (
                covariance[weakest] * self.x[free[weakest]] / covariance[weakest, weakest]
            )
            self.x[free[weakest]], self.free[free[weakest]] = 0, False

    def errors(self) -> Array:
        free = self.free[:-_OTHERS]
        basis, covariance = self.basis[:, free].toarray(), self._covariance()[:-_OTHERS, :-_OTHERS]
        variances = ((basis @ covariance) * basis).sum(axis=1).reshape(-1, KINDS)
        return np.sqrt(variances + _FLOORS**2)
