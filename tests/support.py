"""Specs, and a measure of error that does not use the package's own."""

import contextlib
import io
import os
import socket
import subprocess
import sys
import threading
import time
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import settings

import conetomo
from conetomo.cli.main import main
from conetomo.store import run as runs

COMMAND = str(Path(sys.executable).with_name("conetomo"))

# Event files from other projects, which are not part of this one.
EVENT_FILES = Path(
    os.environ.get("CONETOMO_EVENT_FILES", Path(__file__).parents[2] / "shared/data/events")
)
needs_event_files = pytest.mark.skipif(
    not EVENT_FILES.is_dir(), reason="the sample event files are absent; see docs/development.md"
)
PENELOPE = EVENT_FILES.with_name("penelope")
needs_penelope = pytest.mark.skipif(
    not PENELOPE.is_dir(), reason="the events from PENELOPE are absent; see docs/development.md"
)


def seeded(examples):
    """For a property-based test, which then draws the same examples in every run."""
    return settings(max_examples=examples, derandomize=True, deadline=None, database=None)


def gaussians(ndim, width=0.1):
    return [
        {"shape": "gaussian", "center": [0.25, -0.3, 0.1][:ndim], "width": width},
        {"shape": "gaussian", "center": [-0.3, 0.1, -0.25][:ndim], "width": width, "density": 0.6},
    ]


def cone_spec(ndim, k, vertices, axes, angles, phantom=None, **more):
    return {
        "k": k,
        "vertices": {"shape": "circle" if ndim == 2 else "sphere", "count": vertices},
        "axes": {"count": axes},
        "angles": {"count": angles},
        "phantom": phantom or gaussians(ndim),
        **more,
    }


def beam_spec(k, vertices, rays, phantom, **more):
    counts = {"vertices": vertices, "directions": {"count": rays}}
    return {"transform": "beam", "k": k, **counts, "phantom": phantom, **more}


def simulated(spec):
    return conetomo.simulate(spec).compute()


def density(phantom, points):
    """Balls and Gaussians at points (..., component)."""
    total = np.zeros(points.shape[:-1])
    for body in phantom:
        distance2 = ((points - body["center"]) ** 2).sum(axis=-1)
        if body["shape"] == "gaussian":
            total += body.get("density", 1) * np.exp(-distance2 / (2 * body["width"] ** 2))
        else:
            total += body.get("density", 1) * (distance2 <= body["radius"] ** 2)
    return total


def error(image, phantom, fine=3):
    """The relative L2 error against voxel means, within 0.95 of the grid's centre."""
    axes = [image[name].values for name in image.dims]
    points = np.stack(np.meshgrid(*axes, indexing="ij")[::-1], axis=-1)
    step = np.array([x[1] - x[0] for x in axes[::-1]])
    shifts = (np.array(list(np.ndindex((fine,) * image.ndim))) + 0.5) / fine - 0.5
    truth = sum(density(phantom, points + shift * step) for shift in shifts) / len(shifts)
    middle = points.reshape(-1, image.ndim).mean(axis=0)
    inside = np.linalg.norm((points - middle) / (step * image.shape[::-1] / 2), axis=-1) <= 0.95
    return np.linalg.norm((image.values - truth)[inside]) / np.linalg.norm(truth[inside])


def spec_error(spec, size, bounds=(-1, 1), **options):
    image = conetomo.reconstruct(conetomo.simulate(spec), size=size, bounds=bounds, **options)
    return error(image.compute(), spec["phantom"])


def difference(a, b):
    a, b = np.asarray(a, float), np.asarray(b, float)
    return np.linalg.norm(a - b) / np.linalg.norm(b)


def run(*arguments, **options):
    """Run the installed command."""
    command = [COMMAND, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=240, **options)


def files_in(folder):
    """Each file below a folder, with the time at which it was written."""
    return {p: p.stat().st_mtime_ns for p in Path(folder).rglob("*") if p.is_file()}


def call(*arguments, cwd="."):
    """The same within this process, which spares the imports."""
    out, err = io.StringIO(), io.StringIO()
    with (
        mock.patch("sys.argv", ["conetomo", *map(str, arguments)]),
        mock.patch("conetomo.cli.main._prepare_process"),
        contextlib.chdir(cwd),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
        warnings.catch_warnings(),
        pytest.raises(SystemExit) as stop,
    ):
        main()
    return subprocess.CompletedProcess(arguments, stop.value.code, out.getvalue(), err.getvalue())


def wait_for(condition, process=None, seconds=120):
    """Poll until the condition gives something, which must be before the process ends."""
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        with contextlib.suppress(OSError):
            if found := condition():
                return found
        assert process is None or process.poll() is None, process.communicate()[1]
        time.sleep(0.003)
    raise TimeoutError


def pause_when(condition, processes, job):
    """Run the processes in short steps, so that they cannot outrun a slow look at their work."""

    def step():
        for process in processes:
            process.resume()
        time.sleep(0.05)
        for process in processes:
            process.suspend()
        return condition()

    wait_for(step, job)


class Stopped(BaseException):
    pass


def stop_at(iteration):
    """A callback that ends a run as a kill would."""

    def callback(state):
        if state.iteration == iteration:
            raise Stopped

    return callback


def stop(action, folder, after, error=Stopped):
    """Run until so many blocks have been written into a folder with that word in its name."""
    real, lock, count = runs._write, threading.Lock(), 0

    def write(home, *arguments):
        nonlocal count
        with lock:
            count += folder in Path(str(home.folder)).name
            if count > after:
                raise error
        return real(home, *arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(runs, "_write", write)
        with pytest.raises((Stopped, OSError)):
            action()


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def chunks_in(folder):
    return {path: at for path, at in files_in(folder).items() if path.suffix != ".partial"}


def same_image(path, expected):
    """To the tolerance at which blocks of different sizes agree."""
    return abs(conetomo.open(path)["image"].values - expected).max() < 2e-3 * expected.max()


CAMERA = {
    "scatterer": [
        {"center": [0, 0, -80], "size": [90, 90, 2]},
        {"center": [5, 0, -100], "size": [80, 90, 4]},
    ],
    "absorber": [{"center": [0, 10, -200], "size": [250, 200, 30]}],
}


# The second is twice as strong, and much farther from the camera.
SOURCES = np.array([[20.0, -15, -20], [-45, 40, 20]])


def event_spec(count, phantom=None, **camera):
    balls = [
        {"shape": "ball", "center": c.tolist(), "radius": 5, "density": i + 1}
        for i, c in enumerate(SOURCES)
    ]
    return {
        "transform": "events",
        "events": {"count": count, "energy": 364},
        "camera": CAMERA | camera,
        "phantom": phantom or balls,
    }


def plain_matrix(events, grid, sigma, k, klein_nishina, distance):
    """The formula, at every voxel, from angles and in double precision; and it without the
    Gaussian.
    """
    voxels = np.stack(np.meshgrid(*grid.centers()[::-1], indexing="ij")[::-1], -1).reshape(-1, 3)
    rows = []
    for event in events:
        offset, axis, angle = voxels - event[:3], event[3:6], event[6]
        r = np.linalg.norm(offset, axis=1)
        theta = np.arccos(offset @ axis / r)
        outward = (offset / r[:, None] - np.outer(np.cos(theta), axis)) / np.sin(theta)[:, None]
        normal = np.cos(angle) * outward - np.sin(angle) * axis
        apart, along = r * np.sin(theta - angle), r * np.cos(theta - angle)
        r = np.maximum(along, grid.spacing.min() / np.sqrt(6))
        width = np.sqrt((sigma * r) ** 2 + ((normal * grid.spacing) ** 2).sum(axis=1) / 6)
        gaussian = np.exp(-0.5 * (apart / width) ** 2) - np.exp(-4.5)
        row = (along > 0) * r / width
        if klein_nishina:
            theta = angle + np.arctan(np.clip(apart / r, -0.2, 0.2))
            ratio = 1 / (1 + event[7] / 510.999 * (1 - np.cos(theta)))
            row *= ratio**2 * (ratio + 1 / ratio - np.sin(theta) ** 2) / 2
        row *= (r / distance) ** (k - 2)
        rows.append([row * np.maximum(gaussian, 0), row])
    return np.array(rows).transpose(1, 0, 2)


SILICON = {
    "material": "Si",
    "energy_resolution": [[30, 1.5], [662, 1.5]],
    "position_resolution": 1.0,
    "threshold": 10,
}
STACK = {
    "min_distance": 3,
    "scatterer": [
        {"center": [0, 0, -100 - 10 * i], "size": [90, 90, 2], **SILICON} for i in range(7)
    ],
    "absorber": [
        {
            "center": [0, 0, -250],
            "size": [280, 210, 30],
            "material": "LaBr3",
            "energy_resolution": [[122, 8], [662, 20]],
            "position_resolution": 2.0,
        }
    ],
}


def crystal(size=(40, 40, 15), center=(0, 0, 0), **keys):
    """One box of CZT in both roles."""
    box = {"center": list(center), "size": list(size), "material": "CZT", "threshold": 15}
    box |= {"energy_resolution": [[60, 3], [662, 6]], "position_resolution": 0.5, **keys}
    return {"min_distance": 3, "scatterer": [box], "absorber": [box]}


def about_y(degrees):
    c, s = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return [[c, 0, s], [0, 1, 0], [-s, 0, c]]


def ball(center, radius, density=1, **keys):
    return {"shape": "ball", "center": list(center), "radius": radius, "density": density, **keys}


def photon_spec(phantom, photons, energy=364, camera=STACK, medium=None, **events):
    spec = {"transform": "events", "camera": camera, "phantom": phantom}
    spec["events"] = {"photons": photons, "energy": energy, **events}
    return spec | ({"medium": medium} if medium else {})


def arm_values(events, source):
    """In degrees."""
    rays = np.asarray(source) - events["vertex_position"].values
    cosines = (rays * events["axis_direction"].values).sum(1) / np.linalg.norm(rays, axis=1)
    return np.degrees(np.arccos(cosines.clip(-1, 1)) - events["angle"].values)


def hit_table(events):
    """The two hits of each simulated event, as a user's file would have them."""
    first, deposit = events["vertex_position"].values, events["first_deposit"].values
    second = first - events["axis_direction"].values * events["lever"].values[:, None]
    hits = np.column_stack([first, deposit, second, events["deposited_energy"] - deposit])
    return pd.DataFrame(hits, columns=["x1", "y1", "z1", "e1", "x2", "y2", "z2", "e2"])


def klein_nishina_mm2(energy, cosine):
    """Of one electron, for a steradian."""
    left = 1 / (1 + energy / 510.999 * (1 - cosine))
    return 2.81794e-12**2 / 2 * left**2 * (left + 1 / left - 1 + cosine**2)


class Cauchy:
    """A user's prior: log(1 + d²) of the difference d from the voxel `halo` ahead on each axis."""

    def __init__(self, weight, halo=1):
        self.weight, self.halo = weight, halo

    def __call__(self, block):
        values, gradient = np.zeros((2, *block.shape))
        for axis in range(block.ndim):
            f, v, g = (np.moveaxis(array, axis, 0) for array in (block, values, gradient))
            d = f[self.halo :] - f[: -self.halo]
            v[: -self.halo] += self.weight * np.log1p(d * d)
            g[: -self.halo] -= (slope := 2 * self.weight * d / (1 + d * d))
            g[self.halo :] += slope
        return values, gradient


def radon_of(blobs, axes, offsets):
    """Radon data of Gaussians, in closed form."""
    values = 0
    for blob in blobs:
        width, apart = blob["width"], offsets - (axes @ blob["center"])[:, None]
        peak = blob.get("density", 1) * (width * np.sqrt(2 * np.pi)) ** (axes.shape[1] - 1)
        values = values + peak * np.exp(-(apart**2) / (2 * width**2))
    coords = {"axis_direction": (("axis", "component"), axes), "offset": offsets}
    return xr.Dataset({"radon": (("axis", "offset"), values)}, coords)
