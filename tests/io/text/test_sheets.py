"""Text as people type and save it."""

import contextlib
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import conetomo
from conetomo import DataWarning, InputError
from conetomo.io.events.columns import Naming
from conetomo.io.events.convert import Reading, convert, recognise
from conetomo.io.specs import read_launch, read_spec
from conetomo.io.text.sheets import read_sheet
from conetomo.io.text.tables import name_and_unit
from support import seeded

SPEC = """\
k = 2
vertices = { shape = "sphere", count = 18, radius = 1.5 }  # 1,5; True
axes = { count = 18, half = true }
angles = { count = 20 }
units = "mM"

[[phantom]]
shape = "ball"
center = [0.1, 0.0, 0.25]
radius = 0.5
"""
EVENTS = "x1,y1,z1,e1,x2,y2,z2,e2\n1.5,2,3,20,4,5,-60,120\n2.5,2,3,30,4,5,-60,110\n"
TABLE = "id,x (mm),y,z\nD1,1.5,2,3\nD2,-4,5e-1,6\nD3,7,8,9\n"


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    return tmp_path_factory.mktemp("text") / "a file é.txt"


@seeded(150)
@given(
    width=st.integers(1, 4),
    delimiter=st.sampled_from([",", ", ", ";", "\t", " ", "   "]),
    comma=st.booleans(),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.sampled_from(["", "Détecteurs, run 7; x y z", "# made 2024-01-02", "Positions"]),
    header=st.sampled_from(["plain", "comment", "units", "bracketed", "none"]),
    labels=st.booleans(),
    clutter=st.booleans(),
)
def test_a_table_reads_the_same_however_it_is_saved(
    file, width, delimiter, comma, encoding, end, title, header, labels, clutter
):
    values = np.random.default_rng(width).normal(size=(6, width)).round(3) * 10
    mark = "," if comma and "," not in delimiter else "."
    names = [f"{name}{' (MM)' * (header == 'bracketed')}" for name in "XYZW"[:width]]
    rows = [names, *[["mm"] * width] * (header == "units")] * (header != "none")
    rows = [["Name" if i == 0 else "-"] * labels + row for i, row in enumerate(rows)]
    rows += [
        [f"D{i}"] * labels + [f"{v:.2f}".replace(".", mark) for v in row]
        for i, row in enumerate(values)
    ]
    lines = [delimiter.join(row) for row in rows]
    lines[0] = "# " * (header == "comment") + lines[0]
    if clutter:
        lines[-3:-3] = ["", "# a remark, 1, 2", delimiter * width]
    file.write_bytes(end.join([title] * (header != "none") + lines + [""]).encode(encoding))
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        sheet = read_sheet(file)
    np.testing.assert_allclose(sheet.values, values)
    unit = "mm" if header in ("units", "bracketed") else None
    expected = [(name, unit) for name in "xyzw"[:width]] * (header != "none")
    assert list(map(name_and_unit, sheet.names)) == expected


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("D1,1.5", "D1,l.5", "line 2.*'l.5' is not a number. Correct it.$"),
        ("D2,-4,", "D2,", "line 3.*3 fields, not 4"),
        ("7,8,9\n", "7,", "cut off"),
        (TABLE, "only words\n", "no rows of numbers"),
        ("D2", "2" * 2**20, "characters long"),
    ],
    ids=range(5),
)
def test_a_faulty_table_is_never_read_in_part(file, old, new, message):
    file.write_text(TABLE.replace(old, new))
    with pytest.raises(InputError, match=message):
        read_sheet(file)


def test_one_column_with_commas_and_no_header_is_not_guessed_in_silence(file):
    file.write_text("0,5\n1,25\n")
    with pytest.warns(DataWarning, match="decimal comma"):
        assert read_sheet(file).values.tolist() == [[0.5], [1.25]]
    file.write_text("n,angle\n0,5\n1,25\n")
    assert read_sheet(file).values.tolist() == [[0, 5], [1, 25]]


def test_events_with_a_row_of_units(file, tmp_path):
    file.write_text(EVENTS.replace("\n", "\ncm,cm,cm,[keV],cm,cm,cm,keV\n", 1))
    events = conetomo.import_events(file, tmp_path / "e.zarr")
    assert events["vertex_position"].values.tolist() == [[15, 20, 30], [25, 20, 30]]


@pytest.mark.parametrize(
    "text",
    [
        SPEC.upper().replace("MM", "mM"),
        SPEC.replace("true", "True"),
        SPEC.replace("0.1, 0.0, ", "0.1; 0.0; ").replace(".", ","),
        SPEC.replace(" = ", "\t=\t").replace("\n", "\n\n  "),
    ],
    ids=range(4),
)
def test_a_spec_reads_the_same_however_it_is_typed(file, text):
    file.write_text(SPEC)
    expected = read_spec(file)
    file.write_text(text)
    assert read_spec(file) == expected
    file.write_text(f"My ball, run 2\n\n{text}")
    with pytest.warns(DataWarning, match="'My ball, run 2' sets nothing"):
        assert read_spec(file) == expected


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("k = 2", "k = 2\nK = 1", "'k' twice"),
        ("k = 2", "k = 1000", "less than or equal to 100"),
        ("k = 2", f"k = {'[' * 5000}", "not valid TOML"),
        ("count = 20", "count = 1_000_000_000_000", "less than or equal"),
        ("count = 18", "count = 60_000_000", "the limit is"),
        ("0.1, 0.0, ", "0.1, " * 9, "at most 8"),
        ("# 1,5", "#" * 2**24, "larger than 16 MB"),
    ],
    ids=range(7),
)
def test_the_limits_of_a_spec(file, old, new, message):
    file.write_text(SPEC.replace(old, new))
    with pytest.raises(InputError, match=message):
        read_spec(file)


def read_events(path):
    convert(path, Reading(recognise(path, Naming())), None)


PIECES = [
    b"",
    b"\n",
    b",",
    b";",
    b'"',
    b"\0",
    b"\xff",
    b"-",
    b"1e999",
    b"#",
    b"[",
    b"]",
    b"=",
    b" ",
    b"nan",
    b"0",
]


@pytest.mark.parametrize(
    ("read", "clean"),
    [
        (read_sheet, TABLE),
        (read_spec, SPEC),
        (read_launch, 'launcher = "slurm"\nmemory_limit = "1GB"\njobs = 2\n'),
        (read_events, EVENTS),
        (
            read_events,
            "SE\nET CO\nCE 120 1 20 1\nCD " + "1 2 3 0 0 0 4 5 -6 0 0 0 " + "0 " * 6 + "\nEN\n",
        ),
    ],
    ids=["sheet", "spec", "launch", "events", "megalib"],
)
@seeded(150)
@given(
    edits=st.lists(
        st.tuples(
            st.floats(0, 1), st.integers(0, 9), st.sampled_from(PIECES) | st.binary(max_size=3)
        ),
        max_size=5,
    )
)
def test_a_reader_either_reads_or_raises_our_error(file, read, clean, edits):
    content = clean.encode()
    for place, removed, added in edits:
        at = int(place * len(content))
        content = content[:at] + added + content[at + removed :]
    file.write_bytes(content)
    allowed = contextlib.suppress(InputError) if edits else contextlib.nullcontext()
    with allowed, warnings.catch_warnings(action="ignore", category=DataWarning):
        read(file)
