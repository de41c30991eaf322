"""Image reconstruction from cone data. The names in `__all__` are the public interface."""

import importlib
from typing import TYPE_CHECKING, Any

from conetomo._version import __version__
from conetomo.errors import DataWarning, InputError

if TYPE_CHECKING:
    from conetomo.api.arrays import import_arrays
    from conetomo.api.checking import check
    from conetomo.api.clusters import cluster, report
    from conetomo.api.converting import convert
    from conetomo.api.demonstration import demo
    from conetomo.api.describing import info
    from conetomo.api.exporting import export
    from conetomo.api.importing import import_events
    from conetomo.api.plotting import plot
    from conetomo.api.projecting import operator, project
    from conetomo.api.reconstruction import reconstruct
    from conetomo.api.simulation import compare, simulate
    from conetomo.api.stores import open, save

# Imported on first use, so that `conetomo --help` loads no numerical library.
_HOMES = {
    "check": "api.checking",
    "cluster": "api.clusters",
    "compare": "api.simulation",
    "convert": "api.converting",
    "demo": "api.demonstration",
    "export": "api.exporting",
    "import_arrays": "api.arrays",
    "import_events": "api.importing",
    "info": "api.describing",
    "open": "api.stores",
    "operator": "api.projecting",
    "plot": "api.plotting",
    "project": "api.projecting",
    "reconstruct": "api.reconstruction",
    "report": "api.clusters",
    "save": "api.stores",
    "simulate": "api.simulation",
}

__all__ = [
    "DataWarning",
    "InputError",
    "__version__",
    "check",
    "cluster",
    "compare",
    "convert",
    "demo",
    "export",
    "import_arrays",
    "import_events",
    "info",
    "open",
    "operator",
    "plot",
    "project",
    "reconstruct",
    "report",
    "save",
    "simulate",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'conetomo' has no attribute '{name}'")
    return getattr(importlib.import_module(f"conetomo.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
