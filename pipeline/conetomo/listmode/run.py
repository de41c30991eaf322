"""Reconstruction from events: the plan, and the run into an image or a store."""

import hashlib
import math
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from conetomo.errors import InputError
from conetomo.graph.blocks import image_chunk
from conetomo.graph.schedule import Cost, require
from conetomo.io.dataset import as_dataset
from conetomo.listmode.assumptions import EventModel, event_model
from conetomo.listmode.checkpoints import GROUP, saved_settings
from conetomo.listmode.choice import Choice, asked_for
from conetomo.listmode.figures import assess
from conetomo.listmode.grouping import fits_in_memory, work_folder
from conetomo.listmode.holding import VOXEL_BYTES, Holding
from conetomo.listmode.instrument import surveyed_events
from conetomo.listmode.placement import grid_for
from conetomo.listmode.sky.job import SkyJob
from conetomo.listmode.solving import Solver
from conetomo.listmode.survey import EVENT_BYTES
from conetomo.model import column
from conetomo.model.events import EventData
from conetomo.model.images import Frame, image_array
from conetomo.model.request import Request
from conetomo.runtime.compute import compute
from conetomo.runtime.resources import parallel_tasks
from conetomo.store.paths import place
from conetomo.store.plan import Step
from conetomo.store.run import Output, running

# The bytes that stay for each voxel: the sensitivity, the image, its ratios and the next image.
# A method that stops itself also remembers its last steps.
_HELD_BYTES, _REMEMBERED_BYTES = 16, 96
# Of a grouped event: if it is plain, and otherwise about so many for each line.
_PLAIN_BYTES, _TERM_BYTES = 36, 60


def reconstruct(
    asked: Request[EventData], output: Output | None, progress: bool
) -> xr.DataArray | dict[str, Any]:
    """The image, or the plan of a dry run."""
    if "nside" in asked.options and "sky" not in asked.options:
        raise InputError("`--nside` is for images of the sky. Add `--sky`, or leave it out.")
    job = (SkyJob if "sky" in asked.options else _Job)(asked, output, progress)
    if output is None:
        require(job.step().cost)
        return job.solve()
    with running(output) as run:
        plan = run.plan(job.frame.blank, [job.step()])
        if output.dry_run:
            return plan
        run.check(plan)
        image, saved = job.solve(), job.solver.saved
        # The iterations are saved beside the output, and then copied into it.
        run.write(as_dataset(image), {GROUP: saved.store()} if saved else {})
        if saved:
            saved.remove()
    return as_dataset(output.path)["image"]


class _Job:
    def __init__(self, asked: Request[EventData], output: Output | None, progress: bool) -> None:
        self.asked, self.output, self.progress = asked, output, progress
        self.solver, bounds = Solver(asked, output, progress), asked.bounds
        self.projector, resume = asked_for(asked.options), self.solver.resume
        # What was left to conetomo stays as it was, in a run that is asked to go on.
        if output and asked.method.is_iterative and (resume or not output.overwrite):
            earlier = saved_settings(place(output.path), resume)
            if self.projector == "auto" and earlier.get("projector") == "exact":
                self.projector = "exact"
            if "bounds" in earlier and bounds is None:
                bounds = list(zip(earlier["bounds"][:3], earlier["bounds"][3:], strict=True))
        self.instrument, self.rows, self.survey = surveyed_events(
            asked.data, asked.options, progress
        )
        self.grid = grid_for(asked.size, bounds, self.survey, asked.data)
        self.lines = self.instrument.lines if len(self.instrument.lines) > 1 else ()
        self.lead = (len(self.lines),) if self.lines else ()
        self.frame = Frame.of(self.grid, self.lines, image_chunk(self.grid, self.lead))

    def step(self) -> Step:
        method, solver, voxels = self.asked.method, self.solver, math.prod(self.frame.shape)
        name, writes = "backproject", 0
        if method.is_iterative:
            name, writes = "iterate", 2 * 4 * voxels * solver.count
        holding, events = Holding.of(self.grid, self.lead), self.asked.data.count
        reads = 2 * sum(variable.nbytes for variable in self.asked.data.variables.values())
        is_plain = not (
            self.instrument.columns > column.COLUMNS or self.lines or method.is_penalised
        )
        grouped = events * (_PLAIN_BYTES if is_plain else _TERM_BYTES * max(self.lead, default=1))
        if not fits_in_memory(grouped):
            reads, writes = reads + solver.passes * grouped, writes + grouped
        block = self.rows.chunksize[0] * EVENT_BYTES * (1 if is_plain else 2 + len(self.lines))
        memory = max(VOXEL_BYTES * math.prod(holding.block), block)
        held = _REMEMBERED_BYTES * method.stops_itself + (0 if holding.is_whole else _HELD_BYTES)
        cost = Cost(name, memory, advice="A smaller `--size` would help too.", held=held * voxels)
        each = 8 * max(parallel_tasks(), voxels // math.prod(holding.block))
        tasks = 8 * self.rows.npartitions + solver.passes * solver.subsets * each
        return Step(cost, tasks, reads, writes)

    def solve(self) -> xr.DataArray:
        asked, solver = self.asked, self.solver
        facts = (self.instrument, self.rows, self.survey, self.grid, asked.options)
        model = event_model(*facts, asked.method.is_penalised)
        choice = Choice.of(self.projector, model, solver.subsets)
        attrs = {
            "method": asked.method.name,
            **model.settings,
            **solver.own,
            "projector": choice.name,
        }
        if self.output and asked.method.is_iterative:
            solver.open_saved(self.frame, attrs | self._described(model), self.survey, model.facts)
        with work_folder(self.output) as folder:
            system = choice.system(folder, self.progress)
            image, outcome = solver.solve(system, self.survey.measured)
        used = outcome.get("events_used", self.survey.measured)
        attrs |= model.facts | outcome | assess(image, system.sensitivity, model, used)
        attrs |= choice.attrs(image)
        if model.is_absolute and asked.method.is_iterative:
            (total,) = compute(image.sum(axis=(-3, -2, -1), dtype=float))
            attrs |= {"value_units": "photons/s", "photons_per_second": total.tolist()}
        if system.holding.is_whole:  # so that the result outlives the cluster
            image = da.from_array(compute(image)[0], self.frame.chunk)
        attrs |= asked.origin
        return image_array(image, self.grid, asked.data.units, attrs, lines=self.lines)

    def _described(self, model: EventModel) -> dict[str, Any]:
        """An absolute sensitivity follows from the settings, and its last bits from the machine."""
        grid, digest = self.grid, hashlib.sha256()
        step = max(2**22 // math.prod(grid.shape[1:]), 1)
        for field in () if model.is_absolute else model.sensitivity:
            for z in range(0, grid.shape[0], step):
                slab = field.on((slice(z, z + step), slice(None), slice(None)))
                digest.update(slab.astype(np.float32).tobytes())
        return {
            "model": model.matrix.model,
            "size": list(grid.size),
            "bounds": [*grid.lower, *grid.upper],
            "sensitivity": digest.hexdigest(),
            "attenuation": model.settings.get("attenuation"),
        }
