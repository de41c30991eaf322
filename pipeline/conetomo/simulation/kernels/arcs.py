"""The arcs of a cone's turn that lie inside the outline of an ellipsoid.

At the point (x, y) of the turn, a ray's discriminant is a quadratic form. On the circle nothing
changes if a multiple of x² + y² − 1 is added, and one multiple, the root of a cubic, makes the form
a product of two lines. The arcs end where those cross the circle.

Each step is a loop over a batch of cones, whose numbers are rows of one array. The rows' fixed
length lets the compiler see that they do not overlap, and so use vectors.
"""

import math

from conetomo.kernels.jit import inner, scalar
from conetomo.model.arrays import Array

BATCH = 256
# The rows for cones: the angle; the cubic, its unknown and the end that this is measured from;
# the lines' normals (NX, ±NY), their offsets, and half of their chords.
COSINE, SINE, _P0, _P1, _P2, _ROOT, _END, _NX, _NY, _C1, _C2, _S1, _S2 = range(0, 13 * BATCH, BATCH)
CONE_ROWS = 13 * BATCH
# The rows for arcs: the angle; a vector towards the middle; and its product with either end.
ARCS = 2 * BATCH
ARC_COSINE, ARC_SINE, MIDDLE_X, MIDDLE_Y, ENDS = range(0, 5 * ARCS, ARCS)
ARC_ROWS = 5 * ARCS
# A line that comes so near to touching the circle misses it, and so short an arc is none.
_TOUCHING, _SHORTEST = 1 - 1e-12, 1e-7

Vector = tuple[float, float, float]
# The discriminant is m₀ cos² ψ + 2 cos ψ sin ψ (m₁ x + m₂ y) + sin² ψ (m₃ x² + m₄ y²), m₃ > m₄.
Form = tuple[float, float, float, float, float]


@inner
def _cotangent(cones: Array, h: int) -> float:
    return math.copysign(max(abs(cones[COSINE + h]), 1e-15), cones[COSINE + h]) / cones[SINE + h]


@scalar
def find_lines(cones: Array, count: int, m: Form) -> None:
    """The multiple is μ sin² ψ, with u = m₃ − μ and v = μ − m₄ both positive."""
    m0, m1, m2, high, low = m
    gap = high - low
    for h in range(count):
        slope = _cotangent(cones, h) ** 2
        # Newton's method cannot fail from the end on whose side of the inflection a root lies.
        v = min(max((high - 2 * low - slope * m0) / 3, 0.0), gap)
        u = gap - v
        is_low = slope * (m2 * m2 * u - m1 * m1 * v) + (slope * m0 + low + v) * u * v < 0
        level = slope * m0 + low if is_low else -slope * m0 - high
        cones[_P0 + h] = slope * gap * (m2 * m2 if is_low else m1 * m1)
        cones[_P1 + h] = level * gap - slope * (m1 * m1 + m2 * m2)
        cones[_P2 + h] = gap - level
        cones[_ROOT + h], cones[_END + h] = 0.0, 1.0 if is_low else 0.0
    for _ in range(60):
        moving = 0
        for h in range(count):
            z, p1, p2 = cones[_ROOT + h], cones[_P1 + h], cones[_P2 + h]
            value = cones[_P0 + h] + z * (p1 + z * (p2 - z))
            fall = -p1 - z * (2 * p2 - 3 * z)
            step = value / fall if value > 0 and fall > 0 else 0.0
            cones[_ROOT + h] = min(z + step, gap)
            moving += step > 1e-9 * z and z < gap
        if not moving:
            break
    for h in range(count):
        z, cotangent = cones[_ROOT + h] / gap, _cotangent(cones, h)
        u, v = (1 - z, z) if cones[_END + h] > 0 else (z, 1 - z)
        nx, ny = math.sqrt(u), math.sqrt(v)
        # The lines are nx x ± ny y + p ± r. Of p and r, one may be 0 / 0, but p² − r² is known.
        product = (cotangent * cotangent * m0 + low) / gap + v
        sure = cotangent * (m1 if u > v else -m2) / (gap * max(nx, ny))
        other = cotangent * (-m2 if u > v else m1) / (gap * max(min(nx, ny), 1e-100))
        square = max(sure * sure - (product if u > v else -product), 0.0)
        other = other if 0 < z < 1 - 1e-6 else math.copysign(math.sqrt(square), other)
        p, r = (sure, other) if u > v else (other, sure)
        large = p + r if p * r >= 0 else p - r
        small = product / large if abs(large) > 1 else 2 * p - large
        c1, c2 = (-large, -small) if p * r >= 0 else (-small, -large)
        cones[_NX + h], cones[_NY + h], cones[_C1 + h], cones[_C2 + h] = nx, ny, c1, c2
        cones[_S1 + h] = math.sqrt(max(1 - c1 * c1, 0.0))
        cones[_S2 + h] = math.sqrt(max(1 - c2 * c2, 0.0))


@inner
def put(arcs: Array, at: int, cones: Array, h: int, middle: Vector) -> None:
    arcs[ARC_COSINE + at], arcs[ARC_SINE + at] = cones[COSINE + h], cones[SINE + h]
    arcs[MIDDLE_X + at], arcs[MIDDLE_Y + at], arcs[ENDS + at] = middle


@inner
def _between(start: tuple[float, float], end: tuple[float, float]) -> Vector:
    x, y = end[1] - start[1], start[0] - end[0]
    return x, y, x * start[0] + y * start[1]


@inner
def _two_arcs(cones: Array, h: int) -> tuple[Vector, Vector]:
    """Where both lines cross the circle. Each is positive between `rises` and `falls`."""
    nx, ny, c1, c2 = cones[_NX + h], cones[_NY + h], cones[_C1 + h], cones[_C2 + h]
    s1, s2, apart = cones[_S1 + h], cones[_S2 + h], nx * nx - ny * ny
    rises1, falls1 = (nx * c1 + ny * s1, ny * c1 - nx * s1), (nx * c1 - ny * s1, ny * c1 + nx * s1)
    rises2 = nx * c2 - ny * s2, -ny * c2 - nx * s2
    falls2 = nx * c2 + ny * s2, -ny * c2 + nx * s2
    # The second line's values at the first one's points are `level` ± `swing`.
    level, swing = apart * c1 - c2, 2 * nx * ny * s1
    if abs(level) < swing:
        return _between(rises1, falls2), _between(falls1, rises2)
    if level > 0:
        if apart * c2 > c1:
            return _between(rises1, falls2), _between(rises2, falls1)
        return _between(rises1, falls1), _between(falls2, rises2)
    if apart * c2 > c1:
        return _between(rises2, falls2), _between(falls1, rises1)
    return _between(falls1, rises2), _between(falls2, rises1)


@scalar
def find_arcs(
    cones: Array, count: int, ahead: Vector, arcs: Array, turns: Array, owners: Array
) -> tuple[int, int]:
    """Pack and count the `arcs` and the whole `turns` that meet the body, not its mirror image.

    `ahead` is the form, in the axis and the two vectors across it, that tells the two apart.
    `owners` gets the cone of each arc, and from `ARCS` on that of each turn. A turn ends where it
    comes nearest to the outline.
    """
    parts = wholes = 0
    for h in range(count):
        nx, ny, c1, c2 = cones[_NX + h], cones[_NY + h], cones[_C1 + h], cones[_C2 + h]
        along, sine = cones[COSINE + h] * ahead[0], cones[SINE + h]
        if abs(c2) < abs(c1):
            ny, c1, c2 = -ny, c2, c1
        if abs(c2) < _TOUCHING:
            for x, y, ends in _two_arcs(cones, h):
                length = math.sqrt(x * x + y * y)
                if length > _SHORTEST and along * length + sine * (ahead[1] * x + ahead[2] * y) > 0:
                    put(arcs, parts, cones, h, (x, y, ends))
                    owners[parts] = h
                    parts += 1
            continue
        side = -1.0 if c2 > 0 else 1.0
        if side * c1 >= _TOUCHING or along + sine * side * (ahead[1] * nx + ahead[2] * ny) <= 0:
            continue
        if abs(c1) < _TOUCHING:
            put(arcs, parts, cones, h, (side * nx, side * ny, side * c1))
            owners[parts] = h
            parts += 1
        else:
            put(turns, wholes, cones, h, (side * nx, side * ny, -1.0))
            owners[ARCS + wholes] = h
            wholes += 1
    return parts, wholes
