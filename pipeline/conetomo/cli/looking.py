"""The commands that describe, draw and measure."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

import conetomo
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


def info(
    where: Where,
    data: In,
    as_json: Json = False,
) -> None:
    """Check a store's layout and say what it holds."""
    with where.started():
        show(conetomo.info(data), as_json)


def plot(
    where: Where,
    image: Annotated[str, Argument(metavar="IN", help="A Zarr store, or a camera's TOML file.")],
    out: Annotated[Path, Argument(metavar="OUT.png", help="The picture: PNG, PDF, SVG and more.")],
    at: Annotated[
        str | None,
        Option(
            metavar="X,Y,Z",
            help="A point in all sections. Default: the strongest feature. "
            "For the sky, LON,LAT to zoom in on.",
        ),
    ] = None,
    radius: Annotated[float | None, Option(metavar="DEG", help="Of a zoom on the sky.")] = None,
    spec: Annotated[
        Path | None, Option(metavar="SPEC.toml", help="Draw this phantom with the profiles.")
    ] = None,
    scale: Annotated[
        str | None,
        Option(
            metavar="linear|sqrt|log",
            help="Of the colours. Default: sqrt from events, else linear.",
        ),
    ] = None,
    line: Line = None,
    convergence: Annotated[
        bool, Option("--convergence", help="Draw how the fit to events went, and not the image.")
    ] = False,
    attenuation: Annotated[
        str | None, Option(metavar="IMAGE|SPEC.toml", help="Draw the outline of this map's body.")
    ] = None,
    attenuation_axes: Annotated[
        str | None,
        Option(
            metavar="ras|lps", help="As for reconstruct. Default: those the image was made with."
        ),
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Draw an image's cross sections and profiles, the spectra of events, or a camera."""
    point = parse_list(at, float, "--at", "X,Y or X,Y,Z")
    with where.started():
        conetomo.plot(
            image,
            out,
            at=point,
            radius=radius,
            spec=spec,
            scale=scale,
            line=line,
            convergence=convergence,
            attenuation=attenuation,
            attenuation_axes=attenuation_axes,
            overwrite=overwrite,
        )
    show({"wrote": out})


def arm(
    where: Where,
    events: Annotated[str, Argument(metavar="EVENTS.zarr", help="Events from one known source.")],
    source: Annotated[str | None, Option(metavar="X,Y,Z", help="Where the source is.")] = None,
    direction: Annotated[
        str | None,
        Option(metavar="LON,LAT", help="Or where a far one lies on the sky, in degrees."),
    ] = None,
    picture: Annotated[
        Path | None, Option("--plot", metavar="OUT.png", help="Draw the distributions.")
    ] = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Measure by how many degrees the cones miss a known source."""
    point = parse_list(source, float, "--source", "X,Y,Z")
    way = parse_list(direction, float, "--direction", "LON,LAT")
    with where.started():
        facts = conetomo.arm_summary(
            events, source=point, direction=way, plot=picture, overwrite=overwrite
        )
    angles = ("fwhm", "peak", "by_angle", *(f"containment_{n}" for n in (50, 68, 95)))
    units = dict.fromkeys(angles, "deg") | {"by_lever": facts["lever_units"]}
    show(facts if as_json else {n: v for n, v in facts.items() if "units" not in n}, as_json, units)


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
    data: Annotated[str, Argument(metavar="IN", help="A Zarr store, or a spec.")],
    size: Size = None,
    bounds: Bounds = None,
    picture: Annotated[
        Path | None, Option("--plot", metavar="OUT.png", help="Draw where coverage fails.")
    ] = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Say whether the geometry determines the image in a region. Exits 1 if it does not."""
    facts = conetomo.check(data, **parse_grid(size, bounds), plot=picture, overwrite=overwrite)
    show(facts, as_json)
    raise typer.Exit(0 if facts["determined"] else 1)
