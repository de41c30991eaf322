"""Whether a sample of events agrees with its physical camera, and what to say where it does not."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from conetomo.camera.detection import CameraErrors
from conetomo.camera.kernels import boxes
from conetomo.camera.matter import matter_of
from conetomo.model import column
from conetomo.model.arrays import Array
from conetomo.model.camera import ELECTRON_KEV, FWHM, Camera
from conetomo.model.track import Track

_CALIBRATE = "'conetomo calibrate' measures that, from a run of one known point source."
# A peak is sought within these multiples of its line, and needs so many events.
_RATIOS, _LEAST_PEAK = (0.8, 1.25), 100
# It is misplaced by more than this fraction of its line, and too wide by more than this factor.
_MISPLACED, _WIDER = 0.01, 1.5
# So many hits show where a box is. It is misplaced by more than so many mm.
_LEAST_HITS, _ASIDE = 1000, 1.5
# A crystal with no hits is suspect if those like it have typically so many.
_BUSY = 25
# Electrons leave a box whose thinnest side is less than so many of their ranges.
_RANGES = 6.0


class Peak(NamedTuple):
    place: float
    sigma: float
    events: int


def highest_peak(ratios: Array, sigma: float) -> float:
    """The place of the full-energy peak among measured over true energies.

    It need not be the tallest, but it has the fewest events above it.
    """
    rising, reach = np.sort(ratios), max(1.5 * sigma, 0.012)
    places = np.arange(*_RATIOS, reach / 8)
    low, high, clear, end = (np.searchsorted(rising, places + n * reach) for n in (-1, 1, 2, 8))
    place = float(places[np.argmax(high - low - 2 * (end - clear))])
    for _ in range(8):
        near = rising[np.abs(rising - place) < reach]
        place = float(near.mean()) if len(near) else place
    return place


def _peak(sums: Array, line: float, sigma: float) -> Peak | None:
    """The line's peak, if one stands out. Its width is that of its upper half."""
    excess = sums - line * (place := highest_peak(sums / line, sigma / line))
    width = sigma
    for _ in range(6):
        upper = excess[(excess > 0) & (excess < 4 * width)]
        width = max(float(np.median(upper)) / 0.6745, sigma / 4) if len(upper) else width
    below, within, above = np.histogram(excess, width * np.array([-4.5, -1.5, 1.5, 4.5]))[0]
    is_clear = within >= max(_LEAST_PEAK, 1.5 * below, 3 * above) and width < 0.1 * line
    return Peak(line * place, width, int(within)) if is_clear else None


def misplacements(camera: Camera, ends: Array, crystals: Array, least: float) -> Array:
    """For each of the camera's `detectors`, how far its hits lie from it, as a vector in mm.

    That is zero along an axis on which the hits do not clearly show both its faces, or show them
    less than `least` mm off.
    """
    own, table = camera.crystals(), matter_of(camera).boxes
    owners, points = own.owners[crystals.ravel()], ends.reshape(-1, 3)
    found = np.zeros((len(camera.detectors()), 3))
    for number in np.flatnonzero(np.bincount(owners) >= _LEAST_HITS):
        parts = np.flatnonzero(own.owners == number)
        turn, blur = own.rotations[parts[0]], table[parts[0], boxes.BLUR]
        faces = np.array([own.low[parts].min(axis=0), own.high[parts].max(axis=0)])
        apart = np.quantile(points[owners == number] @ turn, (0.003, 0.997), axis=0) - faces
        shift = apart.mean(axis=0)
        is_clear = np.abs(shift) > np.maximum(least, blur)
        is_clear &= (apart * np.sign(shift)).max(axis=0) > 2 * blur + least / 2
        is_clear &= np.abs(apart[1] - apart[0]) < 6 * blur + 0.6 * np.abs(shift)
        found[number] = turn @ (shift * is_clear)
    return found


def disagreements(
    camera: Camera, lines: Sequence[float], rows: Array, track: Track | None = None
) -> Iterator[str]:
    """Warnings, from a sample of detailed rows."""
    detection = CameraErrors(camera, lines[-1], track)
    has_levers, rows = (rows[:, column.LEVER] > 0).all(), detection.completed(rows)
    errors, sums = detection.errors(rows), rows[:, column.DEPOSIT]
    nearest = np.abs(np.log(np.maximum(sums, 1e-9)[:, None] / lines)).argmin(axis=1)
    for number, line in enumerate(lines):
        own = (nearest == number) & (np.abs(sums / line - 1) < 0.4)
        if own.sum() >= _LEAST_PEAK and np.ptp(sums[own]) > 1e-3 * line:
            yield from _of_the_peak(sums[own], line, float(np.median(errors.sum_sigma(line)[own])))
        yield from of_electrons(camera, line)
    ends, crystals, _ = detection.located(rows)
    hits = slice(None) if has_levers else slice(1)
    yield from _of_the_hits(camera, ends[hits], crystals[hits])


def _of_the_peak(sums: Array, line: float, sigma: float) -> Iterator[str]:
    if not (peak := _peak(sums, line, sigma)):
        return
    noise = 6 / np.sqrt(peak.events)
    if abs(peak.place - line) > _MISPLACED * line + noise * peak.sigma:
        yield (
            f"The peak of the summed deposits is at {peak.place:.4g} keV, and not at the line's "
            f"{line:g}. A wrong gain bends every cone. {_CALIBRATE}"
        )
    elif peak.sigma > (_WIDER + noise) * sigma:
        yield (
            f"The peak at {line:g} keV has a FWHM of {FWHM * peak.sigma:.3g} keV, but the camera's "
            f"'energy_resolution' gives {FWHM * sigma:.3g}. {_CALIBRATE}"
        )


def _of_the_hits(camera: Camera, ends: Array, crystals: Array) -> Iterator[str]:
    detectors, own, shifts = (
        camera.detectors(),
        camera.crystals(),
        misplacements(camera, ends, crystals, _ASIDE),
    )
    if shifts.any():
        worst = int(np.linalg.norm(shifts, axis=1).argmax())
        shift = ", ".join(f"{x:z.2g}" for x in shifts[worst])
        yield (
            f"The hits in '{detectors[worst].name}' lie ({shift}) mm from where the camera has "
            f"that box. {_CALIBRATE}"
        )
    counts, kinds = np.bincount(crystals.ravel(), minlength=len(own.owners)), dict[Any, int]()
    keys = ((d.scatters, d.absorbs, d.material, d.box.size) for d in detectors)
    alike = np.array([kinds.setdefault(key, len(kinds)) for key in keys])[own.owners]
    empty = np.zeros(len(counts), bool)
    for kind in np.unique(alike):
        empty |= (
            (alike == kind)
            & (counts == 0)
            & (np.quantile(counts[alike == kind], 0.25, method="higher") >= _BUSY)
        )
    if empty.any():
        yield (
            f"{empty.sum()} of the camera's {len(empty)} crystals have no hits, though those like "
            f"them have many; the first is in '{detectors[own.owners[empty][0]].name}'. Leave dead "
            "ones out of the camera, or let 'conetomo calibrate' measure the loss."
        )


def electron_range(energy: Any) -> Array:
    """In mm at a density of 1 g/cm³, for so many keV, after Katz and Penfold (1952)."""
    mev = np.maximum(energy, 1) / 1000
    return np.where(mev < 2.5, 4.12 * mev ** (1.265 - 0.0954 * np.log(mev)), 5.3 * mev - 1.06)


def _typical_range(line: float) -> float:
    """That of the electron from a scatter by 30°."""
    return float(electron_range(line - line / (1 + line / ELECTRON_KEV * (1 - np.cos(np.pi / 6)))))


def electrons_escape(line: float, thickness: float) -> bool:
    """Whether many leave a box that is so thick, in mm at a density of 1 g/cm³."""
    return thickness < _RANGES * _typical_range(line)


def of_electrons(camera: Camera, line: float) -> Iterator[str]:
    for name, box, material, scatters, _ in (
        () if camera.calibration_at(line) else camera.detectors()
    ):
        if scatters and electrons_escape(line, min(box.size) * (material.density or 1)):
            reach = _typical_range(line) / (material.density or 1)
            yield (
                f"At {line:g} keV a recoil electron flies about {reach:.2g} mm, and '{name}' is "
                f"{min(box.size):g} mm thin. Those that leave it make the cones too narrow and the "
                f"total too low, perhaps by half. {_CALIBRATE}"
            )
            return
