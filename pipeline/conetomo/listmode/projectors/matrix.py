"""What both projectors apply: the cones' geometry, the ARM kernel, and the transmission."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from conetomo.camera.arm_kernel import AREA
from conetomo.camera.cone_transmission import SERIES, mean_transmission, transmission_series
from conetomo.camera.response import Response, Terms
from conetomo.camera.scattering import klein_nishina
from conetomo.camera.transmission import Transmission, VertexCluster
from conetomo.listmode.kernels.cones import Projector
from conetomo.listmode.kernels.sorting import MIXTURE, PLAIN
from conetomo.model import column
from conetomo.model.arrays import Array

# The number of vertices that stand for a cluster.
_CLUSTER = 64
# The model in which each cone has the camera's transmission round it, and not a cluster's.
WITH_SERIES = "Gaussian cones with their transmission 1"


@dataclass(frozen=True)
class Matrix:
    """Without a `response`, an event is its one cone, and there is no background.

    `template` gives the background's column for some rows, and for their column if it were flat.
    The matrix `is_absolute` if it follows a physical camera's inverse-square law, in real units.
    Its flat background may then be a true flux from all directions, the same in each line.
    """

    projector: Projector
    response: Response | None = None
    transmission: Transmission | None = None
    template: Callable[[Array, Array], Array] | None = None
    is_absolute: bool = False
    has_flux_background: bool = False

    @property
    def model(self) -> str:
        """The name of the matrix's formula, which checkpoints record. Raise its number with any
        change.
        """
        if self.projector.has_series:
            return WITH_SERIES
        is_mixed = self.response and self.response.arm_kernel
        return "Mixtures of Gaussian cones 1" if is_mixed else "Gaussian cones 1"

    @property
    def lead(self) -> tuple[int, ...]:
        """The image's dimensions before z."""
        lines = len(self.response.lines) if self.response else 0
        return (lines,) if lines > 1 else ()

    @property
    def lines(self) -> int:
        return max(self.lead, default=1)

    @property
    def row(self) -> tuple[int, int]:
        """The shape of a sorted event."""
        if self.response is None:
            return 1, PLAIN
        return self.response.count, MIXTURE + len(
            self.projector.sigmas
        ) + SERIES * self.projector.has_series

    def terms(self, rows: Array) -> Terms:
        if self.response is None:
            return Terms(np.ascontiguousarray(rows)[:, None], np.empty((0, 0, 0), np.float32))
        return self.response.terms(rows)

    def background_column(self, rows: Array, terms: Terms, series: Array | None = None) -> Array:
        """The template's, or that of a source spread evenly over all directions."""
        if self.response is None:
            return np.empty(0)
        values, chances = self.flat_column(terms, self.has_flux_background), terms.weights.sum(-1)
        if self.has_flux_background and not self.template:
            values *= mean_transmission(self.series(rows, terms) if series is None else series)
        flat = (values * chances).sum(axis=1) + values[:, 0] * ~chances.any(axis=1)
        return self.template(rows, flat) if self.template else flat

    def flat_column(self, terms: Terms, is_flux: bool) -> Array:
        """For each cone, before its probability. If it is no flux, it comes from the grid."""
        projector, cones = self.projector, terms.cones
        values = AREA / 2 * np.maximum(np.sin(cones[..., column.ANGLE]), 0.05)
        if projector.klein_nishina:
            values *= klein_nishina(np.cos(cones[..., column.ANGLE]), cones[..., column.ENERGY])
        if is_flux:
            return values
        squares = np.square(cones[..., column.VERTEX] - projector.grid.center).sum(axis=-1)
        squares += np.square(projector.grid.extent).sum() / 12
        return values * (squares / projector.distance**2) ** (projector.k / 2 - 1)

    def background_of(self, rows: Array) -> Array:
        return self.background_column(rows, self.terms(rows))

    def series(self, rows: Array, terms: Terms) -> Array:
        """The camera's transmission round each cone, in the scale of this matrix's rows."""
        assert self.response
        if self.projector.has_series:
            return transmission_series(self.response, rows, terms, self.projector.distance)
        if not (self.transmission and self.transmission.camera):
            return transmission_series(replace(self.response, detection=None), rows, terms)
        series = transmission_series(self.response, rows, terms, self.projector.distance)
        for number, line in enumerate(self.transmission.lines):
            means = self.transmission.mean_in_camera(rows, line)
            series[:, number :: self.lines] /= np.sqrt(means)[:, None, None]
        return series

    def background_fraction(self, sample: Array) -> float:
        """The events from the background for each from a voxel as bright, within the sample's
        angles.
        """
        angles, energy = sample[:, column.ANGLE], np.median(sample[:, column.ENERGY])
        if self.response and self.response.has_tails:  # the geometry then gives better angles
            rays = self.projector.grid.center - sample[:, column.VERTEX]
            along = (rays * sample[:, column.AXIS]).sum(axis=1) / np.linalg.norm(rays, axis=1).clip(
                1e-9
            )
            angles = np.arccos(along.clip(-1, 1))
        cosines = np.linspace(np.cos(angles.max()), np.cos(angles.min()), 200)
        fraction = max(np.ptp(cosines) / 2, 0.05)
        if self.projector.klein_nishina:
            own = klein_nishina(np.cos(angles), energy)
            fraction *= klein_nishina(cosines, energy).mean() * np.mean(1 / own)
        return float(fraction)

    @property
    def has_measured_background(self) -> bool:
        """Whether the background's column is complete, and owes nothing to the object's shadow."""
        return bool(self.template) or self.has_flux_background

    def cluster(self, sample: Array) -> VertexCluster | None:
        """The cluster of some events that lie together, if the model has a transmission."""
        if self.transmission is None:
            return None
        some = sample[np.random.default_rng(0).permutation(len(sample))[:_CLUSTER]]
        camera = self.transmission.camera
        views = (
            np.nan_to_num(some[:, column.VIEW]) if camera and camera.view else np.zeros(len(some))
        )
        return VertexCluster(some[:, column.VERTEX], views.astype(int))


@dataclass
class TransmissionCache:
    """The transmission to each cluster. It is worked out on the worker that first needs it, and
    kept. A flat background is taken to pass through the object, unless it `is_measured`.
    """

    transmission: Transmission | None
    clusters: dict[int, VertexCluster | None]
    is_measured: bool = False
    _known: dict[int, tuple[Array, float]] = field(default_factory=dict)

    @cached_property
    def places(self) -> list[Array] | None:
        """The voxels' fractional indices among the nodes, along z, y and x."""
        return self.transmission.nodes.places() if self.transmission else None

    def of(self, number: int) -> tuple[Array, float]:
        """The transmission at the nodes as (line, z, y, x), and that of the background."""
        if number not in self._known:
            cluster, values = self.clusters[number], np.ones((1, 1, 1, 1), np.float32)
            if self.transmission and cluster:
                values = self.transmission.seen_from(cluster)
            self._known[number] = values, 1.0 if self.is_measured else float(values.mean())
        return self._known[number]
