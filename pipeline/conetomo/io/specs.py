"""Reading a spec, with errors that name the key at fault."""

import json
import os
import re
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar, get_args, get_origin

from pydantic import ValidationError

from conetomo.errors import InputError, suggestion, warn
from conetomo.io.text.toml import read_toml
from conetomo.model.camera import Camera
from conetomo.model.emission import Media
from conetomo.model.events import CAMERA_KEY
from conetomo.model.launch import Launch
from conetomo.model.materials import acronym_doubt
from conetomo.model.regions import Regions
from conetomo.model.resolution import resolution_doubt
from conetomo.model.spec import Spec
from conetomo.model.tables import Table
from conetomo.store import guard

SpecSource = str | os.PathLike[str] | Mapping[str, Any]
T = TypeVar("T", bound=Table)

_OTHER_IMAGES = (".raw", ".zraw", ".nrrd", ".nhdr", ".dcm", ".hdr", ".img", ".npy", ".npz", ".nc")
_CHOICES = ("transform", "shape", "kind", "mesh", "relative_to", "faces", "launcher")


def read_spec(source: SpecSource, track: str | os.PathLike[str] | None = None) -> Spec:
    """A spec from a TOML file, or from a mapping with the same keys.

    `track` takes the place of its own, whose path counts from the file's folder.
    """
    content = dict(_with_views(_load(source)))
    if track is not None:
        content["track"] = os.fspath(track)
    elif isinstance(own := content.get("track"), str | os.PathLike):
        content["track"] = str(
            Path() / own if isinstance(source, Mapping) else Path(source).parent / own
        )
    spec = _validate(Spec, content, source)
    _check_plausible(_name(source, "spec"), spec.camera, spec.medium)
    return spec


def read_camera(source: SpecSource) -> Camera:
    """A camera from a file or mapping of its own, or from the table 'camera' of a spec."""
    content = _with_views(_load(source))
    camera = _validate(Camera, content.get("camera", content), source)
    _check_plausible(_name(source, "camera"), camera, None)
    return camera


def camera_in(source: Any) -> Camera | None:
    """That of a camera's file or of a spec of events; None for any other spec."""
    content = _load(source)
    return read_camera(source) if content.keys() & {"camera", "scatterer", "absorber"} else None


class _Media(Table):
    medium: Media


def read_media(source: SpecSource) -> Media:
    """The tables 'medium' of a spec, or of a file of their own."""
    try:
        content = {key: value for key, value in _load(source).items() if key == "medium"}
    except InputError:
        if isinstance(source, Mapping) or Path(source).suffix.lower() not in _OTHER_IMAGES:
            raise
        raise InputError(
            f"'{source}' is in no format that an attenuation map can have: a Zarr store, NIfTI, "
            "MetaImage (give the .mhd file, and not the .raw), TIFF, DICOM, or TOML with media."
        ) from None
    media = _validate(_Media, content, source).medium
    _check_plausible(_name(source, "media"), None, media)
    return media


def read_regions(source: SpecSource) -> Regions:
    """The tables 'region' of a file; or else a spec's tables 'phantom'."""
    content = _load(source)
    tables = next(
        (content[key] for key in ("region", "regions", "phantom") if key in content), None
    )
    own = {"units": content.get("units")} | ({} if tables is None else {"region": tables})
    return _validate(Regions, own, source)


def stored_camera(attrs: Mapping[str, Any]) -> Camera | None:
    """The one that a store of events keeps. A doubtful material in it must not bar the store."""
    if CAMERA_KEY not in attrs:
        return None
    try:
        content = _with_views(_load(json.loads(attrs[CAMERA_KEY])))
        camera = _validate(Camera, content.get("camera", content), content)
    except (TypeError, AttributeError, json.JSONDecodeError):
        raise InputError(f"The store's '{CAMERA_KEY}' is damaged. Import it again.") from None
    materials = {box.material for box in (*camera.scatterer, *camera.absorber) if box.material}
    for doubt in filter(None, map(acronym_doubt, sorted(materials))):
        warn(f"In the store's camera, {doubt}. Then import the store with that `--camera`.")
    return camera


def read_launch(source: SpecSource) -> Launch:
    return _validate(Launch, _load(source), source)


def _with_views(content: Mapping[str, Any]) -> Mapping[str, Any]:
    """Views beside a spec's camera are that camera's, unless it has its own."""
    names, camera = {"view", "views"}, content.get("camera")
    if not isinstance(camera, Mapping) or camera.keys() & names:
        return content
    camera = {**camera, **{name: content[name] for name in names & content.keys()}}
    return {key: value for key, value in content.items() if key not in names} | {"camera": camera}


def _load(source: SpecSource) -> Mapping[str, Any]:
    if isinstance(source, Mapping):
        return _lowered(source, source)
    guard.reading(source)
    return _lowered(read_toml(Path(source)), source)


def _lowered(content: Any, source: SpecSource, key: str = "") -> Any:
    """With keys, and the values that are choices, in lower case."""
    if isinstance(content, Mapping) and key != "dask":
        names = [str(name).lower() for name in content]
        if repeated := [name for name, count in Counter(names).items() if count > 1]:
            where = "The mapping" if isinstance(source, Mapping) else f"'{source}'"
            raise InputError(f"{where} has '{repeated[0]}' twice, in different letter case.")
        return {n: _lowered(v, source, n) for n, v in zip(names, content.values(), strict=True)}
    if isinstance(content, list | tuple) and key not in ("positions", "corners"):
        return [_lowered(value, source, key) for value in content]
    return content.lower() if isinstance(content, str) and key in _CHOICES else content


def _validate(table: type[T], content: Any, source: SpecSource) -> T:
    try:
        return table.model_validate(content)
    except (FloatingPointError, OverflowError) as error:
        raise InputError(
            f"A number in the {table.__name__.lower()} is too large: {error}."
        ) from None
    except ValidationError as error:
        causes = _causes(error.errors())[:1000]
        problems = dict.fromkeys(_explain(problem, content, table) for problem in causes)
        name = _name(source, table.__name__.lower().strip("_"))
        raise InputError(f"{name} cannot be used. {' '.join(list(problems)[:5])}") from None


def _name(source: SpecSource, kind: str) -> str:
    return f"The {kind}" if isinstance(source, Mapping) else f"'{source}'"


def _check_plausible(name: str, camera: Camera | None, media: Media | None) -> None:
    """Refuse a material that is an unknown acronym, and warn of an impossible resolution."""
    detectors = camera.detectors() if camera and camera.is_physical else []
    materials = {str(d.box.material): d.name for d in reversed(detectors)}
    materials |= {medium.material: f"medium[{i}]" for i, medium in enumerate(media or (), 1)}
    for material, where in materials.items():
        if doubt := acronym_doubt(material):
            raise InputError(f"{name} cannot be used. In '{where}.material', {doubt}.")
    widths = {(d.box.energy_resolution, str(d.box.material)): d.name for d in reversed(detectors)}
    doubts = ((where, resolution_doubt(p, m)) for (p, m), where in widths.items() if p)
    for where, doubt in [pair for pair in doubts if pair[1]][:3]:
        warn(f"{name} may be wrong. In '{where}.energy_resolution', {doubt}.")


def _causes(problems: list[Any]) -> list[Any]:
    """Without a list's being too short, where that is only because its items were refused."""
    outer = {p["loc"][:depth] for p in problems for depth in range(len(p["loc"]))}
    return [p for p in problems if p["type"] != "too_short" or p["loc"] not in outer]


def _explain(problem: Any, content: Any, table: type[Table]) -> str:
    """A message counts the tables of a list from 1, but the events' column 'view' counts from 0."""
    message = _reason(problem, content, table)
    if view := re.search(r"\bviews?\[(\d+)\]", message):
        number = int(view[1])
        message += f" That is table {number} of the views, or {number - 1} in a column 'view'."
    return message


def _reason(problem: Any, content: Any, table: type[Table]) -> str:
    where = _key_path(problem["loc"], content, problem["type"] == "missing")
    context = problem.get("ctx", {})
    match problem["type"]:
        case "missing":
            return f"'{where}' is missing."
        case "extra_forbidden":
            *outer, key = problem["loc"]
            keys = [name for name in _keys_at(table, tuple(outer)) if name != key]
            close = suggestion(str(key), keys) or f" This table takes {', '.join(keys)}."
            return f"'{where}' is not a key here.{close}"
        case "union_tag_not_found":
            return f"'{where}' needs a {context['discriminator']}."
        case "union_tag_invalid":
            tags = context["expected_tags"]
            close = suggestion(context["tag"], tags.replace("'", "").split(", "))
            return f"'{where}' is '{context['tag']}', which is not one of {tags}.{close}"
        case "value_error":
            reason = str(context["error"]).rstrip(".")
            stop = "" if reason.endswith("?") else "."
            return (f"In '{where}', {reason}" if where else reason[0].upper() + reason[1:]) + stop
    return (
        f"'{where}' is {problem['input']!r:.60}: {problem['msg'][0].lower()}{problem['msg'][1:]}."
    )


def _key_path(location: tuple[Any, ...], content: Any, missing: bool) -> str:
    """The location as the user wrote it, without the names of the validator's alternatives."""
    path = ""
    for step in location:
        if isinstance(content, Mapping) and step in content:
            path, content = f"{path}.{step}", content[step]
        elif isinstance(content, list | tuple) and isinstance(step, int) and step < len(content):
            path, content = f"{path}[{step + 1}]", content[step]
    return (f"{path}.{location[-1]}" if missing else path).lstrip(".")


def _keys_at(table: type[Table], location: tuple[Any, ...]) -> list[str]:
    """The keys of the table at that location; of all that it could be, if there is a choice."""
    tables = [table]
    for step in location:
        fields = [own.model_fields[step] for own in tables if step in own.model_fields]
        tagged = [
            own
            for own in tables
            if any(step in get_args(field.annotation) for field in own.model_fields.values())
        ]
        tables = [t for field in fields for t in _tables_in(field.annotation)] or tagged or tables
    return list(dict.fromkeys(key for own in tables for key in own.model_fields))


def _tables_in(annotation: Any) -> list[type[Table]]:
    if get_origin(annotation) is None and isinstance(annotation, type):
        return [annotation] if issubclass(annotation, Table) else []
    return [table for part in get_args(annotation) for table in _tables_in(part)]
