"""Scatter in the object, for the system model and for the summary."""

from dataclasses import dataclass

import numpy as np

from conetomo.camera.detection import GAIN_ERROR
from conetomo.camera.object_scatter import ObjectScatter, passing_fraction
from conetomo.camera.transmission import Attenuation
from conetomo.listmode.model.instrument import Instrument
from conetomo.listmode.survey import Survey
from conetomo.model import column
from conetomo.model.arrays import Array
from conetomo.model.grid import Grid

# The paths through the object are taken to so many vertices, from at most so many voxels.
_VERTICES, _SOURCES = 48, 600


@dataclass(frozen=True)
class Scattering:
    """`attenuation` is the true one. `passing` is as in `ObjectScatter`, for each line.
    `is_absent` says that the events were simulated without scatter.
    """

    attenuation: Attenuation
    lines: tuple[float, ...]
    passing: tuple[float, ...]
    vertices: Array
    is_absent: bool

    @classmethod
    def of(
        cls,
        instrument: Instrument,
        survey: Survey,
        attenuation: Attenuation,
        lines: tuple[float, ...],
    ) -> "Scattering":
        rows, passing = survey.some(2000), []
        detection = instrument.response(survey, None).detection
        errors = detection.errors(detection.completed(rows)) if detection else None
        for line in lines:
            nearest = np.argsort(np.abs(rows[:, column.DEPOSIT] - line))[: len(rows) // 10 + 1]
            sigma = np.median(errors.sum_sigma(line)[nearest]) if errors else GAIN_ERROR * line
            passing.append(passing_fraction(line, instrument.window_of(line), sigma))
        return cls(
            attenuation,
            lines,
            tuple(passing),
            survey.some(_VERTICES)[:, column.VERTEX],
            instrument.has_no_scatter,
        )

    def effective(self) -> Attenuation:
        """The attenuation by the collisions that do take a photon out of the window."""
        left = 1 - np.array(self.passing, np.float32)
        return Attenuation(
            self.attenuation.values * left[:, None, None, None], self.attenuation.grid
        )

    def before_the_image(self, grid: Grid) -> tuple[ObjectScatter, ...]:
        """For activity that fills the body, as far as that lies in the grid."""
        coarse = Grid(tuple(min(size, 24) for size in grid.size), grid.lower, grid.upper)
        body = np.minimum(self.attenuation.relative(coarse), 1) + 1e-6
        return self.of_activity(np.broadcast_to(body, (len(self.lines), *body.shape)), coarse)

    def of_activity(self, images: Array, grid: Grid) -> tuple[ObjectScatter, ...]:
        """For an image of each line. Its voxels are drawn by what they emit."""
        found, steps = [], (np.arange(_SOURCES) + 0.5) / _SOURCES
        for number, (line, image) in enumerate(zip(self.lines, images, strict=True)):
            ends = np.cumsum(np.maximum(image, 0), dtype=float)
            voxels, counts = np.unique(np.searchsorted(ends, steps * ends[-1]), return_counts=True)
            indices = np.column_stack(np.unravel_index(voxels, image.shape)[::-1])
            sources = (grid.lower + (indices + 0.5) * grid.spacing, counts)
            how = (self.passing[number], self.vertices, sources)
            found.append(ObjectScatter.of(self.attenuation, number, line, *how))
        return tuple(found)
