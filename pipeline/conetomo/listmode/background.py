"""`--background`: checking a run with no source against the events, and fitting its template."""

from collections import deque
from dataclasses import replace
from typing import Any

from conetomo.errors import InputError
from conetomo.io.dataset import as_dataset
from conetomo.io.specs import stored_camera
from conetomo.listmode.grouping import work_folder
from conetomo.listmode.methods.map import map_states
from conetomo.listmode.model.instrument import is_camera
from conetomo.listmode.setup import Setup, Wanted
from conetomo.listmode.sky.setup import Sky
from conetomo.listmode.sky.template import Template
from conetomo.model import layout
from conetomo.model.data import as_events
from conetomo.model.events import EventData
from conetomo.runtime.compute import timed
from conetomo.solvers.osem import first_state

# The pixels of the template's sky, and the most passes of its last fit.
_NSIDE, _PASSES = 16, 80
# The fraction of its events that is spread evenly in any case, since a short run misses the rare.
_EVEN = 0.002
_LEAST_EVENTS = 100


def background_run(source: Any, events: EventData) -> EventData:
    dataset = as_dataset(source)
    if (kind := layout.kind_of(dataset)) != "events":
        raise InputError(f"`--background` takes a store of events, and this is {kind} data.")
    data = as_events(dataset)
    if data.count < _LEAST_EVENTS:
        raise InputError(f"The background run has {data.count} events, and needs {_LEAST_EVENTS}.")
    for name, ours, theirs in zip(_SHARED, _conditions(events), _conditions(data), strict=True):
        if ours != theirs:
            raise InputError(
                f"The background run differs from the events in its {name}. Import both with the "
                "same options; only the times, and the seconds of the views, may differ."
            )
    return data


_SHARED = ("camera", "lines and selections", "unit of length", "knowledge of the hits' order")


def _conditions(data: EventData) -> tuple[Any, ...]:
    camera = stored_camera(data.attrs)
    boxes = camera and camera.model_dump(exclude={"view"})
    poses = camera and [own.round(6).tolist() for own in camera.poses()[:2]]
    selection = replace(data.selection, time=None)
    return (boxes, poses), selection, data.units, "unordered" in data.variables


def template_of(data: EventData, setup: Setup) -> tuple[Template, str]:
    """For the system of that `setup`; and a checksum of the run. The fit is that of method `map`,
    whose smoothness is the one that best predicts events which it has not seen.
    """
    given, attrs = setup.options, dict(data.attrs)
    names = ["angular_resolution", "klein_nishina", "scatter"]
    names += ["sensitivity"] * bool(
        setup.instrument.physical and is_camera(given.get("sensitivity"))
    )
    options = {name: given[name] for name in names if name in given}
    if given.get("sensitivity") is not None and not is_camera(given["sensitivity"]):
        options["sensitivity"] = "uniform"
    if setup.instrument.bins:
        options["energy_bins"] = setup.instrument.bins
    elif setup.instrument.physical:
        attrs["source_energy"] = list(setup.instrument.lines)
    unpointed = {n: v for n, v in data.variables.items() if not n.startswith("pointing")}
    data, options = (
        replace(data, variables=unpointed, attrs=attrs),
        options | {"sky": True, "nside": _NSIDE},
    )
    with timed("background"), work_folder(None) as folder:
        (sky := Sky(Wanted(data, None, None, options, is_background=True))).prepare()
        system = sky.system(folder, prefers_numpy=True)
        (state,) = deque(map_states(system, first_state(system, None), "tv", 1.0, _PASSES), 1)
    imaged, exposure = (
        float((state.image * system.sensitivity).sum()),
        system.background_sensitivity,
    )
    flat = state.record["background"] + _EVEN * imaged / exposure
    events, seconds = imaged + flat * exposure, sky.facts.get("exposure_seconds")
    template = Template(sky.circles, state.image, flat, events, seconds, events / exposure)
    return template, sky.survey.checksum()
