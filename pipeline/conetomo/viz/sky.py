"""A map of the sky: all of it in Mollweide's projection, or a zoom round one direction.

Longitude grows to the left, as it does for someone who looks out from the camera.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from conetomo.errors import InputError, plain
from conetomo.model.arrays import Array
from conetomo.model.sky import Pixels, SkyImage, angles_of, direction_of, unit_vectors
from conetomo.viz.peaks import Peak, peaks_of
from conetomo.viz.sections import Panel, check_scale, norm_of, stacked, tidy

# A direction, and its label.
Mark = tuple[Array, str]
_RADIUS = 20.0
# The sine of the latitude from which on a source counts as near a pole.
_POLAR = 0.9


def draw_sky(
    sky: SkyImage,
    at: Sequence[float] | None,
    radius: float | None,
    scale: str | None,
    more: Sequence[Panel] = (),
) -> Figure:
    scale, is_zoom = check_scale(scale or "sqrt"), at is not None or radius is not None
    if radius is not None and not 0 < radius <= 90:
        raise InputError(f"`--radius` must be above 0 and at most 90 degrees; got {radius}.")
    middle = None if at is None else direction_of(at, "`--at`")
    rows, frame = sky.values.values, "Galactic" if sky.is_galactic else "the camera's frame"
    figure, places = stacked(7.5 if is_zoom else 11, [6 if is_zoom else 5.4] * len(rows), more)
    for number, (values, place) in enumerate(zip(rows, places, strict=True)):
        panel = place.add_subplot(projection=None if is_zoom else "mollweide")
        peaks, finite = peaks_of(values, sky), values[np.isfinite(values)]
        style = {"norm": norm_of(finite, scale), "cmap": "magma", "rasterized": True}
        if is_zoom:
            top = (
                peaks[0].direction if peaks else sky.pixels.vectors[np.nan_to_num(values).argmax()]
            )
            picture = _zoom(
                panel,
                sky,
                values,
                peaks,
                top if middle is None else middle,
                radius or _RADIUS,
                style,
            )
        else:
            picture = draw_all_sky(panel, sky.pixels, values, list(map(_marked, peaks)), style)
        unit = sky.attrs.get("value_units", "counts" if "log_likelihood" in sky.attrs else "value")
        tidy(place.colorbar(picture, shrink=0.7)).set_label(
            f"{plain(unit)} in a pixel", parse_math=False
        )
        parts = [f"{sky.lines[number]:g} keV"] if sky.lines else []
        parts += [
            frame,
            f"nside {sky.pixels.nside}",
            *(f"{n} {sky.attrs[n]}" for n in ("method",) if n in sky.attrs),
        ]
        panel.set_title(plain(", ".join(parts)), parse_math=False)
    return figure


def draw_all_sky(
    panel: Any, pixels: Pixels, values: Array, marks: Sequence[Mark], style: Any
) -> Any:
    x, y = np.linspace(-np.pi, np.pi, 721), np.linspace(-np.pi / 2, np.pi / 2, 361)
    middles = np.meshgrid(*(np.degrees(edges[1:] + edges[:-1]) / 2 for edges in (-x, y)))
    frame = _frame_for([direction for direction, _ in marks])
    shown = values[pixels.containing(unit_vectors(*middles) @ frame.T)]
    picture = panel.pcolormesh(x, y, shown, **style)
    for direction, label in marks:
        _mark(panel, label, *_on_page(direction, frame))
    if np.array_equal(frame, np.eye(3)):
        ticks = np.arange(-120, 121, 60)
        panel.set_xticks(np.radians(ticks), [f"{-tick % 360}°" for tick in ticks], color="0.8")
        panel.set_yticks(np.radians([-60, -30, 0, 30, 60]))
        panel.grid(alpha=0.25)
    else:
        _draw_graticule(panel, frame)
    return picture


def _frame_for(sources: Sequence[Array]) -> Array:
    """Columns of the directions at the map's middle, 90° to its left, and at its top.

    The projection smears whatever lies on its edge, as the poles do. So a pole with a source near
    it is put in the middle, turned so that the other sources keep away from the edge.
    """
    polar = next((own for own in sources if abs(own[2]) > _POLAR), None)
    if polar is None:
        return np.eye(3)
    middle = np.array([0, 0, np.sign(polar[2])])
    tops = unit_vectors(np.array([90.0, 180, 135, 45]), np.zeros(4))
    top = min(tops, key=lambda top: max(0.5, *(abs(own @ top) for own in sources)))
    return np.column_stack([middle, np.cross(top, middle), top])


def _on_page(directions: Array, frame: Array) -> tuple[Array, Array]:
    longitude, latitude = angles_of(directions @ frame)
    return np.radians((180 - longitude) % 360 - 180), np.radians(latitude)


def _draw_graticule(panel: Any, frame: Array) -> None:
    """The sky's own meridians and parallels, on a map that has a pole in its middle."""
    panel.set(xticks=[], yticks=[])
    turn, sign = np.linspace(0, 1, 721), frame[2, 0]
    curves = [unit_vectors(360 * turn, 0 * turn + latitude) for latitude in range(-60, 61, 30)]
    curves += [unit_vectors(0 * turn + at, 150 * turn - 75) for at in range(0, 360, 45)]
    for curve in curves:
        x, y = _on_page(curve, frame)
        x[np.abs(np.diff(x, prepend=x[0])) > 0.5] = np.nan  # where it crosses the map's edge
        panel.plot(x, y, color="white", lw=0.5, alpha=0.25)
    labels = [(at, 10 * sign, f"{at}°") for at in range(0, 360, 45)]
    labels += [(20, sign * at, f"latitude {sign * at:.0f}°") for at in (30, 60)]
    for longitude, latitude, text in labels:
        place = _on_page(unit_vectors(longitude, latitude), frame)
        panel.text(*place, text, color="0.8", fontsize="small", ha="center", va="center")


def _zoom(
    panel: Any,
    sky: SkyImage,
    values: Array,
    peaks: Sequence[Peak],
    middle: Array,
    radius: float,
    style: Any,
) -> Any:
    """Distances and bearings from the middle are true."""
    longitude, latitude = angles_of(middle)
    east, north = unit_vectors(longitude + 90, 0.0), unit_vectors(longitude, latitude + 90)
    x, y = np.meshgrid(*[np.radians(np.linspace(-radius, radius, 400))] * 2)
    apart = np.hypot(x, y)[..., None]
    directions = np.cos(apart) * middle + np.sinc(apart / np.pi) * (
        x[..., None] * east + y[..., None] * north
    )
    picture = panel.imshow(
        values[sky.pixels.containing(directions)],
        origin="lower",
        extent=[-radius, radius] * 2,
        **style,
    )
    for peak in peaks:
        place = np.array([peak.direction @ east, peak.direction @ north])
        place = np.degrees(
            place / np.sinc(np.arccos(np.clip(peak.direction @ middle, -0.99, 1)) / np.pi)
        )
        if np.abs(place).max() < radius and peak.direction @ middle > -0.9:
            _mark(panel, _marked(peak)[1], *place)
    panel.set(xlim=(radius, -radius), ylim=(-radius, radius))
    panel.set(
        xlabel=f"degrees from longitude {longitude:.2f}°",
        ylabel=f"degrees from latitude {latitude:.2f}°",
    )
    return picture


def _marked(peak: Peak) -> Mark:
    longitude, latitude = angles_of(peak.direction)
    return peak.direction, f"{longitude:.1f}°, {latitude:.1f}°: {peak.fraction:.0%}"


def _mark(panel: Any, label: str, x: Any, y: Any) -> None:
    panel.plot(x, y, "o", mfc="none", mec="cyan", ms=18, mew=0.8, clip_on=False)
    side = (
        -1
        if panel.transAxes.inverted().transform(panel.transData.transform((x, y)))[0] > 0.7
        else 1
    )
    how = {
        "textcoords": "offset points",
        "ha": "left" if side > 0 else "right",
        "annotation_clip": False,
    }
    panel.annotate(label, (x, y), (12 * side, 10), color="cyan", fontsize="small", **how)
