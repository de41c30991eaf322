"""`conetomo.plot`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, cast

import xarray as xr
from matplotlib.figure import Figure

from conetomo.errors import InputError, flag
from conetomo.io.dataset import Source, as_dataset, is_description
from conetomo.io.specs import SpecSource, read_camera
from conetomo.listmode.model.attenuation import AttenuationSource
from conetomo.listmode.model.attenuation_checks import check_placement
from conetomo.listmode.survey import Survey, event_rows, histograms
from conetomo.model import layout
from conetomo.model.arrays import Array
from conetomo.model.data import Image, at_line, bin_edges, images_of, view
from conetomo.model.events import TRACK_PLACES, EventData
from conetomo.model.sky import SkyImage
from conetomo.simulation.comparison import phantom_for
from conetomo.simulation.kernels.voxels import voxel_means
from conetomo.simulation.regions import Fractions, regions_of, sums_over
from conetomo.store.guard import guarded
from conetomo.store.paths import PathLike
from conetomo.viz.cameras import draw_camera
from conetomo.viz.convergence import draw_convergence
from conetomo.viz.pictures import Field, check_picture, draw_images, voxel_at, write_picture
from conetomo.viz.plan import draw_plan
from conetomo.viz.sections import Panel
from conetomo.viz.sky import draw_sky
from conetomo.viz.spectra import draw_source_spectra, draw_spectra, of_peaks


@guarded()
def plot(
    image: Source | dict[str, Any],
    path: PathLike | None = None,
    *,
    at: Sequence[float] | None = None,
    spec: SpecSource | None = None,
    radius: float | None = None,
    scale: str | None = None,
    line: float | None = None,
    convergence: bool = False,
    attenuation: Source | dict[str, Any] | None = None,
    attenuation_axes: str | None = None,
    regions: Source | dict[str, Any] | None = None,
    overwrite: bool = False,
) -> Figure:
    """Draw an image's cross sections, and its profiles along the coordinate axes.

    Given events, draw their energy spectrum and their angles. Given a camera, draw its boxes and
    its views. An image from a moving camera gets a plan view too. One with a continuous spectrum is
    summed over the energy, and gets the spectrum of its peak.

    Args:
        image: A store's path, or what `reconstruct` gave; or a camera's TOML file, or a dict.
        path: A picture file to write; its extension gives the format.
        at: The point (x, y, z) that the sections pass through. The default is in the image's
            strongest feature. For the sky: the longitude and latitude to zoom in on.
        radius: Of that zoom, in degrees. Alone, it zooms in on the highest peak.
        spec: A spec whose phantom is drawn with the profiles.
        scale: Of the colours: "linear", "sqrt" or "log". The default is "sqrt" for an image from
            events, whose sources often differ greatly in strength, and otherwise "linear".
        line: Of an image with several, the only one to draw, in keV; or an energy in its bin.
        convergence: Draw the log-likelihood of each iteration, and the choice of the weight.
        attenuation: A map as for `reconstruct`. The outline of its body is drawn on the sections.
        attenuation_axes: As for `reconstruct`; by default those that the image was made with.
        regions: As for `measure`. Their spectra are drawn, in place of that round the point `at`.
        overwrite: Replace a file that is there already.

    Examples:
        >>> image = conetomo.reconstruct(conetomo.simulate(disk), size=64, bounds=(-1, 1))
        >>> figure = conetomo.plot(image, "image.png", at=(0.1, 0.3), spec=disk)
        >>> figure.axes[0].get_xlabel()
        'x'
    """
    if path is not None:
        check_picture(path, overwrite)
    given = {
        "at": at,
        "spec": spec,
        "radius": radius,
        "scale": scale,
        "line": line,
        "convergence": convergence or None,
        "attenuation": attenuation,
        "regions": regions,
    }
    if attenuation_axes is not None and attenuation is None:
        raise InputError("`--attenuation-axes` needs `--attenuation`.")
    if is_description(image):
        _refuse(given, "this is a camera")
        figure = draw_camera(read_camera(cast(SpecSource, image)))
    elif isinstance(found := view(dataset := as_dataset(cast(Source, image))), EventData):
        _refuse(given, "these are events")
        rows = event_rows(found)
        figure = draw_spectra(histograms(rows, Survey.of(rows), 90), found.count)
    elif convergence:
        figure = draw_convergence(dataset.attrs | dataset[layout.kind_of(dataset)].attrs)
    elif isinstance(found, SkyImage):
        _refuse({"spec": spec, "attenuation": attenuation, "regions": regions}, "this is the sky")
        sky, more = SkyImage.of(at_line(dataset, line)), list[Panel]()
        if sky.line_name == "energy":
            sky, more = sky.summed(), [_spectra(dataset, of_peaks(sky, at, radius))]
        figure = draw_sky(sky, at, radius, scale, more)
    elif radius is not None:
        raise InputError("`--radius` is for images of the sky. Leave it out.")
    else:
        images, more = images_of(at_line(dataset, line)), []
        whole = replace(
            images[0], values=sum((own.values for own in images[1:]), images[0].values), line=None
        )
        if images[0].line_name == "energy":
            places = _round(whole, at) if regions is None else regions_of(regions, whole.units)
            images, more = [whole], [_spectra(dataset, sums_over(places, images))]
        elif regions is not None:
            raise InputError("`--regions` draws spectra, but this image has no bins of energy.")
        more += [partial(draw_plan, whole)] if TRACK_PLACES in whole.attrs else []
        truths = [
            None if spec is None else partial(voxel_means, phantom_for(i, spec)) for i in images
        ]
        body = None if attenuation is None else _body(attenuation, attenuation_axes, images[0])
        figure = draw_images(images, at, truths, scale, body, more)
    if path is not None:
        write_picture(figure, path, overwrite)
    return figure


def _spectra(dataset: xr.Dataset, spectra: Mapping[str, Array]) -> Panel:
    unit = (dataset.attrs | dataset["image"].attrs).get("value_units", "counts")
    return partial(draw_source_spectra, bin_edges(dataset), spectra, unit)


def _round(image: Image, at: Sequence[float] | None) -> dict[int | str, Fractions]:
    """A ball round the point that the sections pass through, and all of the image."""
    grid = image.grid
    center = [float(x[i]) for x, i in zip(grid.centers(), voxel_at(image, at), strict=True)]
    radius = max(image.attrs.get("fwhm", 0), 2 * float(grid.spacing.max()))
    name = f"within {radius:.3g} of ({', '.join(f'{x:.4g}' for x in center)})"
    ball = {"shape": "ball", "center": center, "radius": radius, "name": name}
    return regions_of({"region": [ball]}, None) | regions_of(None, None)


def _body(source: Any, axes: str | None, image: Image) -> Field:
    if image.grid.ndim != 3:
        raise InputError(f"`--attenuation` is for 3D images, and this is {image.grid.ndim}D.")
    given = AttenuationSource.of(source, axes)
    if given.axes and axes is None:
        given = AttenuationSource.of(source, image.attrs.get("attenuation_axes"))
    body = given.body(image.units)
    check_placement(body, image.grid, given.mirror_advice())
    return body.relative


def _refuse(given: Mapping[str, Any], what: str) -> None:
    for name in (name for name, value in given.items() if value is not None):
        raise InputError(
            f"{flag(name)} and its like are for images of volumes, but {what}. Leave them out."
        )
