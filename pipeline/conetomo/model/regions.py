"""Regions of an image, as the tables of a spec give them."""

from typing import Annotated, Literal

from pydantic import Field

from conetomo.model.boxes import Vector
from conetomo.model.spec import BallShape, EllipsoidShape, GaussianShape, Shape
from conetomo.model.tables import Length, Table

# The region of a Gaussian is the ball of so many widths, which holds 97% of it.
WIDTHS = 3.0


class _Named(Table):
    name: str | None = None


class Ball(BallShape, _Named):
    pass


class Ellipsoid(EllipsoidShape, _Named):
    pass


class Gaussian(GaussianShape, _Named):
    pass


class Box(Shape, _Named):
    shape: Literal["box"]
    center: Vector = (0.0, 0.0, 0.0)
    size: tuple[Length, Length, Length]


RegionShape = Annotated[Ball | Ellipsoid | Gaussian | Box, Field(discriminator="shape")]


class Regions(Table):
    units: str | None = None
    region: Annotated[tuple[RegionShape, ...], Field(min_length=1)]
