"""From events to the terms of their rows in the system matrix.

An event has a cone for each line that can explain it. Each cone has a weight on each rung of the
ladder: the chance of that reading, times the rung's share of its response.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from conetomo.camera.detection import CameraErrors, Errors, StatedErrors
from conetomo.camera.ladder import VARIANCE, Ladder, Widths
from conetomo.camera.scattering import klein_nishina
from conetomo.model import column
from conetomo.model.arrays import Array
from conetomo.model.camera import ELECTRON_KEV

# A reading that is less likely than this is left out, which saves its circles.
_UNLIKELY = 1e-3
# A variance beyond this, in radians, is too large for the series of `_skews`.
_WIDE = 0.03
# A rung's cone is wider than the first one's by this column, times its further variance.
SKEW = column.ENERGY + 1


class Terms(NamedTuple):
    cones: Array  # (event, term, column): as far as the energy, and then `SKEW`
    weights: Array  # (event, term, rung); an event's sum to 1, or to 0 if no line explains it


@dataclass(frozen=True)
class Response:
    """`lines` is empty where each event keeps its own energy. `is_summed` if that is its deposits'.

    Without `detection`, every cone has one width. `center` is about where the sources are, or None
    if they are far away.
    """

    lines: tuple[float, ...]
    is_summed: bool
    detection: CameraErrors | StatedErrors | None
    center: Array | None
    ladder: Ladder | None = None

    @property
    def count(self) -> int:
        """Of the terms of an event. Term t belongs to the image t modulo the number of lines."""
        return max(len(self.lines), 1)

    def fitted(self, sample: Array, blur: float) -> Response:
        """With a ladder for events like these, in an image whose cells blur by so many radians."""
        if self.detection is None:
            return self
        found = self._readings(sample)
        chosen = np.concatenate([chance > 0.2 * chance.max() for _, chance, _ in found])
        widths = (np.concatenate(own) for own in zip(*(w for _, _, w in found if w), strict=True))
        some = Widths(*(values[chosen] if chosen.any() else values for values in widths))
        return replace(self, ladder=Ladder.of(some, self.detection.materials, blur))

    def terms(self, rows: Array) -> Terms:
        """An event with NaN has NaN for its cones."""
        measured = ~np.isnan(rows[:, 0])
        rungs = len(self.ladder.sigmas) if self.ladder else 1
        cones = np.full((len(rows), self.count, SKEW + 1), np.nan)
        weights = np.zeros((len(rows), self.count, rungs), np.float32)
        chosen = slice(None) if measured.all() else measured
        for term, (cone, chance, widths) in enumerate(self._readings(rows[chosen])):
            shares = np.ones(1)
            if self.ladder and widths:
                shares, first = self.ladder.shares(widths), VARIANCE * self.ladder.sigmas[0] ** 2
                moved = cone[:, column.ANGLE] + widths.shift + first * widths.skew
                cone[:, column.ANGLE], cone[:, SKEW] = moved.clip(0, np.pi), widths.skew
            cones[chosen, term], weights[chosen, term] = cone, chance[:, None] * shares
        return Terms(cones, weights)

    def _readings(self, rows: Array) -> list[tuple[Array, Array, Widths | None]]:
        """For each term: its cones, their chances, and their widths."""
        errors = None
        if self.detection:
            rows = self.detection.completed(rows)
            errors = self.detection.errors(rows)
        cones, chances = zip(
            *(self._reading(rows, errors, e) for e in self.lines or [None]), strict=True
        )
        shares = np.array(chances)
        for _ in range(2):
            shares = shares / np.maximum(shares.sum(axis=0), 1e-300)
            shares *= shares > _UNLIKELY
        return [
            (cone, share, errors and self._widths(rows, cone, errors))
            for cone, share in zip(cones, shares, strict=True)
        ]

    def _reading(
        self, rows: Array, errors: Errors | None, line: float | None
    ) -> tuple[Array, Array]:
        cones = rows[:, : SKEW + 1].copy()
        cones[:, SKEW] = 0
        if line is None:
            return cones, np.ones(len(rows))
        if not (isinstance(self.detection, CameraErrors) and errors):
            nearest = np.abs(rows[:, column.ENERGY, None] - self.lines).argmin(axis=1)
            return cones, (nearest == self.lines.index(line)).astype(float)
        first = rows[:, column.FIRST]
        left = np.maximum(line - first, 1e-6 * line)
        cosine = 1 - ELECTRON_KEV * first / (line * left)
        # The stored deposit has single precision, and its event's angle was valid.
        chance = ((first >= 0) & (cosine >= -1 - 1e-5)).astype(float)
        cones[:, column.ANGLE], cones[:, column.ENERGY] = np.arccos(cosine.clip(-1, 1)), line
        if self.count > 1:
            # The projector has the density of the angle. These turn it into the first deposit's.
            slope = ELECTRON_KEV / left**2
            chance *= slope / _sine(cones, slope * np.sqrt(errors.first))
            chance *= self.detection.chances(rows, errors, line, self._rays(cones))
        return cones, chance

    def _rays(self, cones: Array) -> Array:
        """From the vertices to the sources. Of a far one, only its cone is known."""
        if self.center is None:
            return 1e12 * cones[:, column.AXIS]
        return self.center - cones[:, column.VERTEX]

    def _widths(self, rows: Array, cones: Array, errors: Errors) -> Widths:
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
        turn = errors.vertex * (over**2 + near**2 + 2 * cosine * over * near) + errors.end * over**2
        variance, turn = variance / sine**2, np.maximum(turn, 0)
        by_energy, by_position, skew = _skews(cosine, sine, energy, kept, recoil)
        shift = np.minimum(variance, _WIDE) * (by_energy - skew)
        shift += np.minimum(turn, _WIDE) * (by_position - skew)
        return Widths(np.sqrt(variance + turn), scale / sine, errors.kind, shift, skew)


def _skews(cosine: Array, sine: Array, energy: Array, kept: Array, recoil: Array) -> list[Array]:
    """The mean of θ − ψ over the voxels, for each unit of variance of the three errors.

    The energy's error is even in the energy, and Doppler's in the electron's momentum. The axis's
    is round on the sphere, and the cross section does not change with it.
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
    """Near 0 and π, an error of the cosine moves the angle by its root, and not without end."""
    return np.sqrt(np.sin(cones[:, column.ANGLE]) ** 2 + np.minimum(spread, 1) + 1e-6)
