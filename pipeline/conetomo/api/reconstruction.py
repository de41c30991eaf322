"""From data to an image."""

import os
from typing import Any, Literal

import dask.array as da
import xarray as xr

from conetomo._version import __version__
from conetomo.api.checking import warn_if_undetermined
from conetomo.api.options import axis_count, chosen_grid, smoothing_length, whole_number
from conetomo.errors import InputError, suggestion
from conetomo.io import iterations as history
from conetomo.io.outputs import PathLike, check_output
from conetomo.io.reading import Source, as_dataset
from conetomo.io.writing import write
from conetomo.methods import local, radon, tuy
from conetomo.model import layout
from conetomo.model.data import Image, VertexData, view
from conetomo.model.events import EventData
from conetomo.model.grid import Bounds, Size
from conetomo.stages.blocks import image_chunks
from conetomo.stages.events import Survey, event_rows

_CONE_MODEL = ("angular_resolution", "k", "klein_nishina", "sensitivity")
# The kinds of data that each method takes, and its own options. A kind's first is its default.
_METHODS = {
    "radon": (("cone", "beam", "radon"), ("smoothing", "axes")),
    "tuy": (("cone", "beam"), ("smoothing", "axes")),
    "local": (("cone", "beam"), ("smoothing",)),
    "mlem": (("events",), (*_CONE_MODEL, "iterations", "subsets", "resume")),
    "backproject": (("events",), _CONE_MODEL),
}


def reconstruct(
    data: Source,
    *,
    size: Size | None = None,
    bounds: Bounds | None = None,
    method: str | None = None,
    smoothing: float | Literal["auto"] = "auto",
    axes: int | None = None,
    iterations: int | None = None,
    subsets: int | None = None,
    angular_resolution: float | None = None,
    k: int | None = None,
    klein_nishina: bool | None = None,
    sensitivity: Source | dict[str, Any] | None = None,
    output: PathLike | None = None,
    overwrite: bool = False,
    resume: bool = False,
    progress: bool = False,
) -> xr.DataArray:
    """Reconstruct an image.

    The methods for sampled data are lazy unless `output` is given: only the coordinates are read
    until the image is computed. The methods for events run at once.

    Args:
        data: A store's path, or a dataset backed by Dask or NumPy.
        size: Voxels along each dimension: one number, or one each in x, y, z order.
        bounds: The grid's outer edges: one (low, high), or one each in x, y, z order.
        method: "radon", "tuy" or "local" for cone and beam data; "radon" for Radon data; "mlem"
            or "backproject" for events.
        smoothing: A length in the data's unit, or "auto" to choose it from the data.
        axes: How many axes to reduce beam data to; the default follows its vertices.
        iterations: Of MLEM, in all; 20 by default.
        subsets: Ordered subsets in each iteration; 1 by default.
        angular_resolution: The cones' full width at half maximum, in degrees.
        k: The power of the distance in the cones' weight.
        klein_nishina: Whether to weight by the Klein-Nishina cross section; true by default.
        sensitivity: "uniform", a camera (a TOML file or a dict), or an image.
        output: A store to write the image to. MLEM also saves each iteration there.
        overwrite: Replace that store if it exists.
        resume: Go on from the last iteration that is saved in it.
        progress: Show progress bars on standard error.

    Returns:
        A Dask-backed image. From sampled data, the scalar coordinate `smoothing` is the length that
        was used; in a store it is an attribute.

    Raises:
        InputError: If the data or an option cannot be used.
    """
    dataset = as_dataset(data)
    found, kind, length = view(dataset), layout.kind_of(dataset), smoothing_length(smoothing)
    if isinstance(found, Image):
        raise InputError("This is an image already. Give cone, beam, Radon or event data.")
    cone_model = dict(
        zip(_CONE_MODEL, (angular_resolution, k, klein_nishina, sensitivity), strict=True)
    )
    given = {
        "smoothing": length,
        "axes": axes,
        "iterations": iterations,
        "subsets": subsets,
        "resume": resume or None,
    }
    method = _method(method, kind, given | cone_model)
    source = dataset.encoding.get("source")
    if output is not None:
        inputs = [path for path in (source, sensitivity) if isinstance(path, str | os.PathLike)]
        output = check_output(output, overwrite or resume, inputs=inputs)
    elif resume:
        raise InputError("resume needs the output that holds the iterations.")

    attrs: dict[str, Any] = {"method": method}
    figures, saved = {}, None
    if isinstance(found, EventData):
        # Imported here, since its specs and kernels would slow the start of every other run.
        from conetomo.api import listmode

        count = whole_number("iterations", iterations, listmode.ITERATIONS, 100_000)
        subsets = whole_number("subsets", subsets, 1, max(found.count // 10, 1))
        rows = event_rows(found)
        survey = Survey.of(rows)
        grid = chosen_grid(size, bounds, survey.default_grid())
        model = listmode.event_model(found, rows, survey, grid, **cone_model)  # type: ignore[arg-type]
        if method == "mlem":
            if output is not None:
                saved = listmode.saved_iterations(model, subsets, output, resume, overwrite)
            image, run = listmode.run_mlem(model, count, subsets, saved, progress)
        else:
            image, run = listmode.run_backprojection(model, progress), {}
        values = da.from_array(image, image_chunks(grid))
        attrs |= model.settings | run
    else:
        grid = chosen_grid(size, bounds, found.default_grid())
        axes = axis_count(found, axes)
        if method == "local":
            values, figures["smoothing"] = local.invert(found, grid, length)  # type: ignore[arg-type]
        else:
            invert = radon.invert if method == "radon" else tuy.invert
            values, figures["smoothing"] = invert(found, grid, length, axes)
            warn_if_undetermined(found, grid)
            attrs |= {"axes": axes} if axes else {}
        attrs["smoothing"] = "auto" if length is None else length
        attrs["smoothing_mode"] = "auto" if length is None else "given"
        attrs |= {"k": found.k} if isinstance(found, VertexData) else {}

    lengths = layout.units_attribute(found.units)
    coords: dict[str, Any] = {name: ((), figure, lengths) for name, figure in figures.items()}
    coords |= {name: (name, x, lengths) for name, x in zip(grid.names, grid.centers(), strict=True)}
    attrs |= {
        "voxel_size": grid.spacing.tolist(),
        "input": str(source or "a dataset in memory"),
        "input_kind": kind,
        "version": __version__,
    }
    result = xr.DataArray(values, coords, grid.dims, "image", attrs)
    if output is None:
        return result
    groups = {history.GROUP: saved.store()} if saved else {}
    write(as_dataset(result), output, overwrite or resume, progress and not saved, groups)
    if saved:
        saved.remove()
    return as_dataset(output)["image"]


def _method(name: str | None, kind: str, options: dict[str, Any]) -> str:
    """The method to use, once it is known to suit the data and the options."""
    suited = [method for method, (kinds, _) in _METHODS.items() if kind in kinds]
    name = name or suited[0]
    if name not in _METHODS:
        raise InputError(
            f"There is no method '{name}'; for this data there is {' or '.join(suited)}."
            f"{suggestion(name, _METHODS)}"
        )
    if name not in suited:
        raise InputError(
            f"Method '{name}' takes {' or '.join(_METHODS[name][0])} data, not {kind}. "
            f"Use {' or '.join(suited)}."
        )
    for option, value in options.items():
        if value is not None and option not in _METHODS[name][1]:
            why = " is not iterative, and" if option in ("iterations", "subsets", "resume") else ""
            raise InputError(
                f"Method '{name}'{why} takes no --{option.replace('_', '-')}. Leave it out."
            )
    return name
