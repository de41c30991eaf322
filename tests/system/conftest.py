"""Real processes, each of which listens on 127.0.0.1 and is ended by its id."""

import contextlib
import os
import signal
import socket
import subprocess
import sys

import psutil
import pytest
import s3fs
import xarray as xr

import conetomo
from support import cone_spec, free_port, gaussians, wait_for


@pytest.fixture
def start():
    """Starts a process in a session of its own, and at the end kills whatever is left of it."""
    started = []
    # In a shell's background this process ignores Ctrl-C, and its children would inherit that.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)

    def start(*command, **options):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        words = list(map(str, command))
        started.append(psutil.Popen(words, text=True, start_new_session=True, **pipes | options))
        return started[-1]

    yield start
    signal.signal(signal.SIGINT, before)
    for process in started:
        with contextlib.suppress(psutil.NoSuchProcess):
            for member in [*process.children(recursive=True), process]:
                member.kill()
        process.communicate()


@pytest.fixture
def s3(start, monkeypatch):
    port, quiet = free_port(), {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_"))]:
        monkeypatch.delenv(name)
    settings = {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}",
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "NO_PROXY": "127.0.0.1",
    }
    for name, value in settings.items():
        monkeypatch.setenv(name, value)
    server = start(sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", port, **quiet)
    wait_for(lambda: not socket.create_connection(("127.0.0.1", port)).close(), server)
    system = s3fs.S3FileSystem(use_listings_cache=False, skip_instance_cache=True)
    system.mkdir("bucket")
    yield system
    s3fs.S3FileSystem.clear_instance_cache()


@pytest.fixture(scope="session")
def cones(tmp_path_factory):
    """A store whose small chunks make its reduction last long enough to be interrupted."""
    path = tmp_path_factory.mktemp("data") / "cones.zarr"
    spec = cone_spec(3, 2, 400, 600, 100, gaussians(3, 0.15))
    conetomo.simulate(spec, chunks={"vertex": 1}, output=path)
    return path


@pytest.fixture(scope="session")
def expected(cones):
    """On the grid of `--size 320 --bounds=-1:1`, which has four blocks or more."""
    return conetomo.reconstruct(xr.open_zarr(cones).load(), size=320, bounds=(-1, 1)).values
