"""Decide a requirement on any loop by enclosures, in rounds of searching and falsifying."""

from __future__ import annotations

import decimal
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from ..errors import UndecidedError
from ..loop.loop import Loop
from ..loop.taping import Member, Tested, members_of_loop
from ..plants import names_of
from ..search import clock
from ..search.enclosing.jobs import Cell, Failure, Found, Question, Shortcut
from ..search.enclosing.statuses import Status
from ..search.scheduler import Resources, explore
from ..search.threads import one_thread
from ..sets.conditions import Finding, row_norms
from .falsification import Falsifier, Violation
from .outcome import Outcome
from .requirement import Requirement, logic_of, tested_regions, watched
from .reuse import find_shortcut
from .verdicts import Settings, verdict_of

_FIRST_WORK, _FIRST_RUNS, _MOST_RUNS = 4 * 10**8, 256, 2**16
_GROWTH = 4
_FALSIFYING_FRACTION, _LEAST_SECONDS = 0.15, 0.5
_AFTERWORK = 2 * 10**9  # once a cell is beyond proof, for a counterexample and for the share that can be proved
_AFTERDEPTH = 10
_MOST_FAILED_REPLAYS = 8
MOST_KEPT = 20_000  # proved cells, for a certificate; its writer finds any others again
_NAMED_STATES = 6
_SHOWN_DIGITS = decimal.Context(6, decimal.ROUND_FLOOR)  # so that a margin is not overstated in print either
Reuse = Callable[[Member, list[Cell], float, Resources], Shortcut | None]


@dataclass
class Collector:
    falsifier: Falsifier
    margin: float = math.inf
    violation: Violation | None = None
    failures: list[Failure] = field(default_factory=list)
    last_open: Failure | None = None
    cover: list[Cell] = field(default_factory=list)
    work: int = 0
    pause: float = 0
    replays: int = 0
    error: str = ""

    def aim(self) -> float:
        return _AFTERDEPTH if self.failures else math.inf

    def add(self, found: Found) -> None:
        if found.failures and not self.failures:
            self.pause = min(self.pause, self.work + _AFTERWORK)
        self.margin, self.last_open = min(self.margin, found.margin), found.last_open or self.last_open
        self.failures += found.failures
        self.cover += found.proved[: max(MOST_KEPT - len(self.cover), 0)]
        self.work += found.work
        for point in found.suspects:
            if self.violation is None and self.replays < _MOST_FAILED_REPLAYS:
                self.violation, self.replays = self.falsifier.confirm(point), self.replays + 1
        if self.replays >= _MOST_FAILED_REPLAYS and self.pause <= _FIRST_WORK:
            self.pause = 0  # the suspects may be just outside a polytope, so let simulation look inside it

    def is_decided(self) -> bool:
        return self.violation is not None or self.work > self.pause


def posed(observed: Requirement, level: float = 0.0) -> tuple[Question, Tested]:
    """That the slack of a requirement on what a loop observes is at least the ``level``."""
    tested = Tested.of(tested_regions(observed), logic_of(observed))
    last, avoids = int(observed.last), observed.kind == "avoids"
    if observed.kind == "total":
        return Question(last, last), tested._replace(summed_from=observed.first, level=level)
    if avoids and np.any((norms := row_norms(tested.H)) != 1):  # its slacks are distances
        tested = tested._replace(scales=1 / norms)
    tested = tested._replace(level=-level if avoids else level)
    return Question(observed.first, last, observed.kind == "eventually", avoids), tested


def decide_by_enclosures(loop: Loop, requirement: Requirement, settings: Settings, horizon: int) -> Outcome:
    observing, observed = watched(loop, requirement)
    question, tested = posed(observed)
    try:
        members = members_of_loop(observing, question, tested, settings.resources)
    except UndecidedError as error:
        return replace(verdict_of(Finding(reason=str(error), share=0.0), False), by_enclosures=True)
    findings: list[Finding] = []
    covers: list[list[Cell]] = []
    for member in members:
        if findings and settings.resources.seconds_left() <= 0:
            findings.append(Finding(reason=str(settings.resources.out_of_time()), share=0.0))
            covers.append([])
            continue
        collector = Collector(Falsifier(observing, observed, member, horizon, settings.resources))
        reuse = partial(find_shortcut, observing, tested)
        remaining = searched(member, member.job.roots, collector, settings.resources, reuse)
        if violation := collector.violation:
            outcome = verdict_of(Finding(witness=violation.witness), False)
            bounds = (-math.inf, violation.upper)
            return replace(outcome, counterexample=violation.example, margin_bounds=bounds, by_enclosures=True)
        findings.append(_finding(loop, member, collector, remaining, settings.resources))
        covers.append(collector.cover)
    share = float(np.mean([finding.share or 0.0 for finding in findings]))
    reason = next((finding.reason for finding in findings if finding.reason), "")
    lower = float(_SHOWN_DIGITS.create_decimal_from_float(float(min(finding.lower for finding in findings))))
    outcome = verdict_of(Finding(lower, reason=reason, share=share, closed=lower == 0), False)
    return replace(outcome, by_enclosures=True, covers=tuple(covers))


def _share_of(cells: list[Cell]) -> float:
    return sum(0.5**cell.depth for cell in cells)


def searched(
    member: Member, cells: list[Cell], collector: Collector, resources: Resources, reuse: Reuse | None = None
) -> list[Cell]:
    """Returns the cells that are still open. ``reuse`` is asked for a shortcut once some cells are proved."""
    job, work, runs, credit = member.job, _FIRST_WORK, _FIRST_RUNS, 0.0
    try:
        while True:
            was_stuck, collector.replays = bool(collector.failures), 0
            collector.pause = collector.work + (min(work, _AFTERWORK) if was_stuck else work)
            began, left = clock.now(), _share_of(cells)
            cells = explore(job, cells, collector, resources)
            credit += _FALSIFYING_FRACTION * (clock.now() - began)
            resisting = [*cells, *(failure.cell for failure in collector.failures)]
            if collector.violation or not resisting or resources.seconds_left() <= 0:
                return cells
            # Simulation waits where the next round should end the proof. The first finds the most, so it waits least.
            growth, is_smooth = 1 if runs == _FIRST_RUNS else _GROWTH, not (collector.failures or collector.replays)
            is_nearly_done = _share_of(cells) < growth * (left - _share_of(cells))
            if reuse is not None and collector.cover and is_smooth:
                job, reuse = job.varied(shortcut=reuse(member, collector.cover, collector.work, resources)), None
                is_nearly_done = is_nearly_done or job.shortcut is not None
            if is_nearly_done and is_smooth:
                work *= growth
                continue
            if credit > 0 or collector.failures:
                began, seconds = clock.now(), max(credit, _LEAST_SECONDS) if collector.failures else credit
                sampled = [*resisting, *member.job.roots * (1 + len(resisting) // 2)]
                with one_thread():
                    collector.violation = collector.falsifier.search(sampled, runs, seconds)
                credit -= clock.now() - began
            if collector.violation or (collector.failures and runs >= _MOST_RUNS // _GROWTH**2):
                return cells
            work, runs = work * _GROWTH, min(runs * _GROWTH, _MOST_RUNS)
    except UndecidedError as error:
        if resources.seconds_left() > 0:
            collector.error = str(error)
        return cells


def _finding(loop: Loop, member: Member, collector: Collector, left: list[Cell], resources: Resources) -> Finding:
    resisting = [*left, *(failure.cell for failure in collector.failures)]
    if not resisting:
        return Finding(collector.margin, share=1.0)
    root, job = member.job.roots[0], member.job
    points = np.random.default_rng(0).uniform(root.lower, root.upper, (4096, job.factors))
    points = points[np.all(points @ job.rows.T <= job.sides, axis=1)]
    is_open = np.zeros(len(points), bool)
    for cell in resisting:
        is_open |= np.all((cell.lower <= points) & (points <= cell.upper), axis=1)
    causes = []
    if collector.error or not collector.failures:
        causes.append(collector.error or str(resources.out_of_time()))
    if failure := next(iter(collector.failures), collector.last_open):
        causes.append(cause_of(member, failure))
    share = float(1 - is_open.mean()) if len(points) else 0.0
    reason = "; ".join([*causes, _whereabouts(loop, member, resisting), _advice(loop, collector)])
    return Finding(reason=reason, share=min(share, 1 - 1 / 4096))


def _advice(loop: Loop, collector: Collector) -> str:
    """What the user could change."""
    failure = next(iter(collector.failures), collector.last_open)
    if failure is not None and failure.status == Status.UNDEFINED and failure.undefined is not None:
        return "keep its argument in range, as in sqrt(max(x, 0)), or leave out the starts that take it beyond"
    if not collector.failures:
        return "allow more time or workers, or try fewer steps, a smaller initial set or a looser requirement"
    if collector.failures[0].status in (Status.NO_FLOW, Status.UNDEFINED):
        return "simulate from there, and if runs escape, end the window before that step"
    narrower = ", or narrower ranges for what is drawn at each step" if loop.draws else ""
    return f"more time will not help, so try a slightly looser requirement{narrower}"


def cause_of(member: Member, failure: Failure) -> str:
    _, status, step, undefined = failure
    if status == Status.UNDEFINED and undefined is not None:
        node = member.job.writer.nodes[undefined]
        return f"{node.label or node.operation.name} may be undefined or overflow at step {step}"
    if status == Status.NO_FLOW:
        return f"no flow was found after step {step}: the solution may escape to infinity, or oscillate too fast"
    if status == Status.UNDEFINED:
        return f"the enclosure overflows at step {step}"
    return f"the enclosure is too wide at step {step}"


def _whereabouts(loop: Loop, member: Member, cells: list[Cell]) -> str:
    lower, upper = np.min([cell.lower for cell in cells], axis=0), np.max([cell.upper for cell in cells], axis=0)
    centre = np.concatenate(member.runs((lower / 2 + upper / 2)[:, None]))[:, 0]
    count = member.start.generators.shape[1]
    radius = np.append(np.abs(member.start.generators) @ (upper - lower)[:count], (upper - lower)[count:]) / 2
    names = [f"x{index + 1 - loop.states}" for index in range(len(centre))]
    if loop.plant is not None:
        plant = names_of(loop.plant)
        names = [*plant.states, *[""] * (len(member.start.centre) - loop.states), *plant.unknown]
    spans = [
        f"{c - r:.6g} ≤ {name} ≤ {c + r:.6g}" for name, c, r in zip(names, centre, radius, strict=True) if r and name
    ]
    listed = ", ".join(spans if len(spans) <= _NAMED_STATES else [*spans[:_NAMED_STATES], "..."])
    return f"what is not proved starts within {listed}" if spans else "the initial set is one point"
