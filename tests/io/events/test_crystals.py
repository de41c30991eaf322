"""Hits of unknown order, tables of single hits, times, pointing, and selecting again."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import conetomo
from conetomo import DataWarning, InputError
from support import STACK, about_y, ball, call, photon_spec, simulated

HEADER = "x1,y1,z1,e1,x2,y2,z2,e2"


def scatters(random, count):
    """The hits of 662 keV from +z: so many scatters by Compton's formula, and then absorption."""
    place, way, energy, hits = random.uniform(-9, 9, 3), np.array([0, 0, -1.0]), 662.0, []
    for _ in range(count):
        cosine, across = random.uniform(-0.6, 0.85), np.cross(way, random.normal(size=3))
        left = energy / (1 + energy / 510.999 * (1 - cosine))
        hits.append([*place, energy - left])
        way = cosine * way + np.sqrt(1 - cosine**2) * across / np.linalg.norm(across)
        place, energy = place + random.uniform(4, 12) * way, left
    return np.array([*hits, [*place, energy]])


@pytest.fixture(scope="module")
def singles():
    random, rows, firsts = np.random.default_rng(0), [], []
    for event, count in enumerate([0, 1, 7, *[2] * 200, *[3] * 100, *[5] * 20]):
        hits = scatters(random, count)
        hits += random.normal(0, [0.2, 0.2, 0.2, 1], hits.shape)
        rows += [[event, *hit] for hit in random.permutation(hits)]
        firsts.append(hits[0, :3])
    return pd.DataFrame(rows, columns=["event", "x", "y", "z", "energy"]), np.array(firsts[1:])


@pytest.mark.parametrize("form", ["csv", "headerless", "shuffled", "gate"])
def test_single_hits_are_sequenced(singles, form, tmp_path, monkeypatch):
    (table, firsts), file, options = singles, tmp_path / "hits", {"energy": 662}
    monkeypatch.setattr("conetomo.io.events.sequencing._ROWS", 50)
    if form == "gate":
        names = ["eventID", "globalPosX", "globalPosY", "globalPosZ", "energy"]
        table.assign(energy=table["energy"] / 1000).set_axis(names, axis=1).to_parquet(file)
    elif form == "headerless":
        np.savetxt(file, table)
        options["columns"] = "event,x,y,z,energy"
    else:
        (table.sample(frac=1, random_state=0) if form == "shuffled" else table).to_csv(file)
    if form == "shuffled":
        with pytest.warns(DataWarning, match="joined by its number"):
            events = conetomo.import_events(file, tmp_path / "e", **options)
    else:
        events = conetomo.import_events(file, tmp_path / "e", **options)
    assert events.events_dropped == {"not a Compton event": 1}
    assert events["unordered"].values.tolist() == [1] + [0] * 321
    np.testing.assert_allclose(events["deposited_energy"], 662, atol=10)
    is_right = np.abs(events["vertex_position"].values - firsts).max(axis=1) < 1e-4
    assert min(is_right[2:202].mean(), is_right[202:].mean()) > 0.8


def test_an_unordered_pair_is_kept_if_either_order_is(tmp_path):
    (tmp_path / "a.csv").write_text(f"{HEADER}\n1,2,3,600,1,2,9,62\n")
    assert call("import", "a.csv", "e", "--unordered", cwd=tmp_path).returncode == 0
    events = conetomo.open(tmp_path / "e")
    np.testing.assert_allclose(
        [*events["vertex_position"][0], *events["axis_direction"][0]], [1, 2, 9, 0, 0, 1]
    )
    assert "no valid angle" in call("import", "a.csv", "f", cwd=tmp_path).stderr


def timed(path, header, times):
    path.write_text(
        "\n".join([f"{HEADER},{header}", *(f"0,0,-100,64,0,45,-250,300,{t}" for t in times)])
    )
    return path


def test_times_select_and_shorten_the_view(tmp_path):
    file = timed(tmp_path / "a.csv", "Time (ms)", [0, 1000, 2500, "", 8000])
    camera, grid = STACK | {"view": [{"seconds": 8}]}, {"size": 1, "bounds": (-1, 1)}
    whole = conetomo.import_events(file, tmp_path / "all", camera=camera, energy=364)
    part = conetomo.import_events(
        file, tmp_path / "part", camera=camera, energy=364, time=(0.5, 2.5)
    )
    assert part["time"].values.tolist() == [1, 2.5]
    assert part.events_dropped == {"outside the time range": 2, "missing value": 1}
    less, more = (conetomo.operator(events, **grid).sensitivity for events in (part, whole))
    assert less / more == pytest.approx(0.25)


@pytest.mark.parametrize("skip", [False, True])
def test_a_time_that_is_no_number_stops_nothing(tmp_path, skip):
    file = timed(tmp_path / "a.csv", "time", ["2026-01-01T10:00", "noon"])
    events = conetomo.import_events(file, tmp_path / "e", skip_malformed=skip)
    assert (events.events_kept, "time" in events) == (2, False)
    with pytest.raises(InputError, match="not a number"):
        conetomo.import_events(file, tmp_path / "f", time=(0, 1))
    with pytest.raises(InputError, match="needs each event's time"):
        conetomo.import_events(timed(tmp_path / "b.csv", "n", [1]), tmp_path / "f", time=(0, 1))


def test_an_orientation_has_its_latitudes_first(tmp_path):
    lines = [
        "Type OrientationsGalactic",
        "OG 10 0 90 30 0 550 1 2",
        "OG 20 0 130 30 40 550 1 2",
        "EN",
    ]
    (tmp_path / "a.ori").write_text("\n".join(lines))
    file = timed(tmp_path / "a.csv", "time", [5, 10, 17.5])
    events = conetomo.import_events(file, tmp_path / "e", orientation=tmp_path / "a.ori")
    assert events.events_dropped == {"outside the orientation's times": 1}
    c, s = np.cos(np.radians(30)), 0.5
    np.testing.assert_allclose(events["pointing_z"], [[c, 0, s], [c * c, c * s, s]], atol=1e-6)
    np.testing.assert_allclose(events["pointing_x"], [[0, 1, 0], [-s, c, 0]], atol=1e-6)
    for line, message in [
        ("OG 20 130 0 40 30", "before its longitude"),
        ("OG 9 0 90 30 0", "not after"),
        ("OG 20 0 0 30 0", "right angle"),
    ]:
        (tmp_path / "a.ori").write_text(f"{lines[1]}\n{line}\n")
        with pytest.raises(InputError, match=f"line 2.*{message}"):
            conetomo.import_events(file, tmp_path / "f", orientation=tmp_path / "a.ori")


def test_selecting_again_from_a_store(tmp_path):
    camera = STACK | {"view": [{}, {"rotation": about_y(60), "translation": [3, 0, 1]}]}
    spec = photon_spec([ball([5, 0, 0], 9)], 1e6, camera=camera, angles=[20, 70])
    conetomo.simulate(spec, output=tmp_path / "all")
    how = ("--lever", "120:160", "--window", "5%", "--angles", "0:50")
    assert call("import", "all", "some", *how, cwd=tmp_path).returncode == 0
    spec["events"] |= {"lever": [120, 160], "window": "5%", "angles": [20, 50]}
    found, expected = conetomo.open(tmp_path / "some"), simulated(spec)
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, atol=1e-4)
    for name in set(expected.attrs) - {"spec"}:
        assert np.array_equal(found.attrs[name], expected.attrs[name])
    assert len(found.events_dropped) == 3


def test_a_store_without_levers(tmp_path):
    old = Path(__file__).parents[1] / "format-1/events.zarr"
    events, before = (
        conetomo.import_events(old, tmp_path / "e", angles=(0, 180)),
        conetomo.open(old),
    )
    assert "lever" not in events
    for name, values in before.items():
        np.testing.assert_allclose(events[name], values, atol=1e-5)
    with pytest.raises(InputError, match="keeps no levers"):
        conetomo.import_events(old, tmp_path / "f", lever=(0, 9))
