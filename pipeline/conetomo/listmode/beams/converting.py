"""From events to a dataset of beams."""

import itertools
import math
import operator
from collections.abc import Mapping
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from conetomo.errors import InputError
from conetomo.graph.tasks import Tasks, array_of
from conetomo.listmode.beams.cells import Ball, ByPatch, ByPlace
from conetomo.listmode.beams.fitting import Beams
from conetomo.listmode.grouping import Grouping, work_folder
from conetomo.listmode.kernels.cones import Projector
from conetomo.listmode.model.instrument import surveyed_events
from conetomo.listmode.model.system_model import cone_model
from conetomo.listmode.projectors.matrix import Matrix
from conetomo.listmode.projectors.partition import Pieces
from conetomo.model import column, layout, points
from conetomo.model.arrays import Array
from conetomo.model.camera import Poses
from conetomo.model.clusters import RADIUS
from conetomo.model.data import OBJECT_BOUNDS
from conetomo.model.events import EventData
from conetomo.model.grid import Bounds
from conetomo.model.track import Span, Track
from conetomo.runtime.compute import compute, timed
from conetomo.runtime.resources import active_client
from conetomo.store.kept import KeptArray
from conetomo.store.paths import Place
from conetomo.store.run import Output

# The limits in radians of the step between rays, which is the width of the narrowest Gaussian.
_STEPS = (0.02, 0.06)
_MOST_VIEWS = 2000


def beams_of(
    data: EventData,
    bounds: Bounds | None,
    output: Output | None,
    progress: bool,
    kept: Place | None = None,
) -> xr.Dataset:
    """The beam data. On their way to an output they stay on a cluster's workers, and otherwise they
    are in memory. For a dry run the values are zeros.

    Each cell's beam is also written into the folder `kept`, and is not fitted again if it is there.
    """
    options: dict[str, Any] = {}
    instrument, rows, survey = surveyed_events(data, options, progress, column.DETAILED)
    ball = Ball.of(bounds, survey)
    if len(instrument.lines) > 1:
        raise InputError(
            "Beam data has one line, and these events have several, or a continuum. Use "
            "`--method map`, or first import one line's peak from their store."
        )
    survey.warn_of_gaps(data.count)
    distances = np.linalg.norm(survey.sample[:, column.VERTEX] - ball.center, axis=1)
    distance = max(float(np.median(distances)), ball.radius / 2)
    # The parallax over the object's depth blurs by about this much.
    response, sigmas, settings = cone_model(instrument, survey, options, ball.center, 0.01)
    sigmas = tuple(math.hypot(sigma, 0.008) for sigma in sigmas)
    matrix = Matrix(Projector(ball.grid, sigmas[0], 0, True, distance, sigmas[1:]), response)
    cells: ByPatch | ByPlace
    if camera := instrument.physical:
        with timed("sensitivity"):
            acceptance = instrument.acceptance(instrument.lines[0], survey, ball.grid)
            poses = instrument.poses()
            if track := instrument.track:
                poses, rows = _in_views(track, instrument.exposure.time_range, rows, distance)
            cells = ByPatch.of(acceptance, poses, ball, survey.measured)
    else:
        cells = ByPlace.of(survey, ball)
    directions = points.sphere(3, round(4 * math.pi / float(np.clip(sigmas[0], *_STEPS)) ** 2))
    values: Any = np.zeros((len(cells.centers), len(directions)), np.float32)
    vertices, is_dry = cells.centers, bool(output and output.dry_run)
    if not is_dry:
        with work_folder(output) as folder:
            beams = Beams(matrix, cells, camera, ball, survey.measured)
            used, values = _fitted_beams(Grouping(rows, beams, folder, progress), directions, kept)
        vertices = vertices[used]
        if not (output and active_client()):
            (values,) = compute(values)
    attrs = {
        "k": 0,
        OBJECT_BOUNDS: [*ball.grid.lower, *ball.grid.upper],
        "events_used": survey.measured,
        **survey.attrs(),
    }
    if camera:
        attrs |= {"value_units": "photons/s/mm²", **instrument.absolute_attrs()}
    elif not is_dry:
        factors = _alike(values, vertices, directions, survey.measured)
        values = values * factors[:, None].astype(np.float32)
    return _dataset(values, vertices, directions, data.units, attrs | settings)


def _in_views(track: Track, span: Span, rows: da.Array, distance: float) -> tuple[Poses, da.Array]:
    """A track as views of equal time, and the rows with the number of theirs."""
    count = track.count_for(RADIUS * distance, RADIUS, _MOST_VIEWS)
    first, last = track.live_until(span)

    def numbered(block: Array) -> Array:
        block, live = block.copy(), track.live_until(block[:, column.TIME])
        block[:, column.VIEW] = np.clip((live - first) / (last - first) * count // 1, 0, count - 1)
        return block

    return track.poses(count, span, False), rows.map_blocks(numbered, meta=np.empty((0, 0)))


def _fitted_beams(
    grouping: Grouping, directions: Array, folder: Place | None
) -> tuple[Array, da.Array]:
    """The cells that have a beam, and the beams, which stay where they were fitted.

    A cell with no event has none, since it may be a view that was left out.
    """
    done, kept = set(), None
    if folder:
        chunks = ((1,) * (grouping.layout.width - 1), (len(directions),))
        (kept := KeptArray(folder, "beams", chunks, np.float32)).prepare()
        done = set(range(kept.shape[0])) - {cell for cell, _ in kept.missing()}
    with timed("group"):
        (parts,) = grouping.parts(1)
    call = Tasks()
    shared = [call.shared(value) for value in (grouping.layout, directions, done)]
    fits = [call("beams", _fitted, part.pieces, *shared, kept) for part in parts]
    cells, blocks = ([call("part", operator.itemgetter(i), own) for own in fits] for i in range(2))
    with timed("beams"):
        blocks, cells = call.run(blocks, cells, grouping.progress)
    chunks = (tuple(map(len, cells)), (len(directions),))
    return np.concatenate(cells), array_of(blocks, chunks, np.float32)


def _fitted(
    pieces: Pieces, beams: Beams, directions: Array, done: set[int], kept: KeptArray | None
) -> tuple[Array, Array]:
    found = {}
    for cell, own in itertools.groupby(pieces, lambda piece: piece.cell):
        if kept and cell in done:
            found[cell] = kept[np.array([cell])][0]
        else:
            found[cell] = beams.fit(cell, list(own), directions)
            if kept:
                kept.write((cell, 0), found[cell])
    seen = {cell: beam for cell, beam in found.items() if np.isfinite(beam).any()}
    return np.array(list(seen), int), np.reshape(list(seen.values()), (-1, len(directions))).astype(
        np.float32
    )


def _alike(values: Array, vertices: Array, directions: Array, total: int) -> Array:
    """Factors for cells of unknown exposure, so that each sees the same total by inverse squares.

    The object's middle is the point nearest to the mean rays of all the cells.
    """
    known = np.nan_to_num(values)
    sums, means = compute(known.sum(axis=1) * 4 * np.pi / len(directions), known @ directions)
    means /= np.maximum(np.linalg.norm(means, axis=1, keepdims=True), 1e-300)
    across = (np.eye(3) - means[:, :, None] * means[:, None]) * (sums > 0)[:, None, None]
    middle = np.linalg.lstsq(across.reshape(-1, 3), (across @ vertices[..., None]).ravel())[0]
    squares = np.square(vertices - middle).sum(axis=1)
    return total / np.maximum(squares * sums, 1e-30 * total) * (sums > 0)


def _dataset(
    values: Array, vertices: Array, directions: Array, units: str | None, attrs: Mapping[str, Any]
) -> xr.Dataset:
    coords = {
        "vertex_position": (
            layout.DIMS["vertex_position"],
            vertices,
            layout.units_attribute(units),
        ),
        "ray_direction": (layout.DIMS["ray_direction"], directions),
    }
    return xr.Dataset({"beam": (layout.DIMS["beam"], values)}, coords, attrs)
