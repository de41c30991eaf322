"""The system of events on a grid of voxels."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from conetomo.errors import InputError
from conetomo.graph.blocks import image_chunk
from conetomo.graph.schedule import Cost
from conetomo.graph.tasks import Tasks
from conetomo.listmode.grouping import Grouping
from conetomo.listmode.model.field_of_view import grid_for
from conetomo.listmode.model.mask import mask_of
from conetomo.listmode.model.system_model import system_model
from conetomo.listmode.projectors import choice
from conetomo.listmode.projectors.cells import Cells, exact_cost
from conetomo.listmode.projectors.matrix import Matrix
from conetomo.listmode.projectors.partitioning import ByCell
from conetomo.listmode.setup import FittedTemplate, Setup, Wanted
from conetomo.listmode.statistics import assess
from conetomo.listmode.survey import EVENT_BYTES
from conetomo.listmode.system import EventSystem
from conetomo.model import column
from conetomo.model.arrays import Array
from conetomo.model.field import Blockwise, Spans
from conetomo.model.images import Frame
from conetomo.solvers.blocks import VOXEL_BYTES, Image, ImageLayout
from conetomo.store.paths import Place

# The bytes that stay for each voxel: the sensitivity, the image, its EM ratio and the next image;
# and what L-BFGS keeps besides.
_HELD_BYTES, _LBFGS_BYTES = 16, 96
# The projector's error is measured on about a pass's worth of exact projections, within these
# counts.
_ERROR_SAMPLE = (50, 1000)


class Volume(Setup):
    def __init__(self, wanted: Wanted) -> None:
        if "nside" in wanted.options:
            raise InputError("`--nside` is for images of the sky. Add `--sky`, or leave it out.")
        self.projector = choice.check_projector(wanted.options.get("projector", "auto"))
        bounds, earlier = wanted.bounds, wanted.earlier
        if self.projector == "auto" and earlier.get("projector") == "exact":
            self.projector = "exact"
        if "bounds" in earlier and bounds is None:
            bounds = list(zip(earlier["bounds"][:3], earlier["bounds"][3:], strict=True))
        super().__init__(wanted)
        self.grid = grid_for(wanted.size, bounds, self.survey, wanted.data)
        self.lead = (len(self.lines),) if self.lines else ()
        chunk = image_chunk(self.grid, self.lead)
        self.frame = Frame.of(self.grid, chunk, wanted.data.units, self.lines, self.line_name)
        self.mask: Array | None = None
        if "mask" in wanted.options:
            self.mask, self._masked = mask_of(wanted.options["mask"], self.grid, wanted.data.units)

    def cost(self, name: str) -> Cost:
        layout, is_penalised = ImageLayout.of(self.grid, self.lead), self.wanted.is_penalised
        is_plain = not (self.instrument.columns > column.COLUMNS or self.lines or is_penalised)
        events = self.rows.chunksize[0] * EVENT_BYTES * (1 if is_plain else 2 + len(self.lines))
        held = _LBFGS_BYTES * is_penalised + (0 if layout.is_whole else _HELD_BYTES)
        memory, advice = max(VOXEL_BYTES * math.prod(layout.block), events), "A smaller `--size`"
        return Cost(
            name, memory, 0, f"{advice} would help too.", held=held * math.prod(layout.shape)
        )

    def prepare(self) -> None:
        known = (self.instrument, self.rows, self.survey, self.grid, self.options)
        earlier, needs_background = (
            self.wanted.earlier,
            self.wanted.is_penalised or "background" in self.options,
        )
        model = system_model(*known, needs_background, earlier)
        self.fit_template()
        if self.template:
            template = partial(
                _in_flux if model.matrix.is_absolute else _relative, self.template, model.matrix
            )
            model = replace(model, matrix=replace(model.matrix, template=template))
        self.model = model
        self.projector, self.cells = choice.choose_projector(
            self.projector,
            model.matrix,
            self.survey,
            self.wanted.subsets,
            earlier.get("projector") != "factorised",
        )
        self.settings, self.facts = model.settings | {"projector": self.projector}, model.facts
        self.value_units = "photons/s" if model.is_absolute else ""
        if self.mask is not None:
            self.settings["mask_digest"] = hashlib.sha256(np.packbits(self.mask).data).hexdigest()[
                :16
            ]
            self.facts = self.facts | {"mask": self._masked}

    def template_sensitivity(self) -> float:
        in_flux = self.model.matrix.is_absolute and self.template_events()
        return in_flux or self.model.background_sensitivity()

    def flat_sensitivities(self) -> Array:
        return self.model.flat_sensitivities()

    def pass_seconds(self) -> float:
        return self.cells.cost / 1e9

    def _system(self, folder: Place | None, prefers_numpy: bool) -> EventSystem:
        model, layout = self.model, ImageLayout.of(self.grid, self.lead, prefers_numpy).spread()
        sensitivity = _filled(layout, model.sensitivity, self.mask)
        if not (np.isfinite(sensitivity).all() & (sensitivity.min() >= 0) & sensitivity.any()):
            raise InputError(
                "The sensitivity must be finite, not negative, and not zero on all the grid."
            )
        cells = ByCell(model.matrix, self.cells, 1 if layout.is_whole else len(layout.spans()))
        grouping, subsets = (
            Grouping(self.rows, cells, folder, self.wanted.progress),
            self.wanted.subsets,
        )
        background = (
            self.template_sensitivity() if self.template else model.background_sensitivity()
        )
        system = EventSystem(grouping, layout, sensitivity, background, subsets)
        system.voxel_size = tuple(self.grid.spacing.tolist())
        return system

    def _identity(self) -> dict[str, Any]:
        """An absolute sensitivity is left out: it follows from the settings, up to rounding."""
        grid, digest, model = self.grid, hashlib.sha256(), self.model
        step = max(2**22 // math.prod(grid.shape[1:]), 1)
        for field in () if model.is_absolute else model.sensitivity:
            for z in range(0, grid.shape[0], step):
                slab = field.on((slice(z, z + step), slice(None), slice(None)))
                digest.update(slab.astype(np.float32).tobytes())
        return {
            "model": model.matrix.model,
            "size": list(grid.size),
            "bounds": [*grid.lower, *grid.upper],
            "sensitivity": digest.hexdigest(),
            "attenuation": model.settings.get("attenuation"),
            "mask_digest": self.settings.get("mask_digest"),
        }

    def statistics(self, image: Image, system: EventSystem, events: int) -> dict[str, Any]:
        found: dict[str, Any] = assess(
            image, system.sensitivity, self.model, events, self.mask is not None
        )
        if self.projector != "exact":
            found["projector_error"] = self._projector_error(image, system.layout)
        if self.projector == "factorised":
            found["projector_cells"] = len(self.cells.atlases)
            found["share_by_exact"] = self.cells.exact_fraction
        return found

    def _projector_error(self, image: Image, layout: ImageLayout) -> float:
        """The relative L2 difference from the exact projector, on a sample of the events."""
        matrix, blocks = self.model.matrix, len(layout.spans())
        each = exact_cost(matrix, self.survey.sample)
        affordable = max(self.cells.cost, choice.QUICK_PASS) / each
        rows = da.from_array(self.survey.some(int(np.clip(affordable, *_ERROR_SAMPLE))), -1, False)
        found, exact = (
            EventSystem(
                Grouping(rows, ByCell(matrix, cells, blocks), None, False), layout, None
            )._forward(image)
            for cells in (self.cells, Cells.none(matrix, self.survey.sample, len(rows)))
        )
        return float(np.linalg.norm(found - exact) / (np.linalg.norm(exact) or 1))


def _in_flux(template: FittedTemplate, matrix: Matrix, rows: Array, flat: Array) -> Array:
    """From a flux per cm² to the unit of the voxels' columns. Those count the distance in units of
    the projector's, and the camera's own transmission in units of its mean over the grid.
    """
    values = 4 * math.pi * matrix.projector.distance**2 / 100 * template(rows)
    if matrix.transmission and matrix.transmission.camera:
        return values / matrix.transmission.mean_in_camera(rows)
    return values


def _relative(template: FittedTemplate, matrix: Matrix, rows: Array, flat: Array) -> Array:
    return flat * template.over_flat(rows)


def _filled(layout: ImageLayout, fields: Sequence[Blockwise], mask: Array | None) -> Image:
    """An image from a field for each line."""
    if layout.is_numpy:
        return _block(fields, mask, layout.spans()[0], float)
    call = Tasks()
    blocks = [
        call(
            "sensitivity",
            _block,
            call.shared(fields),
            call.shared(mask),
            spans,
            np.float32,
            on=worker,
        )
        for spans, worker in zip(layout.spans(), layout.workers(), strict=True)
    ]
    return layout.computed(call, blocks)[0]


def _block(fields: Sequence[Blockwise], mask: Array | None, spans: Spans, dtype: Any) -> Array:
    blocks = [field.on(spans).astype(dtype, copy=False) for field in fields]
    blocks = blocks if mask is None else [own * mask[tuple(spans)] for own in blocks]
    return np.stack(blocks) if len(blocks) > 1 else blocks[0]
