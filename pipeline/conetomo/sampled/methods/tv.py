"""Method `tv`: the image with the least total variation that explains the reduced data."""

from collections.abc import Mapping
from typing import Any

from conetomo.errors import InputError
from conetomo.model.data import ConeData
from conetomo.model.request import factor, whole_number
from conetomo.sampled.checking import missing_angles
from conetomo.sampled.inversion import Solution, ThroughG
from conetomo.sampled.kernels.degrees import highest_degree
from conetomo.sampled.methods.harmonic import fit_settings, fitted
from conetomo.sampled.stages import harmonic
from conetomo.sampled.stages.reduce import axis_count, reduce
from conetomo.sampled.stages.smoothing import Smoothed, choose_smoothing
from conetomo.sampled.stages.solver import Penalty
from conetomo.sampled.stages.variation import penalised_image

# With axes that give a lower degree than this, the paper's reduction keeps more detail.
_LEAST_DEGREE = 32


class TotalVariation(ThroughG):
    def check(self, options: Mapping[str, Any]) -> dict[str, Any]:
        """Cone data is reduced as by `harmonic`. A degree of 0 asks for the paper's way."""
        data, degree = self.data, options.get("degree")
        if degree is not None and not isinstance(data, ConeData):
            raise InputError("`--degree` is for cone data only. Leave it out.")
        if isinstance(data, ConeData) and degree != 0:
            settings = fit_settings(options, self.grid)
            self.any_axes = bool(degree) or _gains_from_a_fit(data, settings["axes"])
        else:
            settings = {"axes": axis_count(data, options.get("axes")), "degree": degree}
        return settings | {
            "tv_weight": factor("tv_weight", options.get("tv_weight")),
            "signed": "signed" in options,
            "iterations": whole_number("iterations", options.get("iterations"), 200, 100_000),
        }

    def reduce(self) -> Smoothed:
        data, grid, axes = self.data, self.grid, self.settings["axes"]
        if not (self.any_axes and isinstance(data, ConeData)):
            return choose_smoothing(reduce(data, axes), grid, self.smoothing)
        if axes is None:  # fewer than `harmonic` takes, since the penalty leaves no streaks
            axes = harmonic.axis_count(data, grid)
            axes = axes if data.ndim == 2 else max(axes // 4, 2000)
        # Its image is sharper than that of `harmonic`, and would show a quick fit's error.
        return fitted(data, grid, self.smoothing, axes, self.settings["degree"], is_quick=False)

    def invert(self) -> Solution:
        """Minimise misfit(R_β f ∗ h, G) + weight × ∫ |∇f|."""
        if self.grid.ndim > 3 or min(self.grid.size) < 4:
            raise InputError(
                "Method 'tv' fits the whole object, on a 2D or 3D grid of at least 4 voxels a "
                "side. For a slice, or more dimensions, use 'radon'."
            )
        reduced = self.reduce()
        penalty = Penalty(*(self.settings[name] for name in ("tv_weight", "signed", "iterations")))
        image, count = penalised_image(reduced, self.grid, penalty)
        # The estimates of the image's errors are those of the linear formula.
        kept = {n: f for n, f in reduced.figures.items() if not n.startswith(("image", "relative"))}
        return image, {"smoothing": reduced.length, **kept, "iterations": count}

    def attrs(self) -> dict[str, Any]:
        return super().attrs() | {name: self.settings[name] for name in ("tv_weight", "signed")}

    def caution(self) -> str:
        """None, since the penalty makes up for planes that no vertex lies in."""
        return ""


def _gains_from_a_fit(data: ConeData, axes: int | None) -> bool:
    if data.ndim > 3:
        return False
    most = highest_degree(data.directions, data.angles, len(data.vertices))
    return bool(axes or missing_angles(data)) or most >= _LEAST_DEGREE
