"""From what a method finds to a verdict."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..backends.queries import Queries, checked_method
from ..loop.loop import Loop
from ..loop.unrolling import Origin, Unrolled
from ..search.scheduler import Resources
from ..sets.conditions import Condition, Finding, Witness
from ..support.validate import frozen
from .outcome import Counterexample, Outcome, Subject
from .requirement import Requirement, condition_of, steps_in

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

    def unknown(self, reason: str) -> Outcome:
        return self.stamped(Outcome("unknown", None, "", reason=reason))

    def stamped(self, result: Outcome) -> Outcome:
        return replace(
            result, method="search" if self.solver is None else "milp", seconds=time.perf_counter() - self.started
        )


class Checked(NamedTuple):
    """A set on which a requirement is decided, and the loop behind it, if any."""

    queries: Queries
    origin: Origin | None

    @classmethod
    def of(cls, loop: Loop, steps: int) -> Checked:
        """The trajectories of a loop whose parts are already checked."""
        unrolled = Unrolled(loop, steps)
        return cls(Queries(unrolled.recipe(unrolled.shown)), Origin(unrolled, tuple(range(steps + 1))))

    @property
    def loop(self) -> Loop | None:
        """The loop, where the set's points list its states."""
        return self.origin.unrolled.loop if self.origin and self.origin.steps else None

    def condition(self, requirement: Requirement) -> Condition:
        """A set that is from no loop has its steps from 0 on."""
        first = self.origin.steps[0] if self.origin and self.origin.steps else 0
        return condition_of(
            requirement, [(step - first) * requirement.regions[0].dim for step in steps_in(requirement)]
        )


Decider = Callable[[Loop, Requirement, Settings], Outcome]


def outcome_from(
    finding: Finding, checked: Checked, requirement: Requirement, settings: Settings, accept_touching: bool
) -> Outcome:
    outcome = verdict_of(finding, accept_touching)
    if finding.witness is not None and finding.violated:
        condition = checked.condition(requirement)
        step = None if requirement.kind == "eventually" else requirement.first + _worst_test(condition, finding.witness)
        example = counterexample_of(finding.witness, checked.origin, requirement.regions[0].dim, step)
        outcome = replace(outcome, counterexample=example)
    return settings.stamped(replace(outcome, subject=Subject(checked.loop, requirement) if checked.loop else None))


def verdict_of(finding: Finding, accept_touching: bool) -> Outcome:
    """Only a finished proof gives "holds", and only a replayed witness "violated"."""
    witness = finding.witness
    upper = math.inf if witness is None else witness.slack
    known = Outcome("unknown", None, "", margin_bounds=(min(finding.lower, upper), upper), proved_share=finding.share)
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
    shown = unrolled.states if unrolled.loop.has_plant else unrolled.states[:1]
    states, inputs, disturbances, noise = (
        unrolled.values(blocks, witness.values)
        for blocks in (shown, *(unrolled.signals.get(name, []) for name in ("commands", "disturbance", "noise")))
    )
    assert states is not None
    return Counterexample(states, inputs, disturbances, noise, step if origin.steps else None, point)
