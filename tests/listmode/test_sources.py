"""Point sources by likelihood. Errors are tested by repeating the experiment."""

import csv
import json
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import conetomo
from conetomo import DataWarning, InputError
from conetomo.listmode.estimates import significance, source_list
from conetomo.listmode.estimates.cones import Block
from conetomo.model.data import as_events
from conetomo.model.points import fibonacci
from conetomo.model.sky import unit_vectors
from support import (
    EVENT_FILES,
    PENELOPE,
    ball,
    call,
    crystal,
    needs_event_files,
    needs_penelope,
    photon_spec,
    run,
)

FAR = 3000 * unit_vectors(200, -25)
SPHERE = 4 * np.pi * 300**2
NEAR = [ball([22.3, -13.1, 8.4], 0.2, 2), ball([-31.7, 24.6, -12.2], 0.2)]


def far_events(flux, place=FAR, seed=0):
    spec = photon_spec([ball(place, 1)], flux * SPHERE, 662, crystal(), window="5%", seed=seed)
    return conetomo.simulate(spec).compute()


def ambient(photons, places=None, seed=1):
    """A continuum from all round, of which a part passes the line's window."""
    places = 3000 * fibonacci(150) if places is None else places
    spectrum = {"spectrum": [[600, 800, 2], [800, 1400, 1]], "window": "5%", "seed": seed}
    spec = photon_spec([ball(at, 1) for at in places], photons, 662, crystal(), **spectrum)
    return conetomo.simulate(spec).compute()


def joined(*parts):
    return xr.concat(parts, "event")


def apart(found, place=FAR):
    cosine = unit_vectors(found["longitude"], found["latitude"]) @ place / np.linalg.norm(place)
    return np.degrees(np.arccos(min(cosine, 1)))


@pytest.fixture(scope="module")
def source():
    return far_events(16_000)


@pytest.fixture(scope="module")
def background():
    return ambient(3e10)


def test_errors_match_the_scatter_over_runs(source, background):
    """The runs share the camera's model, which takes most of the time."""
    count, random, rows = source.sizes["event"], np.random.default_rng(0), []
    with source_list.searching(
        as_events(joined(source, background)), None, {"sky": True}, 3
    ) as search:
        whole = Block(*map(np.concatenate, zip(*search.likelihood.blocks, strict=True)))
        flux = source_list.listed(search, search.run())[0]["flux"]
        assert flux == pytest.approx(16_000, rel=0.03)
        for _ in range(150):
            own = random.integers(0, count, random.poisson(330))
            own = np.r_[own, random.integers(count, len(whole.cones), random.poisson(200))]
            part = replace(
                search.likelihood, blocks=[Block(*(a[own] for a in whole))], count=len(own)
            )
            start = search.new_source(FAR / 3000, 0, np.array([100.0]))
            fit = part.fitted(
                part.background_alone(is_even=True).with_source(*start).changed((0, 3), 0, True)
            )
            found = source_list._facts(search.space, fit, 0)
            pull = (found["flux"] - flux * 330 / count) / found["flux_error"]
            rows.append(
                [pull, apart(found) < found["radius_68"], apart(found) < found["radius_95"]]
            )
    pulls, in_68, in_95 = np.transpose(rows)
    assert abs(pulls.mean()) < 0.35
    assert pulls.std() == pytest.approx(1, abs=0.17)
    assert in_68.mean() == pytest.approx(0.68, abs=0.11)
    assert in_95.mean() > 0.88


def test_two_far_sources_come_brightest_first(background):
    other = 3000 * unit_vectors(20, 80)
    events = joined(far_events(60, other, 2), far_events(200), background.isel(event=slice(400)))
    found = conetomo.sources(events, sky=True)
    assert len(found) == 2
    for own, place, flux in zip(found, (FAR, other), (200, 60), strict=True):
        assert apart(own, place) < 1.5 * own["radius_95"]
        assert abs(own["flux"] - flux) < 3 * own["flux_error"]
        assert own["size"] == 0
    assert found[0]["significance"] > found[1]["significance"] > 5


def test_a_continuum_is_no_source(background):
    assert conetomo.sources(background, sky=True) == []


def test_the_search_is_allowed_for(background):
    """The best peak of a background has an even chance, though it has some 2.5 σ at its place."""
    chances, runs = [], np.array_split(np.arange(background.sizes["event"]), 12)
    with source_list.searching(as_events(background), None, {"sky": True}, 3) as search:
        whole = Block(*map(np.concatenate, zip(*search.likelihood.blocks, strict=True)))
        for own in runs:
            part = replace(
                search.likelihood, blocks=[Block(*(a[own] for a in whole))], count=len(own)
            )
            alone = part.fitted(part.background_alone(is_even=True))
            held, rest = part.holding(alone)
            starts = (
                rest.with_source(*search.new_source(at, 0, np.ones(1))) for at in fibonacci(60)
            )
            best = max(held.fitted(scene, 0.05).log_likelihood for scene in starts)
            local = max(2 * (best - alone.log_likelihood), 0) ** 0.5
            chances.append(stats.norm.sf(significance.global_significance(local, search._sizes)))
            assert stats.norm.sf(local) < chances[-1] / 3
    assert 0.25 < np.mean(chances) <= 0.5  # a significance is never below 0, so a chance is ≤ 0.5


def test_the_significance_against_closed_forms():
    assert significance.local_significance(25, 1) == 5
    chance = stats.chi2.sf(20, 1) / 2 + stats.chi2.sf(20, 2) / 4
    assert significance.local_significance(20, 2) == pytest.approx(stats.norm.isf(chance))
    assert significance.local_significance(1e6, 6) == pytest.approx(1000, abs=0.1)
    assert significance.global_significance(4, np.array([1, 0, 0, 0])) == pytest.approx(4, abs=1e-4)
    assert significance.radius_holding(4 * np.eye(2), 0.68) == pytest.approx(2 * 1.5096, rel=1e-3)
    assert significance.radius_holding(np.diag([1, 1e-6]), 0.6827) == pytest.approx(1, rel=0.01)


def test_the_chance_of_a_peak_against_random_fields():
    """Smoothed noise in a box, whose gradient has the variance 1 / (2 σ²)."""
    from scipy import ndimage

    random, shape, sigma = np.random.default_rng(0), np.array([24, 36, 12]), 3.0
    fields = np.array(
        [
            ndimage.gaussian_filter(random.normal(size=(48,) * 3), sigma, mode="wrap")
            for _ in range(300)
        ]
    )
    peaks = fields[:, : shape[0], : shape[1], : shape[2]].max(axis=(1, 2, 3)) / fields.std()
    sizes = significance.searched_sizes(np.eye(3)[None] / (2 * sigma**2), shape - 1.0)
    chance = stats.norm.sf(significance.global_significance(np.quantile(peaks, 0.85), sizes))
    assert chance == pytest.approx(0.15, abs=0.05)


def test_at_a_place_there_is_a_flux_or_a_limit(source, background):
    events = joined(source.isel(event=slice(300)), background.isel(event=slice(300)))
    (free,), (held,) = (conetomo.sources(events, sky=True, at=at) for at in (None, (200, -25)))
    assert (held["longitude"], held["latitude"]) == pytest.approx((200, -25))
    assert held["flux"] == pytest.approx(free["flux"], rel=0.03)
    assert held["upper_limit"] - held["flux"] == pytest.approx(1.645 * held["flux_error"], rel=0.15)
    (empty,) = conetomo.sources(events, sky=True, at=(40, 10))
    assert empty["significance"] < 2.5
    assert empty["flux"] < empty["upper_limit"] < 0.15 * free["flux"]


def test_an_uneven_background_is_no_source(source):
    places = [at for at in 3000 * fibonacci(900) if at[2] < -1200]
    floor = ambient(2e9, places)
    assert floor.sizes["event"] > 400
    assert conetomo.sources(floor, sky=True) == []
    (found,) = conetomo.sources(joined(source.isel(event=slice(300)), floor), sky=True)
    assert abs(found["flux"] - 16_000 * 300 / source.sizes["event"]) < 3 * found["flux_error"]


def test_a_background_run_explains_an_uneven_background(source):
    places = [at for at in 3000 * fibonacci(60) if at[2] < -1800]
    on, off = (ambient(1e10, places, seed) for seed in (3, 4))
    (found,) = conetomo.sources(joined(source.isel(event=slice(400)), on), sky=True, background=off)
    assert abs(found["flux"] - 16_000 * 400 / source.sizes["event"]) < 3 * found["flux_error"]


@pytest.fixture(scope="module")
def near(tmp_path_factory):
    path = tmp_path_factory.mktemp("near") / "events.zarr"
    conetomo.simulate(photon_spec(NEAR, 4.5e6, window="5%"), output=path)
    return path


def is_within_errors(found, place, activity):
    offset = np.array([found[name] for name in "xyz"]) - place
    is_placed = offset @ np.linalg.solve(found["covariance"], offset) < 16
    return (
        is_placed
        and abs(found["activity"] - activity) < 3 * found["activity_error"] + 0.02 * activity
    )


def test_near_sources_lie_between_the_voxels(near, tmp_path):
    files = ("--csv", tmp_path / "list.csv", "--plot", tmp_path / "map.png")
    result = run("sources", near, "--bounds=-60:60", "--yield", 0.8, "--json", *files)
    first, second = found = json.loads(result.stdout)
    assert "leave out" in result.stderr
    assert is_within_errors(first, NEAR[0]["center"], 3e6)
    assert is_within_errors(second, NEAR[1]["center"], 1.5e6)
    assert first["covariance"][0][0] < 0.2**2 < first["covariance"][2][2] < 1
    assert first["becquerels"] == pytest.approx(first["activity"] / 0.8)
    rows = list(csv.DictReader((tmp_path / "list.csv").open()))
    assert [float(row["covariance_xz"]) for row in rows] == [f["covariance"][0][2] for f in found]
    assert (tmp_path / "map.png").stat().st_size > 20_000


def test_a_ball_has_its_size():
    events = conetomo.simulate(photon_spec([ball([10, -5, 0], 10)], 3e6, window="5%"))
    (found,) = conetomo.sources(events, bounds=(-50, 50))
    assert found["size"] == pytest.approx(2.355 * 10 / 5**0.5, rel=0.15)


def test_attenuation_and_two_lines():
    water = [{"shape": "ball", "radius": 60, "material": "water"}]
    phantom = [own | {"energy": line} for own, line in zip(NEAR, (245, 511), strict=True)]
    spec = photon_spec(phantom, [4e6, 8e6], [245, 511], medium=water)
    hard, soft = conetomo.sources(conetomo.simulate(spec), bounds=(-60, 60), attenuation=spec)
    assert (hard["line"], soft["line"]) == (511, 245)
    assert is_within_errors(hard, NEAR[1]["center"], 8e6)
    assert is_within_errors(soft, NEAR[0]["center"], 4e6)


def test_a_source_beyond_the_bounds_is_warned_of(near):
    with pytest.warns(DataWarning, match="on a face of the region"):
        conetomo.sources(near, bounds=[(-60, 60), (-60, 60), (-60, 3)])


def test_a_cluster_finds_the_same(near):
    ours = conetomo.sources(near, bounds=(-60, 60))
    with conetomo.cluster(2):
        theirs = conetomo.sources(near, bounds=(-60, 60))
    for name in ("x", "z", "activity", "activity_error"):
        assert [own[name] for own in theirs] == pytest.approx([own[name] for own in ours], rel=2e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"threshold": 0}, "positive number of σ"),
        ({"at": (0, 0, 99)}, "three numbers within"),
        ({"line_yield": 85.1}, "such as 0.851"),
        ({"sky": True}, "is for volumes"),
        ({"sky": True, "bounds": None, "line_yield": 0.8}, "needs photons a second"),
    ],
)
def test_bad_options(near, options, message):
    with pytest.raises(InputError, match=message):
        conetomo.sources(near, **{"bounds": (-60, 60)} | options)


def test_the_command_says_when_there_is_nothing(background, tmp_path):
    conetomo.save(background.isel(event=slice(300)), tmp_path / "off.zarr")
    result = call("sources", tmp_path / "off.zarr", "--sky", "--csv", tmp_path / "none.csv")
    assert "No source reaches 3 σ" in result.stdout
    assert (tmp_path / "none.csv").read_text().startswith("longitude,latitude,flux")


@needs_event_files
def test_the_crab(tmp_path):
    events = conetomo.import_events(EVENT_FILES / "cosi-sample.tra.gz", tmp_path / "crab.zarr")
    (crab,) = conetomo.sources(events, sky=True)
    assert apart(crab, unit_vectors(184.56, -5.78)) < crab["radius_95"] < 1
    # 260 cones pass within 5° of it, and 43 with y mirrored. A fit must beat that plain count.
    assert crab["significance"] > (260 - 43) / (260 + 43) ** 0.5


@needs_penelope
def test_a_bright_source_from_penelope_is_one_source(tmp_path):
    how = {"camera": PENELOPE / "cube.toml", "energy": 662}
    events = conetomo.import_events(PENELOPE / "far.csv.gz", tmp_path / "far.zarr", **how)
    (found,) = conetomo.sources(events, sky=True)
    assert apart(found, unit_vectors(34.695, 50.233)) < 0.2
    assert found["flux"] == pytest.approx(26_048, rel=0.04)
