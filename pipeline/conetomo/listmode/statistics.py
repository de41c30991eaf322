"""What the summary says of an image from events, and the warning that it may be misplaced."""

import math

import numpy as np

from conetomo.errors import warn
from conetomo.listmode.model.attenuation_checks import check_activity
from conetomo.listmode.model.field_of_view import misplacement
from conetomo.listmode.model.system_model import SystemModel
from conetomo.model.grid import Grid
from conetomo.runtime.compute import compute
from conetomo.solvers.blocks import Image

# An image with more voxels than this is subsampled for these checks.
_MOST_VOXELS = 2**22


def assess(
    image: Image, sensitivity: Image, model: SystemModel, events: int, is_masked: bool
) -> dict[str, float]:
    """The cones' FWHM at the grid, and the relative counting noise in that width at the peak.

    With an attenuation, also the fraction of the events that scattered in the object.
    """
    from scipy import ndimage

    projector, grid = model.matrix.projector, model.matrix.projector.grid
    counts = image * sensitivity
    by_line = counts.sum(axis=(-3, -2, -1), dtype=float).reshape(-1)
    counts = counts.sum(axis=0) if model.matrix.lead else counts
    angle = math.radians(model.settings["angular_resolution"])
    fwhm = math.hypot(angle * projector.distance, grid.spacing.max())
    step = math.ceil((math.prod(grid.size) / _MOST_VOXELS) ** (1 / 3))
    by_line, *profiles, some = compute(
        by_line,
        *(counts.sum(axis=others, dtype=float) for others in ((0, 1), (0, 2), (1, 2))),
        counts[::step, ::step, ::step],
    )
    # The faces of a room, or of a mask, are where its sources often are.
    has_walls = is_masked or model.matrix.projector.has_series
    if not has_walls and (message := misplacement(profiles, grid, model.survey, model.data)):
        warn(message)
    found = {}
    if scattering := model.scattering:
        (images,) = compute(image[..., ::step, ::step, ::step])
        images = images.reshape(-1, *some.shape)
        lower = grid.lower - (step - 1) / 2 * grid.spacing
        upper = lower + step * grid.spacing * some.shape[::-1]
        sampled = Grid(some.shape[::-1], tuple(lower), tuple(upper))
        if model.mirror_advice:
            check_activity(images.sum(axis=0), sampled, scattering.attenuation, model.mirror_advice)
        if not scattering.is_absent:
            odds = np.array([own.odds for own in scattering.of_activity(images, sampled)])
            found["scattered_share"] = float(np.average(odds / (1 + odds), weights=by_line + 1e-30))
    box = np.clip((fwhm / step / grid.spacing[::-1]).round(), 1, some.shape).astype(int)
    fraction = ndimage.uniform_filter(some, box, mode="constant").max() * box.prod() / some.sum()
    return {"fwhm": fwhm, "counting_noise": float(events * fraction) ** -0.5, **found}
