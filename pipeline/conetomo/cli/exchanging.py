"""The commands that read and write other programs' files."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from typer import Argument

import conetomo
from conetomo.cli.flags import described, taking
from conetomo.cli.options import ImageIn, Line, Out, interval, parse_list, parse_one
from conetomo.cli.printing import show
from conetomo.cli.running import Job
from conetomo.errors import flag
from conetomo.registry import (
    ARRAY_FORMATS,
    ARRAY_OPTIONS,
    EVENT_FORMATS,
    EVENT_OPTIONS,
    IMAGE_FORMATS,
    Option,
    given,
)

_FILES = f"These hold arrays ({', '.join(ARRAY_FORMATS)}) or events ({', '.join(EVENT_FORMATS)})."
_ENDINGS = ", ".join(ending for form in IMAGE_FORMATS.values() for ending in form.endings)


def _flags() -> Iterator[Option]:
    """A flag that both kinds of file take has the help of each."""
    for name, row in (EVENT_OPTIONS | ARRAY_OPTIONS).items():
        if _heading(row) == "Both kinds":
            text = f"For events: {described(EVENT_OPTIONS[name])} For arrays: {row.help}"
            row = replace(row, help=text)
        yield row


def _heading(row: Option) -> str:
    if row.name not in EVENT_OPTIONS:
        return "Arrays"
    return "Both kinds" if row.name in ARRAY_OPTIONS else "Event files"


@taking(_flags(), _heading)
def import_(
    job: Job,
    files: Annotated[list[Path], Argument(metavar="FILE...", help=_FILES)],
    out: Out,
    **options: Any,
) -> None:
    """Turn arrays of cone, beam or Radon data, or a camera's event files, into a store.

    If it is stopped, run it again to go on.
    """
    from conetomo.api.info import instrument_facts
    from conetomo.model.data import as_events

    options = given(ARRAY_OPTIONS | EVENT_OPTIONS, options)
    job.check_store(out, *map(str, files))
    if not _are_events(files, options):
        _refuse_all_but(ARRAY_OPTIONS, options, "event files, but these are arrays")
        with job.started():
            job.conclude(out, conetomo.import_arrays(files, out, **options, **job.how))
        return
    purpose = "arrays in .npy, .npz, .mat, HDF5, NetCDF or TIFF files, and none is given"
    _refuse_all_but(EVENT_OPTIONS, options, purpose)
    if ":" not in options.get("energy", ""):
        forms = "KEV, KEV,KEV,... or LO:HI"
        options["energy"] = parse_list(options.get("energy"), float, "--energy", forms)
    for name in ("window", "angles", "lever", "time"):
        if name != "window" or "%" not in options.get(name, ""):
            options[name] = parse_one(options.get(name), interval, f"--{name}", "LO:HI")
    with job.started():
        events = conetomo.import_events(files, out, **options, **job.how)
        camera = instrument_facts(as_events(events))
        job.summarise(out, {"kind": "events", **events.attrs, **camera})


def _are_events(files: list[Path], options: Mapping[str, Any]) -> bool:
    from conetomo.io.arrays.containers import array_format
    from conetomo.io.events.array import holds_events
    from conetomo.io.events.columns import Naming
    from conetomo.io.events.convert import recognise

    arrays = [file for file in files if not file.is_dir() and array_format(file)]
    if not arrays or options.keys() & {"columns", "format", "camera"}:
        return True
    return options.keys() <= EVENT_OPTIONS.keys() and (
        recognise(arrays[0], Naming()) != "array" or holds_events(arrays[0], Naming())
    )


def _refuse_all_but(known: Mapping[str, Option], options: Mapping[str, Any], purpose: str) -> None:
    for name in (name for name in options if name not in known):
        raise conetomo.InputError(f"{flag(name)} is for {purpose}. Leave it out.")


def export(
    job: Job,
    image: ImageIn,
    out: Annotated[
        str,
        Argument(metavar="OUT", help=f"Write this file, whose name ends in one of {_ENDINGS}."),
    ],
    line: Line = None,
) -> None:
    """Write an image for 3D Slicer, Fiji, napari, ParaView and others."""
    from conetomo.store.guard import claim
    from conetomo.store.paths import place

    claim(place(out), "output", out)  # before the report makes any folder
    with job.started():
        show(conetomo.export(image, out, line=line, **job.how))
