"""Events of a physical camera, by photon transport.

A store's shape must be known before it is written. So a first stage notes, in one bit each, which
photons give an event; and the second follows only those again.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from conetomo.camera.cones import cones_of
from conetomo.camera.kernels.boxes import COMPTON, ENERGIES, TOTAL
from conetomo.camera.matter import check_line, coefficients, matter_of
from conetomo.errors import InputError
from conetomo.graph.schedule import Cost, end, keep
from conetomo.io.track_file import read_track
from conetomo.model import column
from conetomo.model.arrays import Array
from conetomo.model.boxes import extents
from conetomo.model.camera import LEAST_KEV, MOST_KEV, Camera, Poses
from conetomo.model.emission import Medium
from conetomo.model.events import EVENT_CHUNK, STORED, VARIABLES, camera_attribute, events_dataset
from conetomo.model.materials import dense
from conetomo.model.phantom import Body, Gaussian
from conetomo.model.selection import Selection
from conetomo.model.spec import Spec
from conetomo.model.track import Track, carried
from conetomo.runtime.compute import compute, persist
from conetomo.simulation.kernels.emission import WIDTHS, Beam, Solids, emit
from conetomo.store.run import Run

# Photons in a task, and the most that are followed in all.
_BATCH, _MOST = 2**21, 2**38
# A camera on a track jumps from stop to stop. They lie about so many mm and radians apart.
_STOP, _MOST_STOPS = (30.0, 0.1), 4096
_NAMES = [*VARIABLES, "first_deposit", "lever"]


@dataclass(frozen=True)
class _Experiment:
    """Photons are numbered through all the beams. `ends` holds the number after each one's last."""

    camera: Camera
    selection: Selection
    is_unordered: bool
    seed: int
    beams: Sequence[tuple[int, Beam]]
    ends: Array
    track: Track | None
    times: Array  # of the views that stand for the track

    @classmethod
    def of(cls, spec: Spec) -> "_Experiment":
        assert spec.camera
        assert spec.events
        camera, poses, track, times = spec.camera, spec.camera.poses(), None, np.empty(0)
        if spec.track:
            camera, track = carried(camera), read_track(Path(spec.track))
            count = track.count_for(*_STOP, _MOST_STOPS)
            poses, times = track.poses(count), track.even_times(count)
        beams, means = [], []
        for line, rate in spec.events.rates().items():
            check_line(line)
            for view, (beam, fraction) in enumerate(_beams(spec, line, poses)):
                beams.append((view, beam))
                means.append(
                    rate * float(poses.seconds[view]) * fraction * (camera.efficiency or 1)
                )
        if sum(means) > _MOST:
            raise InputError(
                f"{sum(means):.2g} photons would fly towards the camera; the limit is {_MOST:.2g}. "
                "Lower 'events.photons', or the views' 'seconds'."
            )
        random = np.random.default_rng(spec.events.seed)
        ends, seed = np.cumsum(random.poisson(means)), int(random.integers(2**63))
        how = (spec.events.selection(), bool(spec.events.unordered))
        return cls(camera, *how, seed, beams, ends, track, times)

    @property
    def blank(self) -> Array:
        """No rows of events. A time needs double precision."""
        return np.zeros((0, column.TIMED), float if self.track else np.float32)

    def events(self, numbers: Array) -> tuple[Array, Array]:
        """Rows of the events that these rising numbers give, and their places among them."""
        edges, found = np.searchsorted(numbers, [0, *self.ends]), []
        for i in np.flatnonzero(np.diff(edges)).tolist():
            view, beam = self.beams[i]
            own = numbers[edges[i] : edges[i + 1]]
            hits, places = emit(beam, matter_of(self.camera), self.seed, own)
            found.append(np.column_stack([hits, np.full(len(hits), view), places + edges[i]]))
        hits = np.concatenate([np.empty((0, 10)), *found])
        extras = (
            {"time": self.times[hits[:, 8].astype(int)]} if self.track else {"view": hits[:, 8]}
        )
        extras |= {"unordered": np.ones(len(hits))} if self.is_unordered else {}
        cones = cones_of(hits[:, :8], extras, self.selection, self.camera, track=self.track)
        rows = np.zeros((len(cones.kept), column.TIMED), self.blank.dtype)
        for name, values in cones.variables.items():
            rows[:, STORED[name].columns] = values
        return rows, hits[cones.kept, 9].astype(int)


def transported(spec: Spec, attrs: dict[str, Any], run: Run | None) -> xr.Dataset:
    experiment = _Experiment.of(spec)
    batches = da.arange(max(math.ceil(experiment.ends[-1] / _BATCH), 1), chunks=1)
    how: dict[str, Any] = {"experiment": experiment, "token": "transport"}
    marks = batches.map_blocks(
        _marks, chunks=(1, _BATCH // 8), new_axis=1, meta=np.empty((0, 0), np.uint8), **how
    )
    cost = Cost("transport", 64 * _BATCH)
    (marks,) = keep(cost, marks) if run else persist(marks)
    counts = marks.map_blocks(_count, drop_axis=1, meta=np.empty(0, np.int64))
    if run and run.output.dry_run:  # so many photons of each beam show how many give events
        some = np.unique(np.linspace(0, experiment.ends[-1], 2**18, False).astype(np.int64))
        each = len(experiment.events(some)[1]) / len(some) * experiment.ends[-1] / len(batches)
        sizes = np.full(len(batches), math.ceil(each) or 1)
    else:
        sizes = run.value(keep(Cost("transport", _BATCH), counts)[0]) if run else compute(counts)[0]
    if not sizes.any():
        raise InputError(
            "No photon gave an event. Raise 'events.photons', and check the selections and that "
            "the camera's thresholds are in keV."
        )
    rows = da.blockwise(
        _replayed,
        "er",
        *(batches, "e", marks, "eb"),
        new_axes={"r": column.TIMED},
        adjust_chunks={"e": tuple(sizes.tolist())},
        concatenate=True,
        meta=experiment.blank[:, :0],
        **how | {"token": "simulate"},
    ).rechunk((EVENT_CHUNK, -1), method="tasks")
    end(Cost("simulate", 16 * _BATCH + 512 * int(sizes.max())))
    optional = {
        "view": experiment.camera.view,
        "unordered": experiment.is_unordered,
        "time": experiment.track,
    }
    names = [*_NAMES, *filter(optional.get, optional)]
    arrays = {name: rows[:, STORED[name].columns].astype(STORED[name].dtype) for name in names}
    attrs = attrs | experiment.selection.attrs() | camera_attribute(experiment.camera)
    track = experiment.track.coordinates() if experiment.track else {}
    return events_dataset(arrays, "mm", attrs).assign_coords(track)


def _marks(batch: Array, experiment: _Experiment) -> Array:
    first, marks = int(batch[0]) * _BATCH, np.zeros(_BATCH, bool)
    marks[experiment.events(np.arange(first, min(first + _BATCH, experiment.ends[-1])))[1]] = True
    return np.packbits(marks)[None]


def _count(marks: Array) -> Array:
    return np.bitwise_count(marks).sum(axis=1, dtype=np.int64)


def _replayed(batch: Array, marks: Array, experiment: _Experiment) -> Array:
    """Another processor may round a rare photon's fate the other way. Its row is then NaN."""
    numbers = int(batch[0]) * _BATCH + np.flatnonzero(np.unpackbits(marks))
    found, places = experiment.events(numbers)
    rows = np.full((len(numbers), column.TIMED), np.nan, found.dtype)
    rows[:, [column.VIEW, column.UNORDERED]], rows[places] = 0, found
    return rows


def _beams(spec: Spec, line: float, poses: Poses) -> Iterator[tuple[Beam, float]]:
    """For each view, the photons that head for the camera, and how many to draw for one emitted."""
    assert spec.camera
    assert spec.events
    bodies, media, spectrum = spec.bodies(line), spec.medium or (), spec.events.parts()
    masses = np.array([body.mass for body in bodies])
    if not masses.sum() > 0:
        raise InputError(
            f"The phantom has no positive density at {line:g} keV, so it emits nothing."
        )
    spectrum[:, 2] = np.cumsum(spectrum[:, 2]) / spectrum[:, 2].sum()
    rates = [coefficients(dense(m.material, m.density), np.array([line]))[0, 0] for m in media]
    low, high = extents(spec.camera.scatterer)
    aim = (low.min(axis=0) + high.max(axis=0)) / 2
    radius = np.linalg.norm(np.maximum(high - aim, aim - low), axis=1).max()
    reaches = [WIDTHS * b.width if isinstance(b, Gaussian) else max(b.radii) for b in bodies]
    scatters, positive = any(m.scatter for m in media), np.cumsum(np.maximum(masses, 0))
    tables = _scattering(media if scatters or len(spectrum) else ())
    for place in zip(poses.rotations, poses.translations, strict=True):
        sources = _solids(bodies, [body.density for body in bodies], *place)
        gap = (np.linalg.norm(sources.centers - aim, axis=1) - reaches)[masses > 0].min()
        cosine = math.sqrt(1 - (radius / gap) ** 2) if gap > radius and not scatters else -1.0
        stopping = _solids([medium.body() for medium in media], rates, *place)
        how = (stopping, aim, cosine, tables, spectrum)
        beam = Beam(float(line), sources, positive / positive[-1], *how)
        yield beam, (1 - cosine) / 2 * positive[-1] / masses.sum()


def _scattering(media: Sequence[Medium]) -> Array:
    """As `Beam.coefficients`. A medium that does not scatter absorbs every photon that it stops."""
    if not media:
        return np.empty((0, 0, 2))
    energies = np.geomspace(LEAST_KEV, MOST_KEV, ENERGIES)
    tables = (
        coefficients(dense(m.material, m.density), energies)[:, [TOTAL, COMPTON]] for m in media
    )
    return np.array([own * (1, bool(m.scatter)) for own, m in zip(tables, media, strict=True)])


def _solids(
    bodies: Sequence[Body], values: Sequence[float], rotation: Array, translation: Array
) -> Solids:
    """The bodies in the frame of a camera with that pose."""
    centers = (np.reshape([body.center for body in bodies], (-1, 3)) - translation) @ rotation
    squeezes = [
        np.eye(3) / b.width if isinstance(b, Gaussian) else b.to_unit_ball() for b in bodies
    ]
    turned = np.reshape(squeezes, (-1, 3, 3)) @ rotation
    kinds = np.array([isinstance(body, Gaussian) for body in bodies], bool)
    return Solids(centers, turned, np.linalg.inv(turned), kinds, np.array(values, float))
