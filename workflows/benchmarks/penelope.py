"""Compton-camera events from PENELOPE, through penRed (`pip install pyPenred`).

It follows electrons, fluorescence and Rayleigh scattering, and shares nothing with conetomo. penRed
is under the AGPL, so it runs as a separate process, and is no dependency. Lengths are in mm and
energies in keV. All but the boxes and the water is vacuum.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

# (centre, size, material, energy FWHM: constant in keV and share at 662 keV, position FWHM)
STACK = [((0, 0, -100 - 10 * i), (90, 90, 2), "Si", 1.5, 0.0, 1.0) for i in range(7)]
STACK += [((0, 0, -250), (280, 210, 30), "LaBr3", 0.0, 0.035, 3.0)]
CUBE = [((0, 0, 0), (40, 40, 15), "CZT", 3.0, 0.008, 1.0)]

# (density, {Z: mass in a formula unit}, the energy below which an electron stops on the spot)
MATERIALS = {
    "Si": (2.33, {14: 1}, 100),
    "LaBr3": (5.08, {57: 138.905, 35: 3 * 79.904}, 1000),
    "CZT": (5.78, {48: 0.9 * 112.414, 30: 0.1 * 65.38, 52: 127.60}, 200),
    "water": (1.0, {1: 2 * 1.008, 8: 15.999}, 400),
}
MERGE, THRESHOLD, LEVER, FWHM = 1.0, 10, 3, 2.3548
DEPOSIT = np.dtype(
    [
        ("e", "f4"),
        ("at", "f4", 3),
        ("weight", "f4"),
        ("t", "f8"),
        ("mask", "u1"),
        ("kind", "u1", 2),
        ("history", "u8"),
    ]
)
SCATTERED, PRIMARY = 1, 4  # bits of the mask


def box(centre, size=(0, 0, 0), share=1.0):
    return {
        "type": "BOX",
        "centre": centre,
        "size": dict(zip(("dx", "dy", "dz"), size, strict=False)),
        "share": share,
    }


def ball(centre, radius, share=1.0, slices=30):
    """penRed has no ball to emit from, so these are discs with the volumes of its slices."""
    z, step = np.linspace(-radius, radius, slices + 1, retstep=True)
    areas = radius**2 - np.diff(z**3) / 3 / step
    size = lambda area: {"rmin": 0, "rmax": area**0.5, "dzmin": step, "dzmax": step}  # noqa: E731
    return [
        {
            "type": "CYLINDER",
            "centre": np.add(centre, (0, 0, low + step / 2)).tolist(),
            "size": size(a),
            "share": share * a / areas.sum(),
        }
        for low, a in zip(z, areas, strict=False)
    ]


def line(energy):
    return [(energy, energy, 1.0)]


def geometry(camera, water, materials):
    """A PENGEOM file in cm. A body is its material and [(a quadric's coefficients, the side)]."""

    def planes(c, s):
        return [
            ({"A" + axis: 1, "A0": -(c[i] + side * s[i] / 2) / 10}, -side)
            for i, axis in enumerate("XYZ")
            for side in (-1, 1)
        ]

    bodies = [(b[2], planes(*b[:2])) for b in camera]
    bodies += (
        [("water", [({"AXX": 1, "AYY": 1, "AZZ": 1, "A0": -((water / 10) ** 2)}, -1)])]
        if water
        else []
    )
    surfaces = list(dict.fromkeys(tuple(q.items()) for _, walls in bodies for q, _ in walls))
    rule, rows = "0" * 64, ["A Compton camera"]
    for n, terms in enumerate(surfaces, 1):
        rows += [
            rule,
            f"SURFACE ({n:4})",
            "INDICES=( 0, 0, 0, 0, 0)",
            *(f"{name:>7}=({value:+.15E},   0)" for name, value in terms),
        ]
    for n, (material, walls) in enumerate(bodies, 1):
        rows += [rule, f"MODULE  ({n:4})", f"MATERIAL({materials.index(material) + 1:4})"]
        rows += [
            f"SURFACE ({surfaces.index(tuple(q.items())) + 1:4}), SIDE POINTER=({side:+d})"
            for q, side in walls
        ]
    return "\n".join([*rows, rule, "END      " + "0" * 55, ""])


def _sides(source):
    size = source["size"]
    return (
        [2 * size["rmax"], 2 * size["rmax"], size["dzmax"]] if "rmax" in size else [*size.values()]
    )


def cone(source, camera):
    """The axis and the half angle of a cone that holds the scatterers from all of the source."""
    signs = np.array(np.meshgrid(*[(-0.5, 0.5)] * 3)).reshape(3, -1).T
    corners = np.concatenate([b[0] + signs * b[1] for b in camera[:-1] or camera])
    rays = (corners[:, None] - (source["centre"] + signs * _sides(source))).reshape(-1, 3)
    axis = rays.mean(0) / np.linalg.norm(rays.mean(0))
    return axis, 1.01 * np.arccos((rays @ axis / np.linalg.norm(rays, axis=1)).min())


def flat(tree, path=""):
    """penRed's lines `a/b/c VALUE`, from nested dicts."""
    for key, value in tree.items():
        yield from (
            flat(value, f"{path}{key}/")
            if isinstance(value, dict)
            else [f"{path}{key} {json.dumps(value)}\n"]
        )


def transport(folder, camera, sources, spectrum, photons, seed, water=0):
    """All deposits, by history and time; the box of each; and each source's count of histories."""
    materials = list(dict.fromkeys(b[2] for b in camera)) + ["water"] * bool(water)
    numbers = range(1, len(camera) + 1)
    low, top, shares = np.array(spectrum, float).T
    emitters, media = {}, {}
    for n, source in enumerate(sources):
        axis, half = ((0, 0, 1), np.pi) if water else cone(source, camera)
        angles = np.degrees([np.arccos(axis[2]), np.arctan2(axis[1], axis[0]), half])
        emitters[f"s{n:03}"] = {
            "nhist": float(round(photons * source["share"] * (1 - np.cos(half)) / 2)),
            "kpar": "gamma",
            "record-time": True,
            "direction": {
                "type": "CONE",
                **dict(zip(("theta", "phi", "alpha"), angles, strict=False)),
            },
            "energy": {
                "type": "INTERVALS",
                "nintervals": len(low),
                "lowE": list(low * 1e3),
                "topE": list(top * 1e3),
                "probabilities": list(shares),
            },
            "spatial": {
                "type": source["type"],
                "position": {k: v / 10 for k, v in zip("xyz", source["centre"], strict=False)},
                "size": {k: v / 10 for k, v in source["size"].items()},
            },
        }
    for n, name in enumerate(materials, 1):
        density, masses, stop = MATERIALS[name]
        media[name] = {
            "number": n,
            "density": density,
            "elements": {z: m / sum(masses.values()) for z, m in masses.items()},
            "eabs": {
                "electron": stop * 1e3,
                "positron": stop * 1e3,
                "gamma": 2e4 if name == "water" else 5e3,
            },
            "C1": 0.1,
            "C2": 0.1,
            "WCC": stop * 1e3,
            "WCR": 1e4,
        }
    filters = {"pileup": False, "detections": {"min": min(len(camera), 2), "max": 1000}}
    config = {
        "sources": {"generic": emitters},
        "materials": media,
        "geometry": {
            "type": "PEN_QUADRIC",
            "input-file": "camera.geo",
            "processed-geo-file": "report.geo",
            "kdet": {n: n for n in numbers},
            "dsmax": dict.fromkeys(numbers, 0.045 * MERGE),
        },
        "tallies": {
            "hits": {
                "type": "SINGLES",
                "detectors": list(numbers),
                "time": {"join": 1e-14},
                "filters": filters,
            }
        },
        "simulation": {"threads": 1, "seedPair": seed},
    }
    (folder / "camera.geo").write_text(geometry(camera, water, materials))
    (folder / "config.in").write_text("".join(flat(config)))
    subprocess.run(
        [sys.executable, "-c", "import pyPenred; pyPenred.runFromFile('config.in', 1)"],
        cwd=folder,
        check=True,
        stdout=subprocess.DEVNULL,
    )
    parts = [np.fromfile(next(folder.glob(f"*singles_det_{n}.*")), DEPOSIT) for n in numbers]
    deposits, boxes = (
        np.concatenate(parts),
        np.repeat(np.arange(len(parts)), [len(p) for p in parts]),
    )
    order = np.lexsort((deposits["t"], deposits["history"]))
    return deposits[order], boxes[order], [int(e["nhist"]) for e in emitters.values()]


def pairs(deposits, boxes):
    """For each history with two hits or more.

    A hit is the centroid of a chain of deposits under MERGE apart.
    """
    _, first, history = np.unique(deposits["history"], return_index=True, return_inverse=True)
    at, energy = deposits["at"] * np.float64(10), deposits["e"] / np.float64(1e3)
    links = (
        cKDTree(np.c_[at, history * 1e3], balanced_tree=False)
        .query_pairs(MERGE, output_type="ndarray")
        .T
    )
    label = connected_components(
        coo_matrix((np.ones(links.shape[1], bool), links), (len(at),) * 2), directed=False
    )[1]
    start = np.sort(np.unique(label, return_index=True)[1])  # each hit's earliest deposit
    e, *moments = (np.bincount(label, w)[label[start]] for w in (energy, *(at.T * energy)))
    place, one = (
        (moments / e).T,
        np.flatnonzero(np.isin(start[:-1], first) & (np.diff(history[start]) == 0)),
    )
    mine = history[start[one]]
    scattered = (
        np.bincount(history, deposits["mask"] & (SCATTERED | PRIMARY) == SCATTERED | PRIMARY) > 0
    )
    later = np.bincount(history, energy)[mine] - e[one]
    return np.c_[
        place[one],
        e[one],
        place[one + 1],
        later,
        boxes[start[one]],
        boxes[start[one + 1]],
        deposits["history"][start[one]],
        scattered[mine],
    ]


def events(camera, sources, seed=1, **scene):
    """Rows of x1 ... e2, the source's number, and whether the photon scattered in the water."""
    with tempfile.TemporaryDirectory() as folder:
        deposits, boxes, counts = transport(Path(folder), camera, sources, seed=seed, **scene)
    cuts = np.searchsorted(deposits["history"], deposits["history"][200_000::200_000])
    rows = np.concatenate(
        [
            pairs(*part)
            for part in zip(np.split(deposits, cuts), np.split(boxes, cuts), strict=False)
        ]
    )
    if len(camera) > 1:
        rows = rows[(rows[:, 8] < len(camera) - 1) & (rows[:, 9] == len(camera) - 1)]
    rng, noise = np.random.default_rng(seed), np.array([b[3:] for b in camera]) / FWHM
    for hit, column in ((rows[:, 0:4], 8), (rows[:, 4:8], 9)):
        constant, share, position = noise[rows[:, column].astype(int)].T
        hit += (
            rng.normal(size=hit.shape)
            * np.c_[position, position, position, np.sqrt(constant**2 + share**2 * 662 * hit[:, 3])]
        )
    keep = (
        (rows[:, 3] > THRESHOLD)
        & (rows[:, 7] > THRESHOLD)
        & (np.linalg.norm(rows[:, 0:3] - rows[:, 4:7], axis=1) >= LEVER)
    )
    rows = rng.permutation(rows[keep])
    return np.c_[rows[:, :8], np.searchsorted(np.cumsum(counts), rows[:, 10]), rows[:, 11]]
