"""Run a method on a condition, and turn what it finds into a verdict."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ._loop import Loop, Origin, Unrolled
from ._requirement import Requirement
from ._results import Counterexample, Result, Subject
from ._validate import frozen
from .reach import Trajectories
from .search.scheduler import Resources
from .sets.conditions import Condition, Finding, Witness
from .sets.hybrid import HybridZonotope
from .sets.queries import checked_method

TOO_CLOSE = "the margin is within the numerical tolerance: the set touches the region's boundary, or nearly"


@dataclass(frozen=True)
class Settings:
    """How to decide: by the MILP on ``solver``, or by the search where that is None."""

    solver: str | None
    resources: Resources
    effort: float | None = None
    started: float = 0.0

    @classmethod
    def of(
        cls,
        method: str,
        solver: str | None,
        time_limit: float | None,
        workers: int | None,
        executor: Any,
        exact_margin: bool,
        progress: Callable[[float], None] | None = None,
        effort: float | None = None,
    ) -> Settings:
        name = checked_method(method, solver)
        return cls(
            name,
            Resources(time_limit, workers, executor, progress),
            math.inf if exact_margin else effort,
            time.perf_counter(),
        )

    def attempt(self, work: float) -> Settings:
        """A try by the search, with a limit on its work."""
        return Settings(None, self.resources.attempt(work), None, self.started)

    def unknown(self, reason: str) -> Result:
        return self.stamped(Result("unknown", None, "", reason=reason))

    def stamped(self, result: Result) -> Result:
        return replace(
            result, method="search" if self.solver is None else "milp", seconds=time.perf_counter() - self.started
        )


def steps_of(Z: HybridZonotope) -> tuple[int, ...] | None:
    """The steps of a loop whose states a set's points list."""
    return None if Z._origin is None else Z._origin.steps


def check_directly(
    Z: HybridZonotope, requirement: Requirement, settings: Settings, accept_touching: bool = False
) -> Result:
    """Decide a requirement on a finite window in one piece; a set that is from no loop has its steps from 0 on."""
    dim, own_steps = requirement.regions[0].dim, steps_of(Z)
    first = own_steps[0] if own_steps else 0
    condition = requirement._condition([(step - first) * dim for step in requirement._steps])
    finding = Z._queries.decide(condition, settings.solver, settings.resources, settings.effort)
    result = verdict_of(finding, accept_touching)
    if finding.witness is not None and finding.violated:
        step = None if requirement.kind == "eventually" else requirement.first + _worst_test(condition, finding.witness)
        result = replace(result, counterexample=counterexample_of(finding.witness, Z._origin, dim, step))
    subject = Subject(Z._origin.unrolled.loop, requirement) if own_steps else None
    return settings.stamped(replace(result, _subject=subject))


def trajectories(loop: Loop, steps: int) -> Trajectories:
    """The stacked set of a loop whose parts are already checked."""
    return Trajectories(Unrolled(loop, steps))


def verdict_of(finding: Finding, accept_touching: bool) -> Result:
    """Only a finished proof gives "holds", and only a replayed witness "violated"."""
    witness = finding.witness
    upper = math.inf if witness is None else witness.slack
    known = Result("unknown", None, "", margin_bounds=(min(finding.lower, upper), upper), proved_share=finding.share)
    if witness is not None and witness.violates:
        return replace(known, verdict="violated", margin=witness.slack, exact=finding.exact, proved_share=None)
    if finding.lower > 0 and upper > 0 and not finding.reason:
        return replace(known, verdict="holds", margin=min(finding.lower, upper), exact=finding.exact, proved_share=1.0)
    if accept_touching and finding.touching and not finding.reason and not (witness is not None and witness.outside):
        reason = "holds within tolerance: the inner set touches the outer one's boundary"
        return replace(known, verdict="holds", margin=0.0, within_tolerance=True, reason=reason)
    return replace(known, reason=finding.reason or TOO_CLOSE, proved_share=finding.share if finding.reason else None)


def _worst_test(condition: Condition, witness: Witness) -> int:
    """Which of the window's steps has the least slack."""
    options = np.minimum.reduceat(condition.row_slacks(witness.point), condition.options[:-1])
    clauses = np.maximum.reduceat(options, condition.clauses[:-1])
    return int(clauses.reshape(len(condition.tests), -1).min(axis=1).argmin())


def counterexample_of(witness: Witness, origin: Origin | None, dim: int, step: int | None) -> Counterexample:
    point = frozen(witness.point)
    if origin is None:
        return Counterexample(point.reshape(-1, dim), None, None, None, step, point)
    unrolled = origin.unrolled
    shown = unrolled.states if unrolled.loop.plant else unrolled.states[:1]
    states, inputs, disturbances, noise = (
        unrolled.signal(signal, witness.values)
        for signal in (shown, unrolled.inputs, unrolled.disturbances, unrolled.noise)
    )
    assert states is not None
    return Counterexample(states, inputs, disturbances, noise, step if origin.steps else None, point)
