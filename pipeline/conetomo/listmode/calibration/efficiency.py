"""The events that a camera gave, over those that its physics predicts."""

import numpy as np

from conetomo.errors import InputError, warn
from conetomo.listmode.calibration.known_source import KnownSource, Spread
from conetomo.model.arrays import Array
from conetomo.model.calibration import Calibration, EfficiencyRow
from conetomo.model.camera import Camera

# The lower ends of the windows for which it is measured, as fractions of the line.
_WINDOWS = (0.0, 0.5, 0.8, 0.9, 0.95)
# The relative error of the prediction: for the camera, and for one of its scatterers or angles.
_PREDICTION, _PREDICTION_EACH = 0.01, 0.03
# The standard deviations by which one of those must differ, for each to get a factor of its own.
_SIGNIFICANT = 4.0
# The fewest events in a window; those in a bin of the angle; and the most bins.
_LEAST_EVENTS, _IN_A_BIN, _MOST_BINS = 50, 150, 14


def measured_efficiency(
    run: KnownSource,
    camera: Camera,
    spreads: tuple[Spread, Spread],
    weights: Array,
    photons: float | None,
) -> list[tuple[EfficiencyRow, float]]:
    """For each window, with its error. `spreads` are the measured and the predicted events, and
    each of the measured stands for `weights` events of the run.

    Without the source's strength, only the factors relative to one another change.
    """
    if photons:
        run.instrument.exposure.warn_of_doubt()
    found, scale = [], photons
    for low in (round(fraction * run.line, 1) for fraction in _WINDOWS):
        seen, predicted = (Spread(*(values[own.sums >= low] for values in own)) for own in spreads)
        if min(len(seen.sums), len(predicted.sums)) < _LEAST_EVENTS:
            continue
        own = weights[spreads[0].sums >= low]
        row = _shape(seen, own / own.mean(), predicted, len(camera.scatterer))
        trial = Calibration(energy=run.line, efficiency=(row,))
        expected = run.expected(camera.model_copy(update={"calibration": (trial,)}), low)
        scale = scale or own.sum() / run.expected(run.camera, low)
        factor = own.sum() / (scale * expected)
        row = row.model_copy(update={"sum": low, "factor": float(f"{factor:.4g}")})
        found.append((row, float(factor * np.sqrt(1 / len(own) + _PREDICTION**2))))
    if not found:
        raise InputError("The camera hardly sees a source there. Check its place, and the views.")
    overall = found[0][0].factor
    said = f"The run has {overall:.3g} times the events that the camera should give."
    if not 0.001 < overall < 10:
        raise InputError(
            f"{said} Check the exposure, and `--photons`: per second, and from afar per cm² too."
        )
    if overall > 1.25:
        warn(f"{said} Check `--photons` and the exposure, and that the run has little background.")
    return found


def _shape(seen: Spread, weights: Array, predicted: Spread, boxes: int) -> EfficiencyRow:
    """The factors for the scatterers, and then those for the angles. They keep the total.

    Both matter for the depth, on which the events' spread over the boxes and the angles depends.
    """
    each = np.full(len(predicted.sums), len(weights) / len(predicted.sums))
    by_box = _factors(np.bincount(seen.boxes, weights, boxes), predicted.boxes, each)
    each *= by_box[predicted.boxes] if len(by_box) else 1
    count = int(np.clip(len(weights) // _IN_A_BIN, 1, _MOST_BINS))
    marks = np.quantile(predicted.angles, np.arange(1, 2 * count) / (2 * count))
    bins = [np.searchsorted(marks[1::2], own.angles) for own in (seen, predicted)]
    by_angle = _factors(np.bincount(bins[0], weights, count), bins[1], each)
    pairs = zip(np.degrees(marks[::2]).round(1).tolist(), by_angle.tolist(), strict=False)
    return EfficiencyRow(factor=1, scatterers=tuple(by_box.tolist()), angles=tuple(pairs))


def _factors(seen: Array, classes: Array, weights: Array) -> Array:
    """The counts over those of the predicted events in the same classes; or none, if all are alike.

    Each is drawn towards 1 as far as its count is noisy, beside the spread among them all.
    """
    expected = np.bincount(classes, weights, len(seen))
    variances = expected * (1 + weights.mean()) + (_PREDICTION_EACH * expected) ** 2 + 1
    if not (np.abs(seen - expected) > _SIGNIFICANT * np.sqrt(variances)).any():
        return np.empty(0)
    spread = max((np.square(seen - expected) - variances).sum() / np.square(expected).sum(), 0.01)
    factors = (seen + 1 / spread) / (expected + 1 / spread)
    return (factors * expected.sum() / (factors @ expected)).round(3)
