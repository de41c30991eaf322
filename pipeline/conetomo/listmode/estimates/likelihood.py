"""The likelihood of some sources over a background, and its maximum."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from conetomo.graph.tasks import AtOnce, Tasks
from conetomo.listmode.estimates.cones import Block
from conetomo.listmode.estimates.spaces import Space
from conetomo.listmode.kernels import points
from conetomo.listmode.kernels.points import PLACE, SPREAD, STRENGTHS
from conetomo.model.arrays import Array
from conetomo.runtime.resources import active_client

# The most steps of a fit, and the gain in log-likelihood at which it ends.
_STEPS, _CONVERGED = 60, 0.003
# In one step a strength keeps at least this fraction, so that no event's density falls to zero.
_KEPT = 0.05
# The largest σ of a source, in radians as the camera sees it.
WIDEST = 0.5
# Up to so many events, a task would cost more than it saves.
_FEW = 8000


@dataclass(frozen=True)
class Scene:
    """The `levels` of the background, and `sources` as the kernels take them.

    `free` has the shape of `sources`, and says which of its numbers a fit may change. It may
    change any level that is not 0.
    """

    levels: Array
    sources: Array
    free: Array

    def with_source(self, source: Array, free: Array) -> Scene:
        return Scene(self.levels, np.vstack([self.sources, source]), np.vstack([self.free, free]))

    def without(self, number: int) -> Scene:
        return Scene(self.levels, *(np.delete(a, number, 0) for a in (self.sources, self.free)))

    def changed(self, index: Any, value: Any, free: bool) -> Scene:
        scene = Scene(self.levels, self.sources.copy(), self.free.copy())
        scene.sources[index], scene.free[index] = value, free
        return scene

    @property
    def is_free(self) -> Array:
        """For all the parameters."""
        return np.append(self.levels > 0, self.free)

    def span(self, number: int) -> slice:
        """A source's among all the parameters."""
        first = self.levels.size + number % len(self.sources) * self.sources.shape[1]
        return slice(first, first + self.sources.shape[1])


class Fit(NamedTuple):
    """The gradient and Fisher's information take a place along `Space.directions`."""

    scene: Scene
    log_likelihood: float
    gradient: Array
    information: Array
    events: Array  # from each source
    all_events: float

    def covariance(self) -> Array:
        """Of all the parameters. It is 0 for a fixed one, and for a level or a size of 0."""
        scene, scales = self.scene, np.sqrt(np.diag(self.information))
        sizes = np.append(scene.levels, scene.sources) * scales
        can_vanish = np.ones(scene.sources.shape, bool)
        can_vanish[:, PLACE] = can_vanish[:, STRENGTHS:] = False
        is_zero = np.append(np.ones(scene.levels.size, bool), can_vanish) & (sizes < 0.1)
        own = np.flatnonzero(scene.is_free & ~is_zero & (scales > 0))
        pair, outer = np.ix_(own, own), np.outer(scales[own], scales[own])
        out = np.zeros_like(self.information)
        out[pair] = np.linalg.inv(self.information[pair] / outer + 1e-9 * np.eye(len(own))) / outer
        return out


@dataclass(frozen=True)
class Likelihood:
    """`blocks` stay on the workers, if there are any. `background_events` is as in `Space`."""

    space: Space
    blocks: list[Any]
    model: Array
    background_events: Array
    count: int

    @classmethod
    def of(cls, space: Space, rows: da.Array) -> Likelihood:
        call, maker = Tasks(), space.block_maker()
        shared = call.shared(maker)
        jobs = [call("group", _made, shared, own) for own in call.blocks(rows)]
        return cls(space, call.run(jobs)[0], maker.model, space.background_events, len(rows))

    def each_block(self, function: Callable[..., Any], *arguments: Any, keep: bool = False) -> Any:
        call: Any = Tasks() if active_client() or self.count > _FEW else AtOnce()
        jobs = [call("likelihood", function, block, *arguments) for block in self.blocks]
        return call.run(jobs)[0] if keep else call.run((), jobs)[1]

    def background_alone(self, is_even: bool = False) -> Scene:
        """A start for a fit. If it `is_even`, the patches are left out."""
        events, width = self.background_events, STRENGTHS + self.space.lines
        is_used = np.arange(events.size) < events.size - self.space.patches * is_even
        levels = is_used * self.count / is_used.sum() / np.maximum(events, 1e-6 * events.max())
        return Scene(levels, np.empty((0, width)), np.empty((0, width), bool))

    def _arguments(self, scene: Scene) -> tuple[Array, ...]:
        passing = [self.space.passing(place) for place in scene.sources[:, PLACE]]
        return scene.levels, scene.sources, np.array(passing or np.empty((0, 1, 1, 4))), self.model

    def densities(self, scene: Scene) -> Array:
        return np.concatenate(self.each_block(_densities, *self._arguments(scene)))

    def holding(self, fit: Fit) -> tuple[Likelihood, Scene]:
        """With all of that scene as one background, which makes a further source quick to fit."""
        blocks = self.each_block(_as_background, *self._arguments(fit.scene), keep=True)
        held = replace(self, blocks=blocks, background_events=np.array([fit.all_events]))
        return held, replace(held.background_alone(), levels=np.ones(1))

    def at(self, scene: Scene) -> Fit:
        parts = zip(*self.each_block(_sums, *self._arguments(scene)), strict=True)
        logs, gradient, information = (np.sum(own, axis=0) for own in parts)
        space, turn, events = self.space, np.eye(len(gradient)), np.zeros(len(scene.sources))
        gradient[: scene.levels.size] -= self.background_events
        expected = np.zeros(len(gradient))
        for number, source in enumerate(scene.sources):
            span, place, strengths = scene.span(number), source[PLACE], source[STRENGTHS:].clip(0)
            turn[span, span][PLACE, PLACE] = space.directions(place)
            step = 0.05 * space.resolution * space.distance(place)
            around = space.moved(place, step * np.vstack([np.zeros(3), np.eye(3), -np.eye(3)]))
            counts = (by_line := space.events_from(around)) @ strengths
            expected[span][PLACE] = (counts[1:4] - counts[4:]) / (2 * step)
            expected[span][STRENGTHS:], events[number] = by_line[0], counts[0]
        total = float(events.sum() + (scene.levels * self.background_events).sum())
        gradient, information = turn @ gradient - expected, turn @ information @ turn.T
        return Fit(scene, float(logs) - total, gradient, information, events, total)

    def fitted(self, scene: Scene, converged: float = _CONVERGED) -> Fit:
        """By Fisher's scoring, within bounds. Where the model is not quite right, the information
        misjudges the curvature, so each step's length follows from how well the last one did.
        """
        fit, boldness = self.at(scene), 1.0
        for _ in range(_STEPS):
            step = _bounded_step(fit.information / boldness, fit.gradient, *self._limits(fit))
            if (promised := float(fit.gradient @ step)) < 2 * converged:
                break
            trial = self.at(self._moved(fit.scene, step))
            gained = trial.log_likelihood - fit.log_likelihood
            boldness *= np.clip(promised / max(2 * (promised - gained), 1e-300), 0.2, 1.6)
            fit, boldness = trial if gained > 0 else fit, min(boldness, 8.0)
        return fit

    def _limits(self, fit: Fit) -> tuple[Array, Array]:
        """Of the next step. Within them the likelihood is roughly a parabola."""
        scene, space = fit.scene, self.space
        lower = (_KEPT - 1) * np.append(scene.levels, scene.sources)
        upper = np.full(len(lower), np.inf)
        for number, source in enumerate(scene.sources):
            low, high = lower[scene.span(number)], upper[scene.span(number)]
            distance, (least, most) = space.distance(source[PLACE]), space.room(source[PLACE])
            reach = np.hypot(space.resolution * distance, source[SPREAD] ** 0.5)
            low[PLACE], high[PLACE] = np.maximum(least, -reach), np.minimum(most, reach)
            low[SPREAD] = -source[SPREAD]
            high[SPREAD] = np.clip((WIDEST * distance) ** 2 - source[SPREAD], 0, 2 * reach**2)
        return lower * scene.is_free, np.where(scene.is_free, upper, 0)

    def _moved(self, scene: Scene, step: Array) -> Scene:
        steps = step[scene.levels.size :].reshape(scene.sources.shape)
        sources = scene.sources + steps
        for source, old, own in zip(sources, scene.sources, steps, strict=True):
            source[PLACE] = self.space.moved(old[PLACE], own[PLACE])
        levels = scene.levels + step[: scene.levels.size]
        return Scene(levels, sources, scene.free)


def _bounded_step(information: Array, gradient: Array, lower: Array, upper: Array) -> Array:
    """The maximum of the parabola within those limits."""
    from scipy.linalg import solve_triangular
    from scipy.optimize import lsq_linear

    scales = np.sqrt(np.diag(information))
    step = np.where((scales == 0) & (gradient < 0), lower, 0.0)  # such as a class with no events
    if len(own := np.flatnonzero((lower * scales < upper * scales.clip(1e-300)) & (scales > 0))):
        scales = scales[own]
        scaled = information[np.ix_(own, own)] / np.outer(scales, scales)
        factor = np.linalg.cholesky(scaled + 1e-7 * np.eye(len(own)))
        target = solve_triangular(factor, gradient[own] / scales, lower=True)
        limits = (lower[own] * scales, upper[own] * scales)
        step[own] = lsq_linear(factor.T, target, limits, "bvls").x / scales
    return step.clip(lower, upper)


def _made(maker: Callable[[Array], Block], rows: Array) -> Block:
    return maker(rows)


def _densities(block: Block, *arguments: Array) -> Array:
    return points.log_sums(*_fixed(*block, *arguments))[0]


def _as_background(block: Block, *arguments: Array) -> Block:
    densities = _densities(block, *arguments)
    return block._replace(
        backgrounds=densities[:, None].astype(np.float32), slots=0 * block.slots[:, :1]
    )


def _sums(block: Block, *arguments: Array) -> tuple[float, Array, Array]:
    densities, gradient, products = points.log_sums(*_fixed(*block, *arguments))
    return float(np.log(densities[densities > 0]).sum()), gradient, products


def _fixed(*arrays: Array) -> list[Array]:
    """Read-only, as arrays from another process may be, so that one compiled kernel serves all."""
    views = [np.ascontiguousarray(array).view() for array in arrays]
    for view in views:
        view.flags.writeable = False
    return views
