"""The affine instructions: single rows, and dense layers."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..lanes import (
    absolute,
    add_scaled,
    at,
    clear,
    fused,
    kernel,
    load,
    padded,
    spread,
    store,
)
from ..program import LANES, TILE
from .memory import (
    USED,
    WORK,
    Memory,
)
from .rounded import TINY, UNIT, inflated, product_down, product_up, sum_down, sum_up
from .slots import (
    accumulate,
    add_to_centre,
    begin,
    finish,
    form_at,
    full_width,
    inherit,
    set_constant,
)
from .tape import Tape

_BOUNDED_ROWS = 16  # an output layer also gets an interval, which knows that the activations before it saturate


@kernel
def linear(tape: Tape, memory: Memory, instruction: Any) -> None:
    sources, weights = at(tape.sources, instruction.first), at(tape.weights, instruction.code + 1)
    target, bias, width = memory.slots[instruction.target], tape.weights[instruction.code], 0
    for index in range(instruction.count):
        width = max(width, full_width(memory.slots[sources[index]]))
    begin(memory, target, np.int64(width))
    target.centre = low = high = bias
    sizes = abs(bias)
    for index in range(instruction.count):
        source, weight = memory.slots[sources[index]], weights[index]
        inherit(target, source)
        accumulate(memory, target, weight, source)
        add_to_centre(target, weight, source.centre)
        low = sum_down(low, product_down(weight, source.low if weight > 0 else source.high))
        high = sum_up(high, product_up(weight, source.high if weight > 0 else source.low))
        sizes += abs(weight) * max(-source.low, source.high)
    slop = instruction.parameter * sizes  # of weights that were rounded
    target.error += slop
    finish(memory, target, sum_down(low, -slop), sum_up(high, slop))


@kernel
def _multiply(tape: Tape, memory: Memory, instruction: Any, count: int, common: int, width: int) -> None:
    """The product with the ``count`` live sources whose forms have the ``common`` width, a tile of rows at a time."""
    targets, live = at(memory.forms, memory.counts[USED]), memory.live
    weights = at(tape.weights, instruction.code)
    for row in range(0, instruction.size, TILE):
        tile = at(weights, row)
        for start in range(0, common, LANES):
            first = second = third = fourth = spread(0.0)
            source, target = at(memory.forms, start), at(targets, row * width + start)
            for position in range(0, 2 * count, 2):
                value, weight = load(source, live[position]), at(tile, live[position + 1])
                first, second = fused(spread(weight[0]), value, first), fused(spread(weight[1]), value, second)
                third, fourth = fused(spread(weight[2]), value, third), fused(spread(weight[3]), value, fourth)
            store(target, 0, first)
            store(target, width, second)
            store(target, 2 * width, third)
            store(target, 3 * width, fourth)
        for index in range(TILE):
            clear(at(targets, (row + index) * width + common), width - common)
    memory.counts[WORK] += instruction.size * (count * (common + 8) // 4 + 3 * width + 40)


@kernel
def dense(tape: Tape, memory: Memory, instruction: Any) -> None:
    sources, size, height = at(tape.sources, instruction.first), instruction.size, padded(instruction.size)
    centres, errors, bias = memory.sums, at(memory.sums, memory.widest), at(tape.weights, instruction.code)
    relative, common, width, count = (instruction.count + 6) * UNIT, 0, 0, 0
    marks = memory.slots[instruction.target]
    set_constant(marks, 0.0)
    for index in range(instruction.count):
        source = memory.slots[sources[index]]
        common, width = max(common, source.width), max(width, full_width(source))
        inherit(marks, source)
    pending, fault = marks.pending, marks.fault
    for start in range(0, height, LANES):
        store(centres, start, load(bias, start))
        store(errors, start, fused(absolute(load(bias, start)), spread(relative), spread(0.0)))
    for index in range(instruction.count):
        source, column = memory.slots[sources[index]], at(bias, (index + 1) * height)
        passed = source.error + relative * (abs(source.centre) + source.size)
        for start in range(0, height if passed != 0 else 0, LANES):  # neurons that are off cost nothing
            weights = load(column, start)
            store(centres, start, fused(weights, spread(source.centre), load(centres, start)))
            store(errors, start, fused(absolute(weights), spread(passed + TINY), load(errors, start)))
        if source.width == common > 0:
            memory.live[2 * count], memory.live[2 * count + 1] = source.offset, (index + 1) * height
            count += 1
    _multiply(tape, memory, instruction, np.int64(count), np.int64(common), np.int64(width))
    targets = at(memory.forms, memory.counts[USED])
    for index in range(instruction.count):
        source, column = memory.slots[sources[index]], at(bias, (index + 1) * height)
        for row in range(size if 0 < source.width < common else 0):
            add_scaled(at(targets, row * width), column[row], form_at(memory, source), source.width)
        own, gap = at(targets, source.own), source.gap
        for row in range(size if gap != 0 else 0):
            own[row * width] += column[row] * gap
    for row in range(size):
        target = memory.slots[instruction.target + row]
        set_constant(target, centres[row])
        target.error, target.offset, target.width = errors[row] * (1 + relative), memory.counts[USED], width
        target.pending, target.fault = pending, fault
        memory.counts[USED] += width
        low, high, sizes = (
            (bias[row], bias[row], abs(bias[row])) if size <= _BOUNDED_ROWS else (-math.inf, math.inf, 0.0)
        )
        for index in range(instruction.count if size <= _BOUNDED_ROWS else 0):
            source, weight = memory.slots[sources[index]], bias[(index + 1) * height + row]
            low, high = (
                low + min(weight * source.low, weight * source.high),
                high + max(weight * source.low, weight * source.high),
            )
            sizes += abs(weight) * max(-source.low, source.high)
        slop = inflated(relative * sizes, 0)
        finish(memory, target, low - slop, high + slop)
