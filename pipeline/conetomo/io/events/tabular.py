"""From a table of any format to hits, also where its cells hold several numbers.

A column whose cells are three numbers is a point: x, y and z. Where x, y, z and the energy are
all lists, a row is one event, and the lists are its hits.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from conetomo.errors import InputError
from conetomo.io.events.columns import Naming
from conetomo.io.events.hits import NOT_COMPTON, Batch, Located, Singles
from conetomo.io.text.lines import TextFile
from conetomo.io.text.tables import name_and_unit
from conetomo.model.arrays import Array
from conetomo.model.units import plain_name

_POINTS = (("x1", "y1", "z1"), ("x2", "y2", "z2"), ("x", "y", "z"))


class Lists(NamedTuple):
    """A column of lists: the length of each, and all their values in a row."""

    lengths: Array
    values: Array

    @classmethod
    def of(cls, cells: "Array | Lists") -> "Lists":
        """Also from a matrix, whose rows are the lists."""
        if isinstance(cells, Lists):
            return cells
        return cls(np.full(len(cells), cells[:1].size), cells.ravel())


@dataclass(frozen=True)
class Table:
    """`lists` are the places of the columns whose cells hold several numbers.

    `blocks` takes places, and gives those columns for one run of rows after another.
    """

    names: Sequence[str]
    lists: Sequence[int]
    blocks: Callable[[list[int]], Iterator[Sequence[Array | Lists]]]

    def merit(self, naming: Naming) -> int:
        """As `Naming.merit`."""
        return (
            7 if self._lists_hits(naming) else naming.merit(with_components(self.names, self.lists))
        )

    def _lists_hits(self, naming: Naming) -> bool:
        places = naming.deposit_places(self.names)
        return bool(places) and set(places) <= set(self.lists)

    def located(self, naming: Naming, path: object) -> Located:
        if not self._lists_hits(naming):
            return locate(naming, self.names, self.lists, path)
        # The number of the row stands for the event.
        columns = {**naming.columns, "event": len(self.names) + 1}
        numbered = replace(naming, columns=columns, width=naming.width and naming.width + 1)
        return numbered.locate([*self.names, ""], path)

    def batches(self, naming: Naming, file: TextFile) -> Iterator[Batch | Singles]:
        located, width = self.located(naming, file.path), len(self.names)
        if self._lists_hits(naming):
            yield from self._listed_hits(located, file)
            return
        sources = [source_of(place, width, self.lists) for place in located.places]
        wanted = sorted({place for place, _ in sources})
        for block in self.blocks(wanted):
            found = dict(zip(wanted, block, strict=True))
            yield located.batch(
                [_numbers(found[place], d, self.names[place], file) for place, d in sources]
            )

    def _listed_hits(self, located: Located, file: TextFile) -> Iterator[Batch | Singles]:
        first, wanted = 0, sorted(set(located.places[1:]))
        for block in self.blocks(wanted):
            found = dict(zip(wanted, block, strict=True))
            lists = {place: Lists.of(found[place]) for place in wanted if place in self.lists}
            lengths = lists[located.roles["x"]].lengths
            for place in (
                p for p, own in lists.items() if not np.array_equal(own.lengths, lengths)
            ):
                raise InputError(
                    f"In '{file.path}', the lists of '{self.names[place]}' and of "
                    f"'{self.names[located.roles['x']]}' differ in length."
                )
            columns = [
                lists[place].values if place in lists else np.repeat(found[place], lengths)
                for place in located.places[1:]
            ]
            file.dropped[NOT_COMPTON] += int((lengths == 0).sum())
            yield located.batch([np.repeat(first + np.arange(len(lengths)), lengths), *columns])
            first += len(lengths)


def with_components(names: Sequence[str], points: Sequence[int]) -> list[str]:
    """The names, and after them those of the x, y and z of each column of points."""
    parts = (name_and_unit(names[place]) for place in points)
    added = (f"{base}_{d}" + (f" ({unit})" if unit else "") for base, unit in parts for d in "xyz")
    return [*names, *added]


def source_of(place: int, width: int, points: Sequence[int]) -> tuple[int, int | None]:
    """For a place among `with_components`: the table's column, and the component if it is one."""
    return (place, None) if place < width else (points[(place - width) // 3], (place - width) % 3)


def locate(naming: Naming, names: Sequence[str], points: Sequence[int], path: object) -> Located:
    """Among `with_components`.

    `--columns` may give a column of points for x alone, or for x, y and z. Its positions may count
    such a column as one, or as three.
    """
    if not points:
        return naming.locate(names, path)
    components = {place: len(names) + 3 * i + 1 for i, place in enumerate(points)}
    spread = [
        position
        for place in range(len(names))
        for position in (np.arange(3) + components[place] if place in points else [place + 1])
    ]
    columns: dict[str, Any] = dict(naming.columns)
    positions = {role: int(v) for role, v in columns.items() if str(v).isdecimal()}
    counts_three = naming.width == len(spread) or any(
        x in positions
        and positions.get(y) == positions[x] + 1
        and positions[x] <= len(spread)
        and spread[positions[x] - 1] in components.values()
        for x, y, _ in _POINTS
    )
    if counts_three:
        columns |= {r: int(spread[n - 1]) for r, n in positions.items() if 1 <= n <= len(spread)}
    for place, first in components.items():
        aliases = (plain_name(names[place]), name_and_unit(names[place])[0], str(place + 1))
        for roles in _POINTS:
            if any(plain_name(str(columns.get(role, "-"))) in aliases for role in roles):
                columns |= {role: first + d for d, role in enumerate(roles)}
    whole = with_components(names, points)
    width = len(whole) if naming.width in (len(names), len(spread)) else naming.width
    if width not in (None, len(whole)):
        return naming.locate(names, path)  # which says that the count of names is wrong
    return replace(naming, columns=columns, width=width).locate(whole, path)


def _numbers(cells: Array | Lists, component: int | None, name: str, file: TextFile) -> Array:
    """A column of plain numbers, or one component of a column of points. An empty list is NaN."""
    if component is None and not isinstance(cells, Lists) and cells.ndim == 1:
        return cells
    (lengths, values), length = Lists.of(cells), 1 if component is None else 3
    if len(wrong := lengths[(lengths != length) & (lengths != 0)]):
        raise InputError(
            f"In '{file.path}', a cell of '{name}' has {wrong[0]} numbers, and not {length}."
        )
    if lengths.all():
        return values[component or 0 :: length]
    out = np.full(len(lengths), np.nan)
    out[lengths > 0] = values[component or 0 :: length]
    return out
