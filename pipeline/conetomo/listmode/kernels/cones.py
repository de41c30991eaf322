"""The list-mode projector: each event's cone on a grid, worked out as needed and never stored.

A voxel at angle θ from the axis, distance δ from the cone and distance r along it weighs

    rᵏ⁻² × KN(θ) × (r / w) [exp(−δ² / 2w²) − exp(−4.5)]₊,  where w² = (σ r)² + Σ (nᵢ dᵢ)² / 6.

σ is the angular resolution, n the cone's normal and d the voxel's size. The grid is cut into
tiles of 64 voxels; only those near the cone are visited, each by one loop that vectorises.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy import float32 as f32

from conetomo.camera.arm_kernel import VARIANCE
from conetomo.camera.cone_transmission import SERIES, across_of
from conetomo.camera.scattering import klein_nishina
from conetomo.kernels.jit import finite, kernel
from conetomo.listmode.kernels.arcs import BACK, BOTH, FORWARD
from conetomo.listmode.kernels.sorting import LEAN, MIXTURE, PLAIN
from conetomo.model import column
from conetomo.model.arrays import Array
from conetomo.model.grid import Grid

MOST_K = 3
# KN(θ) is a parabola in tan(θ − ψ), through its values at the Chebyshev nodes within this limit.
_SLOPE = f32(0.2)
_TILE = 64
# A cone has its vertex, its axis, cos ψ, sin ψ and that parabola; then the growth of ψ with the
# variance; the camera's transmission round it, as a vector across the axis and a Fourier series;
# and its weight for each component of the ARM kernel.
SKEW, ACROSS, FOURIER, CONE = 11, 12, 15, 15 + SERIES
# Events that are summed in single precision, before their sum joins one in double.
_BATCH = 2048


@dataclass(frozen=True)
class Projector:
    """The system matrix A(event, voxel). `sigma` is in radians; r counts in units of `distance`.

    `wider` holds the further components of a response that is a mixture. If it `has_series`, each
    sorted row ends with the camera's transmission round its cone.

    Events are rows of one cone each, or sorted rows (event, term, column). An image may have a
    first dimension for the lines.
    """

    grid: Grid
    sigma: float
    k: int
    klein_nishina: bool
    distance: float
    wider: tuple[float, ...] = ()
    has_series: bool = False

    @property
    def sigmas(self) -> Array:
        return np.array([self.sigma, *self.wider])

    def normalised(self) -> Projector:
        """The same matrix, for lengths that count from the grid's centre in units of `distance`."""
        half = self.grid.extent / 2 / self.distance
        return replace(self, grid=Grid(self.grid.size, tuple(-half), tuple(half)), distance=1.0)

    def forward(self, events: Array, image: Array) -> Array:
        """The forward projection A f."""
        return self._run(FORWARD, events, image, np.zeros(len(events)))[0]

    def back(self, events: Array, values: Array, lead: tuple[int, ...] = ()) -> Array:
        """Aᵀ values."""
        blank = np.zeros((*lead, *self.grid.shape), f32)
        return self._run(BACK, events, blank, np.array(values, float))[1]

    def ratios(
        self,
        events: Array,
        image: Array,
        background_column: Array | float = 0,
        counted: Array | float = 1,
    ) -> tuple[Array, Array]:
        """y = A f + background, and Aᵀ (counted / y) over the events for which y is positive."""
        return self._run(BOTH, events, image, np.zeros(len(events)) + background_column, counted)

    def _run(
        self, mode: int, events: Array, image: Array, values: Array, counted: Array | float = 1
    ) -> tuple[Array, Array]:
        counts = np.zeros(len(events)) + counted
        return values, self._apply(mode, self._cones(events), image, values, counts).reshape(
            image.shape
        )

    def _cones(self, events: Array) -> Array:
        """As the kernels take them."""
        terms, rows = (
            events.shape[1] if events.ndim == 3 else 1,
            events.reshape(-1, events.shape[-1]),
        )
        is_plain = events.ndim == 2 or rows.shape[1] == PLAIN
        cones = np.zeros((len(rows), CONE + (1 if is_plain else len(self.sigmas))), f32)
        cones[:, CONE:] = 1 if is_plain else rows[:, MIXTURE : MIXTURE + len(self.sigmas)]
        used: Any = slice(None) if terms == 1 else np.flatnonzero(cones[:, CONE:].any(axis=1))
        rows, own = rows[used], cones[used]
        own[:, :3] = (rows[:, column.VERTEX] - self.grid.center) / self.distance
        own[:, 3:6] = rows[:, column.AXIS]
        own[:, 6], own[:, 7] = np.cos(rows[:, column.ANGLE]), np.sin(rows[:, column.ANGLE])
        own[:, 8:SKEW] = _parabolas(rows) if self.klein_nishina else (1, 0, 0)
        own[:, SKEW] = 0 if is_plain else VARIANCE * rows[:, LEAN]
        own[:, ACROSS:FOURIER] = across_of(rows[:, column.AXIS])
        own[:, FOURIER:CONE] = rows[:, -SERIES:] if self.has_series else np.eye(SERIES)[0]
        cones[used] = own
        return cones.reshape(len(events), terms, cones.shape[1])

    def _apply(self, mode: int, cones: Array, image: Array, values: Array, counts: Array) -> Array:
        """Update the `values`, and return the backprojection for each line."""
        tiling = _Tiling.of(self.grid)
        centers, offsets = (np.array(p / self.distance, f32, order="C") for p in tiling.places())
        # The variance of the voxel's tent function along x, y and z; then σ², and a pick of rᵏ.
        blurs, power = (self.grid.spacing / self.distance) ** 2 / 6, np.eye(MOST_K + 1)[self.k]
        models = np.array(
            [[*blurs, sigma**2, *power, self.has_series] for sigma in self.sigmas], f32
        )
        tiles = np.array([tiling.split(own) for own in image.reshape(-1, *self.grid.shape)])
        total, batch = np.zeros(tiles.shape), np.empty_like(tiles)
        for start in range(0, len(cones), _BATCH):
            own = slice(start, start + _BATCH)
            batch[:] = 0
            _project(
                mode, cones[own], models, centers, offsets, tiles, values[own], counts[own], batch
            )
            total += batch
        return np.array([tiling.join(own) for own in total])


def _parabolas(events: Array) -> Array:
    """The coefficients of each event's parabola for the cross section."""
    step = float(_SLOPE) * 3**0.5 / 2
    cosine = np.cos(events[:, column.ANGLE] + np.arctan([[-step], [0.0], [step]]))
    below, on, above = klein_nishina(cosine, events[:, column.ENERGY])
    return np.column_stack(
        [on, (above - below) / (2 * step), (above + below - 2 * on) / (2 * step**2)]
    )


@dataclass(frozen=True)
class _Tiling:
    """A grid in tiles of that shape, padded with zeros at its upper ends. In array order."""

    grid: Grid
    shape: tuple[int, ...]
    counts: tuple[int, ...]

    @classmethod
    def of(cls, grid: Grid) -> _Tiling:
        shape = np.ones(3, int)
        while shape.prod() < _TILE:  # double the shortest side that the grid has room for
            lengths = np.where(shape < grid.shape, shape * grid.spacing[::-1], np.inf)
            shape[2 - np.argmin(lengths[::-1])] *= 2
        return cls(grid, tuple(shape.tolist()), tuple((-(-np.array(grid.shape) // shape)).tolist()))

    def places(self) -> tuple[Array, Array]:
        """Rows of x, y, z: the tiles' centres from the grid's, and the voxels' from a tile's."""
        shape, size = np.array(self.shape)[:, None], np.array(self.grid.shape)[:, None]
        centers = (np.indices(self.counts).reshape(3, -1) + 0.5) * shape - size / 2
        offsets = np.indices(self.shape).reshape(3, -1) + 0.5 - shape / 2
        return centers[::-1] * self.grid.spacing[:, None], offsets[::-1] * self.grid.spacing[
            :, None
        ]

    def split(self, image: Array) -> Array:
        padded = np.zeros(np.multiply(self.counts, self.shape), f32)
        padded[tuple(map(slice, image.shape))] = image
        pairs = np.column_stack([self.counts, self.shape]).ravel()
        return np.ascontiguousarray(padded.reshape(pairs).transpose(0, 2, 4, 1, 3, 5)).reshape(
            -1, _TILE
        )

    def join(self, tiles: Array) -> Array:
        padded = tiles.reshape(self.counts + self.shape).transpose(0, 3, 1, 4, 2, 5)
        return padded.reshape(np.multiply(self.counts, self.shape))[
            tuple(map(slice, self.grid.shape))
        ]


@kernel
def _project(
    mode: int,
    cones: Array,
    models: Array,
    centers: Array,
    offsets: Array,
    image: Array,
    values: Array,
    counted: Array,
    out: Array,
) -> None:
    """An event with several Gaussians first adds them up in `row`."""
    radius = f32(math.sqrt(offsets[0, 0] ** 2 + offsets[1, 0] ** 2 + offsets[2, 0] ** 2))
    (lines, tiles, size), is_single = image.shape, cones.shape[1] * len(models) == 1
    clearance, near = np.empty(tiles, f32), np.empty(tiles + 1, np.int64)
    weights, local = np.empty((tiles, size), f32), np.empty((4, size), f32)
    row = np.zeros((0 if is_single or mode == FORWARD else lines, tiles, size), f32)
    for event in range(len(cones)):
        seen, count = 0.0, 0
        for term in range(cones.shape[1]):
            cone = cones[event, term]
            axis, cosine, sine = cone[3:6], cone[6], cone[7]
            if cosine == sine == 0:  # a term with no weight
                continue
            for i in range(size):
                local[3, i] = (
                    offsets[0, i] * axis[0] + offsets[1, i] * axis[1] + offsets[2, i] * axis[2]
                )
                for d in range(3):
                    local[d, i] = offsets[d, i] - local[3, i] * axis[d]
            for component in range(len(models)):
                mixture_weight, count = cone[CONE + component], 0
                if mixture_weight == 0:
                    continue
                if component:
                    more = cone[SKEW] * (models[component, 3] - models[0, 3])
                    angle = min(max(math.atan2(sine, cosine) + more, 0), math.pi)
                    cone[6], cone[7] = math.cos(angle), math.sin(angle)
                _clearances(cone, models[component], centers, radius, clearance)
                for tile in range(tiles):
                    near[count] = tile
                    count += clearance[tile] <= 0
                own = image[term % lines]
                seen += mixture_weight * _weigh(
                    cone, models[component], centers, local, near[:count], own, weights
                )
                if len(row):
                    _spread(near[:count], weights, mixture_weight, row[term % lines])
        value = values[event]
        if mode != BACK:
            values[event] += seen
        if mode == BOTH and not values[event] > 1e-30:
            values[event] = value = 0
        elif mode == BOTH:
            value = counted[event] / values[event]
        if len(row):
            _flush(row.ravel(), f32(value), out.ravel())
        elif mode != FORWARD:
            _spread(near[:count], weights, f32(value) * cones[event, 0, CONE], out[0])


@finite
def _flush(row: Array, value: f32, out: Array) -> None:
    for i in range(len(row)):
        out[i] += value * row[i]
        row[i] = 0


@finite
def _clearances(cone: Array, model: Array, centers: Array, radius: f32, out: Array) -> None:
    """A lower bound, for each tile, of how far its voxels are outside the cone's thickness."""
    ux, uy, uz, bx, by, bz, cosine, sine = (
        cone[0],
        cone[1],
        cone[2],
        cone[3],
        cone[4],
        cone[5],
        cone[6],
        cone[7],
    )
    blur, sigma2 = max(model[0], model[1], model[2]), model[3]
    for tile in range(len(out)):
        x, y, z = centers[0, tile] - ux, centers[1, tile] - uy, centers[2, tile] - uz
        r2, ahead = x * x + y * y + z * z, x * bx + y * by + z * bz
        r, aside = math.sqrt(r2), math.sqrt(abs(r2 - ahead * ahead))
        apart = abs(aside * cosine - ahead * sine) if ahead * cosine + aside * sine > 0 else r
        farthest = r + radius
        out[tile] = apart - radius - f32(3) * math.sqrt(sigma2 * farthest * farthest + blur)


@finite
def _weigh(
    cone: Array,
    model: Array,
    centers: Array,
    local: Array,
    near: Array,
    image: Array,
    weights: Array,
) -> float:
    """Fill a row of weights for each near tile, and return their product with the image.

    `local` holds the voxels' offsets from a tile's centre: across the axis, then along it.
    """
    bx, by, bz, cosine, sine = cone[3], cone[4], cone[5], cone[6], cone[7]
    kn0, kn1, kn2 = cone[8], cone[9], cone[10]
    blur_x, blur_y, blur_z, sigma2 = model[0], model[1], model[2], model[3]
    c0, c1, c2, c3 = model[4], model[5], model[6], model[7]
    least = min(blur_x, blur_y, blur_z)
    cubic, nearest = least == max(blur_x, blur_y, blur_z), math.sqrt(least)
    one, total, has_series = f32(1), 0.0, model[8] > 0
    ux, uy, uz = cone[ACROSS], cone[ACROSS + 1], cone[ACROSS + 2]
    vx, vy, vz = by * uz - bz * uy, bz * ux - bx * uz, bx * uy - by * ux
    s0, s1, s2 = cone[FOURIER], cone[FOURIER + 1], cone[FOURIER + 2]
    s3, s4 = cone[FOURIER + 3], f32(2) * cone[FOURIER + 4]
    for row in range(len(near)):
        tile = near[row]
        x0, y0, z0 = (
            centers[0, tile] - cone[0],
            centers[1, tile] - cone[1],
            centers[2, tile] - cone[2],
        )
        ahead0 = x0 * bx + y0 * by + z0 * bz
        x0, y0, z0 = x0 - ahead0 * bx, y0 - ahead0 * by, z0 - ahead0 * bz
        part = f32(0)
        for i in range(image.shape[1]):
            x, y, z, ahead = (
                x0 + local[0, i],
                y0 + local[1, i],
                z0 + local[2, i],
                ahead0 + local[3, i],
            )
            aside2 = x * x + y * y + z * z + f32(1e-14)
            over_aside = one / math.sqrt(aside2)
            aside = aside2 * over_aside
            apart, along = aside * cosine - ahead * sine, ahead * cosine + aside * sine
            blur = least
            if not cubic:
                lean = cosine * over_aside
                nx, ny, nz = lean * x - sine * bx, lean * y - sine * by, lean * z - sine * bz
                blur = max(blur_x * nx * nx + blur_y * ny * ny + blur_z * nz * nz, least)
            r = max(along, nearest)
            over_r, over_width = one / r, one / math.sqrt(sigma2 * r * r + blur)
            t = min((apart * over_width) ** 2, f32(10))
            # A polynomial for exp(−t/8), whose fourth power is within 2e-5 of the Gaussian.
            gaussian = f32(-0.0003054659) + t * f32(6.527351e-06)
            gaussian = one + t * (f32(-0.12497419) + t * (f32(0.007770128) + t * gaussian))
            gaussian *= gaussian
            gaussian = max(gaussian * gaussian - f32(0.011108997), f32(0))
            slope = min(max(apart * over_r, -_SLOPE), _SLOPE)
            scatter = kn0 + slope * (kn1 + slope * kn2)
            weight = gaussian * over_width * scatter * (c0 * over_r + c1 + r * (c2 + r * c3))
            if has_series:
                c, s = (
                    (x * ux + y * uy + z * uz) * over_aside,
                    (x * vx + y * vy + z * vz) * over_aside,
                )
                weight *= (s0 + c * s1 + s * s2 + (c * c - s * s) * s3 + c * s * s4) ** 2
            weight = weight if along > 0 else f32(0)
            weights[row, i] = weight
            part += weight * image[tile, i]
        total += float(part)
    return total


@finite
def _spread(near: Array, weights: Array, value: f32, out: Array) -> None:
    for row in range(len(near)):
        tile = near[row]
        for i in range(out.shape[1]):
            out[tile, i] += value * weights[row, i]
