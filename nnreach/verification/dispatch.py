"""Which way a requirement goes: to induction, legs, falsification, the search or the MILP."""

from __future__ import annotations

import math
from dataclasses import replace

from ..backends.queries import Queries
from ..loop.loop import Loop
from ..search.scheduler import Resources
from ..sets.conditions import Condition, Finding, combined, worse
from . import induction, legs
from .outcome import Outcome
from .requirement import Requirement
from .verdicts import Checked, Settings, outcome_from

_DIRECT_WORK = 2 * 10**8
_VETO_WORK = 3 * 10**8


def decide_loop(loop: Loop, requirement: Requirement, settings: Settings, steps: int = 0) -> Outcome:
    """Decide a requirement on a loop; a counterexample runs on for ``steps`` where that is longer."""
    horizon = 0 if requirement.last == math.inf else max(int(requirement.last), steps)
    return decide(Checked.of(loop, horizon), requirement, settings)


def decide(checked: Checked, requirement: Requirement, settings: Settings, accept_touching: bool = False) -> Outcome:
    def in_one_piece(own: Settings) -> Outcome:
        finding = find(checked.queries, checked.condition(requirement), own)
        return outcome_from(finding, checked, requirement, own, accept_touching)

    loop = checked.loop
    if loop is not None and requirement.last == math.inf:
        return induction.for_all_time(loop, requirement, settings, decide_loop)
    if loop is not None and legs.may_help(loop, requirement, settings):
        quick = settings.attempt(_DIRECT_WORK)
        outcome = in_one_piece(quick)
        finished = quick.resources.seconds_left() > 0
        if settings.solver is None if finished else outcome.verdict == "violated":
            return outcome
        if not finished and (proved := legs.prove(loop, requirement, settings, decide_loop)):
            return proved
    return in_one_piece(settings)


def find(queries: Queries, condition: Condition, settings: Settings) -> Finding:
    """Prove or refute a condition on a set."""
    from ..backends.compiled import proving  # loads Numba

    recipe, solver, resources, effort = queries.recipe, settings.solver, settings.resources, settings.effort
    if not recipe.is_compiled:
        return queries.decide_on_matrices(condition, solver, resources, effort)
    if solver is None:
        return proving.decide(recipe, condition, resources, effort)
    sampled = proving.falsify(recipe, condition, resources)
    if sampled.violated and effort != math.inf:
        return sampled
    seen = sampled.witness.slack if sampled.witness else math.inf
    finding = queries.decide_on_matrices(condition, solver, resources, effort, seen)
    finding = replace(finding, witness=worse(finding.witness, sampled.witness))
    if finding.violated:
        return finding
    # A solver's tolerances can hide a narrow spike or amplified rounding, so the search may veto, though never approve.
    veto = Resources(None, workers=1, work_left=_VETO_WORK) if resources.seconds_left() > 0 else resources
    second = proving.decide(recipe, condition, veto)
    if second.violated:
        return Finding(witness=second.witness, exact=second.exact)
    if second.lower <= 0 and veto.seconds_left() > 0:
        return combined(finding, second)
    return replace(finding, witness=worse(finding.witness, second.witness))
