"""The options that commands share, and the parsing of their values."""

from collections.abc import Callable
from typing import Annotated, Any, TypeVar

from typer import Argument, Option

from conetomo.errors import InputError

T = TypeVar("T")

# Plain text, since a Path would turn the // of a URL into /.
In = Annotated[str, Argument(metavar="IN", help="A Zarr store: a path or a URL.")]
ImageIn = Annotated[str, Argument(metavar="IMAGE.zarr", help="A reconstructed image.")]
SpecIn = Annotated[str, Argument(metavar="SPEC.toml", help="A phantom and a geometry.")]
Out = Annotated[str, Argument(metavar="OUT.zarr", help="The store to write: a path or a URL.")]

Overwrite = Annotated[bool, Option("--overwrite", help="Replace existing output.")]
Quiet = Annotated[bool, Option("--quiet", "-q", help="Show no progress bars.")]
Json = Annotated[bool, Option("--json", help="Print JSON.")]
Line = Annotated[
    float | None, Option(metavar="KEV", help="Of an image with several lines, only this one.")
]
DryRun = Annotated[bool, Option("--dry-run", help="Print the plan, and write nothing.")]
Shards = Annotated[
    str | None,
    Option(metavar="SIZE", help="Gather chunks into files of up to this size. Default: as needed."),
]
Size = Annotated[
    str | None, Option(metavar="N|NX,NY,NZ", help="Voxels. Default: from the sampling.")
]
Bounds = Annotated[
    str | None,
    Option(
        metavar="LO:HI[,LO:HI,LO:HI]",
        help="Outer edges, as in --bounds=-1:1. Default: from the geometry.",
    ),
]
Smoothing = Annotated[
    str, Option(metavar="auto|LENGTH", help="A length, or auto to choose it from the data.")
]
Axes = Annotated[
    int | None,
    Option(metavar="N", help="Beam data or harmonic: how many axes. Default: as needed."),
]


def parse_grid(size: str | None, bounds: str | None) -> dict[str, Any]:
    return {
        "size": parse_list(size, int, "--size", "N or NX,NY,NZ in whole numbers"),
        "bounds": parse_list(bounds, interval, "--bounds", "LO:HI or LO:HI,LO:HI,LO:HI"),
    }


def parse_one(text: str | None, parse: Callable[[str], T], option: str, form: str) -> T | None:
    try:
        return None if text is None else parse(text)
    except ValueError:
        raise InputError(f"{option} takes {form}; got '{text}'.") from None


def parse_list(
    text: str | None, item: Callable[[str], T], option: str, form: str
) -> list[T] | None:
    """The values of an option that separates them with commas."""
    return parse_one(text, lambda whole: [item(part) for part in whole.split(",")], option, form)


def interval(text: str) -> tuple[float, float]:
    low, high = text.split(":")
    return float(low), float(high)
