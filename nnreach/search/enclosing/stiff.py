"""A step of a flow that is longer than the fastest time constant.

On the tube, a step of Euler's method of a tiny length τ changes the state by ``C d + c τ ± ρ``. Two such steps are one
of twice the length and the same form, with ``P = I + C`` squared and ``ρ + |P| ρ``. So errors decay as the plant does.
The distance y from the straight sweep follows the same rule, which shows that the solutions stay in the tube.
"""

from __future__ import annotations

import math

import numpy as np

from ..lanes import absolute_dot, absolute_sum, add_scaled, clear, inlined, kernel, padded, set_scaled
from .memory import Memory
from .rounded import TINY, UNIT, inflated, sum_down, sum_up
from .slots import combine_rows, row_of
from .stages import radius_of
from .tape import Tape
from .tubes import STEEP_ATTEMPTS, damping, is_too_long, linearise, matrix_row, pull, set_tube

_STIFF = 4.0  # time constants in a step; below that, a few plain steps are cheaper
_ATTEMPTS = 5
_CRUDE = 0.05  # of the linear part of a rate, from which on its gap is wide
_SPARE_DOUBLINGS, _MOST_DOUBLINGS = 20, 64  # Euler's error is then 2^-20 of the tube's width


@inlined
def is_stiff(tape: Tape, memory: Memory, h: float) -> bool:
    return h * damping(tape, memory) > _STIFF


@inlined
def forget_guesses(memory: Memory) -> None:
    clear(memory.last_velocity, memory.row_width)
    clear(memory.last_room, memory.row_width)


@kernel
def _euler_step(tape: Tape, memory: Memory, tau: float) -> None:
    """Set ``change`` to C and c τ, and ``rho`` to ρ. As `_doubled` needs them, set ``drift`` and ``needed_room``."""
    rows, width = memory.counts.rows, padded(memory.counts.rows + 1)
    c, e, v, speed = memory.rate, memory.gap, memory.velocity, memory.speed
    for column in range(width):  # d is from here on the distance from the state's centre
        shift = abs(memory.shift[column]) if column < tape.flowing else 0.0
        memory.radius[column] = inflated(memory.extent[column] + shift, 2) if column < rows else 1.0 * (column == rows)
    for row in range(tape.flowing):
        speed[row] = inflated(abs(c[row]) + pull(memory, row, memory.radius) + e[row], width)
    for row in range(tape.flowing):
        slopes, change = matrix_row(memory, memory.slopes, row), matrix_row(memory, memory.change, row)
        set_scaled(change, tau, slopes, width)
        at_start = at_middle = c[row]
        for column in range(tape.flowing):
            at_start += slopes[column] * memory.shift[column]
            at_middle += slopes[column] * (memory.shift[column] + row_of(memory, column)[memory.factors])
        change[rows] = tau * at_start
        rounding = 4 * (rows + 4) * UNIT * (speed[row] + abs(v[row]))
        memory.rho[row] = inflated(tau * (e[row] + tau * pull(memory, row, speed) + rounding), width)
        combine_rows(memory, memory.projection, slopes, rows)
        stray = abs(at_middle - v[row]) + absolute_sum(memory.projection, padded(memory.counts.columns))
        for column in range(rows):
            stray += abs(slopes[column]) * (memory.saved_box[column] if column < tape.flowing else memory.box[column])
        memory.drift[row] = inflated(tau * stray + memory.rho[row], width + memory.counts.columns)
        memory.needed_room[row] = inflated(tau * (speed[row] + abs(v[row])), 2)


@kernel
def _doubled(tape: Tape, memory: Memory) -> None:
    """Make one step of two.

    Invariant, while a solution is in the tube: over any such step, y becomes ``P y ± drift``; and from the start to
    the end of the first, |y| is at most ``needed_room``.
    """
    flowing, width = tape.flowing, padded(memory.counts.rows + 1)
    size, next_rho, next_drift, next_room = memory.change_size, memory.next_rho, memory.next_drift, memory.next_room
    for row in range(flowing):
        size[row] = absolute_dot(matrix_row(memory, memory.change, row), memory.radius, width)
    for row in range(flowing):
        change, squared = matrix_row(memory, memory.change, row), matrix_row(memory, memory.squared, row)
        set_scaled(squared, 2.0, change, width)
        rho, drift, room, magnitude = memory.rho[row], memory.drift[row], memory.drift[row], 2 * size[row]
        for column in range(flowing):
            gain = abs(change[column] + (column == row))
            rho, drift = rho + gain * memory.rho[column], drift + gain * memory.drift[column]
            room, magnitude = room + gain * memory.needed_room[column], magnitude + abs(change[column]) * size[column]
            add_scaled(squared, change[column], matrix_row(memory, memory.change, column), width)
        rounding = 2 * (flowing + 2) * UNIT * magnitude
        next_rho[row], next_drift[row] = inflated(rho + rounding, width), inflated(drift + rounding, width)
        next_room[row] = inflated(room, width)
    for row in range(flowing):
        set_scaled(matrix_row(memory, memory.change, row), 1.0, matrix_row(memory, memory.squared, row), width)
        memory.rho[row], memory.drift[row] = next_rho[row], next_drift[row]
        if not next_room[row] <= memory.needed_room[row]:  # NaN must get through
            memory.needed_room[row] = next_room[row]
    memory.counts.work += flowing * flowing * (width + 12)


@kernel
def _narrow_tube(tape: Tape, memory: Memory) -> None:
    """A damped row does not pass the furthest value at which its rate can be zero, unless it starts beyond that."""
    for row in range(tape.flowing):
        slopes, push = matrix_row(memory, memory.slopes, row), memory.gap[row]
        for column in range(memory.counts.rows):
            push += abs(slopes[column]) * memory.extent[column] * (column != row)
        if slopes[row] < 0:
            rest = -memory.rate[row] / slopes[row]
            reach = inflated(-push / slopes[row] + 4 * UNIT * abs(rest), memory.row_width)
            low = sum_down(memory.centre[row], sum_down(rest, -reach))
            high = sum_up(memory.centre[row], sum_up(rest, reach))
            if high - low < math.inf:
                memory.low[row] = max(memory.low[row], min(memory.saved_low[row], low))
                memory.high[row] = min(memory.high[row], max(memory.saved_high[row], high))


@kernel
def _is_crude(tape: Tape, memory: Memory, h: float) -> bool:
    """Whether a fast rate is far from linear on the tube, so that shorter steps would follow it much better."""
    for row in range(0 if memory.counts.steep else tape.flowing):
        decay = -matrix_row(memory, memory.slopes, row)[row]
        rounding = 1e-9 * (abs(memory.rate[row]) + abs(decay * memory.centre[row])) + TINY * abs(decay)
        if h * decay > 1 / _STIFF and memory.gap[row] > _CRUDE * pull(memory, row, memory.extent) + rounding:
            return True
    return False


@kernel
def solve_stiff_step(tape: Tape, memory: Memory, h: float, may_be_crude: bool) -> bool:
    """Leave the state as a tube that holds every solution, with the step's ``change``, ``rho`` and ``bend``."""
    v, r, needed = memory.velocity, memory.room, memory.needed_room
    doublings = int(min(math.log2(max(h * damping(tape, memory), 1.0)) + _SPARE_DOUBLINGS, _MOST_DOUBLINGS))
    for row in range(tape.flowing):
        v[row], r[row] = memory.last_velocity[row], memory.last_room[row] + 1e-6 * radius_of(memory, row) + TINY
    for attempt in range(_ATTEMPTS + STEEP_ATTEMPTS + tape.flowing):
        set_tube(tape, memory, h, True)
        if not linearise(tape, memory, np.int64(0)) or is_too_long(tape, memory, h):
            break
        _euler_step(tape, memory, h / 2.0**doublings)
        for _ in range(doublings):
            _doubled(tape, memory)
        inside, far, is_finite = True, False, True
        for row in range(tape.flowing):
            inside, far = inside and needed[row] * (1 + 1e-6) < r[row], far or needed[row] > 100 * r[row]
            is_finite = is_finite and needed[row] + memory.rho[row] < math.inf
            memory.bend[row], memory.last_room[row] = 2 * needed[row], 1.3 * needed[row]
            memory.last_velocity[row] = matrix_row(memory, memory.change, row)[memory.counts.rows] / h
        if inside and not may_be_crude and _is_crude(tape, memory, h):
            break
        if inside and is_finite:
            _narrow_tube(tape, memory)
            return True
        if not is_finite or attempt + 1 >= _ATTEMPTS + STEEP_ATTEMPTS * memory.counts.steep + tape.flowing * far:
            break
        for row in range(tape.flowing):
            if attempt == 0:  # the room that a wrong velocity needs says nothing
                v[row] = memory.last_velocity[row]
            else:
                r[row] = max(r[row], 1.3 * needed[row])
    forget_guesses(memory)
    set_tube(tape, memory, h, False)
    return False
