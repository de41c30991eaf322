"""The README's examples and the tutorials, block by block."""

import re
import shlex
from pathlib import Path

import pytest

from support import call, files_in

ROOT = Path(__file__).parents[2]
PAGES = ["tutorial-sampled", "tutorial-events", "tutorial-real", "sky", "own-algorithm"]
PAGES += ["sources", "survey", "spectra"]


@pytest.mark.parametrize("page", ["README.md", *(f"docs/{name}.md" for name in PAGES)])
def test_a_page_runs_from_the_repository_alone(page, tmp_path, monkeypatch):
    (tmp_path / "workflows").symlink_to(ROOT / "workflows")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    blocks, names = (
        re.findall(r"(<!-- warns -->\s+)?```(\w+)\n(.*?)```", (ROOT / page).read_text(), re.DOTALL),
        {},
    )
    blocks = [block for block in blocks if block[1] != "console"]  # a record, with outside data
    assert {language for _, language, _ in blocks} | {"python"} == {"sh", "python"}
    for warns, language, text in blocks:
        if language == "python":
            if "import torch" in text:
                pytest.importorskip("torch")
            exec(text, names)
            continue
        for command, *arguments in map(shlex.split, text.replace("\\\n", "").splitlines()):
            result = call(*arguments)
            assert (command, result.returncode) == ("conetomo", 0), result.stderr
            assert ("Warning" in result.stderr) == bool(warns)
    assert list(tmp_path.glob("*.png"))
    assert sum(file.stat().st_size for file in files_in(tmp_path)) < 100e6
