"""The commands. Each parses its options, calls a public function and prints the result."""

import time
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import conetomo
from conetomo.cli.options import (
    Axes,
    Bounds,
    Json,
    MemoryLimit,
    Overwrite,
    Quiet,
    Scheduler,
    Size,
    Smoothing,
    Workers,
    assignment,
    interval,
    parse_grid,
    parse_list,
    parse_one,
)
from conetomo.cli.printing import show, summarise

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

In = Annotated[Path, Argument(metavar="IN", help="A Zarr store.")]
ImageIn = Annotated[Path, Argument(metavar="IMAGE.zarr", help="A reconstructed image.")]
SpecIn = Annotated[Path, Argument(metavar="SPEC.toml", help="A phantom and a geometry.")]
Out = Annotated[Path, Argument(metavar="OUT.zarr", help="The store to write.")]


def _version(asked: bool) -> None:
    if asked:
        print(f"conetomo {conetomo.__version__}")
        raise typer.Exit


@app.callback()
def _conetomo(
    version: Annotated[
        bool, Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Reconstruct images from cone data. To begin, try: conetomo demo OUTDIR"""


@app.command()
def demo(
    folder: Annotated[Path, Argument(metavar="OUTDIR", help="Where the files go.")],
    overwrite: Overwrite = False,
    workers: Workers = None,
    memory_limit: MemoryLimit = None,
    scheduler: Scheduler = None,
    quiet: Quiet = False,
) -> None:
    """Simulate, reconstruct and draw a small 3D case."""
    with conetomo.cluster(workers, memory_limit, scheduler):
        show(conetomo.demo(folder, overwrite=overwrite, progress=not quiet))


@app.command()
def simulate(
    spec: SpecIn,
    out: Out,
    overwrite: Overwrite = False,
    workers: Workers = None,
    memory_limit: MemoryLimit = None,
    scheduler: Scheduler = None,
    quiet: Quiet = False,
) -> None:
    """Simulate the data that a spec describes."""
    _check_output(out, overwrite, spec)
    with conetomo.cluster(workers, memory_limit, scheduler):
        _store(conetomo.simulate(spec), out, overwrite, quiet)


@app.command()
def reconstruct(
    data: In,
    out: Out,
    size: Size = None,
    bounds: Bounds = None,
    method: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="radon (default), tuy or local; for events, mlem (default) or backproject.",
        ),
    ] = None,
    smoothing: Smoothing = "auto",
    axes: Axes = None,
    iterations: Annotated[
        int | None, Option(metavar="N", help="mlem: in all. Default: 20.")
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
    overwrite: Overwrite = False,
    workers: Workers = None,
    memory_limit: MemoryLimit = None,
    scheduler: Scheduler = None,
    quiet: Quiet = False,
) -> None:
    """Reconstruct an image from cone, beam, Radon or event data."""
    started = time.monotonic()
    options: dict[str, Any] = {
        **parse_grid(size, bounds),
        "method": method,
        "smoothing": smoothing,
        "axes": axes,
        "iterations": iterations,
        "subsets": subsets,
        "angular_resolution": angular_resolution,
        "k": k,
        "klein_nishina": klein_nishina,
        "sensitivity": sensitivity,
    }
    _check_output(out, overwrite or resume, data)
    dataset = conetomo.open(data)
    with conetomo.cluster(workers, memory_limit, scheduler):
        image = conetomo.reconstruct(
            dataset, output=out, overwrite=overwrite, resume=resume, progress=not quiet, **options
        )
        summarise(out, conetomo.info(image), started)


@app.command("import")
def import_(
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
    overwrite: Overwrite = False,
    workers: Workers = None,
    memory_limit: MemoryLimit = None,
    scheduler: Scheduler = None,
    quiet: Quiet = False,
) -> None:
    """Turn a Compton camera's event files into a store of cones."""
    started = time.monotonic()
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
    with conetomo.cluster(workers, memory_limit, scheduler):
        events = conetomo.import_events(
            files, out, overwrite=overwrite, progress=not quiet, **options
        )
    summarise(out, {"kind": "events", **events.attrs}, started)


@app.command()
def info(
    data: In,
    as_json: Json = False,
    workers: Workers = None,
    memory_limit: MemoryLimit = None,
    scheduler: Scheduler = None,
) -> None:
    """Check a store's layout and say what it holds."""
    with conetomo.cluster(workers, memory_limit, scheduler):
        show(conetomo.info(data), as_json)


@app.command()
def plot(
    image: In,
    out: Annotated[Path, Argument(metavar="OUT.png", help="The picture: PNG, PDF, SVG and more.")],
    at: Annotated[
        str | None,
        Option(metavar="X,Y,Z", help="A point in all sections. Default: the strongest feature."),
    ] = None,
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
    overwrite: Overwrite = False,
    workers: Workers = None,
    memory_limit: MemoryLimit = None,
    scheduler: Scheduler = None,
) -> None:
    """Draw an image's cross sections and profiles, or the spectra of events."""
    point = parse_list(at, float, "--at", "X,Y or X,Y,Z")
    with conetomo.cluster(workers, memory_limit, scheduler):
        conetomo.plot(image, out, at=point, spec=spec, scale=scale, overwrite=overwrite)
    show({"wrote": out})


@app.command()
def compare(
    image: ImageIn,
    spec: SpecIn,
    as_json: Json = False,
    workers: Workers = None,
    memory_limit: MemoryLimit = None,
    scheduler: Scheduler = None,
) -> None:
    """Measure an image's error against a spec's phantom."""
    with conetomo.cluster(workers, memory_limit, scheduler):
        show(conetomo.compare(image, spec), as_json)


@app.command()
def check(
    data: Annotated[Path, Argument(metavar="IN", help="A Zarr store, or a spec.")],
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


@app.command()
def convert(
    data: In,
    out: Out,
    to: Annotated[str, Option(metavar="cone|radon", help="The kind of data to make.")],
    axes: Axes = None,
    angles: Annotated[
        int | None, Option(metavar="N", help="To cone. Default: from the rays.")
    ] = None,
    offsets: Annotated[
        int | None, Option(metavar="N", help="To radon. Default: from the sampling.")
    ] = None,
    smoothing: Smoothing = "auto",
    overwrite: Overwrite = False,
    workers: Workers = None,
    memory_limit: MemoryLimit = None,
    scheduler: Scheduler = None,
    quiet: Quiet = False,
) -> None:
    """Turn beam data into cone data, or either into Radon data."""
    options: dict[str, Any] = {
        "axes": axes,
        "angles": angles,
        "offsets": offsets,
        "smoothing": smoothing,
    }
    _check_output(out, overwrite, data)
    with conetomo.cluster(workers, memory_limit, scheduler):
        _store(conetomo.convert(data, to, **options), out, overwrite, quiet)


@app.command()
def project(
    image: Annotated[Path, Argument(metavar="IMAGE.zarr", help="Any voxel image.")],
    out: Out,
    like: Annotated[
        Path, Option(metavar="DATA.zarr", help="Cone or beam data, or a spec, for the geometry.")
    ],
    overwrite: Overwrite = False,
    workers: Workers = None,
    memory_limit: MemoryLimit = None,
    scheduler: Scheduler = None,
    quiet: Quiet = False,
) -> None:
    """Compute the cone or beam data of a voxel image."""
    _check_output(out, overwrite, image, like)
    with conetomo.cluster(workers, memory_limit, scheduler):
        _store(conetomo.project(image, like=like), out, overwrite, quiet)


def _store(data: Any, out: Path, overwrite: bool, quiet: bool) -> None:
    started = time.monotonic()
    stored = conetomo.save(data, out, overwrite=overwrite, progress=not quiet)
    summarise(out, conetomo.info(stored), started)


def _check_output(out: Path, overwrite: bool, *inputs: Path) -> None:
    """Refuse a bad output before a cluster is started."""
    from conetomo.io.outputs import check_output

    check_output(out, overwrite, inputs=inputs)
