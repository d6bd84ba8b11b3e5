"""The linear enclosure of a function of one argument, from its entry in the table of operations.

Between two breaks the function is convex or concave. So its distance from any line is extreme at the ends, or at one
point between them, where a tangent bounds it.
"""

from __future__ import annotations

import math
from typing import Any

from numba.extending import overload, register_jitable

from ...graph import operations
from ..lanes import inlined, kernel
from ..vectors import where
from .rounded import TINY, UNIT, inflated, product_down, product_up
from .tape import ELEMENTWISE, Tape

_ROUNDS = 8
_CLOSE = 0.02  # of the gap, that the tangent may add to it
_STRAIGHT = 1e-4
_FAR_PHASE = 1e7  # beyond this, the breaks of a periodic function are not known well enough
_INSIDE = 1e-300  # moves off a kink at zero, to take the derivative on one side
TANH, SIGMOID = ELEMENTWISE.index(operations.TANH), ELEMENTWISE.index(operations.SIGMOID)
RELU, _SQUARE = ELEMENTWISE.index(operations.RELU), ELEMENTWISE.index(operations.SQUARE)
_TANH_ERROR = 2.0**-45  # so the closed form is not for narrow intervals, nor for a tail that is read alone
_TANH_NARROWEST, _TANH_TAIL = 1e-6, 8.0

overload(operations.erfc)(lambda x: lambda x: math.erfc(x))
for _helper in operations.HELPERS:
    register_jitable(_helper)


def _dispatcher(first: int, last: int) -> Any:
    """The value and the derivative of the operations from ``first`` to before ``last``, by their number."""
    if last - first == 1:
        value, derivative = inlined(ELEMENTWISE[first].value), inlined(ELEMENTWISE[first].derivative)

        def one(_: int, x: float, parameter: float) -> tuple[float, float]:
            y = value(x, parameter)
            return y, derivative(x, y, parameter)

        return inlined(one)
    middle = (first + last) // 2
    lower, upper = _dispatcher(first, middle), _dispatcher(middle, last)

    def either(code: int, x: float, parameter: float) -> tuple[float, float]:
        return lower(code, x, parameter) if code < middle else upper(code, x, parameter)

    return kernel(either) if last - first == len(ELEMENTWISE) else inlined(either)


value_and_slope = _dispatcher(0, len(ELEMENTWISE))


@inlined
def _next_break(tape: Tape, function: Any, after: float, end: float) -> float:
    if function.period > 0:
        origin = tape.breaks[function.first_break]
        point = origin + function.period * (math.floor((after - origin) / function.period) + 1)
        return min(point if point > after else point + function.period, end)
    for number in range(function.first_break, function.first_break + function.breaks):
        if after < tape.breaks[number] < end:
            return tape.breaks[number]
    return end


@kernel
def _distances(
    tape: Tape, code: int, parameter: float, low: float, high: float, slope: float, ends: tuple[float, ...]
) -> tuple[float, float]:
    """Bounds on ``f(x) - slope (x - low)``; ``ends`` has the value and the derivative at both ends."""
    function = tape.functions[code]
    left, (value, rate) = low, ends[:2]
    least = most = value
    error = function.accuracy * abs(value)
    while left < high:
        right = _next_break(tape, function, left, high)
        later, later_rate = ends[2:] if right == high != 0 else value_and_slope(code, right - _INSIDE, parameter)
        if left == 0:
            rate = value_and_slope(code, _INSIDE, parameter)[1]
        if right == 0:
            later = value_and_slope(code, right, parameter)[0]
        width, here, there = right - left, value - slope * (left - low), later - slope * (right - low)
        least, most = min(least, there), max(most, there)
        a, b, rise_a, rise_b = left, right, rate - slope, later_rate - slope
        steepest, point, middle = min(abs(rate), abs(later_rate)), left, here
        turns = (rise_a < 0 < rise_b) or (rise_b < 0 < rise_a)
        rise = rise_a * turns  # on a nearly straight piece, the tangent at its end will do
        for round_ in range(_ROUNDS if turns and abs(rise) > _STRAIGHT * abs(slope) else 0):
            fraction = rise_a / (rise_a - rise_b)
            if not (0.1 < fraction < 0.9 and round_ % 3 < 2):
                fraction = 0.5
            point = min(max(a + (b - a) * fraction, a), b)
            middle, steepest = value_and_slope(code, point, parameter)
            middle, rise = middle - slope * (point - low), steepest - slope
            if abs(rise) * width <= _CLOSE * abs(middle - here):
                break
            a, b, rise_a, rise_b = (point, b, rise, rise_b) if (rise < 0) == (rise_a < 0) else (a, point, rise_a, rise)
        tangent = middle + rise * (a - point), middle + rise * (b - point)
        if rise_a < 0:
            least = min(least, tangent[0], tangent[1])
        else:
            most = max(most, tangent[0], tangent[1])
        rates = abs(steepest) + abs(slope) + 4 / (1 + max(left, -right, 0.0))
        magnitude = abs(later) + abs(middle) + 2 * abs(slope) * (right - low) + rates * width
        error = max(error, function.accuracy * magnitude + 0 * (tangent[0] + there))  # NaN must get through
        if not error < math.inf or tangent[0] != tangent[0]:
            return -math.inf, math.inf
        left, value, rate = right, later, later_rate
    return least - error - TINY, most + error + TINY


@inlined
def _meets_pole(function: Any, low: float, high: float) -> bool:
    if function.period == 0 or function.pole != function.pole:
        return low <= function.pole <= high
    room = 16 * UNIT * (max(-low, high) + 1)
    return math.floor((high + room - function.pole) / math.pi) >= math.ceil((low - room - function.pole) / math.pi)


@inlined
def has_closed_form(code: int, low: float, high: float) -> bool:
    return code in (TANH, SIGMOID) and high - low > _TANH_NARROWEST


@inlined
def enclose_s_curve(code: int, low: Any, high: Any) -> tuple[Any, Any, Any, Any, Any]:
    """As `enclose`, where it `has_closed_form`, for floats or vectors. The sigmoid is (1 + tanh(x / 2)) / 2.

    A line of slope k is parallel to tanh where that is ±sqrt(1 - k).
    """
    scale, shift = (1.0, 0.0) if code == TANH else (0.5, 0.5)
    low, high = scale * low, scale * high
    first, last = 1 - 2 / (math.exp(2 * low) + 1), 1 - 2 / (math.exp(2 * high) + 1)
    slope = min(max((last - first) / (high - low), TINY), 1.0)
    at_high = last - slope * (high - low)
    below, above = min(first, at_high), max(first, at_high)
    value = math.sqrt(1 - slope)
    point = math.log((1 + value) * (1 + value) / slope) / 2
    above = where(min(point - low, high - point) > 0, max(above, value - slope * (point - low)), above)
    below = where(min(-point - low, high + point) > 0, min(below, -value + slope * (point + low)), below)
    gap = (above - below) / 2 + _TANH_ERROR * (1 + slope * max(-low, high))
    least = max(first - _TANH_ERROR, where(low < 0, -1.0, 0.0))
    most = min(last + _TANH_ERROR, where(high > 0, 1.0, 0.0))
    offset = below / 2 + above / 2
    return scale * scale * slope, shift + scale * offset, scale * gap, shift + scale * least, shift + scale * most


@inlined
def _enclose_square(low: float, high: float) -> tuple[float, float, float, float, float]:
    """As `enclose`, in closed form. Its bounds are exact where they can be, so that 1 - sin² has a root."""
    near, far, sag = max(low, -high, 0.0), max(-low, high), (high - low) * (high - low) / 8
    gap = inflated(sag + 32 * UNIT * far * far, 4) + TINY * (far != 0)
    return low + high, low * low - sag, gap, product_down(near, near), product_up(far, far)


@inlined
def enclose_relu(low: Any, high: Any) -> tuple[Any, Any, Any, Any, Any]:
    """As `enclose`, for floats or vectors. Around the kink, relu is on its chord at the ends and lowest at 0."""
    under, least, most = max(-low, 0.0), max(low, 0.0), max(high, 0.0)
    slope = where(under > 0, most / (most + under), 1.0)
    sag = slope * under / 2
    return slope, least - sag, where(min(under, most) > 0, sag + 8 * UNIT * (high - low), 0.0), least, most


@kernel
def enclose(
    tape: Tape, code: int, parameter: float, low: float, high: float
) -> tuple[float, float, float, float, float]:
    """On [low, high], f(x) is within ``gap`` of ``offset + slope (x - low)``, and between ``least`` and ``most``.

    Returns slope, offset, gap, least and most. The gap is not finite where f may be undefined or overflows.
    """
    if code == _SQUARE and high - low < math.inf:
        return _enclose_square(low, high)
    if has_closed_form(code, low, high) and max(-low, high) < _TANH_TAIL:
        return enclose_s_curve(code, low, high)
    function = tape.functions[code]
    if not function.least <= low <= high <= function.most or _meets_pole(function, low, high):
        return 0.0, 0.0, math.inf, -math.inf, math.inf
    least, most = function.lowest, function.highest
    slope, below, above = 0.0, -math.inf, math.inf
    if function.period == 0 or (high - low < 4 * function.period and max(-low, high) < _FAR_PHASE) or low == high:
        ends = value_and_slope(code, low, parameter) + value_and_slope(code, high, parameter)
        first, last = ends[0], ends[2]
        if not abs(first) + abs(last) < math.inf:
            return 0.0, 0.0, math.inf, -math.inf, math.inf
        if function.monotone or low == high:
            below, above = min(first, last), max(first, last)
            below -= function.accuracy * abs(below) + TINY * (low != 0 or first != 0)
            above += function.accuracy * abs(above) + TINY * (high != 0 or last != 0)
            if function.keeps_sign:
                below = max(below, 0.0) if low >= 0 else below
                above = min(above, 0.0) if high <= 0 else above
        else:
            below, above = _distances(tape, code, parameter, low, high, 0.0, ends)
        least, most = max(least, below), min(most, above)
        distinct = abs(last - first) > 1e-7 * (abs(first) + abs(last))
        slope = (last - first) / (high - low) if distinct else (ends[1] + ends[3]) / 2
        usable = low < high and abs(slope) < math.inf
        below, above = _distances(tape, code, parameter, low, high, slope, ends) if usable else (-math.inf, math.inf)
    if not above - below < most - least:
        slope, below, above = 0.0, least, most
    offset = below / 2 + above / 2
    return slope, offset, max(above - offset, offset - below) * (1 + 4 * UNIT), least, most
