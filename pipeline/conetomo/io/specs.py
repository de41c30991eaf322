"""Reading a spec, with errors that name the key at fault."""

import json
import os
import re
import tomllib
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError

from conetomo.errors import InputError, suggestion, warn
from conetomo.io.text.encoding import read_text
from conetomo.model.camera import Camera
from conetomo.model.emission import Media
from conetomo.model.events import CAMERA_KEY
from conetomo.model.launch import Launch
from conetomo.model.spec import Spec
from conetomo.model.tables import Table
from conetomo.store import guard

SpecSource = str | os.PathLike[str] | Mapping[str, Any]
T = TypeVar("T", bound=Table)

_CHOICES = ("transform", "shape", "kind", "mesh", "relative_to", "faces", "launcher")
_MENDABLE = re.compile(
    r"""(?P<kept>"[^"\n]*"|'[^'\n]*'|\#.*)  # strings and comments
    | = [ \t]* [-+]?\d+,\d+                 # a decimal comma
    | \[ [-+\d.,eE\s]* ; [-+\d.,;eE\s]* \]  # numbers between semicolons
    | (?<=\]) \s*;                          # lists between semicolons
    | \b(?:True|TRUE|False|FALSE)\b""",
    re.VERBOSE,
)
# The time that tomllib takes grows with the square of a key's parts.
_MOST_PARTS = 32
_QUOTED = re.compile(r""""(?:[^"\\\n]|\\.)*+"?|'[^'\n]*+'?|\#.*""")
_LONG_KEY = re.compile(rf"(?:\.[^\S\n]*+[\w-]++[^\S\n]*+){{{_MOST_PARTS}}}")


def read_spec(source: SpecSource) -> Spec:
    """A spec from a TOML file, or from a mapping with the same keys."""
    return _validate(Spec, _with_views(_load(source)), source)


def read_camera(source: SpecSource) -> Camera:
    """A camera from a file or mapping of its own, or from the table 'camera' of a spec."""
    content = _with_views(_load(source))
    return _validate(Camera, content.get("camera", content), source)


def camera_in(source: Any) -> Camera | None:
    """That of a camera's file or of a spec of events; None for any other spec."""
    content = _load(source)
    return read_camera(source) if content.keys() & {"camera", "scatterer", "absorber"} else None


class _Media(Table):
    medium: Media


def read_media(source: SpecSource) -> Media:
    """The tables 'medium' of a spec, or of a file of their own."""
    content = {key: value for key, value in _load(source).items() if key == "medium"}
    return _validate(_Media, content, source).medium


def stored_camera(attrs: Mapping[str, Any]) -> Camera | None:
    """The one that a store of events keeps."""
    if CAMERA_KEY not in attrs:
        return None
    try:
        return read_camera(json.loads(attrs[CAMERA_KEY]))
    except (TypeError, AttributeError, json.JSONDecodeError):
        raise InputError(f"The store's '{CAMERA_KEY}' is damaged. Import it again.") from None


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
    text = read_text(Path(source), limit=2**24)
    if _LONG_KEY.search(_QUOTED.sub(lambda found: "" if found[0][0] == "#" else "q", text)):
        raise InputError(f"'{source}' has a key of over {_MOST_PARTS} dotted parts, the limit.")
    try:
        try:
            return _lowered(tomllib.loads(text), source)
        except tomllib.TOMLDecodeError:
            text, title = _mended(text)
            content = _lowered(tomllib.loads(text), source)
    except (tomllib.TOMLDecodeError, RecursionError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"'{source}' is not valid TOML: {error}.") from error
    if title:
        message = f"In '{source}', {title!r:.80} sets nothing, and is taken as a title."
        warn(message)
    return content


def _mended(text: str) -> tuple[str, str]:
    """What is no TOML but has only one meaning, as TOML; and the title, if there is one.

    That is a title, True and False, = 0,5 and [0,5; 1,5]. The lines keep their numbers.
    """
    lines, title = text.replace("\xa0", " ").split("\n"), ""
    for number, line in enumerate(lines):
        if re.match(r"\s*(\[|[^#=]*=)", line):
            break
        title, lines[number] = title or line.partition("#")[0].strip(), ""

    def mend(found: re.Match[str]) -> str:
        if found.lastgroup == "kept":
            return found[0]
        return found[0].lower().replace(",", ".").replace(";", ",")

    return _MENDABLE.sub(mend, "\n".join(lines)), title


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
        name = (
            f"The {table.__name__.lower().strip('_')}"
            if isinstance(source, Mapping)
            else f"'{source}'"
        )
        problems = dict.fromkeys(_explain(problem, content) for problem in _causes(error.errors()))
        raise InputError(f"{name} cannot be used. {' '.join(list(problems)[:5])}") from None


def _causes(problems: list[Any]) -> list[Any]:
    """Without a list's being too short, where that is only because its items were refused."""
    outer = {p["loc"][:depth] for p in problems for depth in range(len(p["loc"]))}
    return [p for p in problems if p["type"] != "too_short" or p["loc"] not in outer]


def _explain(problem: Any, content: Any) -> str:
    where = _key_path(problem["loc"], content, problem["type"] == "missing")
    context = problem.get("ctx", {})
    match problem["type"]:
        case "missing":
            return f"'{where}' is missing."
        case "extra_forbidden":
            return (
                f"'{where}' is not a key here.{suggestion(str(problem['loc'][-1]), _keys(Table))}"
            )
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


def _keys(table: type[Table]) -> set[str]:
    return set(table.model_fields).union(*map(_keys, table.__subclasses__()))
