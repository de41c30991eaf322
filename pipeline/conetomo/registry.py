"""The methods, their options, and the file formats, as data.

The command's flags, the checks of keywords and the manual's tables come from these rows. A `home`
is "module:name" within conetomo. It is imported on use, so this file loads no numerical library.
"""

import importlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

from conetomo.errors import InputError, flag, suggestion


def load(home: str) -> Any:
    module, _, name = home.partition(":")
    found = importlib.import_module(f"conetomo.{module}")
    return getattr(found, name) if name else found


@dataclass(frozen=True)
class Option:
    """A keyword and its flag. `type` is what the flag takes; `object` means that there is no flag.

    `help` is whole sentences, and `default` completes "The default is". `unset` means "not given".
    """

    name: str
    type: type
    metavar: str
    help: str
    default: str = ""
    unset: Any = None

    def is_given(self, value: Any) -> bool:
        if self.unset is False:
            return bool(value)
        return not (isinstance(value, type(self.unset)) and value == self.unset)


@dataclass(frozen=True)
class Method:
    """A way to reconstruct those kinds of data.

    For sampled data `home` is an `Inversion`. For events it is a function of a `System`.
    `sharpness` qualifies the resolution in a summary. If the estimated blur exceeds `most_blur`, as
    a fraction of the image, the summary suggests other methods.
    """

    name: str
    kinds: tuple[str, ...]
    options: tuple[str, ...]
    home: str
    use: str
    sharpness: str = ""
    most_blur: float | None = None
    is_penalised: bool = False

    @property
    def takes_beams(self) -> bool:
        return "beam" in self.kinds

    @property
    def is_iterative(self) -> bool:
        return "iterations" in self.options


@dataclass(frozen=True)
class EventFormat:
    """`home` is a module with `recognises` and `read`. The units are those if none is stated."""

    name: str
    home: str
    content: str
    length_unit: str = "mm"
    energy_unit: str = "keV"
    is_text: bool = False
    is_table: bool = True
    has_positions: bool = True


@dataclass(frozen=True)
class ArrayFormat:
    """A file has this format if it starts with a signature, or else ends in a suffix."""

    name: str
    home: str
    signatures: tuple[bytes, ...]
    suffixes: tuple[str, ...] = ()


@dataclass(frozen=True)
class ImageFormat:
    """`home` is a module with `write`, and with `read` if the format is `readable`.

    If it converts lengths, its `unit_for` says to what. Files with `read_endings` are read, but
    not written. `axes` is the anatomical convention of its coordinates, if it has one.
    """

    name: str
    endings: tuple[str, ...]
    home: str
    viewers: str
    lengths: str
    readable: bool = False
    is_store: bool = False
    any_dimension: bool = False
    any_unit: bool = True
    has_double: bool = True
    has_lines: bool = False
    is_for_sky: bool = False
    read_endings: tuple[str, ...] = ()
    axes: str = ""


Row = TypeVar("Row", Option, Method, EventFormat, ArrayFormat, ImageFormat)


def _table(*rows: Row) -> dict[str, Row]:
    return {row.name: row for row in rows}


OPTIONS = _table(
    Option(
        "smoothing", str, "auto|LENGTH", "Smooth over this length.", "chosen from the data", "auto"
    ),
    Option(
        "axes", int, "N", "Reduce beam data, or a harmonic fit, to N axes.", "as many as needed"
    ),
    Option("degree", int, "N", "Fit harmonics up to degree N.", "chosen from the data"),
    Option("tv_weight", float, "FACTOR", "Scale the penalty; more gives a flatter image.", "1"),
    Option("signed", bool, "", "Allow negative values in the image.", unset=False),
    Option("keep_profiles", str, "P.zarr", "Also store the filtered profiles, to use as IN later."),
    Option(
        "iterations",
        int,
        "N",
        "Make N iterations. Methods tv and map may stop earlier.",
        "20 for mlem, 200 for tv and 80 for map",
    ),
    Option("subsets", int, "N", "Use N ordered subsets, which turns MLEM into OSEM.", "1"),
    Option(
        "prior",
        str,
        "tv|quadratic|rdp",
        "Choose the prior of map. tv keeps edges; it is not the usual total variation, but that "
        "of the image's square root. quadratic suits smooth objects. rdp is the relative "
        "difference prior.",
        "tv",
    ),
    Option("prior_weight", float, "FACTOR", "Scale the prior; more gives a flatter image.", "1"),
    Option("start", str, "IMAGE", "Start from this image, which must be on the same grid."),
    Option("callback", object, "", "Call this function after each iteration."),
    Option(
        "save_every",
        str,
        "TIME",
        "Save the state only this often, such as 10min, and keep only the last image.",
    ),
    Option("resume", bool, "", "Go on from the last iteration in the output.", unset=False),
    Option(
        "angular_resolution",
        float,
        "DEG",
        "Give all cones this FWHM.",
        "each event's own; or else the camera's, the store's, or 3",
    ),
    Option(
        "k", int, "K", "Weight by distance^(K-2), for K from 0 to 3.", "2, or 0 with a sensitivity"
    ),
    Option("klein_nishina", bool, "", "Weight by the Klein-Nishina cross section.", "on"),
    Option(
        "sensitivity",
        str,
        "CAMERA.toml|IMAGE.zarr",
        "Take each voxel's detection probability from this camera or image.",
        "the store's camera, or uniform",
    ),
    Option(
        "attenuation",
        str,
        "IMAGE|SPEC.toml",
        "Correct for this attenuation: an image, a DICOM series, or a spec's media.",
    ),
    Option(
        "attenuation_units",
        str,
        "1/mm|1/cm|HU|g/cm3",
        "Say what that image holds: the attenuation at the line's energy, or a CT scan.",
        "HU for DICOM, and otherwise 1/mm",
    ),
    Option("scatter", bool, "", "Model the photons that scatter in that object.", unset=False),
    Option(
        "background", str, "OFF.zarr", "Fit the level of the background in this run with no source."
    ),
    Option(
        "attenuation_axes",
        str,
        "ras|lps",
        "Say which convention the events' x, y and z follow, for NIfTI, MetaImage or DICOM.",
        "ras for NIfTI, and lps for the others",
    ),
    Option(
        "projector",
        str,
        "auto|exact|factorised|pyramid",
        "Choose the projector.",
        "the fastest",
        "auto",
    ),
    Option(
        "mask",
        str,
        "IMAGE|POINTS",
        "Let only the voxels in this image, or with these points, emit.",
    ),
    Option(
        "energy_bins",
        str,
        "N|E0,E1,...",
        "Divide a continuous spectrum into N equal bins, or at these edges in keV.",
        "6",
    ),
    Option("sky", bool, "", "Make a map of directions, for far sources.", unset=False),
    Option("nside", int, "N", "Give the sky 12 N² HEALPix pixels.", "chosen from the resolution"),
)

# What makes the system matrix of events.
EVENT_MODEL = (
    *("angular_resolution", "k", "klein_nishina", "sensitivity", "attenuation", "projector"),
    *("attenuation_axes", "attenuation_units", "scatter", "background", "sky", "nside"),
    *("mask", "energy_bins"),
)
# What the driver of every iterative method takes.
DRIVER = ("start", "callback", "save_every")
_THROUGH_G = ("smoothing", "axes", "keep_profiles")

# Events go to a method for sampled data as beams.
METHODS = _table(
    Method(
        "radon",
        ("cone", "beam", "radon", "profile", "events"),
        _THROUGH_G,
        "sampled.methods.radon:Radon",
        "The paper's formula: the fastest, with the least memory, for any whole k and dimension",
        most_blur=0.045,
    ),
    Method(
        "tuy",
        ("cone", "beam"),
        _THROUGH_G,
        "sampled.methods.tuy:Tuy",
        "For derivatives that use only neighbouring vertices, on curves or surfaces",
        most_blur=0.045,
    ),
    Method(
        "local",
        ("cone", "beam"),
        ("smoothing",),
        "sampled.methods.local:Local",
        "For vertices on a grid through the object, and k < n − 1; it needs only a few axes",
    ),
    Method(
        "harmonic",
        ("cone", "beam", "events"),
        (*_THROUGH_G, "degree"),
        "sampled.methods.harmonic:Harmonic",
        "For much less noise and fewer streaks, in an image that is still linear in the data; and "
        "where angles are missing. 2D and 3D. For beams it is `radon` with a band limit.",
        most_blur=0.0225,
    ),
    Method(
        "tv",
        ("cone", "beam", "radon", "events"),
        ("smoothing", "axes", "degree", *DRIVER, "iterations", "tv_weight", "signed", "prior"),
        "sampled.methods.tv:TotalVariation",
        "Total variation, by FISTA: for objects of uniform regions, and vertices that fail Tuy's "
        "condition. 2D and 3D. The grid must hold the whole object.",
        sharpness="for faint detail",
    ),
    Method(
        "mlem",
        ("events",),
        (*EVENT_MODEL, *DRIVER, "iterations", "subsets", "resume"),
        "solvers.osem:osem_states",
        "List-mode MLEM, or OSEM: quick, but slow to converge, and noisier with each iteration",
        sharpness="before MLEM sharpens it",
    ),
    Method(
        "map",
        ("events",),
        (*EVENT_MODEL, *DRIVER, "iterations", "prior", "prior_weight", "resume"),
        "listmode.methods.map:map_states",
        "Maximum a posteriori, by L-BFGS: the most accurate. It chooses its own weight and stop.",
        sharpness="before the fit sharpens it",
        is_penalised=True,
    ),
    Method(
        "backproject",
        ("events",),
        EVENT_MODEL,
        "listmode.methods.backproject:backproject",
        "The sum of the cones: a quick, blurred look, in no unit",
    ),
)

# A file has the first of these formats that recognises it.
EVENT_FORMATS = _table(
    EventFormat(
        "store",
        "io.events.stored",
        "A store of events, to select from again",
        is_table=False,
    ),
    EventFormat(
        "gate",
        "io.events.gate",
        "A ROOT tree or RNTuple, also from Geant4: `Cones`, the only one, or the one that "
        "`--variable` names",
    ),
    EventFormat("parquet", "io.events.parquet", "A table"),
    EventFormat(
        "cosi",
        "io.events.cosi",
        "COSI's unbinned data in HDF5 or FITS: angles and pointing, for the sky alone",
        length_unit="cm",
        is_table=False,
        has_positions=False,
    ),
    EventFormat(
        "array",
        "io.events.array",
        "NumPy, HDF5, NetCDF or MATLAB: records, an array for each column, or a matrix",
    ),
    EventFormat(
        "megalib",
        "io.events.megalib",
        "`.tra`, from the `CE` and `CD` lines of type `CO`; `.evta` and `.sim`, from their hits",
        length_unit="cm",
        is_text=True,
        is_table=False,
    ),
    EventFormat(
        "coresi",
        "io.events.coresi",
        "The number of hits, then for each of two or more slots a number, x, y, z, energy",
        is_text=True,
    ),
    EventFormat(
        "csv",
        "io.events.delimited",
        "A text table",
        is_text=True,
    ),
)

ARRAY_FORMATS = _table(
    ArrayFormat("npy", "io.arrays.npy:open_npy", (b"\x93NUMPY",)),
    ArrayFormat("npz", "io.arrays.npy:open_npz", (b"PK\x03\x04",)),
    ArrayFormat("mat73", "io.arrays.hdf5:open_mat73", (b"MATLAB 7.3",)),
    ArrayFormat("mat", "io.arrays.matlab:open_mat", (b"MATLAB 5",), (".mat",)),
    ArrayFormat("hdf5", "io.arrays.hdf5:open_hdf5", (b"\x89HDF",), (".h5", ".hdf5", ".nxs")),
    ArrayFormat("netcdf", "io.arrays.netcdf:open_netcdf3", (b"CDF\x01", b"CDF\x02", b"CDF\x05")),
    ArrayFormat("tiff", "io.arrays.tiff:open_tiff", (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")),
)

IMAGE_FORMATS = _table(
    ImageFormat(
        "NIfTI",
        (".nii.gz", ".nii"),
        "io.images.nifti",
        "3D Slicer, ITK-SNAP",
        "µm, mm or m; cm become mm, and nm become µm",
        readable=True,
        any_unit=False,
        has_lines=True,
        axes="ras",
    ),
    ImageFormat(
        "MetaImage",
        (".mha",),
        "io.images.metaimage",
        "ITK, ParaView",
        "Converted to mm, since the format has no units",
        readable=True,
        any_unit=False,
        read_endings=(".mhd",),
        axes="lps",
    ),
    ImageFormat(
        "TIFF",
        (".tif", ".tiff"),
        "io.images.tiff",
        "Fiji",
        "Any unit",
        readable=True,
        has_double=False,
    ),
    ImageFormat(
        "NetCDF",
        (".nc",),
        "io.images.netcdf",
        "ParaView, xarray",
        "Any unit, and the image's attributes",
        any_dimension=True,
        has_lines=True,
    ),
    ImageFormat(
        "NumPy",
        (".npy",),
        "io.images.npy",
        "NumPy",
        "None are stored; the command prints them",
        any_dimension=True,
        has_lines=True,
    ),
    ImageFormat(
        "FITS",
        (".fits", ".fits.gz"),
        "io.images.fits",
        "healpy, Aladin; only for the sky",
        "None",
        is_for_sky=True,
    ),
    ImageFormat(
        "OME-Zarr",
        (".ome.zarr",),
        "io.images.ome_zarr",
        "napari, Neuroglancer",
        "nm to m",
        is_store=True,
        any_unit=False,
    ),
)

# The reader of a format that is known by its content, and is never written.
DICOM = "io.images.dicom"

_PART = "NAME|FILE"
ARRAY_OPTIONS = _table(
    Option("variable", str, "NAME", "Read the data from this variable."),
    Option("dims", str, "vertex,axis,angle", "Name the data's dimensions, in their order."),
    Option("k", float, "K", "Give the power of the distance in the data's weight."),
    Option("vertices", str, _PART, "Read the vertices from this variable or text table."),
    Option("axes", str, _PART, "Read the axes from this variable or text table."),
    Option("directions", str, _PART, "Read the rays' directions from this variable or text table."),
    Option("angles", str, f"{_PART}|LO:HI", "Read the cones' angles, or space them from LO to HI."),
    Option("offsets", str, f"{_PART}|FIRST:LAST", "Read or space the offsets of Radon data."),
    Option("vertex_columns", str, "x,y,z|x=NAME,...", "Say what the vertices' columns hold."),
    Option("axis_columns", str, "azimuth,polar|...", "Say what the axes' or rays' columns hold."),
    Option("angle_unit", str, "rad|deg|cos", "Give the unit of the cones' angles."),
    Option("polar_unit", str, "rad|deg", "Give the unit of azimuths and polar angles."),
    Option("length_unit", str, "UNIT", "Name the unit of length; nothing is converted."),
    Option("shards", str, "SIZE", "Gather chunks into files of up to this size.", "as needed"),
)
_STATED = "the header's, or the format's"
EVENT_OPTIONS = _table(
    Option("camera", str, "CAMERA.toml", "Give the camera that measured them; the store keeps it."),
    Option(
        "energy",
        str,
        "KEV[,KEV...]|LO:HI",
        "Give the source's lines, or the range of its continuous spectrum.",
        "the sum of the deposits",
    ),
    Option(
        "window",
        str,
        "LO:HI|PERCENT%",
        "Keep events whose deposits sum to this range in keV, or to within this of a line.",
    ),
    Option("lever", str, "LO:HI", "Keep events whose lever arm is in this range, in mm."),
    Option("time", str, "LO:HI", "Keep events whose time is in this range, in seconds."),
    Option("unordered", bool, "", "Say that the files do not know the first hit.", unset=False),
    Option("ordered", bool, "", "Say that each event's hits are in their true order.", unset=False),
    Option(
        "orientation",
        str,
        "FILE.ori|FILE.fits",
        "Read the camera's pointing, its live time and the Earth's place from this file.",
    ),
    Option(
        "track",
        str,
        "POSES",
        "Read a moving camera's poses from this table: timestamp tx ty tz qx qy qz qw.",
    ),
    Option("angles", str, "LO:HI", "Keep events whose cone's angle is in this range, in degrees."),
    Option(
        "columns",
        str,
        "x1=NAME,...|x1,y1,...",
        "Give a table's names, or positions from 1, for any of x1, y1, z1, e1, x2, y2, z2, e2, "
        "view, time, or event, x, y, z, energy, run, order. Or list what each column is, with _ "
        "to skip one.",
    ),
    Option("variable", str, "NAME", "Read this tree, group or array.", "the only one"),
    Option("length_unit", str, "nm|um|mm|cm|m", "Give the unit of the files' lengths.", _STATED),
    Option("energy_unit", str, "eV|keV|MeV|GeV", "Give the unit of the files' energies.", _STATED),
    Option(
        "format",
        str,
        "NAME",
        f"Name the format: {', '.join(sorted(EVENT_FORMATS))}.",
        "recognised from the content",
    ),
    Option("skip_malformed", bool, "", "Count malformed lines and go on.", unset=False),
)


def given(options: Mapping[str, Option], values: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the options that have a value of the caller's."""
    return {n: values[n] for n, row in options.items() if n in values and row.is_given(values[n])}


def methods_for(kind: str) -> list[str]:
    """The default comes first."""
    suited = [method for method in METHODS.values() if kind in method.kinds]
    return [m.name for m in sorted(suited, key=lambda m: kind == "events" and m.takes_beams)]


def method_for(name: str | None, kind: str, options: Mapping[str, Any]) -> Method:
    """The method to use, once it is known to suit the data and the options that were given."""
    suited = methods_for(kind)
    name = name or suited[0]
    if name not in METHODS:
        raise InputError(
            f"There is no method '{name}'; for this data there is {' or '.join(suited)}."
            f"{suggestion(name, METHODS)}"
        )
    method = METHODS[name]
    if name not in suited:
        raise InputError(
            f"Method '{name}' takes {' or '.join(method.kinds)} data, not {kind}. "
            f"Use {' or '.join(suited)}."
        )
    for option in (option for option in options if option not in method.options):
        why = ""
        if option in ("iterations", "subsets", "resume", *DRIVER) and not method.is_iterative:
            why = " is not iterative, and"
        raise InputError(f"Method '{name}'{why} takes no {flag(option)}. Leave it out.")
    return method


def image_format(path: object) -> ImageFormat | None:
    name = str(path).rstrip("/").lower()
    return next((form for form in IMAGE_FORMATS.values() if name.endswith(form.endings)), None)


def readable_format(path: object) -> ImageFormat | None:
    name, forms = str(path).lower(), (form for form in IMAGE_FORMATS.values() if form.readable)
    return next((form for form in forms if name.endswith(form.endings + form.read_endings)), None)
