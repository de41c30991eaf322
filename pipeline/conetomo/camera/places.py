"""Where a camera's scatterers stand in all its views."""

import numpy as np

from conetomo.model.arrays import Array
from conetomo.model.boxes import Crystals
from conetomo.model.camera import Camera
from conetomo.model.clusters import RADIUS, halved


def vertices_of(camera: Camera, center: Array | None) -> Array:
    """A vertex for each cluster of each view, for an object round that point or the origin."""
    random, crystals, poses = (
        np.random.default_rng(0),
        Crystals.of(camera.scatterer),
        camera.poses(),
    )
    volumes, views = crystals.volumes, np.arange(len(poses.seconds))
    box = random.choice(len(volumes), 2048, p=volumes / volumes.sum())
    points = crystals.points(box, random.random((len(box), 3)))
    places = poses.to_object(points.mean(axis=0), views) - (0 if center is None else center)
    for parts in (2**power for power in range(9)):
        cells = points[halved(points, np.arange(len(points)), parts)]
        if cells.var(axis=1).sum(axis=1).mean() < RADIUS**2 * np.median(
            np.square(places).sum(axis=1)
        ):
            break
    return poses.to_object(cells.mean(axis=1)[None], views[:, None]).reshape(-1, 3)
