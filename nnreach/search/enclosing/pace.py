"""Spend a cell's steps where its rates are most curved. Any length of step is sound.

The *roughness* of a step is the root of the largest gap of a rate, in radii of its row. For a given number of steps,
their errors add up to the least where their lengths are in inverse proportion to it. So against the mean roughness
of an earlier run, the *pace* is up to a few halvings above or below the cell's fineness.
"""

from __future__ import annotations

import math

from ..lanes import inlined, kernel
from .memory import Memory
from .rounded import TINY
from .tape import Tape

LEAST_PACED = 2  # fineness; with fewer steps there is little to share out
_FINER, _COARSER = 3, 4  # halvings
_UNEVEN = 5  # times its mean, that the roughness must reach for steps to be paced
_STRAIGHTER = 1.4  # a step is doubled where its roughness may grow by this, as the tube does


def mean_roughness(memory: Memory) -> float:
    """Of the run that has just ended; 0 if it was so even that pacing would gain nothing."""
    mean = float(memory.results.roughness / (memory.counts.step + 1))
    return mean if memory.results.roughest > _UNEVEN * mean else 0.0


@kernel
def roughness_of(tape: Tape, memory: Memory) -> float:
    """Of the tube at hand. NaN where a rate jumps or is steep, for its gap then says nothing of the steps."""
    largest = 0.0
    for row in range(tape.flowing):
        largest = max(largest, memory.gap[row] / (memory.extent[row] + TINY))
    return math.nan if memory.counts.jumps or memory.counts.steep else math.sqrt(largest)


@inlined
def _excess(memory: Memory, level: int, roughness: float) -> float:
    """How many times as long a step is as it should be. NaN where that is not known."""
    usual = memory.results.usual_roughness
    return roughness * (1 << memory.options.fineness) / (usual * (1 << level)) if usual > 0 else math.nan


@inlined
def is_too_coarse(memory: Memory, level: int, roughness: float) -> bool:
    fineness, excess = memory.options.fineness, _excess(memory, level, roughness)
    if math.isnan(excess):
        return level < fineness
    return excess > 2 and level < min(fineness + _FINER, memory.options.finest)


@kernel
def note_step(memory: Memory, level: int, roughness: float) -> None:
    """Count a step that is taken, and slow the pace if a step of twice the length would have done."""
    counts, fineness = memory.counts, memory.options.fineness
    counts.steps += 1
    memory.steps_taken[counts.step] += 1
    if level > counts.pace or level <= fineness:
        counts.deepest = max(counts.deepest, level)
    if roughness >= 0:
        memory.results.roughness += roughness / (1 << level)
        memory.results.roughest = max(memory.results.roughest, roughness)
    if _STRAIGHTER * _excess(memory, counts.pace, roughness) < 1 and counts.pace > max(fineness - _COARSER, 0):
        counts.pace -= level == counts.pace
