"""Where a camera's scatterers stand in all its views."""

import numpy as np

from conetomo.model.arrays import Array
from conetomo.model.camera import Camera, corners

# The most RMS radius of the vertices that count as one, as a share of their distance.
CELL = 0.1


def halved(points: Array, numbers: Array, parts: int) -> Array:
    """The numbers in so many rows, by halving the points along their widest spread."""
    if parts == 1:
        return numbers[None]
    own = points[numbers]
    ordered = numbers[np.argsort(own[:, own.var(axis=0).argmax()], kind="stable")]
    return np.vstack([halved(points, half, parts // 2) for half in np.split(ordered, 2)])


def vertices_of(camera: Camera, center: Array | None) -> Array:
    """One for each cell of each view, for an object about that point, or the origin."""
    random, (low, high), poses = np.random.default_rng(0), corners(camera.scatterer), camera.poses()
    volumes, views = (high - low).prod(axis=1), np.arange(len(poses.seconds))
    box = random.choice(len(low), 2048, p=volumes / volumes.sum())
    points = low[box] + random.random((len(box), 3)) * (high - low)[box]
    places = poses.to_object(points.mean(axis=0), views) - (0 if center is None else center)
    for parts in (2**power for power in range(9)):
        cells = points[halved(points, np.arange(len(points)), parts)]
        if cells.var(axis=1).sum(axis=1).mean() < CELL**2 * np.median(
            np.square(places).sum(axis=1)
        ):
            break
    return poses.to_object(cells.mean(axis=1)[None], views[:, None]).reshape(-1, 3)
