"""Symbolic numbers, from which equations and traced functions build their graphs.

Sums and constant factors are kept as exact fractions and rounded once, when a node is made. So ``x / 3`` stays linear,
and no cancellation meets a rounded number.
"""

from __future__ import annotations

import math
import numbers
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property, reduce
from typing import Any

import numpy as np

from .. import limits
from ..errors import InputError
from ..support.validate import Array
from . import operations as table
from .graph import Node, affine, applied
from .operations import Operation

_BITS = 1200  # of an irrational constant, which puts its error below the range of floats
_MOST_BITS = 20_000
_LARGEST = Fraction(sys.float_info.max)
_IN_MPMATH = ("sin", "cos", "tan", "atan", "asin", "acos", "sinh", "cosh", "tanh", "exp", "log", "sqrt", "sigmoid")


@dataclass(frozen=True, eq=False)
class Scalar:
    """A constant plus multiples of nodes' entries. A truth value is 0 or 1, and says so with ``is_truth``."""

    terms: Mapping[tuple[Node, int], Fraction]
    constant: Fraction = Fraction(0)
    exact: bool = True
    is_truth: bool = False

    @cached_property
    def node(self) -> Node:
        return vector([self])


def scalar(value: Any) -> Scalar:
    if isinstance(value, Scalar):
        return value
    if not isinstance(value, numbers.Real | np.bool_) or not math.isfinite(value):
        raise InputError(f"expected a finite real number, but found {repr(value)[:40]}")
    return Scalar({}, Fraction(float(value)), is_truth=isinstance(value, bool | np.bool_))


def scalars_of(node: Node) -> list[Scalar]:
    return [Scalar({(node, index): Fraction(1)}) for index in range(node.size)]


def vector(values: Sequence[Scalar]) -> Node:
    matrices: dict[Node, Array] = {}
    exact = all(value.exact for value in values)

    def rounded(number: Fraction) -> float:
        nonlocal exact
        if abs(number) > _LARGEST or (exact and 0 < abs(number) < sys.float_info.min and float(number) != number):
            raise InputError("a constant is beyond the range of floating-point numbers")
        exact = exact and float(number) == number
        return float(number)

    for row, value in enumerate(values):
        for (node, column), weight in value.terms.items():
            if node not in matrices:
                matrices[node] = np.zeros((len(values), node.size))
            matrices[node][row, column] = rounded(weight)
    bias = np.array([rounded(value.constant) for value in values])
    terms = [(None if np.array_equal(m, np.eye(len(m))) else m, node) for node, m in matrices.items()]
    return (
        terms[0][1]
        if len(terms) == 1 and terms[0][0] is None and exact and not bias.any()
        else affine(terms, bias, exact)
    )


def _of(operation: Operation, *operands: Scalar, parameter: float = 0.0, label: str = "") -> Scalar:
    return scalars_of(applied(operation, *(each.node for each in operands), parameter=parameter, label=label))[0]


def _scaled(value: Scalar, factor: Fraction, exact: bool = True) -> Scalar:
    if max(factor.numerator.bit_length(), factor.denominator.bit_length()) > _MOST_BITS:
        raise InputError("a constant is beyond the range of floating-point numbers")
    terms = {key: weight * factor for key, weight in value.terms.items()}
    return Scalar(_needed(terms), value.constant * factor, value.exact and exact)


def _needed(terms: dict[tuple[Node, int], Fraction]) -> dict[tuple[Node, int], Fraction]:
    """A term that cancels is dropped only for an input: any other may be undefined."""
    return {key: weight for key, weight in terms.items() if weight or key[0].operation is not table.INPUT}


def add(left: Scalar, right: Scalar) -> Scalar:
    terms = dict(left.terms)
    for key, weight in right.terms.items():
        terms[key] = terms.get(key, 0) + weight
    return Scalar(_needed(terms), left.constant + right.constant, left.exact and right.exact)


def negative(value: Scalar) -> Scalar:
    return _scaled(value, Fraction(-1))


def subtract(left: Scalar, right: Scalar) -> Scalar:
    return add(left, negative(right))


def _factored(value: Scalar) -> tuple[Fraction, Scalar]:
    """A lone term without its weight, so that products that differ only by a factor share a node."""
    if len(value.terms) != 1 or value.constant or not any(value.terms.values()):
        return Fraction(1), value
    ((key, weight),) = value.terms.items()
    return weight, Scalar({key: Fraction(1)})


def multiply(left: Scalar, right: Scalar, label: str = "") -> Scalar:
    if not right.terms or not left.terms:
        factor, other = (left, right) if right.terms else (right, left)
        return _scaled(other, factor.constant, factor.exact)
    if left.is_truth or right.is_truth:
        return select(*((left, right) if left.is_truth else (right, left)), scalar(0), label)
    (first, one), (second, other) = _factored(left), _factored(right)
    same = (one.terms, one.constant) == (other.terms, other.constant)
    result = _of(table.SQUARE, one, label=label) if same else _of(table.PRODUCT, one, other, label=label)
    return _scaled(result, first * second, left.exact and right.exact)


def divide(left: Scalar, right: Scalar, label: str = "") -> Scalar:
    if right.terms:
        return multiply(left, _of(table.RECIPROCAL, right, label=label), label)
    if not right.constant:
        raise InputError("it divides by zero")
    return _scaled(left, 1 / right.constant, right.exact)


def _precisely(name: str, *arguments: Fraction) -> Scalar:
    import mpmath

    with mpmath.workprec(_BITS):
        value = getattr(mpmath, name)(*(mpmath.mpf(each.numerator) / each.denominator for each in arguments))
        if not isinstance(value, mpmath.mpf) or not abs(value) <= sys.float_info.max:
            raise InputError(
                f"{name}({', '.join(f'{float(each):g}' for each in arguments)}) is not a finite real number"
            )
        mantissa, exponent = value.man_exp if abs(value) > mpmath.mpf(2) ** -_BITS else (1, -_BITS)
        number = int(mpmath.sign(value)) * int(mantissa) * Fraction(2) ** int(exponent)
    return Scalar({}, number, exact=number in (0, 1) and all(each in (0, 1) for each in arguments))


def function(operation: Operation, value: Scalar, label: str = "") -> Scalar:
    if not value.terms and operation is table.RELU:
        return replace(value, constant=max(value.constant, Fraction(0)))
    if not value.terms and operation.name in _IN_MPMATH and abs(value.constant) <= _LARGEST:
        result = _precisely(operation.name, value.constant)
        return replace(result, exact=result.exact and value.exact)
    return _of(operation, value, label=label)


def power(base: Scalar, exponent: Scalar, label: str = "") -> Scalar:
    p = exponent.constant
    if exponent.terms:
        return function(table.EXP, multiply(exponent, function(table.LOG, base, label), label), label)
    if abs(p) > 1000:
        raise InputError("an exponent must be between -1000 and 1000")
    if p < 0:
        return divide(scalar(1), power(base, negative(exponent), label), label)
    whole = p.denominator == 1 and exponent.exact
    if not base.terms:
        size = p * max(base.constant.numerator.bit_length(), base.constant.denominator.bit_length())
        result = (
            Scalar({}, base.constant ** int(p))
            if whole and size < _MOST_BITS
            else _precisely("power", base.constant, p)
        )
        return replace(result, exact=result.exact and base.exact)
    if whole and p <= 2:
        return (add(scalar(1), _scaled(base, p)), base, multiply(base, base, label))[int(p)]
    if p == Fraction(1, 2):
        return _of(table.SQRT, base, label=label)
    operation = table.POWER if not whole else table.ODD_POWER if p % 2 else table.EVEN_POWER
    return _of(operation, base, parameter=float(p), label=label)


def maximum(left: Scalar, right: Scalar) -> Scalar:
    """With a constant as the base, the interval beside an enclosure knows the limit."""
    base, other = (left, right) if right.terms else (right, left)
    return add(base, function(table.RELU, subtract(other, base)))


def minimum(left: Scalar, right: Scalar) -> Scalar:
    return negative(maximum(negative(left), negative(right)))


def absolute(value: Scalar) -> Scalar:
    return add(function(table.RELU, value), function(table.RELU, negative(value)))


def clip(value: Scalar, low: Scalar, high: Scalar) -> Scalar:
    return minimum(maximum(value, low), high)


def at_least(left: Scalar, right: Scalar, label: str = "") -> Scalar:
    difference = subtract(left, right)
    if not difference.terms and (difference.exact or abs(difference.constant) > sys.float_info.min):
        return scalar(difference.constant >= 0)
    return replace(_of(table.NONNEGATIVE, difference, label=label), is_truth=True)


def truth(value: Scalar, label: str = "") -> Scalar:
    """As in Python, any number but zero is true."""
    return value if value.is_truth else negation(equal(value, scalar(0), label))


def negation(value: Scalar) -> Scalar:
    return replace(subtract(scalar(1), truth(value)), is_truth=True)


def select(choice: Scalar, first: Scalar, second: Scalar, label: str = "") -> Scalar:
    choice = truth(choice, label)
    if not choice.terms:
        return first if choice.constant else second
    return replace(_of(table.SELECT, choice, first, second, label=label), is_truth=first.is_truth and second.is_truth)


def both(left: Scalar, right: Scalar) -> Scalar:
    return select(left, truth(right), scalar(False))


def either(left: Scalar, right: Scalar) -> Scalar:
    return select(left, scalar(True), truth(right))


def equal(left: Scalar, right: Scalar, label: str = "") -> Scalar:
    return both(at_least(left, right, label), at_least(right, left, label))


def sign(value: Scalar, label: str = "") -> Scalar:
    return subtract(at_least(value, scalar(0), label), at_least(scalar(0), value, label))


def argmax(values: Sequence[Scalar], label: str = "") -> Scalar:
    """The first value that no later one exceeds."""
    limits.require_at_most(len(values), limits.CHOICES, "the number of values of an argmax")
    index = scalar(len(values) - 1)
    for number in reversed(range(len(values) - 1)):
        wins = reduce(both, (at_least(values[number], later, label) for later in values[number + 1 :]))
        index = select(wins, scalar(number), index, label)
    return index


def hypot(left: Scalar, right: Scalar, label: str = "") -> Scalar:
    return function(table.SQRT, add(multiply(left, left, label), multiply(right, right, label)), label)


def atan2(y: Scalar, x: Scalar, label: str = "") -> Scalar:
    """By the half angle, which has no pole but at the origin."""
    half = function(table.ATAN, divide(y, add(hypot(x, y, label), absolute(x)), label), label)
    angle, pi = add(half, half), _precisely("acos", Fraction(-1))
    behind = subtract(select(at_least(y, scalar(0), label), pi, negative(pi)), angle)
    return select(at_least(x, scalar(0), label), angle, behind, label)


def undefined(label: str) -> Scalar:
    return _of(table.SQRT, scalar(-1), label=label)
