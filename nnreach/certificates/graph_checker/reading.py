"""Read numbers and sets. Nothing in the file is believed to have the right type."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..checker import Source, items, require
from .elementary import Array
from .forms import Arithmetic, Form, Map
from .states import HUGE

MOST_WIDTH, MOST_STATES = 8192, 512


def reals(value: Any, what: str, count: int | None = None) -> Array:
    plain = all(type(x) is float or (type(x) is int and abs(x) < 2**53) for x in items(value, what, count))
    require(plain and np.all(np.abs(values := np.array(value, float)) < HUGE), f"{what} must hold numbers below {HUGE}")
    return values


def matrix(value: Any, what: str) -> Array:
    require(0 < len(items(value, what)) <= MOST_WIDTH, f"{what} must have 1 to {MOST_WIDTH} rows")
    return np.array([reals(row, what, len(value[0])) for row in value])


class Set:
    """A source of format 1, with its box in floats."""

    def __init__(self, data: Any) -> None:
        self.data, box = data, data["enclosure"] if "H" in data else data
        self.lower, self.upper = reals(box["lower"], "lower"), reals(box["upper"], "upper")
        self.dim = len(data["c"] if "G" in data else self.lower)
        require(
            0 < min(self.dim, len(self.lower)) <= max(self.dim, len(self.lower)) <= MOST_STATES,
            "a set's size is beyond the limits",
        )
        self.exact = Source(data, self.dim, 1)  # shows a polytope to be inside its box
        self.image = Map(matrix(data["G"], "G"), reals(data["c"], "c")) if "G" in data else None
        self.excess = Map(matrix(data["H"], "H"), -reals(data["h"], "h")) if "H" in data else None

    def point(self, values: Any) -> Array:
        self.exact.member(values, 1)
        return reals(values, "a counterexample")

    def points(self, arithmetic: Arithmetic, lower: Array, upper: Array) -> Form:
        values = arithmetic.anywhere_in(lower, upper)
        return values if self.image is None else arithmetic.affine(values, self.image)
