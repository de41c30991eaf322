"""The seconds that real units are divided by, and the Earth's shadow."""

import healpy
import numpy as np
import pandas as pd
import pytest
from astropy.io import fits

import conetomo
from conetomo import DataWarning, InputError
from support import STACK, ball, call, crystal, hit_table, photon_spec, simulated

GRID = {"size": 8, "bounds": (-32, 32), "iterations": 6}
RATE, SECONDS = 1e4, 400


@pytest.fixture(scope="module")
def table():
    camera = STACK | {"view": [{"seconds": SECONDS}]}
    return hit_table(simulated(photon_spec([ball([12, -8, 5], 6)], RATE, 364, camera, window="5%")))


def steady(count, start=0, stop=SECONDS):
    return np.sort(np.random.default_rng(count).uniform(start, stop, count))


def imported(tmp_path, *tables, camera=STACK, **options):
    for number, own in enumerate(tables):
        own.to_csv(tmp_path / f"{number}.csv", index=False)
    files = [tmp_path / f"{number}.csv" for number in range(len(tables))]
    options = {"energy": 364, "window": "5%"} | options
    return conetomo.import_events(files, tmp_path / "e", camera=camera, **options)


def runs(table, form):
    count, half = len(table), len(table) // 2
    if form == "steady":
        return [table.assign(time=steady(count, 1.8e9, 1.8e9 + SECONDS))]
    if form == "burst":
        quiet = count // 10
        return [table.assign(time=np.sort(np.r_[steady(quiet), steady(count - quiet, 150, 151)]))]
    if form == "shuffled":
        return [table.assign(time=np.random.default_rng(0).permutation(steady(count)))]
    if form == "pause":
        times = steady(count)
        return [table.assign(time=times + 5000 * (times > 100))]
    parts = [own.assign(time=steady(len(own), 0, 200)) for own in (table[:half], table[half:])]
    return parts if form == "two files" else [pd.concat(parts)]


@pytest.mark.parametrize("form", ["steady", "burst", "shuffled", "pause", "two files", "joined"])
def test_an_exposure_from_the_times_is_right_and_is_warned_of(table, form, tmp_path):
    events = imported(tmp_path, *runs(table, form))
    with pytest.warns(DataWarning, match="No exposure is stated.*inferred from the events' times"):
        image = conetomo.reconstruct(events, **GRID)
    assert image.exposure_seconds == pytest.approx(SECONDS, rel=0.02)
    assert image.photons_per_second == pytest.approx(RATE, rel=0.06)


def test_stated_seconds_come_before_the_times(table, tmp_path):
    camera = STACK | {"view": [{"seconds": SECONDS}]}
    imported(tmp_path, table.assign(time=steady(len(table), 0, 900)), camera=camera)
    result = call("reconstruct", "e", "i", "--size=8", "--bounds=-32:32", cwd=tmp_path)
    assert "Warning" not in result.stderr
    for text in (result.stdout, *(call("info", name, cwd=tmp_path).stdout for name in "ei")):
        assert "400 s, from the camera's views" in text
    assert conetomo.open(tmp_path / "i").photons_per_second == pytest.approx(RATE, rel=0.06)


def test_times_that_contradict_the_stated_seconds(table, tmp_path):
    camera = STACK | {"view": [{"seconds": 4}]}
    events = imported(tmp_path, table.assign(time=steady(len(table))), camera=camera)
    with pytest.warns(DataWarning, match="views last 4 s.*times span (39|40)"):
        conetomo.reconstruct(events, **GRID)


def test_with_nothing_stated_the_summary_says_so(table, tmp_path):
    facts = conetomo.info(imported(tmp_path, table))
    assert facts["exposure"].startswith("1 s, from the default of one second")


def orientation(path, steps=10, seconds=SECONDS, live=None, zenith=None):
    """The camera's axes are the Galactic ones. `zenith` gives the longitude for each line."""
    lines = ["Type OrientationsGalactic"]
    for step in range(steps + 1):
        earth = f"500 0 {zenith(step)}" if zenith else "0 0 0"
        rest = "" if live is None else f" {earth} {live(step)}"
        lines.append(f"OG {seconds * step / steps} 0 0 90 0{rest}")
    path.write_text("\n".join(lines))
    return path


@pytest.mark.parametrize(
    ("live", "seconds", "options", "expected", "source"),
    [
        (lambda step: 30, 77, {}, 300, "live time"),
        (lambda step: 10 if step < 5 else 40, None, {"time": (100, 300)}, 125, "live time"),
        (None, 77, {}, 77, "camera's views"),
        (None, None, {}, 400, "span"),
    ],
)
def test_live_time_then_views_then_span(table, live, seconds, options, expected, source, tmp_path):
    camera = STACK | ({"view": [{"seconds": seconds}]} if seconds else {})
    timed, path = table.assign(time=steady(len(table))), orientation(tmp_path / "a.ori", live=live)
    facts = conetomo.info(imported(tmp_path, timed, camera=camera, orientation=path, **options))
    assert facts["exposure_seconds"] == pytest.approx(expected)
    assert source in facts["exposure_source"]


def test_the_live_time_outlasts_a_second_selection(table, tmp_path):
    path = orientation(tmp_path / "a.ori", live=lambda step: 30)
    imported(tmp_path, table.assign(time=steady(len(table))), orientation=path)
    again = conetomo.import_events(tmp_path / "e", tmp_path / "f", time=(40, 160))
    assert conetomo.info(again)["exposure_seconds"] == pytest.approx(90)


def test_events_in_dead_time_are_dropped(table, tmp_path):
    path, times = orientation(tmp_path / "a.ori", live=lambda s: 40 * (s != 3)), steady(len(table))
    events = imported(tmp_path, table.assign(time=times), orientation=path)
    assert sum(events.events_dropped.values()) == np.sum((times > 120) & (times < 160))


def test_events_of_a_part_of_the_orientation(table, tmp_path):
    path = orientation(tmp_path / "a.ori", seconds=4000)
    events = imported(tmp_path, table.assign(time=steady(len(table))), orientation=path)
    with pytest.warns(DataWarning, match="cover only 10% .*--time"):
        conetomo.reconstruct(events, **GRID)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("OG 5 0 0 90 0 500 0 0 -1", "live time is missing or negative"),
        ("OG 5 0 0 90 0 500 120 0 1", "latitude is beyond 90"),
        ("OG 5 0 0 90 0 -500 0 0 1", "altitude is negative"),
        ("OG 0 0 0 90 0 500 0 0 1", "not after the last"),
    ],
)
def test_faults_of_an_orientation(table, line, message, tmp_path):
    text = f"OG 0 0 0 90 0 500 0 0 1\n{line}\nOG 900 0 0 90 0 500 0 0 0\n"
    (tmp_path / "a.ori").write_text(text)
    with pytest.raises(InputError, match=f"line 2, is malformed: .*{message}"):
        imported(tmp_path, table.assign(time=1.0), orientation=tmp_path / "a.ori")


def test_cosi_s_fits_file_is_the_same_as_the_text(table, tmp_path):
    """Its directions have the longitude first."""
    times, pair = np.array([0.0, 150, 400]), lambda lon, lat: np.tile([lon, lat], (3, 1))
    columns = [
        fits.Column("TimeStamp", "D", "s", array=times),
        fits.Column("XPointings", "2D", "deg", array=pair(130, 0)),
        fits.Column("ZPointings", "2D", "rad", array=np.radians(pair(40, 30))),
        fits.Column("Altitude", "D", "km", array=[520] * 3),
        fits.Column("EarthZenith", "2D", "deg", array=pair(70, -10)),
        fits.Column("LiveTime", "D", "s", array=[100, 200, 0]),
    ]
    fits.BinTableHDU.from_columns(columns).writeto(tmp_path / "a.fits")
    timed = table.assign(time=steady(len(table)))
    events = imported(tmp_path, timed, orientation=tmp_path / "a.fits")
    for name, at in (("pointing_x", (130, 0)), ("pointing_z", (40, 30)), ("zenith", (70, -10))):
        np.testing.assert_allclose(events[name][1], healpy.ang2vec(*at, lonlat=True), atol=1e-6)
    assert (conetomo.info(events)["exposure_seconds"], events["altitude"][0]) == (300, 520)


def test_an_orientation_overrides_the_file_s_own_pointing(tmp_path):
    event = "SE\nTI 5\nGX 130 0\nGZ 40 30\nHT 3;1;0;0;150\nHT 3;1;0;-3;512\n"
    (tmp_path / "a.evta").write_text(f"Type EVTA\n{event}EN\n")
    path = orientation(tmp_path / "a.ori")
    with pytest.warns(DataWarning, match="overrides .*GX and GZ.*cosima holds the next line"):
        events = conetomo.import_events(tmp_path / "a.evta", tmp_path / "e", orientation=path)
    np.testing.assert_allclose(events["pointing_z"], [[0, 0, 1]], atol=1e-6)


def test_the_earth_hides_sources_for_unequal_parts_of_an_orbit(tmp_path):
    """The zenith goes round the equator. From 500 km, the limb is 112° from it."""
    seconds, parts, random = 5400, [], np.random.default_rng(0)
    sources, fluxes, shares = [(40, 10), (200, 60)], [2.0, 1.0], []
    camera = crystal() | {"view": [{"seconds": seconds}]}
    for seed, (at, flux) in enumerate(zip(sources, fluxes, strict=True)):
        way = healpy.ang2vec(*at, lonlat=True)
        phantom, photons = [ball((1e5 * way).tolist(), 1)], 4e8 * np.pi * flux
        own = hit_table(
            simulated(photon_spec(phantom, photons, 662, camera, window="3%", seed=seed))
        )
        own["time"] = random.uniform(0, seconds, len(own))
        zeniths = healpy.ang2vec(
            360 * own["time"].values / seconds, np.zeros(len(own)), lonlat=True
        )
        parts.append(own[zeniths @ way > -np.sqrt(1 - (6378 / 6878) ** 2)])
        shares.append(len(parts[-1]) / len(own))
    assert shares == [pytest.approx(0.62, abs=0.02), pytest.approx(0.77, abs=0.02)]
    path = orientation(tmp_path / "a.ori", 360, seconds, lambda step: 15, lambda step: step)
    options = {"camera": crystal(), "energy": 662, "window": "3%", "orientation": path}
    events = imported(tmp_path, pd.concat(parts).sort_values("time"), **options)
    image = conetomo.reconstruct(events, sky=True, output=tmp_path / "s")
    pixels = healpy.ang2vec(image["longitude"].values, image["latitude"].values, lonlat=True)
    found = [
        image.values[pixels @ healpy.ang2vec(*at, lonlat=True) > 0.978].sum() for at in sources
    ]
    np.testing.assert_allclose(found, fluxes, rtol=0.08)
    assert image.sum() == pytest.approx(3, rel=0.08)
    # The Earth covers (1 − √(1 − R²/r²)) / 2 of the sphere.
    assert image.earth_shadow == pytest.approx(0.313, abs=0.03)

    conetomo.export(tmp_path / "s", tmp_path / "s.fits")
    header = fits.getheader(tmp_path / "s.fits", 1)
    assert (header["LINE"], header["EXPOSURE"], header["PERPIXEL"]) == (662, 5400, True)
    assert header["PIXAREA"] == pytest.approx(healpy.nside2pixarea(header["NSIDE"]))
