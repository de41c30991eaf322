"""Event files as programs write them. In `files`, 20 keV out of 364 is an angle of 23.31°."""

import gzip
import re
import shutil
from pathlib import Path

import h5py
import numpy as np
import pyarrow.parquet
import pytest
import scipy.io
import uproot

import conetomo
from conetomo import DataWarning, InputError
from support import call

FILES = Path(__file__).with_name("files")
NAMES = ["x1", "y1", "z1", "e1", "x2", "y2", "z2", "e2"]
GATE = ["X1", "Y1", "Z1", "Energy1", "X2", "Y2", "Z2", "EnergyRest"]
HITS = np.array([[10, 0, -100, 20, 10, 0, -300, 344], [-5, 8, -110, 20, 40, 8, -300, 344.0]])
IN_MEV = HITS / ([1, 1, 1, 1000] * 2)
EVENT = "SE\nET CO\nCE 344 1 20 1\nCD {} 0 -10 .1 .1 .1 1 0 -30 .1 .1 .1 0 0 0 0 0 0\n"


@pytest.fixture(autouse=True)
def _in_a_copy(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(FILES, tmp_path / "files"))


def imported(*arguments):
    result = call("import", *arguments, "e.zarr", "--overwrite", "-q")
    assert (result.returncode, result.stderr) == (0, "")
    return conetomo.open("e.zarr")


def refusal(*arguments):
    result = call("import", *arguments, "e.zarr", "-q")
    assert (result.returncode, Path("e.zarr").exists()) == (2, False)
    return result.stderr


def check(events):
    np.testing.assert_allclose(events["vertex_position"], HITS[:, :3], rtol=1e-6)
    np.testing.assert_allclose(np.degrees(events["angle"]), 23.31, atol=0.005)
    np.testing.assert_allclose(events["axis_direction"][0], [0, 0, 1], atol=1e-6)


def write(name, rows, header=NAMES):
    np.savetxt(name, rows, "%.6g", ",", header=",".join(header), comments="")
    return name


@pytest.mark.parametrize("name", ["includes.tra", "continues.tra"])
def test_named_files_are_followed(name):
    events = imported(name)
    assert (events.sizes["event"], len(events.attrs["input"])) == (3, 2)


def test_named_files_come_in_their_places_from_their_own_folders():
    Path("run 1").mkdir()
    Path("all.txt").write_text("Type tra\nIN run 1/a.tra\n" + EVENT.format(3))
    Path("run 1/a.tra").write_text(EVENT.format(1) + "NF b.tra\n")
    Path("run 1/b.tra.gz").write_bytes(gzip.compress(EVENT.format(2).encode()))
    assert imported("all.txt")["vertex_position"][:, 0].values.tolist() == [10, 20, 30]


def test_a_long_chain():
    for i in range(1500):
        Path(f"{i}.tra").write_text(EVENT.format(1) + (f"NF {i + 1}.tra\n" if i < 1499 else ""))
    assert imported("0.tra").sizes["event"] == 1500


def test_cycles_missing_files_and_repeats():
    Path("part.tra").write_text(EVENT.format(1) + "IN ./includes.tra\n")
    assert "leads back" in refusal("includes.tra")
    Path("twice.tra").write_text("IN flagged.tra\nIN flagged.tra\n")
    with pytest.warns(DataWarning, match="taken once"):
        assert conetomo.import_events("twice.tra", "t.zarr").sizes["event"] == 1
    shutil.copy(FILES / "part.tra", ".")
    with pytest.warns(DataWarning, match="named by another file too"):
        conetomo.import_events(["includes.tra", "part.tra"], "u.zarr")
    Path("part.tra").unlink()
    assert re.search(r"line 10, names .*part.tra', which is missing", refusal("includes.tra"))


def test_a_flagged_event_is_counted():
    assert imported("flagged.tra").attrs["events_dropped"] == {"flagged as bad": 1}


def test_a_turned_camera():
    events = imported("turned.tra")
    np.testing.assert_allclose(events["vertex_position"], [[-100, 0, -10]], atol=1e-5)
    np.testing.assert_allclose(events["axis_direction"], [[1, 0, 0]], atol=1e-6)
    # A quarter turn about z takes y to −x. It holds for its own event only.
    event = EVENT.replace("{} 0", "1 2")
    Path("z.tra").write_text(event + "RX 0 2 0\nRZ 0 0 1\n" + event)
    np.testing.assert_allclose(imported("z.tra")["vertex_position"][:, :2], [[-20, 10], [10, 20]])
    Path("z.tra").write_text(event + "RX 1 0 1\nRZ 0 0 1\nEN\n")
    shutil.rmtree("e.zarr")
    assert "right angle" in refusal("z.tra")


def test_a_footer_is_free_text():
    Path("f.tra").write_text(EVENT.format(1) + "EN\nTE 5\nFT START\nIN all, 1\nCE x\nFT STOP")
    assert imported("f.tra").sizes["event"] == 1


def test_raw_and_binary_files_say_what_they_are():
    events = conetomo.import_events("hits.evta", "raw.zarr")
    assert (events["time"].values.tolist(), events["unordered"].values.tolist()) == (
        [0.5, 0.9],
        [1, 1],
    )
    np.testing.assert_allclose(events["lever"], [74**0.5, 133**0.5], 1e-6)
    np.testing.assert_allclose(events["energy"], 662)
    Path("a.sim").write_text("SE\nID 1 1\nIA INIT 1;0\nHTsim 1;0;0;0;5\n")
    assert "1 not a Compton event" in refusal("a.sim")
    Path("b.tra").write_bytes(b"Type tra\nSTARTBINARYSTREAM\n\x01\x02")
    assert "binary" in refusal("b.tra")


@pytest.mark.parametrize("more", [[], ["--columns", "e1=Energy1,e2=EnergyRest", "--energy", 364]])
def test_gate_10(more):
    check(imported("gate10.csv", *more))


def tables(names, rows):
    """The same table in each binary form."""
    columns = {name: np.ascontiguousarray(c) for name, c in zip(names, rows.T, strict=True)}
    records = np.rec.fromarrays([*rows.T, np.array([b"a", b"b"])], names=[*names, "label"])
    pyarrow.parquet.write_table(pyarrow.table(columns), "t.parquet")
    with uproot.recreate("tree.root") as file:
        file.mktree("run/events", dict.fromkeys(names, "float64")).extend(columns)
    with uproot.recreate("ntuple.root") as file:
        file.mkrntuple("events", columns)
    np.save("records.npy", records)
    np.savez_compressed("columns.npz", **columns, note=np.arange(3))
    scipy.io.savemat("struct.mat", {"run": columns})
    with h5py.File("records.h5", "w") as file:
        file["run/events"], file["run/spectrum"] = records, np.ones(9)
    with h5py.File("columns.h5", "w") as file:
        file.update({f"run/{name}": values for name, values in columns.items()})
    return [*Path().glob("[tnrcs]*.[prnmh][aop5]*")]


@pytest.mark.parametrize(("names", "rows"), [(NAMES, HITS), (GATE, IN_MEV)])
def test_every_kind_of_table(names, rows):
    files = tables(names, rows)
    assert len(files) == 8
    for file in files:
        check(imported(file))


def test_one_of_several_tables_is_named():
    with uproot.recreate("two.root") as file, h5py.File("two.h5", "w") as other:
        for name, rows in (("a", HITS[:1]), ("b", HITS)):
            file.mktree(name, dict.fromkeys(NAMES, "f8")).extend(
                dict(zip(NAMES, rows.T, strict=True))
            )
            other[name] = np.rec.fromarrays(rows.T, names=NAMES)
    for name in ("two.root", "two.h5"):
        assert "--variable" in refusal(name)
        assert "no t" in refusal(name, "--variable", "c")
    for name in ("two.root", "two.h5"):
        check(imported(name, "--variable", "b"))


def test_a_matrix_needs_its_columns_named():
    np.save("m.npy", HITS[:, ::-1])
    assert "8 columns and no header" in refusal("m.npy")
    check(imported("m.npy", "--columns", ",".join(NAMES[::-1])))


def test_a_table_with_no_header():
    assert "8 columns and no header" in refusal("headerless.txt")
    assert "7 names" in refusal("headerless.txt", "--columns", "x1,y1,z1,x2,y2,z2,e1")
    assert "count from 1" in refusal(
        "headerless.txt", "--columns", "x1=0,y1=1,z1=2,x2=3,y2=4,z2=5,e1=6,e2=7"
    )
    for columns in ("x1,y1,z1,x2,y2,z2,e1,e2", "x1=1,y1=2,z1=3,x2=4,y2=5,z2=6,e1=7,e2=8"):
        events = imported("headerless.txt", "--columns", columns)
        assert events["vertex_position"][:, 2].values.tolist() == [150, 152, 149]
        assert events["energy"].values.tolist() == [478] * 3


@pytest.mark.parametrize("top", ["", "Run 7 of 8\n", "n,a,b,c,d,e,f,g,h\n", "0,1,2,3,4,5,6,7,8\n"])
def test_names_in_order_skip_whatever_is_above(top):
    rows = "".join(f"{i},{','.join(map(str, row))}\n" for i, row in enumerate(HITS))
    Path("t.csv").write_text(top + rows)
    check(conetomo.import_events("t.csv", "e.zarr", columns=["_", *NAMES]))


def test_coresi_with_any_number_of_slots():
    assert imported("two-hit-slots.dat")["energy"].values.tolist() == [140, 140]
    Path("r.dat").write_text(
        "4 1 10 0 -100 20 2 10 0 -300 44 3 1 1 1 100 4 2 2 2 200\n"
        "1 1 0 0 0 364\n"
        "2 1 -5 8 -110 20 2 40 8 -300 344\n"
    )
    events = imported("r.dat")
    check(events)
    assert events.attrs["events_dropped"] == {"not a Compton event": 1}


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (IN_MEV, {"energy": 364}, "sum to 0.364 keV.*--energy-unit MeV"),
        (IN_MEV[:, :7], {"energy": 364}, "angles are tiny.*--energy-unit MeV"),
        (HITS * ([1, 1, 1, 1000] * 2), {}, "--energy-unit eV"),
        (HITS, {"energy": 662}, "--energy 364"),
        (HITS, {"energy": 344}, "--energy 364"),
        (np.r_[HITS, HITS * ([1, 1, 1, 1.82] * 2)], {"energy": 364}, "50% .* 662.5 keV.*--window"),
    ],
)
def test_deposits_that_are_not_the_line_s(rows, options, message):
    with pytest.warns(DataWarning, match=message):
        conetomo.import_events(write("t.csv", rows, NAMES[: rows.shape[1]]), "e.zarr", **options)


def test_a_line_that_no_event_can_come_from():
    with pytest.raises(InputError, match=r"no event can come from a line of 140 keV.*energy=364"):
        conetomo.import_events(write("t.csv", HITS), "e.zarr", energy=140)


def test_escapes_a_scintillator_and_a_window_raise_no_doubt():
    random, rows = np.random.default_rng(0), np.repeat(HITS, 500, axis=0)
    rows[:, 7] *= np.where(
        random.random(1000) < 0.7, random.random(1000), random.normal(1, 0.05, 1000)
    )
    assert imported(write("t.csv", rows), "--energy", 364).sizes["event"] == 1000
    write("t.csv", np.r_[HITS, np.repeat(HITS, 9, axis=0) * ([1, 1, 1, 2] * 2)])
    check(imported("t.csv", "--energy", 364, "--window", "350:380"))


@pytest.mark.parametrize("line", [b"\n", b"# note\n", b" " * 999 + b"\n"], ids=range(3))
def test_endless_idle_lines_are_refused(line):
    member = gzip.compress(line * (2**24 // len(line)))
    Path("b.gz").write_bytes(member * 120)
    assert "over the limit" in refusal("b.gz")


def test_a_last_column_with_no_name():
    check(imported(write("t.csv", np.c_[IN_MEV, [0, 1]], [*GATE, ""])))
