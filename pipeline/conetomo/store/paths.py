"""A file or folder, here or behind an fsspec URL, with the few actions that stores need."""

from __future__ import annotations

import hashlib
import os
import re
import shutil
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Self

from conetomo.errors import InputError, extra

PathLike = str | os.PathLike[str]
_URL = re.compile(r"[a-zA-Z][\w+.-]+(://|::.*://)")
# Zarr's unfinished files end like this too.
PARTIAL = ".partial"


class File(NamedTuple):
    size: int
    stamp: str  # changes when the content does


def place(path: PathLike | Place) -> Place:
    if isinstance(path, Place):
        return path
    text = os.fspath(path).removeprefix("file://")
    # Workers elsewhere have another working directory.
    return Remote(text.rstrip("/")) if _URL.match(text) else Local(Path(text).resolve())


def paths_of(files: PathLike | Iterable[PathLike]) -> list[Path]:
    return [Path(file) for file in ([files] if isinstance(files, str | os.PathLike) else files)]


def stamp(paths: Iterable[PathLike | Place]) -> str:
    """A digest of these files' or stores' paths, sizes and times, which reads none of them."""
    found: list[object] = []
    for own in map(place, paths):
        found.append((str(own), sorted(own.files().items())))
        if isinstance(own, Local) and own.is_file():
            found.append((own.path.stat().st_size, own.path.stat().st_mtime_ns))
    return hashlib.sha256(repr(found).encode()).hexdigest()


class Place(ABC):
    @abstractmethod
    def __truediv__(self, name: str) -> Self: ...

    @abstractmethod
    def beside(self, suffix: str) -> Self:
        """The hidden neighbour .NAME.suffix."""

    @abstractmethod
    def store(self) -> Any:
        """What Zarr opens."""

    @abstractmethod
    def is_file(self) -> bool: ...

    @abstractmethod
    def names(self) -> list[str]:
        """What this folder holds; nothing if it is no folder."""

    @abstractmethod
    def files(self) -> dict[str, File]:
        """Every file below this folder, by its path from here."""

    @abstractmethod
    def read(self, start: int = 0, stop: int | None = None) -> bytes: ...

    @abstractmethod
    def write(self, content: bytes | memoryview) -> None:
        """The file appears whole or not at all. Its folder must exist."""

    @abstractmethod
    def make_folder(self) -> None: ...

    @abstractmethod
    def remove(self) -> None:
        """A file, or a folder and all that it holds, if it is there."""

    @abstractmethod
    def copy_into(self, folder: Self) -> None: ...

    def free_space(self) -> int | None:
        return None

    def within(self, other: Place) -> bool:
        return f"{self}/".replace(os.sep, "/").startswith(
            f"{other}".replace(os.sep, "/").rstrip("/") + "/"
        )


@dataclass(frozen=True)
class Local(Place):
    path: Path

    def __str__(self) -> str:
        return str(self.path)

    def __truediv__(self, name: str) -> Local:
        return Local(self.path / name)

    def beside(self, suffix: str) -> Local:
        return Local(self.path.parent / f".{self.path.name[:100]}.{suffix}")

    def store(self) -> Path:
        return self.path

    def is_file(self) -> bool:
        return self.path.is_file()

    def names(self) -> list[str]:
        return os.listdir(self.path) if self.path.is_dir() else []

    def files(self) -> dict[str, File]:
        found = {}
        for folder, _, names in os.walk(self.path, followlinks=True):
            prefix = Path(folder).relative_to(self.path).as_posix() + "/"
            for name in names:
                with suppress(FileNotFoundError):
                    stat = os.stat(os.path.join(folder, name))
                    found[prefix.removeprefix("./") + name] = File(
                        stat.st_size, str(stat.st_mtime_ns)
                    )
        return found

    def read(self, start: int = 0, stop: int | None = None) -> bytes:
        with self.path.open("rb") as file:
            file.seek(start)
            return file.read(-1 if stop is None else stop - start)

    def write(self, content: bytes | memoryview) -> None:
        partial = self.path.with_name(f"{self.path.name}.{uuid.uuid4().hex}{PARTIAL}")
        try:
            partial.write_bytes(content)
            partial.replace(self.path)
        finally:
            partial.unlink(missing_ok=True)

    def make_folder(self) -> None:
        self.path.mkdir(parents=True, exist_ok=True)

    def remove(self) -> None:
        if self.path.is_dir():
            shutil.rmtree(self.path, ignore_errors=True)
        else:
            self.path.unlink(missing_ok=True)

    def copy_into(self, folder: Local) -> None:
        shutil.copytree(self.path, folder.path, dirs_exist_ok=True)

    def nearest_folder(self) -> Path:
        return next(parent for parent in self.path.parents if parent.exists())

    def free_space(self) -> int | None:
        usage = shutil.disk_usage(self.nearest_folder())
        return usage.free if usage.total else None  # some mounts report nothing


@dataclass(frozen=True, repr=False)
class Remote(Place):
    url: str

    def __str__(self) -> str:
        """Without a password, since this goes into messages and attributes."""
        return re.sub(r"://[^/@]*:[^/@]*@", "://", self.url)

    def __truediv__(self, name: str) -> Remote:
        return Remote(f"{self.url}/{name}")

    def beside(self, suffix: str) -> Remote:
        folder, _, name = self.url.rpartition("/")
        return Remote(f"{folder}/.{name}.{suffix}")

    def system(self) -> tuple[Any, str]:
        """fsspec's file system, and the path within it."""
        import fsspec

        if self.url.startswith(("s3://", "s3a://")):
            extra("s3fs", "s3")
        try:
            system, path = fsspec.url_to_fs(self.url)
        except (ImportError, ValueError) as error:
            raise InputError(f"Cannot use '{self}': {error}") from error
        system.invalidate_cache()  # other processes write here too
        return system, path

    def store(self) -> Any:
        """Zarr's own file system for a URL would never close its network session."""
        from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper
        from zarr.storage import FsspecStore

        system, path = self.system()
        return FsspecStore(AsyncFileSystemWrapper(system, asynchronous=True), path=path)

    def is_file(self) -> bool:
        system, path = self.system()
        return system.isfile(path)

    def names(self) -> list[str]:
        system, path = self.system()
        try:
            found = [name.rstrip("/") for name in system.ls(path, detail=False)]
        except FileNotFoundError:
            return []
        return [name.rpartition("/")[2] for name in found if name != path]

    def files(self) -> dict[str, File]:
        system, path = self.system()
        stamps = ("ETag", "etag", "generation", "mtime", "LastModified", "created")
        return {
            name[len(path) + 1 :]: File(
                info.get("size") or 0, str(next((info[s] for s in stamps if s in info), ""))
            )
            for name, info in system.find(path, detail=True).items()
            if name.startswith(f"{path}/")
        }

    def read(self, start: int = 0, stop: int | None = None) -> bytes:
        system, path = self.system()
        return system.cat_file(path, start=start or None, end=stop)

    def write(self, content: bytes | memoryview) -> None:
        system, path = self.system()
        system.pipe_file(path, bytes(content))

    def make_folder(self) -> None:
        system, path = self.system()
        if not system.async_impl:  # object stores have no folders, and would make a bucket
            system.makedirs(path, exist_ok=True)

    def remove(self) -> None:
        # File by file, since fsspec's bulk actions read brackets in a name as a pattern.
        system, path = self.system()
        _each(system.rm_file, [path] if self.is_file() else [f"{path}/{n}" for n in self.files()])
        if not system.async_impl:
            for folder in sorted({path, *system.find(path, withdirs=True)}, reverse=True):
                with suppress(OSError):
                    system.rmdir(folder)

    def copy_into(self, folder: Remote) -> None:
        (system, path), target = self.system(), folder.system()[1]
        _each(lambda name: system.cp_file(f"{path}/{name}", f"{target}/{name}"), self.files())


def _each(action: Callable[[str], object], names: Iterable[str]) -> None:
    """Many at once, since each waits on the network."""
    with ThreadPoolExecutor(16) as pool:
        list(pool.map(action, names))
