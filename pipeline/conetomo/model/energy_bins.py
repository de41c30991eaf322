"""The bins of a continuous spectrum, in keV."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from conetomo.errors import InputError, warn
from conetomo.model.arrays import Array

DEFAULT_BINS, MOST_BINS = 6, 64
# The spectrum within the bins is known in about so many steps, which are even in the logarithm.
_STEPS = 40


@dataclass(frozen=True, eq=False)
class EnergyBins:
    """Each bin is divided further at the `steps`. `shares` has the fraction of its bin's photons
    that each of those parts holds, and is taken to be the same everywhere in the image.

    A bin's photons give `gains` times the events that they would at its `typical` energy.

    `corrections` may have a table for each bin: rows of the least fraction of its energy that a
    photon left in the camera, and how many such events a calibration found for each one predicted.
    """

    edges: Array
    steps: Array
    shares: Array
    gains: Array
    corrections: tuple[Array, ...] = ()

    @classmethod
    def of(cls, given: Any, spectrum: tuple[float, float]) -> EnergyBins:
        """From the value of `--energy-bins`, with a flat spectrum in each."""
        edges = _edges(DEFAULT_BINS if given is None else given, *spectrum)
        counts = np.ceil(_STEPS * np.diff(np.log(edges)) / np.log(edges[-1] / edges[0])).astype(int)
        parts = [np.geomspace(edges[i], edges[i + 1], n + 1)[1:] for i, n in enumerate(counts)]
        steps = np.concatenate([edges[:1], *parts])
        shares = np.diff(steps) / np.repeat(np.diff(edges), counts)
        return cls(edges, steps, shares, np.ones(len(counts)))

    @property
    def centers(self) -> tuple[float, ...]:
        return tuple(((self.edges[1:] + self.edges[:-1]) / 2).tolist())

    @property
    def middles(self) -> Array:
        """Of the steps."""
        return (self.steps[1:] + self.steps[:-1]) / 2

    @property
    def typical(self) -> tuple[float, ...]:
        """The geometric mean of each bin's photons."""
        logs = np.bincount(self.holding(self.middles), self.shares * np.log(self.middles))
        return tuple(np.exp(logs).tolist())

    def holding(self, energies: Array) -> Array:
        """The numbers of their bins."""
        return np.searchsorted(self.edges[1:-1], energies, "right")

    def correction(self, number: int, kept: Array) -> Array:
        """For photons of that bin, which left those fractions of their energy."""
        table = self.corrections[number] if self.corrections else np.array([[0, 1.0]])
        return table[np.searchsorted(table[1:, 0], kept, "right"), 1]

    def density(self, energies: Array) -> Array:
        """The fraction of its bin's photons in one keV round each."""
        steps = np.searchsorted(self.steps[1:-1], energies, "right")
        return (self.shares / np.diff(self.steps))[steps]

    def below(self, energies: Array) -> Array:
        """The number of the bin, plus the fraction of its photons that have less than that."""
        return np.interp(energies, self.steps, np.append(0, np.cumsum(self.shares)))

    def quantiles(self, below: Array) -> Array:
        """The inverse of that."""
        return np.interp(below, np.append(0, np.cumsum(self.shares)), self.steps)


def _edges(given: Any, low: float, high: float) -> Array:
    try:
        numbers = np.array(given.split(",") if isinstance(given, str) else given, float, ndmin=1)
    except (TypeError, ValueError):
        numbers = np.zeros(1)
    if numbers.shape == (1,) and numbers[0] in range(1, MOST_BINS + 1):
        return np.linspace(low, high, int(numbers[0]) + 1)
    if not (numbers.ndim == 1 and 1 < len(numbers) <= MOST_BINS + 1 and all(np.diff(numbers) > 0)):
        raise InputError(
            f"`--energy-bins` takes a whole number from 1 to {MOST_BINS}, or rising edges in keV; "
            f"got {given!r}."
        )
    if numbers[0] < low or numbers[-1] > high:
        raise InputError(
            f"The edges of `--energy-bins` must lie within the spectrum, which the events were "
            f"imported with: {low:g} to {high:g} keV. Got {given!r}."
        )
    if len(edges := np.unique([low, *numbers, high])) > len(numbers):
        warn(
            f"The spectrum runs from {low:g} to {high:g} keV, and all of it gives events. So the "
            "image has further bins, out to those ends."
        )
    return edges
