"""Affine forms in the slots of a stage: making them, bounding them, and saying what is to blame for them.

The invariant of every instruction: for each run from the cell, one choice of the symbols puts the true value of every
slot without a fault within ``error`` of its form, and between its ``low`` and ``high``.
"""

from __future__ import annotations

from typing import Any

from .. import lanes
from ..arrays import LANES
from ..lanes import Pointer, absolute_dot, absolute_sum, add_scaled, at, clear, inlined, kernel, padded, set_scaled
from .memory import MINOR, Memory
from .rounded import LARGEST, TINY, UNIT, inflated, product_error, sum_down, sum_error, sum_up
from .statuses import Fault

NEGLIGIBLE = 1e-6  # a gap below this fraction of its slot is not worth a symbol


@inlined
def form_at(memory: Memory, slot: Any) -> Pointer:
    return at(memory.forms, slot.offset)


@inlined
def row_of(memory: Memory, row: int) -> Pointer:
    return at(memory.generators, row * memory.stride)


@inlined
def local_blame(memory: Memory, column: int) -> Pointer:
    return at(memory.local_blame, column * memory.blame_width)


@inlined
def symbol_blame(memory: Memory, column: int) -> Pointer:
    return at(memory.symbol_blame, column * memory.blame_width)


@inlined
def box_blame(memory: Memory, row: int) -> Pointer:
    return at(memory.box_blame, row * memory.blame_width)


@inlined
def has_fault(slot: Any) -> bool:
    return slot.fault != Fault.NONE.value


@inlined
def full_width(slot: Any) -> int:
    """The width of a form that also holds the slot's symbol."""
    return max(slot.width, padded(slot.symbol + 1)) if slot.gap != 0 else slot.width


@inlined
def set_constant(slot: Any, centre: float) -> None:
    slot.centre = slot.low = slot.high = centre
    slot.size = slot.gap = slot.error = 0.0
    slot.offset = slot.width = slot.symbol = slot.pending = slot.origin = 0
    slot.fault = Fault.NONE.value


@inlined
def copy_slot(target: Any, source: Any) -> None:
    """Both then have one form, which is never changed."""
    target.centre, target.size, target.gap, target.error = source.centre, source.size, source.gap, source.error
    target.low, target.high, target.offset, target.width = source.low, source.high, source.offset, source.width
    target.symbol, target.pending = source.symbol, source.pending
    target.fault, target.origin = source.fault, source.origin


@inlined
def sooner(pending: int, later: int) -> int:
    """Which of two open jumps to split: the first, unless only the later one is more than minor."""
    return later if pending == 0 or 0 < later < MINOR <= pending else pending


@inlined
def inherit(target: Any, source: Any) -> None:
    """Take over what is open or wrong in an operand."""
    if has_fault(source) and target.fault != Fault.UNDEFINED.value:  # that says more than an overflow
        target.fault, target.origin = source.fault, source.origin
    if source.pending != 0 and (target.pending == 0 or source.pending < target.pending):
        target.pending = source.pending


@kernel
def begin(memory: Memory, slot: Any, width: int) -> None:
    """Make the slot zero, with room for a form."""
    set_constant(slot, 0.0)
    slot.offset, slot.width = memory.counts.used, width
    memory.counts.used += width
    memory.counts.work += 40 + 2 * width
    clear(form_at(memory, slot), width)


@kernel
def accumulate(memory: Memory, target: Any, weight: float, source: Any) -> None:
    """Add a multiple of all of a slot but its centre."""
    form = form_at(memory, target)
    add_scaled(form, weight, form_at(memory, source), source.width)
    if source.gap != 0:
        form[source.symbol] += weight * source.gap
    if source.size + source.error != 0 and weight != 0:
        target.error += abs(weight) * (source.error + 2 * UNIT * source.size) + 2 * UNIT * target.size + TINY
        target.size += abs(weight) * source.size


@inlined
def add_to_centre(target: Any, left: float, right: float) -> None:
    target.error += product_error(left, right) + abs(sum_error(target.centre, left * right))
    target.centre += left * right


@kernel
def finish(memory: Memory, slot: Any, low: float, high: float) -> None:
    """Bound a slot whose form is complete; ``low`` and ``high`` are known from elsewhere."""
    slot.size = inflated(absolute_dot(form_at(memory, slot), memory.extent, slot.width) + abs(slot.gap), slot.width)
    slot.error *= 1 + 64 * UNIT
    radius = sum_up(slot.size, slot.error)
    slot.low, slot.high = max(low, sum_down(slot.centre, -radius)), min(high, sum_up(slot.centre, radius))
    if not abs(slot.centre) + radius < LARGEST:
        slot.width, slot.gap = 0, 0.0
        if not has_fault(slot):
            slot.fault = Fault.OVERFLOW.value


@kernel
def combine_rows(memory: Memory, target: Pointer, weights: Pointer, rows: int) -> None:
    """The weights times the first rows of the generators. Two vectors at a time stay in registers."""
    width, stride = padded(memory.counts.columns), memory.stride
    used = 0
    for row in range(rows):
        memory.used_rows[used] = row
        used += weights[row] != 0
    for start in range(0, width, 2 * LANES):
        first = second = lanes.spread(0.0)
        later = min(start + LANES, width - LANES)
        for index in range(used):
            row = memory.used_rows[index]
            weight, source = lanes.spread(weights[row]), at(memory.generators, row * stride)
            first = lanes.fused(weight, lanes.load(source, start), first)
            second = lanes.fused(weight, lanes.load(source, later), second)
        lanes.store(target, start, first)
        lanes.store(target, later, second)
    memory.counts.products += used * width


@kernel
def project(memory: Memory, slot: Any) -> float:
    """Write a slot in the state's symbols, and return how far it can be from its centre."""
    form, width, loose = form_at(memory, slot), padded(memory.counts.columns), 0.0
    rows = min(memory.counts.rows, slot.width)
    combine_rows(memory, memory.projection, form, rows)
    for row in range(rows):
        loose += abs(form[row]) * memory.box[row]
        memory.counts.work += width // 2 * (form[row] != 0)
    loose += absolute_dot(form, memory.is_symbol, slot.width) + abs(slot.gap) + slot.error
    rounding = (memory.counts.rows + 2) * UNIT * slot.size
    return inflated(absolute_sum(memory.projection, width) + loose + rounding, width + slot.width)


@inlined
def add_factor_blame(memory: Memory, blame: Pointer, weight: float, projection: Pointer) -> float:
    """Add the sizes of a projection's terms in the factors and the time. Returns their sum."""
    sizes = lanes.spread(0.0)
    for start in range(0, memory.factors + 1, LANES):
        terms = abs(lanes.load(projection, start)) * lanes.load(memory.is_factor, start)
        lanes.store(blame, start, lanes.load(blame, start) + weight * terms)
        sizes = sizes + terms
    return lanes.total(sizes)


@kernel
def narrow(memory: Memory, slot: Any, weight: float) -> float:
    """Tighten a slot's interval by the state's symbols, and add what is to blame for its width to ``slot_blame``.

    Returns how far it can be from its centre.
    """
    if slot.size == 0:
        return slot.error
    radius = project(memory, slot)
    slot.low = max(slot.low, sum_down(slot.centre, -radius))
    slot.high = min(slot.high, sum_up(slot.centre, radius))
    rest = radius - add_factor_blame(memory, memory.slot_blame, weight / radius, memory.projection)
    if slot.pending != 0 and weight != 0:  # the gap of an open switch must keep its blame
        clear(memory.comparison_blame, memory.blame_width)
        rest -= add_local_blame(memory, slot, memory.comparison_blame)
        add_scaled(memory.slot_blame, weight / radius, memory.comparison_blame, memory.blame_width)
    add_scaled(memory.slot_blame, weight * max(rest, 0.0) / radius, memory.state_blame, memory.blame_width)
    return radius


@kernel
def add_local_blame(memory: Memory, slot: Any, total: Pointer) -> float:
    """Add the blame of a slot's local symbols, by their weight in it. Returns the sum of the weights."""
    form, weights = form_at(memory, slot), abs(slot.gap)
    if slot.gap != 0:
        add_scaled(total, abs(slot.gap), local_blame(memory, slot.symbol), memory.blame_width)
    for start in range(0, memory.blame_width, LANES):
        blame = lanes.load(total, start)
        for column in range(memory.counts.rows, slot.width):
            if form[column] != 0:
                blame = blame + abs(form[column]) * lanes.load(local_blame(memory, column), start)
        lanes.store(total, start, blame)
    weights += absolute_dot(form, memory.is_symbol, slot.width)
    return inflated(weights, slot.width)


@kernel
def add_gap(memory: Memory, slot: Any, gap: float) -> None:
    """Give a slot a symbol of its own, with the blame in ``slot_blame``."""
    column = memory.counts.local
    if gap <= slot.error + NEGLIGIBLE * slot.size or column + LANES >= memory.most_local:
        slot.error += gap
        return
    slot.symbol, slot.gap, slot.error = column, inflated(gap + slot.error, 64), 0.0
    memory.counts.local += 1
    set_scaled(local_blame(memory, column), 1.0, memory.slot_blame, memory.blame_width)
