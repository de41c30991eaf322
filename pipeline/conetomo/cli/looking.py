"""The commands that describe, draw and measure."""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import conetomo
from conetomo.cli.flags import taking
from conetomo.cli.options import (
    Bounds,
    ImageIn,
    In,
    Json,
    Line,
    Overwrite,
    Size,
    SpecIn,
    parse_grid,
    parse_list,
)
from conetomo.cli.printing import show
from conetomo.cli.running import Where
from conetomo.registry import Option as Row

EventsIn = Annotated[str, Argument(metavar="EVENTS.zarr", help="Read these events.")]
SourcePlace = Annotated[str | None, Option(metavar="X,Y,Z", help="Give the source's place.")]
Direction = Annotated[
    str | None, Option(metavar="LON,LAT", help="Or give a far source's direction, in degrees.")
]


def info(
    where: Where,
    data: In,
    as_json: Json = False,
) -> None:
    """Check a store's layout and say what it holds."""
    with where.started():
        show(conetomo.info(data), as_json)


@taking(
    [
        Row("at", str, "X,Y,Z", "Cut through this point; or on the sky, zoom in on LON,LAT."),
        Row("radius", float, "DEG", "Zoom in on the sky, out to this angle."),
        Row("spec", str, "SPEC.toml", "Draw this spec's phantom as the truth."),
        Row("scale", str, "linear|sqrt|log", "Scale the colours so.", "sqrt for events, or linear"),
        Row("convergence", bool, "", "Draw the course of the fit, and not the image.", unset=False),
        Row("attenuation", str, "IMAGE|SPEC.toml", "Draw the outline of the body in this map."),
        Row("attenuation_axes", str, "ras|lps", "Read the map in this convention.", "the image's"),
        Row("regions", str, "IMAGE|SPEC.toml", "Draw the spectra of these regions."),
    ]
)
def plot(
    where: Where,
    image: Annotated[str, Argument(metavar="IN", help="Draw this store, or this camera's file.")],
    out: Annotated[Path, Argument(metavar="OUT.png", help="Write this PNG, PDF or SVG file.")],
    line: Line = None,
    overwrite: Overwrite = False,
    **options: Any,
) -> None:
    """Draw an image's cross sections and profiles, the spectra of events, or a camera.

    By default the sections pass through the image's strongest feature.
    """
    options["at"] = parse_list(options["at"], float, "--at", "X,Y or X,Y,Z")
    with where.started():
        conetomo.plot(image, out, line=line, overwrite=overwrite, **options)
    show({"wrote": out})


def arm(
    where: Where,
    events: EventsIn,
    source: SourcePlace = None,
    direction: Direction = None,
    picture: Annotated[
        Path | None, Option("--plot", metavar="OUT.png", help="Draw the distributions.")
    ] = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Measure the angular resolution (ARM) on events from one known source."""
    point = parse_list(source, float, "--source", "X,Y,Z")
    toward = parse_list(direction, float, "--direction", "LON,LAT")
    with where.started():
        facts = conetomo.arm_summary(
            events, source=point, direction=toward, plot=picture, overwrite=overwrite
        )
    angles = ("fwhm", "peak", "by_angle", *(f"containment_{n}" for n in (50, 68, 95)))
    units = dict.fromkeys(angles, "deg") | {"by_lever": facts["lever_units"]}
    show(facts if as_json else {n: v for n, v in facts.items() if "units" not in n}, as_json, units)


def calibrate(
    where: Where,
    events: EventsIn,
    out: Annotated[Path, Argument(metavar="OUT.toml", help="Write this camera's file.")],
    source: SourcePlace = None,
    direction: Direction = None,
    photons: Annotated[
        float | None,
        Option(metavar="N", help="Give its photons a second; for a far source, per cm² too."),
    ] = None,
    picture: Annotated[
        Path | None,
        Option("--plot", metavar="OUT.png", help="Draw the ARM here, and not beside OUT.toml."),
    ] = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Fit a camera's gains, offsets, resolutions and efficiency to one known point source.

    Import its run with the camera and the line, and with no window.
    """
    point = parse_list(source, float, "--source", "X,Y,Z")
    toward = parse_list(direction, float, "--direction", "LON,LAT")
    how: dict[str, Any] = {"photons": photons, "plot": picture, "overwrite": overwrite}
    with where.started():
        facts = conetomo.calibrate(events, out, source=point, direction=toward, **how)
    show(facts, as_json, {"line": "keV", "arm_before": "deg", "arm_after": "deg"})


def compare(
    where: Where,
    image: ImageIn,
    spec: SpecIn,
    line: Line = None,
    as_json: Json = False,
) -> None:
    """Measure an image's error against a spec's phantom."""
    with where.started():
        show(conetomo.compare(image, spec, line=line), as_json)


def check(
    data: Annotated[str, Argument(metavar="IN", help="Check this store, spec or camera.")],
    size: Size = None,
    bounds: Bounds = None,
    picture: Annotated[
        Path | None, Option("--plot", metavar="OUT.png", help="Draw where coverage fails.")
    ] = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Say whether the geometry determines the image in a region. If not, exit with 1."""
    facts = conetomo.check(data, **parse_grid(size, bounds), plot=picture, overwrite=overwrite)
    show(facts, as_json)
    raise typer.Exit(0 if facts["determined"] else 1)
