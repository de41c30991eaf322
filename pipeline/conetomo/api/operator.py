"""`conetomo.operator`."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from conetomo import registry
from conetomo.errors import InputError, flag
from conetomo.io.dataset import Source
from conetomo.listmode.assumptions import event_model
from conetomo.listmode.choice import Choice, asked_for
from conetomo.listmode.instrument import surveyed_events
from conetomo.listmode.placement import grid_for
from conetomo.model.arrays import Array
from conetomo.model.data import view
from conetomo.model.events import EventData
from conetomo.model.grid import Bounds, Size, chosen_grid
from conetomo.simulation.geometry import Geometry, geometry_of
from conetomo.simulation.projection import Projection, cones_or_beams


def operator(
    like: Geometry,
    *,
    size: Size | None = None,
    bounds: Bounds | None = None,
    angular_resolution: float | None = None,
    k: int | None = None,
    klein_nishina: bool | None = None,
    sensitivity: Source | dict[str, Any] | None = None,
    attenuation: Source | dict[str, Any] | None = None,
    attenuation_axes: str | None = None,
    projector: str = "auto",
) -> LinearOperator:
    """The forward model as a SciPy `LinearOperator` A, whose `A.T` is its exact adjoint.

    It maps a flattened image (z, y, x) to flattened data; `A.image_shape` and `A.data_shape` are
    those shapes. For cone and beam data it is `project`. For events it is the system matrix of
    `reconstruct`, with a row for each event, and `A.sensitivity` is the image that goes with it.
    Each product runs on the active Dask scheduler.

    Args:
        like: Cone data, beam data or events, or a spec of them.
        size: As for `reconstruct`.
        bounds: As for `reconstruct`.
        angular_resolution: For events, as for `reconstruct`.
        k: The same.
        klein_nishina: The same.
        sensitivity: The same.
        attenuation: The same.
        attenuation_axes: The same.
        projector: The same.

    Examples:
        >>> import numpy as np
        >>> A = conetomo.operator(source, size=10, bounds=(-50, 50))
        >>> A.shape
        (2000, 1000)
        >>> image = np.ones(1000)
        >>> image *= A.T @ (1 / (A @ image)) / A.sensitivity.ravel()  # an iteration of MLEM
        >>> round(image.sum())
        2000
    """
    options = registry.given(registry.OPTIONS, locals())
    dataset = geometry_of(like)
    if isinstance(events := view(dataset), EventData):
        instrument, rows, survey = surveyed_events(events, options, False)
        model = event_model(
            instrument, rows, survey, grid_for(size, bounds, survey, events), options
        )
        system = Choice.of(asked_for(options), model).system()
        found = _Operator(system.forward, system.adjoint, system.holding.shape, (events.count,))
        found.sensitivity = np.asarray(system.sensitivity)
        return found
    data = cones_or_beams(dataset)
    for name in options:
        raise InputError(f"{flag(name)} is for events. Leave it out.")
    grid = chosen_grid(size, bounds, data.default_grid())
    projection = Projection.of(data, grid)
    return _Operator(projection.apply, projection.apply_adjoint, grid.shape, data.values.shape)


class _Operator(LinearOperator):
    sensitivity: Array

    def __init__(
        self,
        forward: Callable[[Array], Array],
        back: Callable[[Array], Array],
        image_shape: tuple[int, ...],
        data_shape: tuple[int, ...],
    ) -> None:
        self._forward, self._back = forward, back
        self.image_shape, self.data_shape = image_shape, data_shape
        super().__init__(np.float64, (math.prod(data_shape), math.prod(image_shape)))

    def _matvec(self, image: Array) -> Array:
        return np.asarray(self._forward(image.reshape(self.image_shape)), float).ravel()

    def _rmatvec(self, data: Array) -> Array:
        return np.asarray(self._back(data.reshape(self.data_shape)), float).ravel()
