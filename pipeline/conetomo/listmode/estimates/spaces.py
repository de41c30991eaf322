"""Where sources are sought: on the sky, or in a volume."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from conetomo.camera.transmission import FINE
from conetomo.errors import InputError
from conetomo.listmode.estimates.backgrounds import PATCHES, Classes, patches_towards
from conetomo.listmode.estimates.cones import BlockMaker
from conetomo.listmode.setup import Setup
from conetomo.listmode.sky.setup import Sky
from conetomo.listmode.volume import Volume
from conetomo.model import column
from conetomo.model.arrays import Array
from conetomo.model.clusters import halved
from conetomo.model.points import fibonacci
from conetomo.model.sky import direction_of

# The vertices of so many clusters each see one shadow of the object.
_CLUSTERS = 256


class Space(ABC):
    """The model of a prepared `Setup`, for sources between its cells.

    `sensitivity` is that of its system, with a first dimension for the lines. A place is a unit
    vector on the sky, and in a volume it counts from the middle of the grid.
    """

    ndim: int

    def __init__(self, setup: Setup, sensitivity: Array) -> None:
        self.setup, self.lines = setup, len(setup.lines) or 1
        self.sensitivity = np.asarray(sensitivity, float).reshape(
            self.lines, *setup.frame.shape[bool(setup.lines) :]
        )
        self.is_continuous = setup.instrument.bins is not None
        self.resolution = math.radians(max(setup.settings["angular_resolution"], 0.2))

    @staticmethod
    def of(setup: Setup, sensitivity: Array) -> Space:
        return (
            VolumeSpace(setup, sensitivity)
            if isinstance(setup, Volume)
            else SkySpace(setup, sensitivity)
        )

    @cached_property
    def classes(self) -> Classes | None:
        setup = self.setup
        if setup.template or self.is_continuous or not setup.value_units:
            return None
        is_unordered = setup.instrument.is_mostly_unordered(setup.survey)
        return Classes.for_camera(setup.instrument, is_unordered)

    @cached_property
    def background_events(self) -> Array:
        """The events from each level, if that is 1."""
        if self.setup.template:
            return np.array([self.setup.template_sensitivity()])
        flat = self.setup.flat_sensitivities() * (self.classes.shares if self.classes else 1)
        if (sky := self.sky_sensitivity) is None:
            return flat.ravel()
        return np.append(flat, (sky[1][:, None] * patches_towards(sky[0])).mean(axis=0))

    @property
    def patches(self) -> int:
        """So many of the last levels are those of patches."""
        return 0 if self.setup.template or self.sky_sensitivity is None else PATCHES

    @property
    @abstractmethod
    def sky_sensitivity(self) -> tuple[Array, Array] | None:
        """Even directions, and the events that all the lines would give from each, if known."""

    @abstractmethod
    def block_maker(self, is_plain: bool = False) -> BlockMaker:
        """If it `is_plain`, the background has neither classes nor patches."""

    def _maker(self, is_plain: bool, projector: Any, template: Any, centers: Array) -> BlockMaker:
        classes = None if is_plain else self.classes
        return BlockMaker(
            projector, template, classes, centers, bool(self.patches) and not is_plain
        )

    @abstractmethod
    def events_from(self, places: Array) -> Array:
        """The sensitivity at those places, as (place, line). It is smooth."""

    @abstractmethod
    def directions(self, place: Array) -> Array:
        """Three rows: the directions in which a source there can move, and then zeros."""

    @abstractmethod
    def room(self, place: Array) -> tuple[Array, Array]:
        """The least and the most that it can move in each of them."""

    @abstractmethod
    def moved(self, place: Array, step: Array) -> Array: ...

    @abstractmethod
    def distance(self, place: Array) -> float:
        """The length that one radian spans there, as the camera sees it."""

    @abstractmethod
    def cell_places(self, cells: Array) -> Array:
        """The places of the cells with those flat indices."""

    @abstractmethod
    def highest_round(self, values: Array) -> Array:
        """For images of each line: the largest value among each cell and its neighbours."""

    @abstractmethod
    def even_places(self, count: int) -> Array: ...

    @abstractmethod
    def place_of(self, given: Any) -> Array:
        """From the value of `--at`."""

    def may_emit(self) -> Array | bool:
        """For each cell."""
        return True

    def is_masked(self, place: Array) -> bool:
        return False

    def nearness(self) -> Array | float:
        """For each cell, the weight that the distance gives its typical event."""
        return 1.0

    def passing(self, place: Array) -> Array:
        """The object's transmission and its gradient, as (line, cluster of vertices, 4)."""
        return np.tile([1.0, 0, 0, 0], (self.lines, 1, 1))


class SkySpace(Space):
    ndim = 2
    setup: Sky

    @cached_property
    def sky_sensitivity(self) -> tuple[Array, Array]:
        directions, unhidden = fibonacci(3000), self.setup.exposure_maps[1].reshape(self.lines, -1)
        return directions, unhidden.sum(axis=0)[self.setup.pixels.containing(directions)]

    def block_maker(self, is_plain: bool = False) -> BlockMaker:
        return self._maker(is_plain, self.setup.circles, self.setup.template, np.zeros((1, 3)))

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self.setup.pixels.vectors)

    def events_from(self, places: Array) -> Array:
        """A mean of the pixels nearby, with weights that fall smoothly to zero."""
        apart, pixels = self._tree.query(places, 24)
        weights = np.maximum(1 - (apart / (2 * self.setup.pixels.side)) ** 2, 0) ** 3
        return (self.sensitivity[:, pixels] * weights).sum(axis=2).T / weights.sum(axis=1)[:, None]

    def directions(self, place: Array) -> Array:
        """East and north."""
        turn = math.atan2(place[1], place[0])
        east = np.array([-math.sin(turn), math.cos(turn), 0])
        return np.array([east, np.cross(place, east), np.zeros(3)])

    def room(self, place: Array) -> tuple[Array, Array]:
        return -np.array([1.0, 1, 0]), np.array([1.0, 1, 0])

    def moved(self, place: Array, step: Array) -> Array:
        place = place + step @ self.directions(place)
        return place / np.linalg.norm(place, axis=-1, keepdims=True)

    def distance(self, place: Array) -> float:
        return 1.0

    def cell_places(self, cells: Array) -> Array:
        return self.setup.pixels.vectors[cells]

    @cached_property
    def _neighbours(self) -> Array:
        others = self.setup.pixels.neighbours()
        return np.where(others >= 0, others, np.arange(len(others))[:, None])

    def highest_round(self, values: Array) -> Array:
        return np.maximum(values[:, self._neighbours].max(axis=2), values)

    def even_places(self, count: int) -> Array:
        return fibonacci(count)

    def place_of(self, given: Any) -> Array:
        return direction_of(given, "`--at`")


class VolumeSpace(Space):
    ndim = 3
    setup: Volume
    mask: Array | None = None

    def __init__(self, setup: Volume, sensitivity: Array) -> None:
        super().__init__(setup, sensitivity)
        self.grid, self.matrix = setup.grid, setup.model.matrix
        self.vertices = setup.survey.some(256)[:, column.VERTEX] - self.grid.center
        self.attenuation = (
            self.matrix.transmission.attenuation if self.matrix.transmission else None
        )
        self._known: dict[tuple[float, ...], Array] = {}
        some = setup.survey.some(16 * _CLUSTERS)[:, column.VERTEX]
        count = min(_CLUSTERS, 2 ** int(math.log2(len(some)))) if self.attenuation else 1
        self.centers = some[halved(some, np.arange(len(some) // count * count), count)].mean(axis=1)

    @cached_property
    def sky_sensitivity(self) -> tuple[Array, Array] | None:
        if not self.matrix.is_absolute:
            return None
        directions, poses = fibonacci(800), self.setup.instrument.poses(most=500)
        turned = (directions @ poses.rotations).reshape(-1, 3)
        areas = sum(own.towards(turned) for own in self.setup.model.acceptances)
        exposures = poses.seconds @ np.reshape(areas, (-1, len(directions)))
        return directions, exposures / (4 * math.pi * self.matrix.projector.distance**2)

    def block_maker(self, is_plain: bool = False) -> BlockMaker:
        template = self.matrix.background_of if self.matrix.template else None
        return self._maker(is_plain, self.matrix, template, self.centers)

    @cached_property
    def _splines(self) -> list[Array]:
        """Of the logarithm, which is first continued by two voxels on each side."""
        from scipy import ndimage

        logs = np.log(np.maximum(self.sensitivity, 1e-6 * self.sensitivity.max()))
        padded = (np.pad(own, 2, "reflect", reflect_type="odd") for own in logs)
        return [ndimage.spline_filter(own, 2, mode="nearest") for own in padded]

    def events_from(self, places: Array) -> Array:
        from scipy import ndimage

        indices = ((places + self.grid.extent / 2) / self.grid.spacing + 1.5).T[::-1]
        how: dict[str, Any] = {"order": 2, "mode": "nearest", "prefilter": False}
        return np.exp([ndimage.map_coordinates(own, indices, **how) for own in self._splines]).T

    def directions(self, place: Array) -> Array:
        return np.eye(3)

    def room(self, place: Array) -> tuple[Array, Array]:
        return -self.grid.extent / 2 - place, self.grid.extent / 2 - place

    def moved(self, place: Array, step: Array) -> Array:
        return place + step

    def distance(self, place: Array) -> float:
        """Nearer vertices weigh more, since they have more of its events."""
        squares = np.square(self.vertices - place).sum(axis=1) + self.grid.spacing.min() ** 2
        return float(np.mean(1 / squares) ** -0.5)

    def cell_places(self, cells: Array) -> Array:
        indices = np.column_stack(np.unravel_index(cells, self.grid.shape)[::-1])
        return (indices + 0.5) * self.grid.spacing - self.grid.extent / 2

    def highest_round(self, values: Array) -> Array:
        from scipy import ndimage

        return ndimage.maximum_filter(values, (1, 3, 3, 3))

    def even_places(self, count: int) -> Array:
        from scipy.stats import qmc

        return (qmc.Halton(3, seed=0).random(count) - 0.5) * self.grid.extent

    def place_of(self, given: Any) -> Array:
        try:
            place = np.array(given, float).reshape(3) - self.grid.center
        except (TypeError, ValueError):
            place = np.full(3, np.nan)
        if not np.all(np.abs(place) <= self.grid.extent / 2):
            raise InputError(
                f"`--at` must be three numbers within `--bounds={self.grid.bounds_text(4)}`; got "
                f"{given}."
            )
        return place

    def may_emit(self) -> Array | bool:
        return True if self.mask is None else self.mask

    def is_masked(self, place: Array) -> bool:
        """Whether it is more than a voxel away from any that may emit."""
        if self.mask is None:
            return False
        indices = ((place + self.grid.extent / 2) / self.grid.spacing).astype(int)[::-1]
        return not self.mask[tuple(slice(max(i - 1, 0), i + 2) for i in indices)].any()

    def nearness(self) -> Array | float:
        projector = self.matrix.projector
        if projector.k == 2:
            return 1.0
        along = [x - c for x, c in zip(self.grid.centers(), self.grid.center, strict=True)]
        sums = np.zeros((2, *self.grid.shape))
        for vertex in self.vertices[::4]:
            x, y, z = (np.square(own - at) for own, at in zip(along, vertex, strict=True))
            squares = x + y[:, None] + z[:, None, None] + self.grid.spacing.max() ** 2
            weights = (squares / projector.distance**2) ** (projector.k / 2 - 1)
            sums += weights, weights * weights
        return sums[1] / sums[0]

    def passing(self, place: Array) -> Array:
        """A quadratic spline through nodes like the sensitivity's. Any ripple that only one of the
        two had would be multiplied by the number of events, and move the source.
        """
        if not self.attenuation:
            return super().passing(place)
        steps = self.grid.extent / np.minimum(self.grid.size, FINE)
        nearest = np.round(place / steps)
        t = place / steps - nearest
        weights = np.array([(0.5 - t) ** 2 / 2, 0.75 - t**2, (0.5 + t) ** 2 / 2]).T
        slopes = np.array([t - 0.5, -2 * t, t + 0.5]).T / steps[:, None]
        logs = np.array(
            [self._log_passing(tuple((nearest + n - 1) * steps)) for n in np.ndindex(3, 3, 3)]
        )
        rows = [[slopes[d] if d == by else weights[d] for d in range(3)] for by in range(-1, 3)]
        factors = np.array([np.einsum("i,j,k->ijk", *own).ravel() for own in rows])
        found = np.einsum("fn,nlc->lcf", factors, logs)
        values = np.exp(found[..., :1])
        return np.concatenate([values, values * found[..., 1:]], axis=-1)

    def _log_passing(self, node: tuple[float, ...]) -> Array:
        """The logarithm of the transmission. A path is the same both ways."""
        assert self.attenuation
        if node not in self._known:
            start = node + self.grid.center
            found = [self.attenuation.passing(n, start, self.centers) for n in range(self.lines)]
            self._known[node] = np.log(np.maximum(found, 1e-30))
        return self._known[node]
