"""Terms of the second order: products, and on a tube the parabola of a function.

On a tube a value is ``centre + a + s τ + b``, where τ runs from -1 to 1 through the step, a stays as it is, and b is
the rest. The terms ``τ a`` and ``τ² - 1/3`` of a product add up to nothing over the step. They get a symbol of their
own, a *ripple*, which costs the flow far less than a gap does.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ...graph import operations
from ..arrays import LANES
from ..lanes import absolute_dot, absolute_sum, at, clear, inlined, kernel, load, padded, set_scaled, spread, total
from ..vectors import where
from . import slots
from .functions import value_and_slope
from .memory import TIME_BLAME, Memory
from .rounded import TINY, UNIT, inflated, product_down, product_up
from .slots import accumulate, add_to_centre, begin, finish, form_at, full_width, has_fault, inherit
from .tape import ELEMENTWISE, Tape

CURED = 0.7  # of what a gap owes to the time, by halving the step: that goes with its length or with the square
_SQUARE, _RECIPROCAL, _EXP, _SIN, _COS = map(
    ELEMENTWISE.index, (operations.SQUARE, operations.RECIPROCAL, operations.EXP, operations.SIN, operations.COS)
)


@inlined
def _keep_projection(memory: Memory) -> None:
    """The left operand's is in the second row of ``projection``, and the right one's in the first."""
    set_scaled(at(memory.projection, memory.stride), 1.0, memory.projection, padded(memory.counts.columns))


@inlined
def _is_swept(memory: Memory) -> bool:
    """Whether the operands move with the time, and there is room for a ripple and a gap."""
    moves = memory.projection[memory.factors] != 0 or memory.projection[memory.stride + memory.factors] != 0
    return moves and memory.counts.ripples != 0 and memory.counts.local + LANES + 1 < memory.most_local


@kernel
def _range_of_product(memory: Memory, left_radius: float, right_radius: float) -> tuple[float, float]:
    """How far below 0 and above it the product of the operands' distances from their centres can be.

    With x and y in units of their radii, it is ((x + y)² - (x - y)²) / 4. So it has one sign if they move as one.
    """
    width, left_unit, right_unit = padded(memory.counts.columns), 1 / left_radius, 1 / right_radius
    same = opposite = spread(0.0)
    for start in range(0, width, LANES):
        x, y = left_unit * load(memory.projection, memory.stride + start), right_unit * load(memory.projection, start)
        common = min(abs(x), abs(y))
        same, opposite = same + where(x * y > 0, common, 0.0), opposite + where(x * y < 0, common, 0.0)
    sure = 1 - (width + 8) * UNIT
    below, above = 1 - sure * total(same), 1 - sure * total(opposite)
    return left_radius * right_radius * below * below, left_radius * right_radius * above * above


@inlined
def _take_time(memory: Memory, row: int, radius: float) -> tuple[float, float, float]:
    """Take s out of a row of ``projection``. Returns it, and bounds on a + b and on b."""
    projection, width = at(memory.projection, row * memory.stride), padded(memory.counts.columns)
    sweep, projection[memory.factors] = projection[memory.factors], 0.0
    rest = radius - abs(sweep) + (width + 8) * UNIT * radius
    return sweep, rest, rest - absolute_sum(projection, width)


@kernel
def _owed_to_time(memory: Memory, slot: Any) -> float:
    """The part of b that steps of no length would not have: the room, ripples, and their part of earlier gaps."""
    form, blame, width = form_at(memory, slot), at(memory.local_blame, memory.factors + TIME_BLAME), memory.blame_width
    earlier = abs(slot.gap) * blame[slot.symbol * width] if slot.gap != 0 else 0.0
    for column in range(memory.counts.rows, min(slot.width, memory.counts.local)):
        earlier += abs(form[column]) * blame[column * width]
    return absolute_dot(form, memory.room, min(slot.width, memory.row_width)) + earlier / CURED


@kernel
def _add_swept(
    memory: Memory,
    target: Any,
    scale: float,
    cubic: float,
    radii: tuple[float, float],
    owed: tuple[float, float],
    is_square: Any,
) -> None:
    """Add ``scale`` times the product of the operands' distances from their centres, give or take ``cubic``.

    So much of their b is ``owed`` to the time.
    """
    (s, x, b), (t, y, c) = _take_time(memory, 1, radii[0]), _take_time(memory, 0, radii[1])
    below, above = (0.0, x * y) if is_square else _range_of_product(memory, x, y)
    crossed = abs(s) * c + abs(t) * b
    ripple = abs(scale) * (abs(s) * y + abs(t) * x + 2 / 3 * abs(s * t))
    gap = abs(scale) * ((above + below) / 2 + crossed + 8 * UNIT * abs(s * t)) + cubic
    add_to_centre(target, scale, (above - below) / 2 + s * t / 3)
    column, blame, place = memory.counts.local, memory.slot_blame, memory.factors + TIME_BLAME
    memory.counts.local, memory.is_ripple[column] = column + 1, 1.0
    form_at(memory, target)[column] = inflated(ripple, 8)
    clear(slots.local_blame(memory, column), memory.blame_width)
    slots.local_blame(memory, column)[place] = CURED
    first, second = max(x - owed[0], 0.0), max(y - owed[1], 0.0)
    still = abs(scale) * (above + below) / 2 * (first / x) * (second / y) + cubic * (first / radii[0]) ** 2
    share = CURED * (1 - still / (gap + TINY))
    set_scaled(blame, (1 - share) / max(1 - blame[place], 1e-9), blame, memory.blame_width)
    blame[place] = share
    slots.add_gap(memory, target, inflated(gap, 24) + TINY * (1 + abs(scale)))


@kernel
def product(tape: Tape, memory: Memory, instruction: Any) -> None:
    """The terms that are linear about the operands' centres, and new symbols for the rest."""
    left, right = memory.slots[tape.sources[instruction.first]], memory.slots[tape.sources[instruction.first + 1]]
    target, width = memory.slots[instruction.target], max(full_width(left), full_width(right))
    begin(memory, target, padded(memory.counts.local + 1) if memory.counts.ripples else width)
    inherit(target, left)
    inherit(target, right)
    if has_fault(target):
        return
    clear(memory.slot_blame, memory.blame_width)
    left_radius = slots.narrow(memory, left, 0.5)
    _keep_projection(memory)
    right_radius, below = slots.narrow(memory, right, 0.5), 1.0
    for factor, radius in ((left, left_radius), (right, right_radius)):
        below *= min(radius, inflated(max(factor.high - factor.centre, factor.centre - factor.low), 0))
    accumulate(memory, target, right.centre, left)
    accumulate(memory, target, left.centre, right)
    add_to_centre(target, left.centre, right.centre)
    above, are_projected = below, left.size > 0 and right.size > 0
    if are_projected and _is_swept(memory) and below > 0.8 * left_radius * right_radius:
        owed = _owed_to_time(memory, left), _owed_to_time(memory, right)
        _add_swept(memory, target, 1.0, 0.0, (left_radius, right_radius), owed, np.bool_(False))
    else:
        if are_projected:
            least, most = _range_of_product(memory, left_radius, right_radius)
            below, above = min(below, least), min(above, most)
        add_to_centre(target, 0.5, above - below)
        both_vary = left.size + left.error > 0 and right.size + right.error > 0
        slots.add_gap(memory, target, inflated((above + below) / 2, 16) + (TINY if both_vary else 0.0))
    low, high = math.inf, -math.inf
    for one in (left.low, left.high):
        for other in (right.low, right.high):
            low, high = min(low, product_down(one, other)), max(high, product_up(one, other))
    finish(memory, target, low, high)


@kernel
def add_parabola(
    tape: Tape, memory: Memory, instruction: Any, source: Any, target: Any, radius: float, gap: float, most: float
) -> bool:
    """Enclose a function by Taylor's parabola at the centre of its operand, which has just been narrowed.

    Returns whether it has: the rest must be small beside the ``gap`` of a line. ``most`` bounds the function.
    """
    code, centre = instruction.code, source.centre
    if (
        code not in (_SQUARE, _RECIPROCAL, _EXP, _SIN, _COS)
        or source.size == 0
        or not source.low < centre < source.high
    ):
        return False
    _keep_projection(memory)
    if not _is_swept(memory) or source.high - source.low < 1.8 * radius:
        return False
    value, slope = value_and_slope(code, centre, instruction.parameter)
    bend, third = -value / 2, 1 / 6  # half the second derivative, and a bound on a sixth of the third
    if code == _SQUARE:
        bend, third = 1.0, 0.0
    elif code == _RECIPROCAL:
        inverse = 1 / min(abs(source.low), abs(source.high))
        bend, third = -value * slope, inverse * inverse * inverse * inverse + TINY
    elif code == _EXP:
        bend, third = value / 2, most / 6
    terms = abs(value) + (abs(slope) + abs(bend) * radius) * radius
    rest = inflated(third * radius * radius * radius + 4 * tape.functions[code].accuracy * terms, 16)
    if not rest < gap / 2:
        return False
    begin(memory, target, padded(memory.counts.local + 1))
    inherit(target, source)
    accumulate(memory, target, slope, source)
    target.centre, owed = value, _owed_to_time(memory, source)
    _add_swept(memory, target, bend, rest, (radius, radius), (owed, owed), np.bool_(True))
    return True
