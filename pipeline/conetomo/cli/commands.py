"""The commands. Each parses its options, calls a public function and prints the result."""

import json
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import conetomo
from conetomo.cli.options import (
    Json,
    MemoryLimit,
    Overwrite,
    Quiet,
    Scheduler,
    Workers,
    interval,
    parse_list,
)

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
        _show(conetomo.demo(folder, overwrite=overwrite, progress=not quiet))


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
    started = time.monotonic()
    _check_output(out, overwrite, spec)
    with conetomo.cluster(workers, memory_limit, scheduler):
        data = conetomo.save(conetomo.simulate(spec), out, overwrite=overwrite, progress=not quiet)
        _summarise(out, conetomo.info(data), started)


@app.command()
def reconstruct(
    data: In,
    out: Out,
    size: Annotated[
        str | None, Option(metavar="N|NX,NY,NZ", help="Voxels. Default: from the sampling.")
    ] = None,
    bounds: Annotated[
        str | None,
        Option(
            metavar="LO:HI[,LO:HI,LO:HI]",
            help="Outer edges, as in --bounds=-1:1. Default: the cube round the vertices.",
        ),
    ] = None,
    method: Annotated[str | None, Option(metavar="NAME", help="radon (the default).")] = None,
    smoothing: Annotated[
        str, Option(metavar="auto|LENGTH", help="A length, or auto to choose it from the data.")
    ] = "auto",
    iterations: Annotated[int | None, Option(metavar="N", help="For iterative methods.")] = None,
    overwrite: Overwrite = False,
    workers: Workers = None,
    memory_limit: MemoryLimit = None,
    scheduler: Scheduler = None,
    quiet: Quiet = False,
) -> None:
    """Reconstruct an image from cone or Radon data."""
    started = time.monotonic()
    options: dict[str, Any] = {
        "size": parse_list(size, int, "--size", "N or NX,NY,NZ in whole numbers"),
        "bounds": parse_list(bounds, interval, "--bounds", "LO:HI or LO:HI,LO:HI,LO:HI"),
        "method": method,
        "smoothing": smoothing,
        "iterations": iterations,
    }
    _check_output(out, overwrite, data)
    dataset = conetomo.open(data)
    with conetomo.cluster(workers, memory_limit, scheduler):
        image = conetomo.reconstruct(dataset, **options)
        stored = conetomo.save(image, out, overwrite=overwrite, progress=not quiet)
        _summarise(out, conetomo.info(stored), started)


@app.command()
def info(data: In, as_json: Json = False) -> None:
    """Check a store's layout and say what it holds."""
    _show(conetomo.info(data), as_json)


@app.command()
def plot(
    image: ImageIn,
    out: Annotated[Path, Argument(metavar="OUT.png", help="The picture: PNG, PDF, SVG and more.")],
    at: Annotated[
        str | None,
        Option(metavar="X,Y,Z", help="A point in all sections. Default: the strongest feature."),
    ] = None,
    spec: Annotated[
        Path | None, Option(metavar="SPEC.toml", help="Draw this phantom with the profiles.")
    ] = None,
    overwrite: Overwrite = False,
    workers: Workers = None,
    memory_limit: MemoryLimit = None,
    scheduler: Scheduler = None,
) -> None:
    """Draw an image's cross sections and axis profiles."""
    point = parse_list(at, float, "--at", "X,Y or X,Y,Z")
    with conetomo.cluster(workers, memory_limit, scheduler):
        conetomo.plot(image, out, at=point, spec=spec, overwrite=overwrite)
    _show({"wrote": out})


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
        _show(conetomo.compare(image, spec), as_json)


def _check_output(out: Path, overwrite: bool, *inputs: Path) -> None:
    """Refuse a bad output before a cluster is started."""
    from conetomo.io.outputs import check_output

    check_output(out, overwrite, inputs=inputs)


def _summarise(out: Path, facts: Mapping[str, Any], started: float) -> None:
    shown = ("kind", "sizes", "values", "units", "bounds", "method", "smoothing")
    seconds = round(time.monotonic() - started, 1)
    _show({"wrote": out, **{key: facts[key] for key in shown if key in facts}, "seconds": seconds})


def _show(facts: Mapping[str, Any], as_json: bool = False) -> None:
    if as_json:
        print(json.dumps(facts, indent=2, default=str))
        return
    width = max(map(len, facts))
    for name, fact in facts.items():
        print(f"{name.replace('_', ' ').replace(' l2 ', ' L2 '):{width}}  {_text(fact)}")


def _text(fact: Any) -> str:
    if isinstance(fact, Mapping):
        return ", ".join(f"{key} {_text(value)}" for key, value in fact.items())
    if isinstance(fact, list | tuple):
        return ", ".join(map(_text, fact))
    return f"{fact:.4g}" if isinstance(fact, float) else str(fact)
