"""A survey from above: the image, the camera's track, and where it saw too little."""

import math
from typing import Any

import numpy as np
from matplotlib.patches import Patch

from conetomo.graph.blocks import lazy
from conetomo.model.arrays import Array
from conetomo.model.data import Image
from conetomo.model.events import TRACK_PLACES
from conetomo.model.grid import Grid
from conetomo.runtime.compute import compute
from conetomo.viz.sections import norm_of, tidy

# A place was seen too little if a source there with this fraction of all the image's activity
# would have given fewer than so many events.
_FRACTION, _EVENTS = 0.02, 100


def draw_plan(image: Image, panel: Any) -> None:
    """It looks along the grid's shortest side, which is taken to be the height."""
    grid, track = image.grid, np.array(image.attrs[TRACK_PLACES])
    up = 2 - int(grid.extent[::-1].argmin())
    plane = [d for d in range(3) if d != up]
    (values,) = compute(lazy(image.values).sum(axis=2 - up))
    extent = [edge[d] for d in plane for edge in (grid.lower, grid.upper)]
    style = {"origin": "lower", "extent": extent}
    picture = panel.imshow(
        values, norm=norm_of(values[np.isfinite(values)], "sqrt"), cmap="magma", **style
    )
    unit = image.attrs.get("value_units", "value")
    tidy(
        panel.figure.colorbar(
            picture, panel.inset_axes((1.03, 0, 0.03, 1)), label=f"{unit}, summed along {'xyz'[up]}"
        )
    )
    handles = panel.plot(*track[:, plane].T, color="cyan", lw=0.7, alpha=0.7, label="the track")
    handles += panel.plot(*track[0, plane], "o", color="cyan", label="its start")
    if "value_units" in image.attrs:
        faint = _FRACTION * float(np.nansum(values))
        events = faint * _sensitivity(image, track).min(axis=2 - up)
        if events.min() < _EVENTS:
            hatched = panel.contourf(events, [0, _EVENTS], colors="none", hatches=["//"], **style)
            hatched.set_edgecolor("0.6")
            label = f"seen too little: {faint:.1g} photons/s would give under {_EVENTS} events"
            handles.append(Patch(fc="none", ec="0.6", hatch="//", label=label))
    panel.set(xlim=extent[:2], ylim=extent[2:], title="plan view")
    panel.set(xlabel=f"{'xyz'[plane[0]]} (mm)", ylabel=f"{'xyz'[plane[1]]} (mm)")
    panel.legend(handles=handles, loc="upper center", bbox_to_anchor=(0.5, -0.13), ncols=3)


def _sensitivity(image: Image, track: Array) -> Array:
    """On a coarse grid, by the inverse-square law and the camera's mean effective area."""
    grid = Grid((48, 48, 48), image.grid.lower, image.grid.upper)
    total = np.zeros(grid.shape)
    for place in track:
        x, y, z = (np.square(own - at) for own, at in zip(grid.centers(), place, strict=True))
        total += 1 / (x + y[:, None] + z[:, None, None] + 1)
    exposure = image.attrs["mean_effective_area"] * image.attrs["exposure_seconds"]
    return total * exposure / (4 * math.pi * len(track))
