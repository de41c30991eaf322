"""A camera's boxes, from three sides, and the places of its views."""

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from mpl_toolkits.mplot3d.art3d import Poly3DCollection
from scipy.spatial import ConvexHull

from conetomo.errors import plain
from conetomo.model.arrays import Array
from conetomo.model.boxes import Crystals
from conetomo.model.camera import Camera

_FACES = np.array(
    [[0, 1, 3, 2], [4, 5, 7, 6], [0, 1, 5, 4], [2, 3, 7, 6], [0, 2, 6, 4], [1, 3, 7, 5]]
)
# More views than this are not numbered.
_NUMBERED = 12


def draw_camera(camera: Camera) -> Figure:
    figure, groups = Figure(figsize=(11, 9), layout="constrained"), _groups(camera)
    unit, poses = " (mm)" if camera.is_physical else "", camera.poses()
    for number, plane in enumerate(("xz", "yz", "xy"), 1):
        panel, dims = figure.add_subplot(2, 2, number), ["xyz".index(name) for name in plane]
        for color, points in enumerate(groups.values()):
            outlines = [
                own[ConvexHull(own, qhull_options="QJ").vertices] for own in points[:, :, dims]
            ]
            panel.add_collection(PolyCollection(outlines, color=f"C{color}", alpha=0.45))
        panel.plot(0, 0, "k+")
        panel.set(xlabel=plane[0] + unit, ylabel=plane[1] + unit, title="the camera's own frame")
        panel.set_aspect("equal", "datalim")
        panel.grid(alpha=0.3)

    space, reached = figure.add_subplot(2, 2, 4, projection="3d"), [np.zeros((1, 3))]
    for view in range(len(poses.seconds)):
        placed = [poses.to_object(points, view) for points in groups.values()]
        for color, points in enumerate(placed):
            faces = points[:, _FACES].reshape(-1, 4, 3)
            style = {"facecolor": f"C{color}", "edgecolor": f"C{color}", "linewidth": 0.3}
            space.add_collection3d(Poly3DCollection(faces, alpha=0.2, **style))
        reached += [points.reshape(-1, 3) for points in placed]
        if 1 < len(poses.seconds) <= _NUMBERED:
            space.text(*placed[-1].mean(axis=(0, 1)), str(view), ha="center")
    space.plot([0], [0], [0], "k+")
    low, high = np.vstack(reached).min(axis=0), np.vstack(reached).max(axis=0)
    limits = {f"{name}lim": pair for name, *pair in zip("xyz", low, high, strict=True)}
    space.set(**limits, **{f"{name}label": name + unit for name in "xyz"})
    space.locator_params(nbins=4)
    space.set_box_aspect(np.maximum(high - low, 0.1 * (high - low).max()), zoom=0.9)
    views = f"{len(poses.seconds)} views" if len(poses.seconds) > 1 else "one view"
    space.set_title(f"the object's frame: {views}, {poses.seconds.sum():g} s")
    handles = [Patch(color=f"C{i}", alpha=0.45, label=name) for i, name in enumerate(groups)]
    legend = figure.legend(handles=handles, loc="outside upper center", ncols=min(len(groups), 3))
    for text in legend.get_texts():
        text.set_parse_math(False)
    return figure


def _groups(camera: Camera) -> dict[str, Array]:
    """The corners (box, 8, 3) of the boxes that have one role and one material."""
    named = [("scatterer", box) for box in camera.scatterer]
    named += [("absorber", box) for box in camera.absorber]
    if camera.is_physical:
        roles = {(True, False): "scatterer", (False, True): "absorber", (True, True): "both roles"}
        named = [
            (
                f"{roles[one.scatters, one.absorbs]}: {plain(one.box.material)}, "
                f"{one.material.density:.3g} g/cm³",
                one.box,
            )
            for one in camera.detectors()
        ]
    return {
        label: Crystals.of([box for name, box in named if name == label]).corners()
        for label in dict(named)
    }
