"""Finding the sources: one at a time, for as long as the best further one is significant.

Two passes of the system show where another source would gain most. Each of the best places is then
fitted off the grid, and the winner is fitted together with all the others.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from conetomo.errors import warn
from conetomo.listmode.estimates import significance
from conetomo.listmode.estimates.likelihood import Fit, Likelihood, Scene
from conetomo.listmode.estimates.spaces import Space, VolumeSpace
from conetomo.listmode.kernels.points import PLACE, SPREAD, STRENGTHS
from conetomo.listmode.system import EventSystem
from conetomo.model.arrays import Array
from conetomo.runtime.compute import compute
from conetomo.tuning import sources as tuning


class Search:
    def __init__(self, space: Space, system: EventSystem, threshold: float) -> None:
        self.space, self.system, self.threshold = space, system, threshold
        self.likelihood = Likelihood.of(space, space.setup.rows)
        self.background = self.likelihood.fitted(self.likelihood.background_alone())

    def run(self) -> Fit:
        fit = self._grown(self.background)
        fit = self._evened(fit) if self.space.patches else fit
        if len(fit.events) == tuning.MOST_SOURCES:
            warn(
                f"The search stopped at {tuning.MOST_SOURCES} sources. An image suits this better."
            )
        # A real camera blurs a little more than its model. Without a size to take that up, a point
        # would lose some of its events to the background, and its place would seem too well known.
        every = (slice(None), SPREAD)
        return self.likelihood.fitted(fit.scene.changed(every, fit.scene.sources[every], True))

    def _grown(self, fit: Fit) -> Fit:
        """With all the further sources, and then without those that they have made needless."""
        while len(fit.events) < tuning.MOST_SOURCES and (following := self._with_one_more(fit)):
            fit = following
        while weak := [n for n in range(len(fit.events)) if not self._stays(fit, n)]:
            fit = self.likelihood.fitted(fit.scene.without(min(weak, key=fit.events.__getitem__)))
        return fit

    def _evened(self, uneven: Fit) -> Fit:
        """Without the patches, if they are not needed. They take events from the sources too, and
        may stand in for a faint one.
        """
        likelihood, sources = self.likelihood, uneven.events.sum()
        start = likelihood.background_alone(is_even=True)
        levels = start.levels * max(1 - sources / uneven.all_events, 0.01)
        even = likelihood.fitted(replace(uneven.scene, levels=levels))
        in_patches = (uneven.scene.levels * likelihood.background_events)[start.levels == 0].sum()
        enough = uneven.log_likelihood - tuning.UNEVEN_STATISTIC / 2
        if even.log_likelihood < enough and in_patches > tuning.STRAY * sources:
            more = self._with_one_more(even)
            if not more or more.log_likelihood < enough + tuning.UNEVEN_STATISTIC / 4:
                return uneven
            even = more
        self.background = likelihood.fitted(start)
        return even if even.log_likelihood < enough else self._grown(even)

    def _with_one_more(self, fit: Fit) -> Fit | None:
        held, rest = self.likelihood.holding(fit)
        trials = [held.fitted(rest.with_source(*own), 0.2) for own in self._candidates(fit)]
        if not trials:
            return None
        best = max(trials, key=lambda own: own.log_likelihood)
        scene = replace(fit.scene, levels=fit.scene.levels * best.scene.levels.item())
        scene = scene.with_source(best.scene.sources, best.scene.free)
        gain = 2 * (best.log_likelihood - fit.log_likelihood)
        if self._significance(tuning.REFIT_GAIN * gain, scene, -1) < self.threshold:
            return None
        point = self.likelihood.fitted(scene, 0.03)
        wide = self.likelihood.fitted(point.scene.changed((-1, SPREAD), 0, True), 0.03)
        is_wide = 2 * (wide.log_likelihood - point.log_likelihood) > tuning.SIZE_STATISTIC
        found = wide if is_wide else point
        gain = 2 * (found.log_likelihood - fit.log_likelihood)
        return found if self._counts(found, -1, gain) else None

    def _counts(self, fit: Fit, number: int, statistic: float) -> bool:
        # The errors of a smooth background cannot pass for a point.
        rivals = [n for n in range(len(fit.events)) if not self.is_diffuse(fit, n)]
        events = fit.events if self.is_diffuse(fit, number) else fit.events[rivals]
        is_faint = fit.events[number] < tuning.FAINTEST * events.max()
        return not is_faint and self._significance(statistic, fit.scene, number) >= self.threshold

    def _stays(self, fit: Fit, number: int) -> bool:
        return self._counts(fit, number, self.statistic(fit, number))

    def is_diffuse(self, fit: Fit, number: int) -> bool:
        """Whether it is so wide that it counts as background."""
        source = fit.scene.sources[number]
        return bool(source[SPREAD] > (tuning.DIFFUSE * self.space.distance(source[PLACE])) ** 2)

    def statistic(self, fit: Fit, number: int) -> float:
        """Twice the log-likelihood that is lost without that source."""
        if len(fit.events) == 1:
            return 2 * (fit.log_likelihood - self.background.log_likelihood)
        levels = fit.scene.levels + self.background.scene.levels * (
            fit.events[number] / fit.all_events
        )
        scene = replace(fit.scene.without(number), levels=levels)
        scene.free[:, :STRENGTHS] = False
        return 2 * (fit.log_likelihood - self.likelihood.fitted(scene, 0.1).log_likelihood)

    def significance(self, fit: Fit, number: int) -> float:
        return self._significance(self.statistic(fit, number), fit.scene, number)

    def _significance(self, statistic: float, scene: Scene, number: int) -> float:
        fitted = scene.free[number, STRENGTHS:].sum() + (scene.sources[number, SPREAD] > 0)
        local = significance.local_significance(statistic, fitted)
        return significance.global_significance(local, self._sizes)

    def new_source(self, place: Array, line: int, strengths: Array) -> tuple[Array, Array]:
        """A point that emits that line, or a whole continuum; and which numbers are free."""
        emits = (np.arange(self.space.lines) == line) | self.space.is_continuous
        source = np.concatenate([place, [0], np.where(emits, strengths, -1)])
        free = source >= 0
        free[:STRENGTHS] = np.arange(STRENGTHS) < self.space.ndim
        return source, free

    def _candidates(self, fit: Fit) -> list[tuple[Array, Array]]:
        statistics, strengths = self.scan(fit)
        is_peak = (statistics >= self.space.highest_round(statistics)) & (statistics > 0)
        peaks = np.flatnonzero(is_peak)
        peaks = peaks[np.argsort(-statistics.flat[peaks])[: tuning.CANDIDATES]]
        peaks = peaks[statistics.flat[peaks] > tuning.RIVAL * statistics.max()]
        lines, cells = np.divmod(peaks, statistics[0].size)
        strengths = strengths.reshape(self.space.lines, -1)[:, cells].T
        found = zip(self.space.cell_places(cells), lines, strengths, strict=True)
        return [self.new_source(*own) for own in found]

    def scan(self, fit: Fit) -> tuple[Array, Array]:
        """For each line and cell, roughly the test statistic and the strength of one more source.

        The cones that meet a cell are taken to weigh the same there, which makes it a matter of
        counting them.
        """
        densities = self.likelihood.densities(fit.scene)
        weights = (densities > 0) / np.maximum(densities, 1e-200)
        weights = np.minimum(weights, 1e4 * np.median(weights[weights > 0]))
        scale, sensitivity = weights.max(), self.space.sensitivity
        first, second = (
            compute(self.system.backproject(own))[0].astype(float).reshape(sensitivity.shape)
            for own in (weights / scale, (weights / scale) ** 1.5 * np.sqrt(self._peaks))
        )
        first = np.where(first > 1e-4 * first.max(), first, 0)  # the sky's blur rings a little
        each = scale * (second.clip(1e-9 * second.max()) / first.clip(1e-4 * first.max())) ** 2
        each *= self._nearness
        is_seen = sensitivity > 1e-3 * np.median(sensitivity[sensitivity > 0])
        ratios = np.maximum(scale * first * is_seen / np.where(is_seen, sensitivity, 1), 1.0)
        statistics = 2 * sensitivity / each * (ratios * np.log(ratios) - ratios + 1)
        most = fit.all_events / np.where(is_seen, sensitivity, 1)
        if self.space.is_continuous:
            statistics = statistics.sum(axis=0, keepdims=True)
        strengths = np.clip((ratios - 1) / each, most / fit.all_events, most / len(most))
        return statistics * self.space.may_emit(), strengths

    @cached_property
    def _peaks(self) -> Array:
        return np.concatenate(
            self.likelihood.each_block(self.space.block_maker(is_plain=True).peaks)
        )

    @cached_property
    def _nearness(self) -> Array | float:
        return self.space.nearness()

    @cached_property
    def _sizes(self) -> Array:
        """Of the search, from the information in a very faint source at some places."""
        space, found = self.space, []
        block = space.block_maker()(space.setup.survey.some(1500))
        sample = replace(self.likelihood, blocks=[block], count=len(block.cones))
        own = np.r_[0, 1 + STRENGTHS, 1 : 1 + space.ndim]
        held, rest = sample.holding(self.background)
        for number, place in enumerate(space.even_places(24)):
            line = number % space.lines
            if not (events := space.events_from(place[None])[0, line]) > 0:
                found.append(np.zeros((space.ndim,) * 2))
                continue
            strength = 1e-6 / events
            source = self.new_source(place, line, strength * np.eye(space.lines)[line])
            own[1] = 1 + STRENGTHS + line
            matrix = held.at(rest.with_source(*source)).information[np.ix_(own, own)]
            for _ in range(2):  # what the background's level and the strength cannot imitate
                pivot = matrix[0, 0] or np.inf
                matrix = matrix[1:, 1:] - np.outer(matrix[0, 1:], matrix[0, 1:]) / pivot
            found.append(matrix / (pivot * strength**2))
        extent = space.grid.extent if isinstance(space, VolumeSpace) else None
        searches = 1 if space.is_continuous else space.lines
        return searches * significance.searched_sizes(np.array(found), extent)
