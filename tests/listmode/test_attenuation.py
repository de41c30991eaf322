"""Attenuation maps in the wrong unit, place or convention, and in ITK's files."""

import numpy as np
import pytest
import SimpleITK
import xarray as xr

import conetomo
from conetomo import DataWarning, InputError
from support import ball, call, photon_spec, simulated

# Water at 364 keV, per mm, from NIST's table and without coherent scattering.
WATER, CENTER, RADIUS, PHOTONS = 0.0110, np.array([30.0, 22, 0]), 28, 5e6
GRID = {"size": (14, 14, 8), "bounds": [(-63, 63), (-63, 63), (-36, 36)], "iterations": 6}
STEP, ORIGIN = np.array([2.0, 2.5, 3]), np.array([-10.0, -15, -36])


@pytest.fixture(scope="module")
def events():
    medium = [ball(CENTER.tolist(), RADIUS, material="water")]
    return simulated(photon_spec([ball([34, 20, 2], 6)], PHOTONS, medium=medium, window="5%"))


def body(value=WATER, shift=(0, 0, 0)):
    x, y, z = (ORIGIN[d] + STEP[d] * np.arange(count) for d, count in enumerate((40, 30, 25)))
    squares = (x - CENTER[0]) ** 2 + (y[:, None] - CENTER[1]) ** 2 + z[:, None, None] ** 2
    coords = {"z": z + shift[2], "y": y + shift[1], "x": x + shift[0]}
    return xr.DataArray(value * (squares < RADIUS**2), coords)


def by_itk(path, compress=False, flipped=False):
    """With x, y and z as ITK counts them."""
    values, origin = body().values.astype("f4"), ORIGIN + flipped * np.array([39 * STEP[0], 0, 0])
    image = SimpleITK.GetImageFromArray(values[:, :, ::-1] if flipped else values)
    image.SetSpacing(STEP.tolist())
    image.SetOrigin(origin.tolist())
    image.SetDirection(np.diag([-1.0 if flipped else 1, 1, 1]).ravel().tolist())
    SimpleITK.WriteImage(image, path, compress)
    return path


@pytest.fixture(scope="module")
def right(events):
    image = conetomo.reconstruct(events, attenuation=body(), **GRID)
    assert image.photons_per_second == pytest.approx(PHOTONS, rel=0.08)
    return image


@pytest.mark.parametrize(
    ("name", "how", "axes"),
    [
        ("a.mhd", {}, None),
        ("a.mhd", {"compress": True}, "LPS"),
        ("a.mha", {"flipped": True}, None),
        ("a.nii.gz", {}, "lps"),
    ],
)
def test_itk_s_files(events, right, name, how, axes, tmp_path):
    path = by_itk(tmp_path / name, **how)
    image = conetomo.reconstruct(events, attenuation=path, attenuation_axes=axes, **GRID)
    np.testing.assert_allclose(image, right, rtol=1e-3, atol=1e-5 * float(right.max()))
    assert conetomo.info(image)["attenuation_map"].startswith("read as LPS")


def test_a_map_that_is_half_a_turn_off(events, tmp_path):
    with pytest.warns(DataWarning, match="inside its mirror image.*--attenuation-axes lps"):
        conetomo.reconstruct(events, attenuation=by_itk(tmp_path / "a.nii"), **GRID)


@pytest.mark.parametrize(
    ("attenuation", "message"),
    [
        (body(shift=(250, 250, -1100)), "does not reach into the grid"),
        (body(shift=(-60, 0, 0)), "of the activity lies outside the attenuating body"),
        (body(1.0), "a mask, or a map of densities"),
        (body(0.11), "per cm"),
        (body(0.154), "per cm"),  # as SPECT's maps are
        (body(0.0152), "SPECT's 140 keV"),
        (body(1.1e-5), "another unit"),
    ],
)
def test_maps_that_cannot_be_right(events, attenuation, message):
    with pytest.warns(DataWarning) as said:
        conetomo.reconstruct(events, attenuation=attenuation, **GRID)
    assert any(message in str(warning.message) for warning in said)


def test_a_map_per_cm_at_140_kev():
    events = simulated(photon_spec([ball([34, 20, 2], 6)], 1e6, 140, window="10%"))
    with pytest.warns(DataWarning, match="per cm.*water at 140 keV is 0.015"):
        conetomo.operator(events, attenuation=body(0.154), size=4, bounds=(-60, 60))


def test_files_that_are_no_maps(events, tmp_path):
    by_itk(tmp_path / "a.mhd")
    with pytest.raises(InputError, match=r"give the \.mhd file"):
        conetomo.reconstruct(events, attenuation=tmp_path / "a.raw", **GRID)
    (tmp_path / "a.raw").write_bytes((tmp_path / "a.raw").read_bytes()[:5000])
    with pytest.raises(InputError, match="Is it complete"):
        conetomo.reconstruct(events, attenuation=tmp_path / "a.mhd", **GRID)
    (tmp_path / "a.raw").unlink()
    with pytest.raises(InputError, match=r"a\.raw' for its values, which is missing"):
        conetomo.reconstruct(events, attenuation=tmp_path / "a.mhd", **GRID)
    (tmp_path / "a.mhd").write_text("NDims = 3\n")
    with pytest.raises(InputError, match="header needs lines for NDims, DimSize"):
        conetomo.reconstruct(events, attenuation=tmp_path / "a.mhd", **GRID)
    with pytest.raises(InputError, match="for NIfTI and MetaImage"):
        conetomo.reconstruct(events, attenuation=body(), attenuation_axes="lps", **GRID)


@pytest.mark.parametrize(("axes", "sign"), [("lps", 1), ("ras", -1)])
def test_the_outline_is_drawn_where_the_body_is(right, axes, sign, tmp_path):
    path = by_itk(tmp_path / "a.nii")
    figure = conetomo.plot(right, at=(30, 22, 4), attenuation=path, attenuation_axes=axes)
    outline = figure.axes[0].collections[0].get_paths()[0].vertices
    np.testing.assert_allclose(
        np.linalg.norm(outline - sign * CENTER[:2], axis=1), RADIUS, atol=2.5
    )
    conetomo.save(right, tmp_path / "i")
    assert call("plot", "i", "i.png", "--attenuation", path, cwd=tmp_path).returncode == 0
