"""Methods `tv` and `harmonic` in blocks: their images do not depend on the cut, or on a stop."""

import os
from functools import partial

import numpy as np
import pytest
import xarray as xr

import conetomo
from conetomo import InputError
from conetomo.graph import schedule
from conetomo.sampled.kernels import basis
from conetomo.sampled.stages import harmonic, variation
from conetomo.solvers.fista import Fista
from support import Stopped, cone_spec, difference, files_in, simulated, stop_at

BODY = {"shape": "ellipsoid", "center": [0.1, -0.2, 0.15], "radii": [0.5, 0.3, 0.4]}
OPTIONS = {"method": "tv", "size": (24, 26, 30), "bounds": (-1, 1), "iterations": 50}


@pytest.fixture(scope="module")
def data():
    noise = {"kind": "gaussian", "level": 0.05}
    return simulated(cone_spec(3, 1, 150, 200, 40, [BODY]) | {"noise": noise})


@pytest.fixture
def slabs(monkeypatch):
    monkeypatch.setattr("conetomo.tuning.tv.TOLERANCE", 0)
    return lambda *depths: monkeypatch.setattr(variation, "_depths", lambda *_: depths)


def test_slabs_give_the_image_of_one_block(data, slabs, tmp_path):
    slabs(30)
    whole = conetomo.reconstruct(data, **OPTIONS).compute()
    slabs(8, 8, 7, 7)
    lazy = conetomo.reconstruct(data, **OPTIONS).compute()
    stored = conetomo.reconstruct(data, output=tmp_path / "o", **OPTIONS)
    assert difference(lazy, whole) < 1e-4
    assert difference(stored, lazy) < 1e-4
    assert stored.attrs["iterations"] == 50


def test_slabs_are_divided_again_for_workers_that_join(data, slabs, monkeypatch, tmp_path):
    slabs(30)
    expected, counts = conetomo.reconstruct(data, **OPTIONS).compute(), []

    def join(state):
        counts.append(state.image.numblocks[0])
        if state.iteration == 20:
            slabs(10, 10, 10)

    found = conetomo.reconstruct(data, output=tmp_path / "o", callback=join, **OPTIONS)
    assert counts == [1] * 20 + [3] * 30
    assert difference(found, expected) < 1e-4


def test_ripples_from_inexact_denoising_do_not_keep_it_from_converging(monkeypatch, tmp_path):
    """One step of denoising on a small grid does what six do on a large one."""
    disk, noise = (
        {"shape": "ball", "center": [0.1, -0.2], "radius": 0.6},
        {"kind": "gaussian", "level": 0.05},
    )
    flat = simulated(cone_spec(2, 1, 128, 120, 60, [disk], noise=noise))
    options = {"method": "tv", "size": 160, "bounds": (-1, 1), "overwrite": True}
    expected = conetomo.reconstruct(flat, **options).values
    monkeypatch.setattr("conetomo.tuning.tv.DUAL_STEPS", 1)
    found = conetomo.reconstruct(flat, output=tmp_path / "o", **options).compute()
    monkeypatch.setattr("conetomo.tuning.tv.SWING", 0)
    swinging = conetomo.reconstruct(flat, output=tmp_path / "o", **options)
    assert found.iterations < swinging.iterations == 200
    assert difference(found, expected) < difference(swinging, expected)


def test_more_rounds_than_a_graph_holds_are_run_at_once(data, slabs, monkeypatch):
    slabs(30)
    rounds = conetomo.reconstruct(data, **OPTIONS)
    monkeypatch.setattr(schedule, "_MOST_ROUNDS", 3)
    one = conetomo.reconstruct(data, **OPTIONS)
    assert len(one.data.dask) < len(rounds.data.dask) - 200
    assert difference(one, rounds) < 1e-4


@pytest.mark.parametrize("last", [30, 37, 44])
def test_a_stopped_run_goes_on_from_its_last_whole_round(data, slabs, tmp_path, last):
    slabs(15, 15)
    conetomo.save(data, tmp_path / "data")
    action, out = partial(conetomo.reconstruct, tmp_path / "data", **OPTIONS), tmp_path / "out"
    expected = action(output=tmp_path / "whole")
    with pytest.raises(Stopped):
        action(output=out, callback=stop_at(last))
    with pytest.raises(InputError, match="never mixed"):
        action(output=out, tv_weight=2)
    assert len(list(out.glob("unfinished/*/iterations/state/*"))) == 3
    steps, real = [], Fista._step
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Fista, "_step", lambda *a: steps.append(a[1][2]) or real(*a))
        found = action(output=out)
    assert (min(steps), max(steps)) == (30, 50)
    np.testing.assert_array_equal(found, expected)
    assert len(files_in(out)) == len(files_in(tmp_path / "whole"))
    assert sorted(os.listdir(tmp_path)) == ["data", "out", "whole"]


def test_tv_takes_a_start_a_callback_and_a_prior(data, slabs):
    slabs(15, 15)
    expected, states = conetomo.reconstruct(data, **OPTIONS).compute(), []
    watched = conetomo.reconstruct(data, callback=states.append, **OPTIONS)
    assert [state.iteration for state in states] == list(range(1, 51))
    assert max(difference(image, expected) for image in (watched, states[-1].image)) < 1e-4
    warm = conetomo.reconstruct(data, start=expected, **OPTIONS | {"iterations": 2})
    assert difference(warm, expected) < min(0.02, difference(states[1].image, expected))
    light, heavy = (
        conetomo.reconstruct(data, prior=conetomo.priors.Quadratic(w), **OPTIONS).values
        for w in (0.01, 1)
    )
    assert difference(light, expected) < 0.15
    assert np.square(np.diff(heavy)).sum() < 0.5 * np.square(np.diff(light)).sum()


@pytest.mark.parametrize("unit", [1e-25, 1e25])
def test_tv_does_not_depend_on_the_unit_of_density(flat, unit):
    expected = conetomo.reconstruct(flat, method="tv", size=32).values
    scaled = conetomo.reconstruct(flat.assign(cone=flat["cone"] * unit), method="tv", size=32)
    assert difference(scaled / unit, expected) < 1e-3


def test_an_image_that_no_worker_could_hold_is_planned(data, tmp_path):
    options = OPTIONS | {"size": 512, "output": tmp_path / "o", "dry_run": True}
    with conetomo.cluster(16, "1GB", dry_run=True):
        assert conetomo.reconstruct(data, **options)["fits"]


@pytest.mark.parametrize("widest", [63, 180])
def test_harmonic_read_some_axes_at_a_time(widest, tmp_path, monkeypatch):
    spec = cone_spec(3, 1, 40, 600, 40, [BODY]) | {"angles": {"count": 40, "max": widest}}
    cones, options = simulated(spec), {"method": "harmonic", "size": 16, "degree": 30}
    cones["cone"].values[3, :40] = np.nan
    cones.to_zarr(tmp_path / "in", encoding={"cone": {"chunks": (2, 150, 40)}}, consolidated=False)
    with pytest.warns(conetomo.DataWarning, match="^1600 of"):
        expected = conetomo.reconstruct(cones, **options).values
    for module, name in ((basis, "TILE_BYTES"), (harmonic, "TILE_BYTES")):
        monkeypatch.setattr(module, name, 400_000)
    monkeypatch.setattr(harmonic, "task_memory", lambda: 10**6)
    monkeypatch.setattr(harmonic, "CHUNK", 10_000)
    assert harmonic._Budget.of(conetomo.open(tmp_path / "in")["cone"].data, 30, 3, 1).span == 150
    with pytest.warns(conetomo.DataWarning, match="^1600 of"):
        conetomo.reconstruct(tmp_path / "in", output=tmp_path / "o", **options)
    assert difference(xr.open_zarr(tmp_path / "o")["image"], expected) < 1e-3
