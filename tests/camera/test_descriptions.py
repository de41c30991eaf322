"""A physical camera's file: its materials against tables, and its faults."""

import copy

import numpy as np
import pytest
import xraylib

import conetomo
from conetomo import DataWarning, InputError
from conetomo.camera.kernels.hits import variances_of
from conetomo.camera.matter import coefficients, matter_of, momentum_law
from conetomo.io.specs import read_camera, read_spec
from conetomo.model.materials import dense
from support import CAMERA, STACK, about_y, ball, call, crystal, photon_spec


@pytest.mark.parametrize(
    ("name", "formula", "density"),
    [
        ("Si", "Si", 2.33),
        ("czt", "Cd0.9Zn0.1Te", 5.78),
        ("Cd0.9Zn0.1Te", "Cd0.9Zn0.1Te", 5.78),
        ("LaBr3:Ce", "LaBr3", 5.08),
        ("NaI(Tl)", "NaI", 3.67),
        ("Ce:GAGG", "Gd3Al2Ga3O12", 6.63),
        ("GAGG:Ce,Mg", "Gd3Al2Ga3O12", 6.63),
        ("Tl:CsI", "CsI", 4.51),
        ("Na-doped CsI", "CsI", 4.51),
        ("Nd:YAG", "Y3Al5O12", 4.56),
        ("Si(Li)", "Si", 2.33),
        ("SI", "Si", 2.33),
        ("YSO", "Y2SiO5", 4.45),
        ("CWO", "CdWO4", 7.9),
        ("PVC", "C2H3Cl", 1.3),
        ("Cu", "Cu", 8.96),
        ("Water, Liquid", "H2O", 1.0),
    ],
)
def test_coefficients_agree_with_another_library(name, formula, density):
    energies = np.array([45.0, 140, 364, 662])
    found = coefficients(dense(name, None), energies)
    for column, part, within in ((1, xraylib.CS_Photo_CP, 0.03), (2, xraylib.CS_Compt_CP, 0.01)):
        expected = [part(formula, energy) * density / 10 for energy in energies]
        np.testing.assert_allclose(found[:, column], expected, rtol=within)


def test_coefficients_where_pairs_are_made():
    """NIST's totals, in cm²/g, of which coherent scattering is under 1%."""
    water, lead = (coefficients(dense(n, 1), np.array([4e3, 6e3]))[:, 0] for n in ("water", "Pb"))
    np.testing.assert_allclose(10 * water, [0.03403, 0.02770], rtol=0.01)
    np.testing.assert_allclose(10 * lead, [0.04197, 0.04391], rtol=0.015)


def test_hydrogen_has_the_profile_of_its_wave_function():
    momenta, below = momentum_law(dense("H", None))
    p = momenta * 137.036
    expected = 2 / np.pi * (np.arctan(p) + p / (1 + p * p) + 2 / 3 * p / (1 + p * p) ** 2)
    np.testing.assert_allclose(below, expected, atol=3e-3)


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ([[600, 5], [100, 3]], [np.sqrt(9 - 16 / 5), 3, np.sqrt(17), np.sqrt(41)]),
        ([[100, 3], [350, 4], [600, 6]], [np.sqrt(9 - 2.8), 3, 4, np.sqrt(76)]),
        (2.5, [2.5] * 4),
        ([662, 4], [4] * 4),
        ("7% at 662", 46.34 * np.sqrt(np.r_[0, 100, 350, 1100] / 662)),
        ("7 % FWHM @ 0.662 MeV", 46.34 * np.sqrt(np.r_[0, 100, 350, 1100] / 662)),
        (["3% at 100", [600, 5]], [np.sqrt(9 - 16 / 5), 3, np.sqrt(17), np.sqrt(41)]),
    ],
)
def test_the_square_of_a_resolution_is_linear(given, expected):
    other = {"center": [0, 0, 99], "size": [1, 1, 1], "material": "Si"}
    other["energy_resolution"] = [[1, 0], [2, 0], [3, 0], [4, 0]]
    camera = crystal(energy_resolution=given) | {"absorber": [other]}
    found = variances_of(
        matter_of(read_camera(camera)), np.zeros(4, int), np.r_[0.0, 100, 350, 1100]
    )
    np.testing.assert_allclose(2.35482 * np.sqrt(found), expected, rtol=1e-5)


def changed(role, number, **keys):
    camera = copy.deepcopy(STACK)
    box = camera[role][number] | keys
    camera[role][number] = {key: value for key, value in box.items() if value is not None}
    return camera


@pytest.mark.parametrize(
    ("camera", "message"),
    [
        (changed("scatterer", 2, material="silcon"), r"scatterer\[3\].material.*mean 'silicon'"),
        (changed("absorber", 0, material="KBr"), r"absorber\[1\]', 'density' is missing"),
        (changed("absorber", 0, material="NBS", density=3), "no name that conetomo knows"),
        (changed("absorber", 0, material="NaI:CsI"), "names two materials"),
        (changed("absorber", 0, energy_resolution="7%"), 'write "7% at 662"'),
        (STACK | {"view": [{}, {"seconds": -1}]}, "table 2 of the views, or 1 in a column"),
        (changed("absorber", 0, density=5080), r"absorber\[1\].density"),
        (changed("scatterer", 1, threshold=-1), r"scatterer\[2\].threshold"),
        (changed("scatterer", 1, material=None), r"scatterer\[2\].*needs a 'material'"),
        (changed("absorber", 0, energy_resolution=[[20, 662]]), r"energy_resolution.*keV, FWHM"),
        (changed("scatterer", 1, center=[0, 0, -101]), r"scatterer\[2\]' overlaps 'scatterer\[1\]"),
        (STACK | {"absorber": CAMERA["absorber"]}, r"absorber\[1\].material' is missing"),
        (crystal() | {"absorber": crystal(threshold=3)["absorber"]}, "another 'threshold'"),
        (STACK | {"view": [{}, {"rotation": np.diag([1, 1, -1]).tolist()}]}, r"view\[2\].*mirrors"),
        (STACK | {"view": [{"rotation": [[1, 1, 0], [0, 1, 0], [0, 0, 1]]}]}, "right angles"),
        (STACK | {"view": [{"seconds": 0}]}, r"view\[1\].seconds"),
        (STACK | {"angular_resolution": 3}, "without materials"),
        (CAMERA | {"view": [{}]}, "needs a physical camera"),
    ],
)
def test_a_fault_names_the_box_and_the_key(camera, message):
    with pytest.raises(InputError, match=message):
        read_camera(camera)


@pytest.mark.parametrize(
    ("width", "message"),
    [(0.07, 'sharper .* "7% at 662"'), ([662, 3], 'sharper .* "3% at 662"'), (500, "broader")],
)
def test_a_resolution_that_no_detector_has(width, message):
    with pytest.warns(DataWarning, match=rf"absorber\[1\].energy_resolution.*{message}"):
        read_camera(changed("absorber", 0, energy_resolution=width))


def test_overlaps_among_many_boxes_and_too_many_boxes():
    cube = {"size": [1, 1, 1], "material": "CZT"}
    boxes = [cube | {"center": list(place)} for place in np.ndindex(30, 30, 20)]
    camera = {"scatterer": boxes, "absorber": boxes[:1]}
    assert len(read_camera(camera).scatterer) == 18_000
    with pytest.raises(InputError, match=r"scatterer\[18001\]' overlaps 'scatterer\[18000\]"):
        read_camera(camera | {"scatterer": [*boxes, cube | {"center": [29.5, 29.5, 19.5]}]})
    with pytest.raises(InputError, match="108,000 scatterers, and the limit is 20,000"):
        read_camera(camera | {"scatterer": 6 * boxes})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"events": {"count": 5, "energy": 364}}, "takes 'events.photons'"),
        ({"camera": CAMERA}, "needs a physical camera"),
        ({"events": {"photons": [1, 2, 3], "energy": [245, 511]}}, "one for each"),
        ({"events": {"photons": 1, "energy": 364, "window": [380, 350]}}, "LO below HI"),
        ({"events": {"photons": "many", "energy": 364}}, r"events.photons.*a positive number"),
        ({"units": "cm"}, "is in mm"),
        ({"phantom": [ball([0, 0, 0], 1, energy=511)]}, r"phantom\[1\].energy"),
        ({"medium": [ball([0, 0, 0], 9, material="watter")]}, "mean 'water'"),
    ],
)
def test_the_faults_of_a_spec(change, message):
    with pytest.raises(InputError, match=message):
        read_spec(photon_spec([ball([0, 0, 0], 1)], 1e5) | change)


def test_a_rotation_of_few_digits_becomes_a_true_one():
    camera = read_camera(STACK | {"view": [{"rotation": np.round(about_y(40), 3).tolist()}]})
    rotation = camera.poses().rotations[0]
    np.testing.assert_allclose(rotation @ rotation.T, np.eye(3), atol=1e-12)
    np.testing.assert_allclose(rotation, about_y(40), atol=1e-3)


def test_a_camera_is_drawn_where_it_is(tmp_path):
    figure = conetomo.plot(STACK | {"view": [{}, {"rotation": about_y(90)}]})
    drawn = figure.axes[0].dataLim
    assert (drawn.x0, drawn.x1, drawn.y0) == (-140, 140, -265)
    assert figure.axes[3].get_xlim()[0] == pytest.approx(-265)
    assert "LaBr3, 5.08" in figure.legends[0].get_texts()[1].get_text()
    (tmp_path / "c.toml").write_text(
        "[[scatterer]]\ncenter=[0,0,0]\nsize=[9,9,1]\n[[absorber]]\ncenter=[0,0,-9]\nsize=[9,9,3]"
    )
    assert call("plot", "c.toml", "c.png", cwd=tmp_path).returncode == 0
    assert "this is a camera" in call("plot", "c.toml", "d.png", "--at=0,0,0", cwd=tmp_path).stderr
