"""Functions of the layer at hand, and its stated errors, eight neurons at a time."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...tolerances import FLOAT32_RANGE
from ..arrays import LANES, TILE
from ..lanes import (
    Pointer,
    absolute_sum,
    add_scaled,
    at,
    clear,
    inlined,
    kernel,
    load,
    padded,
    set_scaled,
    spread,
    store,
    total,
)
from ..vectors import where
from .affine import WORTH_A_SYMBOL, multiply_tile
from .functions import RELU, SIGMOID, TANH, enclose, enclose_relu, enclose_s_curve, has_closed_form
from .layers import term_at
from .memory import Memory
from .rounded import LARGEST, TINY, UNIT, inflated, sum_down, sum_up
from .slots import NEGLIGIBLE, add_factor_blame, has_fault, local_blame
from .statuses import Fault
from .tape import HIDDEN, OUTPUTS, Tape

_UP = 1 + 8 * UNIT  # covers the rounding of a few operations on numbers that are not negative


@inlined
def _blame_of(memory: Memory, neuron: int) -> Pointer:
    return at(memory.neuron_blame, neuron * memory.blame_width)


@inlined
def _narrow_one(memory: Memory, neuron: int, projection: Pointer) -> None:
    """As `narrow`, for a neuron that is this ``projection`` in the state's symbols."""
    width, blame = padded(memory.counts.columns), _blame_of(memory, neuron)
    rest = memory.neuron_loose[neuron] + memory.neuron_errors[neuron] + 4 * UNIT * abs(memory.neuron_centres[neuron])
    radius = (absolute_sum(projection, width) + rest) * (1 + (width + 8) * UNIT) + TINY
    memory.neuron_radii[neuron], unit = radius, 1 / radius
    clear(blame, memory.blame_width)
    direct = add_factor_blame(memory, blame, unit, projection)
    add_scaled(blame, (radius - direct) * unit, memory.rest_blame, memory.blame_width)


@kernel
def _narrow(memory: Memory, count: int) -> None:
    """Find the radii and the blame of so many ``doubtful`` neurons."""
    terms, width, stride = memory.counts.row_terms, padded(memory.counts.columns), memory.stride
    for number in range(terms):
        memory.pairs[2 * number], memory.pairs[2 * number + 1] = TILE * number, memory.term_columns[number] * stride
    for index in range(count, count + TILE - 1):
        memory.doubtful[index] = 0
    for first in range(0, count, TILE):
        a, b, c, d = (
            memory.doubtful[first],
            memory.doubtful[first + 1],
            memory.doubtful[first + 2],
            memory.doubtful[first + 3],
        )
        for number in range(terms):
            tile, term = at(memory.tile, TILE * number), term_at(memory, number)
            tile[0], tile[1], tile[2], tile[3] = term[a], term[b], term[c], term[d]
        multiply_tile(
            memory.pairs, terms, memory.tile, np.int64(1), memory.generators, memory.projection, stride, width
        )
        for row in range(min(TILE, count - first)):
            _narrow_one(memory, memory.doubtful[first + row], at(memory.projection, row * stride))
    memory.counts.products += count * terms * width
    memory.counts.work += count * (terms * width // 16 + 40)


@inlined
def _lines(tape: Tape, memory: Memory, instruction: Any, start: int, low: Any, high: Any) -> tuple[Any, ...]:
    """`enclose` for a vector of neurons."""
    code, lines = instruction.code, memory.lines
    if code == RELU:
        return enclose_relu(low, high)
    found = enclose_s_curve(code, low, high) if code in (TANH, SIGMOID) else (low, low, low, low, low)
    for part in range(5):
        store(lines, part * LANES, found[part])
    store(lines, 5 * LANES, low)
    store(lines, 6 * LANES, high)
    for lane in range(LANES):
        first, last = lines[5 * LANES + lane], lines[6 * LANES + lane]
        if not has_closed_form(code, first, last):
            is_neuron = start + lane < instruction.count
            line = enclose(tape, code, instruction.parameter, first, last) if is_neuron else (0.0, 0.0, 0.0, 0.0, 0.0)
            for part in range(5):
                lines[part * LANES + lane] = line[part]
            memory.counts.work += 200
    memory.counts.work += 40 * LANES
    return load(lines, 0), load(lines, LANES), load(lines, 2 * LANES), load(lines, 3 * LANES), load(lines, 4 * LANES)


@kernel
def _name_gaps(memory: Memory, count: int) -> None:
    """List the neurons that have a gap as ``named``, and give them the last local columns, while there are any."""
    named, first = 0, memory.counts.local - memory.counts.named
    for neuron in range(count):
        memory.named[named] = neuron
        named += memory.neuron_gaps[neuron] != 0
    kept = max(min(named, memory.most_local - LANES - first), 0)
    for index in range(named):
        neuron = memory.named[index]
        if index < kept:
            set_scaled(local_blame(memory, first + index), 1.0, _blame_of(memory, neuron), memory.blame_width)
        else:
            memory.neuron_errors[neuron] = sum_up(memory.neuron_errors[neuron], memory.neuron_gaps[neuron])
            memory.neuron_gaps[neuron] = 0.0
    memory.counts.named, memory.counts.local = kept, first + kept


@kernel
def activation(tape: Tape, memory: Memory, number: int) -> None:
    """As `unary`. A ReLU whose interval has one sign needs no closer look."""
    instruction, count, everything = tape.instructions[number], 0, spread(0.0)
    if has_fault(memory.marks[0]):
        return
    for neuron in range(instruction.count):
        memory.doubtful[count] = neuron
        count += (instruction.code != RELU) | ((memory.neuron_lows[neuron] < 0) & (memory.neuron_highs[neuron] > 0))
    _narrow(memory, np.int64(count))
    for start in range(0, instruction.count, LANES):
        centre, radius = load(memory.neuron_centres, start), load(memory.neuron_radii, start)
        low = max(load(memory.neuron_lows, start), centre - radius)
        high = min(load(memory.neuron_highs, start), centre + radius)
        slope, offset, gap, least, most = _lines(tape, memory, instruction, start, low, high)
        rise, size = slope * (centre - low), _UP * abs(slope) * load(memory.neuron_sizes, start)
        error = _UP * (abs(slope) * load(memory.neuron_errors, start) + 4 * UNIT * (abs(offset) + abs(rise)))
        centre, rest = offset + rise, _UP * (gap + error)
        reach = _UP * (abs(slope) * radius + rest) + 4 * UNIT * abs(centre)
        gap = where(gap > error + NEGLIGIBLE * size, rest, 0.0)
        store(memory.neuron_centres, start, centre)
        store(memory.neuron_slopes, start, slope)
        store(memory.neuron_gaps, start, gap)
        store(memory.neuron_errors, start, rest - gap)
        store(memory.neuron_sizes, start, _UP * (size + gap))
        store(memory.neuron_lows, start, max(least, centre - reach))
        store(memory.neuron_highs, start, min(most, centre + reach))
        everything = everything + abs(centre) + size + reach
    if total(everything) < LARGEST:
        _name_gaps(memory, instruction.count)
    else:
        memory.marks[0].fault, memory.marks[0].origin = Fault.UNDEFINED.value, number


@kernel
def widen_layer(tape: Tape, memory: Memory, number: int) -> None:
    """As `widen`. An error can become a symbol only just before a sum, for an activation makes its own."""
    instruction, following = tape.instructions[number], tape.instructions[number + 1].kind
    is_last = following in (HIDDEN, OUTPUTS)
    if has_fault(memory.marks[0]):
        return
    for neuron in range(instruction.count):
        low, high, size = memory.neuron_lows[neuron], memory.neuron_highs[neuron], memory.neuron_sizes[neuron]
        added = inflated(instruction.parameter * max(-low, high) + tape.weights[instruction.code + neuron], 2)
        error = memory.neuron_errors[neuron] = sum_up(memory.neuron_errors[neuron], added)
        memory.neuron_lows[neuron], memory.neuron_highs[neuron] = sum_down(low, -added), sum_up(high, added)
        memory.neuron_radii[neuron] = inflated(memory.neuron_radii[neuron] + added, 2)
        if not max(-low, high) + error < FLOAT32_RANGE:
            memory.marks[0].fault, memory.marks[0].origin = Fault.UNDEFINED.value, number
        elif is_last and memory.neuron_gaps[neuron] == 0 and error > WORTH_A_SYMBOL * size:
            memory.neuron_gaps[neuron], memory.neuron_errors[neuron] = error, 0.0
            memory.neuron_sizes[neuron] = sum_up(size, error)
            clear(_blame_of(memory, neuron), memory.blame_width)  # no split makes it smaller
    if is_last:
        _name_gaps(memory, instruction.count)
