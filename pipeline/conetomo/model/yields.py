"""From the photons of a line to the decays of its nuclide."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from conetomo.errors import InputError


def yields_of(
    given: Any, lines: Sequence[float], value_units: str | None, is_continuous: bool
) -> dict[Any, float]:
    """By line, or for None if there is only one; and nothing if none is given."""
    if given is None:
        return {}
    if is_continuous:
        raise InputError("`--yield` is for lines, and this is a continuous spectrum.")
    if value_units != "photons/s":
        raise InputError(
            "`--yield` needs photons a second, which only a volume and a physical camera give. "
            "A far source emits its flux times 4π r²."
        )
    try:
        yields = np.array(given, float, ndmin=1)
    except (TypeError, ValueError):
        yields = np.zeros(1)
    if yields.shape != (len(lines) or 1,) or not np.all((yields > 0) & (yields <= 2)):
        raise InputError(
            "`--yield` takes the photons from one decay, such as 0.851 and not 85.1, for each of "
            f"the {len(lines) or 1} lines from the lowest on; got {given}."
        )
    return dict(zip(list[Any](lines) or [None], yields.tolist(), strict=True))


def with_becquerels(
    row: dict[str, Any], yields: dict[Any, float], value: str, error: str
) -> dict[str, Any]:
    if not yields:
        return row
    photons, names = yields[row.get("line")], {value: "becquerels", error: "becquerels_error"}
    names["upper_limit"] = "becquerels_upper_limit"
    return row | {new: row[old] / photons for old, new in names.items() if old in row}
