"""The commands that read and write other programs' files."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import conetomo
from conetomo.cli.options import ImageIn, Out, Shards, assignment, interval, parse_list, parse_one
from conetomo.cli.printing import show
from conetomo.cli.running import Job

_PART = "NAME|FILE"


def _text(metavar: str, text: str, *names: str) -> Any:
    return Option(*names, metavar=metavar, help=text)


def import_(
    job: Job,
    files: Annotated[
        list[Path],
        Argument(
            metavar="FILE...",
            help="Arrays: .npy, .npz, .mat, HDF5, NetCDF or TIFF. Events: CoReSi text, MEGAlib "
            ".tra, GATE ROOT, CSV or Parquet.",
        ),
    ],
    out: Out,
    variable: Annotated[str | None, _text("NAME", "Arrays: the one that holds the data.")] = None,
    dims: Annotated[
        str | None, _text("vertex,axis,angle", "Arrays: its dimensions, in their order.")
    ] = None,
    k: Annotated[float | None, _text("K", "Arrays: the power of the distance.", "--k")] = None,
    vertices: Annotated[str | None, _text(_PART, "Arrays: a variable, or a text table.")] = None,
    axes: Annotated[str | None, _text(_PART, "Arrays: the same for the axes.")] = None,
    directions: Annotated[str | None, _text(_PART, "Arrays: the same for the rays.")] = None,
    offsets: Annotated[str | None, _text(f"{_PART}|FIRST:LAST", "Arrays: of Radon data.")] = None,
    angles: Annotated[
        str | None,
        _text(
            f"{_PART}|LO:HI",
            "Arrays: the cones' angles, or the first and last of even ones. Events: keep those "
            "with these angles, in degrees.",
        ),
    ] = None,
    vertex_columns: Annotated[
        str | None, _text("x,y,z|x=NAME,...", "Arrays: what the vertices' columns are.")
    ] = None,
    axis_columns: Annotated[
        str | None, _text("azimuth,polar|...", "Arrays: the same for the axes or rays.")
    ] = None,
    angle_unit: Annotated[str | None, _text("rad|deg|cos", "Arrays: of the cones' angles.")] = None,
    polar_unit: Annotated[
        str | None, _text("rad|deg", "Arrays: of azimuths and polar angles.")
    ] = None,
    shards: Shards = None,
    length_unit: Annotated[
        str | None, _text("um|mm|cm|m", "Default: the header's, or the format's.")
    ] = None,
    energy: Annotated[
        float | None, _text("KEV", "Events: the source's line. Default: the sum of the deposits.")
    ] = None,
    window: Annotated[
        str | None, _text("LO:HI", "Events: keep those whose deposits sum to this, in keV.")
    ] = None,
    columns: Annotated[
        str | None, _text("x1=NAME,...", "Events: a table's names for x1, y1, z1, e1, ..., e2.")
    ] = None,
    energy_unit: Annotated[
        str | None, _text("eV|keV|MeV|GeV", "Events. Default: the header's, or the format's.")
    ] = None,
    form: Annotated[
        str | None,
        _text(
            "NAME",
            "Events: coresi, csv, gate, megalib or parquet. Default: recognised.",
            "--format",
        ),
    ] = None,
    skip_malformed: Annotated[
        bool, Option("--skip-malformed", help="Events: count malformed lines and go on.")
    ] = False,
) -> None:
    """Turn arrays of cone, beam or Radon data, or a camera's event files, into a store."""
    from conetomo.io.arrays.containers import array_format

    for_arrays: dict[str, Any] = {
        "variable": variable,
        "dims": dims,
        "k": k,
        "vertices": vertices,
        "axes": axes,
        "directions": directions,
        "offsets": offsets,
        "vertex_columns": vertex_columns,
        "axis_columns": axis_columns,
        "angle_unit": angle_unit,
        "polar_unit": polar_unit,
        "shards": shards,
    }
    for_events: dict[str, Any] = {
        "energy": energy,
        "window": parse_one(window, interval, "--window", "LO:HI"),
        "columns": dict(parse_list(columns, assignment, "--columns", "x1=NAME,y1=NAME,...") or ())
        or None,
        "energy_unit": energy_unit,
        "format": form,
        "skip_malformed": skip_malformed or None,
    }
    job.check_store(out, *map(str, files))
    common = {"length_unit": length_unit, **job.how}
    if any(map(array_format, files)):
        _refuse(for_events, "event files, but these are arrays")
        with job.started():
            job.conclude(
                out, conetomo.import_arrays(files, out, angles=angles, **for_arrays, **common)
            )
        return
    _refuse(for_arrays, "arrays in .npy, .npz, .mat, HDF5, NetCDF or TIFF files, and none is given")
    for_events |= {
        "angles": parse_one(angles, interval, "--angles", "LO:HI"),
        "skip_malformed": skip_malformed,
    }
    with job.started():
        events = conetomo.import_events(files, out, **for_events, **common)
        job.summarise(out, {"kind": "events", **events.attrs})


def _refuse(options: dict[str, Any], purpose: str) -> None:
    for name in (name for name, value in options.items() if value is not None):
        raise conetomo.InputError(f"--{name.replace('_', '-')} is for {purpose}. Leave it out.")


def export(
    job: Job,
    image: ImageIn,
    out: Annotated[
        str,
        Argument(
            metavar="OUT", help="It ends in .nii.gz, .nii, .mha, .tif, .nc, .npy or .ome.zarr."
        ),
    ],
) -> None:
    """Write an image for 3D Slicer, Fiji, napari, ParaView and others."""
    with job.started():
        show(conetomo.export(image, out, **job.how))
