"""The gains and offsets of a camera's boxes: between the hits that it reports and the true ones.

Hits are rows of x1, y1, z1, e1, x2, y2, z2, e2, in the camera's frame. All of e2 takes the gain of
the second hit's box.
"""

import numpy as np

from conetomo.camera.kernels import boxes
from conetomo.camera.kernels.hits import boxes_of
from conetomo.camera.matter import matter_of
from conetomo.model.arrays import Array
from conetomo.model.camera import Camera


def corrections_of(camera: Camera | None) -> list[tuple[float, ...]]:
    """Each box's offset and gain; or nothing, if none has any."""
    if not (camera and camera.is_physical):
        return []
    found = [(*(d.box.offset or (0, 0, 0)), d.box.gain or 1) for d in camera.detectors()]
    return found if set(found) != {(0, 0, 0, 1)} else []


def corrected(reported: Array, camera: Camera | None) -> Array:
    return _converted(reported, camera, 1)


def as_reported(hits: Array, camera: Camera | None) -> Array:
    return _converted(hits, camera, -1)


def _converted(hits: Array, camera: Camera | None, sign: int) -> Array:
    if not (camera and (corrections := corrections_of(camera))):
        return hits
    crystals, table, out = camera.crystals(), matter_of(camera).boxes.copy(), hits.astype(float)
    offsets, gains = np.hsplit(np.array(corrections)[crystals.owners], [3])
    table[:, boxes.SCATTERS] = 1  # the order of the hits may be unknown
    if sign > 0:  # the boxes, where their reports put them
        table[:, : boxes.KIND] -= np.tile(np.einsum("bij,bi->bj", crystals.rotations, offsets), 2)
    for hit in (out[:, :4], out[:, 4:]):
        own = boxes_of(table, np.ascontiguousarray(hit[:, :3]), boxes.SCATTERS)[0]
        hit[:, :3] += sign * offsets[own]
        hit[:, 3:] /= gains[own] ** sign
    return out
