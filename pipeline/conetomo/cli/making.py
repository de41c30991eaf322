"""The commands that make data."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import conetomo
from conetomo.cli.options import (
    Axes,
    DryRun,
    In,
    Out,
    Shards,
    Smoothing,
    SpecIn,
    parse_grid,
)
from conetomo.cli.printing import show
from conetomo.cli.running import Job


def demo(
    job: Job,
    folder: Annotated[Path, Argument(metavar="OUTDIR", help="Where the files go.")],
) -> None:
    """Simulate, reconstruct and draw a small 3D case."""
    with job.started():
        show(conetomo.demo(folder, **job.how))


def simulate(
    job: Job,
    spec: SpecIn,
    out: Out,
    shards: Shards = None,
    dry_run: DryRun = False,
) -> None:
    """Simulate the data that a spec describes. If it is stopped, run it again to go on."""
    job.check_store(out, spec)
    with job.started(dry_run):
        made = conetomo.simulate(spec, output=out, shards=shards, dry_run=dry_run, **job.how)
        job.conclude(out, made)


def convert(
    job: Job,
    data: In,
    out: Out,
    to: Annotated[str, Option(metavar="cone|radon|beam", help="The kind of data to make.")],
    axes: Axes = None,
    angles: Annotated[
        int | None, Option(metavar="N", help="To cone. Default: from the rays.")
    ] = None,
    offsets: Annotated[
        int | None, Option(metavar="N", help="To radon. Default: from the sampling.")
    ] = None,
    smoothing: Smoothing = "auto",
    bounds: Annotated[
        str | None,
        Option(
            metavar="LO:HI[,LO:HI,LO:HI]",
            help="From events: a box round the object. Default: from the cones.",
        ),
    ] = None,
    shards: Shards = None,
) -> None:
    """Turn beam data into cone data, either into Radon data, or events into beam data.

    If it is stopped, run it again to go on.
    """
    options: dict[str, Any] = {
        "axes": axes,
        "angles": angles,
        "offsets": offsets,
        "smoothing": smoothing,
        "bounds": parse_grid(None, bounds)["bounds"],
    }
    job.check_store(out, data)
    with job.started():
        made = conetomo.convert(data, to, **options, output=out, shards=shards, **job.how)
        job.conclude(out, made)


def project(
    job: Job,
    image: Annotated[str, Argument(metavar="IMAGE.zarr", help="A store, or a NIfTI or TIFF file.")],
    out: Out,
    like: Annotated[
        str, Option(metavar="DATA.zarr", help="Cone or beam data, or a spec, for the geometry.")
    ],
    bounds: Annotated[
        str | None,
        Option(metavar="LO:HI[,LO:HI,LO:HI]", help="The image's outer edges. Default: its own."),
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
