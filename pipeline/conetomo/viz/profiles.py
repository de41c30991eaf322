"""What `measure` found: each region's total, or its profile, with the errors."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from conetomo.errors import plain


def draw_measures(rows: Sequence[Mapping[str, Any]], unit: str, length: str | None) -> Figure:
    figure = Figure(figsize=(8, 4.5), layout="constrained")
    panel = figure.add_subplot()
    names = [
        plain(row["region"]) + (f", {row['line']:g} keV" if "line" in row else "") for row in rows
    ]
    if "profile" not in rows[0]:
        totals, errors = (np.array([row[name] for row in rows]) for name in ("total", "error"))
        panel.bar(range(len(rows)), totals, yerr=errors, capsize=4)
        panel.set_xticks(range(len(rows)), names, parse_math=False)
        panel.set(xlabel="region", ylabel=unit)
        return figure
    for row, name in zip(rows, names, strict=True):
        at, totals, errors = (np.array(row["profile"][n]) for n in ("position", "total", "error"))
        (curve,) = panel.plot(at, totals, label=name.replace("$", r"\$"))
        panel.fill_between(
            at, totals - errors, totals + errors, color=curve.get_color(), alpha=0.25
        )
        for percent in (80, 50):
            if (place := row[f"falls_to_{percent}"]) is not None:
                point, error = (
                    (place, percent / 100 * totals.max()),
                    row[f"falls_to_{percent}_error"],
                )
                panel.errorbar(*point, xerr=error, fmt="o", color="black", ms=4, capsize=3)
                text = f"{percent}% at {place:.4g} ± {error:.2g}"
                panel.annotate(text, point, (8, 4), textcoords="offset points", fontsize="small")
    panel.set_xlabel("position" + (f" ({plain(length)})" if length else ""), parse_math=False)
    panel.set(ylabel=f"{unit} in a step, ± one standard deviation", ylim=(0, None))
    panel.legend(title="region")
    return figure
