"""`project`, `convert` and `import`, stopped and then called again."""

import os
from functools import partial

import numpy as np
import pytest
import xarray as xr

import conetomo
from conetomo import InputError
from conetomo.io.arrays import importing as arrays
from conetomo.io.events import convert, delimited, importing
from conetomo.io.text import ranges
from support import Stopped, beam_spec, cone_spec, difference, files_in, gaussians, stop

LIKE = cone_spec(2, 1, 200, 30, 20)
HITS = (np.random.default_rng(0).uniform(0, 100, (900, 8)) + np.eye(8)[7] * 300).round(3)


def goes_on(action, name, out, other):
    """Stops the action, checks that another is refused, and finishes it. Gives the values."""
    stop(partial(action, output=out), name, 2)
    done = files_in(out / name / "c")
    with pytest.raises(InputError, match="never mixed"):
        action(output=out, **other)
    found = action(output=out)
    assert len(done) == 2
    assert done.items() < files_in(out / name / "c").items()
    assert not [name for name in os.listdir(out.parent) if name.startswith(".")]
    return found[name]


@pytest.mark.parametrize("file", ["image.zarr", "image.nii"])
def test_project(flat, tmp_path, file):
    conetomo.reconstruct(flat, size=24, bounds=(-1, 1), output=tmp_path / "image.zarr")
    conetomo.export(tmp_path / "image.zarr", tmp_path / "image.nii")
    action = partial(conetomo.project, tmp_path / file, like=LIKE)
    found = goes_on(action, "cone", tmp_path / "out", {"like": LIKE | {"k": 0}})
    np.testing.assert_array_equal(found, action()["cone"])


@pytest.mark.parametrize("to", ["cone", "radon"])
def test_convert(tmp_path, to):
    spec = beam_spec(1, {"shape": "circle", "count": 200}, 360, gaussians(2))
    conetomo.simulate(spec, output=tmp_path / "beams")
    action = partial(conetomo.convert, tmp_path / "beams", to, axes=260)
    found = goes_on(action, to, tmp_path / "out", {"axes": 200})
    assert difference(found, action()[to]) < 1e-6


def test_arrays(tmp_path, monkeypatch):
    monkeypatch.setattr(arrays, "room", lambda *_: 640)
    values = np.random.default_rng(0).random((90, 64))
    np.savez_compressed(tmp_path / "in.npz", values)
    geometry = {"dims": "axis,offset", "offsets": "-1:1", "axes": "0:178", "polar_unit": "deg"}
    action = partial(conetomo.import_arrays, tmp_path / "in.npz", **geometry)
    found = goes_on(action, "radon", tmp_path / "out", {"offsets": "-2:2"})
    np.testing.assert_array_equal(found, values)


@pytest.fixture
def pieces(monkeypatch):
    """The names of the pieces that are read to their end. The seventh to begin stops the run."""
    begun, read, real = [], [], convert.convert

    def counted(path, how, folder, name, piece):
        begun.append(name)
        if len(begun) == 7:
            raise Stopped
        tally = real(path, how, folder, name, piece)
        read.append(name)
        return tally

    monkeypatch.setattr(importing, "convert", counted)
    monkeypatch.setattr(ranges, "RANGE", 5000)
    monkeypatch.setattr(delimited, "LEAST", 0)
    return read


@pytest.fixture
def table(tmp_path):
    np.savetxt(tmp_path / "t.csv", HITS, "%g", ",", header="x1,y1,z1,e1,x2,y2,z2,e2", comments="")
    return tmp_path / "t.csv"


def test_events_are_not_read_again(table, tmp_path, pieces):
    table.write_text(table.read_text().replace("\n", "\nfault\n", 3))
    action = partial(conetomo.import_events, table, skip_malformed=True)
    with pytest.raises(Stopped):
        action(tmp_path / "out")
    with pytest.raises(InputError, match="other options"):
        action(tmp_path / "out", energy=400)
    with pytest.warns(conetomo.DataWarning, match="malformed"):
        found = action(tmp_path / "out")
    assert len(pieces) == len(set(pieces)) > 9
    with pytest.warns(conetomo.DataWarning, match="malformed"):
        xr.testing.assert_identical(found, action(tmp_path / "whole"))
    np.testing.assert_array_equal(found["vertex_position"], HITS[:, :3].astype("f4"))


@pytest.mark.parametrize("file", ["2", "2.0"])
def test_a_piece_that_a_crash_left_short_is_read_again(table, tmp_path, pieces, file):
    stop(lambda: conetomo.import_events(table, tmp_path / "out"), "angle", 0)
    stop(lambda: conetomo.import_events(table, tmp_path / "out"), "angle", 0)
    (damaged,) = tmp_path.glob(f"out/unfinished/*/read/{file}")
    os.truncate(damaged, 100)
    pieces.clear()
    found = conetomo.import_events(table, tmp_path / "out")
    assert pieces == ["2"]
    np.testing.assert_array_equal(found["vertex_position"], HITS[:, :3].astype("f4"))


def test_a_changed_file_is_never_mixed_in(tmp_path):
    event = "SE\nET CO\nCE 344 1 20 1\nCD 1 0 -10 1 1 1 1 0 -30 1 1 1 0 0 0 0 0 0\n"
    (tmp_path / "main.tra").write_text("Type tra\nIN part.tra\n")
    action = partial(conetomo.import_events, tmp_path / "main.tra", tmp_path / "out")
    (tmp_path / "part.tra").write_text(event)
    stop(action, "angle", 0)
    (tmp_path / "part.tra").write_text(2 * event)
    with pytest.raises(InputError, match="has changed"):
        action()
    stop(action, "angle", 0)
    (tmp_path / "main.tra").write_text("Type tra\nIN part.tra\n" + event)
    with pytest.raises(InputError, match="other event files"):
        action()
    assert action(overwrite=True).events_kept == 3
