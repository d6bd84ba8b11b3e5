"""Outer sets for figures, cut down to what the cells of proofs enclose.

Each run lies in a cell of every cover, and so in both cells of a pair whose boxes of factors meet. At each step the
smaller of the two stands for the pair, within the bounds of the other. Nothing is taken from the requirement itself.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..search.enclosing.statuses import Status
from ..search.enclosing.stopping import all_stoppably
from ..search.scheduler import Resources
from ..validate import Array
from .outer_sets import Enclosed, with_few_symbols

_MOST_BYTES = 2**26  # for one proof; beyond it, neighbouring cells get one box
_FINE, _FINEST = 3, 9  # halvings of a period: at least so many that each of its buckets has a tube of its own
_FLOW_STEPS = 2**16  # of all cells together, which take about a second


class _Tube(NamedTuple):
    """The enclosure of some cells. At a step where it stands for no run, its ``lows`` are above its ``highs``."""

    member: int  # of the initial set
    box: Array  # of factors
    is_whole: bool  # it is about every run from its box
    lows: Array
    highs: Array
    zonotopes: Array


class Tightened:
    """What is drawn of a loop's outer sets."""

    def __init__(self, sets: Enclosed) -> None:
        self.horizon, self.dt, self.simulated = sets.horizon, sets.dt, sets.simulated
        self.is_coarser_than_proved = False
        self._states = sets.loop.states
        self._tubes = [_tube(*traced) for traced in sets.cells()]

    def tubes(self) -> tuple[Array, Array]:
        """As `Enclosed.tubes`."""
        return np.array([tube.lows for tube in self._tubes]), np.array([tube.highs for tube in self._tubes])

    def zonotopes(self) -> list[Array]:
        """As `Enclosed.zonotopes`. The states are within both these and the tubes."""
        return [tube.zonotopes for tube in self._tubes]

    def keep_within(self, jobs: list[Any], covers: Sequence[Any], resources: Resources, between_samples: bool) -> None:
        """Take in the cells of one proof, a job and a cover for each convex part of the initial set; all or none."""
        first = self._tubes[0]
        size = 2 * first.lows.nbytes + first.zonotopes.nbytes
        count = sum(map(len, covers))
        together = 1 + size * count // _MOST_BYTES
        # A proof follows the flow by chords. The boxes that are drawn need far shorter steps to be as close.
        affordable = (_FLOW_STEPS // (count * self.horizon + 1)).bit_length() - 1
        fineness = min(max(affordable, _FINE), _FINEST) if between_samples and self.dt else 0
        tasks = [
            partial(self._traced, member, job, cells[start : start + together], fineness)
            for member, (job, cells) in enumerate(zip(jobs, covers, strict=True))
            for start in range(0, len(cells), together)
        ]
        tubes = [tube for tube in all_stoppably(tasks, resources) if tube is not None]
        if resources.seconds_left() <= 0 or not tubes:
            self.is_coarser_than_proved = True
            return
        spread = np.ptp(np.nan_to_num(self.simulated[1]), axis=(0, 1))
        weights = 1 / np.where(spread > 0, spread, np.inf)
        smaller = _smaller(tubes, self._tubes, weights, np.less_equal)
        self._tubes = smaller + _smaller(self._tubes, tubes, weights, np.less)

    def _traced(self, member: int, job: Any, cells: Sequence[Any], fineness: int, stop: Any) -> _Tube | None:
        """One tube around the runs from the ``cells``, unless there are none or the time is up."""
        found, waiting = None, list(cells)
        while waiting and not stop[0]:
            cell = job.restricted(waiting.pop())
            if cell is None:
                continue
            if cell.fineness < fineness:
                cell = cell.with_fineness(fineness)
            status, memory, trace = job.trace(cell, self._states, stop, zonotopes=True)
            if status == Status.NARROWED:
                waiting.append(job.narrowed(memory, cell))
            elif status != Status.EMPTY:
                if not self.dt:  # an exact loop flows only where a requirement looks between its samples
                    trace = trace._replace(lows=trace.lows[:, :1], highs=trace.highs[:, :1])
                tube = _tube(member, job, cell, trace._replace(zonotopes=with_few_symbols(trace, job.factors)))
                found = tube if found is None else _around(found, tube)
        return found


def _tube(member: int, job: Any, cell: Any, trace: Any) -> _Tube:
    return _Tube(member, np.array([cell.lower, cell.upper]), cell.is_box and not len(job.sides), *trace)


def _around(one: _Tube, other: _Tube) -> _Tube:
    """Only bounds are left of them."""
    box = np.array([np.minimum(one.box[0], other.box[0]), np.maximum(one.box[1], other.box[1])])
    lows, highs = np.minimum(one.lows, other.lows), np.maximum(one.highs, other.highs)
    return _Tube(one.member, box, False, lows, highs, np.full((*one.zonotopes.shape[:2], 2), np.inf))


def _sizes(tubes: Sequence[_Tube], weights: Array) -> Array:
    """By tube and step. Any measure would be sound, as long as it is never NaN."""
    with np.errstate(all="ignore"):
        sizes = np.array([(tube.highs[:, 0] - tube.lows[:, 0]) @ weights for tube in tubes])
    has_shape = np.array([np.isfinite(tube.zonotopes).all(axis=(1, 2)) for tube in tubes])
    return np.where(has_shape & np.isfinite(sizes), sizes, np.inf)


def _smaller(tubes: Sequence[_Tube], others: Sequence[_Tube], weights: Array, is_smaller: Any) -> list[_Tube]:
    """The ``tubes``, each within those ``others`` that it meets and is smaller than."""
    sizes, other_sizes = _sizes(tubes, weights), _sizes(others, weights)
    kept = []
    for member in sorted({tube.member for tube in tubes}):
        numbers = np.flatnonzero([other.member == member for other in others])
        if not len(numbers):
            continue
        boxes, wholes, lows, highs = (
            np.array([getattr(others[number], key) for number in numbers.tolist()])
            for key in ("box", "is_whole", "lows", "highs")
        )
        is_flat = boxes[:, 0].min(axis=0) == boxes[:, 1].max(axis=0)
        # Where whole cells tile the set, a run from a seam is in two that overlap as well.
        tiled = bool(wholes.all()) and all(tube.is_whole for tube in tubes)
        for tube, size in zip(tubes, sizes, strict=True):
            if tube.member != member:
                continue
            overlap = np.minimum(boxes[:, 1], tube.box[1]) - np.maximum(boxes[:, 0], tube.box[0])
            meeting = np.flatnonzero(((overlap > 0) | is_flat if tiled else overlap >= 0).all(axis=1))
            chosen = is_smaller(size, other_sizes[numbers[meeting]])[..., None, None]
            low = np.maximum(tube.lows, np.where(chosen, lows[meeting], np.inf).min(axis=0, initial=np.inf))
            high = np.minimum(tube.highs, np.where(chosen, highs[meeting], -np.inf).max(axis=0, initial=-np.inf))
            is_empty = (low > high).any(axis=2, keepdims=True)
            if not is_empty.all():
                low, high = np.where(is_empty, np.inf, low), np.where(is_empty, -np.inf, high)
                kept.append(tube._replace(lows=low, highs=high))
    return kept
