"""Importing cone, beam and Radon arrays."""

import itertools
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from dask.base import tokenize

from conetomo.errors import InputError, flag, suggestion
from conetomo.graph.blocks import COPIES, merged, room
from conetomo.graph.schedule import Cost, end
from conetomo.io.arrays import geometry
from conetomo.io.arrays.catalogue import Catalogue, even_range, last_name
from conetomo.io.arrays.containers import Entry
from conetomo.io.arrays.geometry import Columns
from conetomo.io.arrays.sources import Decoded
from conetomo.model import layout
from conetomo.model.arrays import Array, refuse_infinity
from conetomo.model.data import view
from conetomo.store import guard
from conetomo.store.outputs import check_store, scratch_beside
from conetomo.store.paths import place, stamp
from conetomo.store.run import Output, running
from conetomo.store.sharing import require_shared

_KINDS = layout.KINDS[:3]
# For each dimension: the usual name of its geometry, and the option that gives another.
_PARTS = {
    "vertex": ("vertex_position", "`--vertices`"),
    "axis": ("axis_direction", "`--axes`"),
    "direction": ("ray_direction", "`--directions`"),
    "angle": ("angle", "`--angles`"),
    "offset": ("offset", "`--offsets`"),
}
_PLURALS = {option.strip("`-"): dim for dim, (_, option) in _PARTS.items()}


def store_arrays(paths: Sequence[Path], output: Output, options: Mapping[str, Any]) -> None:
    """`options` holds those of `import_arrays` that were given."""
    guard.reading(*paths)
    target = check_store(output.path, output.overwrite)
    given = {dim: options.get(plural) for plural, dim in _PLURALS.items()}
    with scratch_beside(target) as work:
        catalogue = Catalogue(paths, work)
        ranges = {dim: ends for dim, value in given.items() if (ends := even_range(value))}
        tables = {
            dim: catalogue.columns(value, *_PARTS[dim])
            for dim, value in given.items()
            if value is not None and dim not in ranges
        }
        entry, order = (
            catalogue.data(options.get("variable"), _KINDS),
            _dimension_names(options.get("dims")),
        )
        present = {d for d in _PARTS if given[d] is not None or catalogue.has(_PARTS[d][0])}
        kind = _kind(entry, order, present, catalogue)
        for dim in _PARTS:
            if dim not in layout.DIMS[kind] and given[dim] is not None:
                raise InputError(f"{entry} is {kind} data, which takes no {_PARTS[dim][1]}.")
        parts = {
            dim: tables.get(dim) or _usual(catalogue, dim, kind)
            for dim in layout.DIMS[kind]
            if dim not in ranges
        }
        for path in catalogue.tables.values():
            raise InputError(
                f"What is '{path}'? Give a table with `--vertices`, `--axes` or the like."
            )
        order = _order(entry, kind, order, parts)
        for dim, ends in ranges.items():
            steps = np.linspace(*ends, entry.shape[order.index(dim)])
            parts[dim] = Columns(f"{_PARTS[dim][1][:-1]} {given[dim]}`", steps[:, None])
        coords, attrs = _coordinates(parts, options)
        coords |= _weights(catalogue, kind, coords)
        attrs |= _power(kind, options.get("k"), entry, catalogue) | {
            "input": [str(path.absolute()) for path in dict.fromkeys(catalogue.files)],
            "input_format": catalogue.formats,
            "input_variable": f"{entry.name}({', '.join(order)})",
        }
        guard.reading(*catalogue.files)
        settings = {"array files": stamp(catalogue.files), "options": tokenize(coords, attrs)}
        with running(output, settings) as run:
            source = entry.decoded([order.index(dim) for dim in layout.DIMS[kind]])
            require_shared(map(place, {entry.path, source.stored.path}))
            values = _values(source)
            dataset = xr.Dataset({kind: (layout.DIMS[kind], values)}, coords, attrs)
            view(dataset)
            run.write(dataset)


def _dimension_names(dims: str | Sequence[str] | None) -> tuple[str, ...] | None:
    if dims is None:
        return None
    words = [word.strip().lower() for word in (dims.split(",") if isinstance(dims, str) else dims)]
    names = tuple(_PLURALS.get(word, word) for word in words)
    if sorted(names) not in [sorted(layout.DIMS[kind]) for kind in _KINDS]:
        close = "".join(suggestion(name, _PARTS) for name in names if name not in _PARTS)
        forms = "; ".join(",".join(layout.DIMS[kind]) for kind in _KINDS)
        raise InputError(f"`--dims` takes one of these, in any order: {forms}.{close}")
    return names


def _kind(
    entry: Entry, order: Sequence[str] | None, present: set[str], catalogue: Catalogue
) -> str:
    fitting = [kind for kind in _KINDS if len(layout.DIMS[kind]) == len(entry.shape)]
    if not fitting or (order and len(order) != len(entry.shape)):
        each = "; `--dims` must name each" if order else ""
        raise InputError(
            f"{entry} has {len(entry.shape)} dimensions. Cone data has three, and beam and Radon "
            f"data two{each}. {catalogue.listing()}"
        )
    for fits in (
        lambda kind: set(layout.DIMS[kind]) == set(order or entry.dims),
        lambda kind: kind == last_name(entry.name),
        lambda kind: len(fitting) == 1 or present & set(layout.DIMS[kind]),
    ):
        if len(found := list(filter(fits, fitting))) == 1:
            return found[0]
    raise InputError(
        f"{entry} could be beam data or Radon data. Give its `--dims`, such as vertex,direction or "
        "axis,offset, and their geometry."
    )


def _usual(catalogue: Catalogue, dim: str, kind: str) -> Columns:
    name, option = _PARTS[dim]
    found = catalogue.columns(None, name, option)
    if found is None:
        close = suggestion(name, [entry.name for entry in catalogue.entries])
        raise InputError(
            f"There is no '{name}', which {kind} data needs. {catalogue.listing()}{close} Give a "
            f"variable or a table with {option}."
        )
    return found


def _order(
    entry: Entry, kind: str, given: tuple[str, ...] | None, parts: Mapping[str, Columns]
) -> tuple[str, ...]:
    """The dimensions as the file shows them: from the user, their names, or their lengths."""
    usual = layout.DIMS[kind]
    # A dimension is known by its own name, or by one that it shares with a part of the geometry.
    shared = {part.dim: dim for dim, part in parts.items()}
    named = tuple(
        name.lower() if name.lower() in usual else shared.get(name) for name in entry.dims
    )
    possible = [
        order
        for order in ([given] if given else itertools.permutations(usual))
        if all(
            len(parts[d].values) == n for d, n in zip(order, entry.shape, strict=True) if d in parts
        )
        and (given or all(name in (None, dim) for name, dim in zip(named, order, strict=False)))
    ]
    if len(possible) == 1 or (usual in possible and last_name(entry.name) == kind):
        return possible[0]
    counts = ", ".join(
        f"{len(p.values)} {_PARTS[d][1].strip('`-')} in {p.where}" for d, p in parts.items()
    )
    if not possible:
        order = f" with `--dims {','.join(given)}`" if given else ""
        raise InputError(f"{entry}{order} does not match its geometry: there are {counts}.")
    choices = " or ".join(f"`--dims {','.join(order)}`" for order in possible)
    evidence = f" from {counts}" if counts else ""
    raise InputError(
        f"The order of the dimensions of {entry} is not clear{evidence}. Pass {choices}."
    )


def _coordinates(
    parts: Mapping[str, Columns], options: Mapping[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The coordinates, and attributes that say how they were read."""
    coords: dict[str, Any] = {}
    attrs, ndim, length_unit = {}, None, options.get("length_unit")
    for dim, (name, _) in _PARTS.items():
        if dim not in parts:
            continue
        if dim == "angle":
            is_usual = last_name(parts[dim].where.strip("'")) == name
            values, attrs["input_angle_unit"] = geometry.opening_angles(
                parts[dim], options.get("angle_unit"), is_usual
            )
            unit: str | None = "rad"
        elif dim == "offset":
            values, unit = geometry.line(parts[dim], dim)
            unit = length_unit or unit
        else:
            keyword = "vertex_columns" if dim == "vertex" else "axis_columns"
            option, polar_unit = flag(keyword), options.get("polar_unit")
            table = parts[dim].named(options.get(keyword), option)
            values, unit = geometry.vectors(table, option, ndim, polar_unit, dim == "vertex")
            if values.shape[1] != (ndim or values.shape[1]):
                raise InputError(
                    f"The vertices are {ndim}D, but {table.where} is {values.shape[1]}D. If "
                    "a column only numbers the rows, skip it, as in `--vertex-columns _,x,y,z`."
                )
            ndim, unit = values.shape[1], (length_unit or unit) if dim == "vertex" else None
        coords[name] = (layout.DIMS[name], values, layout.units_attribute(unit))
    return coords, attrs


def _weights(catalogue: Catalogue, kind: str, coords: Mapping[str, Any]) -> dict[str, Any]:
    dim = "direction" if kind == "beam" else "axis"
    name, count = f"{dim}_weight", len(coords[_PARTS[dim][0]][1])
    entry = catalogue.named(name, "another name")
    if entry and math.prod(entry.shape) != count:
        raise InputError(f"{entry} needs {count} values, one for each {dim}.")
    return {name: (dim, entry.values().ravel())} if entry else {}


def _power(kind: str, k: Any, entry: Entry, catalogue: Catalogue) -> dict[str, Any]:
    if kind == "radon":
        if k is not None:
            raise InputError("Radon data takes no `--k`. Leave it out.")
        return {}
    k = next(
        (v for v in (k, entry.attrs.get("k"), catalogue.attrs.get("k")) if v is not None), None
    )
    if k is None and (own := catalogue.named("k", "`--k`")) and math.prod(own.shape) == 1:
        k = own.values().item()
    try:
        number = float(k)
    except (TypeError, ValueError):
        raise InputError(
            "The input does not give k, the power of the distance in the weight. Pass `--k`: it is "
            "n − 2 for the plain surface integral in n dimensions."
        ) from None
    return {"k": int(number) if number.is_integer() else number}


def _values(source: Decoded) -> Any:
    """Blocks that lie together in the file and, if they can, hold all of the last dimension."""
    most = room(8 * source.dtype.itemsize, 2**25 // source.dtype.itemsize)
    grain = (*source.grain[:-1], source.shape[-1])
    grain = grain if math.prod(grain) <= most else source.grain
    stored = np.argsort(source.order)
    block = merged([source.shape[d] for d in stored], [grain[d] for d in stored], most)
    end(Cost("read", (COPIES + 3) * math.prod(block) * source.dtype.itemsize))
    values = source.array([block[d] for d in source.order])
    return values.map_blocks(_finite, meta=values._meta, token="read")


def _finite(block: Array) -> Array:
    refuse_infinity(block)
    return block
