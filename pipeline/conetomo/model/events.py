"""A list of events, each one a cone."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import xarray as xr

from conetomo.errors import InputError
from conetomo.model import column, layout
from conetomo.model.camera import Camera
from conetomo.model.materials import described
from conetomo.model.orientation import Orientation
from conetomo.model.selection import Selection
from conetomo.model.track import Track

# Events in one stored chunk, and the most in one task.
EVENT_CHUNK = 2**16
_POINTS, _NUMBERS = ("event", "component"), ("event",)


class Stored(NamedTuple):
    """A variable's columns in a row of events, and its unit; "" stands for the unit of length."""

    columns: int | slice
    unit: str | None
    dtype: str = "f4"

    @property
    def row(self) -> tuple[int, ...]:
        return (3,) if isinstance(self.columns, slice) else ()


# Every row has these.
VARIABLES: dict[str, tuple[int | slice, str | None]] = {
    "vertex_position": (column.VERTEX, ""),
    "axis_direction": (column.AXIS, None),
    "angle": (column.ANGLE, "rad"),
    "energy": (column.ENERGY, "keV"),
    "deposited_energy": (column.DEPOSIT, "keV"),
}
# A row has these only where the model uses them. Errors are standard deviations.
DETAILS = {
    "first_deposit": Stored(column.FIRST, "keV"),
    "lever": Stored(column.LEVER, ""),
    "view": Stored(column.VIEW, None, "i4"),
    "first_deposit_error": Stored(column.FIRST_ERROR, "keV"),
    "second_deposit_error": Stored(column.SECOND_ERROR, "keV"),
    "lever_error": Stored(column.LEVER_ERROR, ""),
    "unordered": Stored(column.UNORDERED, None, "u1"),
    "time": Stored(column.TIME, "s", "f8"),
    "pointing_x": Stored(column.POINTING_X, None),
    "pointing_z": Stored(column.POINTING_Z, None),
}
STORED = {name: Stored(*row) for name, row in VARIABLES.items()} | DETAILS


def stored_as(name: str) -> str:
    return STORED[name].dtype


@dataclass(frozen=True)
class EventData:
    """The variables by name, still unread. Those of `VARIABLES` are all there."""

    variables: Mapping[str, xr.Variable]
    radians: float  # in one unit of `angle`
    units: str | None
    attrs: dict[Any, Any]
    orientation_variables: Mapping[str, xr.Variable] = field(default_factory=dict)
    track_variables: Mapping[str, xr.Variable] = field(default_factory=dict)

    @classmethod
    def of(cls, dataset: xr.Dataset) -> EventData:
        found = {n: layout.variable(dataset, n, _POINTS) for n in list(VARIABLES)[:2]}
        if dataset.sizes["component"] != 3:
            raise InputError("Events are in 3D: 'component' must have length 3.")
        found |= {name: layout.variable(dataset, name, _NUMBERS) for name in ("angle", "energy")}
        deposit = "deposited_energy" if "deposited_energy" in dataset.variables else "energy"
        found["deposited_energy"] = layout.variable(dataset, deposit, _NUMBERS)
        # A variable of the user's own may have one of these names, and mean something else.
        for name, stored in DETAILS.items():
            dims, values = _POINTS[: 1 + len(stored.row)], dataset.variables.get(name)
            if values is not None and set(values.dims) == set(dims) and values.dtype.kind in "iuf":
                found[name] = layout.variable(dataset, name, dims)
        if (order := layout.component_order(dataset)) != [0, 1, 2]:
            found = {n: v[:, order] if v.ndim == 2 else v for n, v in found.items()}
        units = layout.units_of(dataset, "vertex_position")
        others = (
            {str(n): v for n, v in dataset.variables.items() if dim in v.dims}
            for dim in ("orientation", "track")
        )
        return cls(found, layout.angle_unit(dataset), units, dict(dataset.attrs), *others)

    def track(self) -> Track | None:
        """That of `import --track`, which is read now."""
        return Track.stored(self.track_variables)

    def orientation(self) -> Orientation | None:
        """That of `import --orientation`, which is read now."""
        return Orientation.stored(self.orientation_variables)

    @property
    def count(self) -> int:
        return self.variables["angle"].shape[0]

    @property
    def selection(self) -> Selection:
        return Selection.stored(self.attrs)


CAMERA_KEY = "conetomo_camera"
# For each view, the fraction of its seconds that a selection by time has left.
TIME_FRACTIONS = "time_shares"
# For each imported file: how many events were kept; its first and last time before any selection.
FILE_EVENTS, FILE_TIMES = "input_events", "input_times"
# The attributes that say what the scale of a result in real units rests on.
EXPOSURE_FACTS = ("exposure_seconds", "exposure_source", "materials", "events_starting_with_a_pair")
# Of an image: where a moving camera was, at even steps of the time.
TRACK_PLACES = "track_places"
# Whether the files held only angles, so that every vertex was put at the origin.
DIRECTIONS_ONLY = "directions_only"


def camera_attribute(camera: Camera | None) -> dict[str, str]:
    """Views keep no seconds unless the camera's file gave some."""
    if camera is None:
        return {}
    unstated = None if camera.states_seconds else {"view": {"__all__": {"seconds"}}}
    return {CAMERA_KEY: camera.model_dump_json(exclude_none=True, exclude=unstated)}


def material_facts(camera: Camera | None) -> dict[str, list[str]]:
    """For a summary: the composition and the density that each material was taken to have."""
    if not (camera and camera.is_physical):
        return {}
    named = ((str(d.box.material), d.box.density) for d in camera.detectors())
    return {"materials": [described(*material) for material in dict.fromkeys(named)]}


def camera_facts(camera: Camera | None) -> dict[str, Any]:
    """For a summary."""
    if camera is None:
        return {}
    roles = (("scatterer", camera.scatterer), ("absorber", camera.absorber))
    parts = [
        f"{(count := sum(box.crystals for box in boxes))} {role}{'s' if count > 1 else ''}"
        + (
            f" of {', '.join(sorted({str(box.material) for box in boxes}))}"
            if camera.is_physical
            else ""
        )
        for role, boxes in roles
    ]
    seconds = camera.poses().seconds
    time = f" in {seconds.sum():g} s" if camera.states_seconds else ""
    views = [f"{len(seconds)} views{time}"] if len(seconds) > 1 else []
    lines = " and ".join(f"{own.energy:g}" for own in camera.calibration or ())
    views += [f"calibrated at {lines} keV"] if lines else []
    return {"camera": "; ".join(parts + views), **material_facts(camera)}


def events_dataset(
    arrays: Sequence[Any] | Mapping[str, Any], units: str, attrs: dict[str, Any]
) -> xr.Dataset:
    """From arrays of Dask or NumPy: by name, or one for each of `VARIABLES`."""
    named = arrays if isinstance(arrays, Mapping) else dict(zip(VARIABLES, arrays, strict=True))
    variables = {}
    for name, values in named.items():
        unit = units if STORED[name].unit == "" else STORED[name].unit
        variables[name] = (_POINTS[: values.ndim], values, layout.units_attribute(unit))
    return xr.Dataset(variables, attrs=attrs)
