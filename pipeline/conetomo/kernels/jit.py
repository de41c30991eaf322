"""The one place that sets Numba's options."""

import functools
import os
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any, TypeVar, cast

import locket
import numba
from numba.core import entrypoints

# Numba loads other packages' extensions at its first call, outside its lock. If that happened in
# one thread while another compiled, it would change the operators under that one and break it.
entrypoints.init_all()

F = TypeVar("F", bound=Callable[..., Any])

# Serial and without the GIL: Dask is the only source of parallelism. The fast-math flags let
# sums vectorise, but leave out "nnan" and "ninf", because NaN marks a sample as not measured.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "arcp", "nsz"},
}


def kernel(function: F) -> F:
    """Compile a function on its first call, and keep the result on disk where that is possible."""
    return _compile(function)


def strict(function: F) -> F:
    """A kernel that rounds as NumPy does, on every processor."""
    return _compile(function, fastmath=False)


def inner(function: F) -> F:
    """A kernel that others call in their loops. It allocates nothing, so counts no references."""
    return _compile(function, _nrt=False, forceinline=True)


def strict_inner(function: F) -> F:
    """An inner kernel that rounds as NumPy does."""
    return _compile(function, _nrt=False, forceinline=True, fastmath=False)


def scalar(function: F) -> F:
    """An inner kernel that is too long to be copied into each of its callers."""
    return _compile(function, _nrt=False)


def finite(function: F) -> F:
    """An inner kernel that never sees NaN or infinity, so its roots and divisions may be quick."""
    return _compile(function, _nrt=False, fastmath=True)


def _compile(function: F, **options: Any) -> F:
    try:
        compiled = numba.njit(cache=True, **_OPTIONS | options)(function)
    except RuntimeError:  # neither the install nor the user's cache folder can be written
        return cast(F, numba.njit(**_OPTIONS | options)(function))
    # Processes that fill a cold cache at once can give two signatures the same file.
    cache = compiled._cache
    for name in ("load_overload", "save_overload"):
        setattr(cache, name, functools.partial(_locked, cache.cache_path, getattr(cache, name)))
    return cast(F, compiled)


def _locked(folder: str, action: Callable[..., Any], *arguments: Any) -> Any:
    with ExitStack() as stack:
        with suppress(OSError):  # some network file systems have no locks
            stack.enter_context(locket.lock_file(os.path.join(folder, "kernels.lock")))
        return action(*arguments)
