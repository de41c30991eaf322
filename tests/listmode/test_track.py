"""A camera that moves, and a mask."""

import numpy as np
import pytest
import xarray as xr
from scipy.spatial.transform import Rotation, Slerp

import conetomo
from conetomo import DataWarning, InputError
from conetomo.io.track_file import read_track
from conetomo.listmode.model.mask import mask_of
from conetomo.model.grid import Grid
from conetomo.model.sky import Pixels
from support import ball, call, crystal, difference, hit_table, photon_spec

START = 1.7e9
PLACES = np.array([[610, 2380, 420], [3270, 640, 1530.0]])
PHANTOM = [ball(PLACES[0], 5, 2), ball(PLACES[1], 5)]
ROOM = {"size": (32, 24, 16), "bounds": [(0, 4000), (0, 3000), (0, 2000)]}
# A tenth of the first source's distance from the track.
FINER = {"size": (64, 48, 32)}
HOW = {"camera": crystal(), "energy": 662, "window": "3%"}


def walk(times):
    """In mm, for a minute."""
    t = 2 * np.pi * (times - START) / 60
    places = [2000 + 1300 * np.sin(2 * t), 1500 + 800 * np.sin(3 * t + 1), 1000 + 0 * t]
    return np.transpose(places), Rotation.from_euler("ZX", np.transpose([5 * t, 1 + np.sin(7 * t)]))


def table_of(times, motion=walk):
    places, turns = motion(times)
    return np.column_stack([times, places / 1000, turns.as_quat()])


TIMES = START + np.linspace(0, 60, 1201)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The hits are put back into the camera's frame by SciPy."""
    folder = tmp_path_factory.mktemp("walk")
    np.savetxt(
        folder / "walk.txt", table_of(TIMES), "%.6f", header="timestamp tx ty tz qx qy qz qw"
    )
    spec = photon_spec(PHANTOM, 3e7, 662, crystal(), window="3%")
    events = conetomo.simulate(spec, track=folder / "walk.txt", output=folder / "made.zarr")
    hits, times = hit_table(events).astype(float), events["time"].values
    places, turns = walk(times)
    for names in (["x1", "y1", "z1"], ["x2", "y2", "z2"]):
        hits[names] = turns.inv().apply(hits[names].to_numpy() - places)
    hits.assign(time=times).to_csv(folder / "hits.csv", index=False)
    conetomo.import_events(
        folder / "hits.csv", folder / "events.zarr", track=folder / "walk.txt", **HOW
    )
    return folder


def found_at(image, place, radius=500):
    points = np.stack(np.meshgrid(image.z, image.y, image.x, indexing="ij")[::-1], axis=-1)
    own = image.values * (np.linalg.norm(points - place, axis=-1) < radius)
    return own.sum(), np.linalg.norm((own[..., None] * points).sum((0, 1, 2)) / own.sum() - place)


def test_poses_are_interpolated(tmp_path):
    table = table_of(TIMES[::9])
    table[::2, 4:] *= -1  # the same rotations
    np.savetxt(tmp_path / "t", table)
    times = np.random.default_rng(0).uniform(START, START + 59, 200)
    poses = read_track(tmp_path / "t").at(times)
    expected = Slerp(table[:, 0], Rotation.from_quat(table[:, 4:]))(times).as_matrix()
    np.testing.assert_allclose(poses.rotations, expected, atol=1e-6)
    np.testing.assert_allclose(poses.translations[:, 0], 1000 * np.interp(times, *table.T[:2]))


def test_each_event_takes_its_pose(folder):
    made, events = (conetomo.open(folder / name) for name in ("made.zarr", "events.zarr"))
    assert events.sizes["event"] > 0.995 * made.sizes["event"]
    assert (
        abs(events["vertex_position"].mean("event") - made["vertex_position"].mean("event")).max()
        < 5
    )
    facts = conetomo.info(events)
    assert facts["exposure"] == "60 s, from the track's span"
    assert facts["track"].startswith("1,201 poses over")


@pytest.mark.parametrize("method", ["mlem", "map"])
def test_an_image_in_real_units(folder, method):
    image = conetomo.reconstruct(folder / "events.zarr", method=method, **ROOM | FINER).compute()
    assert image.projector == "pyramid"
    for place, rate in zip(PLACES, (2e7, 1e7), strict=True):
        total, miss = found_at(image, place)
        assert (total, miss < 40) == (pytest.approx(rate, rel=0.07), True)
    (row,) = conetomo.measure(image, {"region": [ball(PLACES[1], 500)]})
    assert 0.012 < row["error"] / row["total"] < 0.035
    assert "plan view" in [panel.get_title() for panel in conetomo.plot(image).axes]


def test_sources(folder):
    found = conetomo.sources(folder / "events.zarr", bounds=ROOM["bounds"])
    assert np.array([[own[axis] for axis in "xyz"] for own in found]) == pytest.approx(
        PLACES, abs=15
    )
    assert [own["activity"] for own in found] == pytest.approx([2e7, 1e7], rel=0.06)


def test_the_pyramid_against_exact(folder):
    events = conetomo.open(folder / "events.zarr")
    ours, exact = (conetomo.reconstruct(events, projector=p, **ROOM) for p in ("pyramid", "exact"))
    assert difference(ours, exact) < 0.05


def test_the_sensitivity_against_a_sum_over_the_poses(folder):
    """Of the effective area that a still camera has towards the sky."""
    still = conetomo.simulate(photon_spec([ball([0, 0, 900], 1)], 1e8, 662, crystal(), window="3%"))
    sky = conetomo.system(still, sky=True, nside=32)
    system = conetomo.system(folder / "events.zarr", **ROOM)
    places, turns = walk(START + (np.arange(6000) + 0.5) / 100)
    for index in ((0, 0, 0), (15, 3, 30), (5, 12, 16), (10, 20, 7)):
        rays = turns.inv().apply(125 * (np.array(index[::-1]) + 0.5) - places)
        areas = 100 * sky.sensitivity[Pixels(32).containing(rays)]
        expected = (areas / (4 * np.pi * np.square(rays).sum(axis=1))).sum() / 100
        assert system.sensitivity[index] == pytest.approx(expected, rel=0.02)


def test_many_views_among_the_voxels_take_the_pyramid_too():
    places, turns = walk(TIMES[::40])
    pairs = zip(turns.as_matrix().tolist(), places.tolist(), strict=True)
    camera = crystal() | {"view": [{"rotation": r, "translation": t} for r, t in pairs]}
    wall = [{"shape": "ball", "center": PLACES[1].tolist(), "radius": 120, "material": "water"}]
    spec = photon_spec(PHANTOM, 6e7, 662, camera, wall, window="3%")
    image = conetomo.reconstruct(
        conetomo.simulate(spec), projector="pyramid", **ROOM | FINER
    ).compute()
    assert found_at(image, PLACES[0])[0] == pytest.approx(4e7, rel=0.1)
    assert found_at(image, PLACES[1])[0] == pytest.approx(2e7 * np.exp(-120 * 0.00857), rel=0.12)


def test_attenuation_along_a_track(folder):
    tank = [{"shape": "ball", "center": PLACES[0].tolist(), "radius": 150, "material": "water"}]
    spec = photon_spec(PHANTOM[:1], 2e7, 662, crystal(), tank, window="3%")
    events = conetomo.simulate(spec, track=folder / "walk.txt")
    (found,) = conetomo.sources(
        events, bounds=[(200, 1000), (2000, 2800), (0, 800)], attenuation=spec
    )
    assert found["activity"] == pytest.approx(2e7, rel=0.1)


def test_the_sky_and_the_formula_take_a_track(folder, tmp_path):
    far = photon_spec([ball([0, 6e5, 8e5], 1)], 4 * np.pi * 1e10 * 20, 662, crystal(), window="3%")
    (found,) = conetomo.sources(conetomo.simulate(far, track=folder / "walk.txt"), sky=True)
    assert (found["longitude"], found["latitude"]) == pytest.approx((90, 53.13), abs=1.5)
    assert found["flux"] == pytest.approx(20, rel=0.08)

    def spiral(times):
        height, turn = (times - START) / 30.5 - 0.985, 0.9 * (times - START)
        rim = np.sqrt(1 - height**2)
        places = 300 * np.transpose([rim * np.cos(turn), rim * np.sin(turn), height])
        return places, Rotation.from_euler("z", turn[:, None])

    np.savetxt(tmp_path / "round.txt", table_of(TIMES, spiral))
    spec = photon_spec([ball([15, -10, 5], 25)], 1e7, 662, crystal(), window="3%")
    events = conetomo.simulate(spec, track=tmp_path / "round.txt")
    image = conetomo.reconstruct(events, method="radon", size=16, bounds=(-80, 80)).compute()
    total, miss = found_at(image, [15, -10, 5], 70)
    assert (total, miss < 6) == (pytest.approx(1e7, rel=0.15), True)


def imported(folder, tmp_path, table, **options):
    np.savetxt(tmp_path / "t.txt", table, "%.6f")
    how = HOW | {"track": tmp_path / "t.txt", "overwrite": True} | options
    return conetomo.import_events(folder / "hits.csv", tmp_path / "e.zarr", **how)


def test_a_gap_is_named_and_counted(folder, tmp_path):
    times = conetomo.open(folder / "events.zarr")["time"].values - START
    with pytest.warns(DataWarning, match="no poses from 1700000020 to 1700000032 s"):
        events = imported(folder, tmp_path, table_of(np.delete(TIMES, slice(401, 640))))
    lost = ((times > 20) & (times < 32)).sum()
    assert events.events_dropped["in a gap of the track"] == pytest.approx(lost, rel=0.005)
    assert conetomo.info(events)["exposure_seconds"] == pytest.approx(48)
    found = conetomo.sources(events, bounds=ROOM["bounds"])
    assert [own["activity"] for own in found] == pytest.approx([2e7, 1e7], rel=0.07)


def test_another_clock_is_named(folder, tmp_path):
    table = table_of(TIMES)
    with pytest.raises(InputError, match="and the track's from 0 to 60 s"):
        imported(folder, tmp_path, table - START * np.eye(8)[0])
    with pytest.warns(DataWarning, match="events in .* are outside the track's times"):
        events = imported(folder, tmp_path, table + 18 * np.eye(8)[0])
    with pytest.warns(DataWarning, match="cover only 70% of the track"):
        conetomo.system(events, size=4, bounds=ROOM["bounds"])


def test_a_store_is_selected_from_again(folder, tmp_path):
    events = conetomo.open(folder / "events.zarr")
    part = conetomo.import_events(
        folder / "events.zarr", tmp_path / "p.zarr", time=(START, START + 25)
    )
    own = events.isel(event=events["time"].values <= START + 25)
    np.testing.assert_allclose(part["vertex_position"], own["vertex_position"], atol=0.01)
    assert conetomo.info(part)["exposure_seconds"] == pytest.approx(25)


@pytest.mark.parametrize(
    ("header", "order", "scales", "delimiter"),
    [
        ("", range(8), 1, " "),
        ("timestamp,tx,ty,tz,qx,qy,qz,qw", range(8), 1, ","),
        (
            "time;qw;qx;qy;qz;x (mm);y (mm);z (mm)",
            [0, 7, 4, 5, 6, 1, 2, 3],
            [1, 1e3, 1e3, 1e3, *[1] * 4],
            ";",
        ),
        (
            "#timestamp [ns],x [m],y [m],z [m],q_w,q_x,q_y,q_z",
            [0, 1, 2, 3, 7, 4, 5, 6],
            [1e9, *[1] * 7],
            ",",
        ),
    ],
)
def test_tracks_as_programs_write_them(tmp_path, header, order, scales, delimiter):
    table = table_of(TIMES[:50])
    shuffled = (table * scales)[np.r_[25:50, 0:26]][:, list(order)]
    np.savetxt(tmp_path / "t", shuffled, "%.7f", delimiter, header=header, comments="")
    track = read_track(tmp_path / "t")
    np.testing.assert_allclose(track.times, table[:, 0], rtol=0, atol=1e-5)
    np.testing.assert_allclose(track.positions, 1000 * table[:, 1:4], atol=1e-3)
    np.testing.assert_allclose(track.quaternions, table[:, 4:], atol=1e-6)


def test_bad_tracks(folder, tmp_path):
    table = table_of(TIMES)
    cases = {
        "has 7 columns": table[:, 1:],
        "and not 1": table * [1, 1, 1, 1, 2, 2, 2, 2],
        "must be in metres": table * [1, 1e3, 1e3, 1e3, 1, 1, 1, 1],
        "two times or more": table[:1],
        "two different poses": np.vstack([table, table + np.eye(8)[1]]),
    }
    for message, own in cases.items():
        with pytest.raises(InputError, match=message):
            imported(folder, tmp_path, own)
    for message, camera in (
        ("name their 'material'", None),
        ("no ..view..", crystal() | {"view": [{}, {}]}),
    ):
        with pytest.raises(InputError, match=message):
            imported(folder, tmp_path, table, camera=camera)
    with pytest.raises(InputError, match="stands still"):
        conetomo.calibrate(folder / "events.zarr", tmp_path / "c.toml", source=PLACES[0])


def write_ply(path, points, form):
    header = f"ply\nformat {form} 1.0\ncomment a scan\nelement vertex {len(points)}\n"
    header += "property uchar red\n" + "".join(f"property float {axis}\n" for axis in "xyz")
    header += "element face 0\nproperty list uchar int vertex_indices\nend_header\n"
    order = ">" if "big" in form else "<"
    rows = np.array([(7, *p) for p in points], [("red", "u1"), *((a, order + "f4") for a in "xyz")])
    text = "".join(f"7 {x} {y} {z}\n" for x, y, z in points).encode()
    path.write_bytes(header.encode() + (text if form == "ascii" else rows.tobytes()))


def test_a_mask_from_points_or_an_image(folder, tmp_path):
    """A shelf through the first source, and the wall at x = 4 m, which is a face of the grid."""
    u, v = np.random.default_rng(0).random((2, 9000))
    points = np.vstack([np.c_[4 * u, 3 * v, 0 * u + 0.42], np.c_[4 + 0 * u, 3 * u, 2 * v]])
    expected = np.zeros((16, 24, 32), bool)
    expected[3], expected[..., -1] = True, True
    for form in ("ascii", "binary_little_endian", "binary_big_endian"):
        write_ply(tmp_path / f"{form}.ply", points, form)
    np.savetxt(tmp_path / "mm.csv", 1000 * points, delimiter=",", header="x,y,z")
    coords = {
        n: 62.5 * (np.arange(2 * s) + 0.5) for n, s in zip("zyx", expected.shape, strict=True)
    }
    finer = xr.DataArray(np.kron(expected, np.ones((2, 2, 2))), coords, ("z", "y", "x"))
    events = conetomo.open(folder / "events.zarr").compute()
    for mask in (*tmp_path.glob("*.*"), finer, expected, 1000 * points):
        assert (mask_of(mask, Grid.of(ROOM["size"], ROOM["bounds"], 3), "mm")[0] == expected).all()
    for method in ("mlem", "map", "backproject"):
        image = conetomo.reconstruct(events, mask=tmp_path / "ascii.ply", method=method, **ROOM)
        assert not image.values[~expected].any()
        if method != "backproject":
            assert found_at(image, PLACES[0])[0] == pytest.approx(2e7, rel=0.1)
    (found,) = conetomo.sources(events, bounds=ROOM["bounds"], mask=finer)
    assert [found[axis] for axis in "xyz"] == pytest.approx(PLACES[0], abs=25)


def test_bad_masks(folder, tmp_path):
    write_ply(tmp_path / "cut.ply", np.ones((40, 3)), "binary_little_endian")
    (tmp_path / "cut.ply").write_bytes((tmp_path / "cut.ply").read_bytes()[:-20])
    np.savetxt(tmp_path / "away.txt", np.full((9, 3), -5e4))
    grid = ("--size", 8, "--bounds=0:4000")
    for name, message in (
        ("cut.ply", "cut off"),
        ("away.txt", "leaves no voxel"),
        ("no", "neither"),
    ):
        result = call(
            "reconstruct", folder / "events.zarr", "out.zarr", *grid, "--mask", name, cwd=tmp_path
        )
        assert (result.returncode, message in result.stderr) == (2, True), result.stderr
