"""The one guard between all that a command reads and all that it writes.

Every reader tells it of its path, and every writer claims its own. A clash is refused in whichever
order they come, and an input is always opened before an output takes its place.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field

from conetomo.errors import InputError
from conetomo.store.paths import Local, PathLike, Place, place

# The hidden neighbours that a run may make and remove.
_BESIDE = ("partial", "replaced", "iterations", "lock", "work")


@dataclass
class _Ledger:
    """One that is `shared` serves all the functions that are called within its block."""

    shared: bool
    reads: list[Place] = field(default_factory=list)
    claims: dict[tuple[Place, str], object] = field(default_factory=dict)
    done: list[Place] = field(default_factory=list)

    def read(self, source: Place) -> None:
        if source in self.done or source in self.reads:
            return
        for (target, _), shown in self.claims.items():
            _check_apart(target, shown, source)
        self.reads.append(source)

    def claim(self, target: Place, role: str, shown: object) -> None:
        for source in self.reads:
            _check_apart(target, shown, source)
        self.claims[target, role] = shown


_ledgers: ContextVar[tuple[_Ledger, ...]] = ContextVar("ledgers", default=())


@contextmanager
def _keeping(ledger: _Ledger) -> Iterator[None]:
    token = _ledgers.set((*_ledgers.get(), ledger))
    try:
        yield
    finally:
        _ledgers.reset(token)


@contextmanager
def guarded() -> Iterator[None]:
    """Round a command, or a function that writes. The outermost one counts."""
    if any(ledger.shared for ledger in _ledgers.get()):
        yield
        return
    with _keeping(_Ledger(shared=True)):
        yield


@contextmanager
def reserved(path: PathLike, role: str) -> Iterator[None]:
    """Keep one file apart from all that a block of the user's own reads and writes."""
    with _keeping(_Ledger(shared=False, claims={(place(path), role): path})):
        yield


def reading(*paths: PathLike | Place) -> None:
    for ledger in _ledgers.get():
        for path in paths:
            ledger.read(place(path))


def inputs() -> list[Place]:
    """All that the command, or the function that writes, has read so far."""
    return [source for ledger in _ledgers.get() if ledger.shared for source in ledger.reads]


def claim(target: Place, role: str, shown: object) -> None:
    """`role` tells a command's outputs apart. One role may claim its path again."""
    for ledger in _ledgers.get():
        for (other, its_role), its_name in ledger.claims.items():
            if its_role != role and _overlap(target, other):
                raise InputError(
                    f"The {role} '{shown}' and the {its_role} '{its_name}' would overwrite each "
                    "other. Choose another path."
                )
        if ledger.shared:
            ledger.claim(target, role, shown)


def written(target: Place) -> None:
    """From now on it may be read back."""
    for ledger in _ledgers.get():
        ledger.done.append(target)


def _check_apart(target: Place, shown: object, source: Place) -> None:
    if _overlap(target, source) or any(source.within(target.beside(s)) for s in _BESIDE):
        raise InputError(
            f"The output '{shown}' would overwrite the input '{source}', or a part of it. Choose "
            "another path."
        )


def _overlap(first: Place, second: Place) -> bool:
    return _within(first, second) or _within(second, first)


def _within(inner: Place, outer: Place) -> bool:
    """Also by identity, since a file system may ignore letter case, or be mounted twice."""
    if inner.within(outer):
        return True
    if isinstance(inner, Local) and isinstance(outer, Local):
        for folder in (inner.path, *inner.path.parents):
            with suppress(OSError):
                if folder.samefile(outer.path):
                    return True
    return False
