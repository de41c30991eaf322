"""Events drawn from a phantom and a camera, by rejection.

A photon from x scatters at u and stops at w with a density in proportion to

    f(x) × KN(θ) / (|u − x|² |w − u|²),

with u in a scatterer and w in an absorber. The camera is idealised: nothing in it attenuates.
"""

from collections.abc import Sequence

import numpy as np

from conetomo.errors import InputError
from conetomo.model import column
from conetomo.model.arrays import Array
from conetomo.model.boxes import Boxes, Crystals, extents
from conetomo.model.camera import ELECTRON_KEV, FWHM, Camera
from conetomo.model.phantom import Body, Gaussian
from conetomo.simulation.kernels.emission import WIDTHS

_TRIALS = 2**15


def draw_events(
    bodies: Sequence[Body], camera: Camera, energy: float, count: int, seed: tuple[int, ...]
) -> Array:
    """Rows of events, with the camera's errors in them."""
    random = np.random.default_rng(seed)
    ceiling = density_ceiling(bodies, camera)
    kept, found, tried = [], 0, 0
    while found < count:
        source = _sources(bodies, random)
        first, second = (
            _in_boxes(b, len(source), random) for b in (camera.scatterer, camera.absorber)
        )
        incoming, outgoing = first - source, second - first
        flight2, lever2 = _dot(incoming, incoming), _dot(outgoing, outgoing)
        cosine = np.clip(_dot(incoming, outgoing) / np.sqrt(flight2 * lever2), -1, 1)
        left = 1 / (1 + energy / ELECTRON_KEV * (1 - cosine))  # the fraction of energy left
        density = left**2 * (left + 1 / left - 1 + cosine**2) / (flight2 * lever2)
        taken = (random.random(len(source)) * ceiling < density) & (
            lever2 >= camera.min_distance**2
        )
        kept.append(np.column_stack([first[taken], second[taken], np.arccos(cosine[taken])]))
        found, tried = found + int(taken.sum()), tried + _TRIALS
        if tried > 20_000 * (found + 100):
            raise InputError(
                "Hardly any photon gives an event. Check the phantom's densities, move it from "
                "the scatterers, or raise the camera's 'min_distance'."
            )
    hits = np.concatenate(kept)[:count]
    hits[:, :6] += random.normal(0, camera.position_resolution / FWHM, (count, 6))
    angle = hits[:, 6] + random.normal(0, np.radians(camera.angular_resolution or 0) / FWHM, count)
    axis = hits[:, :3] - hits[:, 3:6]

    rows = np.empty((count, column.COLUMNS), np.float32)
    rows[:, column.VERTEX] = hits[:, :3]
    rows[:, column.AXIS] = axis / np.sqrt(_dot(axis, axis))[:, None]
    rows[:, column.ANGLE] = np.arccos(np.cos(angle))  # folded back at 0 and π
    rows[:, column.ENERGY] = rows[:, column.DEPOSIT] = energy
    return rows


def density_ceiling(bodies: Sequence[Body], camera: Camera) -> float:
    """An upper bound of KN(θ) / (|u − x|² |w − u|²)."""
    emitting = [body for body in bodies if body.density > 0]
    if not emitting:
        raise InputError("The phantom has no positive density, so it emits nothing.")
    low, high = (corner[:, None] for corner in extents(camera.scatterer))
    centers = np.array([body.center for body in emitting])
    reach = np.array(
        [WIDTHS * b.width if isinstance(b, Gaussian) else max(b.radii) for b in emitting]
    )
    flight = (_gaps(low, high, centers, centers) - reach).min(axis=1)
    if flight.min() <= 0:
        raise InputError(
            "The phantom comes too near a scatterer: the sphere round each of its shapes (five "
            "widths for a Gaussian) must stay outside them."
        )
    lever = np.maximum(_gaps(low, high, *extents(camera.absorber)).min(axis=1), camera.min_distance)
    return float(2 / (flight * lever).min() ** 2)


def _gaps(low: Array, high: Array, other_low: Array, other_high: Array) -> Array:
    return np.linalg.norm(np.maximum(np.maximum(low - other_high, other_low - high), 0), axis=-1)


def _dot(a: Array, b: Array) -> Array:
    return np.einsum("pc,pc->p", a, b)


def _in_boxes(boxes: Boxes, count: int, random: np.random.Generator) -> Array:
    crystals = Crystals.of(boxes)
    volumes = crystals.volumes
    box = random.choice(len(volumes), count, p=volumes / volumes.sum())
    return crystals.points(box, random.random((count, 3)))


def _sources(bodies: Sequence[Body], random: np.random.Generator) -> Array:
    """Points drawn from the positive shapes, then thinned where negative ones overlap them."""
    volumes = [
        (2 * np.pi) ** 1.5 * b.width**3
        if isinstance(b, Gaussian)
        else 4 / 3 * np.pi * np.prod(b.radii)
        for b in bodies
    ]
    masses = np.maximum([body.density for body in bodies], 0) * volumes
    parts = []
    for body, count in zip(bodies, random.multinomial(_TRIALS, masses / masses.sum()), strict=True):
        points = random.normal(size=(count, 3))
        lengths = np.sqrt(_dot(points, points))
        if isinstance(body, Gaussian):
            parts.append(body.center + body.width * points[lengths < WIDTHS])
        else:
            points *= (np.cbrt(random.random(count)) / lengths)[:, None]
            parts.append(
                body.center + np.einsum("cd,pd->pc", np.linalg.inv(body.to_unit_ball()), points)
            )
    points = random.permutation(np.concatenate(parts))
    if all(body.density >= 0 for body in bodies):
        return points
    values = np.array([_density(body, points - body.center) for body in bodies])
    return points[
        random.random(len(points)) * np.maximum(values, 0).sum(axis=0) < values.sum(axis=0)
    ]


def _density(body: Body, points: Array) -> Array:
    if isinstance(body, Gaussian):
        return body.density * np.exp(-_dot(points, points) / (2 * body.width**2))
    unit = np.einsum("cd,pd->pc", body.to_unit_ball(), points)
    return body.density * (_dot(unit, unit) <= 1)
