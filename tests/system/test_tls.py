"""`dask scheduler` and `dask worker` as programs of their own, as cluster/tls.sh starts them."""

import os
import socket
import subprocess
from pathlib import Path

import psutil
import pytest

from support import COMMAND, chunks_in, free_port, run, same_image, wait_for

pytestmark = pytest.mark.system

CLUSTER = Path(__file__).parents[2] / "cluster"


def test_only_the_key_s_holder_computes_and_a_lost_node_does_no_harm(
    start, cones, expected, tmp_path
):
    port, out = free_port(), tmp_path / "out.zarr"
    address, script = f"tls://127.0.0.1:{port}", CLUSTER / "tls.sh"
    env = os.environ | {"PATH": f"{Path(COMMAND).parent}{os.pathsep}{os.environ['PATH']}"}
    for folder in (tmp_path, tmp_path / "stranger"):
        folder.mkdir(exist_ok=True)
        subprocess.run([script, "keys"], cwd=folder, check=True, capture_output=True)
    with (tmp_path / "log").open("w") as log:
        how = {"cwd": tmp_path, "env": env, "stderr": log}
        scheduler = start(script, "scheduler", "127.0.0.1", port, **how)
        nodes = [
            start(script, "workers", address, "127.0.0.1", 1, "600MB", **how) for _ in range(2)
        ]
    wait_for(lambda: (tmp_path / "log").read_text().count("Registered to:") == 2, scheduler)
    family = [m for p in (scheduler, *nodes) for m in (p, *p.children(recursive=True))]
    listening = [c for m in family for c in m.net_connections() if c.status == psutil.CONN_LISTEN]
    assert {c.laddr.ip for c in listening} == {"127.0.0.1"}
    socket.create_connection(("127.0.0.1", port)).close()

    env |= {"DASK_CONFIG": str(CLUSTER / "dask.yaml")}
    refused = run("info", cones, "--scheduler", address, cwd=tmp_path / "stranger", env=env)
    assert (refused.returncode, "Cannot reach" in refused.stderr) == (2, True), refused.stderr

    options = ("--size", 320, "--bounds=-1:1", "--scheduler", address)
    job = start(COMMAND, "reconstruct", cones, out, *options, cwd=tmp_path, env=env)
    wait_for(lambda: chunks_in(out / "image/c"), job)
    for member in (nodes[0], *nodes[0].children(recursive=True)):
        member.kill()
    assert job.wait(120) == 0, job.stderr.read()
    assert same_image(out, expected)
