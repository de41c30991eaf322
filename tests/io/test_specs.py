import pytest

from conetomo import InputError
from conetomo.io.specs import read_spec

SPEC = """\
transform = "cone"  # é
k = 2
vertices = { shape = "sphere", count = 18, radius = 1.0 }
axes = { count = 18 }
angles = { count = 20 }

[[phantom]]
shape = "ball"
center = [0.0, 0.0, 0.25]
radius = 0.5
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(tmp_path, encoding, line_end):
    (tmp_path / "s.toml").write_bytes(SPEC.replace("\n", line_end).encode(encoding))
    spec = read_spec(tmp_path / "s.toml")
    assert (spec.k, spec.ndim, spec.bodies()[0].center) == (2, 3, (0, 0, 0.25))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("radius = 0.5", "radios = 0.5", r"'phantom\[1\].radios' is not a key.*'radius'"),
        ("radius = 0.5", "radius = -1", r"'phantom\[1\].radius' is -1.*greater than 0"),
        ("radius = 0.5", "radius = inf", "finite"),
        ('"ball"', '"bal"', "Did you mean 'ball'"),
        ("radius = 0.5", "count = 3", r"'phantom\[1\].count' is not a key here. This table takes"),
        ("radius = 0.5", "radius = 1,200", "line 10: 1,200 could be 1200 or 1.2"),
        ("k = 2", "", "needs 'k'"),
        ("k = 2", "k = 1.5", "'k' is 1.5"),
        ("k = 2", "k = ", "not valid TOML.*line 2"),
        ("axes = { count = 18 }", "", "needs 'axes'"),
        ("axes = { count = 18 }", "axes = {}", "either 'count' or 'directions'"),
        ("count = 20", "count = 0", "'angles.count' is 0"),
        ("count = 20", "count = 20, max = 200", "'angles.max' is 200"),
        ("0.0, 0.0, 0.25", "0.0, 0.25", "dimensions disagree: phantom 1 2D, vertices 3D"),
        ("18, radius", '101, mesh = "latlong", radius', "rows × columns"),
    ],
)
def test_mistakes_are_named(tmp_path, old, new, message):
    (tmp_path / "s.toml").write_text(SPEC.replace(old, new), encoding="utf-8")
    with pytest.raises(InputError, match=message):
        read_spec(tmp_path / "s.toml")


@pytest.mark.parametrize(
    ("comment", "encoding"), [("é", "latin-1"), ("検出器", "shift_jis"), ("шар", "cp1251")]
)
def test_a_comment_in_a_legacy_code_page(tmp_path, comment, encoding):
    (tmp_path / "s.toml").write_text(SPEC.replace("é", comment), encoding=encoding)
    assert read_spec(tmp_path / "s.toml").k == 2


def test_unreadable_files(tmp_path):
    with pytest.raises(InputError, match="Cannot read"):
        read_spec(tmp_path / "none.toml")
    (tmp_path / "s.toml").write_text(f'units = "µm"\n{SPEC}', encoding="latin-1")
    with pytest.raises(InputError, match="line 1, is not UTF-8"):
        read_spec(tmp_path / "s.toml")
