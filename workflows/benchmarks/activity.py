"""Compare the methods for events on transported photons, and draw them. Takes 15 minutes."""

import time
import tomllib
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr
from common import main
from matplotlib.figure import Figure
from tables import ROOT, Row

import conetomo

CAMERA = tomllib.loads((ROOT / "workflows/examples/activity.toml").read_text())["camera"]
FRONT = {"size": (81, 81, 41), "bounds": [(-101.25, 101.25)] * 2 + [(-51.25, 51.25)]}
CUBE = {"size": 36, "bounds": (-72, 72)}
_drawn: dict[str, dict[str, xr.DataArray]] = {}


def _ball(center: list[float], radius: float, density: float = 1, **more: float) -> dict:
    return {"shape": "ball", "center": center, "radius": radius, "density": density, **more}


BALLS = [_ball([-28, 22, 4], 14), _ball([34, 12, -8], 9, 2.5), _ball([4, -36, 10], 6.5, 4)]
SMOOTH = [
    {"shape": "gaussian", "center": [-20, 15, -5], "width": 16},
    {"shape": "gaussian", "center": [32, -22, 6], "width": 8, "density": 3},
]


def _spec(phantom: list, photons: object, views: int = 1, **events: object) -> dict:
    turns = [(np.cos(a), np.sin(a)) for a in np.pi / 2 * np.arange(views)]
    camera = CAMERA | {"view": [{"rotation": [[c, 0, s], [0, 1, 0], [-s, 0, c]]} for c, s in turns]}
    events = {"photons": photons, "energy": 364, "window": "5%", "seed": 11} | events
    return {"transform": "events", "camera": camera, "phantom": phantom, "events": events}


def _points(image: xr.DataArray) -> np.ndarray:
    return np.stack(np.meshgrid(image.z, image.y, image.x, indexing="ij")[::-1], axis=-1)


def truth_of(image: xr.DataArray, phantom: list) -> np.ndarray:
    total, points = 0, _points(image)
    for shift in (np.array(list(np.ndindex(4, 4, 4))) - 1.5) * image.voxel_size / 4:
        for body in phantom:
            squares = np.square(points + shift - body["center"]).sum(axis=-1)
            if "width" in body:
                total = total + body.get("density", 1) * np.exp(-squares / (2 * body["width"] ** 2))
            else:
                total = total + body["density"] * (squares <= body["radius"] ** 2)
    return total / total.sum()


def error_of(values: np.ndarray, truth: np.ndarray) -> float:
    return float(np.linalg.norm(values / values.sum() - truth) / np.linalg.norm(truth))


def _shares(image: xr.DataArray, phantom: list) -> str:
    if any("width" in body for body in phantom) or phantom[0]["radius"] > 30:
        return ""
    points, values = _points(image), image.values / image.values.sum()
    near = [np.linalg.norm(points - b["center"], axis=-1) <= b["radius"] + 6 for b in phantom]
    masses = np.array([body["density"] * body["radius"] ** 3 for body in phantom])
    shares = np.array([values[own].sum() for own in near])
    worst = np.abs(shares / shares.sum() / (masses / masses.sum()) - 1).max()
    return f"outside {1 - shares.sum():.3f}; each ball's part within {worst:.1%}"


def _compared(
    name: str, spec: dict, grid: dict, scratch: Path, best: bool = False
) -> Iterator[Row]:
    events = conetomo.simulate(spec, output=scratch / "events.zarr")
    options = grid | ({"attenuation": spec} if "medium" in spec else {})
    conetomo.reconstruct(events.isel(event=slice(3000)), iterations=1, **options)  # compiles
    seconds, count = [], f"{events.sizes['event']:,}"
    for method, label in (("mlem", "mlem, 20 iterations"), ("map", "map")):
        start = time.perf_counter()
        image = conetomo.reconstruct(events, method=method, **options).compute()
        seconds.append(time.perf_counter() - start)
        truth, total = truth_of(image, spec["phantom"]), image.photons_per_second
        figures = (error_of(image.values, truth), total / spec["events"]["photons"])
        took = f"{seconds[-1] / seconds[0]:.1f}× ({seconds[-1]:.0f} s)"
        yield name, label, count, *figures, took, _shares(image, spec["phantom"])
        _drawn.setdefault(name, {"phantom": image.copy(data=truth * spec["events"]["photons"])})
        _drawn[name][label] = image
    if best:
        conetomo.reconstruct(events, iterations=60, output=scratch / "mlem.zarr", **options)
        saved = xr.open_zarr(scratch / "mlem.zarr", group="iterations")["image"].values
        errors = [error_of(values, truth) for values in saved]
        yield (
            name,
            "mlem at its best",
            count,
            min(errors),
            "",
            "",
            f"iteration {np.argmin(errors) + 1}",
        )


def balls(scratch: Path) -> Iterator[Row]:
    yield from _compared("three balls", _spec(BALLS, 2.1e8), FRONT, scratch)


def smooth(scratch: Path) -> Iterator[Row]:
    yield from _compared("two Gaussians", _spec(SMOOTH, 1e8), FRONT, scratch, True)


def few_balls(scratch: Path) -> Iterator[Row]:
    yield from _compared("three balls, few events", _spec(BALLS, 6.5e6), FRONT, scratch, True)


def few_smooth(scratch: Path) -> Iterator[Row]:
    yield from _compared("two Gaussians, few events", _spec(SMOOTH, 6.5e6), FRONT, scratch, True)


def water(scratch: Path) -> Iterator[Row]:
    body = [_ball([4, -3, 0], 46), _ball([-16, 12, 8], 11, 3), _ball([22, -14, 6], 8, 5)]
    spec = _spec(body, 2.5e8, 4) | {"medium": [_ball([0, 0, 0], 70) | {"material": "water"}]}
    yield from _compared("a body in water, four views", spec, CUBE, scratch)


def lines(scratch: Path) -> Iterator[Row]:
    phantom = [BALLS[0] | {"energy": 245}, BALLS[1] | {"energy": 511}]
    spec = _spec(phantom, [3e7, 5e7], energy=[245, 511], window=None)
    events = conetomo.simulate(spec).compute()
    image = conetomo.reconstruct(events, method="map", **FRONT).compute()
    for own, body, photons in zip(image, phantom, spec["events"]["photons"], strict=True):
        figures = (error_of(own.values, truth_of(own, [body])), float(own.sum()) / photons)
        yield (
            "two lines, no window",
            f"map, {body['energy']} keV",
            f"{events.sizes['event']:,}",
            *figures,
            "",
            "",
        )


def _draw() -> None:
    """The highest value along y, so that the depth shows."""
    figure = Figure(figsize=(11, 2.1 * len(_drawn)), layout="constrained")
    rows = figure.subplots(len(_drawn), 3, squeeze=False)
    for panels, (name, images) in zip(rows, _drawn.items(), strict=True):
        for panel, (label, image) in zip(panels, images.items(), strict=True):
            top = 1.2 * float(images["phantom"].max())
            panel.pcolormesh(image.x, image.z, image.max("y"), vmin=0, vmax=top, cmap="magma")
            panel.set(aspect="equal", title=name if label == "phantom" else label)
        panels[0].set_ylabel("z (mm)")
    rows[-1, 1].set_xlabel("x (mm); the highest value along y")
    figure.savefig(ROOT / "docs/figures/activity.png", dpi=80)


if __name__ == "__main__":
    header = ("scene", "method", "events", "error", "total", "time", "notes")
    main("activity", header, (balls, smooth, few_balls, few_smooth, water, lines), keys=2)
    if len(_drawn) == 5:
        _draw()
