"""Method `map`: maximum a posteriori by L-BFGS, with the prior's weight by cross-validation.

With a built-in prior it runs in stages. The first makes a rough image from most of the events. Each
trial goes on from that image with one weight, and is scored on the events that were held out. The
last stage fits all the events with the chosen weight, and goes on from the trial whose weight was
nearest to it. A user's prior has only that last stage.
"""

import math
from collections import ChainMap
from collections.abc import Callable, Generator, Iterator, Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np

from conetomo import priors
from conetomo.errors import InputError, suggestion
from conetomo.listmode.system import EventSystem
from conetomo.model.request import factor, whole_number
from conetomo.priors.protocol import check_prior
from conetomo.runtime.compute import compute
from conetomo.solvers.blocks import Image
from conetomo.solvers.driver import State
from conetomo.solvers.lbfgs import evaluation_of, lbfgs_states, prepared
from conetomo.solvers.penalty import Penalty
from conetomo.solvers.system import Evaluation, ListModeSystem
from conetomo.tuning import map as tuning

PRIORS = {
    "tv": priors.RootTotalVariation,
    "quadratic": priors.Quadratic,
    "rdp": priors.RelativeDifference,
}


def check_options(options: Mapping[str, Any]) -> dict[str, Any]:
    prior = options.get("prior", "tv")
    if isinstance(prior, str) and prior not in PRIORS:
        close = suggestion(prior, PRIORS)
        raise InputError(f"`--prior` is one of {', '.join(PRIORS)}; got {prior!r}.{close}")
    if not isinstance(prior, str) and "prior_weight" in options:
        raise InputError("A prior object has its own weight. Leave `--prior-weight` out.")
    return {
        "prior": prior if isinstance(prior, str) else check_prior(prior),
        "prior_weight": factor("prior_weight", options.get("prior_weight")),
        "most_passes": whole_number("iterations", options.get("iterations"), 80, 100_000),
    }


def map_states(
    system: EventSystem, state: State, prior: Any, prior_weight: float, most_passes: int
) -> Iterator[State]:
    if "outcome" in state.record:
        return
    stages, weight, passes = _Stages(state), 1.0, 0
    if isinstance(prior, str):
        training = system.holding_out(tuning.HELD_OUT)
        longer = 1 if prior == "tv" and system.voxel_size else tuning.LONGER
        if "scales" not in stages.record:
            yield from _rough(stages, training, prior, longer)
        # A search that was begun up to 0.6 goes on with long trials, as it had.
        longer = stages.record.get("longer", tuning.LONGER)
        margin = math.sqrt(tuning.HELD_OUT * system.data_shape[0])
        margin = tuning.SCORE_MARGIN + tuning.SCORE_SPREAD * margin
        least, margin = (
            (tuning.LEAST_WITH_TEMPLATE, 0.0) if system.template_share else (0.0, margin)
        )
        while prior_weight and (trial := _next_weight(dict(stages.record["trials"]), margin)):
            if trial < least:
                break
            penalty = penalty_of(prior, trial, training, stages.record["scales"])
            yield from stages.trial(training, penalty, trial, margin, longer)
        weight = prior_weight and prior_weight * _chosen(dict(stages.record["trials"]), margin)
        penalty = penalty_of(prior, weight, system, stages.record["scales"])
        stages.image = stages.arrays.pop("nearest", stages.image)
    else:
        stages.begin(system)
        penalty = Penalty(prior, system.layout)
    end = yield from stages.fit(system, penalty, most_passes, _has_converged)
    history, passes, trials = end.record["history"], end.record["passes"], stages.record["trials"]
    outcome = {
        "iterations": len(history),
        "passes": stages.record["passes"] + passes,
        "converged": _has_converged(history) or passes < most_passes,
        "log_likelihood": [likelihood for likelihood, _ in history],
        "penalty": [value for _, value in history],
    }
    if isinstance(prior, str):
        outcome["chosen_weight"], end = weight, replace(end, image=_rescaled(system, end))
        outcome["weights_tried"] = [weight for weight, _ in trials]
        outcome["held_out_scores"] = [score for _, score in trials]
    yield stages.finish(end.image, _summary(end) | {"outcome": outcome})


class _Stages:
    """`image` and `record` are those of the last finished stage, from which each fit starts.
    During the trials, `arrays` has the image of the one that is "nearest" to the best weight.

    A state within a fit is that of L-BFGS, together with those three.
    """

    def __init__(self, state: State) -> None:
        self.iteration, self.image, self.record = state.iteration, state.image, dict(state.record)
        self.arrays = {name: state.arrays[name] for name in ["nearest"] if name in state.arrays}
        self._unfinished, self._at_rough_image = None, cast(Evaluation | None, None)
        if "stage" in state.record:
            self.image, self.record = state.arrays["stage"], state.record["stage"]
            self._unfinished = replace(state, iteration=len(state.record["history"]) - 1)

    def begin(self, system: EventSystem) -> None:
        if "trials" not in self.record:
            start = prepared(system, State(0, self.image, self.record))
            self.image, self.record = start.image, {**start.record, "trials": []}

    def fit(
        self,
        system: EventSystem,
        penalty: Penalty,
        passes: int,
        is_done: Callable[[list[list[float]]], bool] = lambda history: False,
        is_trial: bool = False,
    ) -> Generator[State, None, State]:
        """Its `history` has the log-likelihood and the penalty of each iteration."""
        if system.layout.is_numpy:
            self.image = system.layout.persist(self.image)
        state = self._unfinished or State(0, self.image, {"background": self.record["background"]})
        history, self._unfinished = state.record.get("history", []), None
        known = self._at_rough_image if is_trial else None
        states = lbfgs_states(system, state, penalty, passes, known)
        while not is_done(history) and (following := next(states, None)):
            if is_trial and following.iteration == 0:
                self._at_rough_image = evaluation_of(following, system.layout)
            if following.iteration == len(history):
                entry = [following.record["log_likelihood"], following.record["penalty"]]
                history, self.iteration = [*history, entry], self.iteration + 1
            record = {**following.record, "history": history, "stage": self.record}
            arrays = ChainMap({"stage": self.image, **self.arrays}, cast(Any, following.arrays))
            yield (state := State(self.iteration, following.image, record, arrays))
        return replace(state, image=system.layout.persist(state.image))

    def trial(
        self, system: EventSystem, penalty: Penalty, weight: float, margin: float, longer: int
    ) -> Iterator[State]:
        """All trials begin at one image, so only the first needs a pass to evaluate it."""
        end = yield from self.fit(system, penalty, 1 + longer * tuning.TRIAL_PASSES, is_trial=True)
        steps = max(math.log(tuning.FIRST_WEIGHT / weight, tuning.WEIGHT_RATIO), 0)
        score = _score(system, end) - tuning.HEAD_START * steps * (longer == 1)
        trials: list[Any] = [*self.record["trials"], [weight, score]]
        passes = self.record["passes"] + end.record["passes"] - (len(trials) > 1)
        best, weights = _chosen(dict(trials), margin), (weight, self.record.get("nearest", weight))
        nearest = min(weights, key=lambda own: abs(math.log(own / best)))
        if nearest == weight and "longer" in self.record:
            self.arrays = {"nearest": end.image}
        self.record = self.record | {"trials": trials, "passes": passes, "nearest": nearest}
        yield State(self.iteration, self.image, self.record, dict(self.arrays))

    def finish(self, image: Image, record: dict[str, Any]) -> State:
        self.image, self.record = image, record | {"iteration": self.iteration}
        return State(self.iteration, image, self.record, is_kept=True)


def _rough(stages: _Stages, system: EventSystem, prior: str, longer: int) -> Iterator[State]:
    is_uniform = stages.record.get("is_uniform")
    stages.begin(system)
    if is_uniform and longer == 1:
        stages.image = _sharpened(system, stages.image)
    penalty = penalty_of(prior, tuning.FIRST_WEIGHT, system, scales_of(system, stages.image))
    end = yield from stages.fit(system, penalty, longer * tuning.ROUGH_PASSES)
    passes = stages.record["passes"] + end.record["passes"]
    more = {
        "scales": scales_of(system, end.image),
        "trials": [],
        "passes": passes,
        "longer": longer,
    }
    yield stages.finish(end.image, _summary(end) | more)


def _sharpened(system: EventSystem, image: Image) -> Image:
    """Raised to a power, and scaled so that each line gives as many events as before."""
    largest = np.maximum(compute(image.max(system.layout.axes, keepdims=True))[0], 1e-30)
    relative = image / largest
    raised = np.maximum(relative**tuning.SHARPENING, tuning.LEAST_SHARPENED * relative)
    before, after = _sums(system, image * system.sensitivity, raised * system.sensitivity)
    return system.layout.persist((raised * (before / after)).astype(np.float32))


def _summary(state: State) -> dict[str, Any]:
    return {name: state.record[name] for name in ("events_used", "log_likelihood", "background")}


def _sums(system: ListModeSystem, *images: Image) -> list[Any]:
    """Over each line's image."""
    sums = (image.sum(system.layout.axes, float, keepdims=True) for image in images)
    return [np.maximum(own, 1e-300) for own in compute(*sums)]


def scales_of(system: ListModeSystem, image: Image) -> list[Any]:
    """For each line: the bright level, the typical sensitivity, and the number of events."""
    image = system.layout.persist(image)
    counts = image * system.sensitivity
    bright, events, total = _sums(system, counts * image, counts, image)
    return [(bright / events).tolist(), (events / total).tolist(), np.maximum(events, 1).tolist()]


def penalty_of(name: str, weight: float, system: ListModeSystem, scales: list[Any]) -> Penalty:
    """The weight is in units of the counting noise, and the image in units of its bright level."""
    level, typical, events = map(np.array, scales)
    weight *= {"quadratic": 1 / tuning.EQUAL_PULL, "rdp": tuning.RDP_FACTOR}.get(name, 1)
    weights = (system.sensitivity / typical) ** tuning.SENSITIVITY_POWER
    weights = (weights * (weight * typical * level / events**0.5)).astype(np.float32)
    sides = system.voxel_size
    if sides:  # the thickness of a single slice does not count as the shortest side
        counts = system.image_shape[::-1]
        sides = tuple(side if n > 1 else max(sides) for side, n in zip(sides, counts, strict=False))
    prior = PRIORS[name](voxel_size=sides)
    return Penalty(prior, system.layout, system.layout.persist(weights), level)


def _score(system: EventSystem, state: State) -> float:
    """The log-likelihood of the events that are held out, given how many they are."""
    record, (events,) = state.record, _sums(system, system.sensitivity * state.image)
    predicted = float(events.sum()) + record["background"] * system.background_sensitivity
    surplus = math.log(predicted / record["events_used"])
    return record["held_out_logarithms"] - record["held_out_events"] * surplus


def _next_weight(scores: dict[float, float], margin: float) -> float | None:
    """Go down while the score clearly gains; or else up while it gains at all."""
    first, ratio, weights = tuning.FIRST_WEIGHT, tuning.WEIGHT_RATIO, sorted(scores)
    if len(scores) < 2:
        return first / ratio ** len(scores)
    if len(scores) >= tuning.MOST_TRIALS:
        return None
    if scores[weights[0]] > scores[weights[1]] + margin:
        return weights[0] / ratio
    enough = max(scores.values()) - margin * (weights[-1] == first)
    return weights[-1] * ratio if scores[weights[-1]] >= enough else None


def _chosen(scores: dict[float, float], margin: float) -> float:
    """The largest weight that scores within the margin of the best, but not a very large one: such
    a trial ends far from its minimum, and so scores better than its weight deserves.
    """
    weights, best = sorted(scores), max(scores, key=scores.__getitem__)
    enough = scores[best] - margin
    low = max(weight for weight in weights if scores[weight] >= enough)
    high = min((weight for weight in weights if weight > low), default=low)
    found = float(np.interp(enough, [scores[high], scores[low]], [high, low]))
    return min(found, max(best, tuning.FIRST_WEIGHT * tuning.WEIGHT_RATIO))


def _has_converged(history: list[list[float]]) -> bool:
    if len(history) <= 2 * tuning.STOP_WINDOW:
        return False
    before, now = history[-1 - tuning.STOP_WINDOW], history[-1]
    gain = (before[1] - before[0]) - (now[1] - now[0])
    return gain < tuning.STOP_GAIN + tuning.STOP_FRACTION * abs(now[1])


def _rescaled(system: EventSystem, state: State) -> Image:
    """The penalty lowers the whole image a little. Scale it up to the events that it explains."""
    ratio = system.layout.persist(state.arrays["em_ratio"])
    explained, predicted = _sums(system, state.image * ratio, state.image * system.sensitivity)
    return system.layout.persist(state.image * (explained / predicted).astype(np.float32))
