"""A table in a ROOT file, such as Geant4's ntuples and GATE's hits, singles and cones."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from conetomo.errors import InputError, extra, suggestion
from conetomo.io.events.binary import reading, starts_with
from conetomo.io.events.columns import Naming
from conetomo.io.events.hits import Batch, Singles
from conetomo.io.events.tabular import Lists, Table
from conetomo.io.text.lines import TextFile
from conetomo.io.text.tables import BATCH
from conetomo.model.arrays import Array

_TABLES = ("TTree", "TNtuple", "TNtupleD", "ROOT::RNTuple")
# The C++ types of a branch whose entries are several numbers.
_LIST = re.compile(r"^(?!char)\w+\[|(vector|array|RVec)<(?!std::)")


def recognises(file: TextFile, naming: Naming) -> bool:
    return starts_with(file.path, b"root\0")


def read(source: TextFile, naming: Naming) -> Iterator[Batch | Singles]:
    path, uproot = source.path, extra("uproot", "events")
    with reading(path, "ROOT"), path.open("rb") as raw, uproot.open(raw, array_cache=None) as file:
        name = _chosen(file, naming, path)
        if name == "Cones":  # GATE's, whichever of its branches are asked for
            naming = replace(naming, usual_units=("mm", "MeV"))
        yield from _table(file[name]).batches(naming, source)


def _table(tree: Any) -> Table:
    # Geant4 writes the count of entries as a float.
    names, count = list(tree.keys()), int(tree.num_entries)

    def blocks(places: list[int]) -> Iterator[list[Array | Lists]]:
        for start in range(0, count, 8 * BATCH):
            span = {"entry_start": start, "entry_stop": min(start + 8 * BATCH, count)}
            yield [_column(tree[names[place]].array(**span)) for place in places]

    types = (str(getattr(tree[name], "typename", "")) for name in names)
    return Table(names, [i for i, kind in enumerate(types) if _LIST.search(kind)], blocks)


def _column(branch: Any) -> Array | Lists:
    awkward = extra("awkward", "events")
    if branch.ndim == 1:
        return np.asarray(branch)
    return Lists(np.asarray(awkward.num(branch)), np.asarray(awkward.flatten(branch)))


def _chosen(file: Any, naming: Naming, path: Path) -> str:
    """The tree that was named, or else GATE's, or the only one that could be meant."""
    trees = [name for name, kind in file.classnames(cycle=False).items() if kind in _TABLES]
    held = ", ".join(trees) or "none"
    if naming.variable is not None:
        name = naming.variable.strip("/")
        found = [t for t in trees if t == name] or [t for t in trees if t.endswith(f"/{name}")]
        if len(found) != 1:
            raise InputError(
                f"'{path}' has no tree '{name}'; it has {held}.{suggestion(name, trees)}"
            )
        return found[0]
    if "Cones" in trees:
        return "Cones"
    if len(trees) > 1:
        trees = [name for name in trees if _table(file[name]).merit(naming) >= 7]
    if len(trees) != 1:
        raise InputError(f"The trees of '{path}' are {held}. Name the events' with `--variable`.")
    return trees[0]
