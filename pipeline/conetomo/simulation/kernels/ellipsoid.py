"""3D cone data C = sin ψ ∫ D dφ of an ellipsoid, from any vertex.

Space is mapped so that the body is the unit ball, at a distance r along the first coordinate. A ray
(v₀, v₁, v₂) then meets its surface at (r v₀ ± √Δ) / |v|², where Δ = v₀² − (r² − 1)(v₁² + v₂²).

Each arc with Δ > 0 is integrated in w = tan(δ/4), δ being the angle from its middle, by a rule
whose nodes are doubled until it settles. The arcs are found in double precision. Measured from
their middles, single precision is enough for the rest, so sixteen are summed at once.
"""

import math

import numpy as np

from conetomo.kernels import lanes
from conetomo.kernels.jit import inner, kernel, scalar
from conetomo.kernels.lanes import WIDTH, Lanes
from conetomo.model.arrays import Array
from conetomo.simulation.kernels import arcs as found
from conetomo.simulation.kernels.arcs import (
    ARC_COSINE,
    ARC_SINE,
    ARCS,
    BATCH,
    COSINE,
    ENDS,
    MIDDLE_X,
    MIDDLE_Y,
    SINE,
    Form,
    Vector,
)

# A rule is taken when it is this near to the one with half its nodes. Its own error is far less.
_SETTLED = 2e-5
_FEWEST, _MOST = 4, 16384
# From nearer than r² − 1 = this × (length / thickness)², rounding joins the body's outline to its
# mirror image's, so whole turns are summed, as from inside. Near the surface their D has kinks,
# which few nodes could miss.
_JOINED, _NEAR, _FEWEST_NEAR = 1e-9, 1e-3, 512
# The rows for sums: w at the arc's end; then for each vᵢ its value in the middle, and its factors
# of 1 − cos δ and of sin δ. The sum takes the place of w.
_ROWS = 10 * ARCS

Frame = tuple[Vector, Vector, Vector]


def _rules() -> Array:
    """(rule, w or weight, node): the trapezoid rule in t, for ±w, with the coarser nodes first.

    On an arc w = cos t, which absorbs the square roots at its ends. On a whole turn δ = s + sin s,
    with s = π − 2t, which crowds the nodes where it comes near to the outline.
    """
    levels = [np.arange(1, 2 * n, 2) / (4 * n) for n in 2 ** np.arange(int(math.log2(_MOST)))]
    t = np.pi * np.concatenate([[0.5], *levels])
    w = np.tan((np.pi - 2 * t + np.sin(2 * t)) / 4)
    rules = np.array([[np.cos(t), np.sin(t)], [w, (1 + w * w) * np.sin(t) ** 2]], np.float32)
    rules[:, 1, 0] /= 2
    return rules


RULES = _rules()


def frames_of(axes: Array, shape: Array) -> Array:
    """(axis, 3, component): each axis and two unit vectors across it, times the matrix `shape`."""
    across = np.cross(axes, np.eye(3)[np.argmin(np.abs(axes), axis=1)])
    across /= np.linalg.norm(across, axis=1, keepdims=True)
    return np.einsum("pac,qc->apq", [axes, across, np.cross(axes, across)], shape, order="C")


def add_ellipsoid(
    out: Array, start: Array, frames: Array, angles: Array, k: int, density: float, reach: float
) -> None:
    """Add an ellipsoid's cone data at one vertex to out(axis, angle).

    `start` and `frames` are mapped by the matrix that makes the body the unit ball. `reach` is a
    length that no point of the body is farther from the vertex than.
    """
    r = math.sqrt(start @ start)
    toward = -start / r if r > 1e-100 else np.eye(3)[0]
    turn = reach * frames_of(toward[None], np.eye(3))[0]
    joined = _JOINED * np.linalg.cond(frames[0]) ** 2
    factor = density * reach ** (k + 1) / (k + 1)
    _add(out, r, joined, frames @ turn.T, angles, k, factor, RULES)


@inner
def _dot(a: Vector, b: Vector, c: float) -> float:
    return a[0] * b[0] - c * (a[1] * b[1] + a[2] * b[2])


@inner
def _mixed(a: Vector, b: Vector, x: float, y: float) -> Vector:
    return x * a[0] + y * b[0], x * a[1] + y * b[1], x * a[2] + y * b[2]


@inner
def _principal(f: Array, c: float) -> tuple[Frame, Form]:
    """The frame, turned about its axis until Δ has no term in x y; and Δ, kept off its poles."""
    axis, a, b = (
        (f[0, 0], f[0, 1], f[0, 2]),
        (f[1, 0], f[1, 1], f[1, 2]),
        (f[2, 0], f[2, 1], f[2, 2]),
    )
    angle = math.atan2(2 * _dot(a, b, c), _dot(a, a, c) - _dot(b, b, c)) / 2
    x, y = math.cos(angle), math.sin(angle)
    a, b = _mixed(a, b, x, y), _mixed(a, b, -y, x)
    m0, m1, m2 = _dot(axis, axis, c), _dot(axis, a, c), _dot(axis, b, c)
    high, low = _dot(a, a, c), _dot(b, b, c)
    least = 1e-15 * (axis[0] ** 2 + a[0] ** 2 + b[0] ** 2 + abs(low))
    m1, m2 = math.copysign(max(abs(m1), least), m1), math.copysign(max(abs(m2), least), m2)
    return (axis, a, b), (m0, m1, m2, max(high, low + least), low)


@inner
def _lay_out(rows: Array, at: int, along: float, a: float, b: float, x: float, y: float) -> None:
    rows[at] = along + a * x + b * y
    rows[at + ARCS], rows[at + 2 * ARCS] = -(a * x + b * y), b * x - a * y


@scalar
def _from_middles(arcs: Array, count: int, frame: Frame, rows: Array) -> None:
    axis, a, b = frame
    for h in range(count):
        x, y, cosine = arcs[MIDDLE_X + h], arcs[MIDDLE_Y + h], arcs[ARC_COSINE + h]
        scale = 1 / math.sqrt(x * x + y * y)
        ends = arcs[ENDS + h] * scale
        x, y = x * scale * arcs[ARC_SINE + h], y * scale * arcs[ARC_SINE + h]
        rows[h] = math.sqrt(abs(1 - ends)) / (math.sqrt(2.0) + math.sqrt(abs(1 + ends)))
        _lay_out(rows, ARCS + h, cosine * axis[0], a[0], b[0], x, y)
        _lay_out(rows, 4 * ARCS + h, cosine * axis[1], a[1], b[1], x, y)
        _lay_out(rows, 7 * ARCS + h, cosine * axis[2], a[2], b[2], x, y)
    for h in range(count, count + -count % WIDTH):  # lanes left over repeat the last arc
        for row in range(0, _ROWS, ARCS):
            rows[row + h] = rows[row + count - 1]


@inner
def _beam(v0: Lanes, v1: Lanes, v2: Lanes, r: Lanes, c: Lanes, k: int) -> Lanes:
    """(k + 1) D, with the difference of powers divided out, since its terms may be nearly equal."""
    aside = v1 * v1 + v2 * v2
    scale = 1 / (v0 * v0 + aside)
    half = lanes.sqrt(lanes.most(v0 * v0 - c * aside, 1e-30)) * scale
    far = lanes.most(r * v0 * scale + half, 0)
    inside = lanes.least(half + half, far)
    near, power, total = far - inside, inside, inside
    for _ in range(k):
        power = power * near
        total = total * far + power
    return total


@inner
def _even_and_odd(rows: Array, at: int, versine: Lanes, sine: Lanes) -> tuple[Lanes, Lanes]:
    even = lanes.load(rows, at) + lanes.load(rows, at + ARCS) * versine
    return even, lanes.load(rows, at + 2 * ARCS) * sine


@scalar
def _integrate(rows: Array, count: int, rule: Array, fewest: int, distance: float, k: int) -> None:
    r, c = lanes.filled(distance), lanes.filled(distance * distance - 1)
    for at in range(0, count, WIDTH):
        end, total, done, nodes = lanes.load(rows, at), lanes.filled(0), 0, fewest
        while True:
            before = total
            for node in range(done, nodes):
                w = end * rule[0, node]
                scale = 1 / (1 + w * w)
                half = 2 * w * scale
                versine, sine = 2 * half * half, half * (4 * scale - 2)
                e0, o0 = _even_and_odd(rows, ARCS + at, versine, sine)
                e1, o1 = _even_and_odd(rows, 4 * ARCS + at, versine, sine)
                e2, o2 = _even_and_odd(rows, 7 * ARCS + at, versine, sine)
                both = _beam(e0 + o0, e1 + o1, e2 + o2, r, c, k)
                both += _beam(e0 - o0, e1 - o1, e2 - o2, r, c, k)
                total += both * scale * rule[1, node]
            change = lanes.absolute(total - 2 * before)
            if nodes == _MOST or lanes.total(lanes.if_below(_SETTLED * total, change, 1, 0)) == 0:
                break
            done, nodes = nodes, 2 * nodes
        lanes.store(rows, at, total * end * (2 * math.pi / nodes))


@kernel
def _add(
    out: Array,
    r: float,
    joined: float,
    frames: Array,
    angles: Array,
    k: int,
    density: float,
    rules: Array,
) -> None:
    c, cones, rows = r * r - 1, np.empty(found.CONE_ROWS), np.empty(_ROWS, np.float32)
    arcs, turns = np.empty(found.ARC_ROWS), np.empty(found.ARC_ROWS)
    index, owners = np.empty(BATCH, np.int64), np.empty(2 * ARCS, np.int64)
    fewest = _FEWEST_NEAR if -_NEAR < c <= joined else _FEWEST
    for i in range(len(frames)):
        frame, m = _principal(frames[i], c)
        ahead = frame[0][0], frame[1][0], frame[2][0]
        swing, aside = (
            2 * math.sqrt(m[1] ** 2 + m[2] ** 2),
            math.sqrt(ahead[1] ** 2 + ahead[2] ** 2),
        )
        for first in range(0, angles.shape[1], BATCH):
            count = 0
            for j in range(first, min(first + BATCH, angles.shape[1])):
                # Most cones that miss are shown to by an upper bound of Δ or of v₀.
                co, si = angles[0, j], angles[1, j]
                may_hit = co * co * m[0] + si * (abs(co) * swing + si * m[3]) > 0
                may_hit &= co * ahead[0] + si * aside > 0
                cones[COSINE + count], cones[SINE + count], index[count] = co, si, j
                count += (may_hit | (c < 0)) & (si > 1e-12)
            parts, wholes = 0, count
            if c > joined:
                found.find_lines(cones, count, m)
                parts, wholes = found.find_arcs(cones, count, ahead, arcs, turns, owners)
            else:
                for h in range(count):
                    found.put(turns, h, cones, h, (0.0, 1.0, -1.0))
                    owners[ARCS + h] = h
            for kind in range(2):
                some, count = (arcs, parts) if kind == 0 else (turns, wholes)
                _from_middles(some, count, frame, rows)
                _integrate(rows, count, rules[kind], fewest, r, k)
                for h in range(count):
                    out[i, index[owners[kind * ARCS + h]]] += density * some[ARC_SINE + h] * rows[h]
