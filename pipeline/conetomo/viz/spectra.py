"""Spectra: the energies and angles of events, and the energies of places in an image."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from conetomo.errors import plain
from conetomo.model.arrays import Array
from conetomo.model.sky import SkyImage, angles_of, direction_of
from conetomo.viz.peaks import peak_radius, peaks_of

_LABELS = {"energy": "energy (keV)", "angle": "scattering angle (degrees)"}


def draw_spectra(histograms: Mapping[str, tuple[Array, Array]], events: int) -> Figure:
    figure = Figure(figsize=(11, 4), layout="constrained")
    for panel, (name, (counts, edges)) in zip(
        figure.subplots(1, 2), histograms.items(), strict=True
    ):
        panel.stairs(counts, edges, fill=True)
        panel.set(xlabel=_LABELS[name], ylabel="events in a bin")
        if name == "energy":  # a line would hide the continuum
            panel.set(yscale="log", ylim=(0.5, None))
        panel.grid(alpha=0.3)
    figure.suptitle(f"{events:,} events")
    return figure


def draw_source_spectra(edges: Array, spectra: Mapping[str, Array], unit: str, panel: Any) -> None:
    """`spectra` has each place's sum in each bin."""
    for name, values in spectra.items():
        panel.stairs(values / np.diff(edges), edges, lw=1.8, label=plain(name).replace("$", r"\$"))
    panel.set(xlabel=_LABELS["energy"], ylim=(0, None), title="the spectrum")
    panel.set_ylabel(f"{plain(unit)} in a keV", parse_math=False)
    panel.grid(alpha=0.3)
    if spectra:
        panel.legend()


def of_peaks(sky: SkyImage, at: Sequence[float] | None, radius: float | None) -> dict[str, Array]:
    """The spectra round that direction, or else round each peak."""
    whole = sky.summed()
    places = [peak.direction for peak in peaks_of(whole.values.values[0], whole)]
    radius, found = radius or peak_radius(sky), {}
    for direction in places if at is None else [direction_of(at, "`--at`")]:
        near = sky.pixels.vectors @ direction > np.cos(max(np.radians(radius), sky.pixels.side))
        longitude, latitude = angles_of(direction)
        name = f"within {radius:g}° of {longitude:.1f}°, {latitude:.1f}°"
        found[name] = sky.values.values[:, near].sum(axis=1)
    return found or {"all the sky": sky.values.values.sum(axis=1)}
