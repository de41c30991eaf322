"""How the work on events is spread: over threads, and over workers that come and go."""

import os
import signal
from collections import Counter

import pytest
from distributed import Client, LocalCluster, futures_of, get_client, get_task_stream

import conetomo
from conetomo.listmode import grouping
from conetomo.listmode.beams.converting import beams_of
from conetomo.model.data import as_events
from conetomo.store.run import Output
from support import cone_spec, difference, event_spec, gaussians, simulated

pytestmark = pytest.mark.system

GRID = {"size": (56, 52, 30), "bounds": [(-80, 60), (-55, 75), (-45, 45)]}
LOOPBACK = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


@pytest.fixture(scope="module")
def events():
    return simulated(event_spec(60_000, angular_resolution=3.0))


def tasks_of(stream, name):
    return Counter(task["worker"] for task in stream.data if str(task["key"]).startswith(name))


def test_a_pass_takes_one_task_for_each_worker_however_many_threads_it_has(events):
    start = conetomo.reconstruct(events, iterations=1, **GRID).values
    expected = conetomo.system(events, **GRID).em_ratio(start)
    with conetomo.cluster(2, threads=3):
        assert list(get_client().nthreads().values()) == [3, 3]
        A = conetomo.system(events, **GRID)
        A.em_ratio(start)  # by which time the events are grouped
        with get_task_stream() as stream:
            found = A.em_ratio(start)
        assert len(A._parts()) >= 6
    assert list(tasks_of(stream, "backproject").values()) == [1, 1]
    assert len(stream.data) <= 6
    assert difference(found, expected) < 1e-5


@pytest.mark.parametrize(
    "options",
    [
        GRID | {"iterations": 9},
        GRID | {"method": "map", "prior": conetomo.priors.Quadratic(0.1), "iterations": 11},
        {"sky": True, "nside": 8, "iterations": 9},
    ],
    ids=["mlem", "map", "sky"],
)
def test_workers_join_retire_and_die(events, options, tmp_path, monkeypatch):
    expected, busy = conetomo.reconstruct(events, **options).values, {}
    monkeypatch.setattr("conetomo.solvers.blocks._SMALL", 0)
    monkeypatch.setattr(grouping, "_PATIENCE", 0)
    with LocalCluster(n_workers=1, **LOOPBACK) as cluster, Client(cluster) as client:
        stream = get_task_stream()

        def disturb(state):
            if state.iteration == 1:
                cluster.scale(3)
                client.wait_for_workers(3)
            elif state.iteration == 3:
                stream.__enter__()
            elif state.iteration == 4:
                stream.__exit__(None, None, None)
                busy.update(tasks_of(stream, "backproject"))
                client.retire_workers([min(busy)])
            elif state.iteration == 6:
                os.kill(min(client.run(os.getpid).values()), signal.SIGKILL)

        conetomo.reconstruct(events, output=tmp_path / "out", callback=disturb, **options)
    assert len(busy) == 3
    assert difference(conetomo.open(tmp_path / "out")["image"], expected) < 1e-3


def test_tv_goes_on_when_workers_join_retire_and_die(tmp_path):
    data = simulated(cone_spec(3, 1, 150, 200, 50, gaussians(3, 0.15)))
    options = {"method": "tv", "size": 66, "bounds": (-1, 1), "iterations": 20}
    expected = conetomo.reconstruct(data, **options).values
    with LocalCluster(n_workers=2, **LOOPBACK) as cluster, Client(cluster) as client:

        def disturb(state):
            if state.iteration == 2:
                first = min(client.nthreads())
                cluster.scale(3)
                client.wait_for_workers(3)
                client.retire_workers([first])
            elif state.iteration == 17:
                os.kill(min(client.run(os.getpid).values()), signal.SIGKILL)

        conetomo.reconstruct(data, output=tmp_path / "out", callback=disturb, **options)
    assert difference(conetomo.open(tmp_path / "out")["image"], expected) < 1e-4


def test_the_beams_of_events_stay_on_the_workers(events, tmp_path):
    expected = conetomo.convert(events, "beam")
    with conetomo.cluster(2):
        beams = beams_of(as_events(events), None, Output(tmp_path / "out", False, False), False)
        assert len(set().union(*get_client().who_has(futures_of(beams["beam"].data)).values())) == 2
        assert difference(beams["beam"], expected["beam"]) < 1e-4
