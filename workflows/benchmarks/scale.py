"""Runs beyond memory, on several workers, and at a cluster's size. Needs Linux, 35 GB of disk."""

import os
import shutil
import time
from collections.abc import Iterator
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr
from common import CONETOMO, NOISE, PAPER, main, run, watched
from tables import Row

import conetomo
from conetomo.model import points

LIMIT = ("--memory-limit", "1.5GB")
RADON = """
transform = "radon"
axes = { count = 30000, half = true }
offsets = { count = 1024 }
phantom = [{ shape = "shepp-logan", center = [0.03, -0.02, 0.01], radius = 0.95 }]
"""


def _simulated(scratch: Path, spec: str, name: str = "data.zarr") -> Path:
    (scratch / "spec.toml").write_text(spec)
    run(CONETOMO, "simulate", scratch / "spec.toml", scratch / name, "-q")
    return scratch / name


def _planned(data: Path, **options: object) -> float:
    with conetomo.cluster(2, LIMIT[1], dry_run=True):
        plan = conetomo.reconstruct(data, output=data.with_name("plan"), dry_run=True, **options)
    return plan["peak_memory_a_worker"] / 1e9


def image(scratch: Path) -> Iterator[Row]:
    data, out = _simulated(scratch, RADON), scratch / "image.zarr"
    watched("reconstruct", data, out, "--size", 32)  # so that the kernels are compiled
    seconds = []
    for workers in (1, 2):
        shutil.rmtree(out)
        options = ("--size", 1024, "--bounds=-1:1", "--workers", workers, *LIMIT)
        *figures, stages = watched("reconstruct", data, out, *options)
        planned = _planned(data, size=1024, bounds=(-1, 1))
        yield f"30,000 axes into 1024³, `--workers {workers}`", *figures, planned, stages
        seconds.append(figures[0])
    yield "two workers against one", "", "", "", "", f"{seconds[0] / seconds[1]:.2f}× as fast"
    # Eight blocks meet at the centre. One block that straddles them all has no seam there.
    stored = conetomo.open(out)
    middle = stored["image"][448:576, 448:576, 448:576].values
    one = conetomo.reconstruct(data, size=128, bounds=(-1 / 8, 1 / 8), smoothing=stored.smoothing)
    apart = np.abs(middle - one.values).max() / float(stored["image"][512].max())
    yield "its middle against one block", "", "", "", "", f"differs by {apart:.1e} of the peak"


def _evict(store: Path) -> None:
    """Drop a store from the page cache."""
    os.sync()
    for path in (path for path in store.rglob("*") if path.is_file()):
        with path.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def data(scratch: Path) -> Iterator[Row]:
    if shutil.disk_usage(scratch).free < 35e9:
        raise SystemExit("This part needs 35 GB of disk. Choose a folder with --scratch.")
    tenfold = PAPER.replace('"sphere", count = 1800', '"sphere", count = 18000')
    stores = [_simulated(scratch, s + NOISE, f"{i}.zarr") for i, s in enumerate((PAPER, tenfold))]
    options = (scratch / "image.zarr", "--size", 90, "--bounds=-1:1", "--workers", 2, *LIMIT)
    watched("reconstruct", stores[0], *options)  # so that the kernels are compiled
    for name, store in zip(("2.6 GB", "26 GB"), stores, strict=True):
        _evict(store)
        *figures, stages = watched("reconstruct", store, *options)
        yield f"{name} of cone data, cold, into 90³", *figures, _planned(store, size=90), stages


def graph(scratch: Path) -> Iterator[Row]:
    """112,000 vertices × 112,000 axes × 200 angles, in chunks of 30 MB that are never written."""
    count, chunks = 112_000, (1, 37_334, 200)
    coords = {
        "vertex_position": (("vertex", "component"), points.fibonacci(count)),
        "axis_direction": (("axis", "component"), points.fibonacci(count, half=True)),
        "angle": points.midpoints(0, np.pi, 200),
    }
    values = da.empty((count, count, 200), dtype=np.float32, chunks=-1)
    huge = xr.Dataset({"cone": (("vertex", "axis", "angle"), values)}, coords, {"k": 2})
    store, encoding = scratch / "huge.zarr", {"cone": {"chunks": chunks}}
    huge.to_zarr(store, compute=False, encoding=encoding, safe_chunks=False, consolidated=False)
    nodes = {"launcher": "slurm", "jobs": 100, "workers": 32, "memory_limit": "4GB"}
    grid = {"size": 4096, "bounds": (-1, 1)}
    with conetomo.cluster(file=nodes, dry_run=True):
        for method, name in (
            ("radon", "10 TB into 4096³ on 3,200 workers: the plan"),
            ("harmonic", "the same plan for `harmonic`"),
        ):
            start, out = time.perf_counter(), scratch / "image.zarr"
            plan = conetomo.reconstruct(store, method=method, output=out, dry_run=True, **grid)
            seconds, peak = time.perf_counter() - start, plan["peak_memory_a_worker"] / 1e9
            stages = ", ".join(f"{stage['name']} {stage['tasks']}" for stage in plan["stages"])
            note = f"{plan['tasks']} tasks: {stages}; {plan['output_files']} files"
            yield name, seconds, "", "", peak, note
    start = time.perf_counter()
    lazy = conetomo.reconstruct(store, **grid).data
    built = time.perf_counter() - start
    tasks = len(dict(lazy.__dask_optimize__(lazy.dask, lazy.__dask_keys__())))
    note = f"{len(lazy.dask)} tasks; {tasks} once fused, {time.perf_counter() - start:.1f} s in all"
    yield "10 TB into 4096³: the lazy graph", built, "", "", "", note


if __name__ == "__main__":
    header = (
        "run",
        "seconds",
        "GB in all",
        "GB a worker",
        "GB planned",
        "seconds by stage, and notes",
    )
    main("scale", header, (image, data, graph))
