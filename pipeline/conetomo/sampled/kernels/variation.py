"""One slab's part in least squares with a total-variation penalty, by FISTA.

A slab is a range of the image's first dimension.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy import float32 as f32

from conetomo.kernels.jit import finite, kernel
from conetomo.model.arrays import Array

# Steps on the dual problem in each iteration. They start from where the last ones ended.
_DUAL_STEPS = 6
# The planes of each neighbour that a slab works on too. The outermost stays as it is, and a step
# carries only a twelfth of its change on to the next.
HALO = 3


class Slab(NamedTuple):
    """`ahead` is where the momentum leads, and `dual` is (plane, 3, ...).

    `uphill` is its share of the product that is positive if the momentum has pointed uphill.
    """

    image: Array
    ahead: Array
    dual: Array
    uphill: float = 0.0

    def edge(self, is_upper: bool) -> Slab:
        some = slice(-HALO, None) if is_upper else slice(HALO)
        return Slab(self.image[:0].copy(), self.ahead[some].copy(), self.dual[some].copy())


@dataclass(frozen=True)
class Step:
    """A step of that `length` down the misfit, and then one of denoising."""

    length: float
    weight: float
    momentum: float
    spacing: Array
    signed: bool

    def __call__(self, slab: Slab, below: Slab | None, above: Slab | None, gradient: Array) -> Slab:
        """`gradient` spans the neighbours' edges too, and is used up."""
        parts = [part for part in (below, slab, above) if part is not None]
        target, at = gradient, 0
        for part in parts:
            _descend(
                part.ahead.ravel(), f32(self.length), target[at : at + len(part.ahead)].ravel()
            )
            at += len(part.ahead)
        dual, found = np.concatenate([part.dual for part in parts]), np.empty_like(target)
        cube = (len(target), -1, target.shape[-1])
        scales = (self.spacing.min() / self.spacing[::-1]).astype(f32)
        _denoise(
            target.reshape(cube),
            f32(self.length * self.weight),
            scales if len(scales) == 3 else np.insert(scales, 1, 0),
            f32(np.finfo(f32).min if self.signed else 0),
            dual.reshape(len(dual), 3, *cube[1:]),
            found.reshape(cube),
            below is not None,
            above is not None,
        )
        first = 0 if below is None else HALO
        image, ahead, dual = (a[first : first + len(slab.image)] for a in (found, target, dual))
        flat = (a.ravel() for a in (image, slab.image, slab.ahead, ahead))
        return Slab(image, ahead, dual, _lead(f32(self.momentum), *flat))


@kernel
def _descend(ahead: Array, length: f32, gradient: Array) -> None:
    for i in range(len(ahead)):
        gradient[i] = ahead[i] - length * gradient[i]


@kernel
def _lead(momentum: f32, found: Array, image: Array, ahead: Array, out: Array) -> float:
    uphill = 0.0
    for i in range(len(found)):
        change = found[i] - image[i]
        uphill += (ahead[i] - found[i]) * change
        out[i] = found[i] + momentum * change
    return uphill


@kernel
def _denoise(
    target: Array,
    weight: f32,
    scales: Array,
    floor: f32,
    dual: Array,
    out: Array,
    has_below: bool,
    has_above: bool,
) -> None:
    """Towards the least ½ |out − target|² + weight × Σ |∇out|, with out ≥ floor.

    Each step follows one plane behind the last, so that all are made while it is in the cache.
    """
    first, last = int(has_below), len(target) - 1
    for front in range(first, last + _DUAL_STEPS + 2):
        for step in range(_DUAL_STEPS + 1):
            z = front - step
            if first <= z <= last:
                _primal(target[z], dual[z], dual[z - 1, 0], z > 0, scales, floor, out[z])
            if step < _DUAL_STEPS and first < z <= last + 1 - has_above:
                _dual(out[z - 1], out[min(z, last)], scales, weight, dual[z - 1])


@finite
def _primal(
    target: Array, dual: Array, below: Array, is_inner: bool, scales: Array, floor: f32, out: Array
) -> None:
    sz, sy, sx = scales[0], scales[1], scales[2]
    under = sz if is_inner else f32(0)
    for y in range(len(out)):
        row, pz, py, px = out[y], dual[0, y], dual[1, y], dual[2, y]
        # The dual is zero at the far faces, so index −1 gives that at the near ones too.
        lower, behind, given = below[y], dual[1, y - 1], target[y]
        for x in range(len(row)):
            row[x] = (
                given[x] + sz * pz[x] - under * lower[x] + sy * (py[x] - behind[x]) + sx * px[x]
            )
        row[0] = max(row[0], floor)
        rest = row[1:]
        for x in range(len(rest)):
            rest[x] = max(rest[x] - sx * px[x], floor)


@finite
def _dual(plane: Array, upper: Array, scales: Array, weight: f32, dual: Array) -> None:
    sz, sy, sx = scales[0], scales[1], scales[2]
    rate, least = f32(0.25) / (sz * sz + sy * sy + sx * sx), max(weight, f32(1e-30))
    for y in range(len(plane)):
        row, pz, py, px = plane[y], dual[0, y], dual[1, y], dual[2, y]
        above, ahead, rest = upper[y], plane[min(y + 1, len(plane) - 1)], plane[y, 1:]
        for x in range(len(rest)):
            px[x] += rate * sx * (rest[x] - row[x])
        for x in range(len(row)):
            a = pz[x] + rate * sz * (above[x] - row[x])
            b = py[x] + rate * sy * (ahead[x] - row[x])
            size = f32(math.sqrt(a * a + b * b + px[x] * px[x]))
            shrink = weight / max(size, least)
            pz[x], py[x], px[x] = a * shrink, b * shrink, px[x] * shrink
