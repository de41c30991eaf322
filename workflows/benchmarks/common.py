"""What the benchmarks share: timing, specs, and a table of results."""

import argparse
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path

CONETOMO = str(Path(sys.executable).with_name("conetomo"))

Row = Sequence[object]

# The paper's 3D case, moved off the z axis so that its values do not repeat and compress.
PAPER = """
k = 2
vertices = { shape = "sphere", count = 1800 }
axes = { count = 1800 }
angles = { count = 200 }
phantom = [{ shape = "ball", center = [0.1, -0.15, 0.2], radius = 0.5 }]
"""
NOISE = 'noise = { kind = "gaussian", level = 0.05 }'


def run(*command: object) -> None:
    subprocess.run([str(word) for word in command], check=True, stdout=subprocess.DEVNULL)


def python(code: str) -> None:
    run(sys.executable, "-W", "ignore", "-c", code)


def medians(*jobs: Callable[[], object], repeats: int = 3) -> list[float]:
    """Each job's median seconds. The jobs take turns, after one round that warms the caches."""
    seconds: list[list[float]] = [[] for _ in jobs]
    for _ in range(repeats + 1):
        for job, times in zip(jobs, seconds, strict=True):
            start = time.perf_counter()
            job()
            times.append(time.perf_counter() - start)
    return [statistics.median(times[1:]) for times in seconds]


def main(header: Row, parts: Mapping[str, Callable[[Path], Iterable[Row]]]) -> None:
    """Run the parts named on the command line, or all, and print their rows as Markdown."""
    parser = argparse.ArgumentParser(description=sys.modules["__main__"].__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of: {', '.join(parts)}")
    parser.add_argument("--scratch", type=Path, help="where to put the stores for a while")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"no such part: {', '.join(unknown)}")
    _print(header)
    _print(["---"] * len(header))
    for name in arguments.parts or parts:
        with tempfile.TemporaryDirectory(dir=arguments.scratch) as scratch:
            for row in parts[name](Path(scratch)):
                _print(row)


def _print(row: Row) -> None:
    cells = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row)
    print("|", " | ".join(cells), "|", flush=True)
