"""The cone, beam and Radon transforms of a phantom, for one chunk."""

from collections.abc import Callable, Iterator, Sequence
from math import gamma

import numpy as np

from conetomo.model.arrays import Array
from conetomo.model.phantom import Body, Gaussian
from conetomo.simulation.kernels import beams, ellipsoid, rays, round_bodies


def cone(bodies: Sequence[Body], k: int, vertices: Array, axes: Array, angles: Array) -> Array:
    """C(vertex, axis, angle) in single precision; each value is summed in double."""
    out = np.empty((len(vertices), len(axes), len(angles)), np.float32)
    for i, sheet in enumerate(cone_sheets(bodies, k, vertices, axes, angles)):
        out[i] = sheet
    return out


def cone_sheets(
    bodies: Sequence[Body], k: int, vertices: Array, axes: Array, angles: Array
) -> Iterator[Array]:
    """C(axis, angle) for each vertex in turn, in one buffer that is used again."""
    trigonometry = np.stack([np.cos(angles), np.sin(angles)])
    adders = [_adder(body, k, np.array(axes, order="C"), trigonometry) for body in bodies]
    sheet = np.empty((len(axes), len(angles)))
    for vertex in vertices:
        sheet[:] = 0
        for body, add in zip(bodies, adders, strict=True):
            add(sheet, vertex - body.center)
        yield sheet


def _adder(body: Body, k: int, axes: Array, angles: Array) -> Callable[[Array, Array], None]:
    """The function that adds this body's data to a sheet, given the vertex from its centre."""
    flat, density = axes.shape[1] == 2, float(body.density)
    if axes.shape[1] > 3:

        def add_round(out: Array, u: Array) -> None:
            out += beams.round_cones(body, k, u, axes, angles)

        return add_round
    if isinstance(body, Gaussian):
        add = rays.add_gaussian_2d if flat else round_bodies.add_gaussian_3d
        return lambda out, u: add(out, u, axes, angles, k, density, float(body.width))
    shape = body.to_unit_ball()
    if flat:
        return lambda out, u: rays.add_ellipse(out, u, axes, angles, k, density, shape)

    frames, radius = ellipsoid.frames_of(axes, shape), float(max(body.radii))

    def add_solid(out: Array, u: Array) -> None:
        if body.is_ball and k <= round_bodies.BALL_MAX_K and u @ u > (1.001 * radius) ** 2:
            round_bodies.add_ball(out, u, axes, angles, k, density, radius)
        else:
            reach = float(np.linalg.norm(u)) + radius
            ellipsoid.add_ellipsoid(out, shape @ u, frames, angles, k, density, reach)

    return add_solid


def beam(bodies: Sequence[Body], k: float, vertices: Array, rays: Array) -> Array:
    """D(vertex, ray)."""
    out = np.empty((len(vertices), len(rays)), np.float32)
    for i, vertex in enumerate(vertices):
        out[i] = sum(beams.beam(body, k, vertex - body.center, rays) for body in bodies)
    return out


def radon(bodies: Sequence[Body], axes: Array, offsets: Array) -> Array:
    """R(axis, offset), the integral over each hyperplane x·axis = offset."""
    n = axes.shape[1]
    out = np.zeros((len(axes), len(offsets)))
    for body in bodies:
        s = offsets - (axes * body.center).sum(axis=1, keepdims=True)
        if isinstance(body, Gaussian):
            peak = (2 * np.pi * body.width**2) ** ((n - 1) / 2)
            out += body.density * peak * np.exp(-0.5 * (s / body.width) ** 2)
            continue
        stretched = np.einsum("ac,cd->ad", axes, np.linalg.inv(body.to_unit_ball()))
        reach = np.linalg.norm(stretched, axis=1, keepdims=True)
        peak = np.pi ** ((n - 1) / 2) / gamma((n + 1) / 2) * np.prod(body.radii) / reach
        out += body.density * peak * np.maximum(1 - (s / reach) ** 2, 0) ** ((n - 1) / 2)
    return out.astype(np.float32)
