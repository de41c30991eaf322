"""`conetomo.compare`."""

from conetomo.io.dataset import Source, as_dataset
from conetomo.io.specs import SpecSource
from conetomo.model.data import as_image, at_line
from conetomo.simulation.comparison import errors


def compare(
    image: Source, spec: SpecSource, *, line: float | None = None, progress: bool = False
) -> dict[str, float]:
    """Compare an image with the voxel means of a spec's phantom.

    The region is the ball, or ellipsoid, that reaches 0.95 of the way from the grid's centre to
    its faces. Returns `relative_l2_error`, `rms_error` and `max_error` over it. An image from
    events is compared in shape; if it is in photons a second, `photons_over_truth` gives its total.
    `line` chooses among several, in keV.

    Examples:
        >>> image = conetomo.reconstruct(conetomo.simulate(disk), size=64, bounds=(-1, 1))
        >>> conetomo.compare(image, disk)["relative_l2_error"] < 0.2
        True
    """
    return errors(as_image(at_line(as_dataset(image), line)), spec, progress)
