"""Runs that are stopped, and the same call made again."""

import errno
import io
import json
import os
import time
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr

import conetomo
from conetomo import InputError
from conetomo.graph import blocks
from conetomo.io import chunks
from conetomo.sampled.stages import sums
from conetomo.store import lock as locks
from conetomo.store import staging as sites
from conetomo.store import writing
from conetomo.store.paths import Local, place
from support import Stopped, call, cone_spec, difference, files_in, stop

GRID = {"size": 24, "bounds": (-1, 1)}


@pytest.fixture(autouse=True)
def _many_blocks(monkeypatch):
    monkeypatch.setattr(blocks, "CHUNK", 12**2)
    monkeypatch.setattr(sums, "_LEAST_VALUES", 1)


@pytest.fixture
def store(flat, tmp_path):
    conetomo.save(flat.chunk(vertex=32), tmp_path / "in.zarr")
    return tmp_path / "in.zarr"


def reads(monkeypatch):
    """The vertices of the cone data that are read from here on."""
    seen, real = [], chunks.StoredArray.read

    def read(self, indices):
        seen.extend(indices[0] if self.name == "cone" else [])
        return real(self, indices)

    monkeypatch.setattr(chunks.StoredArray, "read", read)
    return seen


@pytest.mark.parametrize(
    ("stage", "after", "most_read"),
    [("reduce", 5, 96), ("smoothing", 1, 0), ("filter", 1, 0), ("image", 2, 0)],
)
def test_a_run_goes_on_and_redoes_nothing(store, monkeypatch, stage, after, most_read):
    out, expected = store.with_name("out.zarr"), conetomo.reconstruct(store, **GRID).compute()
    stop(lambda: conetomo.reconstruct(store, output=out, **GRID), stage, after)
    done = files_in(out / "image/c")
    assert len(done) == 2 * (stage == "image")
    plain = xr.open_zarr(out)["image"].values
    assert np.isnan(plain).sum() == (4 - len(done)) * 12**2

    seen = reads(monkeypatch)
    image = conetomo.reconstruct(store, output=out, **GRID)
    assert len(seen) <= most_read
    assert done.items() <= files_in(out / "image/c").items()
    assert difference(image, expected) < 1e-5
    assert image.attrs["smoothing"] == expected["smoothing"].item()
    assert sorted(os.listdir(out)) == ["image", "x", "y", "zarr.json"]
    assert sorted(os.listdir(out.parent)) == ["in.zarr", "out.zarr"]
    assert "unfinished" not in (out / "zarr.json").read_text().replace(str(out.parent), "")


def test_a_simulation_goes_on_with_the_same_noise(tmp_path):
    spec, out = (
        cone_spec(2, 1, 40, 30, 20, noise={"kind": "gaussian", "level": 0.1}),
        tmp_path / "s",
    )
    options = {"chunks": {"vertex": 8}, "output": out}
    stop(lambda: conetomo.simulate(spec, **options), "cone", 3)
    done = files_in(out / "cone/c")
    with pytest.raises(InputError, match="other spec"):
        conetomo.simulate(spec | {"k": 2}, **options)
    np.testing.assert_array_equal(
        conetomo.simulate(spec, **options)["cone"], conetomo.simulate(spec)["cone"]
    )
    assert len(done) == 3
    assert done.items() < files_in(out / "cone/c").items()


def test_every_command_refuses_an_unfinished_store(store, tmp_path):
    stop(lambda: conetomo.reconstruct(store, output=tmp_path / "u.zarr", **GRID), "image", 2)
    for command in (
        "info u.zarr",
        "check u.zarr",
        "plot u.zarr u.png",
        "compare u.zarr spec.toml",
        "reconstruct u.zarr o.zarr",
        "convert u.zarr o.zarr --to radon",
        "project u.zarr o.zarr --like in.zarr",
    ):
        result = call(*command.split(), cwd=tmp_path)
        assert (result.returncode, "is unfinished" in result.stderr) == (2, True), command
    with pytest.raises(InputError, match="is unfinished"):
        conetomo.open(tmp_path / "u.zarr")
    with pytest.raises(InputError, match="is unfinished"):
        conetomo.plot(xr.open_zarr(tmp_path / "u.zarr")["image"])


def test_other_settings_or_input_are_never_mixed_in(store, flat):
    out = store.with_name("out.zarr")
    stop(lambda: conetomo.reconstruct(store, output=out, **GRID), "image", 2)
    before = files_in(out)
    with pytest.raises(InputError, match="other smoothing"):
        conetomo.reconstruct(store, output=out, smoothing=0.1, **GRID)
    with pytest.raises(InputError, match="other input"):
        conetomo.reconstruct(conetomo.open(store).assign_attrs(k=2), output=out, **GRID)
    with pytest.raises(InputError, match="another command"):
        conetomo.save(flat, out)
    zarr.open_array(store / "cone", mode="r+")[40, 7] *= 1.1
    with pytest.raises(InputError, match="other input"):
        conetomo.reconstruct(store, output=out, **GRID)
    assert files_in(out) == before
    image = conetomo.reconstruct(store, output=out, overwrite=True, **GRID)
    assert difference(image, conetomo.reconstruct(store, **GRID)) < 1e-5


def test_it_goes_on_with_other_workers_but_not_with_too_little_memory(store):
    out = store.with_name("out.zarr")
    with conetomo.cluster(3, "4GB", dry_run=True):
        stop(lambda: conetomo.reconstruct(store, output=out, **GRID), "image", 2)
    done = files_in(out / "image/c")
    with conetomo.cluster(1, "270MB", dry_run=True), pytest.raises(InputError, match="sized when"):
        conetomo.reconstruct(store, output=out, **GRID)
    with conetomo.cluster(1, "1GB", dry_run=True):
        assert conetomo.reconstruct(store, output=out, dry_run=True, **GRID)["bytes_to_read"] == 0
        conetomo.reconstruct(store, output=out, **GRID)
    assert done.items() < files_in(out / "image/c").items()


def test_blocks_that_a_crash_left_short_are_made_again(store):
    out = store.with_name("out.zarr")
    stop(lambda: conetomo.reconstruct(store, output=out, **GRID), "image", 2)
    for path in (*files_in(out / "image/c"), *out.glob("unfinished/*/*filter*/0.0")):
        path.write_bytes(b"")
    image = conetomo.reconstruct(store, output=out, **GRID)
    assert difference(image, conetomo.reconstruct(store, **GRID)) < 1e-5


def test_a_full_disk_keeps_the_work(store):
    out, full = store.with_name("out.zarr"), OSError(errno.ENOSPC, "No space left on device")
    stop(lambda: conetomo.reconstruct(store, output=out, **GRID), "image", 2, full)
    assert len(files_in(out / "image/c")) == 2


@pytest.mark.parametrize("remote", [False, True])
def test_a_stop_at_any_step_of_replacing_a_store_loses_nothing(tmp_path, monkeypatch, remote):
    """Until the new store is whole in one place or another, the old one opens."""
    out = f"memory://{tmp_path.name}/s.zarr" if remote else tmp_path / "s.zarr"
    old, new = (cone_spec(2, k, 8, 8, 8) for k in (1, 2))
    expected, left = conetomo.simulate(new)["cone"].values, 0

    def counted(real):
        def step(*arguments):
            nonlocal left
            left -= 1
            if left == -1:
                raise Stopped
            return real(*arguments)

        return step

    for owner, name in (
        (sites, "_edit_attributes"),
        (sites, "consolidate"),
        (sites.Site, "_begin"),
        (sites.Site, "_move"),
        (writing, "create"),
        (Path, "rename"),
        (type(place(out)), "copy_into"),
    ):
        monkeypatch.setattr(owner, name, counted(getattr(owner, name)))
    for steps in range(30):
        left = -2
        conetomo.simulate(old, output=out, overwrite=True)
        left = steps
        try:
            conetomo.simulate(new, output=out, overwrite=True)
            break
        except Stopped:
            target = place(out)
            states = [sites.unfinished_state(p) for p in (target, target.beside("partial"))]
            if not any(state and state["step"] == "computed" for state in states):
                assert conetomo.open(out).attrs["k"] == 1
        np.testing.assert_array_equal(
            conetomo.simulate(new, output=out, overwrite=True)["cone"], expected
        )
        assert not any(target.beside(name).files() for name in ("partial", "replaced"))
    assert 9 < steps < 29


def test_a_second_run_is_refused_while_the_first_lasts(store):
    out = store.with_name("out.zarr")
    with locks.locked(Local(out)), pytest.raises(InputError, match=f"process {os.getpid()}"):
        conetomo.reconstruct(store, output=out, overwrite=True)
    assert os.listdir(out.parent) == ["in.zarr"]


def test_a_lock_that_binds_every_other_descriptor(tmp_path, monkeypatch):
    """As on an SMB mount, where a locked file cannot be read or written after opening it again."""
    path, out = tmp_path / "out.zarr", Local(tmp_path / "out.zarr")
    lock, real = out.beside("lock").path, io.open

    def smb_open(file, *arguments, **options):
        if not isinstance(file, int) and os.fspath(file) == os.fspath(lock):
            raise PermissionError(errno.EACCES, "Permission denied")
        return real(file, *arguments, **options)

    monkeypatch.setattr(io, "open", smb_open)
    monkeypatch.setattr(locks, "_BEAT_SECONDS", 0.01)
    with locks.locked(out) as is_held:
        time.sleep(0.1)
        assert is_held()
        with pytest.raises(InputError, match="Another run"), locks.locked(Local(path)):
            pass
    assert not lock.exists()


def test_a_lock_from_another_node_holds_only_while_it_beats(tmp_path, monkeypatch):
    """As on a file system whose own locks do not reach across nodes."""
    monkeypatch.setattr(locks, "_BEAT_SECONDS", 0.1)
    monkeypatch.setattr(locks, "_lock_file", lambda *_: False)
    out = Local(tmp_path / "out.zarr")
    with monkeypatch.context() as patch:
        patch.setattr(locks.socket, "gethostname", lambda: "node7")
        with locks.locked(out):
            patch.undo()
            last = out.beside("lock").read()
            with pytest.raises(InputError, match="Another run"), locks.locked(out):
                pass
    out.beside("lock").write(last)
    with locks.locked(out) as is_held:
        assert is_held()
        monkeypatch.setattr(locks._Lease, "_write", lambda _: None)
        out.beside("lock").write(json.dumps({"run": "another"}).encode())
        assert not is_held()
