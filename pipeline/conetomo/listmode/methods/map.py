"""Method `map`: penalised likelihood, with the weight from events that are held out.

It runs in stages. The first makes a rough image. Each trial goes on from that with one weight, so
that all are alike in how far they have converged; and so does the last stage, with all the events.
"""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from conetomo.listmode.descent import Point, descend
from conetomo.listmode.methods.mlem import mlem
from conetomo.listmode.priors import Prior, scales_of
from conetomo.listmode.system import Iterate, System
from conetomo.runtime.compute import compute

_HELD = 0.2
# Passes: of MLEM, which finds the image's scale; for the rough image; and for each trial.
_OPENING, _ROUGH, _TRIAL = 3, 22, 18
# The first weight to try, the factor between weights, and the most trials.
_USUAL, _RATIO, _TRIALS = 4.0, 2.5, 5
# A fit has converged once so many steps gain less than this, plus this share of the penalty.
_WINDOW, _GAIN, _SHARE = 5, 0.3, 1e-3


def penalised(
    system: System, start: Iterate | None, prior: str, prior_weight: float, most_passes: int
) -> Iterator[Iterate]:
    training = system.holding_out(_HELD)
    if start is None:
        yield (start := _rough(training, prior))
    image, record = start
    # Too small a weight does the image far more harm than too large a one, and shows less in the
    # score. So scores within this of the best count as equal, and the largest such weight is taken.
    slack = 2 + 0.06 * math.sqrt(_HELD * system.count)

    def fit(on: System, weight: float) -> Iterator[Point]:
        return descend(
            on, Prior.of(prior, weight, on, record["scales"]), image, record["background"]
        )

    while prior_weight and (weight := _next_weight(dict(record["trials"]), slack)):
        point, passes = _after(fit(training, weight), _TRIAL)
        trials = [*record["trials"], [weight, _score(training, point)]]
        record = record | {"trials": trials, "passes": record["passes"] + passes}
        yield Iterate(image, record)
    weight = prior_weight and prior_weight * _chosen(dict(record["trials"]), slack)
    yield _converged(
        system, itertools.islice(fit(system, weight), most_passes), record, weight, most_passes
    )


def _rough(system: System, prior: str) -> Iterate:
    *_, (image, record) = itertools.islice(mlem(system, None, 1), _OPENING)
    penalty = Prior.of(prior, _USUAL, system, scales_of(system, image))
    # MLEM may all but lose the background, and a root of zero never moves.
    background = max(record["background"], 1e-3 * system.count / system.background_sensitivity)
    point, passes = _after(descend(system, penalty, image, background), _ROUGH)
    more = {"scales": scales_of(system, point.image), "trials": [], "passes": _OPENING + passes}
    return Iterate(point.image, _record(point) | more)


def _after(points: Iterator[Point], passes: int) -> tuple[Point, int]:
    point, done = next(points), 1
    for later in itertools.islice(points, passes - 1):
        point, done = later, done + 1
    return point, done


def _record(point: Point) -> dict[str, Any]:
    found = point.ratios
    return {
        "hits": found.hits,
        "log_likelihood": found.log_likelihood,
        "background": float(point.background),
    }


def _score(system: System, point: Point) -> float:
    """The log-likelihood of the events that are held out, given how many they are."""
    (events,) = compute((system.sensitivity * point.image).sum(dtype=float))
    expected = float(events) + point.background * system.background_sensitivity
    return point.ratios.held_out - point.ratios.held * math.log(expected / point.ratios.hits)


def _next_weight(scores: dict[float, float], slack: float) -> float | None:
    """Downwards while the score clearly gains; or else upwards while it gains at all."""
    if len(scores) < 2:
        return _USUAL / _RATIO ** len(scores)
    weights = sorted(scores)
    if len(scores) == _TRIALS:
        return None
    if scores[weights[0]] > scores[weights[1]] + slack:
        return weights[0] / _RATIO
    enough = max(scores.values()) - slack * (weights[-1] == _USUAL)
    return weights[-1] * _RATIO if scores[weights[-1]] >= enough else None


def _chosen(scores: dict[float, float], slack: float) -> float:
    """A trial with a very large weight ends far from its minimum, and its score flatters it."""
    weights, best = sorted(scores), max(scores, key=scores.__getitem__)
    enough = scores[best] - slack
    low = max(weight for weight in weights if scores[weight] >= enough)
    high = min((weight for weight in weights if weight > low), default=low)
    found = float(np.interp(enough, [scores[high], scores[low]], [high, low]))
    return min(found, max(best, _USUAL * _RATIO))


def _converged(
    system: System, points: Iterator[Point], record: dict[str, Any], weight: float, most: int
) -> Iterate:
    history, passes, is_settled = list[tuple[float, float]](), 0, False
    for point in points:
        passes += 1
        if (entry := (point.ratios.log_likelihood, point.penalty)) not in history[-1:]:
            history.append(entry)
        likelihood, penalty = history[max(len(history) - 1 - _WINDOW, 0)]
        gain = penalty - likelihood - point.objective
        if is_settled := len(history) > 2 * _WINDOW and gain < _GAIN + _SHARE * point.penalty:
            break
    # The penalty holds the whole image down a little. The count of events says by how much.
    parts = (point.image * point.ratios.image, point.image * system.sensitivity)
    given, expected = compute(
        *(part.sum(system.lattice.axes, float, keepdims=True) for part in parts)
    )
    image = point.image * (given / np.maximum(expected, 1e-300)).astype(np.float32)
    outcome = {
        "iterations": len(history),
        "passes": record["passes"] + passes,
        "converged": bool(is_settled or passes < most),
        "log_likelihood": [likelihood for likelihood, _ in history],
        "penalty": [penalty for _, penalty in history],
        "chosen_weight": weight,
        "weights_tried": [weight for weight, _ in record["trials"]],
        "held_out_scores": [score for _, score in record["trials"]],
    }
    return Iterate(system.hold(image), _record(point) | {"outcome": outcome})
