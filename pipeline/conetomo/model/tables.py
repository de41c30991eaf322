"""The base of every TOML table, and the types of their values."""

from typing import Annotated, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from conetomo.model.arrays import Array
from conetomo.model.grid import MOST_DIMENSIONS

Count = Annotated[int, Field(gt=0, le=2**26, strict=True)]
Length = Annotated[float, Field(gt=0)]
Amount = Annotated[float, Field(ge=0)]
Degrees = Annotated[float, Field(ge=0, le=180)]
Seed = Annotated[int, Field(ge=0)]
Point = Annotated[tuple[float, ...], Field(min_length=2, max_length=MOST_DIMENSIONS)]
PointList = Annotated[tuple[Point, ...], Field(min_length=1)]
Mesh = Literal["fibonacci", "latlong"]


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)

    def _one_of(self, first: str, second: str) -> None:
        if (getattr(self, first) is None) == (getattr(self, second) is None):
            raise ValueError(f"give either '{first}' or '{second}'")


def stack(rows: PointList, name: str) -> Array:
    if len({len(row) for row in rows}) > 1:
        raise ValueError(f"the {name} do not all have the same number of components")
    return np.array(rows, dtype=float)
