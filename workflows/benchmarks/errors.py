"""Stated errors against the scatter over repeated runs, on events from PENELOPE. See real.py."""

import itertools
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from activity import BALLS
from common import main, medians
from matplotlib.figure import Figure
from penelope import CUBE, STACK, box
from real import FAR, FRONT, SCENES, camera_of, hits_of, imported
from tables import ROOT, Row

import conetomo
from conetomo.model.points import fibonacci
from conetomo.model.sky import unit_vectors

EDGES = np.geomspace(200, 1400, 41)
CONTINUUM = [(a, b, a**-0.5 - b**-0.5) for a, b in itertools.pairwise(EDGES)]
AMBIENT = (
    CUBE,
    [box(at, share=1 / 400) for at in (3000 * fibonacci(400)).tolist()],
    CONTINUUM,
    8e10,
)
# The part of it that can pass a window round the line.
HARD = (*AMBIENT[:2], [own for own in CONTINUUM if own[1] > 600], 9e10)
BRIGHT = (CUBE, [box(FAR.tolist())], 662, 5e10)
MANY_BALLS = (*SCENES["balls"][:3], 1.8e8)
REGIONS = [{"shape": "ball", "center": b["center"], "radius": b["radius"] + 5} for b in BALLS]
REGIONS += [{"shape": "ball", "center": BALLS[0]["center"], "radius": 7}]
REGIONS += [{"shape": "box", "center": [0, 0, -17.5], "size": [120, 120, 35]}]
# For the picture: each quantity's stated error and its scatter, both relative to its value.
PAIRS: dict[str, list[list[float]]] = {}


def _runs(hits: np.ndarray, mean: float, count: int, random: np.random.Generator) -> list:
    """No two have an event in common."""
    ends = np.cumsum(random.poisson(mean, count))
    assert ends[-1] <= len(hits)
    return np.split(hits, ends)[:-1]


def sky(scratch: Path) -> Iterator[Row]:
    source = hits_of("bright", scratch, BRIGHT)
    random, toward = np.random.default_rng(0), FAR / np.linalg.norm(FAR)
    for window, name, scene in (("5%", "hard", HARD), (None, "ambient", AMBIENT)):
        ambient = hits_of(name, scratch, scene)
        how = {"camera": camera_of(CUBE), "energy": 662, "window": window}
        kept = [imported(scratch, "all", own, **how).sizes["event"] for own in (source, ambient)]
        ons = _runs(source, mean := 330 * len(source) / kept[0], 40, random)
        offs = _runs(ambient, 200 * len(ambient) / kept[1], 60, random)
        truth = BRIGHT[3] / (4 * np.pi * (FAR @ FAR) / 100) * mean / len(source)
        runs = [*map(np.vstack, zip(ons, offs, strict=False)), *offs[40:]]
        found = [conetomo.sources(imported(scratch, "run", own, **how), sky=True) for own in runs]
        best = {name: np.array([own[0][name] for own in found[:40]]) for name in found[0][0]}
        apart = np.degrees(np.arccos(unit_vectors(best["longitude"], best["latitude"]) @ toward))
        pulls = (best["flux"] - truth) / best["flux_error"]
        scene = f"a far source over a continuum, {'in a 5% window' if window else 'no window'}"
        yield (
            scene,
            "of 40 runs, those with exactly one source",
            sum(len(f) == 1 for f in found[:40]),
        )
        yield (
            scene,
            "the truth lies within `radius_68`",
            f"{np.mean(apart < best['radius_68']):.0%}",
        )
        yield scene, "(flux − truth) / error", f"{pulls.mean():.2f} ± {pulls.std(ddof=1):.2f}"
        yield scene, "sources in 20 runs of the continuum alone", sum(map(len, found[40:]))
        pairs = PAIRS.setdefault("sources: flux", [])
        pairs.append([best["flux_error"].mean() / truth, best["flux"].std(ddof=1) / truth])


def regions(scratch: Path) -> Iterator[Row]:
    hits = hits_of("many balls", scratch, MANY_BALLS)
    how = {"camera": camera_of(STACK), "energy": 364, "window": "5%"}
    kept = imported(scratch, "all", hits, **how).sizes["event"]
    runs = _runs(hits, 8000 * len(hits) / kept, min(kept // 8100, 30), np.random.default_rng(0))
    for method in ("mlem", "map"):
        found, seconds = [], []
        for own in runs:
            events, start = imported(scratch, "run", own, **how), time.perf_counter()
            image = conetomo.reconstruct(events, **FRONT | {"method": method, "size": (32, 32, 20)})
            middle = time.perf_counter()
            rows = conetomo.measure(image, {"region": REGIONS * 2})[: len(REGIONS)]
            seconds.append((time.perf_counter() - middle) / (middle - start))
            found.append([(row["total"], row["error"]) for row in rows])
        totals, errors = np.transpose(found, (2, 0, 1))
        pairs = np.array([errors.mean(axis=0), totals.std(axis=0, ddof=1)]) / totals.mean(axis=0)
        PAIRS[f"measure: {method}"] = pairs.T.tolist()
        scene = f"three balls by `{method}`, {len(runs)} runs"
        yield (
            scene,
            "error / scatter, of five regions",
            ", ".join(f"{r:.2f}" for r in pairs[0] / pairs[1]),
        )
        yield scene, "time of ten regions / reconstruction", f"{np.median(seconds):.2f}"


def speed(scratch: Path) -> Iterator[Row]:
    source, ambient = hits_of("bright", scratch, BRIGHT), hits_of("ambient", scratch, AMBIENT)
    for count in (330, 30_000):
        hits = np.vstack([source[:count], ambient[:count]])
        events = imported(scratch, "run", hits, camera=camera_of(CUBE), energy=662)
        ours, mlem = medians(
            lambda events=events: conetomo.sources(events, sky=True),
            lambda events=events: conetomo.reconstruct(events, sky=True),
        )
        scene = f"the sky, from {events.sizes['event']:,} events"
        yield scene, "time of `sources` / 20 iterations of MLEM", f"{ours / mlem:.2f}"


def draw() -> None:
    figure = Figure(figsize=(5.5, 5), layout="constrained")
    panel, ends = figure.add_subplot(xscale="log", yscale="log", aspect=1), np.array([0.8, 25])
    panel.fill_between(ends, ends / 1.2, ends * 1.2, color="0.9", label="within a factor of 1.2")
    panel.plot(ends, ends, color="0.5", lw=0.8)
    for (name, pairs), marker in zip(PAIRS.items(), "^os", strict=True):
        stated, seen = 100 * np.transpose(pairs)
        runs = 40 if name.startswith("sources") else 30
        panel.errorbar(stated, seen, seen / (2 * runs - 2) ** 0.5, fmt=marker, label=name)
    ticks = [1, 2, 5, 10, 20]
    panel.set(xlabel="stated error (%)", ylabel="scatter over the runs (%)", xlim=ends, ylim=ends)
    panel.set_xticks(ticks, ticks)
    panel.set_yticks(ticks, ticks)
    panel.legend()
    figure.savefig(ROOT / "docs/figures/errors.png", dpi=110)


if __name__ == "__main__":
    warnings.simplefilter("ignore", conetomo.DataWarning)
    main("errors", ("scene", "what", "result"), (sky, regions, speed), keys=2)
    if len(PAIRS) == 3:
        draw()
