"""The saved iterations of a run, from which it can go on.

While the run lasts they are in a hidden store beside its output. The finished output holds them
as its group `iterations`.
"""

import uuid
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import zarr

from conetomo.errors import InputError
from conetomo.model.arrays import Array
from conetomo.model.images import Frame
from conetomo.runtime.compute import compute
from conetomo.store.outputs import is_store
from conetomo.store.paths import Place
from conetomo.store.writing import CODEC

GROUP = "iterations"
# What made the iterations of releases up to 0.2, which record none of these.
_UNNAMED = {"method": "mlem", "model": "Gaussian cones 1", "projector": "exact"}


class Iterations:
    """`settings` is everything that the iterations depend on; another run's are never mixed in.

    `count` is how many there are to be in all. `first_checksum` stands for the events in
    iterations that name no model.
    """

    def __init__(
        self,
        output: Place,
        frame: Frame,
        settings: dict[str, Any],
        count: int,
        resume: bool,
        overwrite: bool,
        first_checksum: str,
    ) -> None:
        self.path = output.beside(GROUP)
        self._frame, self._settings = frame, settings
        self.records: list[dict[str, Any]] = []
        sources = [self.path, output / GROUP] if resume else [self.path]
        self._source = next((path for path in sources if _attributes(path).get("records")), None)
        if self._source is None:
            if resume and is_store(output):
                raise InputError(f"'{output}' holds no iterations to resume. Pass `--overwrite`.")
            return
        saved = _attributes(self._source)
        theirs = saved["settings"]
        if "model" not in theirs:
            theirs = _UNNAMED | theirs
            if theirs.get("events") == first_checksum:
                theirs["events"] = settings["events"]
        # Those of 0.4.0 record no exposure. One more iteration of MLEM corrects their scale.
        if resume and count > len(saved["records"]):
            theirs.setdefault("exposure", settings.get("exposure"))
        changed = [name for name, value in settings.items() if theirs.get(name) != value]
        if overwrite and not resume and (changed or len(saved["records"]) > count or self._lost()):
            self._source = None
        elif changed:
            raise InputError(
                f"The iterations saved for '{output}' are from a run with other "
                f"{', '.join(changed)}. Use the same ones to go on, or `--overwrite` in place of "
                "`--resume` to start again."
            )
        else:
            self.records = saved["records"]

    def _read_last(self) -> da.Array:
        assert self._source
        count, folder = len(_attributes(self._source)["records"]), self._source / "image"
        chunk = zarr.open_array(folder.store(), mode="r").chunks[1:]
        chunks = da.core.normalize_chunks(chunk, self._frame.shape)
        read, meta = partial(_read, folder, count - 1), np.empty((0,) * len(chunk), np.float32)
        return da.map_blocks(read, chunks=chunks, meta=meta, name=f"saved-{uuid.uuid4().hex}")

    def _lost(self) -> bool:
        return bool(compute(da.isnan(self._read_last()).any())[0])

    def last(self, checked: bool = True) -> da.Array | None:
        """Unread, and with no graph behind it: a lost worker reads its blocks again."""
        if self._source is None:
            return None
        if checked and self._lost():
            raise InputError(f"The last iteration in '{self._source}' is lost. Pass `--overwrite`.")
        return self._read_last()

    def append(self, image: Array | da.Array, record: dict[str, Any]) -> None:
        group = zarr.open_group(self.store().store(), mode="r+", use_consolidated=False)
        count = len(self.records) + 1
        images, numbers = (
            zarr.open_array((self.path / name).store(), mode="r+")
            for name in ("image", "iteration")
        )
        for array in (images, numbers):
            array.resize((count, *array.shape[1:]))
        numbers[count - 1] = count
        if isinstance(image, da.Array):  # each worker writes its own blocks, as whole chunks
            write = partial(_write, self.path / "image", count - 1)
            blocks = image.rechunk(images.chunks[1:], method="tasks")
            meta, name = np.empty((0,) * image.ndim, bool), f"save-{uuid.uuid4().hex}"
            compute(blocks.map_blocks(write, chunks=(1,) * image.ndim, meta=meta, name=name))
        else:
            images[count - 1] = image
        # An iteration counts only once its record is written.
        self.records.append(record)
        group.update_attributes({"settings": self._settings, "records": self.records})

    def store(self) -> Place:
        """The hidden store, which is made when it is first needed."""
        if self._source != self.path:
            self.remove()
            if self._source is None:
                self._create()
            else:
                # Its records come last, so that a copy which is cut short is not taken for one.
                for name in sorted(self._source.names(), key=lambda name: name == "zarr.json"):
                    if name == "zarr.json":
                        (self.path / name).write((self._source / name).read())
                    else:
                        (self._source / name).copy_into(self.path / name)
            self._source = self.path
        return self.path

    def _create(self) -> None:
        frame, attributes = self._frame, {"settings": self._settings, "records": []}
        group = zarr.create_group(self.path.store(), attributes=attributes)
        group.create_array(
            "image",
            shape=(0, *frame.shape),
            chunks=(1, *frame.chunk),
            compressors=[CODEC],
            dtype="float32",
            fill_value=np.nan,
            dimension_names=("iteration", *frame.coords),
        )
        group.create_array(
            "iteration", shape=(0,), chunks=(4096,), dtype="int64", dimension_names=("iteration",)
        )
        for name, values in frame.coords.items():
            fill = np.nan if values.dtype.kind == "f" else -1
            group.create_array(name, data=values, fill_value=fill, dimension_names=(name,))

    def remove(self) -> None:
        (self.path / "zarr.json").remove()
        self.path.remove()


def _index(number: int, block_info: Any) -> Any:
    return number, *(slice(*ends) for ends in block_info["array-location"])


def _read(folder: Place, number: int, block_info: Any = None) -> Array:
    return np.asarray(zarr.open_array(folder.store(), mode="r")[_index(number, block_info[None])])


def _write(folder: Place, number: int, block: Array, block_info: Any = None) -> Array:
    zarr.open_array(folder.store(), mode="r+")[_index(number, block_info[0])] = block
    return np.ones((1,) * block.ndim, bool)


def saved_settings(output: Place, resume: bool) -> dict[str, Any]:
    """Of the iterations that a run would go on from. Another release may have other defaults."""
    for path in [output.beside(GROUP), output / GROUP] if resume else [output.beside(GROUP)]:
        if (saved := _attributes(path)).get("records"):
            return _UNNAMED | saved["settings"]
    return {}


def _attributes(path: Place) -> dict[str, Any]:
    if not (path / "zarr.json").is_file():
        return {}
    return zarr.open_group(path.store(), mode="r", use_consolidated=False).attrs.asdict()
