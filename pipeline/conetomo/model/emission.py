"""The tables of a spec that only events have: what is emitted, and what attenuates it."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, ValidationError, WrapValidator, model_validator

from conetomo.errors import InputError
from conetomo.model.arrays import Array
from conetomo.model.boxes import Density, Extended, MaterialName, Vector
from conetomo.model.materials import dense
from conetomo.model.phantom import Ellipsoid
from conetomo.model.selection import Selection
from conetomo.model.tables import Degrees, Length, Seed


def _either(form: str) -> Callable[[Any, Any], Any]:
    """One complaint, in place of one for each form that a value could have had."""

    def validate(given: Any, handler: Any) -> Any:
        try:
            return handler(given)
        except ValidationError:
            raise ValueError(f"give {form}, not {given!r:.60}") from None

    return validate


_numbers = _either("a positive number, or a list of them")
_energies = _either('a positive number, a list of them, or a range such as "200:1400"')
_Span = Annotated[str, Field(pattern=":")]
_window = _either('[LO, HI] in keV, or a fraction such as "5%"')


class Events(Extended):
    """An idealised camera takes the `count` of events, from a line of that energy in keV.

    A physical one takes the `photons` a second of each line, and the selections of `import`. Or it
    takes a `spectrum`: rows of a lowest and a highest energy, and the share of the photons that is
    spread evenly between them. Its range is then the `energy`, unless that is given as "LO:HI".
    """

    OPTIONAL = ("spectrum",)

    count: Annotated[int, Field(gt=0, le=10**10, strict=True)] | None = None
    photons: Annotated[Length | tuple[Length, ...] | None, WrapValidator(_numbers)] = None
    energy: Annotated[Length | tuple[Length, ...] | _Span, WrapValidator(_energies)]
    spectrum: Annotated[tuple[tuple[Length, Length, Length], ...], Field(min_length=1)] | None = (
        None
    )
    seed: Seed = 0
    window: Annotated[tuple[float, float] | str | None, WrapValidator(_window)] = None
    angles: tuple[Degrees, Degrees] | None = None
    lever: tuple[float, float] | None = None
    unordered: bool | None = None

    @model_validator(mode="before")
    @classmethod
    def _span_the_spectrum(cls, given: Any) -> Any:
        if isinstance(given, dict) and "spectrum" in given and "energy" not in given:
            with suppress(TypeError, ValueError, IndexError):  # which the spectrum's check reports
                ends = np.array(given["spectrum"], float)[:, :2]
                return given | {"energy": f"{ends.min():.12g}:{ends.max():.12g}"}
        return given

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._one_of("count", "photons")
        if any(low > high for low, high, _ in self.spectrum or ()):
            raise ValueError("a row of the 'spectrum' is [LO, HI, SHARE], with HI not below LO")
        if self.spectrum and (self.count or np.size(self.photons or 0) > 1):
            raise ValueError("a 'spectrum' needs one number of 'photons'")
        if np.size(self.photons or 0) not in (1, np.size(self.energy)):
            raise ValueError("'photons' needs one number, or one for each 'energy'")
        try:
            selection = self.selection()
        except InputError as error:
            raise ValueError(str(error).replace("`", "'")) from None
        if self.count and (self.unordered or selection != Selection(selection.lines[:1])):
            raise ValueError("several lines, and selections, need 'photons' in place of 'count'")
        return self

    def selection(self) -> Selection:
        return Selection.of(self.model_dump())

    def parts(self) -> Array:
        """The rows of the spectrum, if there is one. A range alone stands for a flat one."""
        span = self.selection().spectrum
        return np.reshape(self.spectrum or ([(*span, 1.0)] if span else []), (-1, 3))

    def rates(self) -> dict[float, float]:
        """The photons a second by line, from the lowest on; or by the top of the spectrum."""
        if len(parts := self.parts()):
            return {float(parts[:, 1].max()): float(np.sum(self.photons or 0))}
        pairs = np.broadcast_arrays(np.ravel(self.energy), np.ravel(self.photons or 0.0))
        return dict(sorted(zip(*(values.tolist() for values in pairs), strict=True)))


class Medium(Extended):
    """Matter that attenuates: a ball, or an ellipsoid. A later one displaces the earlier ones.

    With `scatter`, a photon that scatters in it flies on. Otherwise it is lost.
    """

    OPTIONAL = ("scatter",)

    shape: Literal["ball", "ellipsoid"]
    center: Vector = (0.0, 0.0, 0.0)
    radius: Length | None = None
    radii: tuple[Length, Length, Length] | None = None
    rotation: Vector = (0.0, 0.0, 0.0)
    material: MaterialName
    density: Density | None = None
    scatter: bool | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._one_of("radius", "radii")
        dense(self.material, self.density)
        return self

    def body(self) -> Ellipsoid:
        return Ellipsoid(self.center, self.radii or (self.radius or 0,) * 3, 1.0, self.rotation)


Media = Annotated[tuple[Medium, ...], Field(min_length=1)]
