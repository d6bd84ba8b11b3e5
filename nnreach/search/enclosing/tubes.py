"""Tubes: sets that hold every solution throughout one step of a flow, with the rates on them as ``c + A d ± e``.

As in docs/enclosures.md, h is the length of the step, v the velocity along which the tube is swept, r its room, and d
the distance from its centre.
"""

from __future__ import annotations

import numpy as np

from ..arrays import LANES
from ..lanes import Pointer, absolute_dot, at, clear, dot, inlined, kernel
from .memory import TIME_BLAME, Memory
from .products import CURED
from .rounded import TINY, UNIT, inflated, sum_down, sum_error, sum_up
from .slots import add_local_blame, form_at, row_of
from .stages import are_defined, radius_of, run_stage
from .tape import RATES, Tape

_ATTEMPTS = 3
STEEP_ATTEMPTS = 5  # more, where the room that is needed grows as its own root
_ROUGH = 0.05  # of the linear part of a rate, from which on its gap is wide
_SHORT = 1 / 4  # time constants in a step that meets a jump


@inlined
def matrix_row(memory: Memory, matrix: Pointer, row: int) -> Pointer:
    return at(matrix, row * (memory.row_width + LANES))


@kernel
def linearise(tape: Tape, memory: Memory, ripples: int) -> bool:
    """Find c, A and e such that f is within e of c + A d on all of the state. False where f may be undefined.

    With ``ripples``, it may be off by a further ``ripple``, which adds up to nothing over the step.
    """
    stage, rows = tape.stages[RATES], memory.counts.rows
    memory.counts.jumps = memory.counts.steep = 0
    clear(memory.is_ripple, memory.most_local)
    memory.counts.ripples = ripples
    run_stage(tape, memory, np.int64(RATES))
    memory.counts.ripples = 0
    if not are_defined(tape, memory, stage, np.int64(0), stage.carried):
        return False
    for row in range(tape.flowing):
        slot, slopes = memory.slots[tape.sources[stage.outputs + row]], matrix_row(memory, memory.slopes, row)
        blame = at(memory.gap_blame, row * memory.blame_width)
        clear(slopes, memory.row_width + LANES)
        clear(blame, memory.blame_width)
        for column in range(min(rows, slot.width)):
            slopes[column] = form_at(memory, slot)[column]
        memory.rate[row] = slot.centre
        whole = sum_up(add_local_blame(memory, slot, blame), slot.error)
        ripple = absolute_dot(form_at(memory, slot), memory.is_ripple, slot.width)
        memory.ripple[row] = inflated(ripple, slot.width)
        memory.gap[row] = sum_up(whole, -ripple * (1 - (slot.width + 4) * UNIT))
        blame[memory.factors + TIME_BLAME] = max(blame[memory.factors + TIME_BLAME] - CURED * ripple, 0.0)
        memory.rate_low[row], memory.rate_high[row] = slot.low, slot.high
    return True


@inlined
def pull(memory: Memory, row: int, vector: Pointer) -> float:
    """A row of |A| times ``vector``."""
    return absolute_dot(matrix_row(memory, memory.slopes, row), vector, memory.row_width)


@inlined
def damping(tape: Tape, memory: Memory) -> float:
    """The diagonal of A sums to its eigenvalues, so a fast one shows there, in any units."""
    largest = 0.0
    for row in range(tape.flowing):
        largest = max(largest, -matrix_row(memory, memory.slopes, row)[row])
    return largest


@kernel
def is_rough(memory: Memory, row: int) -> bool:
    """Whether a rate has a wide gap, which may be from a jump or a root."""
    if not (memory.counts.jumps or memory.counts.steep):
        return False
    return memory.gap[row] > _ROUGH * pull(memory, row, memory.extent) + 1e-9 * abs(memory.rate[row]) + TINY


@kernel
def is_too_long(tape: Tape, memory: Memory, h: float) -> bool:
    """Across a jump the gap grows with the tube, so a long step would widen all that follows."""
    if not memory.counts.jumps or memory.counts.steep or not h * damping(tape, memory) > _SHORT:
        return False
    is_any_rough = False
    for row in range(tape.flowing):
        is_any_rough = is_any_rough or is_rough(memory, row)
    return is_any_rough and h * 2.0**memory.options.finest > 1.5 * tape.dt


@kernel
def set_tube(tape: Tape, memory: Memory, h: float, widen: bool) -> None:
    """Sweep the state along the velocity and widen it by the room; or put it back."""
    for row in range(tape.flowing):
        half, room = h / 2 * memory.velocity[row] * widen, memory.room[row] * widen
        centre = memory.saved_centre[row]
        memory.centre[row], row_of(memory, row)[memory.factors] = centre + half, half
        memory.shift[row] = centre - memory.centre[row] if widen else memory.shift[row]
        memory.box[row] = sum_up(sum_up(memory.saved_box[row], room), abs(sum_error(centre, half)))
        memory.low[row] = sum_down(memory.saved_low[row], sum_down(min(2 * half, 0.0), -room))
        memory.high[row] = sum_up(memory.saved_high[row], sum_up(max(2 * half, 0.0), room))


@kernel
def find_tube(tape: Tape, memory: Memory, h: float) -> bool:
    """Leave the state as a tube in which no solution can use up the room r, so that it holds them all.

    A solution's distance from the sweep is the integral of f - v. What the sweep itself adds to that cancels over
    the step, as a ripple does. Their integrals reach a quarter of their size times h at the most.
    """
    c, e, v, r = memory.rate, memory.gap, memory.velocity, memory.room
    radius, tube_radius, needed = memory.radius, memory.tube_radius, memory.needed_room
    for row in range(memory.counts.rows):
        tube_radius[row] = radius[row] = radius_of(memory, row)
    for row in range(tape.flowing):
        needed[row] = h / 2 * dot(matrix_row(memory, memory.slopes, row), v, memory.row_width)
    for row in range(tape.flowing):
        v[row] += needed[row]  # now that of the step's middle
        needed[row] = h * (1.6 * e[row] + 0.4 * memory.ripple[row] + 0.5 * abs(needed[row]) + 1e-9 * abs(v[row])) + TINY
    for _ in range(3):  # a guess of r, on which nothing rests
        for row in range(tape.flowing):
            r[row] = needed[row] + 1.05 * h * pull(memory, row, tube_radius)
        for row in range(tape.flowing):
            tube_radius[row] = radius[row] + r[row]
    for attempt in range(_ATTEMPTS + STEEP_ATTEMPTS + tape.flowing):
        set_tube(tape, memory, h, True)
        if not linearise(tape, memory, np.int64(1)) or is_too_long(tape, memory, h):
            break
        inside, far = True, False
        for row in range(tape.flowing):  # all of d but the sweep
            tube_radius[row] = inflated(
                radius[row] + r[row] + abs(sum_error(memory.saved_centre[row], h / 2 * v[row])), 2
            )
        for row in range(tape.flowing):
            slopes = matrix_row(memory, memory.slopes, row)
            swept = h / 2 * abs(dot(slopes, v, memory.row_width)) + memory.ripple[row]
            rounding = (memory.row_width + 8) * UNIT * pull(memory, row, memory.extent)
            stray = abs(c[row] - v[row]) + pull(memory, row, tube_radius) + e[row] + swept / 4 + rounding
            needed[row] = inflated(h * (stray + 2 * UNIT * abs(v[row])), memory.row_width) * (1 + 1e-6)
            inside, far = inside and needed[row] < r[row], far or needed[row] > 100 * r[row]
        if inside:
            return True
        # Rows that start at rest find their scale one after the other.
        if attempt + 1 >= _ATTEMPTS + STEEP_ATTEMPTS * memory.counts.steep + tape.flowing * far:
            break
        for row in range(tape.flowing):
            r[row] = max(r[row], 1.3 * needed[row])
    set_tube(tape, memory, h, False)
    return False
