"""Affine arithmetic that rounds outward, on many cells at once."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .elementary import FUNCTIONS, Array, Function
from .lines import Parabola, band_and_samples, parabola
from .products import product_of_distances, square_of_distance
from .states import HUGE, TINY, State, absolute_sums, is_coarse, slop, times, up

FEW = 16  # entries; a value with more is a layer
_NEGLIGIBLE = 1e-7  # of a value's width: a smaller gap is not worth a symbol


class Form(NamedTuple):
    """Values ``centre + terms v ± error`` within ``low`` and ``high``, by cell and entry, where they are ``defined``.

    The variables v, along the first axis of ``terms``, are the distances of the state from its centre, and then
    symbols. ``size`` bounds the sum of the absolute values of centre and terms, to within its own rounding.
    """

    terms: Array
    centre: Array
    error: Array
    low: Array
    high: Array
    size: Array
    defined: Array

    def padded(self, width: int) -> Array:
        if width == len(self.terms):
            return self.terms
        return np.concatenate([self.terms, np.zeros((width - len(self.terms), *self.centre.shape))])

    def part(self, entries: slice) -> Form:
        terms, centre, error, low, high, size, defined = self
        at = slice(None), entries
        return Form(terms[:, :, entries], centre[at], error[at], low[at], high[at], size[at], defined)


Gapped = tuple[Form, Array]  # the value is a gap further off than the form's terms and error say


def joined(forms: Sequence[Form]) -> Form:
    if len(forms) == 1:
        return forms[0]
    blocks, *parts, defined = zip(*forms, strict=True)
    centre, *rest = (np.concatenate(part, axis=1) for part in parts)
    terms, first = np.zeros((max(map(len, blocks)), *centre.shape)), 0
    for block in blocks:
        terms[: len(block), :, first : (first := first + block.shape[2])] = block
    return Form._make([terms, centre, *rest, np.logical_and.reduce(defined)])


def _ranked(chosen: Array) -> tuple[Array, Array, Array]:
    """The cell and the entry of each that is chosen, and its rank within the cell."""
    cells, entries = chosen.nonzero()
    return cells, entries, np.arange(len(cells)) - cells.searchsorted(cells)


class Map:
    """``x -> matrix x + bias``.

    Unless it is ``exact``, each stored number is off by up to 2^-52 of itself, and half the ``blur`` besides.
    Where ``whole`` is set, the weights that are whole numbers are exact all the same.
    """

    def __init__(self, matrix: Array, bias: Array, exact: bool = True, blur: float = 0.0, whole: bool = False) -> None:
        self.matrix, self.bias, self.exact, self.blur, self.whole = matrix, bias, exact, blur, whole
        used = matrix != 0
        self.columns = np.ascontiguousarray(matrix.T)
        self.gains, self.bias_size = np.abs(self.columns), np.abs(bias)
        self._copies = exact & (bias == 0) & (used.sum(axis=1) == 1) & (np.abs(matrix).sum(axis=1) == 1)
        first = int(used[:1].argmax()) if used.size else 0
        is_slice = self._copies.all() and np.array_equal(matrix, np.eye(len(matrix), matrix.shape[1], first))
        self.slice = slice(first, first + len(bias)) if is_slice else None
        # A layer's interval would be costly, and of no use.
        self.is_layer = len(bias) > FEW and (used.mean() > 0.2 or used.size > 2**20)

    def interval(self, low: Array, high: Array) -> tuple[Array, Array]:
        """Rounded outward, but for the ends that are computed exactly."""
        weights, rounds, biases, bias_rounds = self._on_ends
        given = np.concatenate([-low, high], axis=1)
        rounded = (np.concatenate([~is_coarse(given), given != 0], axis=1) @ rounds > 0) | bias_rounds
        ends = given @ weights + biases + slop(np.abs(given) @ weights + np.abs(biases), len(weights)) * rounded
        if self.blur:
            ends += self.blur * (1 + np.abs(given).sum(axis=1, keepdims=True))
        return -ends[:, : len(self.bias)], ends[:, len(self.bias) :]

    @cached_property
    def _on_ends(self) -> tuple[Array, Array, Array, Array]:
        """The map on (-low, high), and which of its products and biases may be rounded."""
        rising, falling = np.maximum(self.columns, 0), np.maximum(-self.columns, 0)
        weights, biases = np.block([[rising, falling], [falling, rising]]), np.append(-self.bias, self.bias)
        short = self.exact and len(self.columns) <= 4096  # so that a sum of coarse products fits in a double
        fine, fine_biases = ((part != 0) & ~(short & is_coarse(part)) for part in (weights, biases))
        rounds = np.vstack([weights != 0, fine]) * np.tile(~self._copies, 2)
        return weights, rounds.astype(np.float32), biases, fine_biases


class Arithmetic:
    """The operations on forms over one state. Each new symbol has one value in all of them.

    Version 2 takes only ``plain`` products and merges, so that its proofs stay as they were.
    The last symbol of a tube is the time, and some of the new symbols there are ``ripples``.
    """

    def __init__(self, state: State, plain: bool = True, is_tube: bool = False) -> None:
        self.state, self.is_plain, self.everywhere = state, plain, np.ones(len(state.centre), bool)
        self.is_tube, self.ripples = is_tube and not plain, list[int]()
        self.rows = self.width = state.centre.shape[1]
        self.jumps = self.steep = ~self.everywhere  # the cells on which a jump is open, and a root is near 0

    def rows_of_state(self) -> Form:
        centre, size = self.state.centre, np.abs(self.state.centre) + self.state.extent
        terms = np.eye(self.rows)[:, None].repeat(len(centre), axis=1)
        return Form(terms, centre, 0 * size, *self.state.limits(), size, (size < HUGE).all(axis=1))

    def _new_symbols(self, gaps: Array) -> tuple[Array, Array, Array]:
        """The symbol, cell and entry of each gap that is not zero. Cells are apart, so each numbers its own."""
        cells, entries, ranks = _ranked(gaps != 0)
        symbols = self.width + ranks
        self.width = int(symbols.max(initial=self.width - 1)) + 1
        return symbols, cells, entries

    def named(self, x: Form, gaps: Array) -> Form:
        """With a new symbol for each gap."""
        symbols, cells, entries = self._new_symbols(gaps)
        if not len(symbols):
            return x
        terms = x.padded(self.width)
        terms[symbols, cells, entries] = gaps[cells, entries]
        return Form(terms, *x[1:])

    def anywhere_in(self, low: Array, high: Array) -> Form:
        centre = np.where(low == high, low, low / 2 + high / 2)
        gap = up(np.maximum(high - centre, centre - low)) * (low != high)
        terms = np.zeros((self.rows, *gap.shape))
        return self.named(Form(terms, centre, 0 * gap, low, high, np.abs(centre) + gap, self.everywhere), gap)

    def affine(self, x: Form, by: Map, gaps: Array | None = None) -> Form:
        """``gaps`` of x are named on the way, which spares a layer a square block of zeros."""
        if by.slice is not None and gaps is None:
            return x.part(by.slice)
        (width, count, entries), size = x.terms.shape, x.size @ by.gains + by.bias_size
        if gaps is None:
            terms = np.empty((width, *size.shape))
        else:
            symbols, cells, sources = self._new_symbols(gaps)
            terms, columns = np.zeros((self.width, *size.shape)), by.columns[sources]
            terms[symbols, cells] = np.multiply(columns, gaps[cells, sources, None], out=columns)
        rows = width * count
        np.matmul(x.terms.reshape(rows, entries), by.columns, out=terms[:width].reshape(rows, len(by.bias)))
        error = up(x.error @ by.gains + slop(size, entries), entries)
        if by.blur:
            error = up(error + by.blur * (1 + (x.size + x.error).sum(axis=1, keepdims=True)))
        ends = (-(far := 2 * size + error), far) if by.is_layer else by.interval(x.low, x.high)
        return Form(terms, x.centre @ by.columns + by.bias, error, *ends, size, x.defined)

    def split(self, x: Form) -> tuple[Array, Array]:
        """The slopes on the state, by cell, entry and row; and a bound on all the rest."""
        rest = up(np.abs(x.terms[self.rows :]).sum(axis=0) + x.error, self.width)
        return x.terms[: self.rows].transpose(1, 2, 0), rest

    def tight(self, x: Form, for_sign: bool = False) -> Form:
        """With the interval and the size that the state's symbols give. ``for_sign`` spares those of a clear sign."""
        slopes, rest = self.split(x)
        radius = up(times(np.abs(slopes), self.state.extent) + rest, self.rows)
        size = np.abs(x.centre) + radius
        if for_sign:
            cells, entries, ranks = _ranked(np.abs(x.centre) < radius)
            unsure = np.zeros((len(size), ranks.max(initial=0) + 1, self.rows))
            unsure[cells, ranks] = slopes[cells, entries]
            radius[cells, entries] = self.state.radius(unsure)[cells, ranks] + rest[cells, entries]
        else:
            radius = self.state.radius(slopes) + rest
        radius += slop(size + radius)
        low, high = np.maximum(x.low, x.centre - radius), np.minimum(x.high, x.centre + radius)
        return Form(x.terms, x.centre, x.error, low, high, size, x.defined)

    @staticmethod
    def line(x: Form, slope: Array, offset: Array, gap: Array, low: Array, high: Array) -> Gapped:
        """``offset + slope x ± gap``."""
        gain = np.abs(slope)
        size = gain * x.size + np.abs(offset) + gap
        error = up(gain * x.error + slop(size))
        return Form(slope * x.terms, offset + slope * x.centre, error, low, high, size, x.defined), gap

    def relu(self, x: Form) -> Gapped:
        return self.relu_on(self.tight(x, for_sign=x.centre.shape[1] > FEW))

    def relu_on(self, x: Form, given: Array | None = None) -> Gapped:
        """For any slope s in [0, 1], relu(x) - s x is between 0 and max(-s low, (1 - s) high). NaN is not ``given``."""
        under, over = np.maximum(-x.low, 0), np.maximum(x.high, 0)
        slope = np.fmin(over / (over + under), 1)
        slope = slope if given is None else np.where(np.isnan(given), slope, given)
        gap = np.maximum(slope * under, (1 - slope) * over) * (0.5 + 2.0**-50)
        return self.line(x, slope, gap, gap, np.maximum(x.low, 0), over)

    def function(self, x: Form, f: Function, parameter: float) -> Gapped:
        x = self.tight(x)
        (slope, below, above, least, most), samples = band_and_samples(f, parameter, x.low, x.high)
        if f is FUNCTIONS["sqrt"] or f is FUNCTIONS["power"]:
            self.steep = self.steep | (16 * x.low < x.high).any(axis=1)
        if f is FUNCTIONS["square"]:  # exact where it can be, so that 1 - sin² has a root
            far = np.maximum(-x.low, x.high)
            most = np.where(is_coarse(far), np.minimum(most, far * far), most)
        offset = below / 2 + above / 2
        gap = up(np.maximum(above - offset, offset - below))
        ripple = np.zeros_like(gap)
        if self.is_tube and samples is not None:
            found = self._by_parabola(x, parabola(f, samples, gap.shape))
            slope, offset, gap, ripple = np.where(found[2] < gap, found, [slope, offset, gap, ripple])
        y = self._with_ripple(self.line(x, slope, offset, gap + ripple, least, most)[0], ripple)
        small = gap * (gap <= _NEGLIGIBLE * (most - least) + 1e-11 * y.size)
        return y._replace(error=up(y.error + small), defined=x.defined & (gap < HUGE).all(axis=1)), gap - small

    def _by_parabola(self, x: Form, curve: Parabola) -> list[Array]:
        """The slope, offset, gap and ripple of a function on a tube."""
        slopes, rest = self.split(x)
        rest = up(rest + np.abs(x.centre - curve.middle))
        square = square_of_distance(self.state, slopes, rest)
        gain, shift = np.abs(curve.bend), curve.bend * square.middle
        gap = up(gain * square.gap + curve.room + slop(np.abs(curve.offset) + np.abs(shift)))
        return [curve.slope, curve.offset + shift, gap, up(gain * square.ripple) * (square.ripple != 0)]

    def product(self, x: Form, y: Form) -> Gapped:
        both, count = self.tight(joined([x, y])), x.centre.shape[1]
        x, y = both.part(slice(count)), both.part(slice(count, None))
        reach, ends = np.maximum(both.high - both.centre, both.centre - both.low), np.array([both.low, both.high])
        gap = up(reach[:, :count] * reach[:, count:])
        middle = ripple = np.zeros_like(gap)
        if not self.is_plain:
            rest = product_of_distances(self.state, *self.split(both), self.is_tube)
            whole = up(rest.gap + rest.ripple + np.abs(rest.middle) * 2.0**-50)
            below, above = np.fmin(gap, [whole - rest.middle, whole + rest.middle])
            middle, gap = above / 2 - below / 2, up(above / 2 + below / 2)
            middle, gap, ripple = np.where(rest.gap < gap, rest, [middle, gap, ripple])
        size = 2 * x.size * y.size + gap + np.abs(middle) + ripple
        error = up(np.abs(y.centre) * x.error + np.abs(x.centre) * y.error + slop(size))
        left, right = ends[:, None, :, :count], ends[:, :, count:]
        corners, exact = left * right, (is_coarse(left) & is_coarse(right)) | (left == 0) | (right == 0)
        room = slop(np.abs(corners)) * ~exact
        low, high = (corners - room).min(axis=(0, 1)), (corners + room).max(axis=(0, 1))
        terms = y.centre * x.terms + x.centre * y.terms
        return self._with_ripple(
            Form(terms, x.centre * y.centre + middle, error, low, high, size, both.defined), ripple
        ), gap

    def _with_ripple(self, x: Form, ripple: Array) -> Form:
        first, x = self.width, self.named(x, ripple)
        self.ripples += range(first, self.width)
        return x

    def ripple_and_rest(self, x: Form) -> tuple[Array, Array]:
        """The rest that `split` gives, in two parts."""
        sizes = np.abs(x.padded(self.width))
        ripple, sizes[self.ripples] = up(sizes[self.ripples].sum(axis=0), self.width), 0
        return ripple, up(sizes[self.rows :].sum(axis=0) + x.error, self.width)

    def comparison(self, x: Form, assumed: Array) -> tuple[Form, Array]:
        """1 where x >= 0, else 0; ``assumed`` is 1 or -1 in a case. Also the cells that contradict their case."""
        x = self.tight(x)
        known = np.where(x.low >= 0, 1, np.where(x.high < 0, -1, 0))
        side = np.where(known != 0, known, assumed)
        result = self.anywhere_in(1.0 * (side > 0), 1.0 * (side >= 0))
        return result._replace(defined=x.defined), x.defined & (known * assumed < 0).any(axis=1)

    def switch(self, choice: Form, first: Form, second: Form) -> Gapped:
        """The first where the choice is positive, else the second. What is not chosen may be undefined."""
        width, only_first, only_second = max(len(first.terms), len(second.terms)), choice.low > 0, choice.high <= 0

        def unless(replaced: Array, usual: Form, other: Form) -> Form:
            parts = zip((other.padded(width), *other[1:-1]), (usual.padded(width), *usual[1:-1]), strict=True)
            defined = choice.defined & (usual.defined | replaced.all(axis=1)) & (other.defined | ~replaced.any(axis=1))
            return Form._make([*(np.where(replaced, *pair) for pair in parts), defined])

        x = unless(only_second, first, second)
        if (only_first | only_second).all():
            return x, np.zeros(x.centre.shape)
        y = unless(only_first, second, first)
        size, low, high = x.size + y.size, np.minimum(x.low, y.low), np.maximum(x.high, y.high)
        error, far = up((x.error + y.error) / 2 + slop(size)), np.full_like(low, np.inf)
        half = self.tight(Form((x.terms - y.terms) / 2, (x.centre - y.centre) / 2, error, -far, far, size, x.defined))
        gap = np.where(only_first | only_second, 0, np.maximum(-half.low, half.high))
        middle = (x.terms + y.terms) / 2, (x.centre + y.centre) / 2
        return Form(*middle, error, low, high, size / 2 + gap, x.defined & y.defined), gap

    def merged(self, x: Form, most: int) -> Form:
        """With one new symbol for each value, in place of all earlier ones.

        Up to ``most`` in all, the symbols that the values share most are kept apart, under new names.
        """
        symbols, count = x.terms[self.rows :], x.centre.shape[1]
        sizes, terms = np.abs(symbols), x.terms[: self.rows]
        if not self.is_plain and 1 < count < most:
            shares = sizes / (sizes.sum(axis=0) + TINY)
            kept = np.argsort(shares.max(axis=2) - shares.sum(axis=2), axis=0, kind="stable")[: most - count, :, None]
            terms = np.concatenate([Form(terms, *x[1:]).padded(self.width), np.take_along_axis(symbols, kept, axis=0)])
            np.put_along_axis(sizes, kept, 0, axis=0)
            self.width = len(terms)
        gaps = sizes.sum(axis=0)
        return self.named(Form(terms, *x[1:]), up(gaps, self.width) * (gaps != 0))

    def as_state(self, x: Form) -> State:
        slopes, symbols = x.terms[: self.rows].transpose(1, 2, 0), x.terms[self.rows :]
        symbols = symbols[symbols.any(axis=(1, 2))].transpose(1, 2, 0)
        lone = (symbols != 0).sum(axis=1, keepdims=True) <= 1  # a symbol that one value has may as well be its box
        box = x.error + times(np.abs(slopes), self.state.loose) + absolute_sums(symbols * lone)
        generators = [slopes @ self.state.generators, (symbols * ~lone)[:, :, ~lone.all(axis=(0, 1))]]
        return State(x.centre, np.concatenate(generators, axis=2), up(box, self.width), x.low, x.high)
