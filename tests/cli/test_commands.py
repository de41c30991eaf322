"""The commands, as a user runs them."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import conetomo
from support import call, error, run

SPEC = """
k = 1
units = "µm"
vertices = { shape = "circle", count = 200, radius = 10 }
axes = { count = 200 }
angles = { count = 90 }
phantom = [{ shape = "gaussian", center = [2, -3], width = 1 }]
"""


def succeed(*arguments, **options):
    result = (run if "env" in options else call)(*arguments, **options)
    assert result.returncode == 0, result.stderr
    return result


def test_from_spec_to_picture(tmp_path):
    folder = tmp_path / "données [1] a"
    folder.mkdir()
    (folder / "spec.toml").write_text(SPEC, encoding="utf-8")
    assert "simulate" in succeed("simulate", "spec.toml", "data.zarr", cwd=folder).stderr
    made = succeed(
        "reconstruct",
        "data.zarr",
        "image.zarr",
        "--size",
        "40,50",
        "--bounds=-8:8,-10:10",
        cwd=folder,
    )
    assert "backproject" in made.stderr
    assert "smoothing" in made.stdout

    image = xr.open_zarr(folder / "image.zarr")
    measured = error(image["image"], [{"shape": "gaussian", "center": [2, -3], "width": 1}], 8)
    assert measured < 0.01
    assert (image["image"].shape, image["x"].units) == ((50, 40), "µm")
    assert image.attrs["input"] == str(folder / "data.zarr")
    assert image.attrs["smoothing"] > 0

    compared = json.loads(
        succeed("compare", "image.zarr", "spec.toml", "--json", cwd=folder).stdout
    )
    assert compared["relative_l2_error"] == pytest.approx(measured, abs=2e-4)
    assert "vertex 200, axis 200, angle 90" in succeed("info", folder / "data.zarr").stdout
    succeed("plot", "image.zarr", "image.png", "--spec", "spec.toml", cwd=folder)
    assert (folder / "image.png").stat().st_size > 10_000


def test_demo(tmp_path):
    lines = succeed("demo", tmp_path / "demo").stdout.splitlines()
    paths = [Path(line.split(maxsplit=1)[1]) for line in lines[:-1]]
    assert sorted(paths) == sorted((tmp_path / "demo").iterdir())
    assert float(lines[-1].split()[-1]) < 0.15
    assert call("demo", tmp_path / "demo").returncode == 2
    # Its many axes and few angles leave that method nothing to gain.
    assert "harmonic" not in conetomo.info(tmp_path / "demo/image.zarr").get("suggestion", "")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["none.zarr", "out.zarr"], "does not exist"),
        (["flat.zarr", "flat.zarr", "--overwrite"], "would overwrite the input"),
        (["flat.zarr", "out.zarr", "--size", "big"], "--size takes"),
        (["flat.zarr", "out.zarr", "--bounds=1,2"], "--bounds takes"),
        (["flat.zarr", "out.zarr", "--workers", "0"], "--workers must be"),
        (["flat.zarr", "out.zarr", "--memory-limit", "lots"], "--memory-limit must be"),
        (["flat.zarr", "out.zarr", "--workers", "1", "--scheduler", "x"], "one or the other"),
        (["flat.zarr"], "Missing argument"),
    ],
)
def test_bad_input_exits_with_2_and_a_short_message(flat_store, arguments, message):
    result = call("reconstruct", *arguments, cwd=flat_store.parent)
    assert (result.returncode, result.stdout) == (2, "")
    assert message in result.stderr
    assert "Traceback" not in result.stderr
    assert list(flat_store.parent.iterdir()) == [flat_store]


def test_a_corrupt_chunk_fails_without_a_traceback(flat_store):
    (flat_store / "cone/c/0/0/0").write_bytes(b"rubbish" * 10)
    result = run("reconstruct", flat_store, flat_store.with_name("out.zarr"), "-q")
    assert result.returncode in (1, 2)
    assert result.stderr.startswith("Error: ")
    assert result.stderr.count("\n") == 1


def test_help_loads_no_numerical_library():
    command = [sys.executable, "-X", "importtime", "-m", "conetomo", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.split("|")[-1].strip() for line in result.stderr.splitlines()}
    assert "reconstruct" in result.stdout
    assert "typer" in loaded
    assert not loaded & {"numpy", "numba", "dask", "xarray", "zarr", "pydantic"}


@pytest.mark.system
def test_it_runs_where_no_cache_can_be_written(flat_store, tmp_path):
    """Files stand where the cache folders would be made, which stops even the superuser."""
    package = tmp_path / "site" / "conetomo"
    shutil.copytree(Path(conetomo.__file__).parent, package, ignore=lambda *_: ["__pycache__"])
    for folder in [package, *(path for path in package.rglob("*") if path.is_dir())]:
        (folder / "__pycache__").touch()
    blocked = str(package / "__pycache__")
    env = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    env |= {"PYTHONPATH": str(package.parent), "HOME": blocked, "XDG_CACHE_HOME": blocked}
    succeed("reconstruct", flat_store, tmp_path / "out.zarr", env=env)
    expected = conetomo.reconstruct(flat_store).values
    np.testing.assert_allclose(xr.open_zarr(tmp_path / "out.zarr")["image"], expected, atol=1e-5)


@pytest.mark.system
def test_threads_compile_from_a_cold_cache(tmp_path):
    """Two chunks start at once. awkward, which uproot brings, extends Numba as they do."""
    spec = SPEC.replace('"gaussian"', '"ball"').replace("width", "radius")
    (tmp_path / "spec.toml").write_text(spec, encoding="utf-8")
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    succeed("simulate", "spec.toml", "data.zarr", cwd=tmp_path, env=env)
    assert conetomo.open(tmp_path / "data.zarr")["cone"].max() > 1
