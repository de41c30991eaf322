"""Quadrature over the axes. An axis and its opposite are the same line and share one weight."""

import numpy as np

from conetomo.model.arrays import Array

# Axes closer than this, in radians, count as one. It is above single precision's rounding.
_SAME = 1e-5
_GENERIC = np.array([0.37713, 0.52359, 0.76392])
_GENERIC /= np.linalg.norm(_GENERIC)


def sphere_area(ndim: int) -> float:
    return 2 * np.pi * (ndim - 1)


def generic_height(points: Array) -> Array:
    """Heights along a direction that no usual mesh lines up with: a key to sort points by."""
    return np.einsum("pc,c->p", points, _GENERIC[: points.shape[1]])


def distinct_lines(axes: Array) -> tuple[Array, Array]:
    """The distinct lines among unit axes, in an order of their own, and the line of each axis."""
    height = generic_height(axes)
    upper = axes * np.where(height < 0, -1.0, 1.0)[:, None]
    order = np.argsort(np.abs(height))
    ranked, level = upper[order], np.abs(height)[order]
    first = np.arange(len(axes))
    for lag in range(1, len(axes)):
        near = np.flatnonzero(level[lag:] - level[:-lag] < _SAME)
        if not len(near):
            break
        same = near[np.linalg.norm(ranked[near + lag] - ranked[near], axis=1) < _SAME]
        first[same + lag] = same
    while np.any(first[first] != first):
        first = first[first]
    kept, line = np.unique(first, return_inverse=True)
    return ranked[kept], line[np.argsort(order)]


def voronoi_weights(axes: Array) -> Array:
    """Each axis's share of the sphere: the directions nearer to its line than to any other."""
    lines, line = distinct_lines(axes)
    cells = _arcs(lines) if axes.shape[1] == 2 else _areas(lines)
    return (cells / np.bincount(line))[line]


def _arcs(lines: Array) -> Array:
    azimuth = np.arctan2(lines[:, 1], lines[:, 0]) % np.pi
    order = np.argsort(azimuth)
    gaps = np.diff(azimuth[order], append=azimuth[order[0]] + np.pi)
    return (gaps + np.roll(gaps, 1))[np.argsort(order)]


def _areas(lines: Array) -> Array:
    """Voronoi areas from the Delaunay triangles, which are the faces of the convex hull.

    Each triangle gives each corner the signed area between that corner, the midpoints of its two
    edges and the circumcentre. This avoids ordering the cells' vertices, which is the slow part.
    """
    from scipy.spatial import ConvexHull, QhullError

    both = np.concatenate([lines, -lines])
    # The lines lie on the half sphere round _GENERIC, so mostly a rim of their opposites will do.
    for rim in (12 / np.sqrt(len(lines)), np.pi):
        points = both[generic_height(both) >= -np.sin(rim)] if rim < 1 else both
        try:
            hull = ConvexHull(points, qhull_options="Qt Q5")
        except QhullError:  # all the points lie in one plane
            continue
        touching = (hull.simplices < len(lines)).any(axis=1)
        faces, centers = hull.simplices[touching], hull.equations[touching, :3]
        radii = np.arccos(np.clip(-hull.equations[touching, 3], -1, 1))
        # A face is right if no point that was left out can lie within its circumcircle.
        lowest = np.arccos(np.clip(generic_height(centers), -1, 1)) + radii
        if rim >= 1 or lowest.max() < np.pi / 2 + rim:
            break
    else:
        return np.full(len(lines), 4 * np.pi / len(lines))
    corners = points[faces.T]
    turn = np.sign(_dot(np.cross(corners[1] - corners[0], corners[2] - corners[0]), centers))
    areas = np.zeros(len(points))
    for i in range(3):
        a, b = corners[i], corners[(i + 1) % 3]
        tangent = _dot(np.cross(a, b), centers), 1 + _dot(a, b) + _dot(a + b, centers)
        half = turn * np.arctan2(*tangent)
        for end in (i, (i + 1) % 3):
            areas += np.bincount(faces[:, end], half, len(points))
    return 2 * areas[: len(lines)]


def _dot(a: Array, b: Array) -> Array:
    return np.einsum("ij,ij->i", a, b)
