"""Show what each tuned constant of `map` and `tv` does, by lowering it and raising it."""

from collections.abc import Callable, Iterator
from pathlib import Path
from types import ModuleType
from unittest import mock

from activity import BALLS, SMOOTH, error_of, spec_of, truth_of
from common import main
from methods import BALL, FLAT, HEAD
from tables import Row

import conetomo
from conetomo.tuning import map as map_tuning
from conetomo.tuning import tv as tv_tuning

# For each constant: a lower value, a higher one, and the option that it needs to have any effect.
PRIOR = {
    "QUADRATIC_TERM": (0.0, 4.0),
    "ROUNDING": (0.02, 0.5),
    "ROOT_OFFSET": (1e-7, 1e-2),
    "EQUAL_PULL": (0.04, 1.0, "quadratic"),
    "RDP_FACTOR": (0.1, 2.5, "rdp"),
    "SENSITIVITY_POWER": (0.0, 1.0),
}
SEARCH = {
    "HELD_OUT": (0.05, 0.5),
    "MLEM_PASSES": (1, 6),
    "ROUGH_PASSES": (4, 22),
    "TRIAL_PASSES": (3, 18),
    "LONGER": (1, 5, "quadratic"),
    "SHARPENING": (1.0, 10.0),
    "LEAST_SHARPENED": (0.003, 0.3),
    "FIRST_WEIGHT": (1.0, 16.0),
    "WEIGHT_RATIO": (1.5, 5.0),
    "MOST_TRIALS": (2, 8),
}
SOLVER = {
    "SCORE_MARGIN": (0.0, 10.0),
    "SCORE_SPREAD": (0.0, 0.3),
    "HEAD_START": (0.0, 12.0),
    "STOP_WINDOW": (2, 12),
    "STOP_GAIN": (0.005, 3.0),
    "STOP_FRACTION": (1e-4, 3e-2),
    "MEMORY": (2, 20),
    "PRIOR_CURVATURE": (0.0, 25.0),
}
TV = {
    "WEIGHT": (0.3, 5.0),
    "RADON_WEIGHT": (0.15, 3.0, "radon"),
    "CORNER_LENGTHS": (1.0, 8.0),
    "CORNER_VOXELS": (0.5, 6.0),
    "LEAST_WAVE_WEIGHT": (1e-9, 1e-2),
    "DUAL_STEPS": (1, 20),
    "WINDOW": (5, 45),
    "TOLERANCE": (3e-4, 3e-2),
    "FAST_FALL": (1.2, 30.0),
    "ACCURACY": (1e-5, 3e-3),
}


def _varied(module: ModuleType, table: dict, measure: Callable[..., str]) -> Iterator[Row]:
    usual = {}
    for name, (lower, higher, *how) in table.items():
        cells = []
        for value in (lower, higher):
            with mock.patch.object(module, name, value):
                cells.append(f"{value:g}: {measure(*how)}")
        if tuple(how) not in usual:
            usual[tuple(how)] = measure(*how)
        label = f"`{module.__name__.rpartition('.')[2]}.{name}`"
        yield label, cells[0], f"{getattr(module, name):g}: {usual[tuple(how)]}", cells[1]


def _map(table: dict) -> Iterator[Row]:
    grid = {"size": (28, 28, 16), "bounds": [(-70, 70), (-70, 70), (-40, 40)]}
    scenes = [(own, conetomo.simulate(spec_of(own, 4e6)).compute()) for own in (BALLS, SMOOTH)]

    def measure(prior: str = "tv") -> str:
        cells = []
        for phantom, events in scenes:
            image = conetomo.reconstruct(events, method="map", prior=prior, **grid)
            cells.append(f"{error_of(image.values, truth_of(image, phantom)):.2f} ({image.passes})")
        return ", ".join(cells)

    return _varied(map_tuning, table, measure)


def prior(scratch: Path) -> Iterator[Row]:
    return _map(PRIOR)


def search(scratch: Path) -> Iterator[Row]:
    return _map(SEARCH)


def solver(scratch: Path) -> Iterator[Row]:
    return _map(SOLVER)


def tv(scratch: Path) -> Iterator[Row]:
    solid = {"vertices": {"shape": "sphere", "count": 400}, "axes": {"count": 400}}
    noise = {"k": 1, "noise": {"kind": "gaussian", "level": 0.05}}
    specs = [FLAT | {"phantom": HEAD}, solid | {"angles": {"count": 60}, "phantom": BALL}]
    scenes = [(spec | noise, conetomo.simulate(spec | noise).compute()) for spec in specs]

    def measure(kind: str = "cone") -> str:
        cells = []
        for (spec, data), size in zip(scenes, (128, 40), strict=True):
            data = data if kind == "cone" else conetomo.convert(data, kind).compute()
            how = {"output": scratch / "image.zarr", "overwrite": True}
            image = conetomo.reconstruct(data, method="tv", size=size, bounds=(-1, 1), **how)
            error = conetomo.compare(image, spec)["relative_l2_error"]
            cells.append(f"{error:.3f} ({image.iterations})")
        return ", ".join(cells)

    return _varied(tv_tuning, TV, measure)


if __name__ == "__main__":
    main("tuning", ("constant", "lower", "as it is", "higher"), (prior, search, solver, tv))
