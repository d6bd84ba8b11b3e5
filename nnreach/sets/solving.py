"""Decide a condition on a set's matrices, by the MILP or by the search for bare matrices."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from .. import tolerances
from .._validate import Array
from ..errors import UndecidedError
from ..search.scheduler import Resources
from .assembly import Assembly
from .bare import Minimum
from .conditions import Condition, Finding, combined, replay
from .proving import PROVED_SHARE
from .recipe import Recipe

Minimiser = Callable[[Any, Array, Sequence[range], Resources, float], Minimum | None]


def decide(
    recipe: Recipe,
    assembly: Assembly,
    condition: Condition,
    minimise: Minimiser,
    resources: Resources,
    seconds: float,
    seen: float,
) -> Finding:
    """Minimise the slack clause by clause, from the one that looks worst.

    After so many ``seconds`` it is enough that no slack is below a share of the least one ``seen``.
    """
    matrices = assembly.matrices
    H = condition.matrix(recipe.dim)
    rows, offsets = -H @ matrices.G, condition.limits - H @ matrices.c
    reach = abs(rows).sum(axis=1)
    sizes = np.abs(condition.limits) + abs(H) @ np.abs(matrices.c)
    tolerance = tolerances.SOLVER_VERDICT * reach + tolerances.VERDICT * sizes + np.finfo(float).tiny
    offsets = offsets - tolerance
    clauses = [
        (max(float(np.min((offsets - reach)[option])) for option in options), options)
        for options in condition.clause_options()
    ]
    patience = Resources(max(min(seconds, resources.seconds_left() / 2), 0))
    finding = Finding(math.inf, exact=True)
    for least_possible, options in sorted(clauses, key=lambda clause: clause[0]):
        if least_possible >= finding.lower > 0:
            break
        own = slice(options[0].start, options[-1].stop)
        shifted = [range(option.start - own.start, option.stop - own.start) for option in options]
        minimum = None
        with suppress(UndecidedError):
            minimum = minimise(rows[own], offsets[own], shifted, patience, math.inf)
        try:
            seen = min(seen, finding.witness.slack) if finding.witness else seen
            cutoff = max(PROVED_SHARE * seen if seen < math.inf else 0, float(tolerance[own].max()))
            if minimum is None and least_possible >= cutoff:
                minimum = Minimum(least_possible, None)
            minimum = minimum or minimise(rows[own], offsets[own], shifted, resources, cutoff)
        except UndecidedError as error:
            return combined(finding, Finding(least_possible, reason=str(error)))
        assert minimum is not None
        if minimum.value == math.inf and seen < math.inf:
            return Finding(witness=finding.witness, reason="the solver calls the set empty, but it has a point")
        found = Finding(minimum.value, exact=minimum.value == math.inf)
        if minimum.factors is not None:
            values = assembly.values_at(minimum.factors)
            witness = replay(recipe, condition, values, tolerance, tolerances.SOLVER_VERDICT)
            found = Finding(minimum.value, witness, True, touching=minimum.value >= -2 * float(tolerance[own].max()))
            if not found.touching and not found.violated:
                found = replace(found, reason="the solver's counterexample does not replay")
        finding = combined(finding, found)
        if finding.violated:
            return replace(finding, lower=-math.inf, exact=len(clauses) == 1)
    return finding
