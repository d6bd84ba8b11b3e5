"""The affine instructions: single rows, dense layers, and the errors of a controller's own arithmetic."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ...tolerances import FLOAT32_RANGE
from ..arrays import LANES, TILE
from ..lanes import Pointer, add_scaled, at, clear, fused, inlined, kernel, load, spread, store
from . import slots
from .chains import FEW
from .memory import Memory
from .rounded import TINY, UNIT, inflated, product_down, sum_down, sum_up
from .slots import accumulate, add_to_centre, begin, finish, form_at, full_width, has_fault, inherit, set_constant
from .statuses import Fault
from .tape import Tape

WORTH_A_SYMBOL = 0.02  # of a slot's size


@inlined
def _at_least(term: float, relative: float) -> float:
    """The least that a term can be with a relative error. It keeps its sign, and so a root of it stays defined."""
    return product_down(term, 1 - math.copysign(relative + 2 * UNIT, term)) if relative else term


@kernel
def linear(tape: Tape, memory: Memory, instruction: Any) -> None:
    """A weighted sum of slots. The form is exact but for rounding, which goes into ``error``."""
    sources, weights = at(tape.sources, instruction.first), at(tape.weights, instruction.code + 1)
    target, bias, width = memory.slots[instruction.target], tape.weights[instruction.code], 0
    for index in range(instruction.count):
        width = max(width, full_width(memory.slots[sources[index]]))
    begin(memory, target, np.int64(width))
    relative = instruction.parameter  # of the weights, or of a sum in float32
    target.centre, magnitude = bias, abs(bias)
    low, high = _at_least(bias, relative), -_at_least(-bias, relative)
    for index in range(instruction.count):
        source, weight = memory.slots[sources[index]], weights[index]
        inherit(target, source)
        accumulate(memory, target, weight, source)
        add_to_centre(target, weight, source.centre)
        low = sum_down(low, _at_least(product_down(weight, source.low if weight > 0 else source.high), relative))
        high = sum_up(high, -_at_least(product_down(-weight, source.high if weight > 0 else source.low), relative))
        magnitude += abs(weight) * max(-source.low, source.high)
    target.error += inflated(relative * magnitude, instruction.count)
    finish(memory, target, low, high)


@kernel
def multiply_tile(
    pairs: Pointer, count: int, left: Pointer, step: int, right: Pointer, targets: Pointer, stride: int, width: int
) -> None:
    """Four rows of a matrix product, ``stride`` apart, from four rows of ``left`` that are ``step`` apart.

    Each of the ``pairs`` is a place in those rows, and where the row of ``right`` that it multiplies begins.
    """
    for start in range(0, width, 2 * LANES):
        later = min(start + LANES, width - LANES)
        a = b = c = d = more_a = more_b = more_c = more_d = spread(0.0)
        for position in range(0, 2 * count, 2):
            weights, row = at(left, pairs[position]), at(right, pairs[position + 1])
            first, second = load(row, start), load(row, later)
            a, more_a = fused(spread(weights[0]), first, a), fused(spread(weights[0]), second, more_a)
            b, more_b = fused(spread(weights[step]), first, b), fused(spread(weights[step]), second, more_b)
            c, more_c = fused(spread(weights[2 * step]), first, c), fused(spread(weights[2 * step]), second, more_c)
            d, more_d = fused(spread(weights[3 * step]), first, d), fused(spread(weights[3 * step]), second, more_d)
        store(targets, start, a)
        store(targets, later, more_a)
        store(targets, stride + start, b)
        store(targets, stride + later, more_b)
        store(targets, 2 * stride + start, c)
        store(targets, 2 * stride + later, more_c)
        store(targets, 3 * stride + start, d)
        store(targets, 3 * stride + later, more_d)


@kernel
def _add_symbols(weights: Pointer, targets: Pointer, gaps: Pointer, owners: Pointer, count: int, width: int) -> None:
    """A tile of rows: each source's symbol has a column to itself, so it costs one product a row."""
    first, second, third, fourth = targets, at(targets, width), at(targets, 2 * width), at(targets, 3 * width)
    for index in range(count):
        gap, column, weight = gaps[index], owners[2 * index], at(weights, owners[2 * index + 1])
        first[column] += weight[0] * gap
        second[column] += weight[1] * gap
        third[column] += weight[2] * gap
        fourth[column] += weight[3] * gap


@kernel
def _interval(tape: Tape, memory: Memory, instruction: Any, weights: Pointer) -> tuple[float, float]:
    """Bounds on one output of a dense layer from the intervals of its sources alone."""
    low = high = weights[0]
    magnitude = abs(low)
    for index in range(instruction.count):
        source, weight = memory.slots[tape.sources[instruction.first + index]], weights[(index + 1) * LANES]
        low += min(weight * source.low, weight * source.high)
        high += max(weight * source.low, weight * source.high)
        magnitude += abs(weight) * max(-source.low, source.high)
    slop = inflated(((instruction.count + 6) * UNIT + instruction.parameter) * magnitude, instruction.count)
    return low - slop, high + slop


@kernel
def dense(tape: Tape, memory: Memory, instruction: Any) -> None:
    """The same as ``linear`` for a whole layer, whose rounding is bounded relative to the sizes of its terms."""
    sources, size, total = at(tape.sources, instruction.first), instruction.size, instruction.count
    relative, marks = (total + 6) * UNIT, memory.slots[instruction.target]
    common = width = np.int64(0)
    set_constant(marks, 0.0)
    for index in range(total):
        source = memory.slots[sources[index]]
        common, width = max(common, source.width), max(width, full_width(source))
        inherit(marks, source)
    pending, fault, origin = marks.pending, marks.fault, marks.origin
    # Neurons that are off are in none of these lists, and cost nothing. Each source is written at the end of every
    # list, and counted only where it belongs, which spares a branch that the processor could not predict.
    on_centres, on_errors, on_places = memory.on_centres, memory.on_errors, memory.on_places
    gaps, owners, narrower = memory.on_gaps, memory.source_symbols, memory.narrow_sources
    wide = symbols = on = others = np.int64(0)
    for index in range(total):
        source, place = memory.slots[sources[index]], (index + 1) * LANES
        on_centres[on], on_places[on] = source.centre, place
        on_errors[on] = source.error + relative * (abs(source.centre) + source.size) + TINY
        on_errors[on] += instruction.parameter * max(-source.low, source.high)
        memory.pairs[2 * wide], memory.pairs[2 * wide + 1], narrower[others] = place, source.offset, index
        gaps[symbols], owners[2 * symbols], owners[2 * symbols + 1] = source.gap, source.symbol, place
        on, symbols = on + (source.centre != 0 or source.size + source.error != 0), symbols + (source.gap != 0)
        wide, others = wide + (source.width == common > 0), others + (0 < source.width < common)
    of_bias = spread(relative + instruction.parameter)
    for first in range(0, size, LANES):
        weights = at(tape.weights, instruction.code + first * (total + 1))
        targets = at(memory.forms, memory.counts.used)
        centres, errors = load(weights, 0), fused(abs(load(weights, 0)), of_bias, spread(0.0))
        for index in range(on):
            column = load(weights, on_places[index])
            centres = fused(column, spread(on_centres[index]), centres)
            errors = fused(abs(column), spread(on_errors[index]), errors)
        store(memory.neuron_centres, 0, centres)
        store(memory.neuron_errors, 0, errors)
        for row in range(0, min(LANES, size - first), TILE):
            tile = at(targets, row * width)
            multiply_tile(memory.pairs, wide, at(weights, row), np.int64(1), memory.forms, tile, width, common)
            for line in range(TILE):
                clear(at(tile, line * width + common), width - common)
            _add_symbols(at(weights, row), tile, gaps, owners, symbols, width)
        for row in range(min(LANES, size - first)):
            for index in range(others):
                source, weight = memory.slots[sources[narrower[index]]], weights[(narrower[index] + 1) * LANES + row]
                add_scaled(at(targets, row * width), weight, form_at(memory, source), source.width)
            target = memory.slots[instruction.target + first + row]
            set_constant(target, memory.neuron_centres[row])
            target.error = memory.neuron_errors[row] * (1 + relative)
            target.offset, target.width = memory.counts.used, width
            target.pending, target.fault, target.origin = pending, fault, origin
            memory.counts.used += width
            low, high = -math.inf, math.inf
            if size <= FEW:  # an output layer's interval knows that the activations before it saturate
                low, high = _interval(tape, memory, instruction, at(weights, row))
            finish(memory, target, low, high)
    memory.counts.products += size * (wide * common + 2 * on + symbols)
    memory.counts.work += size * (wide * common // 8 + on // 4 + symbols + width + 30)


@kernel
def widen(tape: Tape, memory: Memory, number: int) -> None:
    """Add a stated error to each source. One that is large beside its slot gets a symbol, so that it can cancel later.

    The error of a float32 sum is at least 2^-22 of its terms, so while it is in range no partial sum overflows.
    """
    instruction = tape.instructions[number]
    clear(memory.slot_blame, memory.blame_width)  # no split makes it smaller
    for index in range(instruction.size):
        source, target = memory.slots[tape.sources[instruction.first + index]], memory.slots[instruction.target + index]
        slots.copy_slot(target, source)
        if has_fault(source):
            continue
        largest = max(-source.low, source.high)
        added = inflated(instruction.parameter * largest + tape.weights[instruction.code + index], 2)
        target.error = sum_up(source.error, added)
        target.low, target.high = sum_down(source.low, -added), sum_up(source.high, added)
        if not largest + target.error < FLOAT32_RANGE:
            target.fault, target.origin = Fault.UNDEFINED.value, number
        elif target.gap == 0 and target.error > WORTH_A_SYMBOL * target.size:
            error, target.error = target.error, 0.0
            slots.add_gap(memory, target, error)
            finish(memory, target, target.low, target.high)
