"""Enclose every trajectory from one cell."""

from __future__ import annotations

import math

import numpy as np

from ..lanes import absolute_sum, add_scaled, at, clear, entry, kernel, padded, pointers, set_scaled
from . import tape as stage
from .arrival import has_arrived
from .flow import flow
from .memory import BUCKETS, MINOR, Memory
from .reduction import set_columns
from .rounded import UNIT, inflated, sum_down, sum_up
from .slots import row_of
from .stages import are_defined, commit, radius_of, run_stage
from .statuses import Fault, Manner, Status
from .stiff import forget_guesses
from .tape import Tape
from .watching import is_met, is_proving, is_settled, watch_sample

_NEARLY_THROUGH = 0.9  # of its steps, from which on a proof is cheaper to finish than to give up
_WORTH_RESTARTING = 0.6  # of a factor's width, that is left after the cuts


@kernel
def _slant(memory: Memory, axis: int) -> None:
    """Turn the row of a slab's coordinate into that of its factor."""
    magnitude = abs(memory.centre[axis])
    for factor in range(memory.factors):
        slope = memory.slab_slopes[factor]
        memory.centre[axis] += slope * memory.origin[factor]
        row_of(memory, axis)[factor] += slope * memory.reach[factor]
        magnitude += abs(slope) * (abs(memory.origin[factor]) + memory.reach[factor])
    memory.box[axis] = inflated(2 * (memory.factors + 2) * UNIT * magnitude, memory.factors)
    memory.low[axis], memory.high[axis] = memory.slab_limits[0], memory.slab_limits[1]


@kernel
def _start(memory: Memory) -> None:
    """The state is the cell itself."""
    factors, counts = memory.factors, memory.counts
    counts.step = counts.pending = counts.deepest = counts.steps = counts.excluded = 0
    counts.rows, counts.fault, counts.pace = factors, Fault.NONE.value, memory.options.fineness
    for row in range(factors):
        low, high = memory.lower[row], memory.upper[row]
        memory.centre[row] = memory.origin[row] = min(max(low / 2 + high / 2, low), high)
        memory.reach[row] = max(sum_up(high, -memory.centre[row]), sum_up(memory.centre[row], -low))
        memory.box[row], memory.low[row], memory.high[row], memory.corner[row] = 0.0, low, high, 0.0
        clear(row_of(memory, row), padded(factors + 1))
        row_of(memory, row)[row] = memory.reach[row]
    if memory.options.slab_axis >= 0:
        _slant(memory, memory.options.slab_axis)
    set_columns(memory, factors + 1)
    clear(memory.blame, memory.blame_width)
    clear(memory.state_blame, memory.blame_width)
    forget_guesses(memory)
    clear(memory.box_blame, memory.row_width * memory.blame_width)
    memory.results.lower = memory.results.upper = -math.inf if memory.options.once else math.inf
    memory.results.linear_slack, memory.results.roughness, memory.results.roughest = -math.inf, 0.0, 0.0


@kernel
def _record(memory: Memory) -> None:
    """Keep the bounds of this sample, and its zonotope, for a trace."""
    rows, step, stride = memory.options.recorded, memory.counts.step, memory.stride
    for row in range(rows):
        radius, place = radius_of(memory, row), step * (1 + BUCKETS) * rows + row
        memory.lows[place] = max(memory.low[row], sum_down(memory.centre[row], -radius))
        memory.highs[place] = min(memory.high[row], sum_up(memory.centre[row], radius))
    for row in range(memory.zonotope_rows):
        target = at(memory.zonotopes, (step * rows + row) * (2 + stride))
        target[0], target[1] = memory.centre[row], memory.box[row]
        set_scaled(at(target, 2), 1.0, row_of(memory, row), padded(memory.counts.columns))


@kernel
def _after_cuts(memory: Memory) -> Status:
    """Whether the cell's cases have left nothing of it, much less, or nearly all."""
    status = Status.EMPTY if memory.counts.excluded else Status.FINISHED
    for factor in range(memory.factors):
        width = memory.upper[factor] - memory.lower[factor]
        if width < 0:
            return Status.EMPTY
        worthwhile = width < 2 * _WORTH_RESTARTING * memory.reach[factor] - 16 * UNIT * abs(memory.origin[factor])
        if worthwhile and status == Status.FINISHED:
            status = Status.NARROWED
    return status


@kernel
def _has_blown_up(memory: Memory) -> bool:
    """Whether a row's errors have outgrown all the way that it has come. Going on would be slow, and in vain."""
    least, most, blown_up = memory.least_seen, memory.most_seen, False
    blameable = absolute_sum(memory.state_blame, memory.blame_width)  # what draws add is real
    for row in range(memory.counts.rows):
        generators, reach = row_of(memory, row), 0.0
        for factor in range(memory.factors):
            reach += abs(generators[factor])
        low, high = memory.centre[row] - reach, memory.centre[row] + reach
        if memory.counts.step == 0:
            least[row], most[row] = low, high
        elif least[row] < most[row]:  # a row that starts from a point has no scale of its own
            least[row], most[row] = min(least[row], low), max(most[row], high)
            blown_up = blown_up or (radius_of(memory, row) - reach) * blameable > most[row] - least[row]
    return blown_up or (memory.options.manner == Manner.EAGER.value and 0 < memory.counts.pending < MINOR)


@kernel
def _sample(tape: Tape, memory: Memory) -> Status:
    """Take one step. FINISHED means that all went well."""
    step, options, sample = memory.counts.step, memory.options, tape.stages[stage.STEP]
    run_stage(tape, memory, np.int64(stage.STEP))
    status = _after_cuts(memory) if tape.switches else Status.FINISHED
    if status != Status.FINISHED:
        return status
    watching = step >= options.first and sample.watched > 0
    if watching:
        if not are_defined(tape, memory, sample, sample.carried, sample.watched):
            return Status.UNDEFINED
        watch_sample(tape, memory, at(tape.sources, sample.outputs + sample.carried), sample.watched)
    if step == options.last or is_settled(memory):
        return Status.FINISHED
    if not commit(tape, memory, np.int64(stage.STEP)):
        return Status.UNDEFINED
    if tape.flowing:
        if not flow(tape, memory, watching and tape.stages[stage.WATCH].watched > 0):
            return Status.UNDEFINED if memory.counts.fault == Fault.UNDEFINED.value else Status.NO_FLOW
        if not is_settled(memory):
            run_stage(tape, memory, np.int64(stage.FINISH))
            return Status.FINISHED if commit(tape, memory, np.int64(stage.FINISH)) else Status.UNDEFINED
    return Status.FINISHED


@entry
def run_cell(tape: Tape, memory: Memory) -> Status:
    """Follow the cell to the last step, or in a proof until the requirement is settled.

    With targets, a proof must also arrive in one by the last step, and ends when it does.

    At each sample the state holds every run from the cell that takes its cases, at that run's own factors.
    """
    tape, memory = pointers(tape), pointers(memory)
    _start(memory)
    run_stage(tape, memory, np.int64(stage.START))
    if not commit(tape, memory, np.int64(stage.START)):
        return Status.UNDEFINED
    status = Status.FINISHED
    is_hasty = memory.options.manner == Manner.HASTY.value or memory.options.manner == Manner.EAGER.value
    hasty_until = math.inf if memory.options.recorded else _NEARLY_THROUGH * memory.options.last
    must_arrive = memory.zones > 0 and is_proving(memory)
    for step in range(memory.options.last + 1):
        memory.counts.step, memory.steps_taken[step] = step, 0
        _record(memory)
        if must_arrive and step >= memory.options.earliest and has_arrived(memory):
            return Status.FINISHED
        hopeless = is_hasty and step < hasty_until and _has_blown_up(memory)
        if hopeless:
            clear(memory.blame, memory.blame_width)
        status = Status.BLOWN_UP if hopeless else _sample(tape, memory)
        if memory.stop[0]:
            return Status.STOPPED
        if status != Status.FINISHED or is_settled(memory):
            break
    if status == Status.FINISHED and is_proving(memory) and not memory.options.recorded:
        if not is_met(memory, memory.results.lower):
            return Status.FAILED
        if not must_arrive:
            return Status.FINISHED
        status = Status.FAILED
    add_scaled(memory.blame, 1.0, memory.state_blame, memory.blame_width)  # what made the state wide is to blame
    return status
