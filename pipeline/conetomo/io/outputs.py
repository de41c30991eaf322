"""Putting a result in place without ever losing what was there."""

import os
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from conetomo.errors import InputError
from conetomo.io.reading import is_store

PathLike = str | os.PathLike[str]


def check_output(
    path: PathLike, overwrite: bool, store: bool = True, inputs: Iterable[PathLike] = ()
) -> Path:
    """The absolute path of an output that may be written, or an error that says why not."""
    target = Path(path).resolve()
    for source in (Path(source).resolve() for source in inputs):
        if target.is_relative_to(source) or source.is_relative_to(target):
            raise InputError(f"The output '{path}' would overwrite the input. Choose another path.")
    empty = store and target.is_dir() and not any(target.iterdir())
    if target.exists() and not empty:
        if not (is_store(target) if store else target.is_file()):
            what = "a Zarr store" if store else "a file"
            raise InputError(
                f"'{path}' exists and is not {what}, so it is never replaced. Choose another path."
            )
        if not overwrite:
            raise InputError(f"'{path}' exists. Pass --overwrite to replace it.")
    folder = next(parent for parent in target.parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(
            f"Cannot write '{path}': '{folder}' is not a folder that you may write to."
        )
    return target


@contextmanager
def replacing(path: PathLike, overwrite: bool, store: bool = True) -> Iterator[Path]:
    """Give a path beside the output to write to, which takes its place if the block succeeds."""
    target = check_output(path, overwrite, store)
    work = target.with_name(f".{target.name[:100]}.partial-{uuid.uuid4().hex[:8]}")
    work.mkdir(parents=True)
    new, old = work / target.name, work / f"old-{target.name[:100]}"
    try:
        yield new
        check_output(path, overwrite, store)
        if target.is_dir():  # a folder cannot be renamed over another
            target.rename(old)
        new.replace(target)
    finally:
        if old.exists() and not target.exists():
            old.rename(target)
        shutil.rmtree(work, ignore_errors=True)
