"""The system model: the shape and the weight of the events' cones, and the sensitivity."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np

from conetomo.camera.acceptance import Acceptance
from conetomo.camera.idealised import camera_sensitivity
from conetomo.camera.moving import MOST_SAMPLES, SummedSensitivity
from conetomo.camera.object_scatter import ObjectScatter
from conetomo.camera.response import Response
from conetomo.camera.sensitivity import absolute_sensitivity
from conetomo.camera.transmission import Attenuation, Transmission
from conetomo.errors import InputError, flag
from conetomo.io.dataset import as_dataset
from conetomo.listmode.kernels.cones import MOST_K, Projector
from conetomo.listmode.model.attenuation import AttenuationSource
from conetomo.listmode.model.attenuation_checks import check_placement
from conetomo.listmode.model.instrument import Instrument, is_camera
from conetomo.listmode.model.scatter import Scattering
from conetomo.listmode.projectors.cells import vertex_clusters
from conetomo.listmode.projectors.choice import AMONG
from conetomo.listmode.projectors.matrix import WITH_SERIES, Matrix
from conetomo.listmode.survey import Survey
from conetomo.model import column
from conetomo.model.arrays import Array
from conetomo.model.camera import FWHM
from conetomo.model.data import Image, images_of
from conetomo.model.events import EventData
from conetomo.model.field import Blockwise, Field
from conetomo.model.grid import Grid
from conetomo.model.units import differ
from conetomo.runtime.compute import timed

# Full width at half maximum, in degrees: that of a good semiconductor camera.
_RESOLUTION = 3.0
# With several lines that reach above so many keV, a typical voxel's sensitivity is far too small
# for the flat background, which would then take all the events.
_HARD = 1500.0


@dataclass(frozen=True)
class SystemModel:
    """The events and what is assumed of the camera. `settings` is recorded in the image.

    So are the `facts`, which saved iterations need not share. `mirror_advice` is the remedy for an
    attenuation image that is half a turn off, and is empty if there is no such image.

    `sensitivity` has a field for each line. It `is_absolute` if the image is in photons a second.
    """

    rows: da.Array
    survey: Survey
    matrix: Matrix
    sensitivity: Sequence[Blockwise]
    settings: dict[str, Any]
    is_absolute: bool
    data: EventData
    facts: dict[str, Any]
    mirror_advice: str
    scattering: Scattering | None
    acceptances: Sequence[Acceptance]  # of the whole camera for each line, if it is absolute

    def flat_sensitivities(self) -> Array:
        """For each line, the events from a background of 1 that comes from all directions."""
        if not self.matrix.is_absolute:
            return np.full(self.matrix.lines, self.background_sensitivity())
        sphere = 4 * np.pi * self.matrix.projector.distance**2
        return (
            np.array([own.mean_area for own in self.acceptances])
            * self.facts["exposure_seconds"]
            / sphere
        )

    def background_sensitivity(self) -> float:
        """The sensitivity to the flat background: a typical voxel's, corrected for the angles of
        scatter.
        """
        if self.matrix.response is None:
            return 0.0
        if self.matrix.has_flux_background:
            return float(self.flat_sensitivities().sum())
        spans = [slice(None, None, side // 16 + 1) for side in self.matrix.projector.grid.shape]
        values = np.array([field.on(spans) for field in self.sensitivity])
        if not (values > 0).any():  # a sensitivity that is zero nearly everywhere
            values = np.array([field.on().max() for field in self.sensitivity])
        typical = float(np.median(values[values > 0])) if (values > 0).any() else 0.0
        return typical * self.matrix.background_fraction(self.survey.sample)


def system_model(
    instrument: Instrument,
    rows: da.Array,
    survey: Survey,
    grid: Grid,
    options: Mapping[str, Any],
    needs_background: bool = False,
    earlier: Mapping[str, Any] = {},
) -> SystemModel:
    """Fill in the defaults, and check the options. Saved iterations keep their `earlier` model."""
    survey.warn_of_gaps(instrument.data.count)
    source = options.get("sensitivity")
    kind = "camera" if instrument.camera else "uniform"
    if source is not None and not is_camera(source):
        kind = "uniform" if isinstance(source, str) and source == "uniform" else "image"
    # The inverse-square law belongs in the cones only if the sensitivity has it too.
    k = options.get("k", 2 if kind == "uniform" else 0)
    if k not in range(MOST_K + 1):
        raise InputError(f"`--k` must be a whole number from 0 to {MOST_K} for events; got {k}.")
    middle = (survey.low[column.VERTEX] + survey.high[column.VERTEX]) / 2
    distance = float(max(np.linalg.norm(grid.center - middle), grid.extent.max() / 2))
    usual = np.median(np.linalg.norm(survey.sample[:, column.VERTEX] - grid.center, axis=1))
    blur = (
        float(np.sqrt(np.mean(grid.spacing[np.array(grid.size) > 1] ** 2) / 6))
        if max(grid.size) > 1
        else 0.0
    )
    blur = min(blur / max(float(usual), grid.extent.max() / 4), 0.1)

    lines = instrument.lines or (float(survey.mean[column.ENERGY]),)
    camera, attenuation = None if kind == "uniform" else instrument.physical, None
    facts, mirror_advice, settings = survey.attrs(), "", dict[str, Any]()
    scattering, scatter = None, tuple[ObjectScatter, ...]()
    for name in ("attenuation_axes", "attenuation_units", "scatter"):
        if name in options and "attenuation" not in options:
            raise InputError(f"{flag(name)} needs `--attenuation`.")
    if "attenuation" in options:
        how = (options.get("attenuation_axes"), options.get("attenuation_units"))
        given = AttenuationSource.of(options["attenuation"], *how)
        attenuation = given.attenuation(lines, instrument.data.units)
        facts, mirror_advice = facts | given.attrs(), given.mirror_advice()
        check_placement(attenuation, grid, mirror_advice)
        scattering = Scattering.of(instrument, survey, attenuation, lines)
        if "scatter" in options:
            attenuation, scatter = scattering.effective(), scattering.before_the_image(grid)
            settings["scatter"] = True
        described = repr(attenuation.grid).encode() + attenuation.values.tobytes()
        settings["attenuation"] = hashlib.sha256(described).hexdigest()[:16]

    # A cluster of vertices has no one transmission if the camera turns, or if voxels lie all round.
    is_among = survey.fraction_within(grid) > AMONG and earlier.get("model") in (None, WITH_SERIES)
    has_series = bool(camera and (instrument.track or is_among))
    center = None if has_series else grid.center
    response, sigmas, cones = cone_model(instrument, survey, options, center, blur, scatter)
    by_law = options.get("klein_nishina") is not False
    projector = Projector(grid, sigmas[0], int(k), by_law, distance, sigmas[1:], has_series)
    settings = {"k": int(k), **cones, "klein_nishina": by_law, "sensitivity": kind, **settings}
    shading = None if has_series else camera
    transmission = (
        Transmission(grid, lines, shading, attenuation) if shading or attenuation else None
    )
    is_plain = not (
        needs_background or instrument.lines or response.arm_kernel or response.orders > 1
    )
    is_absolute, areas = kind == "camera" and camera is not None, list[Acceptance]()
    is_hard = len(lines) > 1 and lines[-1] > _HARD
    is_flux = bool(has_series or instrument.bins or is_hard) and is_absolute and k == 0
    if is_flux := is_flux and (not earlier or "flat_background" in earlier):
        settings["flat_background"] = "flux"
    matrix = Matrix(
        projector,
        None if is_plain else response,
        transmission,
        is_absolute=is_absolute and k == 0,
        has_flux_background=is_flux,
    )
    if is_absolute:
        facts |= instrument.absolute_attrs()
        with timed("sensitivity"):
            fields, areas = _absolute(instrument, survey, projector, attenuation)
        facts |= instrument.track_attrs(float(np.mean([own.mean_area for own in areas])))
    else:
        relative = [_relative(kind, source, instrument, survey, grid, line) for line in lines]
        fields = _attenuated(relative, matrix, survey) if attenuation else relative
    known = (instrument.data, facts, mirror_advice, scattering, areas)
    return SystemModel(rows, survey, matrix, fields, settings, is_absolute, *known)


def cone_model(
    instrument: Instrument,
    survey: Survey,
    options: Mapping[str, Any],
    center: Any,
    blur: float,
    scatter: tuple[ObjectScatter, ...] = (),
) -> tuple[Response, tuple[float, ...], dict[str, Any]]:
    """The response, the widths of its Gaussians in radians, and the settings that describe them."""
    data, camera = instrument.data, instrument.camera
    stated = [options.get("angular_resolution")]
    if not instrument.physical:
        stated += [camera and camera.angular_resolution, data.attrs.get("angular_resolution")]
    resolution = next((value for value in stated if value is not None), None)
    response, settings = instrument.response(survey, center), dict[str, Any]()
    response = replace(response, scatter=scatter)
    if instrument.bins:
        settings["energy_bins"] = instrument.bins.edges.tolist()
    elif instrument.lines:
        settings["lines"] = list(instrument.lines)
    if instrument.track:
        settings["track_digest"] = instrument.track.digest()
    if response.orders > 1:
        settings["orders"] = response.orders
    if instrument.physical:
        described = instrument.physical.model_dump_json() + repr(instrument.selection)
        settings["camera_digest"] = hashlib.sha256(described.encode()).hexdigest()[:16]
    if resolution is None and response.detection:
        response = response.fitted(sample := survey.some(4000), blur)
        assert response.arm_kernel
        width = response.arm_kernel.fwhm(response.terms(sample).weights.sum(axis=(0, 1)))
        settings["response"] = "camera" if instrument.physical else "stated errors"
        settings["angular_resolution"] = round(float(np.degrees(width)), 2)
        return response, response.arm_kernel.sigmas, settings
    resolution = _RESOLUTION if resolution is None else resolution
    if not (isinstance(resolution, int | float | np.number) and 0 <= resolution <= 45):
        raise InputError(
            f"The angular resolution must be from 0 to 45 degrees; got {resolution!r}. Set it with "
            "`--angular-resolution`."
        )
    settings["angular_resolution"] = float(resolution)
    return response, (float(np.radians(float(resolution))) / FWHM,), settings


def _absolute(
    instrument: Instrument, survey: Survey, projector: Projector, attenuation: Attenuation | None
) -> tuple[Sequence[Blockwise], list[Acceptance]]:
    """For each line, the sensitivity and the whole camera's effective area."""
    grid = projector.grid
    acceptances = [instrument.acceptance(line, survey, grid) for line in instrument.lines]
    poses = instrument.poses(grid.spacing.min() / 2, MOST_SAMPLES)
    summed: Any = SummedSensitivity.of if projector.has_series else absolute_sensitivity
    fields = [summed(own, poses, grid, attenuation, n) for n, own in enumerate(acceptances)]
    return fields, [own.merged(1) for own in acceptances]


def _relative(
    kind: str, source: Any, instrument: Instrument, survey: Survey, grid: Grid, line: float
) -> Field:
    if kind == "image":
        images = images_of(as_dataset(source))
        nearest = min(images, key=lambda image: abs((image.line or line) - line))
        return _resampled(nearest, instrument.data, grid)
    if kind == "uniform" or instrument.camera is None:
        return Field(np.ones((1, 1, 1)), [np.zeros(side) for side in grid.shape])
    low, high = np.radians(instrument.selection.angles or (0, 180))
    return camera_sensitivity(instrument.camera, line, (low, high), grid)


def _attenuated(fields: Sequence[Field], matrix: Matrix, survey: Survey) -> list[Field]:
    """The sensitivity times the mean transmission to the vertices, where nearer ones weigh more."""
    assert matrix.transmission
    nodes, attenuation = matrix.transmission.nodes, matrix.transmission.attenuation
    assert attenuation
    passed, total = np.zeros((len(fields), len(nodes.points))), np.zeros(len(nodes.points))
    for cluster in vertex_clusters(matrix, survey.sample):
        center = cluster.vertices.mean(axis=0)
        squares = np.square(nodes.points - center).sum(axis=1) + nodes.grid.spacing.min() ** 2
        total += (weights := squares ** (matrix.projector.k / 2 - 1))
        passed += [
            weights * attenuation.passing(i, center, nodes.points) for i in range(len(fields))
        ]
    pairs = zip(fields, passed / total, strict=True)
    return [replace(field, factor=nodes.field(fractions)) for field, fractions in pairs]


def _resampled(image: Image, data: EventData, grid: Grid) -> Field:
    """An image's values at the grid's voxels, by linear interpolation."""
    theirs, slack = image.grid, 1e-3 * grid.spacing
    if differ(image.units, data.units):
        raise InputError(
            f"The sensitivity image is in {image.units}, but the events are in {data.units}."
        )
    first, last = grid.lower + grid.spacing / 2, grid.upper - grid.spacing / 2
    if (
        theirs.ndim != 3
        or np.any(first + slack < theirs.lower)
        or np.any(last - slack > theirs.upper)
    ):
        raise InputError(
            f"The sensitivity image must be 3D and cover the grid, but it runs from {theirs.lower} "
            f"to {theirs.upper}."
        )
    pairs = zip(theirs.centers(), grid.centers(), strict=True)
    places = [np.interp(wanted, known, np.arange(len(known))).round(9) for known, wanted in pairs]
    return Field(np.asarray(image.values.values, float), places[::-1])
