"""Maps of the test statistic: all of the region, and each source with its contours."""

import math
from typing import Any

import numpy as np
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from conetomo.model.arrays import Array
from conetomo.model.sky import Pixels, angles_of
from conetomo.model.statistic_maps import Section, StatisticMaps
from conetomo.viz.sections import tidy
from conetomo.viz.sky import draw_all_sky

# How far the statistic falls at the contours that hold the true place so often, in two dimensions.
_FALLS = {"95%": 5.99, "68%": 2.28}
_PLANES = ((0, 1), (0, 2), (1, 2))


def draw_statistic(maps: StatisticMaps) -> Figure:
    sections = [(n, own) for n, row in enumerate(maps.sections) for own in row]
    rows, top = math.ceil(len(sections) / 3), 4.2 if maps.grid else 5.5
    is_beside = len(sections) == 1
    figure = Figure(figsize=(13, 4.2 if is_beside else top + 3.5 * rows), layout="constrained")
    parts: Any = (
        figure.subfigures(1, 2, width_ratios=[2, 1.1])
        if is_beside
        else figure.subfigures(2, height_ratios=[top, 3.5 * rows or 0.01])
    )
    style = {"norm": PowerNorm(0.5, 0, max(maps.overview.max(), 25)), "cmap": "magma"}
    if maps.grid:
        panels = parts[0].subplots(1, 3)
        picture, *_ = (
            _projection(*pair, maps, style) for pair in zip(panels, _PLANES, strict=True)
        )
    else:
        panels = parts[0].add_subplot(projection="mollweide")
        marks = [(place, str(n)) for n, place in enumerate(maps.places, 1)]
        pixels = Pixels(math.isqrt(len(maps.overview) // 12))
        picture = draw_all_sky(panels, pixels, maps.overview, marks, style | {"rasterized": True})
    bar = tidy(parts[0].colorbar(picture, ax=panels, shrink=0.8))
    bar.set_label("a rough test statistic, for one source")
    for i, (number, section) in enumerate(sections, 1):
        panel = parts[1].add_subplot(rows, min(len(sections), 3), i)
        _zoom(panel, section, number, maps)
    return figure


def _projection(panel: Any, plane: tuple[int, int], maps: StatisticMaps, style: Any) -> Any:
    assert maps.grid
    grid, hidden = maps.grid, 3 - sum(plane)
    extent = [edge[d] for d in plane for edge in (grid.lower, grid.upper)]
    picture = panel.imshow(maps.overview.max(2 - hidden), origin="lower", extent=extent, **style)
    for number, place in enumerate(maps.places[:, plane], 1):
        panel.plot(*place, "o", mfc="none", mec="cyan", ms=14, mew=0.8)
        panel.annotate(str(number), place, (9, 7), textcoords="offset points", color="cyan")
    panel.set_title(f"the highest along {'xyz'[hidden]}")
    _name_axes(panel, plane, maps.units)
    return picture


def _name_axes(panel: Any, plane: tuple[int, int], units: str | None) -> None:
    for name, d in zip((panel.set_xlabel, panel.set_ylabel), plane, strict=True):
        name("xyz"[d] + (f" ({units})" if units else ""), parse_math=False)


def _zoom(panel: Any, section: Section, number: int, maps: StatisticMaps) -> None:
    from scipy import ndimage

    place = maps.places[number]
    middle = place[list(section.plane)] if maps.grid else np.zeros(2)
    along: Array = middle[:, None] + (section.along if maps.grid else np.degrees(section.along))
    values = ndimage.zoom(section.values - section.top, 8, order=3, mode="nearest")
    x, y = (np.linspace(own[0], own[-1], len(values)) for own in along)
    picture = panel.pcolormesh(x, y, values, cmap="magma", vmin=-20, rasterized=True)
    panel.figure.colorbar(picture, ax=panel, label="test statistic, less the highest", shrink=0.8)
    levels = {-fall: name for name, fall in _FALLS.items()}
    panel.clabel(panel.contour(x, y, values, list(levels), colors="cyan"), fmt=levels)
    panel.plot(*middle, "k+")
    panel.set(title=f"source {number + 1}, with {section.top:,.0f}", box_aspect=1)
    panel.locator_params(nbins=4)
    if maps.grid:
        _name_axes(panel, section.plane, maps.units)
        return
    longitude, latitude = angles_of(place)
    panel.invert_xaxis()
    panel.set_xlabel(f"degrees from longitude {longitude:.2f}°")
    panel.set_ylabel(f"degrees from latitude {latitude:.2f}°")
