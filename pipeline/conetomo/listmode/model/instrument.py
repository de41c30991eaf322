"""The camera that gave some events, as far as their store and the options tell."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import dask.array as da
import numpy as np

from conetomo.camera.acceptance import Acceptance
from conetomo.camera.agreement import disagreements, of_electrons
from conetomo.camera.corrections import corrections_of
from conetomo.camera.detection import CameraErrors, StatedErrors
from conetomo.camera.kernels.selection import Cuts
from conetomo.camera.matter import check_line
from conetomo.camera.pairs import pair_bands, without_pairs
from conetomo.camera.response import Response
from conetomo.camera.unfolding import shaped
from conetomo.errors import InputError, warn
from conetomo.io.dataset import is_image_file
from conetomo.io.specs import read_camera, stored_camera
from conetomo.listmode.model.exposure import Exposure
from conetomo.listmode.survey import Survey, event_rows
from conetomo.model import column
from conetomo.model.arrays import Array
from conetomo.model.camera import Camera, Poses
from conetomo.model.energy_bins import EnergyBins
from conetomo.model.events import DIRECTIONS_ONLY, TRACK_PLACES, EventData, material_facts
from conetomo.model.grid import Grid
from conetomo.model.selection import Selection
from conetomo.model.track import Track, carried
from conetomo.model.units import differ
from conetomo.runtime.compute import timed
from conetomo.store.outputs import is_store
from conetomo.store.paths import place

# If most vertices lie more than this many mm outside the scatterers, it is the wrong camera.
_ASIDE = 10.0
# A peak counts as the source's line if this fraction of the events lie within 5% of it.
_PEAK = 0.2
# With scatter, a window that reaches below this fraction of its line is cut to this percentage.
_WIDEST, _NARROWED = 0.88, 10.0
# A view of a track covers about so many radians of its turning. An image keeps so many places.
_TURN, _DRAWN = 0.1, 500


def is_camera(source: Any) -> bool:
    """Whether a value of `sensitivity` or `attenuation` is a TOML file or its content."""
    if isinstance(source, str | os.PathLike):
        return source != "uniform" and not (is_store(place(source)) or is_image_file(place(source)))
    return isinstance(source, dict)


@dataclass(frozen=True)
class Instrument:
    """`lines` is known only once it is `surveyed`. It is empty if each event keeps its energy.

    For a continuous spectrum it has the typical energy of each of the `bins`.
    """

    data: EventData
    camera: Camera | None
    selection: Selection
    lines: tuple[float, ...] = ()
    has_levers: bool = False
    track: Track | None = None
    bins: EnergyBins | None = None

    @classmethod
    def of(cls, data: EventData, options: Mapping[str, Any]) -> Instrument:
        given = options.get("sensitivity")
        camera = read_camera(given) if given is not None and is_camera(given) else None
        if (own := corrections_of(camera)) and own != corrections_of(stored_camera(data.attrs)):
            raise InputError(
                "That camera has gains or offsets, which `import` applies to the hits. Import the "
                "store again, with it as `--camera`."
            )
        camera, track = camera or stored_camera(data.attrs), data.track()
        camera = carried(camera) if track else camera
        try:
            return cls(data, camera, data.selection, track=track)
        except InputError:  # a user's own attributes may have those names
            if camera and camera.is_physical:
                raise
            return cls(data, camera, Selection(), track=track)

    @property
    def physical(self) -> Camera | None:
        return self.camera if self.camera and self.camera.is_physical else None

    @property
    def states_errors(self) -> bool:
        needed = ("lever", "first_deposit_error", "second_deposit_error", "lever_error")
        return all(name in self.data.variables for name in needed)

    @property
    def is_unordered(self) -> bool:
        return {"unordered", "lever"} <= self.data.variables.keys()

    def is_mostly_unordered(self, survey: Survey) -> bool:
        """Whether most events do not know which of their hits came first."""
        return bool(self.is_unordered and survey.mean[column.UNORDERED] > 0.5)

    @property
    def columns(self) -> int:
        """How many columns of the events a volume's model uses."""
        if self.track:
            return column.TIMED
        is_detailed = self.physical or self.states_errors or self.is_unordered
        return column.DETAILED if is_detailed else column.COLUMNS

    @cached_property
    def exposure(self) -> Exposure:
        assert self.camera
        return Exposure.of(self.data, self.camera)

    def poses(self, length: float = np.inf, most: int = 4000) -> Poses:
        """The camera's views, each with the seconds of its exposure.

        A track gives at `most` so many, of which each covers about that length.
        """
        assert self.camera
        if self.track:
            count = self.track.count_for(length, _TURN, most)
            return self.track.poses(count, self.exposure.time_range)
        return self.camera.poses()._replace(seconds=self.exposure.seconds)

    def absolute_attrs(self) -> dict[str, Any]:
        """What the scale of an image in real units rests on. This warns of a doubtful exposure."""
        self.exposure.warn_of_doubt()
        return self.exposure.attrs() | material_facts(self.camera)

    def track_attrs(self, mean_area: float) -> dict[str, Any]:
        """What the plan view of an image needs: places at even times, and the area in mm²."""
        if not self.track:
            return {}
        places = self.track.poses(_DRAWN, self.exposure.time_range, False).translations
        return {TRACK_PLACES: places.round().tolist(), "mean_effective_area": mean_area}

    @property
    def pair_bands(self) -> Array:
        """A continuous spectrum has none, since its pairs leave any first deposit."""
        if self.physical and not self.bins:
            return pair_bands(self.physical, self.lines)
        return np.empty((0, 2))

    def acceptance(self, line: float, survey: Survey, grid: Grid | None) -> Acceptance:
        """The effective area for the selected events, for sources in that grid or far away."""
        assert self.physical
        bands = self.pair_bands
        is_unordered = len(bands) and survey.mean[column.UNORDERED] > 0.5
        cuts = Cuts.of(self.selection, self.physical)._replace(
            first_vetoes=bands, second_vetoes=bands if is_unordered else bands[:0]
        )
        grid = None if self.track else grid
        found = Acceptance.of(
            self.physical, cuts, line, survey.measured, grid, self.window_of(line)[0]
        )
        gain = self.bins.gains[self.lines.index(line)] if self.bins else 1
        return replace(found, areas=found.areas * np.float32(gain))

    def window_of(self, line: float) -> tuple[float, float]:
        """The energy window that is nearest to that line."""
        return min(self.selection.windows(), key=lambda own: max(own[0] - line, line - own[1], 0))

    @property
    def has_no_scatter(self) -> bool:
        """Whether conetomo simulated the events, with no medium in which photons scatter."""
        spec = str(self.data.attrs.get("spec", ""))
        return '"transform":"events"' in spec and '"scatter":true' not in spec

    def warn_of_disagreement(self, survey: Survey) -> None:
        """Events that conetomo simulated for this very camera need no check."""
        is_ours = "spec" in self.data.attrs and self.camera == stored_camera(self.data.attrs)
        if self.selection.angles and self.response(survey, None).has_tails:
            warn(
                "The calibration found that many cones have a wrong angle, and the sensitivity "
                "cannot tell which of them pass `--angles`. Import without it, for a right total."
            )
        if self.physical and not is_ours:
            if self.bins:  # a continuum has no peak to compare with the camera
                messages = of_electrons(self.physical, self.lines[-1])
            else:
                messages = disagreements(self.physical, self.lines, survey.sample, self.track)
            for message in messages:
                warn(message)

    def surveyed(
        self, survey: Survey, assumes_errors: bool = False, bins: Any = None
    ) -> Instrument:
        """The instrument with its lines, and with any energy window that the events show but do not
        record.

        With `assumes_errors`, or unordered hits, events that have only a lever arm get assumed
        errors. `bins` is the value of `--energy-bins`.
        """
        selection, lines = self.selection, self.selection.lines
        has_levers = "lever" in self.data.variables and (assumes_errors or self.is_unordered)
        if selection.spectrum:
            return replace(self._in_bins(survey, bins), has_levers=has_levers and not self.physical)
        if bins is not None:
            raise InputError(
                "`--energy-bins` is for a continuous spectrum. Import the events with its range, "
                "as in `--energy 200:1400`."
            )
        if not self.physical:
            return replace(self, lines=lines if len(lines) > 1 else (), has_levers=has_levers)
        self._check(self.physical, survey)
        least, most = survey.low[column.ENERGY], survey.high[column.ENERGY]
        if not lines and least == most:
            selection = replace(selection, lines=(float(least),))
        lines = selection.lines or (_commonest(survey.sample[:, column.ENERGY]),)
        for line in lines:
            check_line(line)
        return replace(self, selection=_with_window(selection, lines, survey), lines=lines)

    def _in_bins(self, survey: Survey, given: Any) -> Instrument:
        assert self.selection.spectrum
        bins = (
            given
            if isinstance(given, EnergyBins)
            else EnergyBins.of(given, self.selection.spectrum)
        )
        if not (camera := self.physical):
            return replace(self, lines=bins.typical, bins=bins)
        self._check(camera, survey)
        for energy in self.selection.spectrum:
            check_line(energy)
        if bins is not given:
            is_unordered = self.is_mostly_unordered(survey)
            detection = CameraErrors(camera, 0.0, self.track)
            bins = shaped(bins, detection, self.selection, survey.sample, is_unordered)
        return replace(
            self, camera=camera.calibrated_for(bins.typical), lines=bins.typical, bins=bins
        )

    def _check(self, camera: Camera, survey: Survey) -> None:
        if differ(self.data.units, "mm"):
            raise InputError(
                f"A physical camera is in mm, but the events are in {self.data.units}."
            )
        count, views = (
            len(camera.view or [None]),
            (survey.low[column.VIEW], survey.high[column.VIEW]),
        )
        if (camera.view and (views[0] < 0 or views[1] >= count)) or (count > 1 and views[1] < 0):
            raise InputError(
                f"The camera has {count} views, so each event needs a 'view' from 0 to "
                f"{count - 1}. Import the events with this `--camera`."
            )
        errors = CameraErrors(camera, 0.0, self.track)
        apart = np.median(errors.located(errors.completed(survey.some(2000)))[2][0])
        if apart > _ASIDE:
            raise InputError(
                f"Most vertices lie {apart:.3g} mm or more from the camera's scatterers. Check "
                "that it is the right camera, and its views."
            )

    def response(self, survey: Survey, center: Array | None) -> Response:
        """The angular response, before its ARM kernel is fitted."""
        detection: CameraErrors | StatedErrors | None = None
        if self.physical:
            top = self.bins.edges[-1] if self.bins else self.lines[-1]
            detection = CameraErrors(self.physical, float(top), self.track)
        elif self.states_errors or self.has_levers:
            detection = StatedErrors.of(survey.mean, survey.counts)
        is_summed = not (self.physical or self.selection.lines)
        orders = 2 if self.is_unordered and survey.high[column.UNORDERED] > 0 else 1
        how = (center, orders, self.selection.angles)
        return Response(self.lines, is_summed, detection, *how, bins=self.bins)


def surveyed_events(
    data: EventData,
    options: Mapping[str, Any],
    progress: bool,
    width: int | None = None,
    has_source: bool = True,
) -> tuple[Instrument, da.Array, Survey]:
    """The camera, the rows of the events that are to be used, and their survey.

    A `width` of the rows is given where a lever arm alone is to give an event its own response.
    A run that `has_source` is checked against its camera.
    """
    if data.attrs.get(DIRECTIONS_ONLY) and (
        "sky" not in options or is_camera(options.get("sensitivity"))
    ):
        raise InputError(
            "These events have angles but no positions, so they give only a map of the sky, in "
            "counts. Use `--sky`, with no camera."
        )
    instrument = Instrument.of(data, options)
    rows = event_rows(data, max(width or 0, instrument.columns))
    with timed("survey"):
        survey = Survey.of(rows, progress)
        instrument = instrument.surveyed(survey, width is not None, options.get("energy_bins"))
        if has_source:
            instrument.warn_of_disagreement(survey)
        if "scatter" in options:
            instrument, rows, survey = _near_the_lines(instrument, rows, survey, progress)
        if len(bands := instrument.pair_bands):
            rows = rows.map_blocks(without_pairs, bands, meta=np.empty((0, 0)))
            rest = Survey.of(rows, progress)
            pairs = survey.measured - rest.measured
            survey = replace(rest, hashes=survey.hashes, pairs=pairs, off_peak=survey.off_peak)
    return instrument, rows, survey


def _near_the_lines(
    instrument: Instrument, rows: da.Array, survey: Survey, progress: bool
) -> tuple[Instrument, da.Array, Survey]:
    """With a narrower window, if need be: photons that lost more have turned too far to model."""
    if instrument.bins:
        raise InputError("`--scatter` is for lines, and not for a continuous spectrum.")
    if not instrument.physical:
        raise InputError(
            "`--scatter` needs the energy resolution of a physical camera. Import the events with "
            "a `--camera` whose boxes name their material."
        )
    if all(instrument.window_of(line)[0] > _WIDEST * line for line in instrument.lines):
        return instrument, rows, survey
    selection = replace(instrument.selection, lines=instrument.lines, percent=_NARROWED)
    rows = rows.map_blocks(_within, np.array(selection.windows()), meta=np.empty((0, 0)))
    rest = Survey.of(rows, progress)
    survey = replace(rest, hashes=survey.hashes, off_peak=survey.measured - rest.measured)
    return replace(instrument, selection=selection), rows, survey


def _within(rows: Array, windows: Array) -> Array:
    sums = rows[:, [column.DEPOSIT]]
    passes = ((sums >= windows[:, 0]) & (sums <= windows[:, 1])).any(axis=1, keepdims=True)
    return np.where(passes, rows, np.nan)


def _commonest(sums: Array) -> float:
    """The energy of the highest peak in the summed deposits."""
    rising = np.sort(sums)
    line = 1.02 * rising[np.argmax(np.searchsorted(rising, 1.04 * rising) - np.arange(len(rising)))]
    for _ in range(20):
        line = float(np.median(rising[np.abs(rising / line - 1) < 0.05]))
    if np.mean(np.abs(rising / line - 1) < 0.05) < _PEAK:
        raise InputError(
            "A physical camera's sensitivity is that of a line, but none stands out among these "
            "events. Import them with `--energy KEV`; or for a continuum, with `--energy LO:HI`."
        )
    return float(f"{line:.4g}")


def _with_window(selection: Selection, lines: tuple[float, ...], survey: Survey) -> Selection:
    """A file may hold only the peak. The sensitivity must then not count photons that escape."""
    low, high = float(survey.low[column.DEPOSIT]), float(survey.high[column.DEPOSIT])
    is_open = selection.window is None and selection.percent is None
    if not (is_open and len(lines) == 1 and survey.measured > 200 and low > 0.7 * lines[0]):
        return selection
    if not high - low > 1e-3 * lines[0]:
        return replace(selection, window=(0.9 * lines[0], 1.1 * lines[0]))
    warn(
        f"No `--window` is recorded, but all the deposits sum to {low:.4g} to {high:.4g} keV. The "
        "sensitivity takes that for the window."
    )
    return replace(selection, window=(low, high))
