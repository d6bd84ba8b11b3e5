"""One step of a differential equation, validated."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .claims import Graph
from .elementary import Array
from .forms import Form, State, slop, times, up

_ATTEMPTS, _ORDER = 14, 8
_MOST_GAIN = 5  # up to this, the terms beyond the order fall by half or more


class Tube(NamedTuple):
    """Where ``valid``, every solution exists and is in ``state`` throughout the step, with its rate in ``rates``.

    That is within ``gap`` of its centre plus ``slopes`` times the distance from the state's centre.
    """

    state: State
    rates: Form
    slopes: Array
    gap: Array
    room: Array
    valid: Array

    def velocity(self, at: State) -> Array:
        return self.rates.centre + times(self.slopes, at.centre - self.state.centre)


def _split(form: Form, rows: int) -> tuple[Array, Array]:
    return form.terms[:, :, :rows], up(np.abs(form.terms[:, :, rows:]).sum(axis=2) + form.error, form.terms.shape[2])


def _with_held(values: Array, rows: int) -> Array:
    wider = np.zeros((len(values), rows, *values.shape[2:]))
    wider[:, : values.shape[1]] = values
    return wider


def guess(rates: Graph, state: State) -> Tube:
    """The rates on the state itself, from which the first tube is guessed."""
    form = rates.evaluate(state, [], {}).outputs
    return Tube(state, form, *_split(form, state.centre.shape[1]), 0 * form.centre, form.defined)


def find_tube(rates: Graph, state: State, step: float, earlier: Tube) -> Tube:
    """Sweep the state along a velocity, with some room. If no rate in it can use that up, no solution leaves it."""
    (cells, rows), n, gains = state.centre.shape, rates.size, np.abs(earlier.slopes)
    velocity = earlier.velocity(state)
    move = _with_held(step * velocity, rows)
    least = 0.6 * step * np.abs(times(earlier.slopes, move)) + 1e-9 * np.abs(move[:, :n]) + 1e-120
    sizes, room = state.radius() + np.abs(move) / 2, np.zeros((cells, n))
    for _ in range(4):
        room = 1.1 * step * (times(gains, sizes + _with_held(room, rows)) + 1.5 * earlier.gap) + least
    generators, moving = np.concatenate([state.generators, move[:, :, None] / 2], axis=2), np.arange(rows) < n
    for _ in range(_ATTEMPTS):
        wide = _with_held(room, rows)
        box = up(state.box + wide + slop(np.abs(state.centre) + np.abs(move)))
        wide = wide + slop(np.abs(state.low) + np.abs(state.high) + np.abs(move) + wide) * moving
        tube = State(
            state.centre + move / 2,
            generators,
            box,
            state.low + np.minimum(move, 0) - wide,
            state.high + np.maximum(move, 0) + wide,
        )
        found = rates.evaluate(tube, [], {})
        form = found.arithmetic.tight(found.outputs)
        stray = up(step * np.maximum(form.high - velocity, velocity - form.low))
        inside, hopeful = (stray < room).all(axis=1), earlier.valid & form.defined
        if np.all(inside | ~hopeful):
            break
        room = np.where(inside[:, None], room, np.maximum(room, 1.3 * stray))
    return Tube(tube, form, *_split(form, rows), room, hopeful & inside)


def advance(state: State, tube: Tube, step: float) -> tuple[State, Array, Array]:
    """The state after the step, how far solutions stray from their chords on the way, and where that is shown.

    The way y since the start x has y' = g + A y ± gap, with g affine in x. So it ends at step S g, with the series
    S = I + step A / 2! + ..., but for an error that the same series in |A| bounds.
    """
    rows, n = state.centre.shape[1], tube.gap.shape[1]
    shift, reach = state.centre - tube.state.centre, state.radius()
    start, scaled = tube.velocity(state), step * tube.slopes[:, :, :n]
    terms = np.abs(tube.rates.centre) + times(np.abs(tube.slopes), np.abs(shift) + reach)
    gap = up(step * (tube.gap + slop(terms, rows)))
    rise = up(step * (np.abs(start) + state.radius(tube.slopes)))  # of step g
    pair, sums = np.array([scaled, gains := np.abs(scaled)]), np.eye(n)
    for order in range(_ORDER, 1, -1):
        sums = np.eye(n) + pair @ sums / order
    (series, majorant), count = sums, (_ORDER + 2) * (rows + 4)
    tail = rise + gap
    for _ in range(_ORDER):
        tail = up(times(gains, tail), n)
    tail = 2 / math.factorial(_ORDER + 1) * (tail / tube.room).max(axis=1, keepdims=True) * tube.room
    valid = tube.valid & (up(times(gains, tube.room), n) <= _MOST_GAIN * tube.room).all(axis=1)
    error = up(times(majorant, gap + slop(step * terms, 2 * count)) + tail, count)
    higher = np.maximum(majorant - np.eye(n) - 3 / 8 * gains, 0)  # t - t² is at most a quarter
    bend = up(times(higher, rise) + 3 * error, count)
    transition = np.eye(rows) + _with_held(step * series @ tube.slopes, rows)
    centre = state.centre + _with_held(step * times(series, start), rows)
    box = up(times(np.abs(transition), state.box) + _with_held(error, rows) + slop(np.abs(centre) + reach, rows), rows)
    falls, rises = (_with_held(step * own, rows) for own in (tube.rates.low, tube.rates.high))
    room = slop(np.abs(state.low) + np.abs(state.high) + np.abs(falls) + np.abs(rises)) * (np.arange(rows) < n)
    later = State(centre, transition @ state.generators, box, state.low + falls - room, state.high + rises + room)
    radius = later.radius()
    radius += slop(np.abs(centre) + radius)
    later = later._replace(low=np.maximum(later.low, centre - radius), high=np.minimum(later.high, centre + radius))
    return later, _with_held(bend, rows), valid


def watched(watch: Graph, tube: Tube, ends: tuple[State, State], bend: Array) -> tuple[Array, Array, Array]:
    """Bounds on the slacks throughout the step and at its end, each a pair; and where they are defined."""
    form = watch.evaluate(tube.state, [], {}).slacks
    rows = bend.shape[1]
    (slopes, gap), bounds = _split(form, rows), []
    for state in ends:
        shift = state.centre - tube.state.centre
        middle, radius = form.centre + times(slopes, shift), state.radius(slopes) + gap
        radius += slop(np.abs(form.centre) + times(np.abs(slopes), np.abs(shift)) + radius, rows)
        bounds.append([middle - radius, middle + radius])
    low, high = np.minimum(bounds[0][0], bounds[1][0]), np.maximum(bounds[0][1], bounds[1][1])
    stray = up(times(np.abs(slopes), bend), rows)
    stray += slop(np.abs(low) + np.abs(high) + stray)
    throughout, at_end = np.clip([[low - stray, high + stray], bounds[1]], form.low, form.high)
    return throughout, at_end, form.defined
