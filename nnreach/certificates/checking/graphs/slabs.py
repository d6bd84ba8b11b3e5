"""Cells that are a slab of their box: where one coordinate less a multiple of each other one is within two ends."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .elementary import Array
from .forms import Arithmetic, Form
from .states import slop, up


class Slab(NamedTuple):
    """Where x[axis] - slopes x is between ``low`` and ``high``. The slope of the axis itself is 0."""

    axis: int
    slopes: Array
    low: float
    high: float

    def _plus(self, weights: Array, lower: Array, upper: Array) -> tuple[float, float]:
        """Bounds on a value between its ends plus ``weights`` x, over a box. The weights may have been rounded once."""
        terms = weights * np.array([lower, upper])
        room = slop(np.abs(terms).max(axis=0).sum() + abs(self.low) + abs(self.high), len(weights))
        return float(self.low + terms.min(axis=0).sum() - room), float(self.high + terms.max(axis=0).sum() + room)

    def turned(self, slopes: Array, lower: Array, upper: Array) -> Slab:
        """A slab with other ``slopes`` that holds all that this one has of a box."""
        if np.array_equal(slopes, self.slopes):
            return self
        return Slab(self.axis, slopes, *self._plus(self.slopes - slopes, lower, upper))

    def hull(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """A box around what it has of a box. If that is nothing, its ends may cross."""
        (low, high), lower, upper = self._plus(self.slopes, lower, upper), lower.copy(), upper.copy()
        lower[self.axis], upper[self.axis] = max(lower[self.axis], low), min(upper[self.axis], high)
        return lower, upper


def anywhere_in(arithmetic: Arithmetic, lower: Array, upper: Array, slabs: Sequence[Slab | None]) -> Form:
    """The points of some cells. For one with a slab they are a parallelotope, with the intervals of its box."""
    cells = [number for number, slab in enumerate(slabs) if slab is not None]
    if not cells:
        return arithmetic.anywhere_in(lower, upper)
    axes, slopes, lows, highs = map(np.array, zip(*filter(None, slabs), strict=True))
    first, last = lower.copy(), upper.copy()
    first[cells, axes], last[cells, axes] = lows, highs
    x = arithmetic.anywhere_in(first, last)
    size = up(x.size[cells, axes] + (np.abs(slopes) * x.size[cells]).sum(axis=1), lower.shape[1])
    x.terms[:, cells, axes] += (slopes * x.terms[:, cells]).sum(axis=2)
    x.centre[cells, axes] += (slopes * x.centre[cells]).sum(axis=1)
    x.error[cells, axes], x.size[cells, axes] = slop(size, 2 * lower.shape[1]), size
    return x._replace(low=lower, high=upper)
