"""Decide a condition on a set's matrices, by the MILP or by the search for bare matrices."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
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
from .recipe import Recipe

Minimiser = Callable[[Any, Array, Sequence[range], Resources], Minimum | None]


def decide(
    recipe: Recipe, assembly: Assembly, condition: Condition, minimise: Minimiser, resources: Resources
) -> Finding:
    """Minimise the slack clause by clause, from the one that looks worst."""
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
    finding = Finding(math.inf, exact=True)
    for least_possible, options in sorted(clauses, key=lambda clause: clause[0]):
        if least_possible >= finding.lower > 0:
            break
        own = slice(options[0].start, options[-1].stop)
        shifted = [range(option.start - own.start, option.stop - own.start) for option in options]
        try:
            minimum = minimise(rows[own], offsets[own], shifted, resources)
        except UndecidedError as error:
            return combined(finding, Finding(least_possible, reason=str(error)))
        assert minimum is not None
        if minimum.factors is None:
            if finding.witness is not None:
                return Finding(witness=finding.witness, reason="the solver found the set both empty and not")
            return Finding(math.inf, exact=True)
        values = assembly.values_at(minimum.factors)
        witness = replay(recipe, condition, values, tolerance, tolerances.SOLVER_VERDICT)
        touching = minimum.value >= -2 * float(tolerance[own].max())
        found = Finding(minimum.value, witness, exact=True, touching=touching)
        if not touching and not found.violated:
            found = replace(found, reason="the solver's counterexample does not replay")
        finding = combined(finding, found)
        if finding.violated:
            return replace(finding, lower=-math.inf, exact=len(clauses) == 1)
    return finding
