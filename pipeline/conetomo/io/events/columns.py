"""Finding the hits' columns, and their units, among a table's names."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from conetomo.errors import InputError, suggestion
from conetomo.io.events.hits import HIT_COLUMNS, SINGLE_COLUMNS, Located
from conetomo.io.events.spellings import spellings, time_unit
from conetomo.io.text.tables import name_and_unit
from conetomo.model.arrays import Array
from conetomo.model.units import (
    KEV,
    MILLIMETRES,
    SECONDS,
    energy_symbol,
    length_symbol,
    plain_name,
    time_symbol,
)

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
_EXTRAS, _OF_SINGLES = ("view", "time"), ("run", "order")
# The same for tables with a row for each hit.
_SINGLES: dict[tuple[str, ...], str | None] = {
    SINGLE_COLUMNS: None,
    ("event", "x", "y", "z", "e"): None,
    ("EventID", "PostPosition_X", "PostPosition_Y", "PostPosition_Z", "TotalEnergyDeposit"): "MeV",
    ("eventID", "globalPosX", "globalPosY", "globalPosZ", "energy"): "MeV",
}
# By these, a table with `edep` is GATE 9's of hits, and so in MeV.
_GATE_9_HITS = ("PDGEncoding", "posX")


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
        known = (*HIT_COLUMNS, *SINGLE_COLUMNS, *_EXTRAS, *_OF_SINGLES)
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
        found = sum(map(bool, self._pairs(names)[1]))
        return 7 if found < 7 and all(self._singles(names)[1]) else found

    def deposit_places(self, names: Sequence[str]) -> list[int]:
        """Those of a single hit's x, y, z and energy, if the table has them all."""
        found = self._singles(names)[1][1:]
        return [places[0] for places in found] if all(found) else []

    def _matches(
        self, names: Sequence[str], roles: Sequence[str], usual: Sequence[str]
    ) -> list[list[int]]:
        """For each role, the places of the user's name for it, or else of the `usual` one."""
        return _places(names, [self.columns.get(*pair) for pair in zip(roles, usual, strict=True)])

    def _completed(
        self, names: Sequence[str], roles: Sequence[str], matches: list[list[int]]
    ) -> list[list[int]]:
        """With the other spellings, for the roles that have no place yet."""
        taken, spelled = {place for found in matches for place in found}, spellings(names)
        return [
            found
            if found or role in self.columns
            else [i for i, own in enumerate(spelled) if own.role == role and i not in taken]
            for role, found in zip(roles, matches, strict=True)
        ]

    def _pairs(self, names: Sequence[str]) -> tuple[tuple[str, ...], list[list[int]]]:
        """The convention that the table follows, and the places of the two hits' columns."""
        usual = _convention(names)
        return usual, self._completed(names, HIT_COLUMNS, self._matches(names, HIT_COLUMNS, usual))

    def _singles(self, names: Sequence[str]) -> tuple[tuple[str, ...], list[list[int]]]:
        """The same for single hits. A convention that has under four of the names is not one."""
        found = {usual: self._matches(names, SINGLE_COLUMNS, usual) for usual in _SINGLES}
        usual = max(found, key=lambda usual: sum(map(bool, found[usual])))
        matches = self._completed(names, SINGLE_COLUMNS, found[usual])
        return usual if sum(map(bool, found[usual])) >= 4 else SINGLE_COLUMNS, matches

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
        paired, single = (sum(map(bool, own(names)[1])) for own in (self._pairs, self._singles))
        is_named = self.columns.keys() & SINGLE_COLUMNS
        if is_named or (paired < 7 and single == 5) or (not paired and single >= 3):
            roles, scales = self._locate_singles(names, path)
        else:
            roles, scales = self._locate_pairs(names, path)
        is_single = "event" in roles
        sought = {"view": self.has_camera, "time": self.finds_time}
        for role, is_sought in (sought | dict.fromkeys(_OF_SINGLES * is_single, True)).items():
            if is_sought or role in self.columns:
                roles |= self._optional(role, names, roles, path)
        return Located(
            roles, scales, _seconds(names[roles["time"]], path) if "time" in roles else 1
        )

    def _required(
        self,
        names: Sequence[str],
        roles: Sequence[str],
        usual: Sequence[str],
        matches: list[list[int]],
        path: object,
    ) -> dict[str, int]:
        places = dict[str, int]()
        for role, default, found in zip(roles, usual, matches, strict=True):
            wanted = self.columns.get(role, default)
            if not found and str(wanted).isdecimal():
                found = [_position(int(wanted), len(names), path)]
            elif self.width and role not in self.columns:
                found = []
            if len(found) > 1:
                held = ", ".join(f"'{names[place]}'" for place in found[:5])
                raise InputError(
                    f"'{path}' has {len(found)} columns called '{wanted}', or the like: {held}. "
                    f"Name one with `--columns {role}=NAME`, or rename the others."
                )
            if not found and (role != "e2" or self.needs_e2 or role in self.columns):
                raise self._absent(role, str(wanted), names, usual, path)
            for other in (other for other, place in places.items() if [place] == found):
                raise InputError(
                    f"`--columns` makes {other} and {role} the same column of '{path}'."
                )
            places |= {role: found[0]} if found else {}
        return places

    def _locate_singles(self, names: Sequence[str], path: object) -> tuple[dict[str, int], Array]:
        usual, matches = self._singles(names)
        places = self._required(names, SINGLE_COLUMNS, usual, matches, path)
        *lengths, energy = (_unit(names, places[role]) for role in SINGLE_COLUMNS[1:])
        deposit = plain_name(names[places["energy"]])
        is_gate = deposit == "totalenergydeposit" or (
            deposit == "edep" and all(_places(names, _GATE_9_HITS))
        )
        return places, self.scales(
            [*lengths, energy or ("MeV" if is_gate else _SINGLES[usual])] * 2
        )

    def _locate_pairs(self, names: Sequence[str], path: object) -> tuple[dict[str, int], Array]:
        usual, matches = self._pairs(names)
        places = self._required(names, HIT_COLUMNS, usual, matches, path)
        units = [*(_unit(names, place) for place in places.values()), None][:8]
        # Anyone might call a column energy1, so one name alone does not show GATE's unit.
        unit = _CONVENTIONS[usual] if sum(map(bool, _places(names, usual))) > 1 else None
        for role, d in (("e1", 3), ("e2", 7)):
            if role in places:
                is_usual = places[role] in _places(names, [usual[d]])[0]
                is_deposit = is_usual or spellings(names)[places[role]].role == role
                units[d] = units[d] or (unit if is_deposit else None)
        return places, self.scales(units)

    def _optional(
        self, role: str, names: Sequence[str], taken: Mapping[str, int], path: object
    ) -> dict[str, int]:
        """The place of that role, if the table has it."""
        wanted = self.columns.get(role, "" if self.width else role)
        found = _places(names, [wanted])[0] if wanted else []
        if not found and wanted and role not in self.columns:
            spelled = enumerate(spellings(names))
            found = [i for i, own in spelled if own.role == role and i not in taken.values()]
            found = [i for i in found if "global" in plain_name(names[i])][:1] or found[:1]
        if not found and str(wanted).isdecimal():
            found = [_position(int(wanted), len(names), path)]
        if not found and role in self.columns:
            raise self._absent(role, str(wanted), names, (), path)
        if role in _OF_SINGLES and role not in self.columns:
            found = [place for place in found if place not in taken.values()][:1]
        # A time may also be the user's choice for the order.
        if len(found) > 1 or (set(found) & set(taken.values()) and role != "order"):
            raise InputError(
                f"'{path}' has no one column that is only {role}. Name it with "
                f"`--columns {role}=NAME`."
            )
        return {role: found[0]} if found else {}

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


def _unit(names: Sequence[str], place: int) -> str | None:
    return name_and_unit(names[place])[1] or spellings(names)[place].unit


def _seconds(name: str, path: object) -> float:
    """In one unit of that column of times."""
    if (symbol := time_symbol(unit := time_unit(name))) is None:
        raise InputError(
            f"In '{path}', the unit '{unit}' of the time is not one of {', '.join(SECONDS)}."
        )
    return SECONDS[symbol]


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
