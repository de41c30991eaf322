"""Facts as aligned text, or as JSON."""

import json
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

_SUMMARY = (
    *("kind", "sizes", "values", "units", "bounds", "method", "smoothing", "iterations"),
    *("input_format", "events_read", "events_kept", "events_dropped"),
    *("events_used", "events_missing_the_grid"),
)


def summarise(out: Path, facts: Mapping[str, Any], started: float) -> None:
    """The main facts of a store that was just written."""
    seconds = round(time.monotonic() - started, 1)
    show(
        {"wrote": out, **{key: facts[key] for key in _SUMMARY if key in facts}, "seconds": seconds}
    )


def show(facts: Mapping[str, Any], as_json: bool = False) -> None:
    if as_json:
        print(json.dumps(facts, indent=2, default=str))
        return
    width = max(map(len, facts))
    for name, fact in facts.items():
        label = name.replace("_", " ").replace(" l2 ", " L2 ")
        for line in _lines(name, fact):
            print(f"{label:{width}}  {line}")
            label = ""


def _lines(name: str, fact: Any) -> list[str]:
    if name == "events_dropped" and isinstance(fact, Mapping):
        return [str(sum(fact.values())), *(f"  {count} {reason}" for reason, count in fact.items())]
    if isinstance(fact, Mapping) and set(fact) == {"counts", "edges"}:
        counts, edges = fact["counts"], fact["edges"]
        scale = 40 / max(*counts, 1)
        return [
            f"{low:7.5g} to {high:<7.5g} {count:>9} {'#' * round(count * scale)}".rstrip()
            for count, low, high in zip(counts, edges, edges[1:], strict=False)
        ]
    return [_text(fact)]


def _text(fact: Any) -> str:
    if isinstance(fact, Mapping):
        return ", ".join(f"{key} {_text(value)}" for key, value in fact.items())
    if isinstance(fact, list | tuple):
        return ", ".join(map(_text, fact if len(fact) <= 6 else [*fact[:2], "...", *fact[-2:]]))
    return f"{fact:.6g}" if isinstance(fact, float) else str(fact)
