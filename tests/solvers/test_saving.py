"""`save_every`: saving by the clock, and keeping only the last image."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr

import conetomo
from conetomo import InputError
from conetomo.model.request import duration
from conetomo.solvers import checkpoint
from support import Stopped, cone_spec, event_spec, gaussians, simulated

GRID = {"size": (9, 8, 7), "bounds": (-90, 90)}


@pytest.fixture(scope="module")
def events():
    return simulated(event_spec(900))


@pytest.fixture
def clock(monkeypatch):
    """A callback under which each iteration takes a minute, and which notes their numbers."""
    seen = []
    monkeypatch.setattr(checkpoint, "time", SimpleNamespace(monotonic=lambda: 60 * len(seen)))

    def tick(state):
        seen.append(state.iteration)
        if state.iteration == tick.last:
            tick.last = None
            raise Stopped

    tick.seen, tick.last = seen, None
    return tick


def kept(path):
    return xr.open_zarr(path, group="iterations")["image"]


@pytest.mark.parametrize("options", [{"iterations": 12}, {"method": "map"}])
def test_a_stopped_run_goes_on_from_the_last_time_it_saved(events, clock, options, tmp_path):
    expected, out = conetomo.reconstruct(events, **GRID, **options), tmp_path / "out"
    options = GRID | options | {"output": out, "callback": clock, "save_every": "3min"}
    clock.last = 9
    with pytest.raises(Stopped):
        conetomo.reconstruct(events, **options)
    image = conetomo.reconstruct(events, **options)
    assert clock.seen[:11] == [*range(1, 10), 8, 9]  # it saved after 4 and 7
    np.testing.assert_array_equal(image, expected)
    assert image.log_likelihood == expected.log_likelihood
    np.testing.assert_array_equal(kept(out), [expected])


def test_a_finished_run_goes_further_either_way_and_loses_no_image(events, tmp_path):
    conetomo.reconstruct(events, iterations=9, output=tmp_path / "all", **GRID)
    for count, every in ((3, "1h"), (5, None), (9, 0)):
        how = {"iterations": count, "save_every": every, "resume": count > 3}
        image = conetomo.reconstruct(events, output=tmp_path / "some", **GRID, **how)
    assert image.iterations == 9
    xr.testing.assert_equal(kept(tmp_path / "some"), kept(tmp_path / "all")[[2, 3, 4, 8]])


def test_map_saves_less_often_for_a_large_image(events, tmp_path, monkeypatch):
    """Each reading of the clock takes a second, so that a save does, and so does an iteration."""
    monkeypatch.setattr(checkpoint, "_SMALL", 100)
    monkeypatch.setattr(checkpoint, "_SAVING", 0.1)
    seconds, saved, save = itertools.count(), [], checkpoint.Checkpoint._save
    monkeypatch.setattr(checkpoint, "time", SimpleNamespace(monotonic=lambda: next(seconds)))
    monkeypatch.setattr(
        checkpoint.Checkpoint,
        "_save",
        lambda self, state, is_kept: saved.append(is_kept) or save(self, state, is_kept),
    )
    conetomo.reconstruct(events, method="map", output=tmp_path / "out", **GRID)
    assert sum(saved) == len(kept(tmp_path / "out")) == 2  # the rough image, and the last
    assert 3 <= saved.count(False) <= 1 + next(seconds) / 10


def test_tv_saves_by_the_clock_too(clock, tmp_path):
    data, noise = tmp_path / "data", {"kind": "gaussian", "level": 0.05}
    conetomo.simulate(cone_spec(2, 1, 64, 60, 30, gaussians(2), noise=noise), output=data)
    options = {"method": "tv", "size": 32, "output": tmp_path / "out", "callback": clock}
    clock.last = 20
    with pytest.raises(Stopped):
        conetomo.reconstruct(data, save_every="1h", **options)
    clock.last = 20
    with pytest.raises(Stopped):
        conetomo.reconstruct(data, save_every="10min", **options)
    conetomo.reconstruct(data, **options)
    assert (clock.seen[20], clock.seen[40]) == (1, 16)


@pytest.mark.parametrize(
    ("given", "seconds"),
    [
        (90, 90),
        (0.5, 0.5),
        ("90s", 90),
        ("10 min", 600),
        ("10m", 600),
        ("1.5H", 5400),
        ("2 hours", 7200),
    ],
)
def test_times_as_people_write_them(given, seconds):
    assert duration("save_every", given) == seconds


@pytest.mark.parametrize("given", ["soon", "5ms", -1, float("nan"), "", "1:30", True])
def test_what_is_no_time_is_refused(events, given, tmp_path):
    with pytest.raises(InputError, match="must be a time, such as"):
        conetomo.reconstruct(events, save_every=given, output=tmp_path / "out", **GRID)


def test_it_needs_an_output_and_an_iterative_method(events, tmp_path):
    with pytest.raises(InputError, match="needs an output"):
        conetomo.reconstruct(events, save_every=5, **GRID)
    with pytest.raises(InputError, match="is not iterative"):
        conetomo.reconstruct(events, method="backproject", save_every=5, output=tmp_path / "out")
