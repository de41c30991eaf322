"""The commands that make data."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import conetomo
from conetomo.cli.flags import taking
from conetomo.cli.options import BOUNDS, DryRun, In, Out, Shards, SpecIn, parse_grid
from conetomo.cli.printing import show
from conetomo.cli.running import Job
from conetomo.registry import OPTIONS
from conetomo.registry import Option as Row


def demo(
    job: Job,
    folder: Annotated[Path, Argument(metavar="OUTDIR", help="Put the files in this folder.")],
) -> None:
    """Simulate, reconstruct and draw a small 3D case."""
    with job.started():
        show(conetomo.demo(folder, **job.how))


def simulate(
    job: Job,
    spec: SpecIn,
    out: Out,
    track: Annotated[
        str | None, Option(metavar="POSES", help="Move the camera along this track.")
    ] = None,
    shards: Shards = None,
    dry_run: DryRun = False,
) -> None:
    """Simulate the data that a spec describes. If it is stopped, run it again to go on."""
    job.check_store(out, spec)
    with job.started(dry_run):
        made = conetomo.simulate(
            spec, track=track, output=out, shards=shards, dry_run=dry_run, **job.how
        )
        job.conclude(out, made)


@taking(
    [
        Row("axes", int, "N", "From beam data, make N axes.", "as many as needed"),
        Row("angles", int, "N", "For cone data, make N angles.", "chosen from the rays"),
        Row("offsets", int, "N", "For Radon data, make N offsets.", "chosen from the sampling"),
        OPTIONS["smoothing"],
        Row("bounds", str, BOUNDS, "For events, give a box round the object.", "where cones meet"),
    ]
)
def convert(
    job: Job,
    data: In,
    out: Out,
    to: Annotated[str, Option(metavar="cone|radon|beam", help="Make this kind of data.")],
    shards: Shards = None,
    **options: Any,
) -> None:
    """Turn beam data into cone data, either into Radon data, or events into beam data.

    If it is stopped, run it again to go on.
    """
    options["bounds"] = parse_grid(None, options["bounds"])["bounds"]
    job.check_store(out, data)
    with job.started():
        made = conetomo.convert(data, to, **options, output=out, shards=shards, **job.how)
        job.conclude(out, made)


def project(
    job: Job,
    image: Annotated[str, Argument(metavar="IMAGE.zarr", help="Project this store or image file.")],
    out: Out,
    like: Annotated[
        str, Option(metavar="DATA.zarr", help="Take the geometry of this data or spec.")
    ],
    bounds: Annotated[
        str | None, Option(metavar=BOUNDS, help="Give the image these edges, in place of its own.")
    ] = None,
    shards: Shards = None,
) -> None:
    """Compute the cone or beam data of a voxel image.

    If it is stopped, run it again to go on.
    """
    job.check_store(out, image, like)
    with job.started():
        options = {"bounds": parse_grid(None, bounds)["bounds"], "shards": shards, **job.how}
        job.conclude(out, conetomo.project(image, like=like, output=out, **options))
