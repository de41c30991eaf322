"""Cameras as they are built: arrays of crystals, keys that all boxes share, and turned modules."""

import tomllib
from pathlib import Path

import numpy as np
import pytest

import conetomo
from conetomo import InputError
from conetomo.io.camera_file import camera_text
from conetomo.io.specs import read_camera
from support import STACK, about_y, ball, difference, photon_spec, simulated

RING = Path(__file__).parents[2] / "workflows/examples/ring.toml"
SHARED = {"material": "GAGG", "energy_resolution": "6% at 662", "threshold": 20}
ARRAY = {"size": [8, 6, 5], "count": [3, 2, 1], "pitch": [10, 7, 0]}
GRID = {"size": 4, "bounds": [(-20, 30), (-25, 15), (-20, 20)]}


def sensitivity(camera):
    events = simulated(photon_spec([ball([5, -4, 3], 4)], 1e8, 662, camera))
    return events, conetomo.system(events, **GRID).sensitivity


def test_an_array_with_shared_keys_is_its_crystals_written_out():
    places = {"scatterer": (2, 1, -50), "absorber": (0, -3, -80)}
    short = SHARED | ARRAY | {role: [{"center": at}] for role, at in places.items()}
    long = {
        role: [
            SHARED | {"center": [x + dx, y + dy, z], "size": [8, 6, 5]}
            for dx in (-10, 0, 10)
            for dy in (-3.5, 3.5)
        ]
        for role, (x, y, z) in places.items()
    }
    (events, found), (same, expected) = sensitivity(short), sensitivity(long)
    np.testing.assert_array_equal(events["angle"], same["angle"])
    assert difference(found, expected) < 1e-6
    assert conetomo.info(events)["camera"] == "6 scatterers of GAGG; 6 absorbers of GAGG"


def test_turned_boxes_are_the_camera_in_a_turned_view():
    turn = np.array(about_y(35)) @ [[0.8, -0.6, 0], [0.6, 0.8, 0], [0, 0, 1]]
    places = {"scatterer": (2, 1, -50), "absorber": (0, -3, -80)}
    plain = SHARED | ARRAY | {role: [{"center": at}] for role, at in places.items()}
    turned = plain | {
        role: [{"center": (turn @ at).tolist(), "rotation": turn.tolist()}]
        for role, at in places.items()
    }
    events, found = sensitivity(turned)
    same, expected = sensitivity(plain | {"view": [{"rotation": turn.tolist()}]})
    assert difference(found, expected) < 0.03
    assert events.sizes["event"] == pytest.approx(same.sizes["event"], rel=0.1)
    own = events["vertex_position"].values @ turn - places["scatterer"]
    np.testing.assert_allclose(np.abs(own).max(axis=0), [14, 6.5, 2.5], atol=0.2)


def test_a_ring_takes_twenty_lines_and_gives_the_activity(tmp_path):
    assert len(RING.read_bytes().splitlines()) <= 20
    camera = tomllib.loads(RING.read_text(encoding="utf-8"))
    events = simulated(photon_spec([ball([9, -5, 4], 4)], 2.5e6, 662, camera, window="10%"))
    image = conetomo.reconstruct(events, method="map", size=10, bounds=(-25, 25))
    assert conetomo.info(events)["camera"].startswith("256 scatterers")
    assert image.photons_per_second == pytest.approx(2.5e6, rel=0.08)
    centroid = [float((image * image[d]).sum() / image.sum()) for d in "xyz"]
    assert centroid == pytest.approx([9, -5, 4], abs=1.5)
    assert len(conetomo.plot(RING).axes[0].collections[0].get_paths()) == 256


def test_three_angles_turn_about_x_then_y_then_z():
    box = SHARED | {"center": [0, 0, 0], "size": [1, 2, 3], "rotation": [90, 0, 90]}
    found = read_camera({"scatterer": [box], "absorber": [box]}).scatterer[0].rotation
    np.testing.assert_allclose(found, [[0, 0, 1], [1, 0, 0], [0, 1, 0]], atol=1e-9)


@pytest.mark.parametrize(("apart", "overlaps"), [(2.7, True), (3.0, False)])
def test_turned_slabs_overlap_only_if_they_truly_do(apart, overlaps):
    """Two slabs 2 mm thick at 45° touch when they are 2√2 apart along z."""
    slabs = [{"center": [0, 0, z], "size": [40, 40, 2], "rotation": [0, 45, 0]} for z in (0, apart)]
    camera = SHARED | {"scatterer": slabs[:1], "absorber": slabs[1:]}
    if overlaps:
        with pytest.raises(InputError, match=r"'absorber\[1\]' overlaps 'scatterer\[1\]'"):
            read_camera(camera)
    else:
        assert len(read_camera(camera).detectors()) == 2


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"pitch": [10, 7, 0]}, "'pitch' needs a 'count'"),
        ({"count": [2, 1, 1], "pitch": [5, 5, 5]}, "size is that of one crystal"),
        ({"count": [200, 200, 1]}, "40,000 scatterers"),
        ({"count": [2.5, 1, 1]}, "count"),
        ({"rotation": [0, 90]}, "three angles"),
        ({"gain": 0}, "gain"),
    ],
)
def test_a_bad_box_is_named(keys, message):
    box = {"center": [0, 0, 0], "size": [8, 6, 5]}
    with pytest.raises(InputError, match=message):
        read_camera(
            SHARED | {"scatterer": [box | keys], "absorber": [box | {"center": [0, 0, -90]}]}
        )


def test_the_cameras_density_is_not_that_of_another_material():
    box = {"center": [0, 0, 0], "size": [8, 6, 5]}
    other = box | {"center": [0, 0, -90], "material": "Si"}
    camera = read_camera(SHARED | {"density": 6.0, "scatterer": [box], "absorber": [other]})
    assert [own.material.density for own in camera.detectors()] == [6.0, 2.33]


def test_a_written_camera_reads_back_the_same():
    arm = [{"shift": -0.5}, {"sum": 340, "tails": [[0.1, 3, 8]]}, {}]
    more = {"efficiency": 0.8, "calibration": [{"energy": 364, "arm": arm}], "view": [{}, {}]}
    camera = read_camera(STACK | more)
    again = read_camera(tomllib.loads(camera_text(camera, "A title")))
    assert again == camera
    assert not again.states_seconds
