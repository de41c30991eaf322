"""Stores on S3, against a moto server."""

import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import conetomo
from support import COMMAND, difference, pause_when, run

pytestmark = pytest.mark.system

SPEC = """
k = 1
vertices = { shape = "sphere", count = 200 }
axes = { count = 300 }
angles = { count = 60 }
phantom = [{ shape = "gaussian", center = [0.2, -0.3, 0.1], width = 0.15 }]
"""


def succeed(*arguments):
    result = run(*arguments, "--quiet")
    assert result.returncode == 0, result.stderr
    return result


def test_from_s3_to_s3_with_a_kill_and_a_replacement(s3, start, tmp_path):
    spec, folder = tmp_path / "spec.toml", "s3://bucket/run [1] é"
    spec.write_text(SPEC)
    data, out = f"{folder}/data.zarr", f"{folder}/image.zarr"
    assert succeed("simulate", spec, data).stderr == ""
    local = conetomo.simulate(spec).compute()
    np.testing.assert_array_equal(xr.open_zarr(data)["cone"], local["cone"])

    command = ("reconstruct", data, out, "--size", 48)
    job = start(COMMAND, *command)
    pause_when(lambda: any("-smoothing-" in name for name in s3.find(out)), [job], job)
    with pytest.raises(conetomo.InputError, match="Another run"):
        conetomo.save(local, out, overwrite=True)
    job.kill()
    job.wait()
    with pytest.raises(conetomo.InputError, match="unfinished"):
        conetomo.open(out)
    assert "reduce" not in succeed(*command, "--workers", 2).stdout
    assert difference(conetomo.open(out)["image"], conetomo.reconstruct(local, size=48)) < 1e-3

    with pytest.raises(conetomo.InputError, match="--overwrite"):
        conetomo.reconstruct(data, size=16, output=out)
    small = conetomo.reconstruct(data, size=16, output=out, overwrite=True, shards="1MB")
    assert difference(small, conetomo.reconstruct(local, size=16)) < 1e-3
    assert small.attrs["input"] == data
    assert sorted(s3.ls(folder)) == [name.removeprefix("s3://") for name in (data, out)]
    assert not any("unfinished" in name for name in s3.find(out))

    for arguments, message in (
        (("s3://bucket/none.zarr", tmp_path / "o"), "does not exist"),
        ((data, "s3://absent/o.zarr"), "Cannot write"),
        ((data, f"{data}/inner"), "would overwrite the input"),
    ):
        with pytest.raises(conetomo.InputError, match=message):
            conetomo.reconstruct(arguments[0], output=arguments[1])


def test_a_script_leaves_no_session_open(s3, tmp_path):
    (tmp_path / "spec.toml").write_text(SPEC)
    code = """if True:
        import conetomo
        conetomo.simulate("spec.toml", output="s3://bucket/data.zarr")
        conetomo.reconstruct("s3://bucket/data.zarr", size=8, output="s3://bucket/image.zarr")
        conetomo.export("s3://bucket/image.zarr", "s3://bucket/image.ome.zarr")
        conetomo.convert("s3://bucket/data.zarr", "radon", output="s3://bucket/planes.zarr")
        print(conetomo.open("s3://bucket/image.zarr")["image"].values.shape)
    """
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True
    )
    assert (done.stdout, done.stderr) == ("(8, 8, 8)\n", "")
