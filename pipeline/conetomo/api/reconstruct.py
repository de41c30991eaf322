"""`conetomo.reconstruct`."""

import os
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Literal

import xarray as xr

from conetomo import registry
from conetomo.errors import InputError
from conetomo.io.dataset import Source, as_dataset
from conetomo.model import layout
from conetomo.model.data import BeamData, Image, view
from conetomo.model.events import EXPOSURE_FACTS, EventData
from conetomo.model.grid import Bounds, Size, chosen_grid
from conetomo.model.request import Request
from conetomo.model.sky import SkyImage
from conetomo.store.guard import guarded
from conetomo.store.outputs import check_store
from conetomo.store.paths import PathLike
from conetomo.store.run import Output, chosen_output

if TYPE_CHECKING:
    from conetomo.priors import Prior
    from conetomo.solvers import State

# Events must give beams from at least so many vertices, for the formulas to invert them.
_LEAST_VERTICES = 12


@guarded()
def reconstruct(
    data: Source,
    *,
    size: Size | None = None,
    bounds: Bounds | None = None,
    method: str | None = None,
    smoothing: float | Literal["auto"] = "auto",
    axes: int | None = None,
    degree: int | None = None,
    tv_weight: float | None = None,
    signed: bool = False,
    iterations: int | None = None,
    prior: "str | Prior | None" = None,
    prior_weight: float | None = None,
    subsets: int | None = None,
    start: Any = None,
    callback: "Callable[[State], object] | None" = None,
    angular_resolution: float | None = None,
    k: int | None = None,
    klein_nishina: bool | None = None,
    sensitivity: Source | dict[str, Any] | None = None,
    attenuation: Source | dict[str, Any] | None = None,
    attenuation_axes: str | None = None,
    attenuation_units: str | None = None,
    scatter: bool = False,
    background: Source | None = None,
    mask: Any = None,
    energy_bins: int | Sequence[float] | None = None,
    projector: str = "auto",
    sky: bool = False,
    nside: int | None = None,
    output: PathLike | None = None,
    overwrite: bool = False,
    resume: bool = False,
    save_every: str | float | None = None,
    progress: bool = False,
    keep_profiles: PathLike | None = None,
    shards: str | int | None = None,
    dry_run: bool = False,
) -> xr.DataArray | Any:
    """Reconstruct an image.

    The methods for sampled data are lazy unless they are to write a store: only the coordinates are
    read until the image is computed. The methods for events run at once.

    Args:
        data: A store's path or URL, or a dataset backed by Dask or NumPy.
        size: Voxels along each dimension: one number, or one each in x, y, z order.
        bounds: The grid's outer edges: one (low, high), or one each in x, y, z order.
        method: "radon" or "tv" for cone, beam and Radon data; "tuy" or "local" for the first two;
            "harmonic" for cone and beam data. For events: "mlem", "map" or "backproject"; or
            "radon", "harmonic" or "tv", which go through beam data.
        smoothing: A length in the data's unit, or "auto" to choose it from the data.
        axes: How many axes to reduce beam data to, or cone data by the harmonic fit.
        degree: The highest of the harmonics; by default from the sampling and the noise.
            "tv" reduces cone data by that fit too, or with 0 by the paper's formula.
        tv_weight: A factor on the weight that "tv" takes from the noise.
        signed: Let "tv" give negative values.
        iterations: How many MLEM makes in all; 20 by default. For "tv" it is the most, 200 by
            default. For "map" it is the most passes of the last fit, 80 by default.
        prior: For "map": "tv", the default, which is not the usual total variation but that of the
            image's square root; "quadratic"; or "rdp", the relative difference prior. For "map" and
            "tv" it may also be a `conetomo.priors.Prior`, which is added with no further weight.
        prior_weight: A factor on the weight that "map" takes from the data.
        subsets: Ordered subsets in each iteration; 1 by default.
        start: The first image of an iterative method: an array, or an image on the same grid.
        callback: A function that gets the `conetomo.solvers.State` after each iteration.
        angular_resolution: One full width at half maximum for all cones, in degrees.
        k: The power of the distance in the cones' weight.
        klein_nishina: Whether to weight by the Klein-Nishina cross section; true by default.
        sensitivity: "uniform", a camera (a TOML file or a dict), or an image. By default it is
            the camera that the events were imported with.
        attenuation: An image of the object's attenuation, a DICOM series, or a spec with media.
        attenuation_units: What that image holds: "1/mm" or "1/cm" at the line's energy; or "HU" or
            "g/cm3", which are converted for each line. The default is "HU" for DICOM, and
            otherwise "1/mm".
        scatter: Model the photons that scatter in that object, and still pass the energy window.
        background: The events of a run with no source, imported with the same camera and
            selections. It is a template, whose level is fitted.
        attenuation_axes: Of NIfTI, MetaImage or DICOM: "ras" or "lps", whichever the events' x, y
            and z follow. By default the file's own coordinates are taken as they stand.
        mask: The voxels that may emit: an image on any grid, which is 0 elsewhere; or a cloud of
            points, as a PLY file, a text table, or rows of x, y and z.
        energy_bins: For a continuous spectrum: a number of equal bins, 6 by default; or their edges
            in keV.
        projector: For events: "exact", "factorised", "pyramid", or "auto" for the cheapest.
        sky: For events from far sources: make a HEALPix map of directions, and no volume.
        nside: Of that map; by default from the response.
        output: A store to write the image to, in bounded memory. If the run is stopped, the same
            call goes on with it. MLEM also keeps each iteration there.
        overwrite: Replace that store if it exists.
        resume: Go on from the last iteration that is saved in it.
        save_every: Save an iterative method's state only this often, in seconds or as in "10min",
            and keep only its last image.
        progress: Show progress bars on standard error.
        keep_profiles: A store for the filtered profiles, which can then be given as `data`.
        shards: Gather the output's chunks into files of up to this size, such as "1GB".
        dry_run: Return the plan as a dict, and reconstruct nothing. Events are read once, to
            check them and to find the default grid.

    Returns:
        A Dask-backed image. From sampled data, the scalar coordinate `smoothing` is the length that
        was used; in a store it is an attribute. With a physical camera, a voxel holds the photons
        that it emits per second. Several lines are a first dimension `line`, and the bins of a
        continuous spectrum one called `energy`.

    Raises:
        InputError: If the data or an option cannot be used.

    Examples:
        >>> image = conetomo.reconstruct(conetomo.simulate(disk), size=64, bounds=(-1, 1))
        >>> round(float(image.sel(x=0.1, y=0.3, method="nearest")), 1)
        1.0
        >>> image = conetomo.reconstruct(conetomo.simulate(source), size=10, bounds=(-50, 50))
        >>> round(float(image.sum()))  # MLEM gives counts
        2000
    """
    options = registry.given(registry.OPTIONS, locals())
    dataset = as_dataset(data)
    found, kind = view(dataset), layout.kind_of(dataset)
    if isinstance(found, Image | SkyImage):
        raise InputError("This is an image already. Give cone, beam, Radon or event data.")
    chosen, source = registry.method_for(method, kind, options), dataset.encoding.get("source")
    if isinstance(start, str | os.PathLike | xr.Dataset):
        if "image" not in (first := as_dataset(start)):
            raise InputError(f"`--start` must be an image, not {layout.kind_of(first)} data.")
        options["start"] = first["image"].assign_attrs(first.attrs)
    if callback is not None and not callable(callback):
        raise InputError(f"The callback must be a function of one state; got {callback!r}.")
    origin = {"input": str(source or "a dataset in memory"), "input_kind": kind}
    request: Request[Any] = Request(found, chosen, size, bounds, options, origin)
    store = chosen_output(output, overwrite or resume, progress, shards, dry_run)
    if resume and store is None:
        raise InputError("`--resume` needs the output that holds the iterations.")
    if save_every is not None and store is None:
        raise InputError("`--save-every` needs an output to save to. Give one.")

    # Each half is imported on use, since its kernels would slow the start of the other.
    if isinstance(found, EventData) and chosen.takes_beams:
        request = _as_beams(request, store, progress)
    elif isinstance(found, EventData):
        from conetomo.listmode.run import reconstruct as from_events

        return from_events(request, store, progress)
    from conetomo.sampled.run import reconstruct as from_samples

    kept = None
    if keep_profiles is not None:
        kept = Output(keep_profiles, overwrite, progress, role="store of profiles")
        check_store(keep_profiles, True, kept.role)
    return from_samples(request, dataset, store, kept)


def _as_beams(asked: Request[EventData], store: Output | None, progress: bool) -> Request[Any]:
    """Scaled so that the image holds what each voxel emits, as from the other methods."""
    from conetomo.listmode.beams.converting import beams_of

    dataset = beams_of(asked.data, asked.bounds, store, progress)
    beams = view(dataset)
    assert isinstance(beams, BeamData)
    if len(beams.vertices) < _LEAST_VERTICES:
        raise InputError(
            f"These events are seen from only {len(beams.vertices)} places, which fail Tuy's "
            "condition. Use `--method map`."
        )
    dataset["beam"] *= chosen_grid(asked.size, asked.bounds, beams.default_grid()).spacing.prod()
    kept = ("lines", "response", "angular_resolution", "events_used", *EXPOSURE_FACTS)
    origin = {name: dataset.attrs[name] for name in kept if name in dataset.attrs}
    origin |= {"value_units": "photons/s"} if "value_units" in dataset.attrs else {}
    return Request(
        view(dataset),
        asked.method,
        asked.size,
        asked.bounds,
        asked.options,
        {**origin, **asked.origin},
    )
