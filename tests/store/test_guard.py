"""No path that a command writes may touch one that it reads, or another that it writes."""

import itertools
import shutil

import numpy as np
import pytest
import typer.main

import conetomo
from conetomo import InputError
from conetomo.cli.commands import app
from support import ball, call, cone_spec, crystal, event_spec, photon_spec

SPEC = """
k = 1
vertices = { shape = "circle", count = 32 }
axes = { count = 30 }
angles = { count = 30 }
phantom = [{ shape = "disk", center = [0.1, 0.2], radius = 0.4 }]
"""
CAMERA = """
scatterer = [{ center = [0, 0, -80], size = [90, 90, 2] }]
absorber = [{ center = [0, 0, -200], size = [90, 90, 20] }]
"""
EVENT = "SE\nET CO\nTI 1\nCE 344 1 20 1\nCD 1 0 -10 0 0 0 1 0 -30 0 0 0 0 0 0 0 0 0\n"
# An input starts with <, and an output with >. Text files have a picture's ending, to tempt `plot`.
COMMANDS = [
    "demo >folder",
    "simulate <spec.svg >out.zarr",
    "reconstruct <data.zarr >out.zarr --size 8 --keep-profiles >profiles.zarr",
    "reconstruct <events.zarr >out.zarr --size 4 --sensitivity <camera.svg",
    "reconstruct <events.zarr >out.zarr --size 4 --bounds=-9:9 --sensitivity <solid.zarr",
    "reconstruct <events.zarr >out.zarr --size 4 --bounds=-9:9 --attenuation <solid.zarr",
    "import <all.tra >out.zarr",
    "import <all.tra >out.zarr --camera <camera.svg --orientation <turns.svg",
    "arm <events.zarr --source 0,0,0 --plot >out.png",
    "sources <point.zarr --sky --plot >out.png --csv >out.csv",
    "measure <found.zarr <regions.toml --events <events.zarr --plot >out.png --csv >out.csv",
    "calibrate <point.zarr >out.toml --source 0,0,90 --plot >out.png",
    "import <radon.npy >out.zarr --dims axis,offset --axes <axes.svg --offsets <offsets.npy",
    "export <image.tif >out.tif",
    "export <image.zarr >out.ome.zarr",
    "plot <image.tif >out.png --spec <spec.svg",
    "plot <image.zarr >out.png",
    "check <spec.svg --plot >out.png",
    "check <data.zarr --plot >out.png",
    "convert <data.zarr >out.zarr --to radon",
    "project <image.tif >out.zarr --like <spec.svg",
    "project <image.zarr >out.zarr --like <data.zarr --bounds=-1:1",
]


@pytest.fixture(scope="module")
def _inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    texts = {"spec.svg": SPEC, "camera.svg": CAMERA, "part.tra": EVENT, "all.tra": "IN part.tra\n"}
    for name, text in (
        texts | {"axes.svg": "1 0\n0 1\n0.6 0.8\n", "turns.svg": "OG 0 0 90 30 0\n"}
    ).items():
        (folder / name).write_text(text)
    np.save(folder / "radon.npy", np.ones((3, 9)))
    np.save(folder / "offsets.npy", np.linspace(-1, 1, 9))
    data = conetomo.simulate(folder / "spec.svg", output=folder / "data.zarr")
    conetomo.export(
        conetomo.reconstruct(data, size=8, output=folder / "image.zarr"), folder / "image.tif"
    )
    conetomo.simulate(event_spec(50), output=folder / "events.zarr")
    conetomo.reconstruct(folder / "events.zarr", size=4, output=folder / "found.zarr")
    (folder / "regions.toml").write_text('region = [{ shape = "ball", radius = 99 }]')
    point = photon_spec([ball([0, 0, 90], 0.1)], 1.5e6, 662, crystal())
    conetomo.simulate(point, output=folder / "point.zarr")
    solid = conetomo.reconstruct(conetomo.simulate(cone_spec(3, 1, 50, 50, 20)), size=4)
    conetomo.save(
        (0 * solid + 0.01).assign_coords({d: 20 * solid[d] for d in "xyz"}), folder / "solid.zarr"
    )
    return folder


@pytest.fixture
def folder(_inputs, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(_inputs, tmp_path / "inputs"))
    # The report's cluster takes seconds to start, and has no part in the guard.
    monkeypatch.setattr("conetomo.api.report.active_client", lambda: True)
    monkeypatch.setattr("distributed.performance_report", fake_report)
    return tmp_path / "inputs"


def fake_report(name, mode):
    return open(name, "w")


def contents(folder):
    return {
        path: path.read_bytes()
        for path in folder.rglob("*")
        if path.is_file() and not path.is_symlink()
    }


def options_of(name):
    return {flag for p in typer.main.get_command(app).commands[name].params for flag in p.opts}


def test_every_command_that_writes_is_tried():
    names = typer.main.get_command(app).commands
    assert {n for n in names if "--overwrite" in options_of(n)} == {c.split()[0] for c in COMMANDS}


@pytest.mark.parametrize("command", COMMANDS)
def test_no_output_touches_another_path(command, folder):
    words, before = command.split(), contents(folder)
    if "--report" in options_of(words[0]):
        words += ["--report", ">report.html"]
    paths = [word for word in words if word[0] in "<>"] + ["<part.tra"] * ("<all.tra" in words)
    for output, other in itertools.permutations(paths, 2):
        if output[0] == "<" or ">folder" in (output, other):
            continue
        (folder / "link").symlink_to(other[1:])
        for target in (other[1:], "link", f"{other[1:]}/{output[1:]}", f"x/../{other[1:]}"):
            given = [target if word == output else word.lstrip("<>") for word in words]
            assert call(*given, "--overwrite").returncode == 2, given
            assert contents(folder) == before, given
        (folder / "link").unlink()
    result = call(*(word.lstrip("<>") for word in words))
    assert result.returncode == 0, result.stderr


def test_a_report_cannot_replace_a_file_of_the_demo_or_the_cluster_s(folder):
    assert "overwrite each other" in call("demo", ".", "--report", "spec.toml").stderr
    (folder / "c.toml").write_text('launcher = "slurm"\nmemory_limit = "1GB"\n')
    options = ("--cluster", "c.toml", "--report", "c.toml", "--overwrite")
    assert "would overwrite the input" in call("simulate", "spec.svg", "o", *options).stderr


def test_python_s_functions_are_guarded_too(folder):
    before = contents(folder)
    with pytest.raises(InputError, match="would overwrite the input"):
        conetomo.plot("image.tif", "image.tif", overwrite=True)
    with pytest.raises(InputError, match="would overwrite the input"):
        conetomo.plot(conetomo.open("image.zarr")["image"], "image.zarr/p.png")
    with (
        pytest.raises(InputError, match="would overwrite the input"),
        conetomo.report("spec.svg", overwrite=True),
    ):
        conetomo.simulate("spec.svg")
    assert contents(folder) == before


def test_a_report_s_block_may_reuse_its_own_paths(folder):
    with conetomo.report("report.html"):
        conetomo.reconstruct("data.zarr", size=8, output="a.zarr")
        conetomo.simulate("spec.svg", output="data.zarr", overwrite=True)
    assert (folder / "report.html").exists()
