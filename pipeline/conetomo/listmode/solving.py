"""Running a method on a system: its own options, its saved iterations, and what it reports."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from conetomo import registry
from conetomo.errors import InputError, warn
from conetomo.listmode.checkpoints import Iterations
from conetomo.listmode.priors import prior_named
from conetomo.listmode.survey import Survey
from conetomo.listmode.system import Image, Iterate, System
from conetomo.model.events import EventData
from conetomo.model.images import Frame
from conetomo.model.request import Request, factor, whole_number
from conetomo.runtime.compute import counting, timed
from conetomo.store.paths import place
from conetomo.store.run import Output

# With so many events, a subset all but surely holds some from a source with 2% of them.
_LEAST_SUBSET = 300
# For a method that stops itself: the most passes of its last stage, the most stages, and the
# passes that a plan allows for the others.
_LAST_PASSES, _STAGES, _SEARCH_PASSES = 80, 10, 100


class Solver:
    """A direct method is `f(system, **own)`, and gives an image.

    An iterative one is `f(system, start, **own)`, and yields an `Iterate` each time. `own` holds
    the method's options that are not the system's or the run's.
    """

    def __init__(self, asked: Request[EventData], output: Output | None, progress: bool) -> None:
        self.method, self.output, self.progress = asked.method, output, progress
        options, others = asked.options, (*registry.EVENT_MODEL, "iterations", "resume")
        usual = _LAST_PASSES if self.method.stops_itself else 20
        self.count = whole_number("iterations", options.get("iterations"), usual, 100_000)
        self.own = {name: value for name, value in options.items() if name not in others}
        if "subsets" in self.method.options:
            self.own["subsets"] = _subsets(options.get("subsets"), asked.data.count)
        if "prior" in self.method.options:
            self.own["prior"] = prior_named(options.get("prior"))
            self.own["prior_weight"] = factor("prior_weight", options.get("prior_weight"))
        self.passes = self.count if self.method.is_iterative else 1
        if self.method.stops_itself:
            self.own["most_passes"] = self.count
            self.count, self.passes = _STAGES, self.count + _SEARCH_PASSES
        self.resume, self.subsets = "resume" in options, self.own.get("subsets", 1)
        self.saved: Iterations | None = None

    def open_saved(
        self, frame: Frame, settings: Mapping[str, Any], survey: Survey, facts: Mapping[str, Any]
    ) -> None:
        """The iterations depend on the events, the `settings`, and the exposure among `facts`."""
        if self.output and self.method.is_iterative:
            settings = {**settings, "events": survey.checksum()}
            if "exposure_seconds" in facts:
                settings["exposure"] = f"{facts['exposure_seconds']:.9g}"
            how = (self.count, self.resume, self.output.overwrite, survey.first_checksum())
            self.saved = Iterations(place(self.output.path), frame, settings, *how)

    def solve(self, system: System, measured: int) -> tuple[Image, dict[str, Any]]:
        """The image and its attributes."""
        method = partial(registry.load(self.method.home), system, **self.own)
        if not self.method.is_iterative:
            with timed("backproject"):
                return system.hold(method().astype(np.float32)), {}
        records, image = ([*self.saved.records], self.saved.last()) if self.saved else ([], None)
        if len(records) > self.count:
            raise InputError(
                f"{len(records)} iterations are saved already, and `--iterations` counts them too. "
                "Ask for more, or pass `--overwrite` to start again."
            )
        image = None if image is None else system.hold(image)
        steps = method(None if image is None else Iterate(image, records[-1]))

        def is_done() -> bool:
            return bool(records) and "outcome" in records[-1]

        for _ in counting("iterate", len(records), self.count, self.progress, is_done):
            image, record = next(steps)
            records.append(record)
            if self.saved:
                self.saved.append(image, record)
            if self.saved and isinstance(image, da.Array):
                # Or else a lost worker's blocks would be made again from the first iteration on.
                image = system.hold(self.saved.last(checked=False))
                steps = method(Iterate(image, record))
        return image, _outcome(records, system, measured)


def _outcome(records: list[dict[str, Any]], system: System, measured: int) -> dict[str, Any]:
    used, last = records[-1]["hits"], records[-1]
    facts = {
        "iterations": len(records),
        "events_used": used,
        "events_missing_the_grid": measured - used,
        "log_likelihood": [record["log_likelihood"] for record in records],
    }
    if system.background_sensitivity:
        share = last.get("background", 0) * system.background_sensitivity / used
        facts["background_share"] = share
        if share > 0.5:
            warn(
                f"{share:.0%} of the events fit no source in the image, and count as background. "
                "Check where it lies, the line, and the camera."
            )
    if used < measured / 2:
        astray = f"{measured - used} of {measured}"
        warn(f"The cones of {astray} events miss the grid. Check `--bounds`.")
    return facts | last.get("outcome", {})


def _subsets(given: int | None, events: int) -> int:
    subsets = whole_number("subsets", given, 1, max(events // 10, 1))
    if subsets > (enough := max(events // _LEAST_SUBSET, 1)):
        warn(
            f"Each subset has only {events // subsets} events, so a source that one of them misses "
            f"can vanish. Use `--subsets {enough}` or fewer."
        )
    return subsets
