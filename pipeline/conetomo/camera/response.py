"""From events to the terms of their rows in the system matrix.

An event has a cone for each line that can explain it, and for each order of its hits if that is not
known. Each cone has a weight for each component of the ARM kernel: the probability of that line and
order, times the component's weight in the mixture. Each such cone may have further lobes, which
are cones too: the tails that a calibration found, and that of a photon scattered in the object.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from conetomo.camera import continuum
from conetomo.camera.arm_kernel import VARIANCE, ArmKernel, Widths
from conetomo.camera.detection import CameraErrors, Errors, StatedErrors
from conetomo.camera.object_scatter import ObjectScatter
from conetomo.camera.scattering import klein_nishina
from conetomo.camera.sequencing import stopping_chance
from conetomo.model import column
from conetomo.model.arrays import Array
from conetomo.model.calibration import ArmRow, Calibration
from conetomo.model.camera import ELECTRON_KEV, FWHM
from conetomo.model.energy_bins import EnergyBins

# A line or an order that is less likely than this is left out, which saves projecting its cone.
_UNLIKELY = 1e-3
# The same for a scatter in the object.
_RARE = 0.005
# A variance beyond this, in radians, is too large for the series of `_skews`.
_WIDE = 0.03
# The column that gives a component's extra cone angle, per unit of variance beyond the first one's.
SKEW = column.ENERGY + 1


class Terms(NamedTuple):
    cones: Array  # (event, term, column): as far as the energy, and then `SKEW`
    weights: Array  # (event, term, component); an event's sum to 1, or to 0 if no line explains it


# Cones, their probabilities, and their widths.
_Reading = tuple[Array, Array, Widths | None]


@dataclass(frozen=True)
class Response:
    """The angular response. `lines` is empty if each event has its own energy, and `is_summed` says
    that this is the sum of its deposits.

    Without `detection`, every cone has one width. `center` is about where the sources are, or None
    if they are far away. `angles` is the range in degrees that the events were selected by.
    `scatter` has one for each line, if scatter in the object is modelled. With `bins`, each line
    stands for one, and has a cone for an absorbed photon and another for one that escaped.
    """

    lines: tuple[float, ...]
    is_summed: bool
    detection: CameraErrors | StatedErrors | None
    center: Array | None
    orders: int = 1
    angles: tuple[float, float] | None = None
    arm_kernel: ArmKernel | None = None
    scatter: tuple[ObjectScatter, ...] = ()
    bins: EnergyBins | None = None

    @property
    def count(self) -> int:
        """The number of cones of an event. Cone t belongs to line t modulo the number of lines."""
        fates = 2 if self.bins and isinstance(self.detection, CameraErrors) else 1
        return (
            max(len(self.lines), 1) * fates * self.orders * (1 + self._tails + bool(self.scatter))
        )

    def _calibration(self, line: float | None) -> Calibration | None:
        if line and isinstance(self.detection, CameraErrors):
            return self.detection.camera.calibration_at(line)
        return None

    @property
    def has_tails(self) -> bool:
        """Whether a calibration found that many cones have a wrong angle."""
        return self._tails > 0

    @property
    def _tails(self) -> int:
        rows = (row for own in map(self._calibration, self.lines) if own for row in own.arm)
        return max((len(row.tails) for row in rows), default=0)

    def fitted(self, sample: Array, blur: float) -> Response:
        """With an ARM kernel for events like these, where the cells blur by `blur` radians."""
        if self.detection is None:
            return self
        found = self._readings(sample)
        likeliest = max(chance.max() for _, chance, _ in found) if self.bins else 0
        chosen = np.concatenate([own > 0.2 * max(own.max(), likeliest) for _, own, _ in found])
        widths = (np.concatenate(own) for own in zip(*(w for _, _, w in found if w), strict=True))
        some = Widths(*(values[chosen] if chosen.any() else values for values in widths))
        return replace(self, arm_kernel=ArmKernel.of(some, self.detection.materials, blur))

    def terms(self, rows: Array) -> Terms:
        """An event with NaN has NaN for its cones."""
        measured = ~np.isnan(rows[:, 0])
        components = len(self.arm_kernel.sigmas) if self.arm_kernel else 1
        cones = np.full((len(rows), self.count, SKEW + 1), np.nan)
        weights = np.zeros((len(rows), self.count, components), np.float32)
        chosen = slice(None) if measured.all() else measured
        for term, (cone, chance, widths) in enumerate(self._readings(rows[chosen])):
            mixture = np.ones(1)
            if self.arm_kernel and widths:
                mixture, first = (
                    self.arm_kernel.mixture(widths),
                    VARIANCE * self.arm_kernel.sigmas[0] ** 2,
                )
                moved = cone[:, column.ANGLE] + widths.shift + first * widths.skew
                cone[:, column.ANGLE], cone[:, SKEW] = moved.clip(0, np.pi), widths.skew
            cones[chosen, term], weights[chosen, term] = cone, chance[:, None] * mixture
        return Terms(cones, weights)

    def physical_cones(self, rows: Array) -> tuple[Array, Widths]:
        """For the first line and the stored order, from the camera's physics alone."""
        assert self.detection
        errors = self.detection.errors(rows := self.detection.completed(rows))
        cones = self._reading(rows, errors, self.lines[0])[0]
        return cones, self._widths(rows, cones, errors)

    def _readings(self, rows: Array) -> list[_Reading]:
        """For each lobe, order of the hits and line."""
        detection, chances, lobes = self.detection, [], []
        rows = detection.completed(rows) if detection else rows
        for order in range(self.orders):
            own = swapped(rows) if order else rows
            errors = detection.errors(own) if detection else None
            allowed = self._allows(own) if order else 1
            for number, cones, chance, spread in self._by_line(own, errors):
                if order and self.angles:
                    angles = np.degrees(cones[:, column.ANGLE])
                    chance *= (angles >= self.angles[0]) & (angles <= self.angles[1])
                chances.append(chance * allowed)
                lobes.append(self._lobes(own, cones, errors, number, spread))
        mixture = np.array(chances)
        for _ in range(2):
            mixture = mixture / np.maximum(mixture.sum(axis=0), 1e-300)
            mixture *= mixture > _UNLIKELY
        return [
            (cones, own * share, widths)
            for lobe in zip(*lobes, strict=True)
            for (cones, share, widths), own in zip(lobe, mixture, strict=True)
        ]

    def _by_line(
        self, rows: Array, errors: Errors | None
    ) -> Iterator[tuple[int, Array, Array, Array | None]]:
        """A line's number, its cones, and their probabilities. Then for a photon that escaped from
        a continuum, the standard deviation that its unknown energy gives the angle.
        """
        if self.bins and errors and isinstance(self.detection, CameraErrors):
            how = (self.bins, self.detection, rows, errors, self._rays(rows))
            for number, energies, angles, chance, spread in continuum.readings(*how):
                cones = rows[:, : SKEW + 1].copy()
                cones[:, column.ENERGY], cones[:, column.ANGLE], cones[:, SKEW] = (
                    energies,
                    angles,
                    0,
                )
                yield number, cones, chance, spread
            return
        for number, line in enumerate(self.lines or [None]):
            yield number, *self._reading(rows, errors, line), None

    def _lobes(
        self, rows: Array, cones: Array, errors: Errors | None, line: int, spread: Array | None
    ) -> list[_Reading]:
        """Of the cones for the line with that number. Their probabilities add up to 1."""
        if errors is None:
            return [(cones, np.ones(len(rows)), None)]
        calibration = self._calibration(self.lines[line] if self.lines else None)
        is_summed, classed = self.is_summed or bool(self.bins and spread is None), rows
        core = replace(self, is_summed=is_summed)._widths(rows, cones, errors)
        if calibration and self.bins:  # its classes go by the fraction of the energy that was kept
            classed = rows.copy()
            classed[:, column.DEPOSIT] *= self.lines[line] / cones[:, column.ENERGY]
        shift, blur, tails = _empirical(calibration, classed, errors.box, self._tails)
        blur = blur if spread is None else np.hypot(blur, spread)
        flat = np.zeros(len(rows))
        found = [(cones, 1 - tails[0].sum(axis=0), _widened(core, shift, blur))]
        for share, center, sigma in zip(*tails, strict=True):
            found.append((cones.copy(), share, Widths(sigma, flat, core.kind, center, flat)))
        if self.scatter:
            sigmas = errors.sum_sigma(self.lines[line])
            lobe = self.scatter[line].lobe(rows[:, column.DEPOSIT], sigmas)
            chance = lobe.chance * (lobe.chance > _RARE)
            turned, first = cones.copy(), rows[:, column.FIRST]
            fall = ELECTRON_KEV * first / (lobe.energy * np.maximum(lobe.energy - first, 1e-6))
            turned[:, column.ANGLE] = np.arccos(np.nan_to_num(1 - fall).clip(-1, 1))
            widths = _widened(self._widths(rows, turned, errors, lobe.variance), shift, blur)
            found = [(own, share * (1 - chance), its) for own, share, its in found]
            found.append((turned, chance, widths))
        return [(own, np.maximum(share, 0), widths) for own, share, widths in found]

    def _allows(self, rows: Array) -> Array:
        is_open = rows[:, column.UNORDERED] > 0
        if isinstance(self.detection, CameraErrors):
            return is_open & self.detection.allows(rows)
        return is_open

    def _reading(
        self, rows: Array, errors: Errors | None, line: float | None
    ) -> tuple[Array, Array]:
        cones, chance = rows[:, : SKEW + 1].copy(), np.ones(len(rows))
        camera = self.detection if isinstance(self.detection, CameraErrors) else None
        cones[:, SKEW] = 0
        if line and camera:
            cones[:, column.ENERGY] = line
        elif line and self.bins:
            chance *= self.bins.holding(rows[:, column.ENERGY]) == self.lines.index(line)
        elif line:
            nearest = np.abs(rows[:, column.ENERGY, None] - self.lines).argmin(axis=1)
            chance *= nearest == self.lines.index(line)
        if errors is None or not (camera or self.orders > 1):
            return cones, chance
        first, energy = rows[:, column.FIRST], cones[:, column.ENERGY]
        left = np.maximum(energy - first, 1e-6 * energy)
        cosine = np.nan_to_num(1 - ELECTRON_KEV * first / (energy * left), nan=-2)
        # The stored deposit has single precision, and its event's angle was valid.
        chance *= (first >= 0) & (cosine >= -1 - 1e-5)
        cones[:, column.ANGLE] = np.arccos(cosine.clip(-1, 1))
        if len(self.lines) > 1 or self.orders > 1:
            # The projector gives a density in the angle. This Jacobian makes it one in the first
            # deposit.
            slope = ELECTRON_KEV / left**2
            chance *= slope / _sine(cones, slope * np.sqrt(errors.first))
            if camera and line:
                chance *= camera.chances(rows, errors, line, self._rays(cones))
            else:
                chance *= stopping_chance(left, rows[:, column.LEVER])
        return cones, chance

    def _rays(self, cones: Array) -> Array:
        """The vectors from the vertices to the sources. They are zero for the sky, whose projector
        handles the transmission.
        """
        if self.center is None:
            return np.zeros((len(cones), 3))
        return self.center - cones[:, column.VERTEX]

    def _widths(self, rows: Array, cones: Array, errors: Errors, more: Array | float = 0) -> Widths:
        """`more` is a further variance of the direction that the photon came from."""
        energy, cosine = cones[:, column.ENERGY], np.cos(cones[:, column.ANGLE])
        kept = 1 / (1 + energy / ELECTRON_KEV * (1 - cosine))
        slope = ELECTRON_KEV / (kept * energy) ** 2  # of the cosine, by either deposit
        variance = slope**2 * errors.first
        if self.is_summed:
            variance = slope**2 * (kept**4 * errors.first + (1 - kept**2) ** 2 * errors.second)
        recoil = np.sqrt(np.maximum(1 + kept * kept - 2 * kept * cosine, 0))
        scale = ELECTRON_KEV * recoil / (kept * energy)
        sine = _sine(cones, np.sqrt(variance) + 0.01 * scale)
        # An error of the vertex turns the axis, and also the way to the source.
        over = 1 / np.maximum(rows[:, column.LEVER], 1e-9)
        near = np.minimum(1 / np.linalg.norm(self._rays(cones), axis=1).clip(1e-9), over)
        near *= self.center is not None
        turn = errors.vertex * (over**2 + near**2 + 2 * cosine * over * near) + errors.end * over**2
        variance, turn = variance / sine**2, np.maximum(turn, 0) + more
        by_energy, by_position, skew = _skews(cosine, sine, energy, kept, recoil)
        shift = np.minimum(variance, _WIDE) * (by_energy - skew)
        shift += np.minimum(turn, _WIDE) * (by_position - skew)
        return Widths(np.sqrt(variance + turn), scale / sine, errors.kind, shift, skew)


def _empirical(
    calibration: Calibration | None, rows: Array, boxes: Array, count: int
) -> tuple[Any, Any, Array]:
    """In radians, each event's shift and the standard deviation of its blur. Then so many tails,
    as (fraction or centre or standard deviation, tail, event).
    """
    if not (calibration and calibration.arm):
        return 0.0, 0.0, np.zeros((3, count, len(rows)))
    table = [*calibration.arm, ArmRow()]
    own = calibration.rows_of(rows, boxes)
    shift, blur = np.radians([(row.shift, row.blur / FWHM) for row in table])[own].T
    tails = [[*row.tails, *[(0, 0, 0)] * (count - len(row.tails))] for row in table]
    units = (1, np.pi / 180, np.pi / 180 / FWHM)
    return shift, blur, (np.reshape(tails, (len(table), count, 3)) * units)[own].T


def _widened(widths: Widths, shift: Any, blur: Any) -> Widths:
    """The blur is symmetric in the angle, so its part of the skew is taken off."""
    shift = widths.shift + shift - np.minimum(np.square(blur), _WIDE) * widths.skew
    return widths._replace(sigma=np.hypot(widths.sigma, blur), shift=shift)


def swapped(rows: Array) -> Array:
    """The same events with their hits in the other order. The angles are not recomputed."""
    out, errors = rows.copy(), [column.FIRST_ERROR, column.SECOND_ERROR]
    out[:, column.VERTEX] -= rows[:, column.LEVER, None] * rows[:, column.AXIS]
    out[:, column.AXIS] *= -1
    second = rows[:, column.DEPOSIT] - rows[:, column.FIRST]
    out[:, column.FIRST], out[:, errors] = np.nan_to_num(second), rows[:, errors[::-1]]
    return out


def _skews(cosine: Array, sine: Array, energy: Array, kept: Array, recoil: Array) -> list[Array]:
    """The mean ARM per unit of variance, for the energy, position and Doppler errors.

    Each error is symmetric in its own variable but not in the angle: the first in the energy, the
    second on the sphere, and the third in the electron's momentum.
    """
    sine = np.maximum(sine, 0.2)
    bend, loss = cosine / sine / 2, kept * energy * sine / ELECTRON_KEV
    slope = (
        np.log(klein_nishina(cosine - 1e-4, energy) / klein_nishina(cosine, energy)) * 1e4 * sine
    )
    recoil2 = np.maximum(recoil, 0.2) ** 2
    doppler = 2 * kept * sine / recoil2 - 3 * bend + loss * (1 - kept * (kept - cosine) / recoil2)
    return [3 * (loss - bend), -bend - slope, doppler]


def _sine(cones: Array, spread: Array) -> Array:
    """sin ψ, kept from zero: near 0 and π an error of the cosine moves ψ only by its root."""
    return np.sqrt(np.sin(cones[:, column.ANGLE]) ** 2 + np.minimum(spread, 1) + 1e-6)
