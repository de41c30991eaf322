"""Events as the kernels of `points` take them."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from conetomo.camera.arm_kernel import AREA
from conetomo.camera.cone_transmission import across_of, mean_transmission, transmission_series
from conetomo.camera.response import SKEW, Response
from conetomo.camera.scattering import klein_nishina
from conetomo.listmode.estimates.backgrounds import PATCHES, Classes, patches_round
from conetomo.listmode.kernels import points
from conetomo.listmode.projectors.matrix import Matrix
from conetomo.listmode.sky.pointing import rotations_of
from conetomo.listmode.sky.system import Circles
from conetomo.model import column
from conetomo.model.arrays import Array


class Block(NamedTuple):
    """Some events. One that is not used has neither weights nor a background."""

    cones: Array  # (event, term, column); the vertices count from the middle of the grid
    clusters: Array  # of vertices that see one shadow of the object
    backgrounds: Array  # (event, column)
    slots: Array  # for each of those, the number of its level


@dataclass(frozen=True)
class BlockMaker:
    """Each event's weights have the scale of its row in the system whose `projector` that is.

    The background is the `template`, or else has a column for each line, and if it `has_patches`
    for each of those. `centers` are those of the clusters of vertices.
    """

    projector: Circles | Matrix
    template: Callable[[Array], Array] | None
    classes: Classes | None
    centers: Array
    has_patches: bool

    @property
    def response(self) -> Response:
        assert self.projector.response
        return self.projector.response

    @property
    def lines(self) -> int:
        return max(len(self.response.lines), 1)

    @property
    def model(self) -> Array:
        """As the kernels take it."""
        if isinstance(own := self.projector, Circles):
            return np.array([1, own.scatters, 0, 1, 1, *np.maximum(own.maps.sigmas, 1e-3)])
        cones = own.projector
        lengths = (cones.grid.spacing.min() / 6**0.5, cones.distance)
        sigmas = np.maximum(cones.sigmas, 1e-3)
        return np.array([0, cones.klein_nishina, cones.k - 2, *lengths, *sigmas])

    def __call__(self, rows: Array) -> Block:
        from scipy.spatial import KDTree

        is_used: Array = np.isfinite(rows[:, 0])
        if isinstance(self.projector, Circles) and self.projector.is_pointed:
            is_used = np.isfinite(rotations_of(rows)[:, 0, 0])
        (cones, backgrounds), rows = self._cones(rows[is_used]), rows[is_used]
        if self.template:
            backgrounds = self.template(rows)[:, None]
        slots = np.tile(np.arange(backgrounds.shape[1], dtype=np.int16), (len(rows), 1))
        if self.classes:
            slots[:, : self.lines] += self.lines * self.classes.of(rows)[:, None].astype(np.int16)
            slots[:, self.lines :] += self.classes.shares.size - self.lines
        backgrounds *= cones[..., points.MIXTURE :].sum(axis=(1, 2))[:, None] > 0
        found = (
            cones.astype(np.float32),
            KDTree(self.centers).query(rows[:, column.VERTEX])[1],
            backgrounds.astype(np.float32),
            slots,
        )
        block = Block(*(np.zeros((len(is_used), *own.shape[1:]), own.dtype) for own in found))
        for out, own in zip(block, found, strict=True):
            out[is_used] = own
        return block

    def _cones(self, rows: Array) -> tuple[Array, Array]:
        """And the columns of the background, if that is no template."""
        own, terms = self.projector, self.response.terms(rows)
        cones, weights = terms
        vertices, axes = cones[..., column.VERTEX], cones[..., column.AXIS]
        across, horizon = across_of(axes), np.tile([0, 0, 0, -1.0], (*cones.shape[:2], 1))
        angles, energies = cones[..., column.ANGLE], cones[..., column.ENERGY]
        flat = AREA / 2 * np.maximum(np.sin(angles), 0.05)
        flat *= klein_nishina(np.cos(angles), energies) if self.model[points.SCATTERS] else 1
        if isinstance(own, Circles):
            series = transmission_series(self.response, rows, terms)
            if own.is_pointed:
                turns = rotations_of(rows)
                across, axes = (np.einsum("eij,etj->eti", turns, v) for v in (across, axes))
            if own.earth:
                horizon[:] = own.earth.cuts(rows[:, column.TIME])[:, None]
        else:
            vertices, series = vertices - own.projector.grid.center, own.series(rows, terms)
            if not own.is_absolute:
                flat = own.flat_column(terms, is_flux=False)
        numbers = np.stack([angles, energies, cones[..., SKEW]], axis=-1)
        table = np.concatenate([vertices, axes, across, numbers, series, horizon, weights], axis=-1)
        flat, columns = flat * weights.sum(axis=-1), self.lines + PATCHES * self.has_patches
        backgrounds = np.zeros((len(rows), columns))
        for term in range(cones.shape[1]):
            backgrounds[:, term % self.lines] += flat[:, term] * mean_transmission(series[:, term])
            if self.has_patches:
                used = (flat[:, term] > 0, term)
                means = patches_round(axes[used], across[used], angles[used], series[used])
                backgrounds[used[0], self.lines :] += flat[used][:, None] * means
        return table, backgrounds

    def peaks(self, block: Block) -> Array:
        """For each event, about the weight of a source that lies on its cone at unit distance."""
        cones, model = block.cones, self.model
        heights = (cones[..., points.MIXTURE :] / model[points.SIGMAS :]).sum(axis=-1)
        if model[points.SCATTERS]:
            heights *= klein_nishina(np.cos(cones[..., points.ANGLE]), cones[..., points.ENERGY])
        heights *= mean_transmission(cones[..., points.SERIES : points.HORIZON])
        return heights.sum(axis=1) / math.sqrt(2)
