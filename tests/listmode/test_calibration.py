"""`calibrate`, on flaws that the tests put into the hits; and the warnings that name it."""

import json
import tomllib
import warnings

import numpy as np
import pandas as pd
import pytest

import conetomo
from conetomo import DataWarning, InputError
from support import (
    PENELOPE,
    STACK,
    ball,
    call,
    crystal,
    hit_table,
    needs_penelope,
    photon_spec,
    simulated,
)

POINT, PHOTONS = (12, -9, 4), 1.5e7
GRID = {"size": (20, 20, 16), "bounds": [(-50, 50), (-50, 50), (-40, 40)], "method": "map"}


def hits_of(phantom, photons, seed=0):
    return hit_table(simulated(photon_spec(phantom, photons, seed=seed)))


def flawed(hits):
    random = np.random.default_rng(1)
    hits = hits[random.random(len(hits)) < 0.7].copy()
    hits["e2"] += random.normal(size=len(hits)) * 0.45 * hits["e2"] ** 0.5
    hits[["x2", "y2", "z2"]] -= [0, -2.5, 2.0]
    hits["e1"] *= np.where(abs(hits["z1"] + 120) < 4, 1.08, 0.96)  # the third layer differs
    hits["e2"] *= 1.04
    return hits


def imported(folder, hits, camera=STACK, **options):
    hits.to_csv(folder / "hits.csv", index=False)
    how = {"camera": camera, "energy": 364, "overwrite": True} | options
    return conetomo.import_events(folder / "hits.csv", folder / "events.zarr", **how)


def quietly(function, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        return function(*arguments, **options)


def centroid(image):
    return [float((image * image[d]).sum() / image.sum()) for d in "xyz"]


@pytest.fixture(scope="module")
def point():
    return hits_of([ball(POINT, 0.1)], PHOTONS)


@pytest.fixture(scope="module")
def fitted(point, tmp_path_factory):
    quietly(imported, folder := tmp_path_factory.mktemp("fitted"), flawed(point))
    how = ("--source", "12,-9,4", "--photons", PHOTONS, "--json")
    result = call("calibrate", "events.zarr", "camera.toml", *how, cwd=folder)
    assert result.returncode == 0, result.stderr
    return folder, json.loads(result.stdout)


def test_it_finds_the_flaws_that_were_put_in(fitted):
    folder, facts = fitted
    camera = tomllib.loads((folder / "camera.toml").read_text())
    gains, (absorber,) = [box["gain"] for box in camera["scatterer"]], camera["absorber"]
    assert gains == pytest.approx([0.96, 0.96, 1.08, 0.96, 0.96, 0.96, 0.96], abs=0.01)
    assert absorber["gain"] == pytest.approx(1.04, abs=0.003)
    assert absorber["offset"] == pytest.approx([0, -2.5, 2.0], abs=0.5)
    assert absorber["center"][:2] == pytest.approx([0, 0], abs=0.5)  # only its readout was off
    # At 300 keV the FWHM was 13.2 keV, and 2.355 × 0.45 √300 has been added in quadrature.
    (low, narrow), (high, wide) = absorber["energy_resolution"]
    width = np.interp(300, [low, high], [narrow**2, wide**2]) ** 0.5
    assert width == pytest.approx(np.hypot(13.2, 18.35), rel=0.06)
    assert camera["efficiency"] == pytest.approx(0.7, rel=0.035)
    assert facts["arm_after"]["containment_68"] < 0.8 * facts["arm_before"]["containment_68"]
    assert all(
        0 < row["error"] < 0.5 * abs(row["after"] - row["before"]) for row in facts["changes"]
    )
    assert (folder / "camera.png").stat().st_size > 10_000


def test_another_scene_then_comes_out_right(fitted, tmp_path):
    hits = flawed(hits_of([ball([-20, 14, -8], 7)], 1e7, seed=5))
    events = imported(tmp_path, hits, fitted[0] / "camera.toml", window="5%")
    image = conetomo.reconstruct(events, **GRID)
    assert image.photons_per_second == pytest.approx(1e7, rel=0.05)
    assert centroid(image) == pytest.approx([-20, 14, -8], abs=1.5)


def test_a_store_takes_new_corrections_in_place_of_its_old_ones(fitted, point, tmp_path):
    camera, hits = fitted[0] / "camera.toml", flawed(point)[:3000]
    direct = imported(tmp_path, hits, camera).compute()
    twice = conetomo.import_events(tmp_path / "events.zarr", tmp_path / "twice", camera=camera)
    np.testing.assert_allclose(twice["angle"], direct["angle"], atol=1e-4)
    back = quietly(conetomo.import_events, tmp_path / "twice", tmp_path / "back", camera=STACK)
    raw = quietly(imported, tmp_path, hits, STACK)
    assert float(back["deposited_energy"].mean()) == pytest.approx(
        float(raw["deposited_energy"].mean()), rel=1e-3
    )
    with pytest.raises(InputError, match="Import the store again"):
        conetomo.reconstruct(raw, sensitivity=camera, **GRID)


def test_a_true_camera_is_left_as_it_is(point, tmp_path):
    imported(tmp_path, point)
    text = call("calibrate", "events.zarr", "c.toml", "--source", "12,-9,4", cwd=tmp_path).stdout
    camera = tomllib.loads((tmp_path / "c.toml").read_text())
    assert text.partition("changes")[2].split()[0] == "none"
    assert "efficiency" not in camera
    factors = [row["factor"] for row in camera["calibration"][0]["efficiency"]]
    assert factors == pytest.approx([1] * 5, abs=0.025)


def test_a_weak_layer_gets_an_efficiency_of_its_own(point, tmp_path):
    hits = point[(point["z1"] < -105) | (np.arange(len(point)) % 4 == 0)]
    conetomo.calibrate(imported(tmp_path, hits), tmp_path / "c.toml", source=POINT, photons=PHOTONS)
    row = tomllib.loads((tmp_path / "c.toml").read_text())["calibration"][0]["efficiency"][0]
    found = row["factor"] * np.array(row["scatterers"])
    assert found == pytest.approx([0.25, 1, 1, 1, 1, 1, 1], abs=0.09)


def test_a_far_source_calibrates_a_single_crystal_with_unordered_hits(tmp_path):
    source = 1e5 * np.array([0.48, 0.36, 0.8])
    spec = photon_spec([ball(source, 1)], 1e13, 662, crystal(), unordered=True)
    hits = hit_table(simulated(spec)) * [1, 1, 1, 0.95, 1, 1, 1, 0.95]
    events = quietly(imported, tmp_path, hits, crystal(), energy=662, unordered=True)
    how = {"direction": (36.87, 53.13), "photons": 1e13 / (4 * np.pi * 1e8)}
    facts = conetomo.calibrate(events, tmp_path / "c.toml", **how)
    assert {row["quantity"]: row["after"] for row in facts["changes"]}["gain"] == pytest.approx(
        0.95, abs=0.002
    )
    assert facts["efficiency"][-1]["factor"] == pytest.approx(1, abs=0.06)


def leaking(hits):
    """Half of the recoil electrons leave with up to 70% of their energy."""
    random = np.random.default_rng(len(hits))
    left = np.where(random.random(len(hits)) < 0.5, random.uniform(0.3, 1, len(hits)), 1)
    return hits.assign(e1=hits["e1"] * left)


def test_the_empirical_kernel_takes_electrons_that_escape(point, tmp_path):
    events = quietly(imported, tmp_path, leaking(point))
    facts = conetomo.calibrate(events, tmp_path / "c.toml", source=POINT, photons=PHOTONS)
    assert "tails" in facts["empirical_kernel"]
    hits = leaking(hits_of([ball([-15, 10, 0], 6)], 8e6, seed=2))
    image = conetomo.reconstruct(imported(tmp_path, hits, tmp_path / "c.toml"), **GRID)
    near = image.sel(x=slice(-30, 0), y=slice(-5, 25), z=slice(-15, 15))
    assert float(near.sum()) == pytest.approx(8e6, rel=0.08)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda h: h.assign(e2=1.03 * h["e2"]), "peak of the summed deposits is at 37[23]"),
        (
            lambda h: h.assign(
                e2=h["e2"] + 10 * np.sin(np.arange(len(h))) + 10 * np.sin(0.7 * np.arange(len(h)))
            ),
            "has a FWHM of",
        ),
        (lambda h: h.assign(z2=h["z2"] + 4), r"'absorber\[1\]' lie \(0, 0, [34]"),
        (lambda h: h[abs(h["z1"] + 130) > 4], r"1 of the camera's 8 crystals .* 'scatterer\[4\]'"),
    ],
)
def test_data_that_disagree_with_the_camera_give_a_warning(point, tmp_path, spoil, message):
    with pytest.warns(DataWarning, match=f"{message}.*calibrate"):
        events = imported(tmp_path, spoil(point))
    with pytest.warns(DataWarning, match=message):
        conetomo.system(events, size=2, bounds=(-9, 9))


@needs_penelope
def test_penelope_agrees_with_its_camera_except_for_fast_electrons(tmp_path):
    for name, camera, line in (("two", "stack", 364), ("far", "cube", 662)):
        how = {"camera": PENELOPE / f"{camera}.toml", "energy": line}
        conetomo.import_events(PENELOPE / f"{name}.csv.gz", tmp_path / name, **how)
    with pytest.warns(DataWarning, match="recoil electron flies about 4.9 mm.*calibrate"):
        imported(
            tmp_path, pd.read_csv(PENELOPE / "beam.csv.gz"), PENELOPE / "stack.toml", energy=4440
        )


@pytest.mark.parametrize(
    ("importing", "calibrating", "message"),
    [
        ({"window": "5%"}, {}, "no .*window"),
        ({"camera": None}, {}, "no physical camera"),
        ({"energy": None}, {}, "needs one line"),
        ({}, {"source": None}, "Give either"),
        ({}, {"photons": -1}, "positive number"),
        ({}, {"photons": 15}, "times the events"),
        ({}, {"source": (300, 200, -150)}, "nowhere near"),
    ],
)
def test_bad_input_names_its_cause(point, tmp_path, importing, calibrating, message):
    events = imported(tmp_path, point[:3000], **importing)
    with pytest.raises(InputError, match=message):
        conetomo.calibrate(events, tmp_path / "c.toml", **{"source": POINT} | calibrating)
    assert not list(tmp_path.glob("c.*"))
