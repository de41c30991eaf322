"""The saved iterations of a run, from which it can go on.

While the run lasts they are in a hidden store beside its output. The finished output holds them
as its group `iterations`.
"""

import shutil
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from conetomo.errors import InputError
from conetomo.model.arrays import Array
from conetomo.model.grid import Grid

GROUP = "iterations"


class Iterations:
    """`settings` is everything that the iterations depend on; another run's are never mixed in."""

    def __init__(
        self, output: Path, grid: Grid, settings: dict[str, Any], resume: bool, overwrite: bool
    ) -> None:
        self.path = output.with_name(f".{output.name[:100]}.{GROUP}")
        self._grid, self._settings = grid, settings
        self.records: list[dict[str, Any]] = []
        sources = [self.path, output / GROUP] if resume else [] if overwrite else [self.path]
        self._source = next((path for path in sources if _attributes(path).get("records")), None)
        if self._source is None:
            if resume and output.exists():
                raise InputError(f"'{output}' holds no iterations to resume. Pass --overwrite.")
            return
        saved = _attributes(self._source)
        changed = [name for name, value in settings.items() if saved["settings"].get(name) != value]
        if changed:
            raise InputError(
                f"The iterations saved for '{output}' are from a run with other "
                f"{', '.join(changed)}. "
                "Use the same ones to go on, or --overwrite in place of --resume to start again."
            )
        self.records = saved["records"]

    def last(self) -> Array | None:
        if self._source is None:
            return None
        image = np.asarray(zarr.open_array(self._source / "image", mode="r")[len(self.records) - 1])
        if np.isnan(image).any():
            raise InputError(f"The last iteration in '{self._source}' is lost. Pass --overwrite.")
        return image

    def append(self, image: Array, record: dict[str, Any]) -> None:
        group = zarr.open_group(self.store(), mode="r+", use_consolidated=False)
        count = len(self.records) + 1
        for name, value in (("image", image), ("iteration", count)):
            array = zarr.open_array(self.path / name, mode="r+")
            array.resize((count, *array.shape[1:]))
            array[count - 1] = value
        # An iteration counts only once its record is written.
        self.records.append(record)
        group.update_attributes({"records": self.records})

    def store(self) -> Path:
        """The hidden store, which is made when it is first needed."""
        if self._source != self.path:
            shutil.rmtree(self.path, ignore_errors=True)
            if self._source is None:
                self._create()
            else:
                shutil.copytree(self._source, self.path)
            self._source = self.path
        return self.path

    def _create(self) -> None:
        grid = self._grid
        group = zarr.create_group(self.path, attributes={"settings": self._settings, "records": []})
        group.create_array(
            "image",
            shape=(0, *grid.shape),
            chunks=(1, *(min(size, 256) for size in grid.shape)),
            dtype="float32",
            fill_value=np.nan,
            dimension_names=("iteration", *grid.dims),
        )
        group.create_array(
            "iteration", shape=(0,), chunks=(4096,), dtype="int64", dimension_names=("iteration",)
        )
        for name, centers in zip("xyz", grid.centers(), strict=True):
            group.create_array(name, data=centers, fill_value=np.nan, dimension_names=(name,))

    def remove(self) -> None:
        shutil.rmtree(self.path, ignore_errors=True)


def _attributes(path: Path) -> dict[str, Any]:
    if not (path / "zarr.json").is_file():
        return {}
    return zarr.open_group(path, mode="r", use_consolidated=False).attrs.asdict()
