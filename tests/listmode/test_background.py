"""A run with no source, as a template."""

import numpy as np
import pytest
import xarray as xr

import conetomo
from conetomo import InputError
from conetomo.model.sky import Pixels
from support import STACK, ball, call, crystal, photon_spec, simulated

FLOOR = {"shape": "ellipsoid", "center": [100, 0, -500], "radii": [350, 300, 10]}
SOURCE = np.array([2600, 1800, 3800])
WALL = ball([-330, 150, 420], 120)


def run(phantom, photons, energy, camera, seed, seconds=1):
    camera = camera | {"view": [{"seconds": seconds}]}
    return simulated(photon_spec([phantom], photons, energy, camera, seed=seed, window="5%"))


def joined(*runs):
    return xr.concat(runs, "event", combine_attrs="override")


def test_a_far_source_stands_out_from_twenty_times_its_events(tmp_path):
    source = run(ball(SOURCE, 1), 1.6e9, 662, crystal(), 1)
    floor, off = (run(FLOOR, 3.4e8, 662, crystal(), seed, t) for seed, t in ((2, 1), (3, 2)))
    assert floor.sizes["event"] > 17 * source.sizes["event"]
    conetomo.save(joined(source, floor), tmp_path / "on")
    conetomo.save(off, tmp_path / "off")
    how = ("--sky", "--nside", 16, "--method", "map", "--background", "off")
    assert "background run's rate" in call("reconstruct", "on", "sky", *how, cwd=tmp_path).stdout
    sky = conetomo.open(tmp_path / "sky")["image"]
    near = Pixels(16).vectors @ SOURCE > np.linalg.norm(SOURCE) * np.cos(np.radians(15))
    assert sky.values[near].sum() == pytest.approx(
        1.6e9 / (4 * np.pi * SOURCE @ SOURCE / 100), rel=0.2
    )
    assert sky.values[near].sum() > 0.5 * sky.values.sum()
    assert sky.background_level == pytest.approx(1, abs=0.06)
    with pytest.raises(InputError, match="other background_run"):
        conetomo.reconstruct(
            tmp_path / "on", sky=True, method="map", output=tmp_path / "sky", resume=True
        )


@pytest.fixture(scope="module")
def room():
    source = run(ball([12, -8, 4], 7), 1.2e6, 364, STACK, 1)
    return joined(source, run(WALL, 1.5e8, 364, STACK, 2)), run(WALL, 3e8, 364, STACK, 3)


@pytest.mark.parametrize(
    "options", [{"method": "map"}, {"method": "map", "projector": "exact", "size": 10}, {}]
)
def test_a_volume_beside_a_bright_wall(room, options):
    """The wall was twice as bright in the background run, so its level must be fitted."""
    image = conetomo.reconstruct(
        room[0], background=room[1], **{"size": 14, "bounds": (-35, 35)} | options
    )
    assert image.background_level == pytest.approx(0.5, abs=0.04)
    assert image.photons_per_second == pytest.approx(1.2e6, rel=0.12 if options else 0.3)


def test_a_volume_in_counts(room):
    on, off = (own.drop_attrs(deep=False) for own in room)
    image = conetomo.reconstruct(on, background=off, method="map", size=12, bounds=(-35, 35))
    assert image.background_share == pytest.approx(
        0.5 * off.sizes["event"] / on.sizes["event"], abs=0.06
    )


def test_a_run_that_does_not_match_is_refused(room):
    on, off = room
    for other, message in (
        (off.assign_attrs(energy_window_percent=3.0), "lines and selections"),
        (run(WALL, 1e8, 364, crystal(), 0), "its camera"),
        (off.isel(event=slice(20)), "has 20 events"),
    ):
        with pytest.raises(InputError, match=message):
            conetomo.reconstruct(on, background=other, size=4)
    with pytest.raises(InputError, match="fits no"):
        conetomo.reconstruct(on, background=off, method="backproject")
