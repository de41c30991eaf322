"""The command that makes images."""

from typing import Annotated, Any

from typer import Option

import conetomo
from conetomo.cli.options import Axes, Bounds, DryRun, In, Out, Shards, Size, Smoothing, parse_grid
from conetomo.cli.running import Job


def reconstruct(
    job: Job,
    data: In,
    out: Out,
    size: Size = None,
    bounds: Bounds = None,
    method: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="radon (default), harmonic, tv, tuy or local; for events, mlem "
            "(default) or backproject.",
        ),
    ] = None,
    smoothing: Smoothing = "auto",
    axes: Axes = None,
    degree: Annotated[
        int | None, Option(metavar="N", help="harmonic, tv: the band limit of the fit.")
    ] = None,
    tv_weight: Annotated[
        float | None, Option(metavar="FACTOR", help="tv: above 1 is flatter. Default: 1.")
    ] = None,
    signed: Annotated[bool, Option("--signed", help="tv: allow negative values.")] = False,
    iterations: Annotated[
        int | None, Option(metavar="N", help="mlem: in all. Default: 20. tv: at most; 200.")
    ] = None,
    subsets: Annotated[
        int | None, Option(metavar="N", help="mlem: ordered subsets. Default: 1.")
    ] = None,
    resume: Annotated[
        bool, Option("--resume", help="mlem: go on from the last iteration saved in OUT.")
    ] = False,
    angular_resolution: Annotated[
        float | None,
        Option(metavar="DEG", help="Events: the cones' FWHM. Default: the camera's, or 3."),
    ] = None,
    k: Annotated[
        int | None,
        Option(
            "--k",
            metavar="K",
            help="Events: weigh by distance^(K-2). Default: 2, or 0 with a sensitivity.",
        ),
    ] = None,
    klein_nishina: Annotated[
        bool | None, Option(help="Events: weigh by the cross section. Default: on.")
    ] = None,
    sensitivity: Annotated[
        str | None, Option(metavar="CAMERA.toml|IMAGE.zarr", help="Events. Default: uniform.")
    ] = None,
    keep_profiles: Annotated[
        str | None,
        Option(metavar="P.zarr", help="Also store the filtered profiles, to use as IN later."),
    ] = None,
    shards: Shards = None,
    dry_run: DryRun = False,
) -> None:
    """Reconstruct an image from cone, beam, Radon or event data.

    If it is stopped, run it again to go on.
    """
    options: dict[str, Any] = {
        **parse_grid(size, bounds),
        "method": method,
        "smoothing": smoothing,
        "axes": axes,
        "degree": degree,
        "tv_weight": tv_weight,
        "signed": signed,
        "iterations": iterations,
        "subsets": subsets,
        "angular_resolution": angular_resolution,
        "k": k,
        "klein_nishina": klein_nishina,
        "sensitivity": sensitivity,
        "resume": resume,
        "keep_profiles": keep_profiles,
        "shards": shards,
        "dry_run": dry_run,
    }
    job.check_store(out, data, resume=resume)
    dataset = conetomo.open(data)
    with job.started(dry_run):
        job.conclude(out, conetomo.reconstruct(dataset, output=out, **job.how, **options))
