"""The activity in regions, and its error."""

import csv
import json

import numpy as np
import pytest
import xarray as xr

import conetomo
from conetomo import DataWarning, InputError
from conetomo.listmode.estimates import image_errors
from support import Cauchy, ball, call, event_spec, photon_spec

BALLS = [ball([-20, 15, 4], 12), ball([22, -14, -6], 8, 2.5)]
REGIONS = {"region": [ball(b["center"], b["radius"] + 4) for b in BALLS] + [ball([-20, 15, 4], 7)]}
GRID = {"size": (16, 16, 10), "bounds": [(-48, 48), (-48, 48), (-30, 30)]}


def errors_of(rows):
    return np.array([row["error"] for row in rows])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("measure")
    conetomo.simulate(photon_spec(BALLS, 2e6, window="5%"), output=folder / "events.zarr")
    conetomo.reconstruct(folder / "events.zarr", output=folder / "image.zarr", **GRID)
    return folder


def test_mlem_s_error_against_differentiating_it():
    """By the weight of each event, on the system's own matrix."""
    events, grid = conetomo.simulate(event_spec(400)).compute(), {"size": 7, "bounds": (-63, 63)}
    system = conetomo.system(events, **grid)
    matrix = np.array([system.forward(own.reshape(7, 7, 7)) for own in np.eye(343)]).T
    images, weights = np.ones((401, 343)), 1 + 1e-6 * np.eye(401, 400)
    for _ in range(12):
        images *= (weights / np.maximum(images @ matrix.T, 1e-30)) @ matrix
    labels = np.zeros((7, 7, 7), int)
    labels[:4, :4, 3:], labels[3:, 4:, :3], labels[0, 6, 6] = 4, 9, 2
    changes = (images[:-1] - images[-1]) / 1e-6
    expected = [np.linalg.norm(changes[:, labels.ravel() == n].sum(axis=1)) for n in (4, 9)]
    image = conetomo.reconstruct(events, iterations=12, **grid)
    rows = conetomo.measure(image, image.copy(data=labels), events=events)
    assert [row["region"] for row in rows] == [2, 4, 9]
    assert errors_of(rows[1:]) == pytest.approx(expected, rel=0.03)
    assert rows[1]["total"] == pytest.approx(float(image.values[labels == 4].sum()), rel=1e-5)
    assert (rows[1]["volume"], rows[0]["volume"]) == pytest.approx((64 * 18**3, 18**3))


@pytest.mark.parametrize("options", [{"subsets": 2}, {"method": "map"}], ids=["osem", "map"])
def test_errors_match_the_scatter_over_runs(options):
    spec = event_spec(60_000, BALLS, angular_resolution=3)
    events, random, found = conetomo.simulate(spec).compute(), np.random.default_rng(0), []
    points = np.stack(np.meshgrid(*[np.arange(-44, 45, 8)] * 3, indexing="ij")[::-1], axis=-1)
    masks = [np.linalg.norm(points - b["center"], axis=-1) < b["radius"] + 8 for b in BALLS]
    for own in np.split(np.arange(60_000), np.cumsum(random.poisson(1450, 40)))[:-1]:
        run = events.isel(event=own)
        image = conetomo.reconstruct(run, size=12, bounds=(-48, 48), **options).compute()
        found.append([image.values[mask].sum() for mask in masks])
    rows = conetomo.measure(image, image.copy(data=masks[0] + 2 * masks[1]), events=run)
    assert np.log(errors_of(rows) / np.std(found, axis=0, ddof=1)) == pytest.approx(
        0, abs=np.log(1.45)
    )


def test_all_of_an_image_has_the_error_of_its_count(folder):
    (whole,) = conetomo.measure(folder / "image.zarr")
    count = conetomo.open(folder / "events.zarr").sizes["event"]
    assert whole["total"] == pytest.approx(2e6, rel=0.08)
    assert whole["error"] / whole["total"] == pytest.approx(count**-0.5, rel=0.15)


def test_shapes_and_labels_on_another_grid_agree(folder):
    x = np.arange(-4.75, 4.8, 0.1)  # in cm
    points = 10 * np.stack(np.meshgrid(x, x, x[::-1], indexing="ij")[::-1], axis=-1)
    inside = [
        np.linalg.norm(points - b["center"], axis=-1) < b["radius"] for b in REGIONS["region"]
    ]
    coords = {n: (n, own, {"units": "cm"}) for n, own in zip("zyx", (x, x, x[::-1]), strict=True)}
    labels = xr.DataArray(3.0 * inside[0] + 70 * inside[1], coords, ("z", "y", "x"))
    by_label, by_shape = (conetomo.measure(folder / "image.zarr", own) for own in (labels, REGIONS))
    assert [row["region"] for row in by_label + by_shape] == [3, 70, 1, 2, 3]
    assert by_shape[0]["volume"] == pytest.approx(4 / 3 * np.pi * 16**3, rel=1e-3)
    for name in ("total", "error", "volume", "mean"):
        assert [r[name] for r in by_label] == pytest.approx(
            [r[name] for r in by_shape[:2]], rel=0.02
        )


@pytest.mark.parametrize("method", ["mlem", "map"])
def test_a_binned_image_has_the_same_errors(folder, method, monkeypatch):
    image = conetomo.reconstruct(
        folder / "events.zarr", method=method, **GRID | {"size": (24, 24, 15)}
    )
    whole = conetomo.measure(image, REGIONS)
    monkeypatch.setattr(image_errors, "_MOST_VOXELS", 3000)
    binned = conetomo.measure(image, REGIONS)
    assert [row["total"] for row in binned] == pytest.approx(
        [row["total"] for row in whole], rel=1e-4
    )
    assert errors_of(binned) == pytest.approx(errors_of(whole), rel=0.2)


def test_a_profile_and_where_it_falls(folder):
    image = conetomo.open(folder / "image.zarr")["image"]
    sums, x = image.sum(["y", "z"]).values, image.x.values
    forth, back, line = (
        conetomo.measure(folder / "image.zarr", along=along)[0]
        for along in ("x", "-x", [(-48, 0, 0), (48, 0, 0)])
    )
    assert forth["profile"]["total"] == pytest.approx(sums, rel=1e-4)
    assert back["profile"]["position"] == pytest.approx(x[::-1])
    for percent in (80, 50):
        assert np.interp(forth[f"falls_to_{percent}"], x, sums) == pytest.approx(
            sums.max() * percent / 100
        )
    assert 22 < forth["falls_to_50"] < 33
    assert -35 < back["falls_to_50"] < -20
    assert line["falls_to_50"] == pytest.approx(forth["falls_to_50"] + 48)


def test_the_error_of_the_fall_matches_its_scatter():
    spec = event_spec(62_000, [ball([5, 0, 0], 20)], angular_resolution=3)
    events, places = conetomo.simulate(spec).compute(), []
    for own in np.split(np.arange(60_000), 40):
        image = conetomo.reconstruct(run := events.isel(event=own), size=12, bounds=(-48, 48))
        sums = image.sum(["y", "z"]).values[:6:-1]
        places.append(
            np.interp(float(image.sum(["y", "z"]).max()) / 2, sums, image.x.values[:6:-1])
        )
    (row,) = conetomo.measure(image, events=run, along="x")
    assert 1 / 1.5 < row["falls_to_50_error"] / np.std(places, ddof=1) < 1.5


def test_lines_attenuation_and_becquerels(tmp_path):
    (tmp_path / "w.toml").write_text(
        'medium = [{ shape = "ball", radius = 50, material = "water" }]'
    )
    water = [{"shape": "ball", "radius": 50, "material": "water"}]
    phantom = [own | {"energy": line} for own, line in zip(BALLS, (245, 511), strict=True)]
    events = conetomo.simulate(photon_spec(phantom, [2e6, 4e6], [245, 511], medium=water)).compute()
    image = conetomo.reconstruct(events, attenuation=tmp_path / "w.toml", **GRID)
    soft, hard = conetomo.measure(image, events=events, line_yield=[0.5, 2])
    assert (soft["line"], hard["line"]) == (245, 511)
    assert (soft["becquerels"], hard["becquerels"]) == pytest.approx((4e6, 2e6), rel=0.12)
    counted = (soft["total"] / soft["error"]) ** 2 + (hard["total"] / hard["error"]) ** 2
    assert 0.6 < counted / events.sizes["event"] < 1.05
    (tmp_path / "w.toml").unlink()
    with pytest.warns(DataWarning, match="which is not at hand"):
        conetomo.measure(image, events=events)


def test_a_prior_of_one_s_own(folder):
    prior, events = Cauchy(1e-3), folder / "events.zarr"
    image = conetomo.reconstruct(events, method="map", prior=prior, iterations=20, **GRID)
    with pytest.raises(InputError, match="your own prior, Cauchy"):
        conetomo.measure(image)
    (whole,) = conetomo.measure(image, prior=prior)
    assert whole["error"] / whole["total"] == pytest.approx(image.events_used**-0.5, rel=0.25)


def test_the_command(folder, tmp_path):
    (tmp_path / "r.toml").write_text(
        'units = "cm"\n[[region]]\nname = "007"\nshape = "box"\nsize = [9.6, 2, 6]\n'
    )
    files = ("--csv", "out.csv", "--plot", "out.png")
    result = call("measure", folder / "image.zarr", "r.toml", "--along", "x", *files, cwd=tmp_path)
    assert all(text in result.stdout for text in ("007", " ± ", "photons/s", "leave out the blur"))
    assert len(list(csv.DictReader((tmp_path / "out.csv").open()))) == 16
    (row,) = json.loads(
        call("measure", folder / "image.zarr", tmp_path / "r.toml", "--json").stdout
    )
    assert (row["region"], row["volume"]) == ("007", pytest.approx(96 * 20 * 60))


def test_bad_input(folder):
    image, events = (conetomo.open(folder / name) for name in ("image.zarr", "events.zarr"))
    cases = {
        "whole numbers": {"regions": image},
        "No region lies within": {"regions": {"region": [ball([500, 0, 0], 5)]}},
        "'region' is missing": {"regions": {"units": "mm"}},
        "Two regions have the name": {"regions": {"region": [ball([0, 0, 0], 5, name="a")] * 2}},
        "but these are 500": {"events": events.isel(event=slice(500))},
        "two different points": {"along": "w"},
        "Leave it out": {"prior": Cauchy(1)},
    }
    for message, options in cases.items():
        with pytest.raises(InputError, match=message):
            conetomo.measure(image, **options)
    with pytest.raises(InputError, match="by method 'backproject'"):
        conetomo.measure(conetomo.reconstruct(events, method="backproject", **GRID))
    with pytest.raises(InputError, match="Give its events"):
        conetomo.measure(image.assign(image=image["image"].assign_attrs(input="gone.zarr")))
