"""Image reconstruction from cone data. The names in `__all__` are the public interface."""

import importlib
from typing import TYPE_CHECKING, Any

from conetomo._version import __version__
from conetomo.errors import DataWarning, InputError

if TYPE_CHECKING:
    from conetomo import priors, solvers
    from conetomo.api.arm import arm
    from conetomo.api.arm_summary import arm_summary
    from conetomo.api.calibrate import calibrate
    from conetomo.api.check import check
    from conetomo.api.cluster import cluster
    from conetomo.api.compare import compare
    from conetomo.api.convert import convert
    from conetomo.api.demo import demo
    from conetomo.api.export import export
    from conetomo.api.import_arrays import import_arrays
    from conetomo.api.import_events import import_events
    from conetomo.api.info import info
    from conetomo.api.measure import measure
    from conetomo.api.open import open
    from conetomo.api.operator import operator
    from conetomo.api.plot import plot
    from conetomo.api.project import project
    from conetomo.api.reconstruct import reconstruct
    from conetomo.api.report import report
    from conetomo.api.save import save
    from conetomo.api.simulate import simulate
    from conetomo.api.sources import sources
    from conetomo.api.system import system

__all__ = [
    "DataWarning",
    "InputError",
    "__version__",
    "arm",
    "arm_summary",
    "calibrate",
    "check",
    "cluster",
    "compare",
    "convert",
    "demo",
    "export",
    "import_arrays",
    "import_events",
    "info",
    "measure",
    "open",
    "operator",
    "plot",
    "priors",
    "project",
    "reconstruct",
    "report",
    "save",
    "simulate",
    "solvers",
    "sources",
    "system",
]


def __getattr__(name: str) -> Any:
    """A function is imported on first use, so that `conetomo --help` loads no numerical library."""
    if name not in __all__:
        raise AttributeError(f"module 'conetomo' has no attribute '{name}'")
    if name in ("priors", "solvers"):
        return importlib.import_module(f"conetomo.{name}")
    return getattr(importlib.import_module(f"conetomo.api.{name}"), name)


def __dir__() -> list[str]:
    return __all__
