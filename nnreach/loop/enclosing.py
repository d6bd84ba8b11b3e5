"""Outer reachable sets of any loop: a cover of its initial set by cells, refined where it is loosest."""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial, reduce
from typing import Any, NamedTuple

import numpy as np

from .. import tolerances
from ..errors import UndecidedError
from ..graph.operations import FLOW
from ..search.scheduler import Resources
from ..sets.recipe import Affine, Free, Outer, Recipe
from ..sets.regions import Intervals
from ..support.validate import Array
from .loop import Loop
from .simulation import courses, random_runs, spread_points

_WORK = 3 * 10**9  # a second or two, unless a time limit allows more
_CELLS, _CELLS_IN_TIME = 64, 4096
_TIGHT = 0.02  # of the simulated range, by which an enclosure may exceed it
_RUNS = 64


class _Cell(NamedTuple):
    looseness: float  # negative, for the heap
    order: int
    job: Any
    part: Any
    trace: Any
    following: list[Any]


class _Lazy(Sequence[Recipe]):
    def __init__(self, make: Callable[[], list[Recipe]]) -> None:
        self._make = make

    @cached_property
    def _members(self) -> list[Recipe]:
        return self._make()

    def __len__(self) -> int:
        return len(self._members)

    def __getitem__(self, index: Any) -> Any:
        return self._members[index]


class Enclosed:
    """The outer sets of ``horizon`` steps. Nothing is computed until it is asked for."""

    def __init__(self, loop: Loop, horizon: int) -> None:
        self.loop, self.horizon = loop, horizon
        self._cells: list[_Cell] = []
        self._order, self._refined = itertools.count(), False

    def __reduce__(self) -> tuple[Any, ...]:
        return Enclosed, (self.loop, self.horizon)

    def trajectories(self) -> Recipe:
        return self._outer(range(self.horizon + 1))

    def states_at(self, step: int, whole_horizon: bool = False) -> Recipe:
        return self._outer(range(step, step + 1))

    def _outer(self, steps: range) -> Recipe:
        members, limits = _Lazy(partial(self._members, steps)), partial(self._limits, steps)
        return Recipe.of(Outer(len(steps) * self.loop.states, members, self.loop.step.obstacle, limits))

    @cached_property
    def simulated(self) -> tuple[Array, Array]:
        """The times and the states of some runs."""
        random = np.random.default_rng(0)
        runs = random_runs(self.loop, spread_points(self.loop.initial, _RUNS, random), self.horizon, random)
        return courses(self.loop, runs, self.horizon)

    @cached_property
    def _seen(self) -> tuple[Array, Array, Array]:
        """The simulated range at each sample, and the unit in which excess over it is measured."""
        times, states = self.simulated
        at_samples = np.nan_to_num(states[np.searchsorted(times, np.arange(self.horizon + 1), "right") - 1])
        low, high = at_samples.min(axis=1), at_samples.max(axis=1)
        return (
            low,
            high,
            high - low + 0.1 * (high - low).max(axis=0) + 1e-6 * np.abs(high).max(axis=0) + tolerances.UNDERFLOW,
        )

    def _traced(self, job: Any, part: Any, resources: Resources) -> tuple[list[_Cell], int]:
        """The cell of a part, unless it is empty, and the work."""
        from ..search.enclosing import memory as names
        from ..search.enclosing import run as status
        from ..search.enclosing.stopping import stoppably

        work = 0
        while (part := job.restricted(part)) is not None:
            outcome, memory, trace = stoppably(partial(job.trace, part, self.loop.states, zonotopes=True), resources)
            work += int(memory.counts[names.WORK]) + 500_000
            if outcome == status.EMPTY:
                break
            if outcome == status.NARROWED:
                part = job.narrowed(memory, part)
                continue
            trace = trace._replace(zonotopes=_with_few_symbols(trace, job.factors))
            low, high, unit = self._seen
            excess = (np.maximum(low - trace.lows[:, 0], trace.highs[:, 0] - high) / unit).max(axis=1).clip(0, 1e6)
            following = job.divided(memory, part) if excess.max() > _TIGHT else []
            if outcome == status.NO_FLOW and part.finest < 18 and part.depth % 4 == 0:
                following = [replace(part, finest=part.finest + 4, depth=part.depth + (part.finest >= 14))]
            return [
                _Cell(-float(np.log1p(excess).sum()) * bool(following), next(self._order), job, part, trace, following)
            ], work
        return [], work

    def refine(self, resources: Resources) -> None:
        """Divide the loosest cells: for a fixed amount of work, or with a time limit while time remains."""
        from ..search.enclosing.jobs import Question
        from .taping import members_of_loop

        timed = resources.deadline < math.inf
        if self._refined and not timed:
            return
        if not self._cells:
            for job, _ in members_of_loop(self.loop, Question(0, self.horizon)):
                job.prepare()
                self._cells += self._traced(job, job.roots[0], resources)[0]
            heapq.heapify(self._cells)
        work = 0
        while self._cells[0].following and resources.seconds_left() > 0:
            patience = (
                1
                if np.isfinite(self._cells[0].trace.lows[:, 0]).all() and self._cells[0].looseness > -self.horizon
                else 8
            )
            if len(self._cells) >= (_CELLS_IN_TIME if timed else patience * _CELLS) or (
                not timed and work > patience * _WORK
            ):
                break
            loosest = self._cells[0]
            found = [self._traced(loosest.job, part, resources) for part in loosest.following]
            if resources.seconds_left() <= 0:
                break
            heapq.heappop(self._cells)
            for cells, spent in found:
                work += spent
                for cell in cells:  # the bounds of the whole still hold for a part
                    np.maximum(cell.trace.lows, loosest.trace.lows, out=cell.trace.lows)
                    np.minimum(cell.trace.highs, loosest.trace.highs, out=cell.trace.highs)
                    heapq.heappush(self._cells, cell)
        self._refined = not timed or self._refined or len(self._cells) >= _CELLS

    def tubes(self, resources: Resources | None = None) -> tuple[Array, Array]:
        """Lower and upper bounds by cell, step, the sample and then the buckets of its period, and coordinate."""
        if resources is not None or not self._cells:
            self.refine(resources or Resources())
        return np.array([cell.trace.lows for cell in self._cells]), np.array([cell.trace.highs for cell in self._cells])

    @property
    def dt(self) -> float | None:
        return next((node.parameter.dt for node in self.loop.step.nodes if node.operation is FLOW), None)

    def _limits(self, steps: range, resources: Resources) -> tuple[Array, Array]:
        self.refine(resources)
        lows = reduce(np.minimum, (cell.trace.lows[steps, 0] for cell in self._cells))
        return lows.ravel(), reduce(np.maximum, (cell.trace.highs[steps, 0] for cell in self._cells)).ravel()

    def zonotopes(self) -> list[Array]:
        """For each cell, by step and coordinate: the centre, a box, the factors' generators and the largest others."""
        if not self._cells:
            self.refine(Resources())
        return [cell.trace.zonotopes for cell in self._cells]

    def _members(self, steps: range) -> list[Recipe]:
        """Within a cell the steps share its factors, which keeps the dependence between them."""
        members = []
        for shapes, cell in zip(self.zonotopes(), self._cells, strict=True):
            if not np.isfinite(shapes[steps]).all():
                step = int(np.isfinite(shapes).all(axis=(1, 2)).argmin())
                raise UndecidedError(f"no bounded enclosure was found from step {step} on")
            first = 2 + cell.job.factors
            shared = _unit_box(max(cell.job.factors, 1))
            blocks, parts = [shared], []
            for own in shapes[steps]:
                symbols = np.hstack([np.diag(own[:, 1]), own[:, first:]])
                blocks.append(_unit_box(symbols.shape[1]))
                factors = own[:, 2:first] if cell.job.factors else np.zeros((len(own), 1))
                parts.append(Affine(((shared, factors), (blocks[-1], symbols)), own[:, 0]))
            members.append(Recipe(tuple(blocks), tuple(parts)))
        return members


def _with_few_symbols(trace: Any, factors: int) -> Array:
    """The trace's zonotopes, with all but the largest symbols in the box."""
    shapes, first = trace.zonotopes, 2 + factors
    symbols, keep = shapes[:, :, first:], 4 * min(shapes.shape[1], 4)
    with np.errstate(all="ignore"):
        lengths = ((symbols / (np.abs(symbols).sum(axis=2, keepdims=True) + tolerances.UNDERFLOW)) ** 2).sum(axis=1)
        ordered = np.take_along_axis(symbols, np.argsort(-lengths, axis=1)[:, None], axis=2)
        box = (shapes[:, :, 1] + np.abs(ordered[:, :, keep:]).sum(axis=2)) * (1 + tolerances.VERDICT)
    shapes[:, :, 1] = np.where(np.isfinite(trace.lows[:, 0]), box, np.inf)
    return np.concatenate([shapes[:, :, :first], ordered[:, :, :keep]], axis=2)


def _unit_box(dim: int) -> Free:
    box = Intervals(-np.ones(dim), np.ones(dim))
    return Free(dim, box, box)
