"""Halve a cell without running it, where the cells of its shape have all had to be halved.

Half of all runs in a tree are failures, and most of those could be foreseen. A wrong guess only makes more leaves.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .cells import Cell

_THRIFTY = 4  # one raise of the effort in so many


class _Precedent(NamedTuple):
    axis: int
    is_upper_last: bool
    failures: int  # in a row
    credit: int  # cells that may be halved untried, before the next is tried again


def _shape(cell: Cell) -> Any:
    return (cell.upper - cell.lower).astype(np.float32).tobytes(), cell.fineness, cell.symbols, cell.patient


class Precedents:
    """Threads share it without a lock, for an entry that is lost or stale does no harm."""

    def __init__(self) -> None:
        self._by_shape: dict[Any, _Precedent] = {}
        self._last_proved: Cell | None = None
        self._raises = 0

    def after_failure(self, cell: Cell, following: list[Cell]) -> list[Cell]:
        """What takes the place of a cell. If that is more effort, it gets at once what the last proof took.

        Now and then it gets half of that, or the effort could never fall again.
        """
        if len(following) == 2 and cell.is_box and following[0].is_box:
            self._note_halving(cell, following)
        elif len(following) == 1 and (proved := self._last_proved) is not None:
            self._raises += 1
            (again,), less = following, int(self._raises % _THRIFTY == 0)
            if again.fineness > cell.fineness:
                return [again.with_fineness(max(again.fineness, proved.fineness - less))]
            if again.symbols > cell.symbols:
                return [replace(again, symbols=max(again.symbols, proved.symbols >> less))]
        return following

    def _note_halving(self, cell: Cell, following: list[Cell]) -> None:
        differences = following[1].lower - following[0].lower
        axis, earlier = int(np.abs(differences).argmax()), self._by_shape.get(_shape(cell))
        failures = 1 + (earlier.failures if earlier else 0)
        self._by_shape[_shape(cell)] = _Precedent(axis, differences[axis] > 0, failures, failures - 1)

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
