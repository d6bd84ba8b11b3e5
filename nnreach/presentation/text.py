"""Words and numbers for people, shared by the terminal, the figures and the report."""

from __future__ import annotations

import decimal
from collections.abc import Sequence

import numpy as np

from ..sets.regions import Intervals, Region
from ..verification.outcome import Verdict
from ..verification.requirement import Requirement

_MOST_TERMS = 12
SAMPLED = (
    "The plant was sampled with a zero-order hold: verdicts cover the sampling instants, not the time between them."
)


def margin(result: Verdict) -> str:
    """The margin, rounded down where it is a guarantee."""
    if result.margin is None:
        return "-"
    shown = (
        float(decimal.Context(prec=6, rounding=decimal.ROUND_FLOOR).create_decimal(result.margin))
        if result
        else result.margin
    )
    return f"{'' if result.exact else '≥ ' if result else '≤ '}{shown:.6g}"


def remark(result: Verdict) -> str:
    """What there is to say beyond the verdict and the margin."""
    if result.invariant is not None:
        entry, period = result.invariant.entry, result.invariant.period
        return f"by induction: in a box at step {entry}, and back in it every {period} steps"
    if result.counterexample is not None:
        return (
            "never in the region"
            if result.counterexample.step is None
            else f"fails at step {result.counterexample.step}"
        )
    lower, upper = result.margin_bounds
    known = f"; the margin is between {lower:.4g} and {upper:.4g}" * bool(np.isfinite([lower, upper]).all())
    share = "" if result.proved_share is None else f"; about {result.proved_share:.0%} of the initial set is proved"
    return f"{result.reason}{known}{share}" if result.verdict == "unknown" else result.reason


def _listed(parts: list[str], separator: str) -> str:
    return separator.join(parts[:_MOST_TERMS]) + f"{separator}… ({len(parts) - _MOST_TERMS} more)" * (
        len(parts) > _MOST_TERMS
    )


def region(regions: Region | Sequence[Region], names: Sequence[str], units: Sequence[str]) -> str:
    """A region, or a union of them, as inequalities on named states."""
    if not isinstance(regions, Region):
        return " or ".join(
            f"({region(member, names, units)})" if len(regions) > 1 else region(member, names, units)
            for member in regions
        )
    parts = []
    if isinstance(regions, Intervals):
        for name, unit, low, high in zip(names, units, regions.lower, regions.upper, strict=True):
            ends = f"{low:.10g} ≤ " * bool(low > -np.inf) + name + f" ≤ {high:.10g}" * bool(high < np.inf)
            parts += [] if ends == name else [f"{f'{name} = {low:.10g}' if low == high else ends} {unit}".strip()]
    else:
        for row, side in zip(regions.H, regions.h, strict=True):
            terms = [
                f"{'-' if w < 0 else '+'} {f'{abs(w):.10g} ' * bool(abs(w) != 1)}{name}"
                for w, name in zip(row, names, strict=True)
                if w
            ]
            parts.append(f"{_listed(terms, ' ').removeprefix('+ ') or 0} ≤ {side:.10g}")
    return _listed(parts, ", ") or "everywhere"


def demand(requirement: Requirement) -> str:
    """The kind and the steps, such as "stays, steps 0 to 5"."""
    return f"{requirement.kind}, {requirement.window}"
