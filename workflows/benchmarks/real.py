"""Accuracy under real conditions, on events from PENELOPE. Needs `pip install pyPenred`.

Making the events takes some 15 minutes. They are kept in the folder that PENELOPE_EVENTS names, if
that is in the environment.
"""

import os
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import penelope
import xarray as xr
from activity import BALLS, error_of, truth_of
from common import main
from penelope import CUBE, STACK, ball, box, line
from tables import ROOT, Row

import conetomo
from conetomo.model.sky import Pixels

POINT, FAR = (10, -8, 0), np.array([2600, 1800, 3800])
MASSES = np.array([body["density"] * body["radius"] ** 3 for body in BALLS])
FLOOR = [
    box((x, y, -1000), share=1 / 300)
    for x, y in np.random.default_rng(0).uniform(-2000, 2000, (300, 2)).tolist()
]
# Each has its camera, sources, line and photons, and then the radius of any water round the origin.
SCENES = {
    "point": (STACK, [box(POINT)], 364, 1.5e7),
    "balls": (
        STACK,
        [
            own
            for b, m in zip(BALLS, MASSES / MASSES.sum(), strict=True)
            for own in ball(b["center"], b["radius"], m, 12)
        ],
        364,
        3e7,
    ),
    "fast point": (STACK, [box(POINT)], 4440, 3e7),
    "beam": (STACK, [box((x, 5, 0), (10, 0, 0), 1 / 8) for x in range(-55, 20, 10)], 4440, 3e7),
    "water": (STACK, ball((0, 0, 0), 15), 364, 2e7, 85),
    "body": (STACK, ball((0, 0, 0), 80), 364, 2e7, 85),
    "far": (CUBE, [box(FAR.tolist())], 662, 1.4e9),
    "floor": (CUBE, FLOOR, 662, 9e9),
}
SEEDS = dict(zip(SCENES, (1, 2, 3, 3, 5, 6, 7, 8), strict=True))
FRONT = {"size": (48, 48, 28), "bounds": [(-60, 60), (-60, 60), (-35, 35)], "method": "map"}
WATER = {"medium": [{"shape": "ball", "radius": 85, "material": "water"}]}


def camera_of(boxes: list) -> dict:
    """The true camera. The last box absorbs."""
    tables = [
        {
            "center": center,
            "size": size,
            "material": material,
            "energy_resolution": [[e, (fixed**2 + share**2 * 662 * e) ** 0.5] for e in (30, 662)],
            "position_resolution": position,
        }
        for center, size, material, fixed, share, position in boxes
    ]
    return {
        "min_distance": 3,
        "threshold": 10,
        "scatterer": tables[:-1] or tables,
        "absorber": tables[-1:],
    }


def hits_of(name: str, scratch: Path, scene: tuple | None = None) -> np.ndarray:
    """Of one of `SCENES`, or of another scene, which may have a spectrum in place of a line."""
    file = Path(os.environ.get("PENELOPE_EVENTS", scratch)) / f"{name}.npy"
    if not file.exists():
        camera, sources, energy, photons, *water = scene or SCENES[name]
        spectrum = energy if isinstance(energy, list) else line(energy)
        how = {"spectrum": spectrum, "photons": photons, "water": sum(water)}
        seed = SEEDS.get(name, 9 + sum(name.encode()) % 200)
        np.save(file, penelope.events(camera, sources, seed, **how))
    return np.load(file)


def flawed(hits: np.ndarray) -> np.ndarray:
    """Gains 5% high and 3% low, an absorber 3.6 mm from its place, more noise, and a fifth lost."""
    random = np.random.default_rng(len(hits))
    hits = hits[random.random(len(hits)) < 0.8, :8]
    hits[:, [3, 7]] += (
        random.normal(size=(len(hits), 2)) * [1.0, 0.4] * hits[:, [3, 7]].clip(0) ** [0, 0.5]
    )
    hits[:, 4:7] += random.normal(size=(len(hits), 3)) * 1.2 - [2.0, 0.0, 3.0]
    return hits * [1, 1, 1, 1.05, 1, 1, 1, 0.97]


def imported(scratch: Path, name: str, *views: np.ndarray, **options: object) -> xr.Dataset:
    files = [scratch / f"{name}-{number}.csv" for number in range(len(views))]
    for file, hits in zip(files, views, strict=True):
        np.savetxt(file, hits[:, :8], "%.3f", ",", header="x1,y1,z1,e1,x2,y2,z2,e2", comments="")
    return conetomo.import_events(files, scratch / f"{name}.zarr", overwrite=True, **options)


def _calibrated(scratch: Path, name: str, hits: np.ndarray, **options: object) -> Path:
    _, _, energy, photons = SCENES[name]
    run = imported(scratch, "point", hits, camera=camera_of(STACK), energy=energy)
    conetomo.calibrate(
        run, scratch / "camera.toml", source=POINT, photons=photons, overwrite=True, **options
    )
    return scratch / "camera.toml"


def _total(image: xr.DataArray, name: str) -> float:
    return image.photons_per_second / SCENES[name][3]


def balls(scratch: Path) -> Iterator[Row]:
    hits, plain = hits_of("balls", scratch), camera_of(STACK)
    plot = ROOT / "docs/figures/calibration.png"
    fitted = _calibrated(scratch, "point", flawed(hits_of("point", scratch)), plot=plot)
    cases = {
        "a camera that is known": (hits, plain),
        "a flawed camera": (flawed(hits), plain),
        "that camera after `calibrate`": (flawed(hits), fitted),
    }
    for label, (own, camera) in cases.items():
        events = imported(scratch, "balls", own, camera=camera, energy=364, window="5%")
        image, apart = conetomo.reconstruct(events, **FRONT).compute(), []
        for body in BALLS:
            squares = sum((image[d] - x) ** 2 for d, x in zip("xyz", body["center"], strict=True))
            near = image.where(squares < (body["radius"] + 10) ** 2, 0)
            centroid = [float((near * image[d]).sum() / near.sum()) for d in "xyz"]
            apart.append(np.linalg.norm(np.subtract(centroid, body["center"])))
        error = error_of(image.values, truth_of(image, BALLS))
        note = f"error {error:.2f}; worst centroid {max(apart):.1f} mm off"
        yield "three balls", label, f"{events.sizes['event']:,}", _total(image, "balls"), note


def beam(scratch: Path) -> Iterator[Row]:
    hits, fitted = (
        hits_of("beam", scratch),
        _calibrated(scratch, "fast point", hits_of("fast point", scratch)),
    )
    grid = {"size": (60, 16, 20), "bounds": [(-80, 40), (-11, 21), (-20, 20)], "method": "map"}
    for label, camera in (("as built", camera_of(STACK)), ("after `calibrate`", fitted)):
        for window in (None, "5%"):
            events = imported(scratch, "beam", hits, camera=camera, energy=4440, window=window)
            image = conetomo.reconstruct(events, **grid).compute()
            profile, x = image.sum(["y", "z"]).values, image.x.values
            half = profile[(x > -45) & (x < 5)].mean() / 2
            last = np.flatnonzero((profile >= half) & (x < 35))[-1]
            end = np.interp(half, profile[[last + 1, last]], x[[last + 1, last]])
            depth = float((image * image.z).sum() / image.sum())
            peak = float(image.sum(["x", "y"]).idxmax())
            note = f"far end {end - 20:+.1f} mm; depth {depth:+.1f} mm, its peak {peak:+.0f} mm"
            how = f"{label}, {f'window of {window}' if window else 'no window'}"
            yield (
                "a line of 4,440 keV",
                how,
                f"{events.sizes['event']:,}",
                _total(image, "beam"),
                note,
            )


def _in_water(
    scene: str, name: str, events: xr.Dataset, hits: np.ndarray, **grid: object
) -> Iterator[Row]:
    how = {"method": "map", "attenuation": WATER, **grid}
    share = hits[np.abs((hits[:, 3] + hits[:, 7]) / 364 - 1) < 0.05, 9].mean()
    conetomo.reconstruct(events, scatter=True, **how | {"size": 4})  # compiles
    seconds, count = [], f"{events.sizes['event']:,}"
    for scatter in (False, True):
        start = time.perf_counter()
        image = conetomo.reconstruct(events, scatter=scatter, **how).compute()
        seconds.append(time.perf_counter() - start)
        note = f"{share:.1%} scattered; the summary says {image.scattered_share:.1%}"
        note = f"{seconds[-1] / seconds[0]:.2f}× the time" if scatter else note
        yield (
            scene,
            "`--scatter`" if scatter else "`--attenuation` alone",
            count,
            _total(image, name),
            note,
        )


def water(scratch: Path) -> Iterator[Row]:
    hits = hits_of("water", scratch)
    events = imported(scratch, "water", hits, camera=camera_of(STACK), energy=364, window="5%")
    yield from _in_water("a ball in water", "water", events, hits, size=32, bounds=(-48, 48))


def body(scratch: Path) -> Iterator[Row]:
    """The scene is the same from all sides, so each quarter of the events serves as one view."""
    hits = hits_of("body", scratch)
    camera = camera_of(STACK) | {
        "view": [{"rotation": [0, 90 * i, 0], "seconds": 0.25} for i in range(4)]
    }
    events = imported(
        scratch, "body", *np.array_split(hits, 4), camera=camera, energy=364, window="5%"
    )
    yield from _in_water(
        "a body that fills it, four views", "body", events, hits, size=22, bounds=(-88, 88)
    )


def floor(scratch: Path) -> Iterator[Row]:
    """The floor's first third goes with the source, and the rest is the run with no source."""
    source, (floor, *rest) = hits_of("far", scratch), np.array_split(hits_of("floor", scratch), 3)
    how = {"energy": 662, "window": "5%"}
    events = imported(scratch, "on", np.vstack([source, floor]), camera=camera_of(CUBE), **how)
    longer = camera_of(CUBE) | {"view": [{"seconds": 2}]}
    off = imported(scratch, "off", np.vstack(rest), camera=longer, **how)
    truth = SCENES["far"][3] / (4 * np.pi * (FAR @ FAR) / 100)
    scene = f"a far source, under {len(floor) / len(source):.0f} times its events from a floor"
    for label, options in (("a flat background", {}), ("`--background`", {"background": off})):
        sky = conetomo.reconstruct(events, sky=True, method="map", **options).compute()
        near = Pixels(sky.nside).vectors @ FAR > np.linalg.norm(FAR) * np.cos(np.radians(15))
        flux = float(sky.values[near].sum())
        note = f"within 15°; {1 - flux / float(sky.sum()):.2f} of the map lies elsewhere"
        yield scene, label, f"{events.sizes['event']:,}", flux / truth, note


if __name__ == "__main__":
    warnings.simplefilter("ignore", conetomo.DataWarning)  # some scenes are wrong on purpose
    header = ("scene", "with", "events", "total", "notes")
    main("real", header, (balls, beam, water, body, floor), keys=2)
