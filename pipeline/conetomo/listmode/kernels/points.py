"""The system matrix for sources that lie anywhere, and the likelihood of some such sources.

The formula is that of `cones`, for a Gaussian source in place of a voxel. A far source is a unit
vector, and its size is an angle.
"""

import math

import numpy as np

from conetomo.camera.arm_kernel import VARIANCE
from conetomo.camera.scattering import klein_nishina
from conetomo.kernels.jit import inner, kernel
from conetomo.model.arrays import Array

# The columns of a cone. `ACROSS` and `SERIES` give the camera's transmission. The Earth hides the
# directions whose cosine from the zenith, at `HORIZON`, is below the number that follows it.
VERTEX, AXIS, ACROSS, ANGLE, ENERGY, SKEW, SERIES, HORIZON, MIXTURE = 0, 3, 6, 9, 10, 11, 12, 17, 21
# The columns of a source: its place, its variance, and its strength in each line. A strength below
# zero says that it does not emit that line.
PLACE, SPREAD, STRENGTHS = slice(0, 3), 3, 4
# Whether the sources are far; whether the cross section counts; k − 2; the least distance that
# counts, and the one that has the weight 1. Then follow the σ of the ARM kernel's components.
IS_FAR, SCATTERS, POWER, NEAREST, UNIT, SIGMAS = range(6)
_EDGE = math.exp(-4.5)


@inner
def _element(
    cones: Array, i: int, t: int, sources: Array, s: int, model: Array, has_slopes: bool
) -> tuple[float, float, float, float, float]:
    """One cone's weight for one source, and its derivatives by x, y, z and the variance."""
    x, y, z, r = sources[s, 0], sources[s, 1], sources[s, 2], 1.0
    if not model[IS_FAR]:
        x, y, z = x - cones[i, t, VERTEX], y - cones[i, t, VERTEX + 1], z - cones[i, t, VERTEX + 2]
        length = math.sqrt(x * x + y * y + z * z) + 1e-30
        x, y, z, r = x / length, y / length, z / length, max(length, model[NEAREST])
    ax, ay, az = cones[i, t, AXIS], cones[i, t, AXIS + 1], cones[i, t, AXIS + 2]
    cosine = min(max(x * ax + y * ay + z * az, -1.0), 1.0)
    angle, spread = cones[i, t, ANGLE], sources[s, SPREAD] / (r * r)
    arm = math.acos(cosine) - angle

    # The kernel, and its part that is due to the source's size; each with two derivatives.
    whole = whole_arm = whole_spread = part = part_arm = part_spread = 0.0
    for c in range(len(model) - SIGMAS):
        weight, own = cones[i, t, MIXTURE + c], model[SIGMAS + c] ** 2
        over = 1 / (own + spread / VARIANCE)
        miss = arm - cones[i, t, SKEW] * VARIANCE * (own - model[SIGMAS] ** 2)
        if weight > 0 and miss * miss * over < 9:
            weight *= math.sqrt(over)
            bell, fraction = weight * math.exp(-0.5 * miss * miss * over), 1 - own * over
            value, by_arm = bell - weight * _EDGE, -bell * miss * over
            by_spread = (bell * miss * miss * over - value) * over / (2 * VARIANCE)
            whole, whole_arm = whole + value, whole_arm + by_arm
            part, part_arm = part + fraction * value, part_arm + fraction * by_arm
            whole_spread += by_spread
            part_spread += fraction * by_spread + value * own * over * over / VARIANCE
    height = x * cones[i, t, HORIZON] + y * cones[i, t, HORIZON + 1] + z * cones[i, t, HORIZON + 2]
    if whole == 0 or height < cones[i, t, HORIZON + 3]:
        return 0.0, 0.0, 0.0, 0.0, 0.0

    # A photon from a point has scattered by the angle to that point. One from a wide source has
    # scattered by the cone's angle, and the cone's curvature then counts.
    sine2, law, slope = 1 - cosine * cosine, 1.0, 0.0
    sine, on_cone = math.sqrt(sine2 + 1e-12), math.cos(angle)
    here, there = sine2 + 0.002 + 0.3 * spread, 1.002 - on_cone * on_cone + 0.3 * spread
    wide = math.sqrt(math.sqrt(there / here))
    if model[SCATTERS]:
        law = klein_nishina(cosine, cones[i, t, ENERGY])
        wide *= klein_nishina(on_cone, cones[i, t, ENERGY])
    value = law * (whole - part) + wide * part

    bx, by, bz = cones[i, t, ACROSS], cones[i, t, ACROSS + 1], cones[i, t, ACROSS + 2]
    cx, cy, cz = ay * bz - az * by, az * bx - ax * bz, ax * by - ay * bx
    scale = 1 / math.sqrt(sine2 + 0.002)
    p, q = (x * bx + y * by + z * bz) * scale, (x * cx + y * cy + z * cz) * scale
    s1, s2 = cones[i, t, SERIES + 1], cones[i, t, SERIES + 2]
    s3, s4 = cones[i, t, SERIES + 3], cones[i, t, SERIES + 4]
    root = cones[i, t, SERIES] + s1 * p + s2 * q + s3 * (p * p - q * q) + 2 * s4 * p * q
    far = (r / model[UNIT]) ** int(model[POWER])
    total = value * root * root * far
    if not has_slopes:
        return total, 0.0, 0.0, 0.0, 0.0

    if model[SCATTERS]:
        slope = (law - klein_nishina(cosine - 1e-6, cones[i, t, ENERGY])) * 1e6
    by_cosine = slope * (whole - part) + wide * part * cosine / (2 * here)
    by_cosine -= (law * (whole_arm - part_arm) + wide * part_arm) / sine
    by_spread = law * (whole_spread - part_spread) + wide * part_spread
    by_spread = (by_spread + wide * part * 0.075 * (1 / there - 1 / here)) * root * root * far
    common = 2 * root * value * far * scale
    by_p, by_q = common * (s1 + 2 * (s3 * p + s4 * q)), common * (s2 + 2 * (s4 * p - s3 * q))
    by_cosine = by_cosine * root * root * far + (by_p * p + by_q * q) * cosine * scale
    gx = by_cosine * ax + by_p * bx + by_q * cx
    gy = by_cosine * ay + by_p * by + by_q * cy
    gz = by_cosine * az + by_p * bz + by_q * cz
    along = -(gx * x + gy * y + gz * z)
    if not model[IS_FAR] and r > model[NEAREST]:
        along += model[POWER] * total - 2 * spread * by_spread
    return total, (gx + along * x) / r, (gy + along * y) / r, (gz + along * z) / r, by_spread / r**2


@kernel
def elements(cones: Array, sources: Array, lines: Array, count: int, model: Array) -> Array:
    """The matrix (event, source), for sources that each emit one of `count` lines."""
    out = np.zeros((len(cones), len(sources)), np.float32)
    for i in range(len(cones)):
        for t in range(cones.shape[1]):
            if cones[i, t, MIXTURE:].any():
                for s in range(len(sources)):
                    if lines[s] == t % count:
                        out[i, s] += _element(cones, i, t, sources, s, model, False)[0]
    return out


@kernel
def log_sums(
    cones: Array,
    clusters: Array,
    backgrounds: Array,
    slots: Array,
    levels: Array,
    sources: Array,
    passing: Array,
    model: Array,
) -> tuple[Array, Array, Array]:
    """Each event's density y; and the sums of g and of g gᵀ, where g is the gradient of log y.

    The parameters are `levels` and then `sources`, flattened. An event has the background
    Σ levels[its slots] × its `backgrounds`. `passing` is (source, line, cluster, 4): the
    transmission of the object to a cluster of vertices, and its gradient.
    """
    width, size = sources.shape[1], levels.size + sources.size
    lines, columns = width - STRENGTHS, backgrounds.shape[1]
    densities, gradient, products = np.zeros(len(cones)), np.zeros(size), np.zeros((size, size))
    slopes, places = np.empty(size + 1), np.empty(size + 1, np.int64)
    for i in range(len(cones)):
        density, count = 0.0, 0
        for b in range(columns):
            slopes[count], places[count] = backgrounds[i, b], slots[i, b]
            density += levels[slots[i, b]] * backgrounds[i, b]
            count += backgrounds[i, b] > 0
        for s in range(len(sources)):
            is_met = False
            for t in range(cones.shape[1]):
                line, weight = t % lines, 0.0
                for c in range(MIXTURE, cones.shape[2]):
                    weight += cones[i, t, c]
                strength = sources[s, STRENGTHS + line]
                if weight == 0 or strength < 0:
                    continue
                found = _element(cones, i, t, sources, s, model, True)
                if found[0] == 0:
                    continue
                for p in range(0 if is_met else width):
                    slopes[count + p], places[count + p] = 0, levels.size + s * width + p
                is_met, passed = True, passing[s, line, clusters[i], 0]
                density += strength * passed * found[0]
                for d in range(3):
                    shadow = passing[s, line, clusters[i], 1 + d] * found[0]
                    slopes[count + d] += strength * (passed * found[1 + d] + shadow)
                slopes[count + SPREAD] += strength * passed * found[4]
                slopes[count + STRENGTHS + line] += passed * found[0]
            count += width * is_met
        if not density > 1e-200:
            continue
        densities[i] = density
        for p in range(count):
            slopes[p] /= density
            gradient[places[p]] += slopes[p]
            for q in range(p + 1 if slopes[p] else 0):
                products[places[p], places[q]] += slopes[p] * slopes[q]
    return densities, gradient, products + np.tril(products, -1).T
