"""Files that are read in pieces give what they give when they are read whole."""

import warnings

import numpy as np
import pyarrow.parquet
import pytest
import xarray as xr

import conetomo
from conetomo import InputError
from conetomo.io.events import delimited, parquet
from conetomo.io.events.columns import Naming
from conetomo.io.events.convert import pieces_of, recognise
from conetomo.io.text import ranges

NAMES = ["x1", "y1", "z1", "e1", "x2", "y2", "z2", "e2"]
HITS = (np.random.default_rng(0).uniform(0, 100, (900, 8)) + np.eye(8)[7] * 300).round(3)
HITS[::50, 7] = 1  # no valid angle
LINES = [",".join(NAMES), *(",".join(map(str, row)) for row in HITS)]


def changed(number, line):
    return "\n".join([*LINES[: number - 1], line, *LINES[number:]]) + "\n"


TEXT = "\n".join(LINES) + "\n"
TEXTS = {
    "plain": TEXT,
    "a title, a mark and CRLF": "\ufeffRun 7\r\n\r\n" + TEXT.replace("\n", "\r\n"),
    "decimal commas": TEXT.replace(",", ";").replace(".", ","),
    "spaces": TEXT.replace(",", " "),
    "two spaces": changed(400, LINES[399].replace(",", ",,", 1)).replace(",", " "),
    "labels": "".join(f'"e {i}",{line}\n' for i, line in enumerate(LINES)),
    "a row commented out": "".join(f"{'#' * (i == 500)}n,{x}\n" for i, x in enumerate(LINES)),
    "an open quote": "".join(f"{x},{chr(34) * (i in (500, 502))}n\n" for i, x in enumerate(LINES)),
    "an empty row": changed(300, ",,,,,,,"),
    "a missing value": changed(300, "1,2,3,NA,5,6,7,300"),
    "a second header": changed(600, LINES[0]),
    "malformed": changed(700, "1,2,3,x,5,6,7,8"),
    "cut off": TEXT[:-20],
}


def outcome(path, out):
    with warnings.catch_warnings(record=True, action="always") as caught:
        events = conetomo.import_events(path, out, skip_malformed=True)
    return events.compute(), [str(warning.message) for warning in caught]


@pytest.fixture
def in_ranges(monkeypatch):
    def begin():
        monkeypatch.setattr(ranges, "RANGE", 5000)
        monkeypatch.setattr(delimited, "LEAST", 0)
        quick, real = [], ranges._quickly
        monkeypatch.setattr(ranges, "_quickly", lambda *a: quick.append(real(*a)) or quick[-1])
        return quick

    return begin


@pytest.mark.parametrize("text", TEXTS.values(), ids=TEXTS)
def test_ranges_of_a_text_table(text, tmp_path, in_ranges):
    (tmp_path / "t.csv").write_bytes(text.encode())
    whole, said = outcome(tmp_path / "t.csv", tmp_path / "a")
    quick = in_ranges()
    parts, also = outcome(tmp_path / "t.csv", tmp_path / "b")
    xr.testing.assert_identical(parts, whole)
    assert also == said
    assert sum(table is not None for table in quick) >= len(quick) - 1 >= 9


@pytest.mark.parametrize("note", ['"a\nb"', '"\na ""b""\n"', '"a\n1,2,3,4,5,6,7,300,b\nc"'])
def test_no_range_begins_within_a_cell_of_several_lines(note, tmp_path, in_ranges):
    (tmp_path / "plain.csv").write_text(TEXT)
    rows = [f"{LINES[0]},note", *(f"{line},{note}" for line in LINES[1:])]
    (tmp_path / "t.csv").write_text("\n".join(rows) + "\n")
    plain, _ = outcome(tmp_path / "plain.csv", tmp_path / "a")
    in_ranges()
    parts, _ = outcome(tmp_path / "t.csv", tmp_path / "b")
    xr.testing.assert_equal(parts, plain)
    assert parts.attrs["events_dropped"] == plain.attrs["events_dropped"]


def as_tra(row):
    x1, y1, z1, e1, x2, y2, z2, e2 = row
    hits = f"{x1} {y1} {z1} 1 1 1 {x2} {y2} {z2} 1 1 1 0 0 0 0 0 0"
    return f"SE\nET CO\nHZ 1 2\nCE {e2} 1 {e1} 1\nCD {hits}\n"


TRA = "Type tra\n" + "".join(map(as_tra, HITS))
SLOTS = "".join("2 1 {} {} {} {} 2 {} {} {} {}\n".format(*row) for row in HITS)
OTHERS = {
    "MEGAlib": TRA + "EN\n",
    "MEGAlib with CRLF": TRA.replace("\n", "\r\n"),
    "MEGAlib, cut off": TRA[:-40],
    "MEGAlib with no CD": TRA.replace("\nCD 5", "\nXX 5"),
    "CoReSi under a title": "Run 7\n" + SLOTS,
    "CoReSi with decimal commas": SLOTS.replace(".", ","),
    "CoReSi, cut off": SLOTS[:-30],
    "CoReSi, malformed": SLOTS.replace(" 2 55.", " 2 x"),
}


@pytest.mark.parametrize("text", OTHERS.values(), ids=OTHERS)
def test_ranges_of_other_texts(text, tmp_path, in_ranges):
    (file := tmp_path / "t.txt").write_bytes(text.encode())
    whole, said = outcome(file, tmp_path / "a")
    in_ranges()
    assert len(pieces_of(file, recognise(file, Naming()), Naming())) > 9
    parts, also = outcome(file, tmp_path / "b")
    xr.testing.assert_identical(parts, whole)
    assert sorted(also) == sorted(said)


def test_a_file_that_names_another_twice_is_read_whole(tmp_path, in_ranges):
    (tmp_path / "more.tra").write_text(as_tra(HITS[1]))
    (tmp_path / "t.tra").write_text(f"IN more.tra\n{TRA}IN more.tra\n")
    in_ranges()
    assert outcome(tmp_path / "t.tra", tmp_path / "a")[0].events_read == len(HITS) + 1


def test_a_fault_in_a_later_range_has_its_own_line(tmp_path, in_ranges):
    (tmp_path / "t.csv").write_text(TEXTS["malformed"])
    in_ranges()
    with pytest.raises(InputError, match="line 700, is malformed"):
        conetomo.import_events(tmp_path / "t.csv", tmp_path / "a")


@pytest.mark.parametrize("memory", [3 * 10**8, 10**10], ids=["through files", "in memory"])
def test_row_groups(tmp_path, monkeypatch, memory):
    monkeypatch.setattr("conetomo.runtime.resources.machine_memory", lambda: memory)
    monkeypatch.setattr(parquet, "_PIECE", 100)
    hits = HITS.copy()
    hits[120:240, 7] = 1  # a whole piece that keeps nothing
    table = pyarrow.table(dict(zip(NAMES, hits.T, strict=True)))
    pyarrow.parquet.write_table(table, tmp_path / "t.pq", row_group_size=60)
    events = conetomo.import_events(tmp_path / "t.pq", tmp_path / "a")
    kept = 510.999 * hits[:, 3] / ((hits[:, 3] + hits[:, 7]) * hits[:, 7]) <= 2
    np.testing.assert_array_equal(events["vertex_position"], hits[kept, :3].astype("f4"))
