"""Importing with a camera, several lines, and the errors that files state."""

import numpy as np
import pytest

import conetomo
from conetomo import DataWarning, InputError
from support import STACK, about_y, call

VIEWS = STACK | {"view": [{}, {"rotation": about_y(90), "translation": [1, 2, 3], "seconds": 2}]}
GOOD = [10, 5, -100, 64, 10, 45, -250, 300]


def table(path, rows, more=""):
    header = "x1,y1,z1,e1,x2,y2,z2,e2" + more
    np.savetxt(path, rows, "%.8g", ",", header=header, comments="")
    return path


def test_views_by_file_and_by_column(tmp_path):
    files = [table(tmp_path / name, [GOOD]) for name in ("a.csv", "b.csv")]
    one = table(tmp_path / "c.csv", [[*GOOD, 0], [*GOOD, np.nan], [*GOOD, 1]], ",View")
    for number, given in enumerate((files, one)):
        events = conetomo.import_events(given, tmp_path / str(number), camera=VIEWS, energy=364)
        np.testing.assert_allclose(events["vertex_position"], [[10, 5, -100], [-99, 7, -7]], 1e-6)
        axes = np.array([[0, -40, 150], [150, -40, 0]]) / np.hypot(40, 150)
        np.testing.assert_allclose(events["axis_direction"], axes, atol=1e-6)
        np.testing.assert_allclose(events["lever"], np.hypot(40, 150), 1e-6)
        assert events["view"].values.tolist() == [0, 1]
        assert events["first_deposit"].values.tolist() == [64, 64]
    assert events.attrs["events_dropped"] == {"missing value": 1}
    assert (
        conetomo.info(events)["camera"] == "7 scatterers of Si; 1 absorber of LaBr3; 2 views in 3 s"
    )


@pytest.mark.parametrize(
    ("rows", "more", "options", "message"),
    [
        ([GOOD], "", {"camera": VIEWS}, "2 views.*no column 'view'"),
        ([[*GOOD, 2]], ",view", {"camera": VIEWS}, "counts from 0"),
        ([[*GOOD, 1]], ",view", {"camera": STACK}, "view 1, but the camera has 1"),
        ([[*GOOD, 1]], ",n", {"columns": {"view": "n"}}, "needs `camera`"),
        ([GOOD], "", {"camera": STACK, "length_unit": "cm"}, r"\(100, 50, -1000\) mm.*own frame"),
        ([GOOD], "", {"window": "5%"}, "round a line"),
        ([GOOD], "", {"window": "five%", "energy": 364}, "such as 5%"),
        ([GOOD], "", {"energy": [364, 364]}, "different lines"),
        ([GOOD], "", {"lever": (5, 9)}, "in mm"),
    ],
)
def test_faults(tmp_path, rows, more, options, message):
    with pytest.raises(InputError, match=message):
        conetomo.import_events(table(tmp_path / "a.csv", rows, more), tmp_path / "e", **options)


def test_what_the_sensitivity_does_not_count_is_dropped(tmp_path):
    faint, in_stack = [10, 5, -100, 6, 10, 45, -250, 358], [10, 5, -100, 64, 10, 9, -130, 300]
    close = [10, 5, -100, 64, 10, 5, -102, 300]
    file = table(tmp_path / "a.csv", [GOOD, faint, in_stack, close])
    with pytest.warns(DataWarning, match="not in a scatterer and then an absorber"):
        events = conetomo.import_events(file, tmp_path / "e", camera=STACK, energy=364)
    assert events.attrs["events_dropped"] == {
        "outside the lever range": 1,
        "not in a scatterer and then an absorber": 1,
        "below a threshold": 1,
    }


def test_each_event_gets_the_nearest_line_that_explains_it(tmp_path):
    deposits = [(40, 207), (40, 468), (40, 330), (200, 45), (40, 600)]
    table(
        tmp_path / "a.csv",
        [[*GOOD[:3], e1, *GOOD[4:7], e2] for e1, e2 in deposits] + [[*GOOD[:7], 181]] * 9,
    )
    assert call("import", "a.csv", "all", "--energy", "511,245", cwd=tmp_path).returncode == 0
    events = conetomo.open(tmp_path / "all")
    assert events["energy"].values[:4].tolist() == [245, 511, 511, 511]
    assert np.cos(events["angle"].values[1]) == pytest.approx(1 - 510.999 * 40 / (511 * 471))
    assert (events.source_energy, events.events_dropped) == ([245, 511], {"no valid angle": 1})
    call("import", "a.csv", "peaks", "--energy", "245,511", "--window", "5%", cwd=tmp_path)
    assert conetomo.open(tmp_path / "peaks").events_dropped == {"outside the energy window": 2}


def test_megalib_keeps_its_errors_beside_a_file_that_has_none(tmp_path):
    (tmp_path / "a.tra").write_text(
        "SE\nET CO\nCE 300 2 64 1\n"
        "CD 0 0 1  0.03 0.03 0.5  0 0 -3  0.04 0.04 0.5  0 0 0 0 0 0\nEN\n"
    )
    files = [table(tmp_path / "b.csv", [GOOD]), tmp_path / "a.tra"]
    events = conetomo.import_events(files, tmp_path / "e")
    stated = [
        events[f"{name}_error"].values for name in ("first_deposit", "second_deposit", "lever")
    ]
    np.testing.assert_allclose(stated, [[np.nan, 1], [np.nan, 2], [np.nan, 0.5]], 1e-6)
    assert "lever_error" not in conetomo.import_events(files[0], tmp_path / "f")
