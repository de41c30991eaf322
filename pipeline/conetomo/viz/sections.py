"""An image's cross sections and its profiles along the coordinate axes."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.colorbar import Colorbar
from matplotlib.colors import LogNorm, Normalize, PowerNorm
from matplotlib.figure import Figure, SubFigure

from conetomo.errors import InputError, plain
from conetomo.model.arrays import Array
from conetomo.model.grid import Grid

# Each section, by the dimension across the page and the one up it.
PLANES = {2: ("xy",), 3: ("xy", "xz", "yz")}
# Draws into the axes that it is given.
Panel = Callable[[Any], None]
SCALES = ("linear", "sqrt", "log")


def check_scale(scale: str) -> str:
    if scale not in SCALES:
        raise InputError(f"`--scale` is one of {', '.join(SCALES)}; got '{scale}'.")
    return scale


def norm_of(finite: Array, scale: str) -> Normalize:
    low, high = (finite.min(), finite.max()) if finite.size else (0, 1)
    if scale == "linear" or not high > 0:
        return Normalize(low, high)
    if scale == "sqrt":
        return PowerNorm(0.5, 0, high, clip=True)
    return LogNorm(1e-4 * high, high, clip=True)


def tidy(bar: Colorbar) -> Colorbar:
    """A scale that clips would put a tick beyond its end on top of the last one."""
    if isinstance(bar.norm, PowerNorm):
        bar.set_ticks([tick for tick in bar.get_ticks() if 0 <= tick <= (bar.norm.vmax or 0)])
    return bar


def edge_levels(truth: Array) -> list[float]:
    """Levels between a phantom's uniform regions; or half the maximum of a smooth one."""
    values, counts = np.unique((truth / (np.abs(truth).max() or 1)).round(3), return_counts=True)
    plateaus = values[counts > truth.size / 1000]
    is_stepped = len(plateaus) > 1 and np.diff(plateaus).min() > 0.0015
    levels = (plateaus[1:] + plateaus[:-1]) / 2 if is_stepped else [0.5]
    return [level * np.abs(truth).max() for level in levels if values[0] < level < values[-1]]


def size_of(is_flat: bool) -> tuple[float, float]:
    return 13, 4.2 if is_flat else 7.4


def stacked(width: float, heights: list[float], more: Sequence[Panel]) -> tuple[Figure, list[Any]]:
    """A figure with empty parts of those heights, and those panels drawn in a row below them."""
    rows = heights + [5.0] * bool(more)
    figure = Figure(figsize=(width, sum(rows)), layout="constrained")
    parts = list(np.ravel(figure.subfigures(len(rows), height_ratios=rows, squeeze=False)))
    for number, draw in enumerate(more, 1):
        draw(parts[-1].add_subplot(1, len(more), number))
    return figure, parts[: len(heights)]


def draw_sections(
    grid: Grid,
    index: Sequence[int],
    sections: Mapping[str, Array],
    truth: Mapping[str, Array],
    units: str | None,
    title: str,
    scale: str,
    quantity: str = "density",
    part: SubFigure | None = None,
    outlines: Mapping[str, Array] = {},
    shapes: Mapping[str, Array] = {},
) -> Figure:
    """Draw sections through the voxel at `index` (x, y, z), and the lines through it.

    `truth` holds the phantom's lines, by dimension, or nothing. `part` is a place in a figure.
    `outlines` has sections of an attenuation map, which are outlined where they pass one half.
    `shapes` has sections of the phantom, whose edges are marked.
    """
    names, units, title = grid.names, units and plain(units), plain(title)
    centers = dict(zip(names, grid.centers(), strict=True))
    at = dict(zip(names, index, strict=True))
    labels = {name: f"{name} ({units})" if units else name for name in names}

    def place(shown: str) -> str:
        fixed = (
            f"{n} = {float(f'{centers[n][at[n]]:.3g}'):g} {units or ''}".strip()
            for n in names
            if n not in shown
        )
        return ", ".join(fixed)

    flat = len(sections) == 1
    figure = part or Figure(figsize=size_of(flat), layout="constrained")
    panels = figure.subplots(
        *((1, 3) if flat else (2, 3)), height_ratios=None if flat else (3, 2)
    ).ravel()
    finite = np.concatenate([values[np.isfinite(values)] for values in sections.values()])
    norm = norm_of(finite, scale)
    lines = {}
    for panel, (plane, values) in zip(panels, sections.items(), strict=False):
        edges = [e[names.index(name)] for name in plane for e in (grid.lower, grid.upper)]
        picture = panel.imshow(values, origin="lower", extent=edges, norm=norm, cmap="magma")
        if plane in outlines and outlines[plane].min() < 0.5 < outlines[plane].max():
            style = {"colors": "cyan", "linewidths": 1, "extent": edges, "origin": "lower"}
            panel.contour(outlines[plane], [0.5], **style)
        if plane in shapes and (levels := edge_levels(shapes[plane])):
            style = {"colors": "white", "linewidths": 0.7, "extent": edges, "origin": "lower"}
            panel.contour(shapes[plane], levels, linestyles="dashed", **style)
        panel.axvline(centers[plane[0]][at[plane[0]]], color="white", lw=0.5, alpha=0.4)
        panel.axhline(centers[plane[1]][at[plane[1]]], color="white", lw=0.5, alpha=0.4)
        panel.set_xlabel(labels[plane[0]], parse_math=False)
        panel.set_ylabel(labels[plane[1]], parse_math=False)
        panel.set_title(place(plane), parse_math=False)
        lines[plane[0]], lines[plane[1]] = values[at[plane[1]], :], values[:, at[plane[0]]]
    tidy(figure.colorbar(picture, ax=panels[: len(sections)], label=quantity))

    rest = panels[len(sections) :]
    for panel, name in zip(rest, names, strict=False):
        if name not in lines:
            continue
        if name in truth:
            panel.plot(
                centers[name], truth[name], color="0.3", lw=1, ls="--", label="truth (the phantom)"
            )
        panel.plot(centers[name], lines[name], color="C3", lw=1.4, label="reconstruction")
        panel.set_xlabel(labels[name], parse_math=False)
        panel.set_title(place(name), parse_math=False)
        panel.grid(alpha=0.3)
        if panel is not rest[0]:
            panel.sharey(rest[0])
    rest[0].set_ylabel(quantity)
    rest[0].autoscale()
    if truth:
        figure.legend(*rest[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    figure.suptitle(title, parse_math=False)
    return figure.figure
