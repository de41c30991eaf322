"""`conetomo.system`."""

import tempfile
import weakref
from collections.abc import Sequence
from typing import Any

import dask.array as da
from dask.base import tokenize

from conetomo import registry
from conetomo.errors import InputError, flag
from conetomo.graph.blocks import image_chunk, lazy
from conetomo.io.dataset import Source
from conetomo.model import layout
from conetomo.model.data import BeamData, ConeData, RadonData, view
from conetomo.model.events import EventData
from conetomo.model.grid import Bounds, Grid, Size, chosen_grid
from conetomo.model.images import Frame
from conetomo.runtime.resources import active_client
from conetomo.sampled.radon_system import RadonProjection
from conetomo.simulation.geometry import Geometry, geometry_of
from conetomo.simulation.projection import Projection
from conetomo.solvers.blocks import Image, ImageLayout
from conetomo.solvers.system import System
from conetomo.store.paths import place


def system(
    data: Geometry,
    *,
    size: Size | None = None,
    bounds: Bounds | None = None,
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
) -> Any:
    """The system matrix A of some data: the linear map from an image to what would be measured.

    `data` is a store, a dataset or a spec of events, or of cone, beam or Radon data. The keywords
    are those of `reconstruct`; all but `size` and `bounds` are for events. On a cluster, make and
    use the system within one `with conetomo.cluster(...)`, since its events stay on the workers.

    Returns:
        A `conetomo.solvers.System`; for events, a `ListModeSystem`.

    Examples:
        >>> import numpy as np
        >>> A = conetomo.system(source, size=10, bounds=(-50, 50))
        >>> image = np.ones(A.image_shape)
        >>> for _ in range(20):  # list-mode MLEM
        ...     image = image * A.em_ratio(image) / A.sensitivity
        >>> round(image.sum())
        2000
    """
    options, dataset = registry.given(registry.OPTIONS, locals()), geometry_of(data)
    found = view(dataset)
    if isinstance(found, EventData):
        from conetomo.listmode.run import Wanted, set_up

        (setup := set_up(Wanted(found, size, bounds, options))).prepare()
        if active_client():  # its workers may share no folder, so they hold the events
            return setup.system(None, prefers_numpy=True)
        folder = tempfile.TemporaryDirectory(prefix="conetomo-")
        weakref.finalize(setup, folder.cleanup)
        return setup.system(place(folder.name), prefers_numpy=True)
    if not isinstance(found, ConeData | BeamData | RadonData):
        kind = layout.kind_of(dataset)
        raise InputError(f"A system needs cone, beam, Radon or event data, not {kind} data.")
    for name in options:
        raise InputError(f"{flag(name)} is for events. Leave it out.")
    return _Sampled(found, chosen_grid(size, bounds, found.default_grid()))


class _Sampled(System):
    def __init__(self, data: ConeData | BeamData | RadonData, grid: Grid) -> None:
        self.projection: RadonProjection | Projection = (
            RadonProjection(data, grid)
            if isinstance(data, RadonData)
            else Projection.of(data, grid)
        )
        self.data, self.data_dims = lazy(data.values), tuple(map(str, data.values.dims))
        self.layout, self.data_shape = ImageLayout.of(grid, (), True), data.values.shape
        self.frame = Frame.of(grid, image_chunk(grid), data.units)
        self.voxel_size = tuple(grid.spacing.tolist())
        geometry = {name: own for name, own in vars(data).items() if name != "values"}
        self.identity = lambda: {"geometry": tokenize(geometry, repr(grid))}

    def _forward(self, image: Image) -> Image:
        return self.projection.forward(_chunked(image))

    def _adjoint(self, values: Image) -> Image:
        return self.projection.adjoint(_chunked(values))


def _chunked(values: Image) -> da.Array:
    values = values if isinstance(values, da.Array) else da.from_array(values, -1, name=False)
    return values.astype(float)
