"""The instructions that leave a gap: functions and switches."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ...graph.operations import POWER, SQRT
from ..lanes import absolute_sum, add_scaled, at, clear, kernel, set_scaled
from . import slots
from .functions import RELU, enclose, enclose_relu
from .memory import SWITCH_BLAME, Memory
from .products import add_parabola
from .rounded import TINY, UNIT, inflated, sum_down, sum_error, sum_up
from .slots import accumulate, add_to_centre, begin, finish, full_width, has_fault, inherit, set_constant
from .statuses import Fault
from .tape import ELEMENTWISE, LINEAR, STEP, Tape

_SQRT, _POWER = map(ELEMENTWISE.index, (SQRT, POWER))
_NEAR_0 = 1 / 16
OFF, ON = 1, 2
_BLUR = 0.25


@kernel
def unary(tape: Tape, memory: Memory, number: int) -> None:
    """A function of each source: a line, and a new symbol for its distance from that line."""
    instruction = tape.instructions[number]
    is_relu = instruction.code == RELU
    for index in range(instruction.size):
        source, target = memory.slots[tape.sources[instruction.first + index]], memory.slots[instruction.target + index]
        radius = 0.0
        if not has_fault(source) and (not is_relu or source.low < 0 < source.high):
            clear(memory.slot_blame, memory.blame_width)
            radius = slots.narrow(memory, source, 1.0)
        low, high = source.low, max(source.low, source.high)
        if has_fault(source) or (is_relu and low >= 0):
            slots.copy_slot(target, source)
            continue
        if is_relu and high <= 0:
            set_constant(target, 0.0)
            continue
        if is_relu:
            slope, offset, gap, least, most = enclose_relu(low, high)
        else:
            slope, offset, gap, least, most = enclose(tape, instruction.code, instruction.parameter, low, high)
            memory.counts.work += 250
            memory.counts.steep |= (instruction.code == _SQRT or instruction.code == _POWER) and low < _NEAR_0 * high
        begin(memory, target, full_width(source) if slope != 0 else np.int64(0))
        inherit(target, source)
        if not gap < math.inf:
            target.fault, target.origin = Fault.UNDEFINED.value, number
            set_scaled(memory.blame, 1.0, memory.slot_blame, memory.blame_width)
            continue
        if memory.counts.ripples and add_parabola(tape, memory, instruction, source, target, radius, gap, most):
            finish(memory, target, least, most)
            continue
        target.centre = offset
        if slope != 0:
            accumulate(memory, target, slope, source)
            add_to_centre(target, slope, source.centre - low)
            target.error += abs(slope * sum_error(source.centre, -low))
        slots.add_gap(memory, target, gap)
        finish(memory, target, least, most)


@kernel
def cut(memory: Memory, slot: Any, sign: float, limit: float) -> None:
    """Narrow the cell to where ``sign * (slot - limit)`` can be at least zero."""
    room = sum_up(sum_up(sign * slot.centre, -sign * limit), slots.project(memory, slot))
    for factor in range(memory.factors):
        rate, reach = sign * memory.projection[factor], memory.reach[factor]
        if abs(rate) > room / 2 and rate != 0:  # the factor is within so much of the end where the slot is largest
            distance = (1 - room / abs(rate) - 16 * UNIT) * reach
            if rate > 0:
                memory.lower[factor] = max(memory.lower[factor], sum_down(memory.origin[factor], distance))
            else:
                memory.upper[factor] = min(memory.upper[factor], sum_up(memory.origin[factor], -distance))


@kernel
def _assume(tape: Tape, memory: Memory, number: int, sign: float) -> None:
    """Keep the comparison of a switch as a cut, and in the interval of what it compares with a constant."""
    place = tape.sources[tape.instructions[number].first]
    slot, before = memory.slots[place], tape.instructions[max(number - 1, 0)]
    cut(memory, slot, sign, 0.0)
    slot.low, slot.high = (0.0, slot.high) if sign > 0 else (slot.low, 0.0)
    is_shift = before.kind == LINEAR and before.count == 1 and before.parameter == 0 and before.target == place
    if is_shift and number > tape.stages[STEP].first and abs(tape.weights[before.code + 1]) == 1:
        compared, weight = memory.slots[tape.sources[before.first]], tape.weights[before.code + 1]
        limit = -weight * tape.weights[before.code]
        if sign * weight > 0:
            compared.low = min(max(compared.low, limit), compared.high)
        else:
            compared.high = max(min(compared.high, limit), compared.low)


@kernel
def _is_sharp(memory: Memory, slot: Any) -> bool:
    """Whether a comparison is worth a split now. Where gaps blur it, both sides keep nearly the whole cell."""
    radius, blame = slots.project(memory, slot), memory.comparison_blame
    clear(blame, memory.blame_width)
    slots.add_local_blame(memory, slot, blame)
    for column in range(memory.factors + 1, memory.counts.columns):
        add_scaled(blame, abs(memory.projection[column]), slots.symbol_blame(memory, column), memory.blame_width)
    direct = blurred = 0.0
    for factor in range(memory.factors):
        direct, blurred = direct + abs(memory.projection[factor]), blurred + blame[factor]
    return blurred <= _BLUR * max(direct, radius - blurred)


@kernel
def leave_open(memory: Memory, target: Any, source: Any, pending: int) -> None:
    """Note a jump that may go either way, and set the blame for its gap. ``pending`` is 0 if it has no cases."""
    target.pending, memory.counts.jumps = slots.sooner(source.pending, pending), 1
    if target.pending != 0 and _is_sharp(memory, source):
        clear(memory.slot_blame, memory.blame_width)
        memory.slot_blame[memory.factors + SWITCH_BLAME] = 1.0
    total = absolute_sum(memory.slot_blame, memory.blame_width) + TINY
    set_scaled(memory.slot_blame, 1 / total, memory.slot_blame, memory.blame_width)


@kernel
def switch(tape: Tape, memory: Memory, number: int) -> None:
    """1 where the operand is at least zero, else 0. A branch of the search may have settled which."""
    instruction = tape.instructions[number]
    source, target = memory.slots[tape.sources[instruction.first]], memory.slots[instruction.target]
    key = memory.counts.step * tape.switches + instruction.code
    forced = memory.forced[key] if instruction.code >= 0 else 0
    set_constant(target, 0.0)
    if has_fault(source):
        inherit(target, source)
        return
    clear(memory.slot_blame, memory.blame_width)
    if source.low < 0 <= source.high:
        slots.narrow(memory, source, 1.0)
    if source.low >= 0 or source.high < 0:
        set_constant(target, 1.0 * (source.low >= 0))
        memory.counts.excluded |= forced == (OFF if source.low >= 0 else ON)
    elif forced:
        set_constant(target, 1.0 * (forced == ON))
        _assume(tape, memory, number, 1.0 if forced == ON else -1.0)
    else:
        target.centre = 0.5
        leave_open(memory, target, source, key + 1 if instruction.code >= 0 else 0)
        slots.add_gap(memory, target, 0.5)
        finish(memory, target, 0.0, 1.0)


@kernel
def select(tape: Tape, memory: Memory, instruction: Any) -> None:
    """One of two slots, by a switch; where that is open, an enclosure of both."""
    sources, target = at(tape.sources, instruction.first), memory.slots[instruction.target]
    choice, first, second = memory.slots[sources[0]], memory.slots[sources[1]], memory.slots[sources[2]]
    alike = not (has_fault(first) or has_fault(second)) and first.low == first.high == second.low == second.high
    if not has_fault(choice) and (choice.low > 0 or choice.high < 1 or alike):
        slots.copy_slot(target, first if choice.low > 0 else second)
        return
    width = max(full_width(first), full_width(second))
    begin(memory, target, width)
    accumulate(memory, target, 0.5, first)
    accumulate(memory, target, -0.5, second)
    add_to_centre(target, 0.5, first.centre)
    add_to_centre(target, -0.5, second.centre)
    gap = inflated(abs(target.centre) + slots.project(memory, target), 0)
    low, high = min(first.low, second.low), max(first.high, second.high)
    begin(memory, target, width)
    for side in (first, second):
        accumulate(memory, target, 0.5, side)
        add_to_centre(target, 0.5, side.centre)
        inherit(target, side)
    inherit(target, choice)
    target.pending = choice.pending or target.pending
    clear(memory.slot_blame, memory.blame_width)
    weights = slots.add_local_blame(memory, choice, memory.slot_blame)
    set_scaled(memory.slot_blame, 1 / (weights + TINY), memory.slot_blame, memory.blame_width)
    slots.add_gap(memory, target, gap)
    finish(memory, target, low, high)
