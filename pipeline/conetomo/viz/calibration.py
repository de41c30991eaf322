"""The ARM and the spectrum of a known source, before and after a calibration."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from conetomo.model.arrays import Array


def draw_calibration(
    arm: Sequence[Array], fwhms: Sequence[float], sums: Sequence[Array], line: float
) -> Figure:
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    count = 2 * int(np.clip(len(arm[0]) ** 0.5 / 2, 15, 70))
    reach = min(max(4 * max(fwhms), 1.5 * float(np.nanquantile(np.abs(arm[0]), 0.6))), 180)
    for label, values, fwhm, energies in zip(("before", "after"), arm, fwhms, sums, strict=True):
        counts, edges = np.histogram(values[np.isfinite(values)], count, (-reach, reach))
        left.stairs(
            counts / np.diff(edges) / len(values), edges, label=f"{label}: FWHM {fwhm:.3g}°"
        )
        counts, edges = np.histogram(energies, 2 * count, (0.7 * line, 1.2 * line))
        right.stairs(counts / np.diff(edges) / len(values), edges, label=label)
    left.set(xlabel="ARM (degrees)", ylabel="fraction of the events for each degree")
    right.set(xlabel="summed deposits (keV)", ylabel="fraction of the events for each keV")
    for panel, place in ((left, 0), (right, line)):
        panel.axvline(place, c="0.4", ls="--", lw=0.8)
        panel.margins(x=0)
        panel.legend(frameon=False, loc="upper left")
    figure.suptitle(f"Calibration at {line:g} keV, from {len(arm[0]):,} events")
    return figure
