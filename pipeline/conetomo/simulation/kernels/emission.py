"""Photons from a phantom, through its media, into a physical camera."""

import math
from typing import NamedTuple

import numpy as np

from conetomo.camera.kernels.boxes import Matter, level_of, moved, row_of, towards
from conetomo.camera.kernels.draws import Vector, anywhere, deflected, normal, start, uniform
from conetomo.camera.kernels.transport import detect, draw_cosine, fly
from conetomo.kernels.jit import inner, kernel, scalar
from conetomo.model.arrays import Array
from conetomo.model.camera import ELECTRON_KEV

# Gaussians are cut off at this many widths, which leaves out 2e-5 of their mass.
WIDTHS = 5.0
# A photon below so many keV is not followed further.
_LEAST_KEV = 10.0


class Solids(NamedTuple):
    """Solid i is |squeeze[i] (x − center[i])| ≤ 1, or a Gaussian of width 1 in that measure."""

    centers: Array
    squeezes: Array
    stretches: Array  # their inverses
    is_gaussian: Array
    values: Array  # the density of a source, or the attenuation of a medium


class Beam(NamedTuple):
    """The photons of one line in one view, in the camera's frame.

    Only those within the angle of that cosine from the way to `aim` can meet a scatterer. If any
    medium scatters, `coefficients` has each one's total and Compton attenuation, as (medium,
    energy, 2) at the energies of the camera's tables. If `spectrum` has rows, each photon draws its
    energy from them: a range, and the share of the photons up to its end.
    """

    energy: float
    sources: Solids
    cumulative_mass: Array  # of the positive masses, summed up to each source
    media: Solids
    aim: Array
    cosine: float
    coefficients: Array
    spectrum: Array


@inner
def _times(matrices: Array, i: int, v: Vector) -> Vector:
    m = matrices
    return (
        m[i, 0, 0] * v[0] + m[i, 0, 1] * v[1] + m[i, 0, 2] * v[2],
        m[i, 1, 0] * v[0] + m[i, 1, 1] * v[1] + m[i, 1, 2] * v[2],
        m[i, 2, 0] * v[0] + m[i, 2, 1] * v[1] + m[i, 2, 2] * v[2],
    )


@inner
def _dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inner
def _within(solids: Solids, i: int, point: Vector) -> Vector:
    return _times(solids.squeezes, i, moved(point, row_of(solids.centers, i), -1.0))


@scalar
def _source(sources: Solids, i: int, state: Array) -> Vector:
    while True:
        if sources.is_gaussian[i]:
            unit, reach = (normal(state), normal(state), normal(state)), WIDTHS
        else:
            unit, reach = (
                (2 * uniform(state) - 1, 2 * uniform(state) - 1, 2 * uniform(state) - 1),
                1.0,
            )
        if _dot(unit, unit) < reach * reach:
            return moved(row_of(sources.centers, i), _times(sources.stretches, i, unit), 1.0)


@scalar
def _is_cancelled(sources: Solids, point: Vector, state: Array) -> bool:
    """Negative shapes thin out the photons of the positive ones that they overlap."""
    net = positive = 0.0
    for i in range(len(sources.values)):
        unit = _within(sources, i, point)
        radius2 = _dot(unit, unit)
        value = sources.values[i] * (
            math.exp(-radius2 / 2) if sources.is_gaussian[i] else radius2 <= 1
        )
        net, positive = net + value, positive + max(value, 0.0)
    return uniform(state) * positive >= net


@scalar
def _collision(
    media: Solids, rates: Array, point: Vector, direction: Vector, length: float, state: Array
) -> tuple[int, float]:
    """The medium of the first collision within that length, or −1; and the distance to it.

    Each medium draws its collisions, and one counts unless a later medium displaces it.
    """
    found = -1
    for i in range(len(media.values)):
        origin, step = _within(media, i, point), _times(media.squeezes, i, direction)
        pace, ahead = _dot(step, step), -_dot(origin, step)
        room = ahead * ahead - pace * (_dot(origin, origin) - 1)
        if room <= 0:
            continue
        at, end = max((ahead - math.sqrt(room)) / pace, 0.0), (ahead + math.sqrt(room)) / pace
        while True:
            at -= math.log(uniform(state)) / rates[i]
            if at >= min(end, length):
                break
            is_displaced = False
            for later in range(i + 1, len(media.values)):
                unit = _within(media, later, moved(point, direction, at))
                is_displaced |= _dot(unit, unit) <= 1
            if not is_displaced:
                found, length = i, at
                break
    return found, length


@scalar
def _followed(
    beam: Beam,
    matter: Matter,
    point: Vector,
    direction: Vector,
    energy: float,
    state: Array,
    out: Array,
) -> bool:
    """As `detect`, for a photon that may first scatter in the media, off free electrons."""
    while energy > _LEAST_KEV:
        level = level_of(energy)
        rates = beam.coefficients[:, level]
        medium, length = _collision(beam.media, rates[:, 0], point, direction, 1e300, state)
        before = state[0]
        box, nearer = fly(matter, point, direction, level, state)
        if box >= 0 and nearer < length:
            state[0] = before  # so that `detect` draws the same flight
            return detect(matter, point, direction, energy, level, state, out)
        if medium < 0 or uniform(state) * rates[medium, 0] >= rates[medium, 1]:
            break
        point, cosine = moved(point, direction, length), draw_cosine(energy, state)
        direction = deflected(direction, cosine, state)
        energy /= 1 + energy / ELECTRON_KEV * (1 - cosine)
    return False


@scalar
def _drawn(spectrum: Array, state: Array) -> float:
    draw, i = uniform(state), 0
    while i + 1 < len(spectrum) and spectrum[i, 2] < draw:
        i += 1
    return spectrum[i, 0] + uniform(state) * (spectrum[i, 1] - spectrum[i, 0])


@kernel
def emit(beam: Beam, matter: Matter, seed: int, numbers: Array) -> tuple[Array, Array]:
    """The hits of those photons that give two, and their places among the numbers."""
    hits, places = np.empty((1024, 8)), np.empty(1024, np.int64)
    state, level, count = np.empty(1, np.uint64), level_of(beam.energy), 0
    aim, has_holes = (beam.aim[0], beam.aim[1], beam.aim[2]), beam.sources.values.min() < 0
    out = np.empty(8)
    for place in range(len(numbers)):
        start(state, seed, numbers[place])
        draw, i = uniform(state), 0
        while i + 1 < len(beam.cumulative_mass) and beam.cumulative_mass[i] < draw:
            i += 1
        point = _source(beam.sources, i, state)
        if beam.cosine > -1:
            cosine = 1 - (1 - beam.cosine) * uniform(state)
            direction = deflected(towards(point, aim)[0], cosine, state)
        else:
            direction = anywhere(state)
        energy = _drawn(beam.spectrum, state) if len(beam.spectrum) else beam.energy
        level = level_of(energy) if len(beam.spectrum) else level
        if beam.coefficients.size:
            if not _followed(beam, matter, point, direction, energy, state, out):
                continue
        else:
            if not detect(matter, point, direction, energy, level, state, out):
                continue
            length = towards(point, (out[0], out[1], out[2]))[1]
            if _collision(beam.media, beam.media.values, point, direction, length, state)[0] >= 0:
                continue
        if has_holes and _is_cancelled(beam.sources, point, state):
            continue
        if count == len(hits):
            hits, places = np.concatenate((hits, hits)), np.concatenate((places, places))
        for c in range(8):
            hits[count, c] = out[c]
        places[count] = place
        count += 1
    return hits[:count], places[:count]
