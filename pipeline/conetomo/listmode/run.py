"""Reconstruction from events: set up the system, run a method on it, and label the image."""

import math
import os
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from conetomo import registry
from conetomo.errors import InputError, warn
from conetomo.graph.schedule import require
from conetomo.io.dataset import as_dataset
from conetomo.listmode.background import background_run, template_of
from conetomo.listmode.grouping import fits_in_memory, work_folder
from conetomo.listmode.methods.map import check_options
from conetomo.listmode.resuming import GROUP, open_checkpoint, saved_settings
from conetomo.listmode.setup import Setup, Wanted
from conetomo.listmode.sky.setup import Sky
from conetomo.listmode.system import EventSystem
from conetomo.listmode.volume import Volume
from conetomo.model import column
from conetomo.model.events import EventData
from conetomo.model.request import Request, duration, whole_number
from conetomo.priors.protocol import name_of, prior_checksum
from conetomo.runtime.compute import compute, timed
from conetomo.runtime.resources import parallel_tasks, useful_cores
from conetomo.solvers.blocks import array_checksum
from conetomo.solvers.checkpoint import Checkpoint
from conetomo.solvers.driver import State, drive, solve
from conetomo.solvers.osem import first_state
from conetomo.store.paths import place
from conetomo.store.plan import Step
from conetomo.store.run import Output, running

# With so many events, a subset all but surely holds some from a source with 2% of them.
_LEAST_SUBSET = 300
# For the plan of `map`: the most images that it keeps, and its passes before the last fit.
_STAGES, _SEARCH_PASSES = 10, 35
# The bytes of a grouped event: a plain cone; or about so many for each line, with its ARM kernel.
_PLAIN_BYTES, _TERM_BYTES = 36, 60
# What each update of the image costs on a cluster, and what each voxel adds by being sent.
_STEP_SECONDS, _VOXEL_SECONDS = 0.05, 3e-8


# The options that name a file. An image records it, so that its errors can be worked out later.
INPUTS = ("sensitivity", "attenuation", "background")


def set_up(wanted: Wanted) -> Setup:
    if "background" in wanted.options:
        run = background_run(wanted.options["background"], wanted.data)
        wanted = replace(wanted, template=partial(template_of, run))
    return Sky(wanted) if "sky" in wanted.options else Volume(wanted)


def reconstruct(
    asked: Request[EventData], output: Output | None, progress: bool
) -> xr.DataArray | dict[str, Any]:
    """The image, or the plan of a dry run."""
    job = _Job(asked, output, progress)
    if output is None:
        require(job.step().cost)
        return job.image()
    with running(output) as run:
        plan = run.plan(job.setup.frame.blank, [step := job.step()])
        if output.dry_run and plan["fits"]:
            cost = replace(step.cost, cores=job.useful_cores())
            return run.plan(job.setup.frame.blank, [replace(step, cost=cost)])
        if output.dry_run:
            return {name: fact for name, fact in plan.items() if name != "useful_workers"}
        run.check(plan)
        image, saved = job.image(), job.checkpoint
        run.write(as_dataset(image), {GROUP: saved.store()} if saved else {})
        if saved:
            saved.remove()
    return as_dataset(output.path)["image"]


class _Job:
    """A direct method is `f(system)`, and returns an image. An iterative one is
    `f(system, state, **own)`, and yields the states that follow.
    """

    def __init__(self, asked: Request[EventData], output: Output | None, progress: bool) -> None:
        self.asked, self.output, self.progress = asked, output, progress
        method, options, self.resume = asked.method, asked.options, "resume" in asked.options
        self.every = duration("save_every", options.get("save_every"))
        if "background" in options and not method.is_iterative:
            raise InputError(f"Method '{method.name}' fits no `--background`. Use mlem or map.")
        others = (*registry.EVENT_MODEL, *registry.DRIVER, "iterations", "resume")
        self.own = {name: value for name, value in options.items() if name not in others}
        if "subsets" in method.options:
            self.own["subsets"] = _subsets(options.get("subsets"), asked.data.count)
        if method.is_penalised:
            self.own = check_options(options)
            self.kept, self.passes = _STAGES, self.own["most_passes"] + _SEARCH_PASSES
        else:
            count = whole_number("iterations", options.get("iterations"), 20, 100_000)
            self.kept, self.passes = (count, count) if method.is_iterative else (0, 1)
        goes_on = output and method.is_iterative and (self.resume or not output.overwrite)
        earlier = saved_settings(place(output.path), self.resume) if output and goes_on else {}
        how = (progress, self.own.get("subsets", 1), method.is_penalised, earlier)
        self.setup = set_up(Wanted(asked.data, asked.size, asked.bounds, options, *how))
        self.start = options.get("start")
        if self.start is not None:
            self.start = self.setup.frame.values_of(self.start, "start image")
        self.checkpoint: Checkpoint | None = None

    def step(self) -> Step:
        setup, data, method = self.setup, self.asked.data, self.asked.method
        reads = 2 * sum(variable.nbytes for variable in data.variables.values())
        writes = 2 * 4 * math.prod(setup.frame.shape) * (self.kept if self.every is None else 1)
        is_plain = not (setup.rows.shape[1] > column.COLUMNS or setup.lines or method.is_penalised)
        cones = (len(setup.lines) or 1) * (2 if setup.instrument.bins else 1)
        grouped = data.count * (_PLAIN_BYTES if is_plain else _TERM_BYTES * cones)
        if not fits_in_memory(grouped):
            reads, writes = reads + self.passes * grouped, writes + grouped
        blocks = max(parallel_tasks(), math.prod(setup.frame.shape) // math.prod(setup.frame.chunk))
        tasks = 8 * (setup.rows.npartitions + self.passes * setup.wanted.subsets * blocks)
        return Step(setup.cost("iterate" if self.kept else "backproject"), tasks, reads, writes)

    def useful_cores(self) -> int:
        setup = self.setup
        setup.prepare()
        overhead = _STEP_SECONDS + _VOXEL_SECONDS * math.prod(setup.frame.shape)
        return useful_cores(setup.pass_seconds() / setup.wanted.subsets, overhead)

    def image(self) -> xr.DataArray:
        setup, method, output = self.setup, self.asked.method, self.output
        setup.prepare()
        attrs, prior = {"method": method.name, **self.own}, self.own.get("prior", "")
        checksums = {"start": array_checksum(self.start), "own_prior": None}
        if not isinstance(prior, str):
            attrs["prior"], checksums["own_prior"] = name_of(prior), prior_checksum(prior)
        if output and method.is_iterative:
            how = (attrs | checksums, self.kept, self.resume, output.overwrite, self.every)
            self.checkpoint = open_checkpoint(place(output.path), setup, *how)
        with work_folder(output) as folder:
            system = setup.system(folder, method.is_penalised)
            algorithm = partial(registry.load(method.home), system, **self.own)
            if method.is_iterative:
                image, outcome = self._iterate(algorithm, system)
            else:
                with timed("backproject"):
                    image, outcome = system.layout.persist(algorithm().astype(np.float32)), {}
        used = outcome.get("events_used", setup.usable_events)
        attrs |= setup.settings | setup.facts | outcome | setup.statistics(image, system, used)
        if (expected := setup.template_events()) and "background_share" in attrs:
            attrs["background_level"] = attrs["background_share"] * used / expected
        if setup.value_units and method.is_iterative:
            attrs["value_units"] = setup.value_units
        if attrs.get("value_units") == "photons/s":
            (total,) = compute(image.sum(axis=system.layout.axes, dtype=float))
            attrs["photons_per_second"] = total.tolist()
        if system.layout.is_whole:  # so that the result outlives the cluster
            image = da.from_array(compute(image)[0], setup.frame.chunk)
        return setup.frame.labelled(image, attrs | _inputs(setup.options) | dict(self.asked.origin))

    def _iterate(self, algorithm: Any, system: EventSystem) -> tuple[Any, dict[str, Any]]:
        options, checkpoint = self.asked.options, self.checkpoint
        background = getattr(options.get("start"), "attrs", {}).get("background_share")
        first = first_state(system, self.start, background)
        records = list(checkpoint.records) if checkpoint else []

        def recorded(state: State) -> Any:
            for following in algorithm(state):
                records.extend([following.record] * following.is_kept)
                yield following

        count = None if self.asked.method.is_penalised else self.kept
        states = drive(recorded, first, count, checkpoint)
        state = solve(states, options.get("callback"), self.progress, self.passes)
        image = system.layout.persist(state.image)
        return image, _outcome(records, system, self.setup.usable_events)


def _inputs(options: Mapping[str, Any]) -> dict[str, str]:
    found = {}
    for name in options.keys() & INPUTS:
        given = getattr(options[name], "encoding", {}).get("source", options[name])
        if not isinstance(given, str | os.PathLike):
            found[f"{name}_input"] = "data in memory"
        elif given != "uniform":
            found[f"{name}_input"] = str(place(given))
    return dict(sorted(found.items()))


def _outcome(records: list[Mapping[str, Any]], system: EventSystem, events: int) -> dict[str, Any]:
    last = records[-1]
    used = last.get("events_used") or last["hits"]  # its name up to 0.5
    facts = {
        "iterations": len(records),
        "events_used": used,
        "events_missing_the_grid": events - used,
        "log_likelihood": [record["log_likelihood"] for record in records],
    }
    if system.background_sensitivity:
        fraction = last.get("background", 0) * system.background_sensitivity / used
        facts["background_share"] = fraction
        if fraction > 0.5 and not system.template_share:
            warn(
                f"{fraction:.0%} of the events fit no source in the image, and count as "
                "background. Check where it lies, the line, and the camera. A continuum needs an "
                "import with `--energy LO:HI`."
            )
    if used < events / 2:
        warn(f"The cones of {events - used} of {events} events miss the grid. Check `--bounds`.")
    return facts | last.get("outcome", {})


def _subsets(given: int | None, events: int) -> int:
    subsets = whole_number("subsets", given, 1, max(events // 10, 1))
    if subsets > (enough := max(events // _LEAST_SUBSET, 1)):
        warn(
            f"Each subset has only {events // subsets} events, so a source that one of them misses "
            f"can vanish. Use `--subsets {enough}` or fewer."
        )
    return subsets
