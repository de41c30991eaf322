"""The commands that read other programs' files."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import conetomo
from conetomo.cli.options import (
    Out,
    assignment,
    interval,
    parse_list,
    parse_one,
)
from conetomo.cli.running import Job


def import_(
    job: Job,
    files: Annotated[
        list[Path],
        Argument(metavar="FILE...", help="CoReSi text, MEGAlib .tra, GATE ROOT, CSV or Parquet."),
    ],
    out: Out,
    energy: Annotated[
        float | None,
        Option(metavar="KEV", help="The source's line. Default: the sum of the deposits."),
    ] = None,
    window: Annotated[
        str | None, Option(metavar="LO:HI", help="Keep events whose deposits sum to this, in keV.")
    ] = None,
    angles: Annotated[
        str | None, Option(metavar="LO:HI", help="Keep events with these angles, in degrees.")
    ] = None,
    columns: Annotated[
        str | None,
        Option(metavar="x1=NAME,...", help="A table's names for x1, y1, z1, e1, x2, y2, z2, e2."),
    ] = None,
    length_unit: Annotated[
        str | None, Option(metavar="um|mm|cm|m", help="Default: the header's, or the format's.")
    ] = None,
    energy_unit: Annotated[
        str | None, Option(metavar="eV|keV|MeV|GeV", help="Default: the header's, or the format's.")
    ] = None,
    form: Annotated[
        str | None,
        Option(
            "--format",
            metavar="NAME",
            help="coresi, csv, gate, megalib or parquet. Default: recognised.",
        ),
    ] = None,
    skip_malformed: Annotated[
        bool, Option("--skip-malformed", help="Count malformed lines and go on.")
    ] = False,
) -> None:
    """Turn a Compton camera's event files into a store of cones."""
    options: dict[str, Any] = {
        "energy": energy,
        "window": parse_one(window, interval, "--window", "LO:HI"),
        "angles": parse_one(angles, interval, "--angles", "LO:HI"),
        "columns": dict(parse_list(columns, assignment, "--columns", "x1=NAME,y1=NAME,...") or ()),
        "length_unit": length_unit,
        "energy_unit": energy_unit,
        "format": form,
        "skip_malformed": skip_malformed,
    }
    with job.started():
        events = conetomo.import_events(files, out, **job.how, **options)
    job.summarise(out, {"kind": "events", **events.attrs})
