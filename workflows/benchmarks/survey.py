"""A walk through a hall, and continuous spectra, on events from PENELOPE. See real.py."""

import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr
from common import CONETOMO, main, run
from errors import AMBIENT, CONTINUUM
from events import _numpy_loop
from penelope import CUBE, STACK, box
from real import FAR, SCENES, _calibrated, camera_of, hits_of, imported
from scipy.spatial.transform import Rotation
from tables import Row

import conetomo
from conetomo.model.sky import unit_vectors

HALL = {"size": (80, 60, 30), "bounds": [(0, 8000), (0, 6000), (0, 3000)]}
# Each has its place, its line, and its photons a second.
SOURCES = [
    ((1530, 4860, 740), 662, 2.4e7),
    ((6410, 1130, 1980), 662, 1.5e7),
    ((4270, 5520, 420), 356, 1.8e7),
]
SECONDS, STOPS, HEADER = 300, 900, "x1,y1,z1,e1,x2,y2,z2,e2,time"
_SHARE = sum(own[2] for own in CONTINUUM)
# In both, 70% of the photons are in the continuum.
FAR_SPECTRUM = [(a, b, 0.7 * s / _SHARE) for a, b, s in CONTINUUM] + [
    (511, 511, 0.1),
    (1275, 1275, 0.2),
]
_STEPS = np.linspace(1000, 7000, 31)
_FALLS = -np.diff(np.exp(-_STEPS / 2000))
PROMPT = [*zip(_STEPS, _STEPS[1:], 0.7 * _FALLS / _FALLS.sum(), strict=False)]
PROMPT += [(4440, 4440, 0.2), (6130, 6130, 0.1)]


def walk(times: np.ndarray) -> tuple[np.ndarray, Rotation]:
    """The camera's places in mm, and how it is turned. It sways as it is carried."""
    t = 2 * np.pi * times / SECONDS
    places = [
        4000 + 3200 * np.sin(5 * t),
        3000 + 2100 * np.sin(7 * t + 1),
        1300 + 200 * np.sin(23 * t),
    ]
    turns = [9 * t + np.sin(31 * t), 0.6 * np.sin(17 * t), 1.2 + 0.3 * np.sin(41 * t)]
    return np.transpose(places), Rotation.from_euler("ZYX", np.transpose(turns))


def hall_hits(scratch: Path) -> np.ndarray:
    """Rows of two hits and the time. PENELOPE sees each source from each of the walk's stops."""
    times, found = (np.arange(STOPS) + 0.5) * SECONDS / STOPS, []
    places, turns = walk(times)
    for number, (place, energy, rate) in enumerate(SOURCES):
        seen = [box(at, share=1 / STOPS) for at in turns.inv().apply(place - places).tolist()]
        hits = hits_of(f"hall {number}", scratch, (CUBE, seen, energy, rate * SECONDS))
        found.append(np.column_stack([hits[:, :8], times[hits[:, 8].astype(int)]]))
    ambient = hits_of("ambient", scratch, AMBIENT)[:, :8]
    found.append(
        np.column_stack([ambient, np.random.default_rng(0).uniform(0, SECONDS, len(ambient))])
    )
    return (hits := np.vstack(found))[np.argsort(hits[:, 8])]


def _surveyed(scratch: Path) -> xr.Dataset:
    times = np.linspace(0, SECONDS, 30 * SECONDS + 1)
    places, turns = walk(times)
    np.savetxt(scratch / "walk.txt", np.column_stack([times, places / 1000, turns.as_quat()]))
    np.savetxt(scratch / "hits.csv", hall_hits(scratch), "%.4f", ",", header=HEADER, comments="")
    how = {"camera": camera_of(CUBE), "energy": [356, 662], "window": "3%", "overwrite": True}
    return conetomo.import_events(
        scratch / "hits.csv", scratch / "hall.zarr", track=scratch / "walk.txt", **how
    )


def _of_the_sources(image: xr.DataArray) -> str:
    points = np.stack(np.meshgrid(image.z, image.y, image.x, indexing="ij")[::-1], axis=-1)
    misses, ratios = [], []
    for place, line, rate in SOURCES:
        own = image.sel(line=line).values * (np.linalg.norm(points - place, axis=-1) < 500)
        misses.append(np.linalg.norm((own[..., None] * points).sum((0, 1, 2)) / own.sum() - place))
        ratios.append(own.sum() / rate)
    return _listed(misses, ratios)


def _listed(misses: list[float], ratios: list[float]) -> str:
    return (
        f"{', '.join(f'{x:.0f}' for x in misses)} mm off; {', '.join(f'{x:.2f}' for x in ratios)}"
    )


def hall(scratch: Path) -> Iterator[Row]:
    events = _surveyed(scratch)
    scene, image = f"a hall, {events.sizes['event']:,} events", conetomo.reconstruct(events, **HALL)
    yield scene, "MLEM: centroids; activities within 0.5 m", _of_the_sources(image.compute())
    found = conetomo.reconstruct(events, method="map", **HALL).compute()
    yield scene, "`map`: the same", _of_the_sources(found)
    found = conetomo.sources(events, bounds=HALL["bounds"])
    places = np.array([[own[axis] for axis in "xyz"] for own in found])
    apart = np.array([np.linalg.norm(places - place, axis=1) for place, _, _ in SOURCES])
    ratios = [
        found[i]["activity"] / own[2] for i, own in zip(apart.argmin(1), SOURCES, strict=True)
    ]
    yield (
        scene,
        "`sources`: the same",
        f"{len(found)} sources; {_listed(apart.min(axis=1), ratios)}",
    )


def speed(scratch: Path) -> Iterator[Row]:
    events, seconds = _surveyed(scratch), {}
    conetomo.reconstruct(events, iterations=1, **HALL)  # compiles
    grid = ("--size", "80,60,30", "--bounds=0:8000,0:6000,0:3000", "-q")
    for name in ("auto", "exact"):
        start = time.perf_counter()
        run(
            CONETOMO,
            "reconstruct",
            scratch / "hall.zarr",
            scratch / f"{name}.zarr",
            "--projector",
            name,
            *grid,
        )
        seconds[name] = time.perf_counter() - start
    dense = 20 * events.sizes["event"] * _numpy_loop() * np.prod(HALL["size"]) / (81 * 81 * 41)
    ours, exact = (conetomo.open(scratch / f"{name}.zarr")["image"].values for name in seconds)
    scene = f"a hall, {events.sizes['event']:,} events"
    result = (
        f"{seconds['auto']:.0f} s; {dense / seconds['auto']:.0f}× faster than NumPy's dense loop"
    )
    yield scene, "the whole command, of 20 iterations", result
    difference = np.linalg.norm(ours - exact) / np.linalg.norm(exact)
    result = f"{seconds['exact']:.0f} s; the images differ by {difference:.3f}"
    yield scene, "the same with `--projector exact`", result


def _fractions(spectrum: list, edges: list[float]) -> np.ndarray:
    low, high, shares = np.transpose(spectrum)
    below = np.clip((np.array(edges)[:, None] - low) / np.maximum(high - low, 1e-9), 0, 1)
    return np.diff(below @ shares)


def far(scratch: Path) -> Iterator[Row]:
    hits = hits_of("far continuum", scratch, (CUBE, [box(FAR.tolist())], FAR_SPECTRUM, 8e10))
    events = imported(scratch, "far", hits, camera=camera_of(CUBE), energy="200:1400")
    scene, whole = "a far continuum with two lines", 8e10 / (4 * np.pi * (FAR @ FAR) / 100)
    for label, bins in (("six bins", None), ("three bands", [200, 450, 900, 1400])):
        sky = conetomo.reconstruct(events, sky=True, energy_bins=bins).compute()
        near = unit_vectors(sky.longitude, sky.latitude) @ FAR > np.linalg.norm(FAR) * np.cos(0.35)
        (found, *_) = conetomo.sources(events, sky=True, energy_bins=bins)
        fluxes = {
            "MLEM, within 20°": sky.values[:, near].sum(1),
            "`sources`": found["spectrum"]["flux"],
        }
        for name, own in fluxes.items():
            ratios = own / (whole * _fractions(FAR_SPECTRUM, sky.energy_bins))
            yield scene, f"{name}: the flux in {label}", ", ".join(f"{x:.2f}" for x in ratios)


def prompt(scratch: Path) -> Iterator[Row]:
    hits = hits_of("prompt", scratch, (STACK, SCENES["beam"][1], PROMPT, 2e7))
    fitted = _calibrated(scratch, "fast point", hits_of("fast point", scratch))
    grid = {"size": (60, 16, 20), "bounds": [(-80, 40), (-11, 21), (-20, 20)]}
    events = imported(scratch, "prompt", hits, camera=fitted, energy="1000:7000")
    for method in ("mlem", "map"):
        image = conetomo.reconstruct(events, method=method, **grid)
        (row,) = conetomo.measure(image, along="x")
        ends = f"{row['falls_to_50'] - 20:+.1f} ± {row['falls_to_50_error']:.1f} mm"
        ratios = np.array(row["spectrum"]["total"]) / (2e7 * _fractions(PROMPT, image.energy_bins))
        scene = "prompt gammas from a line, after `calibrate`"
        yield scene, f"`{method}`: the far end; the total", f"{ends}; {row['total'] / 2e7:.2f}"
        yield scene, f"`{method}`: each bin", ", ".join(f"{x:.2f}" for x in ratios)


if __name__ == "__main__":
    warnings.simplefilter("ignore", conetomo.DataWarning)
    main("survey", ("scene", "what", "result"), (hall, speed, far, prompt), keys=2)
