"""A validated flow over one period, by conservative linearisation. docs/enclosures.md has the argument.

A step guesses a tube around its solutions, and encloses the rates there as ``c + A d + [-e, e]`` in the distance d from
the tube's centre. If no such rate can leave the tube within the step, the solutions exist and stay in it. They then
follow that linear equation, which a series solves, with the remainder bounded by the same inequality.
A step that is longer than the fastest time constant is in stiff.py, and faces.py helps where a rate jumps.
"""

from __future__ import annotations

import math

import numpy as np

from ..arrays import LANES, TILE
from ..lanes import Pointer, absolute_dot, add_scaled, at, clear, dot, inlined, kernel, padded, set_scaled
from .affine import multiply_tile
from .faces import bound_by_faces, box_loose_rows
from .memory import BUCKETS, SWITCH_BLAME, TIME_BLAME, Memory
from .pace import is_too_coarse, note_step, roughness_of
from .rounded import LARGEST, UNIT, inflated, product_down, product_up, sum_down, sum_error, sum_up
from .slots import box_blame, form_at, project, row_of
from .stages import are_defined, box_to_symbols, radius_of, run_stage
from .statuses import Fault
from .stiff import forget_guesses, is_stiff, solve_stiff_step
from .tape import WATCH, Tape
from .tubes import damping, find_tube, linearise, matrix_row, pull, set_tube
from .watching import blame_slot, is_met, is_proving, is_settled, note, slack_bounds

PERIOD = 2**40  # ticks
_MOST_ORDER = 24
_FINEST_GRADE = 20  # halvings of a period, for the first steps after a sample
_SHARP = 1 / 16  # time constants in a step that blurs nothing
_PIECES = 16  # of a step, that are tested apart: one face of an obstacle may take over from another
_SYMBOLS_A_PERIOD = 4  # times that the box becomes symbols, unless the steps are short for stability


@kernel
def _sum_series(tape: Tape, memory: Memory, h: float) -> int:
    """Solve d' = c + A d. Its ``change`` over the step is the sum of (h A)^(k - 1) h (c + A d) / k!, from k = 1.

    Returns the last k. ``defect`` bounds what is dropped, and ``bend`` how far the terms are from their chords.
    """
    rows, flowing, width = memory.counts.rows, tape.flowing, padded(memory.counts.rows + 1)
    A, c, e, radius = memory.slopes, memory.rate, memory.gap, memory.radius
    term, next_term, term_size = memory.term, memory.next_term, memory.term_size
    for column in range(rows, width):
        radius[column] = column == rows
    for row in range(flowing):
        slopes, first = matrix_row(memory, A, row), matrix_row(memory, term, row)
        set_scaled(first, h, slopes, width)
        first[rows] = h * (c[row] + dot(slopes, memory.shift, memory.row_width))
        set_scaled(matrix_row(memory, memory.change, row), 1.0, first, width)
        term_size[row], memory.bend[row] = absolute_dot(first, radius, width), 0.0
    order = 1
    while True:
        accurate = True
        for row in range(flowing):
            memory.defect[row] = h * pull(memory, row, term_size)
            reach = absolute_dot(matrix_row(memory, memory.change, row), radius, width)
            accurate = accurate and memory.defect[row] <= 0.05 * h * e[row] + 1e-10 * reach
        if accurate or order == _MOST_ORDER:
            break
        order += 1
        for row in range(flowing):
            slopes, target = matrix_row(memory, A, row), matrix_row(memory, next_term, row)
            clear(target, width)
            for column in range(flowing):
                if slopes[column] != 0:
                    add_scaled(target, h / order * slopes[column], matrix_row(memory, term, column), width)
            add_scaled(matrix_row(memory, memory.change, row), 1.0, target, width)
            term_size[row] = absolute_dot(target, radius, width)
            memory.bend[row] += term_size[row] / (4 if order == 2 else 1)
        term, next_term = next_term, term
    memory.counts.work += order * flowing * flowing * width
    return order


@kernel
def _bound_remainder(tape: Tape, memory: Memory, h: float, order: int) -> None:
    """The distance ρ from the series' solution has |ρ'| <= |A| |ρ| + w. After each round, ``rho`` bounds |ρ|.

    w holds e, the defect and the rounding. The first bound is a multiple of r. A ripple's integral, which is 0 at the
    step's end, is no part of ρ, but w holds what A makes of it.
    """
    rows, width = memory.counts.rows, padded(memory.counts.rows + 1)
    c, e, r, hw, rho, next_rho = memory.rate, memory.gap, memory.room, memory.forcing, memory.rho, memory.next_rho
    multiple, rounding = 0.0, 4 * (order + 1) * (rows + 4) * UNIT
    for row in range(tape.flowing):
        magnitude = abs(c[row]) + pull(memory, row, memory.extent)
        rippled = h / 4 * pull(memory, row, memory.ripple)
        memory.gap_blame[row * memory.blame_width + memory.factors + TIME_BLAME] += rippled
        hw[row] = inflated(memory.defect[row] + h * (e[row] + rippled + rounding * magnitude), width)
        multiple = max(multiple, hw[row] / (r[row] - inflated(h * pull(memory, row, r), width)))
    set_scaled(rho, multiple * (1 + 1e-6), r, memory.row_width)
    for round_ in range(_MOST_ORDER):  # after the first round it grows at most linearly in time, so half of it acts
        settled = round_ > 0
        for row in range(tape.flowing):
            next_rho[row] = inflated(hw[row] + h * pull(memory, row, rho) / (2 if round_ else 1), width)
            settled = settled and next_rho[row] >= 0.95 * rho[row]
        set_scaled(rho, 1.0, next_rho, memory.row_width)
        if settled:
            break
    for row in range(tape.flowing):
        memory.bend[row] = inflated(memory.bend[row] + 2 * rho[row] + h / 4 * memory.ripple[row], order * width)


@inlined
def _is_used(memory: Memory, first: int, column: int) -> bool:
    """Whether a column of ``change`` has anything in the tile from the row ``first`` on."""
    size = 0.0
    for row in range(first, first + TILE):
        size += abs(matrix_row(memory, memory.change, row)[column])
    return size != 0


@kernel
def _advance(tape: Tape, memory: Memory, h: float) -> None:
    """Move the state, which has been put back, to the end of the step, and guess the next step's v.

    The new state is the old one plus ``change`` times it, with ρ and the rounding in its box.
    """
    rows, width, stride = memory.counts.rows, padded(memory.counts.columns), memory.stride
    boxes, shift, radius = memory.next_box, memory.shift, memory.radius
    for first in range(0, tape.flowing, TILE):
        used, changes = np.int64(0), matrix_row(memory, memory.change, first)
        for column in range(rows):
            memory.pairs[2 * used], memory.pairs[2 * used + 1] = column, column * stride
            used += _is_used(memory, first, column)
        targets = at(memory.next_generators, first * stride)
        multiply_tile(memory.pairs, used, changes, memory.row_width + LANES, memory.generators, targets, stride, width)
        memory.counts.work += used * width
    for row in range(tape.flowing):
        change = matrix_row(memory, memory.change, row)
        box = memory.rho[row] + abs(sum_error(memory.centre[row], change[rows]))
        for column in range(rows):
            box += abs(change[column] + (column == row)) * memory.box[column]
        magnitude = absolute_dot(change, radius, padded(rows + 1))
        boxes[row] = inflated(box + (rows + 2) * UNIT * (magnitude + radius[row]) * (magnitude != 0), 2 * rows)
    for row in range(tape.flowing):
        change = matrix_row(memory, memory.change, row)[rows]
        add_scaled(row_of(memory, row), 1.0, at(memory.next_generators, row * stride), width)
        memory.centre[row], memory.box[row], shift[row] = memory.centre[row] + change, boxes[row], shift[row] + change
        memory.low[row] = sum_down(memory.low[row], product_down(h, memory.rate_low[row]))
        memory.high[row] = sum_up(memory.high[row], product_up(h, memory.rate_high[row]))
        reach = radius_of(memory, row)
        memory.low[row] = max(memory.low[row], sum_down(memory.centre[row], -reach), memory.face_low[row])
        memory.high[row] = min(memory.high[row], sum_up(memory.centre[row], reach), memory.face_high[row])
        blame = at(memory.gap_blame, row * memory.blame_width)
        acting = h if memory.rho[row] >= h * memory.gap[row] else memory.rho[row] / memory.gap[row]  # if stiff, less
        add_scaled(box_blame(memory, row), acting, blame, memory.blame_width)
    for row in range(tape.flowing):
        slopes = matrix_row(memory, memory.slopes, row)
        memory.velocity[row] = memory.rate[row] + dot(slopes, shift, memory.row_width)


@kernel
def _bound_watched(tape: Tape, memory: Memory, lows: Pointer, highs: Pointer) -> None:
    """Bound the forms of the watched slots, which were enclosed on the tube, on the state at one end of the step.

    Their intervals must wait: a chord between bounds that an interval has raised is no bound.
    """
    stage, shift = tape.stages[WATCH], memory.shift
    for row in range(stage.watched):
        slot = memory.slots[tape.sources[stage.outputs + row]]
        form, middle, magnitude = form_at(memory, slot), slot.centre, abs(slot.centre) + slot.size
        for column in range(min(tape.flowing, slot.width)):
            middle += form[column] * shift[column]
            magnitude += abs(form[column]) * (abs(shift[column]) + abs(memory.centre[column]))
        radius = project(memory, slot) + 2 * (tape.flowing + 4) * UNIT * magnitude
        if not abs(middle) + radius < LARGEST:  # no form is larger on the tube, and a chord to infinity would be NaN
            middle, radius = 0.0, LARGEST
        lows[row], highs[row] = middle - radius, middle + radius


@kernel
def _slack_along_chord(tape: Tape, memory: Memory, first: float, last: float) -> tuple[float, float, int]:
    """As `slack_bounds`, between two fractions of the step."""
    stage = tape.stages[WATCH]
    for row in range(stage.watched):
        slot, least, most = memory.slots[tape.sources[stage.outputs + row]], math.inf, -math.inf
        for t in (first, last):
            starts = product_down(1 - t, memory.start_lows[row]), product_up(1 - t, memory.start_highs[row])
            least = min(least, sum_down(starts[0], product_down(t, memory.end_lows[row])))
            most = max(most, sum_up(starts[1], product_up(t, memory.end_highs[row])))
        memory.tested_lows[row] = max(sum_down(least, -memory.slack_bend[row]), slot.low)
        memory.tested_highs[row] = min(sum_up(most, memory.slack_bend[row]), slot.high)
    return slack_bounds(tape, memory, memory.tested_lows, memory.tested_highs)


@kernel
def _watch_step(tape: Tape, memory: Memory, time: float, length: float) -> None:
    """A watched slot is within its bend of the chord across the step, which ends at ``time``. Both are in periods."""
    stage, watched = tape.stages[WATCH], at(tape.sources, tape.stages[WATCH].outputs)
    start_lows, end_lows, end_highs = memory.start_lows, memory.end_lows, memory.end_highs
    has_options = tape.member_count > 1 or (memory.options.avoids and stage.watched > 1)
    pieces = _PIECES if has_options else 1
    _bound_watched(tape, memory, end_lows, end_highs)
    for row in range(stage.watched):
        slot, bend = memory.slots[watched[row]], 0.0
        for column in range(min(tape.flowing, slot.width)):
            bend += abs(form_at(memory, slot)[column]) * memory.bend[column]
        memory.slack_bend[row] = inflated(bend, tape.flowing)
        memory.time_loss[row] = bend + abs(start_lows[row] - end_lows[row]) / (2 * pieces)
    low, high, worst_row = math.inf, -math.inf, 0
    for piece in range(pieces):
        least, most, deciding = _slack_along_chord(tape, memory, piece / pieces, (piece + 1) / pieces)
        worst_row = deciding if least < low else worst_row
        low, high = min(low, least), max(high, most)
    may_decide = high >= 0 if memory.options.once else low <= 0
    for instant in range(1, _PIECES if may_decide else 0):  # a run may pass a thin region within the step
        least, most, _ = _slack_along_chord(tape, memory, instant / _PIECES, instant / _PIECES)
        if least > 0 if memory.options.once else most < 0:
            note(memory, (low, high), (least, most), time - length * (1 - instant / _PIECES))
    for row in range(stage.watched):
        slot = memory.slots[watched[row]]
        end_lows[row], end_highs[row] = max(end_lows[row], slot.low), min(end_highs[row], slot.high)
    end_low, end_high, end_row = slack_bounds(tape, memory, end_lows, end_highs)
    if note(memory, (low, high), (end_low, end_high), time):
        blamed = end_row if memory.options.once else worst_row
        blame_slot(tape, memory, memory.slots[watched[blamed]])
        loss = memory.time_loss[blamed]
        memory.blame[memory.factors + TIME_BLAME] += loss if memory.options.once else min(loss, end_low - low)


@kernel
def _slack_on_tube(tape: Tape, memory: Memory) -> float:
    """A lower bound from the watched slots' intervals. NaN unless a proof is about every instant."""
    stage = tape.stages[WATCH]
    for row in range(stage.watched):
        slot = memory.slots[tape.sources[stage.outputs + row]]
        memory.tested_lows[row], memory.tested_highs[row] = slot.low, slot.high
    least, _, _ = slack_bounds(tape, memory, memory.tested_lows, memory.tested_highs)
    return least if is_proving(memory) and not memory.options.once else math.nan


@kernel
def _record_tube(memory: Memory, position: int, ticks: int) -> None:
    """Widen the recorded bounds of each bucket that the step meets, to hold its tube."""
    rows, bucket = memory.options.recorded, PERIOD // BUCKETS
    for number in range(position // bucket, (position + ticks - 1) // bucket + 1):
        start = (memory.counts.step * (1 + BUCKETS) + 1 + number) * rows
        for row in range(rows):
            slot = memory.slots[row]
            memory.lows[start + row] = min(memory.lows[start + row], max(slot.low, memory.low[row]))
            memory.highs[start + row] = max(memory.highs[start + row], min(slot.high, memory.high[row]))


@kernel
def flow(tape: Tape, memory: Memory, watching: bool) -> bool:
    """Carry the state through one period, or until the requirement is settled. False where no tube is found."""
    if not linearise(tape, memory, np.int64(0)):
        return False
    set_scaled(memory.velocity, 1.0, memory.rate, memory.row_width)
    level, position, boxed = memory.counts.pace, 0, 0
    longest, has_jumped = tape.dt / (1 << memory.options.fineness), False
    while position < PERIOD and not memory.stop[0]:
        ticks, h = PERIOD >> level, tape.dt / (1 << level)
        for row in range(tape.flowing):
            memory.saved_centre[row], memory.saved_box[row] = memory.centre[row], memory.box[row]
            memory.saved_low[row], memory.saved_high[row] = memory.low[row], memory.high[row]
            memory.face_low[row], memory.face_high[row] = -math.inf, math.inf
        stiff = is_stiff(tape, memory, h)
        plain = not stiff and find_tube(tape, memory, h)
        may_be_crude = stiff and not 1 < level < memory.options.finest  # at a first try, or as a last resort
        # Only a tube shows the damping of a row without width. And halved steps must find their way back to stiff ones.
        if not (plain or (is_stiff(tape, memory, longest) and solve_stiff_step(tape, memory, h, may_be_crude))):
            level += 1
            if level > memory.options.finest or not linearise(tape, memory, np.int64(0)):
                return False
            set_scaled(memory.velocity, 1.0, memory.rate, memory.row_width)
            continue
        roughness = roughness_of(tape, memory) if plain else math.nan
        if is_too_coarse(memory, level, roughness):
            set_tube(tape, memory, h, False)
            level = memory.counts.pace = level + 1
            continue
        memory.counts.fault = Fault.NONE.value
        _record_tube(memory, position, ticks)
        if plain:
            _bound_remainder(tape, memory, h, _sum_series(tape, memory, h))
        has_jumped = has_jumped or (memory.counts.jumps != 0 and not memory.counts.steep)
        has_faces = bound_by_faces(tape, memory, h)
        if watching:
            run_stage(tape, memory, np.int64(WATCH))
            if not are_defined(tape, memory, tape.stages[WATCH], np.int64(0), tape.stages[WATCH].watched):
                memory.blame[memory.factors + SWITCH_BLAME] = 0.0
                return False
        set_tube(tape, memory, h, False)
        # A long step blurs the fast response to a jump, of a held input or of a switch.
        may_blur = (not plain and position < 8 * ticks) or (has_jumped and h * damping(tape, memory) > _SHARP)
        may_blur = may_blur or level < memory.options.fineness
        slack = _slack_on_tube(tape, memory) if watching else math.inf
        if slack <= 0 and may_blur and level < _FINEST_GRADE and not is_met(memory, slack):
            forget_guesses(memory)
            level += 1
            continue
        looks_closer = watching and not slack >= memory.results.lower  # else an earlier instant was nearer to failing
        if looks_closer:
            _bound_watched(tape, memory, memory.start_lows, memory.start_highs)
        _advance(tape, memory, h)
        position, boxed = position + ticks, boxed + 1
        shortened = level > memory.counts.pace
        note_step(memory, level, roughness)
        if looks_closer:
            _watch_step(tape, memory, memory.counts.step + position / PERIOD, ticks / PERIOD)
            if is_settled(memory):
                return True
        if has_faces:
            box_loose_rows(tape, memory)
        if position < PERIOD and (position % (PERIOD // _SYMBOLS_A_PERIOD) == 0 or boxed >= (4 if shortened else 16)):
            box_to_symbols(memory)
            boxed = 0
        if level > memory.counts.pace and position % ((8 if shortened else 2) * ticks) == 0:
            level -= 1
    return True
