"""Run one stage of the tape on the state, and make its outputs the next state."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..arrays import LANES, TILE
from ..lanes import Pointer, absolute_sum, add_scaled, at, clear, kernel, load, padded, set_scaled, store
from . import layers, slots
from . import tape as kinds
from .activations import activation, widen_layer
from .affine import dense, linear, multiply_tile, widen
from .memory import SWITCH_BLAME, Memory
from .merging import merge
from .nonlinear import select, switch, unary
from .products import product
from .reduction import reduce_symbols, set_columns, weigh_symbols
from .rounded import TINY, UNIT, inflated, sum_up
from .rounding import rounding
from .slots import begin, box_blame, finish, form_at, has_fault, local_blame, row_of, set_constant, symbol_blame
from .tape import Tape

_MANY_SYMBOLS = 128
_NEGLIGIBLE = 1e-10  # a box below this fraction of its row stays a box, which spares a symbol


@kernel
def radius_of(memory: Memory, row: int) -> float:
    """How far a row can be from its centre."""
    width = padded(memory.counts.columns)
    return inflated(absolute_sum(row_of(memory, row), width) + memory.box[row], width)


@kernel
def _load(tape: Tape, memory: Memory, number: int) -> None:
    """Fill the first slots with the rows of the state and the draws. A watch follows the rates on the same tube."""
    draws, merged = tape.stages[number].draws, tape.stages[number].merged
    rows, symbols = memory.counts.rows, memory.options.draw_symbols if draws else 0
    memory.counts.used, memory.counts.local = memory.row_width * memory.row_width, rows + symbols + merged
    memory.counts.kept = rows + symbols
    for row in range(rows, memory.row_width):
        memory.extent[row] = memory.is_symbol[row] = 1.0
    for row in range(rows):
        slot = memory.slots[row]
        set_constant(slot, memory.centre[row])
        if number != kinds.WATCH:
            memory.extent[row] = radius_of(memory, row)
        memory.is_symbol[row], slot.offset = 0.0, row * memory.row_width
        slot.width = padded(rows) if memory.extent[row] != 0 else 0
        finish(memory, slot, memory.low[row], memory.high[row])
    clear(local_blame(memory, rows), symbols * memory.blame_width)  # nobody splits a draw
    for draw in range(draws):
        slot = memory.slots[rows + draw]
        begin(memory, slot, padded(rows + symbols) if symbols else np.int64(0))
        slot.centre = memory.draw_centres[memory.counts.step * memory.options.draw_stride + draw]
        for symbol in range(symbols):
            form_at(memory, slot)[rows + symbol] = memory.draw_generators[draw * symbols + symbol]
        finish(memory, slot, memory.draw_limits[2 * draw], memory.draw_limits[2 * draw + 1])


@kernel
def run_stage(tape: Tape, memory: Memory, number: int) -> None:
    """Enclose each of a stage's slots on the state, which stays as it is. Slacks wait for the requirement's window."""
    stage = tape.stages[number]
    last = stage.last if memory.counts.step >= memory.options.first else stage.last_needed
    _load(tape, memory, number)
    for position in range(stage.first, last):
        instruction = tape.instructions[position]
        if instruction.kind == kinds.LINEAR:
            linear(tape, memory, instruction)
        elif instruction.kind == kinds.DENSE:
            dense(tape, memory, instruction)
        elif instruction.kind == kinds.UNARY:
            unary(tape, memory, position)
        elif instruction.kind == kinds.PRODUCT:
            product(tape, memory, instruction)
        elif instruction.kind == kinds.SWITCH:
            switch(tape, memory, position)
        elif instruction.kind == kinds.SELECT:
            select(tape, memory, instruction)
        elif instruction.kind == kinds.MERGE:
            merge(tape, memory, instruction)
        elif instruction.kind == kinds.WIDEN:
            widen(tape, memory, position)
        elif instruction.kind == kinds.GATHER:
            layers.gather(tape, memory, instruction)
        elif instruction.kind == kinds.HIDDEN:
            layers.hidden(tape, memory, instruction)
        elif instruction.kind == kinds.ACTIVATION:
            activation(tape, memory, position)
        elif instruction.kind == kinds.WIDEN_LAYER:
            widen_layer(tape, memory, position)
        elif instruction.kind == kinds.OUTPUTS:
            layers.outputs(tape, memory, instruction)
        else:
            rounding(tape, memory, instruction)


@kernel
def are_defined(tape: Tape, memory: Memory, stage: Any, first: int, count: int) -> bool:
    """Whether ``count`` of a stage's outputs have values, and its unread slots too.

    Notes their fault, and the first switch that is left open.
    """
    for index in range(count + stage.unread):
        position = first + index if index < count else stage.carried + stage.watched + index - count
        slot = memory.slots[tape.sources[stage.outputs + position]]
        if index < count or has_fault(slot):
            memory.counts.pending = slots.sooner(memory.counts.pending, slot.pending)
        if has_fault(slot):
            memory.counts.fault, memory.counts.origin = slot.fault, slot.origin
            memory.blame[memory.factors + SWITCH_BLAME] = 10.0 if slot.pending != 0 else 0.0
            return False
    return True


@kernel
def box_to_symbols(memory: Memory) -> None:
    """Give each row's box a symbol, so that later steps turn it and do not wrap it. The set of states can only grow."""
    count, rows = memory.counts.columns, memory.counts.rows
    set_columns(memory, count)
    for row in range(rows):
        if memory.box[row] > _NEGLIGIBLE * absolute_sum(row_of(memory, row), padded(memory.counts.columns)):
            for other in range(rows):
                row_of(memory, other)[count] = 0.0
            row_of(memory, row)[count] = memory.box[row]
            blame = box_blame(memory, row)
            set_scaled(symbol_blame(memory, count), 1 / memory.box[row], blame, memory.blame_width)
            memory.box[row], count = 0.0, count + 1
    clear(memory.box_blame, rows * memory.blame_width)
    set_columns(memory, count)
    budget = memory.options.symbols
    if count > memory.factors + 1 + budget:
        reduce_symbols(memory, max(3 * budget // 4 - rows, 0))
    if memory.counts.columns > _MANY_SYMBOLS and memory.counts.step % 4 != 0:  # a few more hardly move the blame
        return
    weigh_symbols(memory)
    clear(memory.state_blame, memory.blame_width)
    total = TINY
    for column in range(memory.factors + 1, memory.counts.columns):
        weight = math.sqrt(memory.lengths[column])
        add_scaled(memory.state_blame, weight, symbol_blame(memory, column), memory.blame_width)
        total += weight
    set_scaled(memory.state_blame, 1 / total, memory.state_blame, memory.blame_width)


@kernel
def _next_generators(memory: Memory, outputs: Pointer, count: int) -> None:
    """Write so many slots in the state's symbols, a tile at a time."""
    width, stride = padded(memory.counts.columns), memory.stride
    for first in range(0, count, TILE):
        used = np.int64(0)
        for source in range(memory.counts.rows):
            tile, is_used = at(memory.tile, TILE * used), False
            for row in range(TILE):
                slot = memory.slots[outputs[min(first + row, count - 1)]]
                tile[row] = form_at(memory, slot)[source] if source < slot.width else 0.0
                is_used |= tile[row] != 0
            memory.pairs[2 * used], memory.pairs[2 * used + 1] = TILE * used, source * stride
            used += is_used
        targets = at(memory.next_generators, first * stride)
        multiply_tile(memory.pairs, used, memory.tile, np.int64(1), memory.generators, targets, stride, width)
        memory.counts.products += TILE * used * width


@kernel
def commit(tape: Tape, memory: Memory, number: int) -> bool:
    """Make a stage's outputs the state, unless one may be undefined."""
    stage, rows, count = tape.stages[number], memory.counts.rows, memory.counts.columns
    if not are_defined(tape, memory, stage, np.int64(0), stage.carried):
        return False
    outputs, stride, blame_width = at(tape.sources, stage.outputs), memory.stride, memory.blame_width
    boxes, users, width, local = memory.next_box, memory.users, padded(count), padded(memory.counts.local)
    _next_generators(memory, outputs, stage.carried)
    clear(users, local)
    for row in range(stage.carried):
        slot = memory.slots[outputs[row]]
        form, box = form_at(memory, slot), slot.error
        for source in range(min(rows, slot.width)):
            box += abs(form[source]) * memory.box[source]
        for column in range(rows, slot.width):
            users[column] += form[column] != 0
        users[slot.symbol] += slot.gap != 0
        boxes[row] = inflated(box + (outputs[row] >= rows) * (rows + 2) * UNIT * slot.size, rows)
    memory.counts.work += stage.carried * (rows * width // 8 + local)
    for column in range(rows, memory.counts.local):  # a symbol that only one row has joins that row's box
        for row in range(stage.carried if users[column] else 0):
            slot = memory.slots[outputs[row]]
            value = form_at(memory, slot)[column] if column < slot.width else 0.0
            value += slot.gap if slot.symbol == column else 0.0
            memory.next_generators[row * stride + count] = value
            if users[column] == 1 and value != 0:
                boxes[row] = sum_up(boxes[row], abs(value))
                add_scaled(box_blame(memory, row), abs(value), local_blame(memory, column), blame_width)
        if users[column] > 1:
            set_scaled(symbol_blame(memory, count), 1.0, local_blame(memory, column), blame_width)
            count += 1
    for row in range(stage.carried):
        slot = memory.slots[outputs[row]]
        for start in range(0, count, LANES):
            store(row_of(memory, row), start, load(memory.next_generators, row * stride + start))
        memory.centre[row], memory.box[row] = slot.centre, boxes[row]
        memory.low[row], memory.high[row] = slot.low, slot.high
    memory.counts.rows, memory.counts.columns = stage.carried, count
    box_to_symbols(memory)
    return True
