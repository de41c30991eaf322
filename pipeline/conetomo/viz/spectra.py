"""An event store's energy spectrum and angles."""

from collections.abc import Mapping

from matplotlib.figure import Figure

from conetomo.model.arrays import Array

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
