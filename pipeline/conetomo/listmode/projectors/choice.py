"""Which projector a run takes."""

from conetomo.errors import InputError, suggestion
from conetomo.listmode.projectors.cells import Cells
from conetomo.listmode.projectors.matrix import Matrix
from conetomo.listmode.survey import Survey
from conetomo.runtime.compute import timed

PROJECTORS = ("auto", "exact", "factorised", "pyramid")
# If an exact pass takes fewer nanoseconds than this on one core, no approximation is worth making.
# With a background the limit is a tenth, since such fits take many more passes.
QUICK_PASS = 1e9
# When the factorised projector is asked for, a cell has charts even if they cost this much more.
_INSISTING = 30.0
# The camera stands among the voxels if more than this fraction of the vertices do.
AMONG = 0.2


def check_projector(name: str) -> str:
    if name not in PROJECTORS:
        close = suggestion(str(name), PROJECTORS)
        raise InputError(f"`--projector` is one of {', '.join(PROJECTORS)}; got {name!r}.{close}")
    return name


def choose_projector(
    asked: str, matrix: Matrix, survey: Survey, subsets: int, allows_pyramid: bool = True
) -> tuple[str, Cells]:
    """Its name and its cells. They do not depend on the workers, so the image does not either."""
    facts = (matrix, survey.sample, survey.measured)
    exact, quick = Cells.none(*facts), QUICK_PASS / (10 if matrix.response else 1)
    if asked == "exact" or (asked == "auto" and exact.cost < quick):
        return "exact", exact
    has_series = matrix.projector.has_series  # which the charts cannot hold
    if asked == "pyramid" or (asked == "factorised" and has_series):
        return "pyramid", Cells.pyramid(*facts)
    choices = {}
    if not has_series:
        with timed("group"):
            choices["factorised"] = Cells.of(*facts, subsets, _INSISTING if asked != "auto" else 1)
    is_among = has_series or survey.fraction_within(matrix.projector.grid) > AMONG
    if asked == "auto" and allows_pyramid and is_among:
        choices["pyramid"] = Cells.pyramid(*facts)
    best = min(choices, key=lambda name: choices[name].cost, default=None)
    if best is None or (asked == "auto" and choices[best].cost > 0.7 * exact.cost):
        return "exact", exact
    return best, choices[best]
