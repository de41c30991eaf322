"""`conetomo.info`."""

from typing import Any

import numpy as np

from conetomo.io.dataset import Source, as_dataset
from conetomo.io.specs import stored_camera
from conetomo.listmode.model.exposure import Exposure
from conetomo.listmode.model.field_of_view import FieldOfView
from conetomo.listmode.survey import Survey, event_rows, histograms
from conetomo.model import column, layout
from conetomo.model.arrays import Array
from conetomo.model.column import VERTEX
from conetomo.model.data import ConeData, Image, RadonData, VertexData, view
from conetomo.model.events import CAMERA_KEY, EXPOSURE_FACTS, TRACK_PLACES, EventData, camera_facts
from conetomo.model.grid import Grid, dimension_names
from conetomo.model.profiles import ProfileData
from conetomo.model.sizes import size_text
from conetomo.model.sky import SkyImage
from conetomo.viz.peaks import peaks_of
from conetomo.viz.quality import exposure_facts, quality


def info(source: Source) -> dict[str, Any]:
    """Facts about a store or dataset. Only events and maps of the sky are read;
    the rest shows in the coordinates.

    Examples:
        >>> conetomo.info(conetomo.simulate(disk))["sizes"]
        {'vertex': 128, 'axis': 200, 'angle': 90}
    """
    dataset = as_dataset(source)
    found, kind = view(dataset), layout.kind_of(dataset)
    if isinstance(found, EventData):
        return _events(found)
    if isinstance(found, SkyImage):
        return _sky(found)
    values = dataset[kind]
    facts: dict[str, Any] = {
        "kind": kind,
        "sizes": dict(values.sizes),
        "values": f"{values.dtype}, {size_text(values.nbytes)}",
        "chunks": values.encoding.get("chunks"),
        "shards": values.encoding.get("shards"),
        "units": found.units,
    }
    if isinstance(found, Image):
        facts |= {"bounds": found.grid.bounds_text(), **found.attrs, TRACK_PLACES: None}
        facts |= quality(found.attrs, found.units, found.grid.ndim)
    else:
        facts["dimension"] = found.ndim
        if isinstance(found, VertexData):
            facts["k"] = found.k
            facts["vertices"] = _spans(found.vertices.min(axis=0), found.vertices.max(axis=0))
        if isinstance(found, ConeData):
            degrees = np.degrees(found.angles)
            facts["angles"] = f"{degrees.min():.4g}° to {degrees.max():.4g}°"
        facts |= {n: dataset.attrs.get(n) for n in ("input_variable", "input_angle_unit")}
        if isinstance(found, ProfileData):
            facts |= found.made
        if isinstance(found, RadonData):
            facts["offsets"] = f"{found.offsets.min():.4g} to {found.offsets.max():.4g}"
        if "value_units" in dataset.attrs:
            facts |= {n: dataset.attrs.get(n) for n in ("value_units", *EXPOSURE_FACTS)}
            facts |= exposure_facts(dataset.attrs)
        facts["default_grid"] = _options(found.default_grid())
    return {name: fact for name, fact in facts.items() if fact is not None}


def _sky(sky: SkyImage) -> dict[str, Any]:
    sizes = {sky.line_name: len(sky.lines)} if sky.lines else {}
    facts = {"kind": "sky image", "sizes": sizes | {"pixel": sky.pixels.count}, **sky.attrs}
    lines = sky.summed() if sky.line_name == "energy" else sky
    found = [
        ({"line": line} if line else {}) | peak.facts("value_units" in sky.attrs)
        for line, values in zip(lines.lines or [None], lines.values.values, strict=True)
        for peak in peaks_of(values, sky)
    ]
    return facts | {"nside": sky.pixels.nside, **quality(sky.attrs, None, 2), "peaks": found}


def _events(data: EventData) -> dict[str, Any]:
    rows = event_rows(
        data,
        column.POINTED if "time" in data.variables or "lever" in data.variables else column.COLUMNS,
    )
    survey = Survey.of(rows)
    facts = {
        "kind": "events",
        "sizes": {"event": data.count},
        "units": data.units or "none",
        **{name: fact for name, fact in data.attrs.items() if name not in ("spec", CAMERA_KEY)},
        **instrument_facts(data),
        "vertices": _spans(survey.low[VERTEX], survey.high[VERTEX]),
        "default_grid": _options(FieldOfView.of(survey).grid(survey)),
    }
    for name, c, form in (("lever", column.LEVER, ".4g"), ("time", column.TIME, ".13g")):
        if name in data.variables and survey.counts[c]:
            facts[f"{name}s"] = f"{survey.low[c]:{form}} to {survey.high[c]:{form}}"
    if "pointing_z" in data.variables:
        facts["pointing"] = "Galactic"
    for (counts, edges), name in zip(
        histograms(rows, survey, 12).values(), ("energy_keV", "angle_deg"), strict=True
    ):
        facts[name] = {"counts": counts.tolist(), "edges": edges.tolist()}
    return facts


def instrument_facts(data: EventData) -> dict[str, Any]:
    """The camera that a store of events keeps; and if it is physical, the exposure."""
    camera = stored_camera(data.attrs)
    attrs = Exposure.of(data, camera).attrs() if camera and camera.is_physical else {}
    attrs |= {"track": track.summary()} if (track := data.track()) else {}
    return camera_facts(camera) | attrs | exposure_facts(attrs)


def _spans(low: Array, high: Array) -> str:
    return ", ".join(
        f"{n} {a:.4g} to {b:.4g}"
        for n, a, b in zip(dimension_names(len(low)), low, high, strict=True)
    )


def _options(grid: Grid) -> str:
    return f"--size {grid.size[0]} --bounds={grid.bounds_text()}"
