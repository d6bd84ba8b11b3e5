"""The table of operations. Whoever meets one that it does not know raises."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError, NNReachError

Elementwise = Callable[..., Any]


@dataclass(frozen=True, eq=False)
class Operation:
    """What a node computes.

    An operation of one argument acts on each entry. Its functions take arrays or, once compiled, numbers; ``p`` is the
    node's parameter.

    Attributes
    ----------
    value, derivative : callable
        ``value(x, p)`` and ``derivative(x, y, p)``, where y is the value.
    domain : pair of float
        Where it is defined, but for its poles.
    breaks : tuple of float
        Its linear enclosure follows from these: between two of them it is smooth, and convex or concave.
    piecewise_linear : bool
        Whether the exact methods take it.
    """

    name: str
    value: Elementwise | None = None
    derivative: Elementwise | None = None
    domain: tuple[float, float] = (-math.inf, math.inf)
    breaks: tuple[float, ...] = ()
    piecewise_linear: bool = False

    def __reduce__(self) -> tuple[Any, ...]:
        return named, (self.name,)


TABLE: dict[str, Operation] = {}


def _add(name: str, *arguments: Any, **keywords: Any) -> Operation:
    TABLE[name] = Operation(name, *arguments, **keywords)
    return TABLE[name]


def named(name: str) -> Operation:
    return TABLE[name]


def unknown(operation: Operation, reader: str) -> NNReachError:
    return InputError(f"{reader} does not know the operation {operation.name!r}")


INPUT = _add("input", piecewise_linear=True)
AFFINE = _add("affine", piecewise_linear=True)
# A controller that is known only by the set of its inputs and outputs, which is the node's parameter.
RELATION = _add("relation", piecewise_linear=True)
RELU = _add(
    "relu", lambda x, p: np.maximum(x, 0.0), lambda x, y, p: 1.0 * (x > 0), breaks=(0.0,), piecewise_linear=True
)
