"""Reconstruction of the sky: its pixels, its exposure, and its attributes."""

import math
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from conetomo.camera.detection import ASSUMED, StatedErrors
from conetomo.errors import InputError, flag, warn
from conetomo.graph.schedule import Cost
from conetomo.listmode.assumptions import cone_model
from conetomo.listmode.checkpoints import saved_settings
from conetomo.listmode.grouping import Grouping, work_folder
from conetomo.listmode.holding import Holding
from conetomo.listmode.instrument import is_camera, surveyed_events
from conetomo.listmode.sky.maps import Maps
from conetomo.listmode.sky.pointing import Earth, Pointings, is_pointed
from conetomo.listmode.sky.system import MODEL, Circles, Neighbours, SkyPasses
from conetomo.listmode.solving import Solver
from conetomo.listmode.survey import EVENT_BYTES
from conetomo.model import column
from conetomo.model.arrays import Array
from conetomo.model.events import EventData
from conetomo.model.images import Frame
from conetomo.model.request import Request, whole_number
from conetomo.model.sky import MOST_NSIDE, Pixels, sky_array
from conetomo.runtime.compute import timed
from conetomo.runtime.resources import parallel_tasks
from conetomo.store.paths import place
from conetomo.store.plan import Step
from conetomo.store.run import Output

# By default the response's FWHM spans at least so many pixels, within these values of nside.
_PIXELS, _NSIDES = 2.5, (16, 256)


class SkyJob:
    def __init__(self, asked: Request[EventData], output: Output | None, progress: bool) -> None:
        self.asked, self.output, self.progress, options = asked, output, progress, asked.options
        given = {"size": asked.size, "bounds": asked.bounds, **options}
        for name in ("size", "bounds", "k", "attenuation", "projector"):
            if given.get(name) is not None:
                raise InputError(f"{flag(name)} is for volumes, and not for `--sky`. Leave it out.")
        source = options.get("sensitivity", "uniform")
        if not (is_camera(source) or (isinstance(source, str) and source == "uniform")):
            raise InputError("For the sky, `--sensitivity` is a physical camera, or 'uniform'.")
        self.solver = Solver(asked, output, progress)
        self.instrument, self.rows, self.survey = surveyed_events(
            asked.data, options, progress, column.POINTED
        )
        if is_camera(source) and not self.instrument.physical:
            raise InputError("For the sky, the camera's boxes must name their 'material'.")
        self.is_absolute = (
            bool(self.instrument.physical) and options.get("sensitivity") != "uniform"
        )
        self.pixels = Pixels(
            whole_number("nside", options.get("nside"), 0, MOST_NSIDE) or self._nside()
        )
        self.lines = self.instrument.lines if len(self.instrument.lines) > 1 else ()
        coords = {"line": np.array(self.lines)} if self.lines else {}
        coords["pixel"] = np.arange(self.pixels.count)
        self.frame = Frame(coords, tuple(map(len, coords.values())))

    def _nside(self) -> int:
        if self.output and self.solver.resume:
            earlier = saved_settings(place(self.output.path), True)
            if "nside" in earlier:
                return int(earlier["nside"])
        settings = cone_model(self.instrument, self.survey, self.asked.options, None, 0.0)[2]
        wanted = _PIXELS * math.degrees(Pixels(1).side) / max(settings["angular_resolution"], 0.1)
        return int(np.clip(2 ** math.ceil(math.log2(wanted)), *_NSIDES))

    def step(self) -> Step:
        """The finest map has some 30 values for each pixel."""
        values, solver = math.prod(self.frame.shape), self.solver
        memory = max(
            1200 * min(values, 2**19) + 200 * values, 3 * EVENT_BYTES * self.rows.chunksize[0]
        )
        reads = 2 * sum(variable.nbytes for variable in self.asked.data.variables.values())
        tasks = 8 * self.rows.npartitions + solver.passes * solver.subsets * 2 * (
            parallel_tasks() + 1
        )
        name = "iterate" if self.asked.method.is_iterative else "backproject"
        return Step(
            Cost(name, memory, advice="A smaller `--nside` would help too."),
            tasks,
            reads,
            8 * values * solver.count,
        )

    def solve(self) -> xr.DataArray:
        asked, survey, solver, pointed = (
            self.asked,
            self.survey,
            self.solver,
            is_pointed(self.survey),
        )
        survey.warn_of_gaps(asked.data.count)
        blur, scatters = self.pixels.side / 6**0.5, asked.options.get("klein_nishina") is not False
        response, sigmas, settings = cone_model(self.instrument, survey, asked.options, None, blur)
        attrs: dict[str, Any] = {
            "method": asked.method.name,
            "frame": "galactic" if pointed else "camera",
            "nside": self.pixels.nside,
            **settings,
            "klein_nishina": scatters,
            "sensitivity": "camera" if self.is_absolute else "uniform",
            **solver.own,
        }
        if isinstance(response.detection, StatedErrors) and not self.instrument.states_errors:
            attrs["response"] = f"levers, with {ASSUMED}"
        pointings, earth, real = None, None, survey.attrs()
        if not self.instrument.lines and self.instrument.selection.lines:
            real["source_energy"] = self.instrument.selection.lines[0]
        margin = math.radians(settings["angular_resolution"])
        if self.is_absolute and (camera := self.instrument.physical):
            exposure, real = self.instrument.exposure, real | self.instrument.absolute_attrs()
            pointings = Pointings.of(asked.data, camera, exposure, pointed)
            real["exposure_seconds"] = float(f"{pointings.seconds.sum():.12g}")
            if exposure.orientation and pointings.horizons is not None:
                earth = Earth(exposure.orientation, margin)
        solver.open_saved(self.frame, attrs | {"model": MODEL}, survey, real)
        measured = int(survey.counts[column.POINTING_Z.start]) if pointed else survey.measured
        if measured < survey.measured:
            warn(f"{survey.measured - measured} events have no pointing, and were left out.")
        with timed("sensitivity"):
            sensitivity, unhidden = self._exposure_maps(pointings, margin)
        if earth:
            real["earth_shadow"] = 1 - float(sensitivity.sum() / unhidden.sum())
            real["sky_never_seen"] = float(np.mean(sensitivity == 0))
        maps, shape = Maps(Pixels(self.pixels.nside), sigmas), self.frame.shape
        with work_folder(self.output) as folder:
            layout = Circles(response, maps, scatters, pointed, earth)
            system = SkyPasses.of(
                Grouping(self.rows, layout, folder, self.progress),
                solver.subsets,
                holding=Holding(shape, shape, True),
                sensitivity=sensitivity,
                lattice=Neighbours(self.pixels.neighbours()[:, [0, 6]].T.copy()),
                background_sensitivity=float(unhidden.mean()),
                model=MODEL,
                maps=maps,
            )
            image, outcome = solver.solve(system, measured)
        if self.is_absolute and asked.method.is_iterative:
            outcome["value_units"] = "photons/cm²/s"
        values = da.from_array(image, self.frame.chunk)
        return sky_array(
            values, self.pixels, attrs | real | outcome | dict(asked.origin), self.lines
        )

    def _exposure_maps(self, pointings: Pointings | None, margin: float) -> Array:
        """With the Earth's shadow, and without it."""
        if pointings is None:
            return np.ones((2, *self.frame.shape))
        areas = (self.instrument.acceptance(e, self.survey, None) for e in self.instrument.lines)
        maps = [pointings.exposure_maps(own, self.pixels, margin) for own in areas]
        return np.stack(maps, axis=1).reshape(2, *self.frame.shape)
