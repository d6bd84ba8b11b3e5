"""One step of a differential equation, validated."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .elementary import Array
from .forms import Form
from .graphs import Graph
from .states import HUGE, State, slop, times, up

ATTEMPTS, _SQUARINGS = 15, 3
_ORDER = 2**_SQUARINGS
_FRACTIONS = np.linspace(0, 1, 17)[:, None, None]  # of a step: one face of an obstacle may take over from another
_ROUGH = 0.03  # of the linear part of a rate
_MOST_GAIN = 5  # up to this, the terms beyond the order fall by half or more


class Guess(NamedTuple):
    """The rates near ``point`` are about ``rates`` plus ``slopes`` times the distance from it, give or take ``gap``.

    In a tube they may be off by a further ``ripple``, which adds up to nothing over the step.
    There a rate may be one that ``jumps``, or be infinitely ``steep``.
    """

    point: Array
    rates: Array
    slopes: Array
    gap: Array
    ripple: Array
    jumps: Array
    steep: Array

    @property
    def decay(self) -> Array:
        """How fast each row damps itself."""
        return -np.diagonal(self.slopes, axis1=1, axis2=2)

    def rough(self, state: State) -> Array:
        """The rates that such things may have given a wide gap."""
        smooth = times(np.abs(self.slopes), state.extent)
        return (self.gap > _ROUGH * smooth + 1e-9 * np.abs(self.rates) + 1e-100) & (self.jumps | self.steep)[:, None]

    def velocity(self, at: State) -> Array:
        return self.rates + times(self.slopes, at.centre - self.point)


class Tube(NamedTuple):
    """Where ``valid``, every solution exists and is in ``state`` throughout the step.

    Its rate is then within ``rates``, and there the guess ``linear`` is true.
    """

    state: State
    rates: Form
    linear: Guess
    room: Array
    valid: Array


class Step(NamedTuple):
    """Where ``valid``: a tube and its rates, the state at its end, and how far solutions stray from their chords."""

    tube: State
    linear: Guess
    later: State
    bend: Array
    valid: Array


def with_held(values: Array, rows: int) -> Array:
    wider = np.zeros((len(values), rows, *values.shape[2:]))
    wider[:, : values.shape[1]] = values
    return wider


def linearised(rates: Graph, state: State, is_tube: bool = False) -> tuple[Form, Guess]:
    arithmetic, form, _, _ = rates.evaluate(state, [], {}, is_tube=is_tube)
    slopes, gap = arithmetic.split(form)
    ripple, gap = arithmetic.ripple_and_rest(form) if arithmetic.ripples else (np.zeros_like(gap), gap)
    guess = Guess(state.centre, form.centre, slopes, gap, ripple, arithmetic.jumps, arithmetic.steep)
    return arithmetic.tight(form), guess


def _sweep(guess: Guess, state: State, step: float, is_plain: bool) -> tuple[Array, Array]:
    """A velocity, and a room that should do. Any would be sound."""
    velocity, gains = guess.velocity(state), 1.1 * step * np.abs(guess.slopes)
    move, n = with_held(step * velocity, state.centre.shape[1]), velocity.shape[1]
    turn, reach, bent = times(guess.slopes, move), state.extent + np.abs(move) / 2, 0.6
    if not is_plain:
        velocity, reach, bent = velocity + turn / 2, state.extent, 0.3
    rest = 1.65 * (guess.gap + guess.ripple / 4) + bent * np.abs(turn) + 1e-9 * np.abs(velocity)
    room = least = times(gains, reach) + step * rest + 1e-120
    for _ in range(3):
        room = least + times(gains[:, :, :n], room)
    return velocity, room


def swept(state: State, way: Array, room: Array) -> State:
    """All that is within ``room`` of the state as it moves straight along a ``way``."""
    rows, (low, high) = state.centre.shape[1], state.limits()
    move, wide = with_held(way, rows), with_held(room, rows)
    box = up(state.box + wide + slop(np.abs(state.centre) + np.abs(move)))
    wide += slop(np.abs(low) + np.abs(high) + np.abs(move) + wide) * (np.arange(rows) < way.shape[1])
    generators = np.concatenate([state.generators, move[:, :, None] / 2], axis=2)
    ends = low + np.minimum(move, 0) - wide, high + np.maximum(move, 0) + wide
    return State(state.centre + move / 2, generators, box, *ends)


def later_limits(state: State, rates: Form, step: float) -> tuple[Array, Array]:
    """Bounds after the step, from the intervals alone."""
    rows, (low, high) = state.centre.shape[1], state.limits()
    falls, rises = (with_held(step * rate, rows) for rate in (rates.low, rates.high))
    room = slop(np.abs(low) + np.abs(high) + np.abs(falls) + np.abs(rises)) * (np.arange(rows) < rates.low.shape[1])
    return low + falls - room, high + rises + room


def _mean_stray(linear: Guess, tube: State, velocity: Array) -> Array:
    """A bound on the integral of the rates less the ``velocity``, from the step's start to any time, over the step.

    What the sweep adds to the rates cancels over the step, as a ripple does, so that a quarter of those counts.
    """
    sweep, radius = np.abs(times(linear.slopes, tube.generators[:, :, -1])), tube.radius(linear.slopes)
    rounding = slop(times(np.abs(linear.slopes), tube.extent), tube.centre.shape[1])
    return up(
        np.abs(linear.rates - velocity) + (radius + 2 * rounding - 3 / 4 * sweep) + linear.gap + linear.ripple / 4
    )


def find_tube(rates: Graph, state: State, step: float, guess: Guess, wanted: Array) -> Tube:
    """Sweep the state along a velocity, with some room. If no rate in it can use that up, no solution leaves it."""
    velocity, room = _sweep(guess, state, step, rates.is_plain)
    for attempt in range(ATTEMPTS):
        form, linear = linearised(rates, tube := swept(state, step * velocity, room), is_tube=True)
        stray = up(step * np.maximum(form.high - velocity, velocity - form.low))
        if not rates.is_plain:
            stray = np.fmin(stray, up(step * _mean_stray(linear, tube, velocity)))
        inside, hopeful = (stray < room).all(axis=1, keepdims=True), wanted & form.defined
        if (inside[:, 0] | ~hopeful).all():
            break
        other = (velocity, np.maximum(room, 1.3 * stray)) if attempt else _sweep(linear, state, step, rates.is_plain)
        velocity, room = np.where(inside, [velocity, room], other)
    return Tube(tube, form, linear, room, hopeful & inside[:, 0] & (form.size < HUGE).all(axis=1))


def advance(state: State, tube: Tube, step: float) -> tuple[State, Array, Array]:
    """The state after the step, how far solutions stray from their chords on the way, and where that is shown.

    The way y since the start x has y' = g + A y ± gap, with g affine in x. So it ends at step S g, with the series
    S = I + step A / 2! + ..., but for an error that the same series in |A| bounds.
    """
    point, rates, slopes, gap, ripple, *_ = tube.linear
    rows, n = state.centre.shape[1], tube.room.shape[1]
    start, scaled, reach = tube.linear.velocity(state), step * slopes[:, :, :n], state.extent
    terms = np.abs(rates) + times(np.abs(slopes), np.abs(state.centre - point) + reach)
    rippled = step / 4 * ripple  # its integral is 0 at the step's end, but A acts on it meanwhile
    gap = up(step * (gap + times(np.abs(slopes[:, :, :n]), rippled) + slop(terms, rows)), n)
    rise = up(step * (np.abs(start) + state.radius(slopes)))  # of step g
    gains, identity = np.abs(scaled), np.eye(n)
    pair, sums = np.array([scaled, gains]), identity
    for order in range(_ORDER, 1, -1):
        sums = identity + pair @ sums / order
    (series, majorant), count = sums, (_ORDER + 2) * (rows + 4)
    power = gains
    for _ in range(_SQUARINGS):
        power = up(power @ power, n)
    tail = up(times(power, rise + gap), n)
    tail = 2 / math.factorial(_ORDER + 1) * (tail / tube.room).max(axis=1, keepdims=True) * tube.room
    valid = tube.valid & (up(times(gains, tube.room), n) <= _MOST_GAIN * tube.room).all(axis=1)
    error = up(times(majorant, gap + slop(step * terms, 2 * count)) + tail, count)
    higher = np.maximum(majorant - identity - 3 / 8 * gains, 0)  # t - t² is at most a quarter
    bend = up(times(higher, rise) + 3 * error + rippled, count)
    transition = np.eye(rows) + with_held(step * series @ slopes, rows)
    centre = state.centre + with_held(step * times(series, start), rows)
    box = up(times(np.abs(transition), state.box) + with_held(error, rows) + slop(np.abs(centre) + reach, rows), rows)
    later = State(centre, transition @ state.generators, box, *later_limits(state, tube.rates, step))
    return later, with_held(bend, rows), valid


def watched(watch: Graph, start: State, step: Step) -> tuple[Array, Array, Array]:
    """Lower and upper bounds on the slacks in each part of the step, and at each part's end; and where they exist."""
    (arithmetic, _, form, _), bend = watch.evaluate(step.tube, [], {}), step.bend
    (slopes, gap), bounds, rows = arithmetic.split(form), [], bend.shape[1]
    for state in (start, step.later):
        shift = state.centre - step.tube.centre
        middle, radius = form.centre + times(slopes, shift), state.radius(slopes) + gap
        radius += slop(np.abs(form.centre) + times(np.abs(slopes), np.abs(shift)) + radius, rows)
        bounds.append([middle - radius, middle + radius])
    first, last = np.array(bounds)
    stray = up(times(np.abs(slopes), bend), rows)
    stray += slop(np.abs(first).sum(axis=0) + np.abs(last).sum(axis=0) + stray)
    lows, highs = (1 - _FRACTIONS) * first[:, None] + _FRACTIONS * last[:, None]  # along the chord
    parts = np.array([np.minimum(lows[:-1], lows[1:]) - stray, np.maximum(highs[:-1], highs[1:]) + stray])
    instants = np.concatenate([[lows[1:-1] - stray, highs[1:-1] + stray], last[:, None]], axis=1)
    parts, instants = (np.minimum(np.maximum(bound, form.low), form.high) for bound in (parts, instants))
    return parts, instants, form.defined
