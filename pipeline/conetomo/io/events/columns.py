"""Finding the hits' columns, and their units, among a table's names."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from conetomo.errors import InputError, suggestion
from conetomo.io.events.hits import HIT_COLUMNS, SINGLE_COLUMNS, Located
from conetomo.io.text.tables import name_and_unit
from conetomo.model.arrays import Array
from conetomo.model.units import KEV, MILLIMETRES, energy_symbol, length_symbol, plain_name

# What programs call the hits' columns, and the unit of energy that goes with those names.
_CONVENTIONS: dict[tuple[str, ...], str | None] = {
    HIT_COLUMNS: None,
    ("X1", "Y1", "Z1", "Energy1", "X2", "Y2", "Z2", "EnergyRest"): "MeV",  # GATE 10
    (
        *("globalPosX1", "globalPosY1", "globalPosZ1", "energy1"),
        *("globalPosX2", "globalPosY2", "globalPosZ2", "energyR"),
    ): "MeV",  # GATE 9
}
_SKIPPED = ("_", "")
_EXTRAS = ("view", "time")
# The same for tables with a row for each hit.
_SINGLES: dict[tuple[str, ...], str | None] = {
    SINGLE_COLUMNS: None,
    ("event", "x", "y", "z", "e"): None,
    ("EventID", "PostPosition_X", "PostPosition_Y", "PostPosition_Z", "TotalEnergyDeposit"): "MeV",
    ("eventID", "globalPosX", "globalPosY", "globalPosZ", "energy"): "MeV",
}
_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "μs": 1e-6, "ns": 1e-9, "ps": 1e-12}


@dataclass(frozen=True)
class Naming:
    """What the user says of a table.

    `columns` gives some of the hits' columns a name, or a position that counts from 1. `width` is
    how many columns the user named, if that was all of them in order. `variable` is the tree or
    the array that holds them. `has_camera` is whether they are in a camera's own frame.
    """

    columns: Mapping[str, str | int] = field(default_factory=dict)
    length_unit: str | None = None
    energy_unit: str | None = None
    needs_e2: bool = True
    usual_units: tuple[str, str] = ("mm", "keV")  # the format's
    width: int | None = None
    variable: str | None = None
    has_camera: bool = False
    finds_time: bool = True  # whether a column of that name is taken unasked
    taken: list[float] = field(default_factory=lambda: [1.0])  # the last factor given for e1

    @classmethod
    def of(cls, options: Mapping[str, Any], needs_e2: bool = True) -> "Naming":
        given, width = options.get("columns", {}), None
        if isinstance(given, str):
            words = given.split(",")
            pairs = [word.partition("=") for word in words]
            if len({equals for _, equals, _ in pairs}) > 1:
                raise InputError(
                    f"`--columns` takes x1=NAME,... or all the names in order; got '{given}'."
                )
            given = {plain_name(p[0]): p[2].strip() for p in pairs} if pairs[0][1] else words
        if not isinstance(given, Mapping):
            names = [plain_name(str(name)) for name in given]
            for name in (n for n in names if n not in _SKIPPED and names.count(n) > 1):
                raise InputError(f"`--columns` names '{name}' twice.")
            given, width = {n: i for i, n in enumerate(names, 1) if n not in _SKIPPED}, len(names)
        units = options.get("length_unit"), options.get("energy_unit")
        return cls(
            given,
            *units,
            needs_e2,
            width=width or None,
            variable=options.get("variable"),
            has_camera=options.get("camera") is not None,
        )

    def __post_init__(self) -> None:
        known = (*HIT_COLUMNS, *SINGLE_COLUMNS, *_EXTRAS)
        for name in set(self.columns) - set(known):
            raise InputError(
                f"`--columns` maps {', '.join(known)}, not '{name}'.{suggestion(name, known)}"
            )
        if "view" in self.columns and not self.has_camera:
            raise InputError("A column 'view' needs `--camera`, which says where each view is.")
        self.scales()

    @property
    def is_by_position(self) -> bool:
        """Whether the columns can be found without a header."""
        return bool(self.width) or (
            len(self.columns) >= (5 if "event" in self.columns else 7)
            and all(str(v).isdecimal() for v in self.columns.values())
        )

    def scales(self, stated: Sequence[str | None] = (None,) * 8) -> Array:
        """The factor for each column: by the user's unit, its own `stated` one, or the format's."""
        factors, (length, energy) = [], self.usual_units
        for name, own in zip(HIT_COLUMNS, stated, strict=True):
            known, symbol, given, usual = (
                (KEV, energy_symbol, self.energy_unit, energy)
                if name[0] == "e"
                else (MILLIMETRES, length_symbol, self.length_unit, length)
            )
            unit = symbol(given or own or usual)
            if unit is None:
                raise InputError(
                    f"The unit '{given or own}' of {name} is not one of {', '.join(known)}."
                )
            factors.append(known[unit])
        self.taken[0] = factors[3]
        return np.array(factors)

    def merit(self, names: Sequence[str]) -> int:
        """How many of the hits' columns these names hold. Those of single hits count as all."""
        found = sum(map(bool, self._matches(names, _convention(names))))
        return 7 if found < 7 and all(self._singles(names)[1]) else found

    def _singles(self, names: Sequence[str]) -> tuple[tuple[str, ...], list[list[int]]]:
        """The names of single hits that the table has most of, and their places."""
        found = {
            usual: _places(
                names, [self.columns.get(*p) for p in zip(SINGLE_COLUMNS, usual, strict=True)]
            )
            for usual in _SINGLES
        }
        return max(found.items(), key=lambda item: sum(map(bool, item[1])))

    def _locate_singles(self, names: Sequence[str], path: object) -> tuple[list[int], Array]:
        (usual, matches), places = self._singles(names), list[int]()
        for name, default, found in zip(SINGLE_COLUMNS, usual, matches, strict=True):
            wanted = self.columns.get(name, default)
            if not found and str(wanted).isdecimal():
                found = [_position(int(wanted), len(names), path)]
            if len(found) != 1 or found[0] in places:
                raise self._absent(name, str(wanted), names, usual, path)
            places += found
        *lengths, energy = (name_and_unit(names[place])[1] for place in places[1:])
        return places, self.scales([*lengths, energy or _SINGLES[usual]] * 2)

    def _matches(self, names: Sequence[str], usual: Sequence[str]) -> list[list[int]]:
        pairs = zip(HIT_COLUMNS, usual, strict=True)
        return _places(names, [self.columns.get(hit, default) for hit, default in pairs])

    def locate(self, names: Sequence[str], path: object) -> Located:
        """Among columns with these names, which are empty if the table has none."""
        if self.width not in (None, len(names)):
            raise InputError(
                f"`--columns` has {self.width} names, but '{path}' has {len(names)} columns. Name "
                "each, with _ for one to skip."
            )
        if not any(names) and not self.is_by_position:
            raise InputError(
                f"'{path}' has {len(names)} columns and no header, so it is in no format that "
                "conetomo knows. Name them in order, with _ for one to skip, as in "
                f"`--columns {','.join(HIT_COLUMNS)}`."
            )
        is_paired = sum(map(bool, self._matches(names, _convention(names)))) >= 7
        if self.columns.keys() & SINGLE_COLUMNS or (not is_paired and all(self._singles(names)[1])):
            places, scales = self._locate_singles(names, path)
        else:
            places, scales = self._locate_pairs(names, path)
        extras = self._extras(names, places, path)
        factors = {name: _factor(name, names[place], path) for name, place in extras.items()}
        return Located([*places, *extras.values()], scales, factors)

    def _locate_pairs(self, names: Sequence[str], path: object) -> tuple[list[int], Array]:
        usual, places = _convention(names), list[int]()
        for hit, default, found in zip(
            HIT_COLUMNS, usual, self._matches(names, usual), strict=True
        ):
            wanted = self.columns.get(hit, default)
            if not found and str(wanted).isdecimal():
                found = [_position(int(wanted), len(names), path)]
            elif self.width and hit not in self.columns:
                found = []
            if len(found) > 1:
                raise InputError(
                    f"'{path}' has {len(found)} columns called '{wanted}'. Rename all but one."
                )
            if not found and (hit != "e2" or self.needs_e2 or hit in self.columns):
                raise self._absent(hit, str(wanted), names, usual, path)
            if found and found[0] in places:
                other = HIT_COLUMNS[places.index(found[0])]
                raise InputError(
                    f"`--columns` makes {other} and {hit} the same column of '{path}'."
                )
            places += found
        units = [*(name_and_unit(names[place])[1] for place in places), None][:8]
        for d in (d for d in (3, 7) if d < len(places)):
            if places[d] in _places(names, [usual[d]])[0]:
                units[d] = units[d] or _CONVENTIONS[usual]
        return places, self.scales(units)

    def _extras(self, names: Sequence[str], taken: Sequence[int], path: object) -> dict[str, int]:
        """The places of those that the table has."""
        places = dict[str, int]()
        for name, is_sought in zip(_EXTRAS, (self.has_camera, self.finds_time), strict=True):
            if not (is_sought or name in self.columns):
                continue
            wanted = self.columns.get(name, "" if self.width else name)
            spellings = [wanted, *(f"time_{unit}" for unit in _SECONDS if wanted == "time")]
            found = [place for own in _places(names, spellings if wanted else []) for place in own]
            if not found and str(wanted).isdecimal():
                found = [_position(int(wanted), len(names), path)]
            if not found and name in self.columns:
                raise self._absent(name, str(wanted), names, (), path)
            if len(found) > 1 or set(found) & set(taken):
                raise InputError(
                    f"'{path}' has no one column that is only {name}. Name it with "
                    f"`--columns {name}=NAME`."
                )
            if found:
                places[name] = found[0]
        return places

    def _absent(
        self, hit: str, wanted: str, names: Sequence[str], usual: Sequence[str], path: object
    ) -> InputError:
        if self.is_by_position:
            return InputError(f"`--columns` must say which column of '{path}' is {hit}.")
        close = suggestion(wanted, set(names) - set(usual) - set(self.columns.values()))
        return InputError(
            f"'{path}' has no column '{wanted}'; it has {', '.join(names):.300}.{close} "
            f"Name it with `--columns {hit}=NAME`."
        )


def _factor(extra: str, name: str, path: object) -> float:
    """To the unit that it is stored in."""
    unit = name_and_unit(name)[1] or plain_name(name).partition("time_")[2]
    if extra != "time" or not unit:
        return 1.0
    if unit not in _SECONDS:
        raise InputError(
            f"In '{path}', the unit '{unit}' of the time is not one of {', '.join(_SECONDS)}."
        )
    return _SECONDS[unit]


def _places(names: Sequence[str], wanted: Sequence[str | int]) -> list[list[int]]:
    """For each name that is wanted, the places of those that could be it."""
    forms = [(plain_name(name), name_and_unit(name)[0]) for name in names]
    sought = [plain_name(name) if isinstance(name, str) else None for name in wanted]
    return [[i for i, form in enumerate(forms) if name in form] for name in sought]


def _convention(names: Sequence[str]) -> tuple[str, ...]:
    """The names that the table follows. GATE 10's are common words, so all must be there."""
    ours, *others = _CONVENTIONS
    if all(_places(names, ours)):
        return ours
    return next((usual for usual in others if all(_places(names, usual))), None) or max(
        (ours, others[-1]), key=lambda usual: sum(map(bool, _places(names, usual)))
    )


def _position(number: int, width: int, path: object) -> int:
    if not 1 <= number <= width:
        raise InputError(
            f"`--columns` asks for column {number}, but '{path}' has {width}, which count from 1."
        )
    return number - 1
