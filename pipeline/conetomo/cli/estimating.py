"""The commands that give numbers with errors."""

import json
import sys
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import conetomo
from conetomo.cli.flags import taking
from conetomo.cli.looking import EventsIn
from conetomo.cli.options import (
    BOUNDS,
    ImageIn,
    Json,
    Overwrite,
    output_option,
    parse_grid,
    parse_list,
)
from conetomo.cli.printing import show_rows
from conetomo.cli.running import Where
from conetomo.registry import EVENT_MODEL, OPTIONS
from conetomo.tuning.sources import THRESHOLD

Yield = Annotated[
    str | None,
    Option("--yield", metavar="N[,N...]", help="Give each line's photons from one decay, for Bq."),
]
Picture = Annotated[
    Path | None, output_option("--plot", metavar="OUT.png", help="Draw the result.")
]
Csv = Annotated[Path | None, output_option("--csv", metavar="OUT.csv", help="Write it as a table.")]

_OF_SOURCES = (
    "Errors are one standard deviation, from counting alone. They leave out the camera's own "
    "errors, such as those of its response, its efficiency and its place; and the noise of a "
    "background run."
)
_OF_REGIONS = (
    "Errors are one standard deviation, from counting alone. They leave out the blur, which moves "
    "activity across a region's edge; the bias of the prior, or of stopping early; and the "
    "camera's own errors."
)


@taking(
    (OPTIONS[name] for name in EVENT_MODEL if name not in ("projector", "nside", "sky")),
    lambda _: "The system model of events",
)
def sources(
    where: Where,
    events: EventsIn,
    sky: Annotated[bool, Option("--sky", help="Look for far sources, in all directions.")] = False,
    bounds: Annotated[
        str | None, Option(metavar=BOUNDS, help="Or look within these edges, as in --bounds=-1:1.")
    ] = None,
    at: Annotated[
        str | None,
        Option(metavar="X,Y,Z|LON,LAT", help="Give the flux and its upper limit at this place."),
    ] = None,
    threshold: Annotated[
        float,
        Option(metavar="SIGMA", help=f"List from this significance on; {THRESHOLD:g} by default."),
    ] = THRESHOLD,
    line_yield: Yield = None,
    picture: Picture = None,
    csv: Csv = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
    **options: Any,
) -> None:
    """Find point sources: their places, their fluxes or activities, and the errors of both."""
    options |= {"bounds": parse_grid(None, bounds)["bounds"], "threshold": threshold, "sky": sky}
    options["at"] = parse_list(at, float, "--at", "X,Y,Z, or on the sky LON,LAT")
    options["line_yield"] = parse_list(line_yield, float, "--yield", "a number for each line")
    with where.started():
        rows = conetomo.sources(events, plot=picture, csv=csv, overwrite=overwrite, **options)
    from conetomo.io.specs import stored_camera

    dataset = conetomo.open(events)
    camera, length = stored_camera(dataset.attrs), dataset["vertex_position"].attrs.get("units", "")
    strength = "photons/cm²/s" if sky else "photons/s"
    if options["sensitivity"] or not (camera and camera.is_physical):
        strength = "" if options["sensitivity"] else "counts"
    units = dict.fromkeys(("x", "y", "z", "size"), length)
    units |= dict.fromkeys(("longitude", "latitude", "radius_68", "radius_95", "size") * sky, "deg")
    units |= dict.fromkeys(("flux", "activity", "upper_limit"), strength)
    nothing = f"No source reaches {threshold:g} σ. --at gives an upper limit."
    _report(rows, units | {"significance": "σ"}, _OF_SOURCES if rows else nothing, as_json)


@taking(
    replace(OPTIONS[name], help="Give what the image was made with, if that has moved.", default="")
    for name in ("sensitivity", "attenuation", "background")
)
def measure(
    where: Where,
    image: ImageIn,
    regions: Annotated[
        str | None,
        Argument(metavar="[REGIONS]", help="Read an image of labels, or a spec with shapes."),
    ] = None,
    events: Annotated[
        str | None,
        Option(metavar="EVENTS.zarr", help="Give the image's events, if they have moved."),
    ] = None,
    along: Annotated[
        str | None,
        Option(
            metavar="x|-x|...|X,Y,Z:X,Y,Z",
            help="Give the profile along this line, and where it falls to 80% and 50%.",
        ),
    ] = None,
    line_yield: Yield = None,
    picture: Picture = None,
    csv: Csv = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
    **options: Any,
) -> None:
    """Give the activity in regions of an image from mlem or map, with its statistical error.

    Without regions, it takes the whole image.
    """
    options |= {"events": events, "along": along, "plot": picture, "csv": csv}
    options["line_yield"] = parse_list(line_yield, float, "--yield", "a number for each line")
    with where.started():
        rows = conetomo.measure(image, regions, overwrite=overwrite, **options)
    facts = conetomo.info(image)
    total, length = facts.get("value_units", "counts"), facts.get("units", "")
    units = dict.fromkeys(("position", "falls_to_80", "falls_to_50"), length) | {"total": total}
    units |= {"volume": f"{length}³", "mean": f"{total}/{length}³"} if length else {}
    _report(rows, units, _OF_REGIONS, as_json)


def _report(
    rows: Sequence[Mapping[str, Any]], units: Mapping[str, str], remark: str, as_json: bool
) -> None:
    if as_json:
        print(json.dumps(rows, indent=2))
    else:
        show_rows(rows, {"line": "keV", "energy": "keV", **units})
    print(textwrap.fill(remark, 100), file=sys.stderr if as_json else sys.stdout)
