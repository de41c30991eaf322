"""Methods `harmonic` and `tv`, and the summary's estimates."""

import functools
import warnings

import numpy as np
import pytest

import conetomo
from conetomo import DataWarning, InputError
from conetomo.runtime.resources import Resources, assuming
from conetomo.sampled.kernels import expansion
from support import beam_spec, call, cone_spec, difference, error, gaussians, simulated

FORWARD = {"angles": {"count": 21, "max": 63}}
NOISE = {"noise": {"kind": "gaussian", "level": 0.05}}


def balls(ndim):
    return [
        {"shape": "ball", "center": [0.1, -0.15, 0.2][:ndim], "radius": 0.5},
        {"shape": "ball", "center": [0.25, -0.05, 0.2][:ndim], "radius": 0.2, "density": 0.7},
    ]


def scene(ndim, k, phantom=None):
    sizes = (128, 160, 60) if ndim == 2 else (200, 200, 50)
    return cone_spec(ndim, k, *sizes, phantom or gaussians(ndim, 0.15))


def image_of(data, method, size=None, **options):
    size = size or (48 if data.sizes["component"] == 2 else 20)
    return conetomo.reconstruct(data, size=size, bounds=(-1, 1), method=method, **options).compute()


@functools.cache
def noisy_disks():
    return simulated(scene(2, 1, balls(2)) | NOISE)


@pytest.mark.parametrize(
    ("ndim", "k"), [(2, 0), (2, 1), (2, 2), (2, 3), (3, 0), (3, 1), (3, 2), (3, 3)]
)
def test_harmonic_inverts_every_k(ndim, k):
    spec = scene(ndim, k)
    assert error(image_of(simulated(spec), "harmonic"), spec["phantom"]) < 0.01


@pytest.mark.parametrize(("ndim", "dense"), [(2, True), (3, True), (3, False)])
def test_harmonic_needs_no_angle_near_90(ndim, dense, monkeypatch):
    monkeypatch.setattr(expansion, "DENSE", expansion.DENSE * dense)
    spec = scene(ndim, 1) | FORWARD | {"axes": {"count": 300}}
    data = simulated(spec)
    assert error(image_of(data, "harmonic"), spec["phantom"]) < 0.02
    with pytest.raises(InputError, match="--method harmonic"):
        image_of(data, "radon")
    assert "harmonic" in conetomo.check(data)["needs"]


def test_nan_angles_dead_vertices_and_scattered_gaps():
    spec = scene(2, 1)
    data = simulated(spec)
    values = data["cone"].values
    values[np.random.default_rng(0).random(values.shape) < 0.05] = np.nan
    values[:, :, 21:] = values[::10] = values[:, ::13] = np.nan
    for method in ("harmonic", "tv"):
        with pytest.warns(DataWarning, match=f"^{np.isnan(values).sum()} of"):
            assert error(image_of(data, method), spec["phantom"]) < 0.01
    with pytest.raises(InputError, match="--method harmonic"):
        image_of(data, "radon")
    values[5, 5, 5] = np.inf
    with pytest.raises(InputError, match="infinity"):
        image_of(data, "harmonic")


def test_directions_that_no_cone_sees_are_reported():
    data = simulated(scene(2, 1) | FORWARD | {"axes": {"count": 100, "half": True}})
    with pytest.warns(DataWarning, match="from any axis"):
        conetomo.reconstruct(data, method="harmonic")
    assert not conetomo.check(data)["determined"]


@pytest.mark.parametrize("ndim", [2, 3])
def test_on_noisy_balls_harmonic_beats_radon_and_tv_beats_both(ndim):
    data = noisy_disks() if ndim == 2 else simulated(scene(3, 2, balls(3)) | NOISE)
    images = [image_of(data, m, 64 if ndim == 2 else 24) for m in ("radon", "harmonic", "tv")]
    radon, harmonic, tv = (error(image, balls(ndim), 5) for image in images)
    assert harmonic < 0.7 * radon
    assert tv < 0.7 * harmonic
    assert images[2].min() >= 0


def test_the_degree_follows_the_noise_and_a_given_smoothing_keeps_it_linear():
    quiet, loud = (
        simulated(scene(2, 1, balls(2)) | {"noise": {"kind": "gaussian", "level": n}})
        for n in (0.01, 3)
    )
    a, b = (image_of(data, "harmonic") for data in (quiet, loud))
    assert b["degree"] < 0.6 * a["degree"]
    again = image_of(loud, "harmonic", smoothing=b["smoothing"].item(), degree=b["degree"].item())
    assert difference(again, b) < 1e-5
    both = quiet.assign(cone=quiet["cone"] - 2 * loud["cone"])
    a, b, c = (image_of(data, "harmonic", smoothing=0.05) for data in (quiet, loud, both))
    assert difference(a - 2 * b, c) < 1e-4


@pytest.mark.parametrize("method", ["harmonic", "tv"])
def test_chunks_order_unit_and_place_do_not_matter(tmp_path, method):
    data, random = noisy_disks(), np.random.default_rng(0)
    moved = data.assign(cone=data["cone"] * 1e6).isel(
        {d: random.permutation(n) for d, n in data["cone"].sizes.items()}
    )
    moved["vertex_position"] = 1e3 * moved["vertex_position"] + [5e3, -2e3]
    moved.transpose("angle", ...).chunk(angle=7, axis=50).to_zarr(
        tmp_path / "in", consolidated=False
    )
    options = {"size": 48, "bounds": [(4e3, 6e3), (-3e3, -1e3)], "output": tmp_path / "out"}
    found = conetomo.reconstruct(tmp_path / "in", method=method, **options)
    assert difference(found, image_of(data, method)) < (1e-3 if method == "harmonic" else 1e-2)


def test_harmonic_is_lazy_and_then_reads_each_chunk_about_once():
    reads, data = [], noisy_disks().chunk(vertex=1)
    counted = data["cone"].data.map_blocks(
        lambda b: reads.append(1) or b, meta=np.empty((0,) * 3, "f4")
    )
    image = conetomo.reconstruct(
        data.assign(cone=(data["cone"].dims, counted)), size=16, method="harmonic"
    )
    assert not reads
    image.compute()
    assert 128 <= len(reads) <= 128 + 24


@pytest.mark.parametrize(
    "vertices", [{"shape": "hemisphere"}, {"shape": "panels", "faces": ["+z"]}]
)
def test_tv_serves_geometries_that_fail_tuy_s_condition(vertices):
    data = simulated(scene(3, 1, balls(3)) | {"vertices": vertices | {"count": 200}})
    with pytest.warns(DataWarning, match="--method tv"):
        radon = error(image_of(data, "radon"), balls(3))
    assert error(image_of(data, "tv"), balls(3)) < 0.6 * radon


@pytest.mark.parametrize("kind", ["beam", "radon", "cone"])
def test_tv_on_other_reductions_and_a_signed_object(kind):
    phantom = [balls(2)[0], balls(2)[1] | {"density": -2}]
    spec = {
        "beam": beam_spec(0, {"shape": "circle", "count": 128}, 360, phantom),
        "radon": {
            "transform": "radon",
            "axes": {"count": 20},
            "offsets": {"count": 96},
            "phantom": phantom,
        },
        "cone": scene(2, 1, phantom),
    }[kind]
    data, options = simulated(spec | NOISE), {"degree": 0} if kind == "cone" else {}
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        radon = error(image_of(data, "radon", 96), phantom, 5)
    assert error(image_of(data, "tv", 96, signed=True, **options), phantom, 5) < 0.8 * radon
    assert image_of(data, "tv", **options).min() == 0


def test_tv_s_weight_flattens_and_zero_data_gives_zero():
    light, heavy = (image_of(noisy_disks(), "tv", tv_weight=w).values for w in (0.1, 30))
    assert np.abs(np.diff(heavy)).sum() < 0.9 * np.abs(np.diff(light)).sum()
    zeros = noisy_disks().assign(cone=0 * noisy_disks()["cone"])
    assert not any(image_of(zeros, method).values.any() for method in ("harmonic", "tv"))


def test_tv_s_weight_is_not_set_by_the_noise_next_to_the_vertices():
    spec = scene(2, 1) | {"noise": {"kind": "gaussian", "level": 0.2}}
    data = simulated(spec)
    light, usual, heavy = (
        error(image_of(data, "tv", tv_weight=w), spec["phantom"]) for w in (0.2, 1, 5)
    )
    assert usual < min(1.5 * light, heavy)


def test_tv_takes_the_axes_that_it_is_given_even_from_very_few():
    data = simulated(scene(3, 1) | {"axes": {"count": 60}})
    assert "degree" not in conetomo.reconstruct(data, method="tv").coords
    assert "degree" in conetomo.reconstruct(data, method="tv", axes=500).coords


def test_tv_says_what_it_cannot_do():
    data = noisy_disks()
    with (
        assuming(Resources(1, 1, 10**9)),
        pytest.raises(InputError, match=r"GB of memory.*smaller --size"),
    ):
        conetomo.reconstruct(data, size=8000, method="tv")
    with pytest.warns(DataWarning, match="whole object within --bounds"):
        conetomo.reconstruct(data, size=24, bounds=(-0.3, 0.3), method="tv").compute()
    for options, message in (
        ({"method": "tv", "size": (32, 1)}, "For a slice"),
        ({"method": "tv", "tv_weight": -1}, "tv_weight must be"),
        ({"method": "harmonic", "degree": 0}, "degree must be"),
        ({"signed": True}, "takes no --signed"),
    ):
        with pytest.raises(InputError, match=message):
            conetomo.reconstruct(data, **options)


@pytest.mark.parametrize(
    ("ndim", "k", "method"),
    [(2, 1, "radon"), (3, 1, "radon"), (2, 2, "harmonic"), (3, 1, "harmonic")],
)
def test_the_estimated_noise_is_the_real_noise(tmp_path, ndim, k, method):
    exact, noisy = (simulated(scene(ndim, k) | noise) for noise in ({}, NOISE))
    errors = noisy.assign(cone=noisy["cone"] - exact["cone"])
    made = image_of(noisy, method, output=tmp_path / "o").attrs
    same = {name: made[name] for name in ("smoothing", "degree") if name in made}
    image = image_of(errors, method, **same).values
    middle = image[(slice(len(image) // 5, -len(image) // 5),) * ndim]
    assert made["data_noise"] == pytest.approx(float(errors["cone"].std()), rel=0.15)
    assert made["image_noise"] == pytest.approx(middle.std(), rel=0.35)


def test_the_summary_gives_the_resolution_and_suggests_what_is_better(tmp_path):
    point = [{"shape": "gaussian", "center": [0.1, 0.0], "width": 0.01}]
    spec = {
        "transform": "radon",
        "axes": {"count": 300},
        "offsets": {"count": 600},
        "phantom": point,
    }
    image = image_of(simulated(spec), "radon", 200, smoothing=0.05, output=tmp_path / "point")
    line = image.sum("y").values
    assert image.attrs["fwhm"] == pytest.approx(0.01 * np.sum(line > line.max() / 2), rel=0.1)

    conetomo.save(noisy_disks(), tmp_path / "noisy")
    conetomo.simulate(scene(2, 1), output=tmp_path / "smooth")
    noisy, smooth, tv = (
        call("reconstruct", name, "o", "--overwrite", *more, cwd=tmp_path).stdout
        for name, *more in (["noisy"], ["smooth"], ["noisy", "--method", "tv", "--size", 32])
    )
    assert all("\nnoise " in text and "\nresolution " in text for text in (noisy, smooth, tv))
    assert "--method harmonic" in noisy
    assert "--method tv" in noisy
    assert "suggestion" not in smooth + tv
