"""Hidden layers, whose neurons are read by the next layer alone and so need no slots.

Only the layer at hand is kept, with its neurons side by side in vectors. As for a slot, a neuron's value is

    centre + slope (Σ term · its local column + Σ weight · earlier gap · its symbol) + gap · symbol ± error,

where ``size`` bounds all but the centre and the error. The second sum is over the layer before. It is only written out
as terms if another hidden layer follows, for the outputs get it far more cheaply by going backward.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..arrays import LANES, TILE
from ..lanes import (
    Pointer,
    absolute_dot,
    absolute_sum,
    at,
    clear,
    dot,
    fused,
    inlined,
    kernel,
    load,
    padded,
    set_product,
    set_scaled,
    spread,
    store,
    total,
)
from ..vectors import where
from .affine import multiply_tile
from .memory import Memory
from .rounded import LARGEST, TINY, UNIT, inflated
from .slots import (
    add_local_blame,
    begin,
    finish,
    form_at,
    full_width,
    has_fault,
    inherit,
    set_constant,
)
from .statuses import Fault
from .tape import Tape


@inlined
def term_at(memory: Memory, number: int) -> Pointer:
    return at(memory.terms, memory.counts.first_term + number * memory.layer_width)


@inlined
def _add_term(memory: Memory, column: int) -> Pointer:
    memory.term_columns[memory.counts.terms] = column
    memory.counts.terms += 1
    return term_at(memory, memory.counts.terms - 1)


@kernel
def gather(tape: Tape, memory: Memory, instruction: Any) -> None:
    """Make some slots the layer."""
    sources, count, marks, width = at(tape.sources, instruction.first), instruction.count, memory.marks[0], 0
    set_constant(marks, 0.0)
    clear(memory.rest_blame, memory.blame_width)
    for neuron in range(count):
        source = memory.slots[sources[neuron]]
        inherit(marks, source)
        width = max(width, full_width(source))
        memory.neuron_centres[neuron], memory.neuron_errors[neuron] = source.centre, source.error
        memory.neuron_lows[neuron], memory.neuron_highs[neuron] = source.low, source.high
        memory.neuron_sizes[neuron], memory.neuron_slopes[neuron], memory.neuron_gaps[neuron] = source.size, 1.0, 0.0
        if source.pending != 0 and not has_fault(source):  # the gap of an open switch must keep its blame
            add_local_blame(memory, source, memory.rest_blame)
    weight = absolute_sum(memory.rest_blame, memory.blame_width)
    blame = memory.rest_blame if weight > TINY else memory.state_blame
    set_scaled(memory.rest_blame, 1 / weight if weight > TINY else 1.0, blame, memory.blame_width)
    memory.counts.terms = memory.counts.row_terms = memory.counts.earlier = memory.counts.named = (
        memory.counts.first_term
    ) = 0
    for column in range(0 if has_fault(marks) else width):
        term, is_used = _add_term(memory, column), False
        for neuron in range(count):
            source = memory.slots[sources[neuron]]
            term[neuron] = form_at(memory, source)[column] if column < source.width else 0.0
            term[neuron] += source.gap if source.symbol == column else 0.0
            is_used = is_used or term[neuron] != 0
        memory.counts.terms -= not is_used
        memory.counts.row_terms += is_used and column < memory.counts.rows


@kernel
def _count_rounding(memory: Memory, instruction: Any) -> None:
    """Add to each neuron's error what a weighted sum may add to it, for a weight of 1."""
    relative = (instruction.count + 8) * UNIT
    for start in range(0, instruction.count, LANES):
        largest = max(-load(memory.neuron_lows, start), load(memory.neuron_highs, start))
        magnitude = abs(load(memory.neuron_centres, start)) + load(memory.neuron_sizes, start)
        added = relative * magnitude + instruction.parameter * largest + where(magnitude > 0, TINY, 0.0)
        store(memory.neuron_errors, start, load(memory.neuron_errors, start) + added)


@kernel
def _write_out(tape: Tape, memory: Memory, width: int) -> None:
    """Take the slopes into the terms, and make terms of the earlier symbols. Zeros fill the last tile."""
    for number in range(memory.counts.terms):
        set_product(term_at(memory, number), 1.0, term_at(memory, number), memory.neuron_slopes, width)
    for index in range(memory.counts.earlier):
        term = _add_term(memory, memory.counts.first_earlier + index)
        weights = at(tape.weights, memory.earlier_places[index])
        set_product(term, memory.earlier_gaps[index], weights, memory.neuron_slopes, width)
    for number in range(memory.counts.terms, memory.counts.terms + TILE - 1):
        clear(term_at(memory, number), width)


@kernel
def _sum_sources(tape: Tape, memory: Memory, instruction: Any, count: int) -> None:
    """The centres and errors of a new layer, and the reach of the earlier symbols, from ``count`` live sources."""
    width, relative = padded(instruction.size), (instruction.count + 8) * UNIT
    for start in range(0, width, 2 * LANES):
        weights, later = at(tape.weights, start), min(LANES, width - start - LANES)
        centres, more_centres = load(weights, instruction.code), load(weights, instruction.code + later)
        errors = (relative + instruction.parameter) * abs(centres) + TINY
        more_errors = (relative + instruction.parameter) * abs(more_centres) + TINY
        reach = more_reach = spread(0.0)
        for index in range(count):
            place = memory.pairs[2 * index + 1]
            first, second = load(weights, place), load(weights, place + later)
            centre, error = spread(memory.on_centres[index]), spread(memory.on_errors[index])
            centres, more_centres = fused(first, centre, centres), fused(second, centre, more_centres)
            first, second, gap = abs(first), abs(second), spread(memory.on_gaps[index])
            errors, more_errors = fused(first, error, errors), fused(second, error, more_errors)
            reach, more_reach = fused(first, gap, reach), fused(second, gap, more_reach)
        store(memory.neuron_centres, start, centres)
        store(memory.neuron_errors, start, errors)
        store(memory.neuron_loose, start, reach)
        store(memory.neuron_centres, start + later, more_centres)
        store(memory.neuron_errors, start + later, more_errors)
        store(memory.neuron_loose, start + later, more_reach)


@kernel
def _bound_neurons(memory: Memory, width: int, operations: int) -> None:
    """Complete a new layer. ``loose`` bounds all of a neuron that the state's generators do not give."""
    growth, everything = 1 + (operations + 8) * UNIT, spread(0.0)
    for start in range(0, width, LANES):
        sizes = loose = load(memory.neuron_loose, start)
        for number in range(memory.counts.terms):
            term, column = abs(load(term_at(memory, number), start)), memory.term_columns[number]
            sizes = fused(term, spread(memory.extent[column]), sizes)
            loose = fused(term, spread(memory.box[column] if number < memory.counts.row_terms else 1.0), loose)
        centres, errors = load(memory.neuron_centres, start), growth * load(memory.neuron_errors, start)
        radii = growth * (growth * sizes + errors) + 4 * UNIT * abs(centres)
        store(memory.neuron_sizes, start, growth * sizes)
        store(memory.neuron_errors, start, errors)
        store(memory.neuron_radii, start, radii)
        store(memory.neuron_lows, start, centres - radii)
        store(memory.neuron_highs, start, centres + radii)
        store(memory.neuron_slopes, start, spread(1.0))
        store(memory.neuron_gaps, start, spread(0.0))
        store(memory.neuron_loose, start, growth * (loose + (memory.counts.rows + 2) * UNIT * sizes))
        everything = everything + abs(centres) + radii
    if not total(everything) < LARGEST:
        memory.marks[0].fault = Fault.OVERFLOW.value


@kernel
def hidden(tape: Tape, memory: Memory, instruction: Any) -> None:
    """Weighted sums of the layer become the layer. The weights are a row of biases, and a row for each source."""
    counts, width, live = memory.counts, padded(instruction.size), 0
    if has_fault(memory.marks[0]):
        return
    _count_rounding(memory, instruction)
    _write_out(tape, memory, padded(instruction.count))
    for index in range(counts.named):
        memory.earlier_places[index] = instruction.code + (memory.named[index] + 1) * width
        memory.earlier_gaps[index] = memory.neuron_gaps[memory.named[index]]
    counts.earlier, counts.first_earlier, counts.named = counts.named, counts.local - counts.named, 0
    # Neurons that are off cost nothing. Each source is written at the end of the list and counted only if it is on,
    # which spares a branch that the processor could not predict.
    for source in range(instruction.count):
        place, gap = instruction.code + (source + 1) * width, memory.neuron_gaps[source]
        memory.pairs[2 * live], memory.pairs[2 * live + 1], memory.on_gaps[live] = source, place, gap
        memory.on_centres[live], memory.on_errors[live] = memory.neuron_centres[source], memory.neuron_errors[source]
        live += memory.neuron_errors[source] != 0
    _sum_sources(tape, memory, instruction, np.int64(live))
    sources, stride = term_at(memory, 0), memory.layer_width
    counts.first_term = (memory.most_local + TILE) * stride - counts.first_term
    for number in range(0, counts.terms, TILE):
        left, targets = at(sources, number * stride), term_at(memory, number)
        multiply_tile(memory.pairs, np.int64(live), left, stride, tape.weights, targets, stride, width)
    _bound_neurons(memory, width, instruction.count + counts.terms)
    counts.products += width * live * (counts.terms + 3)
    counts.work += width * (live * (counts.terms + 3) // 16 + counts.terms // 4) + 10 * instruction.count


@kernel
def _dots(memory: Memory, row: Pointer, width: int, scale: float, targets: Pointer, stride: int) -> None:
    """``scale`` times the product of a row with each row of the ``tile``."""
    a = b = c = d = spread(0.0)
    for start in range(0, width, LANES):
        values, tile = load(row, start), at(memory.tile, start)
        a, b = fused(values, load(tile, 0), a), fused(values, load(tile, width), b)
        c, d = fused(values, load(tile, 2 * width), c), fused(values, load(tile, 3 * width), d)
    targets[0], targets[stride] = scale * total(a), scale * total(b)
    targets[2 * stride], targets[3 * stride] = scale * total(c), scale * total(d)


@kernel
def _finish_output(memory: Memory, instruction: Any, target: Any, weights: Pointer, bias: float) -> None:
    """Add the layer's own symbols, and an interval that knows that activations saturate."""
    count, width, named = instruction.count, padded(instruction.count), memory.counts.named
    relative, form = (
        (count + 8) * UNIT + instruction.parameter,
        at(form_at(memory, target), memory.counts.local - named),
    )
    for index in range(named):
        form[index] = weights[memory.named[index]] * memory.neuron_gaps[memory.named[index]]
    low = high = magnitude = spread(0.0)
    for start in range(0, width, LANES):
        weight = load(weights, start)
        first, second = weight * load(memory.neuron_lows, start), weight * load(memory.neuron_highs, start)
        low, high = low + min(first, second), high + max(first, second)
        magnitude = magnitude + max(abs(first), abs(second))
    target.centre = bias + dot(weights, memory.neuron_centres, width)
    target.error = inflated(absolute_dot(weights, memory.neuron_errors, width) + relative * abs(bias) + TINY, count)
    slop = inflated(relative * (total(magnitude) + abs(bias)) + TINY, count)
    finish(memory, target, bias + total(low) - slop, bias + total(high) + slop)


@kernel
def outputs(tape: Tape, memory: Memory, instruction: Any) -> None:
    """Weighted sums of the layer become slots. The weights are a row for each, and then the biases."""
    counts, size, width, stride = (
        memory.counts,
        instruction.size,
        padded(instruction.count),
        padded(memory.counts.local),
    )
    weights, forms = at(tape.weights, instruction.code), at(memory.forms, counts.used)
    for row in range(size):
        begin(memory, memory.slots[instruction.target + row], stride)
        inherit(memory.slots[instruction.target + row], memory.marks[0])
    if has_fault(memory.marks[0]):
        return
    _count_rounding(memory, instruction)
    for first in range(0, size, TILE):
        for row in range(TILE):
            of_row = at(weights, min(first + row, size - 1) * width)
            set_product(at(memory.tile, row * width), 1.0, of_row, memory.neuron_slopes, width)
        for number in range(counts.terms):
            _dots(
                memory,
                term_at(memory, number),
                width,
                1.0,
                at(forms, first * stride + memory.term_columns[number]),
                stride,
            )
        for index in range(counts.earlier):
            earlier, place = (
                at(tape.weights, memory.earlier_places[index]),
                first * stride + counts.first_earlier + index,
            )
            _dots(memory, earlier, width, memory.earlier_gaps[index], at(forms, place), stride)
    for row in range(size):
        target = memory.slots[instruction.target + row]
        _finish_output(memory, instruction, target, at(weights, row * width), weights[size * width + row])
    counts.products += size * (counts.terms + counts.earlier) * width
    counts.work += size * ((counts.terms + counts.earlier) * (width // 16 + 3) + width)
