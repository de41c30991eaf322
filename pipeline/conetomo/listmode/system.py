"""What a method for events knows of them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from conetomo.errors import InputError
from conetomo.model.arrays import Array

# A Dask array where it lies on the workers. A method uses only what both kinds can do.
Image = Any


class Ratios(NamedTuple):
    """With y = A f + background × b, where b is the background's column."""

    image: Image  # Aᵀ (1 / y)
    log_likelihood: float  # Σ log y, less the events that f and the background should give
    hits: int  # the events in those sums: for which y > 0
    background: float = 0.0  # Σ b / y
    held_out: float = 0.0  # Σ log y over the events that are held out
    held: int = 0  # how many those are


class Iterate(NamedTuple):
    """An image, and a record of plain numbers that holds all else that its method needs to go on.

    Each record has `hits`, `log_likelihood` and `background`. An iteration of MLEM records the
    first two for the image before it. A method that stops itself puts the image's attributes in
    its last one, as `outcome`.
    """

    image: Image
    record: dict[str, Any]


class System(Protocol):
    """A list-mode system matrix A(event, voxel), never stored. An event with NaN has a zero row.

    `model` names the formula of its elements, so that iterations by another are never mixed in.
    With several lines, they are the first dimension of each image.
    """

    @property
    def model(self) -> str: ...

    @property
    def count(self) -> int: ...

    @property
    def sensitivity(self) -> Image: ...

    @property
    def background_sensitivity(self) -> float:
        """The events that a background of 1 gives. It is zero if the model has none."""

    @property
    def lattice(self) -> Lattice: ...

    def forward(self, image: Image) -> Array: ...

    def adjoint(self, weights: Array | float) -> Image:
        """One number stands for the same weight on every event."""

    def ratios(self, image: Image, background: float = 0.0) -> Ratios:
        """In one pass over the events."""

    def hold(self, image: Image) -> Image:
        """Compute an image, and keep it where the passes need it."""

    def subsets(self, count: int) -> Sequence[System]:
        """Systems that share out the events and the sensitivity."""

    def holding_out(self, share: float) -> System:
        """The system of the other events. Its passes also score those that are held out."""


class Lattice(Protocol):
    """Which cells of an image are neighbours, for the priors."""

    @property
    def axes(self) -> tuple[int, ...]:
        """An image's dimensions, without that of the lines."""

    def slopes(self, image: Image) -> list[Image]:
        """Images whose squares sum to that of the gradient, in units of a cell's side."""

    def gathered(self, slopes: Sequence[Image]) -> Image:
        """The adjoint of that."""


def inverse(sensitivity: Image) -> Image:
    """1 / s, and zero where the camera is all but blind."""
    seen = sensitivity > 1e-6 * sensitivity.max()
    return seen / np.where(seen, sensitivity, 1)


def no_hit() -> InputError:
    return InputError(
        "No event's cone meets the grid where the camera is sensitive. Check `--bounds` and its "
        "unit, and that each axis points from the second hit to the first."
    )
