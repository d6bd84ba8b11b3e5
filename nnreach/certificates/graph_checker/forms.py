"""Affine arithmetic that rounds outward, on many cells at once. The first axis of every array is the cell.

It assumes IEEE 754 doubles, and that a matrix product sums its terms in some order. NaN fails every test here.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .elementary import Array, Function, Piece

TINY, HUGE = 1e-150, 1e100  # what underflow can lose in sums of values below HUGE is far below TINY
_GRID = np.linspace(0, 1, 13)[:, None, None]


def slop(size: Array, terms: int = 0) -> Array:
    """A bound on the rounding in a sum of ``terms`` and a few more, whose absolute values add up to ``size``."""
    return size * ((terms + 8) * 2.0**-52) + TINY


def up(size: Array, terms: int = 0) -> Array:
    """An upper bound on a sum of nonnegative terms that was computed as ``size``."""
    return size * (1 + (terms + 10) * 2.0**-52) + TINY


def times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]


def is_coarse(values: Array) -> Array:
    """Sums of products of such numbers are not rounded, which keeps discrete values exact."""
    return (np.abs(values) <= 4096) & (np.rint(values * 256) == values * 256)


class State(NamedTuple):
    """``centre + generators e ± box`` for symbols e in [-1, 1], and within ``low`` and ``high``."""

    centre: Array
    generators: Array
    box: Array
    low: Array
    high: Array

    def radius(self, rows: Array | None = None) -> Array:
        """A bound on the distance from the centre, or on ``rows`` times it."""
        count = sum(self.generators.shape[1:])
        if rows is None:
            return up(np.abs(self.generators).sum(axis=2) + self.box, count)
        rounding = slop(np.abs(self.generators).sum(axis=2), count)
        return up(np.abs(rows @ self.generators).sum(axis=2) + times(np.abs(rows), self.box + rounding), count)

    def without_box(self) -> State:
        """The same set with a symbol for each side of its box, which later steps then turn and do not wrap."""
        sides = self.box[:, :, None] * np.eye(self.box.shape[1])
        return self._replace(generators=np.concatenate([self.generators, sides], axis=2), box=0 * self.box)

    def reduced(self, keep: int, factors: int) -> State:
        """All symbols but the ``factors`` and the ``keep`` largest are boxed along some axes."""
        (cells, rows), generators = self.box.shape, self.generators
        if generators.shape[2] <= factors + keep:
            return self
        symbols = generators[:, :, factors:]
        units = np.abs(symbols).sum(axis=2, keepdims=True) + 1e-12 * np.abs(self.centre[:, :, None]) + 1e-100
        order = np.argsort(-np.square(symbols / units).sum(axis=1), axis=1, kind="stable")
        symbols = symbols.transpose(0, 2, 1)[np.arange(cells)[:, None], order].transpose(0, 2, 1)
        boxed = symbols[:, :, keep:]
        scaled = np.nan_to_num(boxed / units, posinf=0, neginf=0)
        axes = np.linalg.eigh(scaled @ scaled.transpose(0, 2, 1))[1]  # any would do: what they miss goes into the box
        weights, axes = axes.transpose(0, 2, 1) @ scaled, axes * units
        count = sum(boxed.shape[1:])
        reach, missed = up(np.abs(weights).sum(axis=2), count), np.abs(boxed - axes @ weights).sum(axis=2)
        box = up(self.box + missed + slop(times(np.abs(axes), reach), 2 * rows), count)
        kept = [generators[:, :, :factors], symbols[:, :, :keep], axes * reach[:, None]]
        return self._replace(generators=np.concatenate(kept, axis=2), box=box)


class Form(NamedTuple):
    """Values ``centre + terms v ± error`` within ``low`` and ``high``, in the cells that are ``defined``.

    The variables v are the distances of the state from its centre, and then symbols. ``size`` bounds the sum of the
    absolute values of all that, to within its own rounding.
    """

    centre: Array
    terms: Array
    error: Array
    low: Array
    high: Array
    size: Array
    defined: Array

    def padded(self, width: int) -> Array:
        if width == self.terms.shape[2]:
            return self.terms
        terms = np.zeros((*self.centre.shape, width))
        terms[:, :, : self.terms.shape[2]] = self.terms
        return terms


def joined(forms: Sequence[Form]) -> Form:
    if len(forms) == 1:
        return forms[0]
    width = max(form.terms.shape[2] for form in forms)
    *parts, defined = zip(*(form._replace(terms=form.padded(width)) for form in forms), strict=True)
    return Form._make([*(np.concatenate(part, axis=1) for part in parts), np.logical_and.reduce(defined)])


class Map:
    """``x -> matrix x + bias``. Unless it is ``exact``, each stored number is off by up to 2^-52 of itself."""

    def __init__(self, matrix: Array, bias: Array, exact: bool = True) -> None:
        self.matrix, self.bias, self.exact, self.gains = matrix, bias, exact, np.abs(matrix).T
        rising, falling, used = np.maximum(matrix, 0), np.minimum(matrix, 0), matrix != 0
        self.ends, self.biases = np.block([[rising, falling], [falling, rising]]).T, np.tile(bias, 2)
        self.end_gains, self.outward = np.abs(self.ends), np.repeat([-1.0, 1.0], len(bias))
        copies = exact & (bias == 0) & (used.sum(axis=1) == 1) & (np.abs(matrix).sum(axis=1) == 1)
        fine = (self.ends != 0) & ~(exact & is_coarse(self.ends))
        self.rounds = np.vstack([self.ends != 0, fine]) * np.tile(~copies, 2).astype(np.float32)
        self.bias_rounds = (self.biases != 0) & ~(exact & is_coarse(self.biases))

    def interval(self, low: Array, high: Array) -> tuple[Array, Array]:
        """Rounded outward, but for the ends that are computed exactly."""
        given = np.concatenate([low, high], axis=1)
        rounded = (np.concatenate([~is_coarse(given), given != 0], axis=1) @ self.rounds > 0) | self.bias_rounds
        room = slop(np.abs(given) @ self.end_gains + np.abs(self.biases), given.shape[1]) * rounded
        ends = given @ self.ends + self.biases + self.outward * room
        return ends[:, : len(self.bias)], ends[:, len(self.bias) :]


class Arithmetic:
    """The operations on forms over one state. Each new symbol has one value in all of them."""

    def __init__(self, state: State) -> None:
        self.state, self.extent = state, state.radius()
        self.rows = self.width = state.centre.shape[1]

    def _made(self, centre: Array, terms: Array, error: Array, low: Array, high: Array, defined: Array) -> Form:
        sizes, rows = np.abs(terms), self.rows
        radius = up(times(sizes[:, :, :rows], self.extent) + sizes[:, :, rows:].sum(axis=2) + error, self.width)
        size = np.abs(centre) + radius
        radius += slop(size)
        low, high = np.maximum(low, centre - radius), np.minimum(high, centre + radius)
        return Form(centre, terms, error, low, high, size, defined & (size + (high - low) < HUGE).all(axis=1))

    def _with_gaps(self, terms: Array, gaps: Array) -> Array:
        """A new symbol for each gap that is not zero. Cells are apart, so they may number theirs differently."""
        cells, entries = np.nonzero(gaps)
        columns = self.width - 1 + np.cumsum(gaps != 0, axis=1)[cells, entries]
        self.width = int(columns.max(initial=self.width - 1)) + 1
        wider = np.zeros((*gaps.shape, self.width))
        wider[:, :, : terms.shape[2]] = terms
        wider[cells, entries, columns] = gaps[cells, entries]
        return wider

    def rows_of_state(self) -> Form:
        centre, _, box, low, high = self.state
        terms = np.broadcast_to(np.eye(self.rows), (*centre.shape, self.rows))
        return self._made(centre, terms, 0 * box, low, high, np.ones(len(centre), bool))

    def anywhere_in(self, low: Array, high: Array) -> Form:
        centre = low / 2 + high / 2
        terms = self._with_gaps(np.zeros((*centre.shape, 0)), up(np.maximum(high - centre, centre - low)))
        return self._made(centre, terms, 0 * centre, low, high, np.ones(len(centre), bool))

    def affine(self, x: Form, by: Map) -> Form:
        count = len(by.gains)
        error = up((x.error + slop(x.size, count)) @ by.gains + slop(np.abs(by.bias), count), count)
        return self._made(
            x.centre @ by.matrix.T + by.bias, by.matrix @ x.terms, error, *by.interval(x.low, x.high), x.defined
        )

    def tight(self, x: Form) -> Form:
        """With the interval that the state's symbols give."""
        own = np.abs(x.terms[:, :, self.rows :]).sum(axis=2)
        radius = up(self.state.radius(x.terms[:, :, : self.rows]) + own + x.error, self.width) + slop(x.size)
        return x._replace(low=np.maximum(x.low, x.centre - radius), high=np.minimum(x.high, x.centre + radius))

    def _line(self, x: Form, slope: Array, offset: Array, gap: Array, ends: tuple[Array, Array]) -> Form:
        """``offset + slope x ± gap``."""
        error = up(np.abs(slope) * (x.error + slop(x.size)) + slop(np.abs(offset)))
        terms = self._with_gaps(slope[:, :, None] * x.terms, gap)
        return self._made(offset + slope * x.centre, terms, error, *ends, x.defined)

    def relu(self, x: Form) -> Form:
        x = self.tight(x)
        unsure = (x.low < 0) & (x.high > 0)
        slope = np.where(unsure, x.high / (x.high - x.low), x.high > 0)
        gap = np.where(unsure, up(np.maximum(-slope * x.low, (1 - slope) * x.high)) / 2, 0)
        return self._line(x, slope, gap, gap, (np.maximum(x.low, 0), np.maximum(x.high, 0)))

    def function(self, x: Form, f: Function, parameter: float) -> Form:
        """On each piece of a grid, f is near its chord by its curvature, or between its ends where it is monotone."""
        x = self.tight(x)
        grid = np.minimum(x.low + _GRID * (x.high - x.low), x.high)
        grid[-1] = x.high
        y = f.value(grid, parameter)
        piece = Piece(grid[:-1], grid[1:], y[:-1], y[1:])
        error = (f.error(grid, y) * 2.0**-42 + slop(np.abs(y))).max(axis=0)
        bulge = 1.02 / 8 * (f.curvature(piece, parameter) + TINY) * (piece.b - piece.a) * (piece.b - piece.a)
        loose = np.where(f.monotone(piece), 0, np.inf)

        def band(line: Array) -> tuple[Array, Array]:
            rest, room = y - line, 2 * error + slop(np.abs(line).max(axis=0))
            below = np.fmax(_lesser(rest) - bulge, _lesser(y) - _greater(line) - loose).min(axis=0) - room
            return below, np.fmin(_greater(rest) + bulge, _greater(y) - _lesser(line) + loose).max(axis=0) + room

        least, most = band(0 * grid)
        least, most = np.maximum(least, f.values[0]), np.minimum(most, f.values[1])
        slope = np.where(x.high > x.low, (y[-1] - y[0]) / (x.high - x.low), 0)
        below, above = band(slope * grid)
        flat = ~(above - below < most - least)
        slope, below, above = np.where(flat, [0 * least, least, most], [slope, below, above])
        offset = below / 2 + above / 2
        defined = x.defined & (np.isfinite(y[:-1] + y[1:]) & f.defined(piece)).all(axis=(0, 2))
        gap = up(np.maximum(above - offset, offset - below))
        return self._line(x._replace(defined=defined), slope, offset, gap, (least, most))

    def product(self, x: Form, y: Form) -> Form:
        x, y, width = self.tight(x), self.tight(y), self.width
        first, second = (up(np.maximum(own.high - own.centre, own.centre - own.low)) for own in (x, y))
        terms = y.centre[:, :, None] * x.padded(width) + x.centre[:, :, None] * y.padded(width)
        error = up(np.abs(y.centre) * x.error + np.abs(x.centre) * y.error + slop(2 * x.size * y.size))
        lefts, rights = np.array([x.low, x.low, x.high, x.high]), np.array([y.low, y.high, y.low, y.high])
        corners = lefts * rights
        room = slop(np.abs(corners)) * ~((is_coarse(lefts) & is_coarse(rights)) | (lefts == 0) | (rights == 0))
        ends = (corners - room).min(axis=0), (corners + room).max(axis=0)
        return self._made(
            x.centre * y.centre, self._with_gaps(terms, up(first * second)), error, *ends, x.defined & y.defined
        )

    def comparison(self, x: Form, assumed: Array) -> tuple[Form, Array]:
        """1 where x >= 0, else 0; ``assumed`` is 1 or -1 in a case. Also the cells that contradict their case."""
        x = self.tight(x)
        known = np.where(x.low >= 0, 1, np.where(x.high < 0, -1, 0))
        side = np.where(known != 0, known, assumed)
        result = self.anywhere_in(1.0 * (side > 0), 1.0 * (side >= 0))
        return result._replace(defined=x.defined), x.defined & (known * assumed < 0).any(axis=1)

    def switch(self, choice: Form, first: Form, second: Form) -> Form:
        """The first where the choice is positive, else the second. What is not chosen may be undefined."""
        width, only_first, only_second = self.width, choice.low > 0, choice.high <= 0

        def unless(replaced: Array, own: Form, other: Form) -> Form:
            terms = np.where(replaced[:, :, None], other.padded(width), own.padded(width))
            centre, *rest = (np.where(replaced, other[i], own[i]) for i in (0, 2, 3, 4, 5))
            return Form._make([centre, terms, *rest, own.defined | replaced.all(axis=1)])

        x, y = unless(only_second, first, second), unless(only_first, second, first)
        error, anything = up(x.error / 2 + y.error / 2 + slop(x.size + y.size)), np.full_like(x.low, np.inf)
        half = self.tight(
            self._made(x.centre / 2 - y.centre / 2, x.terms / 2 - y.terms / 2, error, -anything, anything, x.defined)
        )
        gap = np.where(only_first | only_second, 0, np.maximum(-half.low, half.high))
        terms, ends = (
            self._with_gaps(x.terms / 2 + y.terms / 2, gap),
            (np.minimum(x.low, y.low), np.maximum(x.high, y.high)),
        )
        return self._made(x.centre / 2 + y.centre / 2, terms, error, *ends, choice.defined & x.defined & y.defined)

    def merged(self, x: Form) -> Form:
        """With one new symbol for each value, in place of all earlier ones."""
        gaps = up(np.abs(x.terms[:, :, self.rows :]).sum(axis=2), self.width)
        return self._made(
            x.centre, self._with_gaps(x.terms[:, :, : self.rows], gaps), x.error, x.low, x.high, x.defined
        )

    def as_state(self, x: Form) -> State:
        on_state, own = x.terms[:, :, : self.rows], x.terms[:, :, self.rows :]
        lone = np.count_nonzero(own, axis=1)[:, None] <= 1  # a symbol that one value has may as well be its box
        box = (
            x.error + times(np.abs(on_state), self.state.box) + np.abs(own * lone).sum(axis=2) + slop(x.size, self.rows)
        )
        generators = np.concatenate(
            [on_state @ self.state.generators, (own * ~lone)[:, :, ~lone.all(axis=(0, 1))]], axis=2
        )
        return State(x.centre, generators, up(box, self.width), x.low, x.high)


def _lesser(values: Array) -> Array:
    return np.minimum(values[:-1], values[1:])


def _greater(values: Array) -> Array:
    return np.maximum(values[:-1], values[1:])
