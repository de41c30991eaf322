"""From a run of a known source to a calibrated camera, and an account of what changed."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from conetomo.camera.agreement import misplacements
from conetomo.camera.detection import GAIN_ERROR, CameraErrors
from conetomo.camera.kernels.hits import variances_of
from conetomo.camera.matter import matter_of, owners_of
from conetomo.camera.pairs import pair_bands, without_pairs
from conetomo.camera.response import Response
from conetomo.errors import InputError, warn
from conetomo.listmode.calibration import boxes
from conetomo.listmode.calibration.boxes import ENERGY_WIDTH, GAIN, OFFSET, POSITION_WIDTH, Fit
from conetomo.listmode.calibration.efficiency import measured_efficiency
from conetomo.listmode.calibration.kernel import empirical_kernel
from conetomo.listmode.calibration.known_source import KnownSource, Spread
from conetomo.model import column
from conetomo.model.arrays import Array
from conetomo.model.boxes import Box
from conetomo.model.calibration import Calibration, EfficiencyRow
from conetomo.model.camera import FWHM, Camera
from conetomo.runtime.compute import timed

# Where a box states no resolution, the fit begins from these: a fraction of the line, and mm.
_ENERGY_WIDTH, _POSITION_WIDTH = 0.01, 1.0
# A box is put where its hits are if they lie over so many mm from it. They show that to about 0.5.
_ASIDE, _EDGE_ERROR = 0.7, 0.5
# No camera is so wrong: in the fraction of its cones that miss, in a factor on a resolution, or in
# the mm by which a box is off. The last number only gives a warning.
_MOST_ASTRAY, _MOST_WIDER, _MOST_MOVED, _FAR_MOVED = 0.6, 30.0, 60.0, 15.0


class Outcome(NamedTuple):
    """`arm` in degrees and `sums` in keV have a sample of the events, before and after."""

    camera: Camera
    changes: list[dict[str, Any]]
    efficiency: list[dict[str, Any]]
    arm: tuple[Array, Array]
    sums: tuple[Array, Array]


def calibrated(run: KnownSource, photons: float | None) -> Outcome:
    line, start = run.line, _with_resolutions(run.camera, run.line)
    before = run.ordered(run.rows)
    with timed("fit"):
        hits = boxes.Hits.of(start, line, before, run.in_camera(before))
        fit = boxes.fitted_boxes(start, hits, run.is_far)
    _check_plausible(fit)
    after = _corrected(before, hits, fit, start)
    camera = _placed(_rebuilt(start, lambda box, i: _refitted(box, fit.values[i], start)), after)

    rows = without_pairs(after, pair_bands(camera, [line]))
    rows = rows[np.isfinite(run.arm(rows))]
    with timed("transport"):
        predicted = run.predicted(camera)
    with timed("kernel"):
        detection = CameraErrors(camera, line)
        widths = Response(
            (line,), False, detection, None if run.is_far else run.target
        ).physical_cones(rows)[1]
        errors, sums = detection.errors(rows), rows[:, column.DEPOSIT]
        nearest = np.argsort(np.abs(sums - line))[: len(sums) // 20 + 1]
        sigma = np.sqrt(
            np.median((errors.first + errors.second)[nearest]) + (GAIN_ERROR * line) ** 2
        )
        least_peak = float(f"{line - 3 * sigma:.4g}")
        spreads = (Spread(errors.box, run.angles(rows), sums), predicted)
        how = (spreads, run.arm(rows), widths, detection.materials, least_peak)
        table, explained = empirical_kernel(rows, *how)
    with timed("sensitivity"):
        weights = explained * run.survey.measured / len(before)
        efficiency = measured_efficiency(run, camera, spreads, weights, photons)

    own = Calibration(energy=line, efficiency=tuple(row for row, _ in efficiency), arm=table)
    others = [other for other in camera.calibration or () if other != camera.calibration_at(line)]
    update: dict[str, Any] = {"calibration": (*others, own)}
    if photons and not others:
        update["efficiency"] = own.efficiency[0].factor
    shifts = np.array([*(row.shift for row in table), 0])
    shifts = shifts[own.rows_of(after, detection.errors(after).box)]
    return Outcome(
        camera.model_copy(update=update),
        _changes(run.camera, camera, fit, line),
        [_described(row, error) for row, error in efficiency],
        (np.degrees(run.arm(before)), np.degrees(run.arm(after)) - shifts),
        (before[:, column.DEPOSIT], after[:, column.DEPOSIT]),
    )


def _check_plausible(fit: Fit) -> None:
    farthest = np.linalg.norm(fit.values[:, OFFSET], axis=1).max()
    advice = "Check the source's place, in mm in the frame of the image, and the order of the hits."
    is_blurred = fit.values[:, [ENERGY_WIDTH, POSITION_WIDTH]].max() > np.log(_MOST_WIDER)
    if fit.astray > _MOST_ASTRAY or farthest > _MOST_MOVED or is_blurred:
        raise InputError(
            f"Most cones pass nowhere near that source, whatever the fit does. {advice}"
        )
    if farthest > _FAR_MOVED:
        warn(f"The fit moves a box by {farthest:.0f} mm. {advice}")


def _rebuilt(camera: Camera, change: Callable[[Box, int], Box]) -> Camera:
    """`change` gets each of the camera's detectors, and its number."""
    changed = {own.box.geometry: change(own.box, i) for i, own in enumerate(camera.detectors())}
    roles = {name: getattr(camera, name) for name in ("scatterer", "absorber")}
    return camera.model_copy(
        update={name: tuple(changed[box.geometry] for box in own) for name, own in roles.items()}
    )


def _position_width(box: Box, camera: Camera) -> float:
    return (
        camera.position_resolution if box.position_resolution is None else box.position_resolution
    )


def _with_resolutions(camera: Camera, line: float) -> Camera:
    def change(box: Box, number: int) -> Box:
        is_stated = any(width for _, width in box.energy_resolution or ())
        pairs = box.energy_resolution if is_stated else ((0.0, 0.0), (line, _ENERGY_WIDTH * line))
        width = _position_width(box, camera) or _POSITION_WIDTH
        return box.model_copy(update={"energy_resolution": pairs, "position_resolution": width})

    return _rebuilt(camera, change)


def _digits(value: float, count: int = 4) -> float:
    return float(f"{value:.{count}g}")


def _moved(vector: Any, step: Array) -> tuple[float, ...]:
    return tuple((np.add(vector or 0, step.round(2)) + 0.0).round(9).tolist())


def _refitted(box: Box, own: Array, camera: Camera) -> Box:
    """A threshold acts on the energy as it is measured."""
    gain, wider, update = np.exp(own[GAIN]), np.exp(own[ENERGY_WIDTH]), dict[str, Any]()
    if own[GAIN]:
        update["gain"] = _digits((box.gain or 1) * gain)
        update["threshold"] = box.threshold and _digits(box.threshold / gain)
    if own[OFFSET].any():
        update |= {
            "offset": _moved(box.offset, own[OFFSET]),
            "center": _moved(box.center, own[OFFSET]),
        }
    if own[ENERGY_WIDTH]:
        pairs = (
            (e, min(_digits(w * wider, 3), e or np.inf)) for e, w in box.energy_resolution or ()
        )
        update["energy_resolution"] = tuple(pairs)
    if own[POSITION_WIDTH]:
        width = _position_width(box, camera) * np.exp(own[POSITION_WIDTH])
        update["position_resolution"] = _digits(width, 3)
    return box.model_copy(update=update)


def _corrected(rows: Array, hits: boxes.Hits, fit: Fit, camera: Camera) -> Array:
    own, rows, views = fit.values[hits.owners], rows.copy(), rows[:, column.VIEW].astype(int)
    (first, second), deposits = (
        hits.ends + own[..., OFFSET],
        hits.deposits * np.exp(-own[..., GAIN]),
    )
    rows[:, column.LEVER] = np.linalg.norm(first - second, axis=1).clip(1e-9)
    rows[:, column.VERTEX] = camera.poses().to_object(first, views)
    rows[:, column.AXIS] = camera.poses().turned(first - second, views) / rows[:, [column.LEVER]]
    rows[:, column.FIRST], rows[:, column.DEPOSIT] = deposits[0], deposits.sum(axis=0)
    return rows


def _placed(camera: Camera, rows: Array) -> Camera:
    """With each box where its corrected hits are."""
    ends, crystals, _ = CameraErrors(camera, 0.0).located(rows)
    shifts = misplacements(camera, ends, crystals, _ASIDE)
    camera = _rebuilt(
        camera, lambda box, i: box.model_copy(update={"center": _moved(box.center, shifts[i])})
    )
    if pair := camera.crystals().overlapping():
        first, second = (camera.detectors()[number].name for number in pair)
        raise InputError(
            f"The fit moves '{second}' into '{first}'. Check the source's place; and if the two "
            "touch, describe them as one box or as one array."
        )
    return camera


def _described(row: EfficiencyRow, error: float) -> dict[str, Any]:
    def span(factors: Sequence[float]) -> str:
        return f"{min(factors):.2g} to {max(factors):.2g}" if factors else "alike"

    return {
        "from_keV": row.sum,
        "factor": row.factor,
        "error": _digits(error, 2),
        "by_scatterer": span(row.scatterers),
        "by_angle": span([factor for _, factor in row.angles]),
    }


def _changes(old: Camera, new: Camera, fit: Fit, line: float) -> list[dict[str, Any]]:
    """Boxes with the same change share a row."""
    rows: dict[tuple[Any, ...], list[str]] = {}
    pairs = zip(
        old.detectors(),
        new.detectors(),
        _quantities(old, line),
        _quantities(new, line),
        fit.errors,
        strict=True,
    )
    for before, after, theirs, ours, errors in pairs:
        for (name, value), error, kind in zip(
            ours.items(), errors, range(boxes.KINDS), strict=True
        ):
            if value != theirs[name]:
                error *= 1 if OFFSET.start <= kind < OFFSET.stop else value
                rows.setdefault((name, theirs[name], value, _digits(error, 2)), []).append(
                    after.name
                )
        moved = np.subtract(after.box.center, before.box.center)
        offset = np.subtract(after.box.offset or 0, before.box.offset or 0)
        for d in np.flatnonzero(
            (np.abs(moved - offset) > 0.01) & (np.abs(moved) > 2 * _EDGE_ERROR)
        ):
            places = (before.box.center[d], after.box.center[d], _EDGE_ERROR)
            rows.setdefault((f"centre in {'xyz'[d]}, mm", *places), []).append(after.name)
    keys = ("quantity", "before", "after", "error")
    return [
        {"boxes": _named(names), **dict(zip(keys, row, strict=True))} for row, names in rows.items()
    ]


def _quantities(camera: Camera, line: float) -> list[dict[str, float]]:
    """For each box, in the order of a fit's corrections."""
    own = [detector.box for detector in camera.detectors()]
    crystals = np.searchsorted(owners_of(camera), np.arange(len(own)))
    variances = variances_of(matter_of(camera), crystals, np.full(len(own), line))
    return [
        {
            "gain": box.gain or 1.0,
            **{
                f"offset in {name}, mm": (box.offset or (0, 0, 0))[d]
                for d, name in enumerate("xyz")
            },
            f"FWHM at {line:g} keV": _digits(FWHM * variance**0.5, 3),
            "position FWHM, mm": _position_width(box, camera),
        }
        for box, variance in zip(own, variances, strict=True)
    ]


def _named(names: list[str]) -> str:
    return ", ".join(names) if len(names) < 3 else f"{names[0]} and {len(names) - 1} more"
