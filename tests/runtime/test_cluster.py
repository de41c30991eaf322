"""The same graph in one process, on a local cluster and on a running scheduler."""

import os

import distributed
import numpy as np
import psutil
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import conetomo
from conetomo.listmode.grouping import fits_in_memory
from conetomo.runtime.resources import Resources, assuming
from support import call, cone_spec, difference, run, simulated

pytestmark = pytest.mark.system


@pytest.fixture(scope="module")
def running():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        yield cluster.scheduler_address


@pytest.mark.parametrize("where", ["--workers", "--scheduler"])
def test_the_command_gives_the_same_image_and_one_warning(solid, tmp_path, running, where):
    solid["cone"].values[5, 6] = np.nan
    conetomo.save(solid.chunk(vertex=40), tmp_path / "in.zarr")
    with pytest.warns(conetomo.DataWarning):
        expected = conetomo.reconstruct(solid, size=20).compute()
    value = 2 if where == "--workers" else running
    result = run("reconstruct", "in.zarr", "out.zarr", "--size", 20, where, value, cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    assert result.stderr.count("40 of 1800000 samples are NaN") == 1
    assert result.stderr.count("Warning") == 1
    stored = xr.open_zarr(tmp_path / "out.zarr")
    assert difference(stored["image"], expected) < 1e-5
    assert stored.attrs["smoothing"] == expected["smoothing"].item()


def test_bad_data_on_a_cluster_is_still_bad_input(flat, tmp_path, running):
    flat["cone"].values[5, 6, 7] = np.inf
    conetomo.save(flat, tmp_path / "in.zarr")
    result = call("reconstruct", "in.zarr", "out.zarr", "--scheduler", running, "-q", cwd=tmp_path)
    assert result.returncode == 2
    assert result.stderr.startswith("Error: The data contain infinity")
    assert [path.name for path in tmp_path.iterdir()] == ["in.zarr"]


def test_the_active_client_runs_the_graph(running, tmp_path):
    spec = cone_spec(2, 1, 64, 64, 32, noise={"kind": "gaussian", "level": 0.1})
    expected = simulated(spec)["cone"]
    with Client(running) as client:
        stored = conetomo.save(conetomo.simulate(spec), tmp_path / "s.zarr")
        done = client.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.task_prefixes))
        assert any("simulate" in name for name in done)
        np.testing.assert_array_equal(stored["cone"], expected)


def test_a_local_cluster_listens_on_loopback_only():
    with conetomo.cluster(workers=1, memory_limit="1GB"):
        family = [psutil.Process(), *psutil.Process().children(recursive=True)]
        sockets = [c for process in family for c in process.net_connections()]
        assert {c.laddr.ip for c in sockets if c.status == psutil.CONN_LISTEN} == {"127.0.0.1"}


def test_a_local_cluster_leaves_the_environment_as_it_was(monkeypatch):
    monkeypatch.delenv("GLIBC_TUNABLES", raising=False)
    before = dict(os.environ)
    with conetomo.cluster(workers=1):
        assert dict(os.environ) == before
        client = distributed.get_client()
        client.restart()
        assert list(client.run(os.getenv, "GLIBC_TUNABLES").values()) == ["glibc.malloc.hugetlb=1"]
    assert dict(os.environ) == before


def test_waiting_takes_dask_s_locks_in_its_own_order(running, solid, tmp_path, monkeypatch):
    """In the other order, a task that ended at the wrong moment would hang the run for good."""
    nested, count = [], distributed.as_completed.count
    monkeypatch.setattr(
        distributed.as_completed,
        "count",
        lambda self: nested.append(self.thread_condition._is_owned()) or count(self),
    )
    with conetomo.cluster(scheduler=running):
        conetomo.save(solid.chunk(vertex=40), tmp_path / "in.zarr")
    assert set(nested) == {False}


def test_events_are_budgeted_for_the_workers_that_have_started(running):
    """A batch cluster plans for a hundred workers of 2 GB, of which the queue has let two start."""
    with Client(running), assuming(Resources(100, 1, 2 * 10**9)):
        assert fits_in_memory(10**8)
        assert not fits_in_memory(4 * 10**9)
