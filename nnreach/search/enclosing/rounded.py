"""Arithmetic that knows its own rounding, so that what is exact stays exact."""

from __future__ import annotations

from ... import tolerances
from ..lanes import fused_exactly, inlined

UNIT = tolerances.UNIT_ROUNDOFF
LARGEST = 1e150  # a slot that may reach this has overflowed
TINY = 1e-200  # stands in for whatever underflows


@inlined
def sum_error(left: float, right: float) -> float:
    """What the float sum lacks (Knuth's two-sum)."""
    total = left + right
    moved = total - left
    return (left - (total - moved)) + (right - moved)


@inlined
def product_error(left: float, right: float) -> float:
    """A bound on the error of the float product."""
    if left == 0 or right == 0:
        return 0.0
    return abs(fused_exactly(left, right, -left * right)) if abs(left * right) > TINY else TINY


@inlined
def sum_down(left: float, right: float) -> float:
    total = left + right
    return total - 2 * UNIT * abs(total) if sum_error(left, right) < 0 else total


@inlined
def sum_up(left: float, right: float) -> float:
    return -sum_down(-left, -right)


@inlined
def product_down(left: float, right: float) -> float:
    product = left * right
    if product_error(left, right) == 0:
        return product
    lowered = product - 2 * UNIT * abs(product) - TINY
    return max(lowered, 0.0) if (left > 0) == (right > 0) else lowered


@inlined
def product_up(left: float, right: float) -> float:
    return -product_down(-left, right)


@inlined
def inflated(radius: float, operations: int) -> float:
    """An upper bound on a sum of non-negative terms that took so many operations."""
    return radius * (1 + (operations + 4) * UNIT) + TINY if radius != 0 else 0.0
