"""Scatter in the object, in the simulator and in the model; and CT scans as the attenuation."""

import locale

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import conetomo
from conetomo import DataWarning, InputError
from conetomo.camera.object_scatter import passing_fraction
from conetomo.io.images.dicom import keeping_the_locale
from conetomo.listmode.model.attenuation import AttenuationSource
from support import (
    PENELOPE,
    STACK,
    ball,
    call,
    klein_nishina_mm2,
    needs_penelope,
    photon_spec,
    simulated,
)

WATER = {"shape": "ellipsoid", "center": [5, 0, 10], "radii": [80, 70, 90], "material": "water"}
GRID = {"size": 16, "bounds": (-40, 40), "method": "map", "attenuation": {"medium": [WATER]}}


def events_in(scatter, photons=3e7, **selection):
    medium = [WATER | {"scatter": scatter}]
    return simulated(photon_spec([ball([14, -9, 6], 12)], photons, medium=medium, **selection))


def test_the_fraction_that_passes_a_window_is_that_of_klein_and_nishina():
    cosines = np.linspace(-1, 1, 200_001)
    law, left = klein_nishina_mm2(364, cosines), 364 / (1 + 364 / 511 * (1 - cosines))
    expected = law[left > 340].sum() / law.sum()
    assert passing_fraction(364, (340, 390), 0.5) == pytest.approx(expected, rel=0.01)


def test_scatter_is_estimated_and_modelled(tmp_path):
    events, direct = events_in(True, window="7%"), events_in(False, 3e8, window="7%")
    share = 1 - direct.sizes["event"] / 10 / events.sizes["event"]
    plain = conetomo.reconstruct(events, output=tmp_path / "plain", **GRID)
    image = conetomo.reconstruct(events, scatter=True, **GRID)
    assert plain.scattered_share == pytest.approx(share, abs=0.03)
    assert "add --scatter" in conetomo.info(tmp_path / "plain")["in_the_object"]
    assert (
        "scattered_share" not in conetomo.reconstruct(direct.isel(event=slice(500)), **GRID).attrs
    )
    assert image.photons_per_second == pytest.approx(3e7, rel=0.04)
    with pytest.raises(InputError, match=r"other .*attenuation"):
        conetomo.reconstruct(events, output=tmp_path / "plain", resume=True, scatter=True, **GRID)


def test_with_no_window_it_keeps_to_the_peak():
    events = events_in(True, 1.6e7)
    image = conetomo.reconstruct(events, scatter=True, **GRID)
    assert image.events_off_the_peak == int((abs(events["deposited_energy"] - 364) > 36.4).sum())
    assert image.photons_per_second == pytest.approx(1.6e7, rel=0.05)


@needs_penelope
def test_penelopes_ball_in_water(tmp_path):
    how = ("--camera", PENELOPE / "stack.toml", "--energy", 364, "--window", "5%")
    call("import", PENELOPE / "water.csv.gz", "e", *how, cwd=tmp_path)
    how = ("--method", "map", "--size", 20, "--bounds=-40:40", "--scatter")
    summary = call(
        "reconstruct", "e", "i", *how, "--attenuation", PENELOPE / "water-medium.toml", cwd=tmp_path
    )
    assert "are modelled" in summary.stdout
    image, table = conetomo.open(tmp_path / "i")["image"], pd.read_csv(PENELOPE / "water.csv.gz")
    assert image.photons_per_second == pytest.approx(2e7, rel=0.05)
    share = table["scattered"][abs(table["e1"] + table["e2"] - 364) < 18.2].mean()
    assert image.scattered_share == pytest.approx(share, abs=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scatter": True}, "needs .*attenuation"),
        ({"scatter": True, "sky": True}, "for volumes"),
        ({"attenuation_units": "HU"}, "needs .*attenuation"),
        ({"attenuation": {"medium": [WATER]}, "attenuation_units": "HU"}, "for an image"),
        ({"attenuation": {"medium": [WATER]}, "attenuation_units": "barn"}, "1/cm, HU or"),
    ],
)
def test_options_that_do_not_go_together(options, message):
    events = simulated(photon_spec([ball([0, 0, 0], 5)], 3e5, camera=STACK))
    with pytest.raises(InputError, match=message):
        conetomo.reconstruct(events, **options)


# NIST's mass attenuation in cm²/g at 300 and 1,000 keV, without coherent scattering.
NIST = {"water": np.array([0.1180, 0.07066]), "bone": np.array([0.1096, 0.06551])}


def scan(air, lung, water, bone):
    """Slabs of them along x, with an outer one of air; 100 voxels long, so that it is averaged."""
    values = np.broadcast_to(np.repeat([air, lung, water, bone, air], 20), (6, 8, 100))
    coords = {"z": 10 + 3.0 * np.arange(6), "y": -8 + 2.0 * np.arange(8), "x": np.arange(100.0)}
    return xr.DataArray(values.astype("f4"), coords, ("z", "y", "x"), name="image")


def check(found):
    expected = [0 * NIST["water"], 0.3 * NIST["water"], NIST["water"], 1.85 * NIST["bone"]]
    np.testing.assert_allclose(found.values[:, 2, 3, 5:40:10].T, np.array(expected) / 10, rtol=0.02)
    np.testing.assert_allclose(found.grid.lower, (-0.5, -9, 8.5), atol=1e-4)


@pytest.mark.parametrize(
    ("unit", "values"), [("HU", (-3024, -700, 0, 1450)), ("g/cm3", (0, 0.3, 1, 1.85))]
)
def test_a_scan_is_converted_for_each_line(unit, values):
    check(AttenuationSource.of(scan(*values), None, unit).attenuation((300.0, 1000.0), "mm"))


def test_per_centimetre():
    found = AttenuationSource.of(scan(0, 0.03, 0.11, 0.12), None, "1/cm").attenuation(
        (364.0,), "mm"
    )
    assert found.values[0, 2, 3, 25] == pytest.approx(0.011)


def test_hounsfield_units_with_no_air_give_a_warning():
    with pytest.warns(DataWarning, match="offset of 1,024"):
        AttenuationSource.of(scan(24, 324, 1024, 2474), None, "HU").attenuation((364.0,), "mm")


@keeping_the_locale()
def write_series(folder, image, uid="1.2.3.4"):
    """As a scanner would: unsigned values with an intercept, in files whose names tell nothing."""
    itk = pytest.importorskip("SimpleITK")
    folder.mkdir(exist_ok=True)
    for number, z in zip((4, 1, 5, 0, 3, 2), image.z.values, strict=True):
        own = itk.GetImageFromArray(image.sel(z=z).values.astype("i2"))
        own.SetSpacing((1.0, 2.0))
        tags = {"0008|0060": "CT", "0020|000e": uid, "0020|000d": "1.2.3", "0028|1053": "1"}
        tags |= {"0020|0032": f"0\\-8\\{z}", "0020|0037": "1\\0\\0\\0\\1\\0", "0028|1052": "-1024"}
        for tag, value in tags.items():
            own.SetMetaData(tag, value)
        writer = itk.ImageFileWriter()
        writer.KeepOriginalImageUIDOn()
        writer.SetImageIO("GDCMImageIO")
        writer.SetFileName(str(folder / f"IM{uid[-1]}{number}"))
        writer.Execute(own)


def test_a_dicom_series_is_in_hounsfield_units(tmp_path):
    write_series(tmp_path / "ct", scan(-1000, -700, 0, 1450))
    before = locale.setlocale(locale.LC_ALL)
    (tmp_path / "ct/README.txt").write_text("A chest")
    check(AttenuationSource.of(tmp_path / "ct", None).attenuation((300.0, 1000.0), "mm"))
    assert AttenuationSource.of(tmp_path / "ct", None).body("mm").values[
        0, 2, 3, 15
    ] == pytest.approx(0.3)
    write_series(tmp_path / "ct", scan(-1000, 0, 0, 0), "1.2.3.5")
    with pytest.raises(InputError, match=r"2 DICOM series.* Give one file"):
        conetomo.open(tmp_path / "ct")
    check(AttenuationSource.of(tmp_path / "ct/IM43", None).attenuation((300.0, 1000.0), "mm"))
    assert locale.setlocale(locale.LC_ALL) == before
