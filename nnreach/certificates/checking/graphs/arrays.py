"""Read numbers and sets into arrays. Nothing in the file is believed to have the right type."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..reading import fields, items, paced, require
from ..sources import Source
from .elementary import Array
from .forms import Arithmetic, Form, Map
from .states import HUGE

MOST_WIDTH, MOST_COLUMNS, MOST_STATES, MOST_WEIGHTS = 8192, 2**17, 512, 2**25


@dataclass
class Context:
    """What the graphs of one certificate have in common."""

    matrices: list[Array]
    weights_left: int = MOST_WEIGHTS
    allows_inexact: bool = True
    plain_steps: bool = False


def at_most(value: Any, what: str, most: int) -> list[Any]:
    require(len(items(value, what)) <= most, f"{what} must have at most {most} entries")
    return value


def reals(value: Any, what: str, count: int | None = None) -> Array:
    plain = all(type(x) is float or (type(x) is int and abs(x) < 2**53) for x in items(value, what, count))
    require(plain and np.all(np.abs(values := np.array(value, float)) < HUGE), f"{what} must hold numbers below {HUGE}")
    return values


def matrix(value: Any, what: str) -> Array:
    require(0 < len(items(value, what)) <= MOST_WIDTH, f"{what} must have 1 to {MOST_WIDTH} rows")
    columns = len(at_most(value[0], f"a row of {what}", MOST_COLUMNS))
    return np.array([reals(row, what, columns) for row in paced(value)])


class Set:
    """A `Source`, with its box in floats."""

    def __init__(self, data: Any) -> None:
        self._data = data
        box = data["enclosure"] if "H" in data else data
        self.lower = reals(at_most(box["lower"], "a box", MOST_STATES), "lower")
        self.upper = reals(box["upper"], "upper", len(self.lower))
        self.dim = len(at_most(data["c"], "c", MOST_STATES) if "G" in data else self.lower)
        require(self.dim and len(self.lower) and np.all(self.lower <= self.upper), "a box is empty")
        self.image, self.excess = None, None
        if "G" in data:
            self.image = Map(matrix(data["G"], "G"), reals(data["c"], "c"))
        if "H" in data:
            faces = matrix(data["H"], "H")
            require(faces.size <= MOST_STATES**2, f"a polytope has more than {MOST_STATES**2} coefficients")
            self.excess = Map(faces, -reals(data["h"], "h", len(faces)))
        if self.image or self.excess:
            Source(data, self.dim, 1)  # checks keys and sizes, and a polytope's box; too large to keep
        else:
            fields(data, "a set", "lower upper")

    @cached_property
    def _exact(self) -> Source:
        return Source(self._data, self.dim, 1)

    def whole_box(self) -> Set:
        """The same but for its polytope, so that no cell of its box is excused."""
        box = copy.copy(self)
        box.excess = None
        return box

    def excludes(self, lower: Array, upper: Array) -> Array:
        """Which boxes, of its values and perhaps more, are surely outside its polytope."""
        if self.excess is None:
            return np.zeros(len(lower), bool)
        count = len(self.lower)
        return (self.excess.interval(lower[:, :count], upper[:, :count])[0] > 0).any(axis=1)

    def point(self, values: Any) -> Array:
        self._exact.point(values)
        return reals(values, "a counterexample")

    def box_around(self, values: Any) -> tuple[Array, Array]:
        reals(values, "a counterexample")
        lower, upper = self._exact.box_around(values)
        return np.array(lower), np.array(upper)

    def points(self, arithmetic: Arithmetic, lower: Array, upper: Array) -> Form:
        return self.image_of(arithmetic, arithmetic.anywhere_in(lower, upper))

    def image_of(self, arithmetic: Arithmetic, values: Form) -> Form:
        return values if self.image is None else arithmetic.affine(values, self.image)
