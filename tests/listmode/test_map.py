"""Method `map`: its minimum against SciPy's, its choices, and its stages."""

import math
import os

import numpy as np
import pytest
import xarray as xr
from scipy import optimize

import conetomo
from conetomo import InputError
from conetomo.listmode.methods.map import penalty_of
from conetomo.model.grid import Grid
from conetomo.solvers import State
from conetomo.solvers import blocks as image_blocks
from conetomo.solvers.lbfgs import lbfgs_states
from conetomo.solvers.system import Adapted
from support import (
    STACK,
    Stopped,
    about_y,
    ball,
    call,
    density,
    difference,
    event_spec,
    klein_nishina_mm2,
    photon_spec,
    simulated,
    stop_at,
)

SMALL = {"size": (12, 11, 6), "bounds": [(-80, 55), (-50, 70), (-40, 35)], "method": "map"}
GRID = Grid.of((5, 4, 3), [(0, 5), (0, 8), (0, 3)], 3)


class Dense:
    """A system of any matrix."""

    image_shape, background_sensitivity = GRID.shape, 0.7

    def __init__(self):
        random = np.random.default_rng(0)
        self.matrix, self.background_column = random.random((900, 60)) ** 12, random.random(900) / 8
        self.background_column[:90] *= 9
        self.sensitivity = random.uniform(0.5, 1, GRID.shape)

    def forward(self, image):
        return self.matrix @ image.ravel()

    def adjoint(self, values):
        return (values @ self.matrix).reshape(GRID.shape)

    def log_likelihood(self, image, background):
        y = self.forward(image) + background * self.background_column
        return np.log(y).sum() - (self.sensitivity * image).sum() - 0.7 * background


@pytest.mark.parametrize("name", ["tv", "quadratic"])
def test_the_solver_finds_the_minimum_of_the_stated_objective(name):
    system = Dense()

    def objective(x):
        image, power = x[:-1].reshape(GRID.shape), 0.5 if name == "tv" else 1
        u = (image / 20 + 1e-5) ** power / power
        steps = [np.diff(u, axis=d, append=u.take([-1], d)) / (1, 2, 1)[d] for d in range(3)]
        squares = sum(step**2 for step in steps)
        costs = np.sqrt(squares + 0.01) - 0.1 + 0.4 * squares if name == "tv" else squares / 0.4
        weights = 3 * 0.8 * 20 / 30 * (system.sensitivity / 0.8) ** 0.6
        return (weights * costs).sum() - system.log_likelihood(image, x[-1])

    limits = {"ftol": 1e-14, "maxfun": 10**6}
    best = optimize.minimize(objective, np.full(61, 15.0), bounds=[(0, None)] * 61, options=limits)
    adapted, start = Adapted(system), State(0, np.full(GRID.shape, 15.0), {"background": 9.0})
    adapted.voxel_size = tuple(GRID.spacing)
    *_, state = lbfgs_states(adapted, start, penalty_of(name, 3, adapted, [20.0, 0.8, 900.0]), 60)
    found = state.record
    assert found["penalty"] - found["log_likelihood"] == pytest.approx(best.fun, abs=0.01)
    assert difference(state.image.ravel(), best.x[:-1]) < 0.01
    assert found["background"] == pytest.approx(best.x[-1], rel=0.02)


def error(image, phantom):
    points = np.stack(np.meshgrid(image.z, image.y, image.x, indexing="ij")[::-1], axis=-1)
    shifts = (np.array(list(np.ndindex(3, 3, 3))) - 1) * image.voxel_size / 3
    truth = sum(density(phantom, points + shift) for shift in shifts)
    return difference(image / image.sum(), truth / truth.sum())


@pytest.mark.parametrize(
    ("phantom", "prior", "share"),
    [
        ([ball([18, -12, 6], 14), ball([-22, 15, -8], 8, 3)], "tv", 0.85),
        ([{"shape": "gaussian", "center": [-12, 9, 4], "width": 15}], "tv", 1.0),
        ([{"shape": "gaussian", "center": [-12, 9, 4], "width": 15}], "quadratic", 1.0),
        ([ball([18, -12, 6], 14), ball([-22, 15, -8], 8, 3)], "rdp", 1.0),
    ],
)
def test_ten_thousand_events_do_better_than_mlem_at_its_best(phantom, prior, share, tmp_path):
    camera = STACK | {"view": [{}, {"rotation": about_y(50)}], "scatterer": STACK["scatterer"][2:5]}
    events = simulated(photon_spec(phantom, 7e6, camera=camera, window="5%", seed=7))
    grid = {"size": 22, "bounds": (-55, 55)}
    image = conetomo.reconstruct(events, method="map", prior=prior, **grid)
    plain = conetomo.reconstruct(events, iterations=40, output=tmp_path / "m", **grid)
    saved = xr.open_zarr(tmp_path / "m", group="iterations")["image"].values
    assert error(image, phantom) < share * min(
        error(plain.copy(data=one), phantom) for one in saved
    )
    assert image.photons_per_second == pytest.approx(7e6, rel=0.05)
    assert image.converged
    assert image.passes < (75 if prior == "tv" else 200)


def test_a_source_with_a_hundredth_of_the_photons_survives_the_sharpened_start():
    phantom = [ball([22, -12, 4], 5, 99), ball([-30, 24, -4], 5)]
    events = simulated(photon_spec(phantom, 4e7, window="5%", seed=3))
    bounds = [(-60, 60)] * 2 + [(-24, 24)]
    image = conetomo.reconstruct(events, method="map", size=(30, 30, 8), bounds=bounds)
    faint = image.sel(x=slice(-44, -16), y=slice(10, 38)).sum()
    assert float(faint) == pytest.approx(4e5, rel=0.25)


def test_the_background_takes_the_events_of_no_source():
    events = simulated(photon_spec([ball([18, -12, 6], 8)], 6e6, window="5%"))
    cosines = np.linspace(-1, 0.95, 500)  # as photons from all directions would scatter
    law = klein_nishina_mm2(364, cosines)
    count = len(events["angle"][::5])
    angles = np.arccos(np.random.default_rng(0).choice(cosines, count, p=law / law.sum()))
    events["first_deposit"].values[::5] = 364 - 364 / (1 + 364 / 511 * (1 - np.cos(angles)))
    image = conetomo.reconstruct(
        events, method="map", size=(20, 20, 8), bounds=[(-60, 60)] * 2 + [(-24, 24)]
    )
    assert image.background_share == pytest.approx(0.2, abs=0.04)
    assert image.sel(x=slice(0, 36), y=slice(-30, 6)).sum() > 0.93 * image.sum()


@pytest.fixture(scope="module")
def events():
    return simulated(event_spec(1500, angular_resolution=6.0))


@pytest.fixture(scope="module")
def whole_run(events):
    states = []
    return conetomo.reconstruct(events, callback=states.append, **SMALL), states


@pytest.mark.parametrize("part", [0.01, 0.3, 0.5, 0.95, 1])
def test_a_stopped_run_goes_on_to_the_same_image(events, whole_run, tmp_path, part):
    expected, states = whole_run
    assert [state.iteration for state in states] == list(range(1, len(states) + 1))
    last, later = math.ceil(part * len(states)), []
    with pytest.raises(Stopped):
        conetomo.reconstruct(events, output=tmp_path / "i", callback=stop_at(last), **SMALL)
    image = conetomo.reconstruct(events, output=tmp_path / "i", callback=later.append, **SMALL)
    np.testing.assert_array_equal(image, expected)
    assert (image.passes, image.penalty) == (expected.passes, expected.penalty)
    assert [state.iteration for state in later] == list(range(last + 1, len(states) + 1))
    stages = xr.open_zarr(tmp_path / "i", group="iterations")["image"]
    assert len(stages) == 2  # the rough image, and the last
    assert os.listdir(tmp_path) == ["i"]


def test_blocks_give_the_same_fit(events, monkeypatch):
    options = SMALL | {"iterations": 5, "prior_weight": 0}
    monkeypatch.setattr("conetomo.tuning.map.ROUGH_PASSES", 4)
    expected = conetomo.reconstruct(events, **options)
    monkeypatch.setattr(image_blocks, "task_memory", lambda: 1000)
    monkeypatch.setattr("conetomo.graph.blocks.CHUNK", 300)
    assert difference(conetomo.reconstruct(events, **options), expected) < 1e-3


def test_the_command_reports_and_draws_the_fit(events, tmp_path):
    conetomo.save(events, tmp_path / "e")
    grid = ("--size", "12,11,6", "--bounds=-80:55,-50:70,-40:35")
    assert "--method map" in call("reconstruct", "e", "m", *grid, cwd=tmp_path).stdout
    for name, factor in (("i", 1), ("flat", 6)):
        how = ("--method", "map", "--prior-weight", factor)
        summary = call("reconstruct", "e", name, *grid, *how, cwd=tmp_path).stdout
    assert all(word in summary for word in ("log-likelihood", "% of the events", "converged"))
    image, flat = (conetomo.open(tmp_path / name)["image"] for name in ("i", "flat"))
    assert flat.chosen_weight == pytest.approx(6 * image.chosen_weight)
    assert flat.log_likelihood[-1] < image.log_likelihood[-1]
    assert image.sum() == pytest.approx(1500 * (1 - image.background_share), rel=0.01)
    curve = conetomo.plot(image, convergence=True).axes[0].lines[1].get_ydata()
    assert len(curve) == image.iterations
    assert np.all(np.diff(curve) > 0)
    with pytest.raises(InputError, match="Did you mean 'quadratic'"):
        conetomo.reconstruct(events, prior="quadratik", **SMALL)
