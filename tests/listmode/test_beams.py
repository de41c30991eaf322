"""The paper's formulas on events, through beam data; and views by shape."""

import numpy as np
import pytest

import conetomo
from conetomo import DataWarning, InputError
from conetomo.io.specs import read_camera
from conetomo.listmode.beams.fitting import Beams
from support import (
    STACK,
    Stopped,
    ball,
    beam_spec,
    call,
    crystal,
    difference,
    error,
    photon_spec,
    simulated,
)

BODIES = [
    {"shape": "gaussian", "center": [-22, 10, 14], "width": 13},
    {"shape": "gaussian", "center": [24, -12, -8], "width": 11, "density": 0.8},
]
PHOTONS, GRID = 2e7, {"size": 24, "bounds": (-66, 66)}
SCALE = PHOTONS / sum(b.get("density", 1) * (2 * np.pi) ** 1.5 * b["width"] ** 3 for b in BODIES)


def camera(shape="sphere", count=140, **more):
    return crystal((20, 20, 15)) | {
        "views": {"shape": shape, "count": count, "radius": 150, **more}
    }


@pytest.fixture(scope="module")
def events():
    return simulated(photon_spec(BODIES, PHOTONS, 662, camera(), window="4%"))


@pytest.fixture(scope="module")
def beams(events):
    return conetomo.convert(events, "beam")


def test_the_beams_are_the_line_integrals_in_absolute_units(beams):
    assert (beams.k, beams.sizes["vertex"]) == (0, 140)
    vertices, rays, exact = beams["vertex_position"].values, beams["ray_direction"].values, 0
    for body in BODIES:
        apart = body["center"] - vertices
        ahead = apart @ rays.T
        aside2 = np.square(apart).sum(axis=1)[:, None] - ahead**2
        peak = SCALE * body.get("density", 1) * body["width"] * np.sqrt(2 * np.pi)
        exact = exact + peak * np.exp(-aside2 / (2 * body["width"] ** 2)) * (ahead > 0)
    np.testing.assert_allclose(beams["beam"].sum("direction"), exact.sum(axis=1), rtol=0.1)
    assert difference(beams["beam"], exact) < 0.35


@pytest.mark.parametrize("method", ["radon", "tuy", "harmonic", "tv"])
def test_every_method_takes_them(beams, method):
    image = conetomo.reconstruct(beams, method=method, **GRID).compute()
    assert error(image / SCALE, BODIES) < 0.35


def test_a_conversion_goes_on_with_the_cells_that_are_left(events, beams, tmp_path, monkeypatch):
    conetomo.save(events, tmp_path / "events")
    fitted, real, most = [], Beams._beam, 90

    def fit(self, cell, *rest):
        if len(fitted) >= most:
            raise Stopped
        fitted.append(cell)
        return real(self, cell, *rest)

    monkeypatch.setattr(Beams, "_beam", fit)
    with pytest.raises(Stopped):
        conetomo.convert(tmp_path / "events", "beam", output=tmp_path / "beams")
    most = 1000
    found = conetomo.convert(tmp_path / "events", "beam", output=tmp_path / "beams")
    assert sorted(fitted) == list(range(140))
    assert difference(found["beam"], beams["beam"]) < 1e-4


def test_both_steps_in_one_command(events, tmp_path):
    conetomo.save(events, tmp_path / "e")
    result = call("reconstruct", "e", "i", "--method", "radon", "--size", 24, cwd=tmp_path)
    assert (result.returncode, result.stderr.count("Warning")) == (0, 0), result.stderr
    image = conetomo.open(tmp_path / "i")["image"].compute()
    assert (image.value_units, image.input_kind) == ("photons/s", "events")
    assert image.sum() == pytest.approx(PHOTONS, rel=0.08)
    assert error(image / SCALE / np.prod(image.voxel_size), BODIES) < 0.35
    assert (
        call("convert", "e", "b", "--to", "beam", "--bounds=-66:66", cwd=tmp_path).returncode == 0
    )
    assert call("check", "b", cwd=tmp_path).returncode == 0


def test_without_a_camera_each_cell_is_put_to_one_exposure(events, beams):
    long = (events["view"] % 2 == 0) | (np.arange(events.sizes["event"]) % 2 == 0)
    bare = events.isel(event=long.values).drop_vars("view").drop_attrs(deep=False)
    image = conetomo.reconstruct(bare, method="radon", **GRID).compute()
    assert "value_units" not in image.attrs
    known = error(conetomo.reconstruct(beams, **GRID).compute() / SCALE, BODIES)
    assert error(image / image.sum() * PHOTONS / SCALE / 5.5**3, BODIES) < known + 0.12


def test_a_stack_is_blind_in_some_directions_and_fails_tuy():
    events = simulated(photon_spec([ball([10, 5, 0], 12)], 8e6, window="5%", angles=[15, 60]))
    beams = conetomo.convert(events, "beam", bounds=(-40, 40))
    blind, height = np.isnan(beams["beam"].values), beams["ray_direction"].values[:, 2]
    assert blind[:, height < -0.7].all()
    assert not blind[:, height > 0.9].any()
    facts = conetomo.check(beams)
    assert (facts["determined"], "vertices_left_out" in facts) == (False, False)
    with pytest.warns(DataWarning, match="Tuy's condition.*--method map"):
        conetomo.reconstruct(events, method="radon", size=8, bounds=(-40, 40))
    few = simulated(photon_spec([ball([0, 0, 0], 12)], 1e6, 662, camera(count=3)))
    with pytest.raises(InputError, match=r"only 3 places.*map"):
        conetomo.reconstruct(few, method="radon", **GRID)


def test_only_measured_rays_count():
    body = [{"shape": "gaussian", "center": [0.1, -0.15], "width": 0.1}]
    data, region = (
        simulated(beam_spec(0, {"shape": "circle", "count": 200}, 720, body)),
        (-0.6, 0.6),
    )
    inward = -data["vertex_position"].values @ data["ray_direction"].values.T
    expected = conetomo.reconstruct(data, size=32, bounds=region).compute()
    looking_in = data.assign(beam=data["beam"].where(inward > 0.5))
    assert conetomo.check(looking_in, bounds=region)["determined"]
    assert (
        difference(conetomo.reconstruct(looking_in, size=32, bounds=region).compute(), expected)
        < 1e-3
    )
    narrow = conetomo.check(data.assign(beam=data["beam"].where(inward > 0.95)), bounds=region)
    assert (narrow["determined"], narrow["vertices_left_out"]) == (False, 200)
    upward = data.isel(direction=data["ray_direction"].values[:, 1] > 0)
    assert "rays miss a part" in conetomo.check(upward, bounds=region)["reason"]


@pytest.mark.parametrize(
    ("views", "inside", "outside"),
    [
        ({}, 100, 200),
        ({"shape": "circles"}, 90, 140),
        ({"shape": "helix", "count": 300}, 100, 200),
        ({"shape": "circle"}, None, 40),
    ],
)
def test_a_camera_is_checked_before_there_are_events(views, inside, outside):
    planned = camera(**{"count": 200} | views)
    assert not conetomo.check(planned, bounds=(-outside, outside))["determined"]
    assert inside is None or conetomo.check(planned, bounds=(-inside, inside))["determined"]


def test_views_by_shape_face_their_centre():
    poses = read_camera(camera("helix", 30, center=[5, 0, -9], seconds=3)).poses()
    ways = [5, 0, -9] - poses.translations
    np.testing.assert_allclose(np.hypot(*ways.T[:2]), 150)
    np.testing.assert_allclose(
        poses.rotations[:, :, 2], ways / np.linalg.norm(ways, axis=1)[:, None], atol=1e-12
    )
    assert poses.seconds.sum() == 90
    assert read_camera(
        {"camera": crystal((20, 20, 15)), "views": camera()["views"]}
    ) == read_camera(camera())
    assert not conetomo.check(STACK, bounds=(-30, 30))["determined"]
    with pytest.raises(InputError, match="'turn' of the views"):
        read_camera(camera("helix", turn=3))
