"""Stage 2: G(axis, sample) → profile(axis, offset)."""

from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np

from conetomo.kernels.inverse import tangential
from conetomo.kernels.inverse.profiles import Layout, Sampling, filtered
from conetomo.kernels.inverse.reduce import refuse_infinity
from conetomo.kernels.inverse.spline import Spline
from conetomo.model.arrays import Array
from conetomo.model.grid import Grid
from conetomo.stages.blocks import small, whole
from conetomo.stages.samples import Samples


@dataclass(frozen=True)
class Profiles:
    """profile(axis, offset), at the offsets first + j × step from `center`.

    The image is Σ weights × profile. `band` is the highest angular frequency in the profiles.
    """

    values: da.Array
    axes: Array
    weights: da.Array
    center: Array
    first: float
    step: float
    band: da.Array


def filter_offsets(
    samples: Samples, length: da.Array, grid: Grid, along_vertices: bool = False
) -> Profiles:
    """Differentiate and resample G, for the voxels of this grid and that smoothing length.

    The derivatives come from one spline in the offset, or else are taken along the vertex set.
    """
    radius, sampling, places = samples.radius, samples.sampling, small(samples.unit_places)
    corner = np.abs(grid.center - samples.center) + grid.extent / 2
    layout = Layout.of(sampling, grid.spacing / radius, float(np.linalg.norm(corner)) / radius)
    fit = _Fit(sampling, layout, radius, along_vertices)
    near: tuple[Any, Any] = (None, None)
    if along_vertices:  # its shape depends on the length, so it travels as one opaque block
        near = (whole("filter", fit.neighbourhoods, places, length), ())
    values = da.blockwise(
        fit.profiles,
        "ao",
        *(samples.values, "as", small(samples.axes, samples.values.chunks[0]), "ac"),
        *(places, "sc"[: places.ndim], length, (), *near),
        new_axes={"o": 2 * layout.half + 1},
        concatenate=True,
        meta=np.empty((0, 0), np.float32),
        token="filter",
    )
    band, step = whole("filter", fit.band, length), layout.step * radius
    return Profiles(
        values, samples.axes, samples.weights, samples.center, -layout.half * step, step, band
    )


@dataclass(frozen=True)
class _Fit:
    """The tasks of the filter. Each takes the smoothing length in the data's unit."""

    sampling: Sampling
    layout: Layout
    radius: float
    along_vertices: bool

    def _scaled(self, length: Array) -> float:
        return max(float(length) / self.radius, self.sampling.spacing / 16)

    def _spline(self, length: Array) -> Spline:
        # Derivatives along the vertices are smooth already; finer knots only carry them.
        return self.sampling.spline(self._scaled(length) / (2 if self.along_vertices else 1))

    def neighbourhoods(self, vertices: Array, length: Array) -> Array:
        return tangential.neighbourhoods(vertices, self.sampling.derivative, self._scaled(length))

    def band(self, length: Array) -> Array:
        return np.array(self.layout.band_after(self._spline(length)) / self.radius)

    def profiles(
        self, values: Array, axes: Array, places: Array, length: Array, near: Array | None
    ) -> Array:
        refuse_infinity(values)
        spline = self._spline(length)

        def fit(rows: slice) -> Array:
            offsets = (
                places[None] if places.ndim == 1 else np.einsum("ac,vc->av", axes[rows], places)
            )
            if near is None:
                return spline.fit(offsets, values[rows, :, None])[0][:, :, 0]
            return tangential.derivatives(
                offsets, values[rows], places, near, spline, self._scaled(length)
            )

        return filtered(fit, axes, spline, self.layout, self.radius**-self.sampling.derivative)


def radon_of(samples: Samples, length: da.Array, offsets: Array) -> da.Array:
    """Rf(axis, offset), with the offsets measured from the origin."""
    return da.blockwise(
        _radon,
        "ao",
        *(samples.values, "as", small(samples.axes, samples.values.chunks[0]), "ac"),
        *(small(samples.unit_places), "sc", length, (), small(offsets), "o"),
        *(samples.weights, "w"),  # that task reports what was not measured
        concatenate=True,
        meta=np.empty((0, 0), np.float32),
        token="filter",
        sampling=samples.sampling,
        center=samples.center,
        radius=samples.radius,
    )


def _radon(
    values: Array,
    axes: Array,
    places: Array,
    length: Array,
    offsets: Array,
    _: Array,
    sampling: Sampling,
    center: Array,
    radius: float,
) -> Array:
    from conetomo.kernels.inverse.radon import radon_profiles

    wanted = (offsets - np.einsum("ac,c->a", axes, center)[:, None]) / radius
    spline, ndim = sampling.spline(float(length) / radius), sampling.ndim
    found = radon_profiles(np.einsum("ac,vc->av", axes, places), values, spline, ndim, wanted)
    return (found * radius ** (ndim - 1 - sampling.derivative)).astype(np.float32)
