"""Cells, and what takes the place of one that is not proved.

Blame chooses the remedy. It is only an estimate, so each cell remembers which remedies have not paid.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ...validate import Array
from .pace import LEAST_PACED
from .slabs import Slab, slopes_along
from .targets import NEVER

MOST_FINENESS = 14
MOST_SYMBOLS = 2048
_EFFORT_ADVANTAGE = 2.0  # doubling the effort removes half of its blame, and halving a factor less
_PAYING = 0.85  # of an error, that may be left after a remedy
_DISTRUST, _RECOVERY = 1 / 16, 1.3  # of blame: after effort that did not pay, and with each split
_LAVISH = 0.45  # of the blame of halving, below which steps of twice the length cost less than they save
_SHALLOW = 4  # splits before a slab is tried, or tried again
_SCATTERED = 0.4  # of the blame that was not the worst factor's, that a slab may leave to the others
_FRUITLESS_SPLITS = 10  # after so many, every other split goes against the blame


class Headway(NamedTuple):
    """How far a proof came: to which step, and with how much error there."""

    step: int = -1
    error: float = math.inf

    def is_beyond(self, earlier: Headway) -> bool:
        return self.step > earlier.step or self.error < _PAYING * earlier.error


class Trial(NamedTuple):
    """The effort of a cell before one kind was raised, and how far it came with the error of that kind."""

    fineness: int
    symbols: int
    deepest: int
    headway: Headway


class SlabTrial(NamedTuple):
    """A cell's slab, and why it failed, before it was tried in another."""

    slab: Slab | None
    found: Diagnosis


class Lessons(NamedTuple):
    """What has been learnt of a cell, and of those that it is a part of."""

    best: Headway = Headway()
    fruitless: int = 0  # splits since then
    trust: tuple[float, float] = (1.0, 1.0)  # in the blame of the time step, and of boxing
    setbacks: int = 0  # times that shorter steps have not paid; perhaps they were not short enough
    trial: Trial | None = None
    slab_trial: SlabTrial | None = None
    slab_depth: int = _SHALLOW  # from which on a new slab may be tried

    @property
    def is_stalled(self) -> bool:
        return self.fruitless >= _FRUITLESS_SPLITS


class Diagnosis(NamedTuple):
    """Why a cell has failed at a ``step``. What cannot be remedied has no blame."""

    step: int
    deficit: float  # of the slack, where that is what failed
    deepest: int  # halvings of a period that the flow took, unless it blew up
    factors: Array  # the blame of each
    time: float
    switch: float
    boxing: float
    is_time_idle: bool  # whether the steps have next to no part in any error
    key: int  # of the first open switch, or -1
    widths: Array  # of the factors, each in its own unit
    corner: Array  # where the slack looks least
    state: tuple[Array, Array] | None = (
        None  # the factors' generators and each row's radius, if the cell may get a slab
    )


@dataclass(frozen=True, eq=False)
class Cell:
    """A box of factors, or a ``slab`` of it; the switches that it takes as settled; and the effort that it gets."""

    lower: Array
    upper: Array
    symbols: int
    fineness: int = 1
    finest: int = 6
    cases: tuple[tuple[int, int], ...] = ()
    depth: int = 0
    patient: bool = False
    steps: int | None = None  # where the question has no end: by which step its runs must do their duty
    rank: int = NEVER  # it may rely on the cells below this
    lessons: Lessons = field(default_factory=Lessons)
    slab: Slab | None = None
    roughness: float = 0.0  # the mean of an earlier run, if its steps are to be paced
    schedule: tuple[int, ...] = ()  # once it is proved so: the fineness that each period took

    def __len__(self) -> int:
        return self.depth

    @property
    def is_box(self) -> bool:
        """Whether it stands for every run from its box."""
        return self.slab is None and not self.cases

    @property
    def ends(self) -> tuple[Array, Array]:
        """Of the factors as the kernel sees them: a slab's own coordinate takes the place of its axis."""
        if self.slab is None:
            return self.lower, self.upper
        is_axis = np.arange(len(self.lower)) == self.slab.axis
        return np.where(is_axis, self.slab.low, self.lower), np.where(is_axis, self.slab.high, self.upper)

    def with_ends(self, lower: Array, upper: Array) -> Cell:
        if self.slab is None:
            return replace(self, lower=lower, upper=upper)
        is_axis = np.arange(len(lower)) == self.slab.axis
        slab = self.slab._replace(low=lower[self.slab.axis], high=upper[self.slab.axis])
        return replace(
            self, lower=np.where(is_axis, self.lower, lower), upper=np.where(is_axis, self.upper, upper), slab=slab
        )

    def point(self, lean: Array) -> Array:
        """The factors at the lower end, the middle or the upper end of each of its `ends`, by the sign of ``lean``."""
        lower, upper = self.ends
        point = np.where(lean > 0, upper, np.where(lean < 0, lower, lower / 2 + upper / 2))
        if self.slab is not None:
            point[self.slab.axis] += self.slab.slopes @ point
        return point.clip(self.lower, self.upper)

    def with_fineness(self, fineness: int) -> Cell:
        return replace(self, fineness=fineness, finest=max(self.finest, fineness + 3))

    def halves(self, axis: int, at: float) -> list[Cell]:
        lower, upper = self.lower.copy(), self.upper.copy()
        lower[axis] = upper[axis] = at
        return [self._part(upper=upper), self._part(lower=lower)]

    def halved(self, axis: int) -> list[Cell]:
        """In the middle of its `ends`."""
        if self.slab is not None and self.slab.axis == axis:
            return [self._part(slab=slab) for slab in self.slab.halves()]
        return self.halves(axis, self.lower[axis] / 2 + self.upper[axis] / 2)

    def sides(self, key: int) -> list[Cell]:
        return [self._part(cases=(*self.cases, (key, side))) for side in (1, 2)]

    def _part(self, **changes: Any) -> Cell:
        return replace(
            self, depth=self.depth + 1, lessons=self.lessons._replace(trial=None, slab_trial=None), **changes
        )


def _judged(cell: Cell, found: Diagnosis) -> Cell:
    """Take back effort that has brought the proof no further, and believe the blame that asked for it less."""
    best, fruitless, (time, boxing), setbacks, trial, _, slab_depth = cell.lessons
    if (now := Headway(found.step, found.deficit)).is_beyond(best):
        best, fruitless = now, 0
    if trial is not None and (found.factors.any() or found.key >= 0):
        was_finer = trial.fineness < cell.fineness
        if not Headway(found.step, found.time if was_finer else found.boxing).is_beyond(trial.headway):
            if was_finer and cell.fineness <= found.deepest < MOST_FINENESS and trial.fineness < trial.deepest:
                return cell  # the steps that matter were shorter already
            time, boxing = (time * _DISTRUST, boxing) if was_finer else (time, boxing * _DISTRUST)
            cell, setbacks = replace(cell, fineness=trial.fineness, symbols=trial.symbols), setbacks + was_finer
    return replace(cell, lessons=Lessons(best, fruitless, (time, boxing), setbacks, slab_depth=slab_depth))


def _on_trial(cell: Cell, found: Diagnosis, error: float) -> Cell:
    trial = Trial(cell.fineness, cell.symbols, found.deepest, Headway(found.step, error))
    return replace(cell, lessons=cell.lessons._replace(trial=trial))


def _before_split(cell: Cell) -> Cell:
    """What did not pay on a cell may pay on a smaller one."""
    time, boxing = (min(_RECOVERY * value, 1.0) for value in cell.lessons.trust)
    return replace(cell, lessons=cell.lessons._replace(fruitless=cell.lessons.fruitless + 1, trust=(time, boxing)))


def _slab_for(cell: Cell, found: Diagnosis, axis: int) -> Slab | None:
    """One across the direction in which the runs part, if that is askew in the cell. A slab keeps its axis."""
    if found.state is None:
        return None
    slab = cell.slab or Slab(axis, np.zeros(len(cell.lower)), cell.lower[axis], cell.upper[axis])
    if (slopes := slopes_along(*found.state, found.factors, slab.axis)) is None:
        return None
    widths = np.subtract(*cell.ends[::-1])
    slopes *= widths[slab.axis] / np.where(widths > 0, widths, np.inf)
    return slab.turned(slab.slopes + slopes, cell.lower, cell.upper)


def _halves(cell: Cell, found: Diagnosis, axis: int) -> list[Cell]:
    halves = _before_split(cell).halved(axis)
    return halves if found.corner[axis] > 0 else halves[::-1]


def _after_slab_trial(cell: Cell, found: Diagnosis, tried: SlabTrial) -> list[Cell]:
    """A slab is kept if it has gathered the factors' blame in its own coordinate, and came about as far."""
    assert cell.slab is not None
    before, axis = tried.found.factors, cell.slab.axis
    cell = replace(cell, lessons=cell.lessons._replace(slab_trial=None))
    elsewhere = _SCATTERED * (1 - before.max() / before.sum()) * found.factors.sum()
    if found.step >= tried.found.step - 1 and found.factors.sum() - found.factors[axis] < elsewhere:
        return _halves(cell, found, axis)
    cell = replace(cell, slab=tried.slab, lessons=cell.lessons._replace(slab_depth=cell.depth + _SHALLOW))
    return _halves(cell, tried.found, int(before.argmax()))


def remedied(cell: Cell, found: Diagnosis) -> list[Cell]:
    """Its parts, with the most suspect last, or itself with more effort; nothing where nothing helps."""
    if cell.lessons.slab_trial is not None:
        return _after_slab_trial(cell, found, cell.lessons.slab_trial)
    cell = _judged(cell, found)
    if trial := cell.lessons.trial:
        on_trial = cell.lessons._replace(trial=trial._replace(deepest=trial.fineness))
        return [replace(cell, lessons=on_trial).with_fineness(found.deepest + 1)]
    lessons, halving = cell.lessons, found.factors.max(initial=0) / _EFFORT_ADVANTAGE
    time = found.time * lessons.trust[0] if cell.fineness < MOST_FINENESS else 0.0
    boxing = found.boxing * lessons.trust[1] if cell.symbols < MOST_SYMBOLS else 0.0
    is_contrary = lessons.is_stalled and lessons.fruitless % 2 == 0
    if found.key >= 0 and ((found.switch > halving) != is_contrary or not halving):
        return _before_split(cell).sides(found.key)
    if time > halving and time >= boxing:
        fineness = min(cell.fineness + (2 if time > 8 * halving else 1) + lessons.setbacks, MOST_FINENESS)
        return [_on_trial(cell, found, found.time).with_fineness(fineness)]
    if boxing > halving:
        return [replace(_on_trial(cell, found, found.boxing), symbols=min(2 * cell.symbols, MOST_SYMBOLS))]
    if not halving:
        return []
    return _divided(cell, found, halving, is_contrary)


def _divided(cell: Cell, found: Diagnosis, halving: float, is_contrary: bool) -> list[Cell]:
    """Along a factor; or first the same cell in a slab, on trial."""
    is_lavish = cell.fineness > LEAST_PACED and found.time < _LAVISH * halving
    if is_lavish or (found.is_time_idle and cell.fineness > 0):
        cell = replace(cell, fineness=cell.fineness - 1)
    axis = int((found.widths * (found.factors > 0) if is_contrary else found.factors).argmax())
    if not is_contrary and (slab := _slab_for(cell, found, axis)):
        tried = SlabTrial(cell.slab, found._replace(corner=found.corner.copy(), state=None))
        return [replace(cell, slab=slab, lessons=cell.lessons._replace(slab_trial=tried))]
    return _halves(cell, found, axis)
