"""The data term of method `tv`, as tasks: slabs of the image and groups of axes trade spectra."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np

from conetomo.graph.blocks import even_chunks, room, small
from conetomo.graph.schedule import Cost, keep
from conetomo.graph.tasks import Tasks
from conetomo.model.arrays import Array
from conetomo.model.grid import Grid
from conetomo.sampled.kernels.flattening import Modes, Sweep
from conetomo.sampled.kernels.planes import Knots, Misfit, Planes
from conetomo.sampled.kernels.profiles import Sampling
from conetomo.sampled.stages.noise import like_noise
from conetomo.sampled.stages.samples import SAMPLE_BYTES
from conetomo.sampled.stages.smoothing import Smoothed
from conetomo.solvers.fista import Scalars, Span
from conetomo.tuning import tv as tuning


@dataclass(frozen=True)
class DataTerm:
    """`misfits` has a `Misfit` for each group of axes. `planes` has one block, the `Planes`.
    `spans` has the first and the last plane of each slab.
    """

    planes: da.Array
    misfits: da.Array
    spans: Sequence[Span]

    @classmethod
    def of(cls, smoothed: Smoothed, planes: Planes, depths: Sequence[int]) -> DataTerm:
        how = {"planes": planes, "meta": np.empty(0, object), "token": "waves"}
        limited = smoothed.length[None].map_blocks(_limited, **how)
        return cls(limited, _misfits(smoothed, planes), _spans(depths))

    def in_slabs(self, depths: Sequence[int]) -> DataTerm:
        return replace(self, spans=_spans(depths))

    def __call__(
        self, call: Tasks, slabs: Sequence[Any], scalars: Any, wide: Sequence[Span]
    ) -> Any:
        """The gradient, as FISTA takes it. Without scalars it leaves the data out."""
        (planes,) = call.blocks(self.planes)
        pairs = zip(self.spans, slabs, strict=True)
        terms = [call("project", _spectra, planes, *pair, scalars) for pair in pairs]
        while len(terms) > 2:  # each group adds the last two, for its own axes
            terms = [call("add", _added, *terms[i : i + 2]) for i in range(0, len(terms), 2)]
        groups = zip(call.blocks(self.misfits), _spans(self.misfits.chunks[0]), strict=True)
        waves = [call("misfit", _residual, *own, scalars is not None, *terms) for own in groups]
        return [(_back, planes, span, *waves) for span in wide]

    def normal(self, image: da.Array) -> da.Array:
        """The Hessian times an image."""
        call = Tasks()
        slabs = self(call, call.blocks(image), None, self.spans)
        return call.like(image, [call("back", *own) for own in slabs])

    def flattening_weight(self) -> da.Array:
        """The weight of total variation that would just flatten the noise."""
        call, sweep = Tasks(), Sweep()
        (planes,), misfits = call.blocks(self.planes), call.blocks(self.misfits)
        data, noise = (
            [call("back", _back, planes, span, *waves) for span in self.spans]
            for waves in ([call("misfit", _pull, own, i) for own in misfits] for i in range(2))
        )
        # In units of the largest value, so that single precision can hold the squares.
        unit = call("sum", _largest, *(call("sum", _largest, slab) for slab in data))
        for pair in zip(noise, data, strict=True):
            sweep = call("sweep", _swept, planes, sweep, call("modes", Modes.of, *pair, unit))
        return call.array([call("sum", _level, planes, sweep, unit)], (), float)


def _spans(sizes: Sequence[int]) -> list[Span]:
    return list(itertools.pairwise(itertools.accumulate(sizes, initial=0)))


def _spectra(planes: Planes, span: Span, slab: Any, scalars: Array | None) -> Array | None:
    if scalars is None:
        return planes.forward(slab, span[0])
    return None if Scalars(*scalars).is_final else planes.forward(slab.point(scalars), span[0])


def _added(first: Array | None, second: Array | None = None) -> Array | None:
    return first if first is None or second is None else first + second


def _residual(misfit: Misfit, rows: Span, has_data: bool, *terms: Array | None) -> Array | None:
    if (spectra := _added(*(t if t is None else t[slice(*rows)] for t in terms))) is None:
        return None
    waves = misfit.curvature(spectra)
    return waves - misfit.pulls[0] if has_data else waves


def _pull(misfit: Misfit, column: int) -> Array:
    return misfit.pulls[column]


def _back(planes: Planes, span: Span, *amplitudes: Array) -> Array:
    return planes.back(np.concatenate(amplitudes), span[0], span[1] - span[0])


def _largest(*values: Any) -> float:
    return max(float(np.abs(own).max()) for own in values)


def _swept(planes: Planes, sweep: Sweep, modes: Modes) -> Sweep:
    return sweep.through(modes, planes.grid.shape, planes.grid.spacing)


def _level(planes: Planes, sweep: Sweep, unit: float) -> Array:
    return np.array(unit * sweep.level(planes.grid.spacing))


def _misfits(smoothed: Smoothed, planes: Planes) -> da.Array:
    """An array whose blocks are `Misfit`s."""
    samples, knots, grid = smoothed.samples, planes.knots, planes.grid
    shape, noise = (knots.count, knots.degree + 3), like_noise(samples, smoothed.length)
    most = room(32 * 8, 2**22) // math.prod(shape)
    rows = sum((even_chunks(size, most) for size in samples.values.chunks[0]), ())
    values, noise = (array.rechunk((rows, -1), method="tasks") for array in (samples.values, noise))
    moments = da.blockwise(
        _moments,
        "akr",
        *(values, "as", noise, "as", small(samples.axes, rows), "ac"),
        *(small(samples.unit_places), "sc"[: samples.places.ndim]),
        new_axes=dict(zip("kr", shape, strict=True)),
        concatenate=True,
        meta=np.empty((0, 0, 0)),
        token="filter",
        sampling=samples.sampling,
        knots=knots,
        shift=samples.center - grid.center,
        radius=samples.radius,
    )
    held = 2 * SAMPLE_BYTES * math.prod(samples.values.chunksize) + 16 * max(rows) * math.prod(
        shape
    )
    (moments,) = keep(Cost("filter", held, samples.reads), moments)
    return da.blockwise(
        _misfit,
        "a",
        *(moments, "akr", small(np.arange(len(samples.axes)), rows), "a"),
        *(small(samples.axes, rows), "ac", smoothed.weights, "w", smoothed.length, ()),
        concatenate=True,
        meta=np.empty(0, object),
        token="factor",
        knots=knots,
        grid=grid,
        spacing=samples.sampling.spacing * samples.radius,
    )


def _misfit(
    moments: Array,
    index: Array,
    axes: Array,
    weights: Array,
    length: Array,
    knots: Knots,
    grid: Grid,
    spacing: float,
) -> Misfit:
    # An axis at the edge of a gap must not stand for all of the gap.
    own = np.minimum(weights[index], 3 * np.median(weights[weights > 0]))
    corner = _corner(float(length), grid)
    return Misfit(moments, Planes(axes, knots, grid).below(corner), own, corner, spacing)


def _corner(length: float, grid: Grid) -> float:
    return max(tuning.CORNER_LENGTHS * length, tuning.CORNER_VOXELS * float(grid.spacing.min()))


def _limited(length: Array, planes: Planes) -> Planes:
    return planes.below(_corner(float(length[0]), planes.grid))


def _moments(
    values: Array,
    noise: Array,
    axes: Array,
    places: Array,
    sampling: Sampling,
    knots: Knots,
    shift: Array,
    radius: float,
) -> Array:
    """Of the samples, and of noise like theirs."""
    values = np.where(sampling.usable(values)[:, None], values, np.nan).astype(float)
    columns = np.stack([values, noise], axis=2)
    offsets = places[None] if places.ndim == 1 else np.einsum("ac,vc->av", axes, places)
    return knots.moments(offsets * radius + np.einsum("ac,c->a", axes, shift)[:, None], columns)
