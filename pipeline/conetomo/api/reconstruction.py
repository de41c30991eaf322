"""From data to an image."""

import math
import os
from typing import Any, Literal

import dask.array as da
import numpy as np
import xarray as xr

from conetomo._version import __version__
from conetomo.errors import InputError, suggestion
from conetomo.io import iterations as history
from conetomo.io.outputs import PathLike, check_output
from conetomo.io.reading import Source, as_dataset
from conetomo.io.writing import write
from conetomo.methods import radon
from conetomo.model import layout
from conetomo.model.data import ConeData, Image, view
from conetomo.model.events import EventData
from conetomo.model.grid import Bounds, Grid, Size
from conetomo.stages.blocks import image_chunks
from conetomo.stages.events import Survey, event_rows

_CONE_MODEL = ("angular_resolution", "k", "klein_nishina", "sensitivity")
# The kinds of data that each method takes, and its own options. A kind's first is its default.
_METHODS = {
    "radon": (("cone", "radon"), ("smoothing",)),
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

    Method `radon` is lazy unless `output` is given: only the coordinates are read until the image
    is computed. The methods for events run at once.

    Args:
        data: A store's path, or a dataset backed by Dask or NumPy.
        size: Voxels along each dimension: one number, or one each in x, y, z order.
        bounds: The grid's outer edges: one (low, high), or one each in x, y, z order.
        method: "radon" for cone and Radon data; "mlem" or "backproject" for events.
        smoothing: A length in the data's unit, or "auto" to choose it from the data.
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
        A Dask-backed image. From `radon`, the scalar coordinate `smoothing` is the length that
        was used; in a store it is an attribute.

    Raises:
        InputError: If the data or an option cannot be used.
    """
    dataset = as_dataset(data)
    found, kind, length = view(dataset), layout.kind_of(dataset), _length(smoothing)
    if isinstance(found, Image):
        raise InputError("This is an image already. Give cone, Radon or event data to reconstruct.")
    cone_model = dict(
        zip(_CONE_MODEL, (angular_resolution, k, klein_nishina, sensitivity), strict=True)
    )
    given = {
        "smoothing": length,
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

        count = _whole("iterations", iterations, listmode.ITERATIONS, 100_000)
        subsets = _whole("subsets", subsets, 1, max(found.count // 10, 1))
        rows = event_rows(found)
        survey = Survey.of(rows)
        grid = _grid(size, bounds, survey.default_grid())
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
        grid = _grid(size, bounds, found.default_grid())
        values, figures["smoothing"] = radon.invert(found, grid, length)
        attrs["smoothing"] = "auto" if length is None else length
        attrs["smoothing_mode"] = "auto" if length is None else "given"
        attrs |= {"k": found.k} if isinstance(found, ConeData) else {}

    lengths = layout.units_attribute(found.units)
    coords: dict[str, Any] = {name: ((), figure, lengths) for name, figure in figures.items()}
    coords |= {name: (name, x, lengths) for name, x in zip("xyz", grid.centers(), strict=False)}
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


def _grid(size: Size | None, bounds: Bounds | None, default: Grid) -> Grid:
    edges = list(zip(default.lower, default.upper, strict=True)) if bounds is None else bounds
    return Grid.of(default.size if size is None else size, edges, default.ndim)


def _whole(name: str, value: int | None, default: int, most: int) -> int:
    if value is not None and not (isinstance(value, int | np.integer) and 1 <= value <= most):
        raise InputError(f"{name} must be a whole number from 1 to {most}; got {value!r}.")
    return default if value is None else int(value)


def _length(smoothing: object) -> float | None:
    if isinstance(smoothing, str) and smoothing == "auto":
        return None
    try:
        length = float(np.asarray(smoothing))
    except (TypeError, ValueError):
        length = math.nan
    if not 0 <= length < math.inf:
        raise InputError(f"smoothing must be 'auto' or a length, 0 or more; got {smoothing!r}.")
    return length
