"""`tv` on workers, `harmonic` with limited angles, and ellipsoids. Needs 8 GB of disk."""

import subprocess
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import psutil
from common import CONETOMO, NOISE, PAPER, main, medians, run, watched
from tables import Row

import conetomo

ELLIPSOID = PAPER.replace('"ball"', '"ellipsoid"').replace(
    "radius = 0.5", "radii = [0.6, 0.5, 0.4], rotation = [20, 30, 40]"
)


def _simulate(scratch: Path, name: str, spec: str) -> Path:
    (scratch / "spec.toml").write_text(spec)
    run(CONETOMO, "simulate", scratch / "spec.toml", scratch / name, "--overwrite", "-q")
    return scratch / name


def _apart(store: Path, reference: Path) -> float:
    image, expected = (conetomo.open(path)["image"].values for path in (store, reference))
    return float(np.linalg.norm(image - expected) / np.linalg.norm(expected))


def tv(scratch: Path) -> Iterator[Row]:
    data = _simulate(scratch, "data", PAPER + NOISE)

    def command(name: str, *options: object, size: int = 256) -> tuple[object, ...]:
        grid = ("--size", size, "--bounds=-1:1")
        return "reconstruct", data, scratch / name, "--method", "tv", *grid, *options

    watched(*command("process", "--iterations", 1, size=16))  # so that the kernels are compiled
    base, memory, *_ = watched(*command("process"))
    work, _, largest, _ = watched(*command("small", "--workers", 2, "--memory-limit", "1GB"))
    note = f"differs by {_apart(scratch / 'small', scratch / 'process'):.1e}"
    name = f"`tv` on two workers of 1 GB, which reach {largest:.2f} GB"
    yield name, work, f"one process, which reaches {memory:.1f} GB", base, note

    two = watched(*command("2", "--workers", 2))[0]
    note = f"{two / base:.2f}; differs by {_apart(scratch / '2', scratch / 'process'):.1e}"
    yield "`tv` on two workers", two, "one process with two threads", base, note

    again = (CONETOMO, *command("killed", "--workers", 2, "-q"))
    with psutil.Popen(list(map(str, again)), stdout=subprocess.DEVNULL) as job:
        time.sleep(0.7 * two)
        if job.poll() is not None:
            raise SystemExit("The run ended before its kill.")
        for process in (job, *job.children(recursive=True)):
            process.kill()
    start = time.perf_counter()
    run(*again)
    rest = time.perf_counter() - start
    note = f"{rest / two:.2f}; differs by {_apart(scratch / 'killed', scratch / '2'):.1g}"
    yield "`tv` again, after a kill at 70%", rest, "a whole run", two, note


def harmonic(scratch: Path) -> Iterator[Row]:
    forward = PAPER.replace("count = 200", "count = 70, max = 63")
    options = (scratch / "image", "--method", "harmonic", "--size", 90, "--bounds=-1:1")
    for kind, noise in (("exact", ""), ("noisy", NOISE)):
        stores = [_simulate(scratch, f"{i}", s + noise) for i, s in enumerate((forward, PAPER))]
        work, base = medians(*(partial(watched, "reconstruct", s, *options) for s in stores))
        yield f"`harmonic`, {kind}, angles below 63°", work, "all angles", base, work / base


def ellipsoid(scratch: Path) -> Iterator[Row]:
    work, base = medians(
        *(partial(_simulate, scratch, "data", spec) for spec in (ELLIPSOID, PAPER))
    )
    yield "`simulate`, an ellipsoid", work, "a ball", base, work / base


if __name__ == "__main__":
    header = ("work", "seconds", "baseline", "seconds", "outcome")
    main("large", header, (tv, harmonic, ellipsoid))
