"""What a store holds."""

from typing import Any

import numpy as np
from dask.utils import format_bytes

from conetomo.io.reading import Source, as_dataset
from conetomo.model import layout
from conetomo.model.data import ConeData, Image, view
from conetomo.model.grid import Grid


def info(source: Source) -> dict[str, Any]:
    """Facts about a store or dataset, from its metadata and coordinates alone."""
    dataset = as_dataset(source)
    found, kind = view(dataset), layout.kind_of(dataset)
    values = dataset[kind]
    facts: dict[str, Any] = {
        "kind": kind,
        "sizes": dict(values.sizes),
        "values": f"{values.dtype}, {format_bytes(values.nbytes)}",
        "chunks": values.encoding.get("chunks"),
        "units": found.units,
    }
    if isinstance(found, Image):
        facts |= {"bounds": _bounds(found.grid), **found.attrs}
    else:
        facts["dimension"] = found.ndim
        if isinstance(found, ConeData):
            degrees = np.degrees(found.angles)
            spans = zip("xyz", found.vertices.T, strict=False)
            facts["k"] = found.k
            facts["vertices"] = ", ".join(f"{n} {x.min():.4g} to {x.max():.4g}" for n, x in spans)
            facts["angles"] = f"{degrees.min():.4g}° to {degrees.max():.4g}°"
        else:
            facts["offsets"] = f"{found.offsets.min():.4g} to {found.offsets.max():.4g}"
        grid = found.default_grid()
        facts["default_grid"] = f"--size {grid.size[0]} --bounds={_bounds(grid)}"
    return {name: fact for name, fact in facts.items() if fact is not None}


def _bounds(grid: Grid) -> str:
    return ",".join(
        f"{low:.6g}:{high:.6g}" for low, high in zip(grid.lower, grid.upper, strict=True)
    )
