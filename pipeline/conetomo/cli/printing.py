"""Facts as aligned text, or as JSON."""

import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

from conetomo.errors import plain
from conetomo.model.sizes import size_text

_BYTES = (
    *("bytes_to_read", "peak_memory_a_worker", "memory_limit"),
    *("output_size", "disk_needed", "disk_free"),
)
_PEAK_UNITS = {
    "line": "keV",
    **dict.fromkeys(("longitude", "latitude", "within"), "deg"),
    "flux": "photons/cm²/s",
}
_SUMMARY = (
    *("kind", "sizes", "values", "shards", "units", "bounds", "method", "smoothing", "iterations"),
    *(
        "frame",
        "nside",
        "response",
        "peaks",
        "lines",
        "energy_bins",
        "value_units",
        "photons_per_second",
        "exposure",
        "earth",
        "track",
        "mask",
        "attenuation_map",
        "attenuation_units",
        "in_the_object",
        "weight",
        "fit",
        "last_log_likelihood",
    ),
    *("background", "camera", "materials", "degree", "noise", "resolution", "suggestion"),
    *(
        "input_variable",
        "input_angle_unit",
        "input_format",
        "events_read",
        "events_kept",
        "events_dropped",
    ),
    *(
        "events_used",
        "events_starting_with_a_pair",
        "events_off_the_peak",
        "events_missing_the_grid",
    ),
    *("projector", "projector_cells", "projector_error", "share_by_exact"),
)


def summarise(
    out: str, facts: Mapping[str, Any], stages: Mapping[str, float], seconds: float
) -> None:
    """The main facts of a store that was just written, and the time that it took."""
    chosen = {"wrote": out, **{key: facts[key] for key in _SUMMARY if key in facts}}
    if stages:
        chosen["seconds_by_stage"] = {stage: round(spent, 1) for stage, spent in stages.items()}
    show(chosen | {"seconds": round(seconds, 1)})


def show_plan(plan: Mapping[str, Any]) -> None:
    facts = {k: size_text(v) if k in _BYTES else v for k, v in plan.items() if k != "reason"}
    del facts["stages"]
    for stage in plan["stages"]:
        facts[f"  {stage['name']}"] = (
            f"{stage['tasks']} tasks, {size_text(stage['memory'])} a worker"
        )
    show(facts | {"fits": "yes" if facts.pop("fits") else "no"})


def show(facts: Mapping[str, Any], as_json: bool = False, units: Mapping[str, str] = {}) -> None:
    """`units` are those of the facts, and of the columns of their tables, by name."""
    if as_json:
        print(json.dumps(facts, indent=2, default=str))
        return
    width = max(map(len, facts))
    for name, fact in facts.items():
        label = name.replace("_", " ").replace(" l2 ", " L2 ").replace("log like", "log-like")
        for line in _lines(name, fact, units):
            print(plain(f"{label:{width}}  {line}"))
            label = ""


def show_rows(rows: Sequence[Mapping[str, Any]], units: Mapping[str, str]) -> None:
    """A table of values ± errors, and then one for each profile or spectrum."""
    tables = [("", [_with_errors(row) for row in rows])] if rows else []
    for number, row in enumerate(rows, 1):
        owner = f"region {row['region']}" if "region" in row else f"source {number}"
        owner += f", at {row['line']:g} keV" if "line" in row else ""
        for name, own in row.items():
            if isinstance(own, Mapping):
                steps = (
                    dict(zip(own, step, strict=True)) for step in zip(*own.values(), strict=True)
                )
                tables.append((f"The {name} of {owner}:", list(map(_with_errors, steps))))
    for title, table in tables:
        print(*map(plain, [title] * bool(title) + _table(table, units)), "", sep="\n")


def _with_errors(row: Mapping[str, Any]) -> dict[str, Any]:
    """Each value is rounded to the second digit of its error."""
    errors = {name[:-6]: own for name, own in row.items() if name.endswith("_error")}
    errors |= {"total": row["error"]} if "error" in row else {}
    errors |= {
        name: own[d] ** 0.5
        for d, (name, own) in enumerate(zip("xyz", row.get("covariance", ()), strict=False))
    }
    cells = {}
    for name, value in row.items():
        if name.endswith("error") or isinstance(value, Mapping | list):
            continue
        if value is not None and errors.get(name):
            cells[name] = _measured(value, errors[name])
        elif isinstance(value, float):
            digits = (
                6 if name in ("longitude", "latitude", "line", "energy", "position", *"xyz") else 3
            )
            cells[name] = f"{float(f'{value:.{digits}g}'):z.6g}"
        else:
            cells[name] = "none" if value is None else value
    return cells


def _measured(value: float, error: float) -> str:
    power = math.floor(math.log10(max(abs(value), error)))
    power *= not (-3 < power < 5 and error < 100)
    places = max(1 - math.floor(math.log10(error)) + power, 0)
    text = f"{value / 10**power:z.{places}f} ± {error / 10**power:.{places}f}"
    return f"({text})e{power}" if power else text


def _lines(name: str, fact: Any, units: Mapping[str, str]) -> list[str]:
    if name == "events_dropped" and isinstance(fact, Mapping):
        return [str(sum(fact.values())), *(f"  {count} {reason}" for reason, count in fact.items())]
    if name in ("energy_bins", "photons_per_second") and isinstance(fact, list):
        return [", ".join(map(_text, fact))]
    if name == "materials" and isinstance(fact, list):
        return list(map(str, fact))
    if name in ("peaks", "by_lever", "by_angle", "changes", "efficiency") and isinstance(
        fact, list
    ):
        limits = dict.fromkeys(("from", "to"), units.get(name, ""))
        return _table(fact, {**_PEAK_UNITS, **units, **limits}) if fact else ["none"]
    if isinstance(fact, Mapping) and set(fact) == {"counts", "edges"}:
        counts, edges = fact["counts"], fact["edges"]
        scale = 40 / max(*counts, 1)
        return [
            f"{low:7.5g} to {high:<7.5g} {count:>9} {'#' * round(count * scale)}".rstrip()
            for count, low, high in zip(counts, edges, edges[1:], strict=False)
        ]
    return [f"{_text(fact)} {units[name]}" if name in units else _text(fact)]


def _table(rows: Sequence[Mapping[str, Any]], units: Mapping[str, str]) -> list[str]:
    cells = [
        [
            f"{name[12:]}%" if name.startswith("containment_") else name.replace("_", " ")
            for name in rows[0]
        ]
    ]
    cells += [[units.get(name, "") for name in rows[0]]] * bool(units.keys() & rows[0].keys())
    cells += [[_text(value) for value in row.values()] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  ".join(map(str.rjust, row, widths)).rstrip() for row in cells]


def _text(fact: Any) -> str:
    if isinstance(fact, Mapping):
        return ", ".join(f"{key} {_text(value)}" for key, value in fact.items())
    if isinstance(fact, list | tuple):
        return ", ".join(map(_text, fact if len(fact) <= 6 else [*fact[:2], "...", *fact[-2:]]))
    return f"{fact:z.6g}" if isinstance(fact, float) else str(fact)
