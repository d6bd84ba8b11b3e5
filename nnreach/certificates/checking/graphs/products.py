"""The product of two values' distances from their centres.

In a tube a distance is a + s τ + b: a is from the symbols that stay as they are, τ runs from -1 to 1 through the step,
and b is the rest. The terms τ a and τ² - 1/3 of the product add up to nothing over the step. They are its *ripple*.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .elementary import Array
from .states import State, absolute_sums, slop, times, up


class Rest(NamedTuple):
    """It is within ``gap`` of ``middle``, and a further ``ripple``."""

    middle: Array
    gap: Array
    ripple: Array


def _parts(state: State, slopes: Array, rest: Array, is_tube: bool) -> tuple[Array, Array, Array, Array]:
    """Of distances that are ``slopes`` on the state and up to ``rest``: a's terms, s, and bounds on b and on a + b."""
    terms, count = slopes @ state.generators, sum(state.generators.shape[1:])
    terms, sweeps = (terms[:, :, :-1], terms[:, :, -1]) if is_tube else (terms, np.zeros_like(rest))
    loose = up(times(np.abs(slopes), state.loose) + rest, count)
    return terms, sweeps, loose, up(absolute_sums(terms) + loose, count)


def _swept(below: Array, above: Array, left: Sequence[Array], right: Sequence[Array]) -> Rest:
    """From how far the product of the two a + b can be below 0 and above, and the last three `_parts` of each."""
    (s, b, first), (t, c, second) = left, right
    square = s * t / 3
    gap = up((above + below) / 2 + np.abs(s) * c + np.abs(t) * b + slop(np.abs(square)))
    ripple = up(np.abs(s) * second + np.abs(t) * first + 2 * np.abs(square)) * ((s != 0) | (t != 0))
    return Rest((above - below) / 2 + square, gap, ripple)


def square_of_distance(tube: State, slopes: Array, rest: Array) -> Rest:
    _, *parts = _parts(tube, slopes, rest, is_tube=True)
    return _swept(0, up(parts[-1] * parts[-1]), parts, parts)


def product_of_distances(state: State, slopes: Array, rest: Array, is_tube: bool) -> Rest:
    """The first half of the entries times the second.

    In units of their radii, x y is ((x + y)² - (x - y)²) / 4, and symbols that both have cancel in one of those.
    """
    (terms, *parts), half = _parts(state, slopes, rest, is_tube), rest.shape[1] // 2
    terms = terms / parts[-1][:, :, None]
    left, right = [part[:, :half] for part in parts], [part[:, half:] for part in parts]
    x, y, sizes = terms[:, :half], terms[:, half:], absolute_sums(terms)
    unshared = 2 - sizes[:, :half] - sizes[:, half:] + slop(np.array(8.0), terms.shape[2])
    below, above = up(left[-1] * right[-1] / 4 * np.square(absolute_sums(np.array([x - y, x + y])) + unshared))
    return _swept(below, above, left, right)
