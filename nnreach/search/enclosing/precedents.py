"""Halve a cell without running it, where the cells of its shape have all had to be halved.

Half of all runs in a tree are failures, and most of those could be foreseen. A wrong guess only makes more leaves.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .cells import Cell

_FAR_CREDIT = 3  # for each failure of a shape whose halves are still larger than the last proved cell
_THRIFTY = 4  # one change of the effort in so many


class _Precedent(NamedTuple):
    axis: int
    is_upper_last: bool
    failures: int  # in a row
    credit: int  # cells that may be halved untried, before the next is tried again


def _shape(cell: Cell) -> Any:
    fractions, exponents = np.frexp(cell.upper - cell.lower)
    return fractions.astype(np.float32).tobytes(), exponents.tobytes(), cell.fineness, cell.symbols, cell.patient


class Precedents:
    """Threads share it without a lock, for an entry that is lost or stale does no harm."""

    def __init__(self) -> None:
        self._by_shape: dict[Any, _Precedent] = {}
        self._last_proved: Cell | None = None
        self._changes = 0

    def after_failure(self, cell: Cell, following: list[Cell]) -> list[Cell]:
        """What takes the place of a cell. Where its effort changes, it gets no less than the last proof took.

        Now and then half of that will do, or the effort could never fall again.
        """
        if len(following) == 2 and cell.is_box and following[0].is_box:
            self._note_halving(cell, following)
        proved, first = self._last_proved, following[0] if following else cell
        if proved is None or (first.fineness, first.symbols) == (cell.fineness, cell.symbols):
            return following
        self._changes += 1
        less = int(self._changes % _THRIFTY == 0)
        if first.symbols > cell.symbols:
            return [replace(part, symbols=max(part.symbols, proved.symbols >> less)) for part in following]
        least = proved.fineness - less if first.fineness > cell.fineness else min(proved.fineness - less, cell.fineness)
        return [part.with_fineness(least) if part.fineness < least else part for part in following]

    def _note_halving(self, cell: Cell, following: list[Cell]) -> None:
        differences = following[1].lower - following[0].lower
        axis, earlier = int(np.abs(differences).argmax()), self._by_shape.get(_shape(cell))
        failures = 1 + (earlier.failures if earlier else 0)
        is_far = self._last_proved is not None and cell.depth < self._last_proved.depth - 1
        credit = _FAR_CREDIT * failures if is_far else failures - 1
        self._by_shape[_shape(cell)] = _Precedent(axis, differences[axis] > 0, failures, credit)

    def after_proof(self, cell: Cell) -> None:
        self._last_proved = cell
        if self._by_shape:
            self._by_shape.pop(_shape(cell), None)

    def forestalled(self, cell: Cell) -> list[Cell]:
        """The halves of a cell that is not worth running, or nothing."""
        earlier = self._by_shape.get(_shape(cell)) if self._by_shape and cell.is_box else None
        if earlier is None or not earlier.credit:
            return []
        self._by_shape[_shape(cell)] = earlier._replace(credit=earlier.credit - 1)
        return cell.halved(earlier.axis)[:: 1 if earlier.is_upper_last else -1]
