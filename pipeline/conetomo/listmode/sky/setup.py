"""The system of events on the sky: its pixels, its exposure, and its attributes."""

import math
from functools import cached_property, partial
from typing import Any

import numpy as np

from conetomo.camera.detection import ASSUMED, StatedErrors
from conetomo.errors import InputError, flag, warn
from conetomo.graph.schedule import Cost
from conetomo.listmode.grouping import Grouping
from conetomo.listmode.model.instrument import is_camera
from conetomo.listmode.model.system_model import cone_model
from conetomo.listmode.setup import Setup, Wanted
from conetomo.listmode.sky.maps import Maps
from conetomo.listmode.sky.pointing import Earth, Pointings, is_pointed
from conetomo.listmode.sky.system import MODEL, Circles, SkySystem
from conetomo.listmode.survey import EVENT_BYTES
from conetomo.model import column
from conetomo.model.arrays import Array
from conetomo.model.images import Frame
from conetomo.model.request import whole_number
from conetomo.model.sky import MOST_NSIDE, Pixels, sky_array
from conetomo.runtime.compute import timed
from conetomo.solvers.blocks import ImageLayout
from conetomo.store.paths import Place

# By default the ARM's FWHM spans at least so many pixels, within these values of nside.
_PIXELS, _NSIDES = 2.5, (16, 256)
# What one core takes for a cone in a pass, with an ARM of some degrees.
_EVENT_SECONDS = 7e-7


class Sky(Setup):
    def __init__(self, wanted: Wanted) -> None:
        given = {"size": wanted.size, "bounds": wanted.bounds, **wanted.options}
        for name in (
            "size",
            "bounds",
            "k",
            "attenuation",
            "attenuation_units",
            "scatter",
            "projector",
            "mask",
        ):
            if given.get(name) is not None:
                raise InputError(f"{flag(name)} is for volumes, and not for `--sky`. Leave it out.")
        source = given.get("sensitivity", "uniform")
        if not (is_camera(source) or (isinstance(source, str) and source == "uniform")):
            raise InputError("For the sky, `--sensitivity` is a physical camera, or 'uniform'.")
        super().__init__(wanted, column.POINTED)
        if is_camera(source) and not self.instrument.physical:
            raise InputError("For the sky, the camera's boxes must name their 'material'.")
        self.camera = None if given.get("sensitivity") == "uniform" else self.instrument.physical
        self.value_units = "photons/cm²/s" if self.camera else ""
        nside = whole_number("nside", given.get("nside"), 0, MOST_NSIDE)
        self.pixels = Pixels(nside or wanted.earlier.get("nside") or self._default_nside())
        coords = {self.line_name: np.array(self.lines)} if self.lines else {}
        coords["pixel"] = np.arange(self.pixels.count)
        labelled = partial(sky_array, self.pixels, self.lines, self.line_name)
        self.frame = Frame(coords, tuple(map(len, coords.values())), labelled)

    def _default_nside(self) -> int:
        settings = cone_model(self.instrument, self.survey, self.options, None, 0.0)[2]
        wanted = _PIXELS * math.degrees(Pixels(1).side) / max(settings["angular_resolution"], 0.1)
        return int(np.clip(2 ** math.ceil(math.log2(wanted)), *_NSIDES))

    def cost(self, name: str) -> Cost:
        """The finest of the blurred maps has some 30 values for each pixel."""
        values, events = math.prod(self.frame.shape), 3 * EVENT_BYTES * self.rows.chunksize[0]
        memory = max(1200 * min(values, 2**19) + 200 * values, events)
        return Cost(name, memory, advice="A smaller `--nside` would help too.")

    def prepare(self) -> None:
        instrument, survey, pointed = self.instrument, self.survey, is_pointed(self.survey)
        survey.warn_of_gaps(instrument.data.count)
        blur, scatters = self.pixels.side / 6**0.5, self.options.get("klein_nishina") is not False
        response, sigmas, settings = cone_model(instrument, survey, self.options, None, blur)
        self.settings = {
            "frame": "galactic" if pointed else "camera",
            "nside": self.pixels.nside,
            **settings,
            "klein_nishina": scatters,
            "sensitivity": "camera" if self.camera else "uniform",
        }
        if isinstance(response.detection, StatedErrors) and not instrument.states_errors:
            self.settings["response"] = f"levers, with {ASSUMED}"
        self.pointings, earth, self.facts = None, None, survey.attrs()
        if not instrument.lines and instrument.selection.lines:
            self.facts["source_energy"] = instrument.selection.lines[0]
        self.margin = math.radians(settings["angular_resolution"])
        if self.camera:
            exposure, self.facts = instrument.exposure, self.facts | instrument.absolute_attrs()
            self.pointings = Pointings.of(instrument.data, instrument.poses(), exposure, pointed)
            self.facts["exposure_seconds"] = float(f"{self.pointings.seconds.sum():.12g}")
            if exposure.orientation and self.pointings.horizons is not None:
                earth = Earth(exposure.orientation, self.margin)
        if pointed:
            self.usable_events = int(survey.counts[column.POINTING_Z.start])
        if lacking := survey.measured - self.usable_events:
            warn(f"{lacking} events have no pointing, and were left out.")
        maps = Maps(Pixels(self.pixels.nside), sigmas)
        self.fit_template()
        self.circles = Circles(response, maps, scatters, pointed, earth, self.template)

    def template_sensitivity(self) -> float:
        assert self.template
        return self.template_events() or self.template.events

    def flat_sensitivities(self) -> Array:
        return self.exposure_maps[1].reshape(-1, self.pixels.count).mean(axis=1)

    def pass_seconds(self) -> float:
        return _EVENT_SECONDS * self.usable_events * self.circles.response.count

    def _identity(self) -> dict[str, Any]:
        return {"model": MODEL}

    def _system(self, folder: Place | None, prefers_numpy: bool) -> SkySystem:
        with timed("sensitivity"):
            sensitivity, unhidden = self.exposure_maps
        if self.circles.earth:
            self.facts["earth_shadow"] = 1 - float(sensitivity.sum() / unhidden.sum())
            self.facts["sky_never_seen"] = float(np.mean(sensitivity == 0))
        grouping = Grouping(self.rows, self.circles, folder, self.wanted.progress)
        layout, background = (
            ImageLayout.in_memory(self.frame.shape, bool(self.lines)),
            unhidden.mean(),
        )
        if self.instrument.bins:
            background = self.flat_sensitivities().sum()
        if self.template:
            background = self.template_sensitivity()
        system = SkySystem(grouping, layout, sensitivity, float(background), self.wanted.subsets)
        system.maps = self.circles.maps
        return system

    @cached_property
    def exposure_maps(self) -> Array:
        """With the Earth's shadow, and without it."""
        if self.pointings is None:
            return np.ones((2, *self.frame.shape))
        areas = (self.instrument.acceptance(e, self.survey, None) for e in self.instrument.lines)
        maps = [self.pointings.exposure_maps(own, self.pixels, self.margin) for own in areas]
        return np.stack(maps, axis=1).reshape(2, *self.frame.shape)
