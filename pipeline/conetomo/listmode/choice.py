"""Which projector a run takes, and how far that is from the exact one."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np

from conetomo.errors import InputError, suggestion
from conetomo.listmode.assumptions import EventModel
from conetomo.listmode.grouping import Grouping
from conetomo.listmode.lattice import Voxels
from conetomo.listmode.passes import Passes
from conetomo.listmode.projectors.cells import Cells
from conetomo.listmode.projectors.layout import ByCell
from conetomo.listmode.system import Image
from conetomo.runtime.compute import timed
from conetomo.store.paths import Place

PROJECTORS = ("auto", "exact", "factorised")
# An exact pass that is shorter than this on one core, in nanoseconds, is not worth any error.
# With a background the limit is a tenth, since such fits take many more passes.
_WORTH = 1e9
# When the factorised projector is asked for, a cell has charts even if they cost this much more.
_INSISTING = 30.0
# The error is measured on about a pass's worth of exact projections, within these counts.
_SAMPLE = (50, 1000)


def asked_for(options: Mapping[str, Any]) -> str:
    name = options.get("projector", "auto")
    if name not in PROJECTORS:
        close = suggestion(str(name), PROJECTORS)
        raise InputError(f"`--projector` is one of {', '.join(PROJECTORS)}; got {name!r}.{close}")
    return name


@dataclass(frozen=True)
class Choice:
    """It rests on the events and the model alone, so that any workers give the same image."""

    name: str
    model: EventModel
    cells: Cells
    subsets: int

    @classmethod
    def of(cls, asked: str, model: EventModel, subsets: int = 1) -> "Choice":
        facts = (model.matrix, model.survey.sample, model.survey.measured)
        exact = Cells.none(*facts)
        worth = _WORTH / (10 if model.matrix.response else 1)
        if asked == "exact" or (asked == "auto" and exact.cost < worth):
            return cls("exact", model, exact, subsets)
        with timed("group"):
            cells = Cells.of(*facts, subsets, _INSISTING if asked == "factorised" else 1)
        if asked == "auto" and cells.cost > 0.7 * exact.cost:
            return cls("exact", model, exact, subsets)
        return cls("factorised", model, cells, subsets)

    def system(self, folder: Place | None = None, progress: bool = False) -> Passes:
        """`folder` is one that all the workers see, for events that do not fit in their memory."""
        model, holding = self.model, self.model.holding()
        sensitivity = holding.filled(model.sensitivity)
        if not (np.isfinite(sensitivity).all() & (sensitivity.min() >= 0) & sensitivity.any()):
            raise InputError(
                "The sensitivity must be finite, not negative, and not zero on all the grid."
            )
        layout = ByCell(model.matrix, self.cells, len(holding.spans()))
        return self._passes(
            Grouping(model.rows, layout, folder, progress), self.subsets, sensitivity
        )

    def _passes(self, grouping: Grouping, subsets: int, sensitivity: Image) -> Passes:
        return Passes.of(
            grouping,
            subsets,
            holding=self.model.holding(),
            sensitivity=sensitivity,
            lattice=Voxels(self.model.matrix.projector.grid),
            background_sensitivity=self.model.background_sensitivity(),
            model=self.model.matrix.model,
        )

    def attrs(self, image: Image) -> dict[str, Any]:
        """The error is the relative L2 difference of the image's projections on a sample."""
        if self.name == "exact":
            return {"projector": self.name}
        matrix = self.model.matrix
        affordable = max(self.cells.cost, _WORTH) / self.cells.event_costs[-1]
        sample = self.model.survey.some(int(np.clip(affordable, *_SAMPLE)))
        rows = da.from_array(sample, -1, name=False)
        both = (self.cells, Cells.none(matrix, self.model.survey.sample, len(rows)))
        layouts = (ByCell(matrix, cells, len(self.model.holding().spans())) for cells in both)
        systems = (self._passes(Grouping(rows, own, None, False), 1, None) for own in layouts)
        found, wanted = (system.forward(image) for system in systems)
        return {
            "projector": self.name,
            "projector_cells": len(self.cells.atlases),
            "projector_error": float(
                np.linalg.norm(found - wanted) / (np.linalg.norm(wanted) or 1)
            ),
            "share_by_exact": self.cells.exact_share,
        }
