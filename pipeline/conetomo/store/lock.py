"""One run at a time on an output, by a lock that never outlives its holder.

The kernel's file lock does that where there is one. Object stores have none, and on some parallel
file systems it reaches no farther than the node. So the holder also rewrites the lock file every
few seconds, and one that has stopped changing is taken over.

On an SMB mount, a locked file can be read and written only through the descriptor that locked it.
"""

import errno
import json
import os
import socket
import sys
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import psutil

from conetomo.errors import InputError
from conetomo.runtime.notices import log
from conetomo.runtime.stopping import before_forced_exit
from conetomo.store.paths import Local, Place, Remote

_BEAT_SECONDS = 3.0
_SILENT_BEATS = 5


@contextmanager
def locked(output: Place) -> Iterator[Callable[[], bool]]:
    """Hold the output's lock. Gives a function that says whether it is still held."""
    lease, stop = _Lease(output), threading.Event()
    with ExitStack() as stack:
        if isinstance(lease.file, Local):
            lease.opened = _lock_file(lease.file.path, stack, lease.taken)
        lease.acquire()
        stack.callback(lease.release)
        stack.enter_context(before_forced_exit(lease.release))
        beating = threading.Thread(target=lease.beat, args=(stop,), daemon=True)
        beating.start()
        stack.callback(beating.join)
        stack.callback(stop.set)
        yield lease.is_held


def _lock_file(path: Path, stack: ExitStack, taken: Callable[[], InputError]) -> BinaryIO | None:
    """The file, under the kernel's lock until the stack closes. None if there is no such lock."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if sys.platform == "win32":
        return None
    import fcntl

    while True:
        file = stack.enter_context(
            os.fdopen(os.open(path, os.O_RDWR | os.O_CREAT, 0o666), "r+b", 0)
        )
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise taken() from None
        except OSError as error:
            if error.errno == errno.EACCES:  # which is how SMB says that another has it
                raise taken() from None
            return None
        if _is_at(file, path):  # its last holder may have removed it just now
            return file


def _is_at(file: BinaryIO, path: Path) -> bool:
    with suppress(FileNotFoundError):
        return os.path.samestat(os.fstat(file.fileno()), path.stat())
    return False


class _Lease:
    def __init__(self, output: Place) -> None:
        self.output, self.file = output, output.beside("lock")
        self.opened: BinaryIO | None = None  # the file, if this process has the kernel's lock
        space = ""
        with suppress(OSError):  # containers can share a host's name, but not its processes
            space = os.readlink("/proc/self/ns/pid")
        self.own: dict[str, Any] = {
            "run": uuid.uuid4().hex,
            "host": socket.gethostname(),
            "processes": space,
            "pid": os.getpid(),
            "started": psutil.Process().create_time(),
        }

    def _descriptor(self) -> int | None:
        """That of the locked file, unless another node has since put a new file in its place."""
        is_ours = (
            self.opened and isinstance(self.file, Local) and _is_at(self.opened, self.file.path)
        )
        return self.opened.fileno() if self.opened and is_ours else None

    def holder(self) -> dict[str, Any]:
        descriptor = self._descriptor()
        try:
            content = self.file.read() if descriptor is None else os.pread(descriptor, 2**16, 0)
            return dict(json.loads(content))
        except (FileNotFoundError, PermissionError, ValueError, TypeError):
            return {}

    def is_held(self) -> bool:
        # On a full disk, a beat leaves the file empty.
        return self.holder().get("run", self.own["run"]) == self.own["run"]

    def taken(self) -> InputError:
        holder = self.holder()
        who = f" (process {holder.get('pid')} on {holder.get('host')})" if holder else ""
        return InputError(
            f"Another run is writing '{self.output}'{who}. Wait for it or stop it, or choose "
            "another output."
        )

    def acquire(self) -> None:
        """With the kernel's lock, no other process of this machine can be the holder."""
        if holder := self.holder():
            if all(holder.get(name) == self.own[name] for name in ("host", "processes")):
                alive = not self.opened and _is_running(holder)
            else:
                log.info(f"Checking that the last run, on {holder.get('host')}, has ended.")
                alive = self._keeps_beating(holder)
            if alive:
                raise self.taken()
        if isinstance(self.file, Remote):
            self._create(self.file, replace=bool(holder))
        else:
            self._write()

    def _keeps_beating(self, holder: dict[str, Any]) -> bool:
        for _ in range(3 * _SILENT_BEATS):
            time.sleep(_BEAT_SECONDS / 3)
            with suppress(OSError):  # NFS looks for another node's writes when a file is opened
                self.file.read()
            if (now := self.holder()) not in (holder, {}):
                return True
            if not now and not self.file.is_file():
                break
        return False

    def _create(self, file: Remote, replace: bool) -> None:
        """Of two runs that start at once, the store lets only one create the file."""
        system, path = file.system()
        if replace:
            file.remove()
        try:
            system.pipe_file(path, self._content(), mode="create")
        except FileExistsError:
            raise self.taken() from None
        except (FileNotFoundError, PermissionError) as error:
            raise InputError(f"Cannot write '{self.output}': {error}.") from error

    def _content(self) -> bytes:
        return json.dumps(self.own | {"beat": time.time()}).encode()

    def _write(self) -> None:
        if (descriptor := self._descriptor()) is not None:
            content = self._content().ljust(1024)  # always as long, so no reader sees a mixture
            os.pwrite(descriptor, content, 0)
            os.fsync(descriptor)
        elif isinstance(self.file, Local):
            self.file.path.write_bytes(self._content())
        else:
            self.file.write(self._content())

    def beat(self, stop: threading.Event) -> None:
        while not stop.wait(_BEAT_SECONDS):
            with suppress(Exception):  # a missed beat is no reason to end a run
                if self.is_held():
                    self._write()

    def release(self) -> None:
        with suppress(OSError):
            if self.is_held():
                self.file.remove()


def _is_running(holder: dict[str, Any]) -> bool:
    try:
        process = psutil.Process(holder["pid"])
        same = abs(process.create_time() - holder["started"]) < 2
        return same and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False
