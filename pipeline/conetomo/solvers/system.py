"""What a solver knows of the data: the system matrix A, which is applied but never stored."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from conetomo.errors import InputError
from conetomo.model.images import Frame, checked_array
from conetomo.runtime.compute import compute
from conetomo.solvers.blocks import Image, ImageLayout


class System:
    """The linear map A from an image to the data, as `conetomo.system` returns it.

    Its methods take NumPy or Dask arrays, return the same kind, and run on the active scheduler.

    Attributes:
        image_shape: In z, y, x order, or the pixels of the sky. Several lines come first.
        data_shape: The number of events; or as in the store, such as (vertex, axis, angle).
        voxel_size: A voxel's sides in x, y, z order, or None for the sky.
        data: For cone, beam and Radon data, the measured values as a Dask array of that shape.
    """

    layout: ImageLayout
    data_shape: tuple[int, ...]
    voxel_size: tuple[float, ...] | None = None
    data: Any = None
    data_dims: tuple[str, ...] = ()
    frame: Frame | None = None
    # Gives all that A depends on, so that a checkpoint is never continued with another system.
    identity: Callable[[], Mapping[str, Any]] = dict

    @property
    def image_shape(self) -> tuple[int, ...]:
        return self.layout.shape

    def forward(self, image: Image) -> Image:
        """A f: the data that this image would give."""
        image = self.checked(image)
        return _of_kind(self._forward(image), image)

    def adjoint(self, values: Image) -> Image:
        """Aᵀ y: the backprojection of these values. It is the exact adjoint of `forward`."""
        values = checked_array(values, self.data_shape, self.data_dims, "data")
        return _of_kind(self._adjoint(values), values)

    def to_image(self, values: Image) -> xr.DataArray:
        """An array with the grid's coordinates, for `conetomo.plot`, `save` and `export`."""
        assert self.frame
        return self.frame.labelled(da.asarray(self.checked(values)), {})

    def checked(self, image: Any, role: str = "image") -> Image:
        if self.frame:
            return self.frame.values_of(image, role)
        return checked_array(image, self.image_shape, (), role)

    def __repr__(self) -> str:
        return f"System(image_shape={self.image_shape}, data_shape={self.data_shape})"

    def _forward(self, image: Image) -> Image:
        raise NotImplementedError

    def _adjoint(self, values: Image) -> Image:
        raise NotImplementedError


class Evaluation(NamedTuple):
    """What one pass over the events gives, with y = A f + background × b for each event."""

    em_ratio: Image  # Aᵀ (1 / y)
    log_likelihood: float  # Σ log y, less the number of events that f and the background predict
    events_used: int  # those in the sums, for which y > 0
    background_ratio: float = 0.0  # Σ b / y
    held_out_logarithms: float = 0.0  # Σ log y over the events that are held out
    held_out_events: int = 0


class ListModeSystem(System):
    """The system of events, with a row for each. An event with NaN has a row of zeros.

    Attributes:
        sensitivity: The events to expect from one unit in each voxel. It is a Dask array only if
            the image is too large to be passed to the workers in every pass.
    """

    sensitivity: Image
    # The events to expect from a background of 1, or zero if the model has no background.
    background_sensitivity: float = 0.0
    # If the background is a measured template: about what fraction of the events it gives.
    template_share: float = 0.0

    def em_ratio(self, image: Image) -> Image:
        """Aᵀ (1 / A f) in a single pass, over the events for which A f is above zero."""
        image = self.checked(image)
        return _of_kind(self.evaluate(self.layout.persist(image)).em_ratio, image)

    def subsets(self, count: int) -> Sequence[ListModeSystem]:
        """Systems for ordered subsets. The i-th has the events `[i::count]`, and 1 / count of the
        sensitivity.
        """
        raise InputError("This system has no subsets. Give it a method `subsets(count)`.")

    def evaluate(self, image: Image, background: float = 0.0) -> Evaluation:
        raise NotImplementedError


class Adapted(ListModeSystem):
    """Any object with `forward`, `adjoint` and `image_shape`, for images that fit in memory."""

    def __init__(self, other: Any) -> None:
        self.other, self.layout = other, ImageLayout.in_memory(other.image_shape)
        self.sensitivity = np.asarray(getattr(other, "sensitivity", np.nan))
        self.background_sensitivity = getattr(other, "background_sensitivity", 0.0)
        self.data_shape = np.shape(other.forward(np.ones(self.image_shape, np.float32)))

    def _forward(self, image: Image) -> Image:
        return np.asarray(self.other.forward(image))

    def _adjoint(self, values: Image) -> Image:
        return np.asarray(self.other.adjoint(values))

    def subsets(self, count: int) -> Sequence[ListModeSystem]:
        return list(map(Adapted, getattr(self.other, "subsets", super().subsets)(count)))

    def evaluate(self, image: Image, background: float = 0.0) -> Evaluation:
        column = getattr(self.other, "background_column", 0.0)
        rates = self._forward(image) + background * column
        inverses = (used := rates > 0) / np.where(used, rates, 1)
        expected = (self.sensitivity * image).sum() + background * self.background_sensitivity
        likelihood = float(np.log(rates[used]).sum(dtype=float) - expected)
        ratio = float((column * inverses).sum())
        return Evaluation(self._adjoint(inverses), likelihood, int(used.sum()), ratio)


def _of_kind(result: Image, given: Image) -> Image:
    return da.asarray(result) if isinstance(given, da.Array) else compute(result)[0]


def inverse(sensitivity: Image) -> Image:
    """1 / s, and zero where the camera is all but blind."""
    seen = sensitivity > 1e-6 * sensitivity.max()
    return seen / np.where(seen, sensitivity, 1)


def no_events_error() -> InputError:
    return InputError(
        "No event's cone meets the grid where the camera is sensitive. Check `--bounds` and its "
        "unit, and that each axis points from the second hit to the first."
    )
