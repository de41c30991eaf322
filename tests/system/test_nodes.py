"""Workers that share no folder with each other or with the client, as on several nodes.

Each runs in a mount namespace of its own, where the test's folder is a new, empty file system.
"""

import os
import socket
import subprocess
import sys

import numpy as np
import pytest
from distributed import Client

import conetomo
from conetomo import InputError
from conetomo.listmode import grouping
from support import CAMERA, cone_spec, difference, free_port, gaussians, run, wait_for

pytestmark = pytest.mark.system

ALONE = ("unshare", "--mount", "--map-root-user", "sh", "-c")
PRIVATE = 'mount -t tmpfs none "$0" && cd "$0" && TMPDIR="$0" exec "$@"'
SPEC = cone_spec(3, 1, 150, 200, 50, gaussians(3, 0.15))
GRID = {"size": 64, "bounds": (-1, 1)}


@pytest.fixture
def nodes(s3, start, tmp_path, monkeypatch):
    """The scheduler's address."""
    try:
        subprocess.run([*ALONE, PRIVATE, tmp_path, "true"], check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("this system lets no process have a mount namespace of its own")
    monkeypatch.chdir(tmp_path)
    port, quiet = free_port(), {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    address, dask = f"tcp://127.0.0.1:{port}", (sys.executable, "-m", "dask")
    here = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    scheduler = start(*dask, "scheduler", *here, "--port", port, **quiet)
    wait_for(lambda: not socket.create_connection(("127.0.0.1", port)).close(), scheduler)
    for _ in range(2):
        limits = ("--nthreads", 1, "--memory-limit", "2GB", "--no-nanny")
        start(*ALONE, PRIVATE, tmp_path, *dask, "worker", address, *here, *limits, **quiet)
    (tmp_path / "mark").touch()
    with Client(address) as client:
        client.wait_for_workers(2, timeout=120)
        assert list(client.run(os.path.exists, tmp_path / "mark").values()) == [False] * 2
    return address


def test_sampled_data_from_s3_to_s3(nodes, tmp_path):
    data, images = "s3://bucket/data.zarr", {}
    with conetomo.cluster(scheduler=nodes):
        conetomo.simulate(SPEC, output=data)
        for method in ("radon", "harmonic", "tv"):
            out = f"s3://bucket/{method}.zarr"
            options = {"iterations": 20} if method == "tv" else {}
            conetomo.reconstruct(data, method=method, output=out, **GRID, **options)
            images[method] = out, options
        radon = conetomo.convert(data, "radon", output="s3://bucket/planes.zarr")
        like = cone_spec(3, 1, 8, 20, 10, gaussians(3, 0.15))
        again = conetomo.project(images["radon"][0], like=like, output="s3://bucket/again.zarr")
        conetomo.export(images["radon"][0], "s3://bucket/image.ome.zarr")
        conetomo.export(images["radon"][0], tmp_path / "image.npy")
    local = conetomo.simulate(SPEC).compute()
    for method, (out, options) in images.items():
        expected = conetomo.reconstruct(local, method=method, **GRID, **options)
        assert difference(conetomo.open(out)["image"], expected) < 3e-3
    assert difference(radon["radon"], conetomo.convert(local, "radon")["radon"]) < 1e-3
    assert difference(again["cone"], conetomo.simulate(like)["cone"]) < 0.15
    np.testing.assert_array_equal(np.load("image.npy"), conetomo.open(images["radon"][0])["image"])
    assert sorted(os.listdir(tmp_path)) == ["image.npy", "mark"]


def test_events_from_s3_to_s3(nodes, monkeypatch):
    source = {"shape": "ball", "center": [10, -5, 0], "radius": 8}
    spec = {"transform": "events", "camera": CAMERA, "phantom": [source]}
    spec["events"] = {"count": 5000, "energy": 511}
    options = {"size": 16, "bounds": (-40, 40), "iterations": 3}
    expected = conetomo.reconstruct(conetomo.simulate(spec), **options)
    monkeypatch.setattr(grouping, "fits_in_memory", lambda size: False)
    with conetomo.cluster(scheduler=nodes):
        conetomo.simulate(spec, output="s3://bucket/events.zarr")
        image = conetomo.reconstruct("s3://bucket/events.zarr", output="s3://bucket/o", **options)
        assert difference(image, expected) < 1e-3


def test_a_folder_of_the_client_alone_is_refused_at_the_start(nodes, s3, tmp_path):
    spec, data = cone_spec(2, 1, 40, 30, 20), "s3://bucket/data.zarr"
    conetomo.simulate(spec, output=data)
    conetomo.simulate(spec, output="here.zarr")
    np.save("sinogram.npy", np.ones((90, 64)))
    (tmp_path / "hits.csv").write_text("x1,y1,z1,e1,x2,y2,z2,e2\n0,0,-100,200,0,0,-200,300\n")
    geometry = "--dims axis,offset --offsets=-1:1 --axes 0:178 --polar-unit deg"
    before = sorted(os.listdir(tmp_path))
    for command, unseen in (
        ("reconstruct here.zarr s3://bucket/o", "here.zarr"),
        (f"reconstruct {data} out.zarr", "out.zarr"),
        ("import hits.csv s3://bucket/o", "hits.csv"),
        (f"import sinogram.npy s3://bucket/o {geometry}", "sinogram.npy"),
    ):
        result = run(*command.split(), "--scheduler", nodes)
        assert result.returncode == 2, result.stderr
        assert f"cannot see '{tmp_path / unseen}'. Use a folder that all" in result.stderr
    assert (sorted(os.listdir(tmp_path)), s3.ls("bucket")) == (before, ["bucket/data.zarr"])
    with conetomo.cluster(scheduler=nodes), pytest.raises(InputError, match="cannot see"):
        conetomo.reconstruct("here.zarr", size=8).compute()
