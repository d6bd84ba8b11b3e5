"""A bounded-variable dual simplex over a box of factors and a few cuts.

A *form* is ``f[0] + f[1] z1 + ... + f[p] zp``; points carry a leading 1, so a dot product evaluates
it. Only the factors that are off their bounds have tableau rows, so a pivot costs (cuts x factors)
whether the factors are few or many. Every bound that is returned is recomputed from non-negative
multipliers, and so holds however badly the pivots went.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .. import tolerances
from .lanes import Pointer, absolute_dot, absolute_sum, add_scaled, at, clear, dot, inlined, kernel, set_scaled
from .program import LANES

_FEASIBILITY, _PIVOT, _EMPTY = tolerances.SIMPLEX_FEASIBILITY, tolerances.SIMPLEX_PIVOT, tolerances.EMPTY
_SHORT_STEPS = 3  # factors that cross the box one by one before the rest cross together
_NUDGE = 1e-40  # makes zero gains unequal; with all of them tied the simplex would wander
_NEARLY = 1e-5  # a bound that misses by less may owe that to ill conditioning

CUTS, BASICS, SUPPORT, WORK, SOLVED = range(5)


class Region(NamedTuple):
    """The factors in ``centre +- radius`` at which every cut is at most zero, and the simplex's memory.

    There is one slot for each factor. A slot holds a factor that sits on a bound (its column) or a
    cut that is tight (-1 - its row), and ``freedom`` is the direction in which that may move.
    """

    factors: int
    width: int
    centre: Any
    radius: Any
    cuts: Any
    counts: Any  # indexed by CUTS, BASICS, SUPPORT, WORK, SOLVED
    point: Any  # the last maximiser; it is in the region where counts[SOLVED]
    holder: Any
    freedom: Any
    gain: Any  # of the objective, for each slot
    pivot_row: Any
    basic: Any
    tableau: Any
    support: Any  # the cuts that have multipliers
    multipliers: Any
    candidates: Any  # of the ratio test, with their costs and what they can relieve
    cheaper: Any
    costs: Any
    reliefs: Any


def new_region(factors: int, width: int, capacity: int) -> Region:
    """Memory for a region of up to ``capacity`` cuts."""
    rank = min(factors, capacity) + 2
    centre, radius, point, freedom, gain, pivot_row, multipliers, costs, reliefs = np.zeros((9, width + 8))
    holder, basic, support, counts, candidates, cheaper = np.zeros((6, width + 8), np.int64)
    cuts, tableau = np.empty(capacity * width), np.empty(rank * width)
    return Region(
        factors, width, centre, radius, cuts, counts, point, holder, freedom, gain, pivot_row, basic, tableau,
        support, multipliers, candidates, cheaper, costs, reliefs,
    )  # fmt: skip


@kernel
def reset_box(region: Region) -> None:
    region.centre[0] = 1.0
    for column in range(1, region.factors + 1):
        region.centre[column], region.radius[column] = 0.0, 1.0


@kernel
def copy_linear(region: Region, target: Pointer, sign: float, form: Pointer) -> None:
    """Copy ``sign * form`` without the columns that follow the factors."""
    set_scaled(target, sign, form, region.width)
    for column in range(region.factors + 1, region.width):
        target[column] = 0.0


@kernel
def add_cut(region: Region, sign: float, form: Pointer) -> None:
    """Keep the part of the region where ``sign * form <= 0``."""
    cut = at(region.cuts, region.counts[CUTS] * region.width)
    copy_linear(region, cut, sign, form)
    size = absolute_sum(cut, region.width)
    if size > 0:
        set_scaled(cut, 1 / size, cut, region.width)
    region.counts[CUTS] += 1


@inlined
def _start_at_best_corner(region: Region) -> float:
    for column in range(1, region.factors + 1):
        region.gain[column] += _NUDGE * (256 + (column * 157 & 255))
        direction = 1.0 if region.gain[column] >= 0 else -1.0
        region.point[column] = region.centre[column] + direction * region.radius[column]
        region.holder[column], region.freedom[column] = column, -direction
    region.point[0] = 1.0
    region.counts[BASICS] = 0
    return dot(region.gain, region.point, region.width)


@inlined
def _most_violated(region: Region) -> tuple[int, float]:
    """The cut (-1 - row) or the tableau row that is furthest out of bounds, and its signed excess."""
    worst, excess, cuts, point, width = 0, 0.0, region.cuts, region.point, region.width
    for row in range(region.counts[CUTS]):
        value = dot(at(cuts, row * LANES), point, LANES) if width == LANES else dot(at(cuts, row * width), point, width)
        worst, excess = (-1 - row, value) if value > excess else (worst, excess)
    for row in range(region.counts[BASICS]):
        column = region.basic[row]
        offset = region.point[column] - region.centre[column]
        beyond = abs(offset) - region.radius[column]
        if beyond > abs(excess):
            worst, excess = row, beyond if offset > 0 else -beyond
    return worst, excess


@inlined
def _express_in_slots(region: Region, violated: int) -> None:
    width = region.width
    if violated >= 0:
        set_scaled(region.pivot_row, 1.0, at(region.tableau, violated * width), width)
        return
    cut = at(region.cuts, (-1 - violated) * width)
    for slot in range(1, region.factors + 1):
        region.pivot_row[slot] = cut[region.holder[slot]] if region.holder[slot] > 0 else 0.0
    for row in range(region.counts[BASICS]):
        add_scaled(region.pivot_row, cut[region.basic[row]], at(region.tableau, row * width), width)


@inlined
def _move(region: Region, slot: int, step: float) -> float:
    """Move a slot's holder, and return the change of the objective."""
    if region.holder[slot] > 0:
        region.point[region.holder[slot]] += step
    for row in range(region.counts[BASICS]):
        region.point[region.basic[row]] += step * region.tableau[row * region.width + slot]
    return step * region.gain[slot]


@inlined
def _cheapest_slot(region: Region, side: float) -> int:
    """The slot that reduces the violation at the least loss, or 0."""
    best, best_loss, best_rate = 0, 1.0, 0.0
    pivot_row, freedom, gain = region.pivot_row, region.freedom, region.gain
    for slot in range(1, region.factors + 1):
        rate, loss = -side * pivot_row[slot] * freedom[slot], abs(gain[slot]) + 1e-200  # ties go to the larger pivot
        if (rate > _PIVOT) & (loss * best_rate < best_loss * rate):
            best, best_loss, best_rate = slot, loss, rate
    return best


@inlined
def _ratio_test(region: Region, side: float, excess: float) -> tuple[int, float, float]:
    """Let the factors that cost least cross the box, until one slot can mend the rest of the excess.

    Returns that slot (0 if there is none), the excess that is left and the change of the objective.
    """
    change = 0.0
    for _ in range(_SHORT_STEPS):
        slot = _cheapest_slot(region, side)
        if slot == 0 or region.holder[slot] < 0:
            return slot, excess, change
        step = 2 * region.radius[region.holder[slot]] * region.freedom[slot]
        if side * (excess + step * region.pivot_row[slot]) <= _FEASIBILITY:
            return slot, excess, change
        change += _move(region, slot, step)
        excess += step * region.pivot_row[slot]
        region.freedom[slot] = -region.freedom[slot]
    return _long_step(region, side, excess, change)


@kernel
def _long_step(region: Region, side: float, excess: float, change: float) -> tuple[int, float, float]:
    """The ratio test for many factors: like a weighted median, it discards half of them at a time."""
    slots, costs, reliefs = region.candidates, region.costs, region.reliefs
    holder, freedom, pivot_row, gain, radius = (
        region.holder,
        region.freedom,
        region.pivot_row,
        region.gain,
        region.radius,
    )
    count = 0
    for slot in range(1, region.factors + 1):
        slots[count] = slot
        count += -side * pivot_row[slot] * freedom[slot] > _PIVOT
    for index in range(count):
        slot = slots[index]
        costs[slot] = abs(gain[slot] / pivot_row[slot])
        reliefs[slot] = 2 * abs(pivot_row[slot]) * radius[holder[slot]] if holder[slot] > 0 else np.inf
    while count > 0:
        middle = count // 2
        trial, cheaper, dearer, relief = slots[middle], 0, 0, 0.0
        for index in range(count):
            slot = slots[index]
            is_cheaper = (costs[slot] < costs[trial]) | ((costs[slot] == costs[trial]) & (index < middle))
            region.cheaper[cheaper], slots[dearer] = slot, slot
            cheaper, dearer = cheaper + is_cheaper, dearer + ((not is_cheaper) & (index != middle))
            relief += reliefs[slot] if is_cheaper else 0.0
        if relief >= side * excess - _FEASIBILITY and cheaper > 0:
            for index in range(cheaper):
                slots[index] = region.cheaper[index]
            count = cheaper
            continue
        enters = relief + reliefs[trial] >= side * excess - _FEASIBILITY
        region.cheaper[cheaper] = trial
        for index in range(cheaper + (not enters)):
            slot = region.cheaper[index]
            change += _move(region, slot, 2 * radius[holder[slot]] * freedom[slot])
            excess -= side * reliefs[slot]
            freedom[slot] = -freedom[slot]
        if enters:
            return trial, excess, change
        count = dearer
    return 0, excess, change


@inlined
def _pivot(region: Region, slot: int, violated: int, side: float) -> None:
    """Give the slot to the violated cut or factor, which is now on its bound."""
    width, pivot_row, basics = region.width, region.pivot_row, region.counts[BASICS]
    inverse = 1 / pivot_row[slot]
    leaving = region.holder[slot]
    region.holder[slot], region.freedom[slot] = violated if violated < 0 else region.basic[violated], -side
    if violated >= 0:
        basics -= 1
        region.basic[violated] = region.basic[basics]
        set_scaled(at(region.tableau, violated * width), 1.0, at(region.tableau, basics * width), width)
    for row in range(basics + 1):
        target = at(region.tableau, row * width) if row < basics else region.gain
        factor = target[slot] * inverse
        add_scaled(target, -factor, pivot_row, width)
        target[slot] = factor
    if leaving > 0:
        set_scaled(at(region.tableau, basics * width), -inverse, pivot_row, width)
        region.tableau[basics * width + slot] = inverse
        region.basic[basics] = leaving
        basics += 1
    region.counts[BASICS] = basics


@inlined
def _gather_multipliers(region: Region, values: Pointer, sign: float) -> None:
    count = 0
    for slot in range(1, region.factors + 1):
        if region.holder[slot] < 0 and sign * values[slot] > 0:
            region.support[count], region.multipliers[count] = -1 - region.holder[slot], sign * values[slot]
            count += 1
    region.counts[SUPPORT] = count


@inlined
def _dual_bound(region: Region, residual: Pointer) -> float:
    """Subtract the weighted cuts from a form, and bound what is left over the box."""
    width = region.width
    for index in range(region.counts[SUPPORT]):
        add_scaled(residual, -region.multipliers[index], at(region.cuts, region.support[index] * width), width)
    return dot(residual, region.centre, width) + absolute_dot(residual, region.radius, width)


@kernel
def _proves_empty(region: Region, violated: int, side: float) -> bool:
    """Farkas: whether the pivot row's combination of cuts is positive on the whole box."""
    _gather_multipliers(region, region.pivot_row, -side)
    count = region.counts[SUPPORT]
    if violated < 0:
        region.support[count], region.multipliers[count] = -1 - violated, 1.0
        region.counts[SUPPORT] += 1
    weight = 0.0
    for index in range(region.counts[SUPPORT]):
        weight += region.multipliers[index]
    clear(region.pivot_row, region.width)
    return _dual_bound(region, region.pivot_row) < -_EMPTY * weight


@kernel
def maximise(region: Region, sign: float, form: Pointer, enough: float) -> float:
    """An upper bound on ``sign * form``: the maximum, or any bound up to ``enough``; -inf if empty.

    Invariant: no slot can move so as to raise the objective, so ``value`` is an upper bound.
    """
    copy_linear(region, region.gain, sign, form)
    value = _start_at_best_corner(region)
    region.counts[SOLVED] = 0
    feasibility = _FEASIBILITY
    for _ in range(50 + 10 * region.counts[CUTS]):
        if value <= enough:
            break
        region.counts[WORK] += (region.counts[CUTS] + 24) * region.width
        violated, excess = _most_violated(region)
        if abs(excess) <= feasibility:
            region.counts[SOLVED] = 1
            break
        side = 1.0 if excess > 0 else -1.0
        _express_in_slots(region, violated)
        slot, excess, change = _ratio_test(region, side, excess)
        value += change
        if slot == 0:
            if _proves_empty(region, violated, side):
                return -np.inf
            feasibility = 2 * abs(excess)  # neither mendable nor a contradiction: live with it
            continue
        value += _move(region, slot, -excess / region.pivot_row[slot])
        _pivot(region, slot, violated, side)
    _gather_multipliers(region, region.gain, 1.0)
    copy_linear(region, region.gain, sign, form)
    bound = _dual_bound(region, region.gain)
    if 0 < bound - enough < _NEARLY * absolute_sum(form, region.width) or (
        bound > enough and not region.counts[SOLVED]
    ):
        bound = _bound_by_one_cut(region, sign, form, bound)
    return bound if bound > -np.inf else np.nan  # overflow must not read as emptiness


@kernel
def _bound_by_one_cut(region: Region, sign: float, form: Pointer, bound: float) -> float:
    """Improve a bound where a cut runs along the form.

    Nearly parallel cuts can spoil the simplex's multipliers, and the same cut would then be made forever.
    """
    width, linear, residual = region.width, region.gain, region.pivot_row
    copy_linear(region, linear, sign, form)
    for row in range(region.counts[CUTS]):
        cut = at(region.cuts, row * width)
        multiplier = dot(linear, cut, width) / dot(cut, cut, width)
        if multiplier > 0:
            set_scaled(residual, 1.0, linear, width)
            add_scaled(residual, -multiplier, cut, width)
            candidate = dot(residual, region.centre, width) + absolute_dot(residual, region.radius, width)
            if candidate < bound:
                bound, region.counts[SUPPORT], region.support[0], region.multipliers[0] = candidate, 1, row, multiplier
    return bound
