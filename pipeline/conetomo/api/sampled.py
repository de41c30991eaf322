"""Reconstruction from cone, beam and Radon data, and from the profiles that were kept of them."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import xarray as xr

from conetomo.api.checking import warn_if_undetermined
from conetomo.api.images import image_array
from conetomo.io.outputs import is_store, unfinished_state
from conetomo.io.places import place
from conetomo.io.reading import as_dataset
from conetomo.io.runs import Output, running
from conetomo.methods import local, radon, tuy
from conetomo.model import layout
from conetomo.model.data import BeamData, ConeData, RadonData, VertexData
from conetomo.model.grid import Grid
from conetomo.model.profiles import ProfileData
from conetomo.stages.filter import derivative_splines
from conetomo.stages.smoothing import Smoothed

_PREPARE = {"radon": radon.prepare, "tuy": tuy.prepare}


@dataclass(frozen=True)
class Request:
    """Checked options. `origin` holds the attributes that name the input."""

    data: ConeData | BeamData | RadonData | ProfileData
    grid: Grid
    method: str
    smoothing: float | None
    axes: int | None
    origin: dict[str, Any]

    def settings(self, fingerprint: str | None) -> dict[str, Any] | None:
        """All that the image depends on; None if the input cannot be recognised again."""
        if fingerprint is None:
            return None
        return {
            "input": fingerprint,
            "size": list(self.grid.size),
            "bounds": [*self.grid.lower, *self.grid.upper],
            "method": self.method,
            "smoothing": self.smoothing,
            "axes": self.axes,
        }

    def image(self, warn: bool = True) -> xr.DataArray:
        data, grid = self.data, self.grid
        if isinstance(data, ProfileData):
            return image_array(radon.invert(data, grid), grid, data.units, data.made | self.origin)
        if self.method == "local":
            values, length = local.invert(data, grid, self.smoothing)  # type: ignore[arg-type]
        else:
            prepared = self._prepared(warn)
            values, length = radon.invert(prepared, grid), prepared.length
        return image_array(values, grid, data.units, self._attrs(), {"smoothing": length})

    def keep_profiles(self, output: Output, fingerprint: str | None) -> xr.Dataset:
        """Store the profiles, unless an earlier run of this same request has."""
        settings, target = self.settings(fingerprint), place(output.path)
        if self.has_profiles(output, fingerprint):
            return as_dataset(target)
        with running(output, settings and settings | {"output": "profiles"}) as run:
            prepared = self._prepared()
            length = float(run.value(prepared.length))
            values, offsets, frame = derivative_splines(prepared, length)
            coords = {
                "axis_direction": (layout.DIMS["axis_direction"], prepared.samples.axes),
                "axis_weight": ("axis", run.value(prepared.weights)),
                "offset": ("offset", offsets, layout.units_attribute(self.data.units)),
            }
            default = self.data.default_grid()
            attrs = self._attrs() | dataclasses.asdict(frame)
            attrs |= {
                "smoothing": length,
                "default_size": default.size,
                "default_bounds": list(zip(default.lower, default.upper, strict=True)),
                "request": settings or {},
            }
            run.write(xr.Dataset({"profile": (layout.DIMS["profile"], values)}, coords, attrs))
        return as_dataset(target)

    def has_profiles(self, output: Output, fingerprint: str | None) -> bool:
        target = place(output.path)
        if fingerprint is None or not is_store(target) or unfinished_state(target) is not None:
            return False
        return as_dataset(target).attrs.get("request") == self.settings(fingerprint)

    def _prepared(self, warn: bool = True) -> Smoothed:
        assert not isinstance(self.data, ProfileData)
        prepared = _PREPARE[self.method](self.data, self.grid, self.smoothing, self.axes)
        if warn:
            warn_if_undetermined(self.data, self.grid)
        return prepared

    def _attrs(self) -> dict[str, Any]:
        attrs: dict[str, Any] = {"method": self.method}
        attrs |= {"axes": self.axes} if self.axes and self.method != "local" else {}
        attrs["smoothing"] = "auto" if self.smoothing is None else self.smoothing
        attrs["smoothing_mode"] = "auto" if self.smoothing is None else "given"
        attrs |= {"k": self.data.k} if isinstance(self.data, VertexData) else {}
        return attrs | self.origin
