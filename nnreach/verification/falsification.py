"""Look for a counterexample by simulation, and replay it with bounded error."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..graph.evaluation import Instant
from ..loop.loop import Loop
from ..loop.simulation import Runs, Sample, box_of, filled_samples, random_runs, samples
from ..loop.taping import Member
from ..search.enclosing import memory as names
from ..search.enclosing import run as status
from ..search.enclosing.jobs import MOST_FINENESS, Draws, Part
from ..search.enclosing.stopping import stoppably
from ..search.scheduler import Resources
from ..sets.conditions import Witness
from ..support.validate import Array, frozen
from .outcome import Counterexample
from .requirement import Requirement, slacks
from .verdicts import named_counterexample

_GENERATIONS = 6
_PARENTS = 16
_BATCH_NUMBERS = 2**19
_REPLAYS = 3
_PROBE, _STRIDES = 1e-6, 0.5 ** np.arange(12)  # of the initial set's widths


class Attempt(NamedTuple):
    """Runs from one part of the initial set, with their factors."""

    factors: Array
    draws: dict[str, Array]

    def chosen(self, which: Any) -> Attempt:
        return Attempt(self.factors[:, which], {name: own[..., which] for name, own in self.draws.items()})


class Violation(NamedTuple):
    witness: Witness
    example: Counterexample


class Falsifier:
    """``loop`` observes what the requirement's regions are on. A counterexample runs on for ``horizon`` steps."""

    def __init__(
        self, loop: Loop, requirement: Requirement, member: Member, horizon: int, resources: Resources
    ) -> None:
        self._loop, self._requirement, self._member, self._resources = loop, requirement, member, resources
        self._last, self._horizon = int(requirement.last), max(horizon, int(requirement.last))
        self._between = requirement.first if requirement.between_samples else math.inf
        self._random = np.random.default_rng(0)

    def _runs(self, attempt: Attempt) -> Runs:
        return Runs(*self._member.runs(attempt.factors), attempt.draws)

    def _drawn(self, factors: Array) -> Attempt:
        return Attempt(factors, random_runs(self._loop, factors.T, self._horizon, self._random).draws)

    def _course(self, own: Iterable[Sample]) -> tuple[Array, Array]:
        """The slack of each run, and the time at which it has it."""
        requirement, once = self._requirement, self._requirement.kind == "eventually"
        best: Any = None
        for step, values, instants in own:
            if self._resources.seconds_left() <= 0 and values["state"].shape[1] > 1:
                raise self._resources.out_of_time()
            moments = [Instant(0.0, values), *instants * (step < self._last)] * (
                requirement.first <= step <= self._last
            )
            if moments:
                found = slacks(requirement, np.array([moment.values["observed"].T for moment in moments]))
                found = np.nan_to_num(
                    -found if once else found, nan=-np.inf if once else np.inf, posinf=np.inf, neginf=-np.inf
                )
                now = found.min(axis=0), step + np.array([moment.share for moment in moments])[found.argmin(axis=0)]
                best = now if best is None else np.where(now[0] < best[0], now, best)
        return -best[0] if once else best[0], best[1]

    def _slacks(self, attempt: Attempt, anywhere: bool = False) -> Array:
        job = self._member.job
        with np.errstate(invalid="ignore"):
            found = self._course(samples(self._loop, self._runs(attempt), self._last, self._between, 1e-4))[0]
        return np.where(anywhere | np.all(job.rows @ attempt.factors <= job.sides[:, None], axis=0), found, np.inf)

    def search(self, parts: Sequence[Part], count: int, seconds: float) -> Violation | None:
        """Sample the parts that resist proof, then descend from the worst runs and breed them.

        No new batch starts after ``seconds``.
        """
        patience = Resources(seconds)
        random, boxes = self._random, np.array([[part.lower, part.upper] for part in parts])
        drawn = sum(source.dim for source in self._loop.draws.values()) * (self._horizon + 1)
        batch = max(8 * _PARENTS, min(count, _BATCH_NUMBERS // (drawn + self._loop.step.neurons + 8)))
        best, least = self._drawn(boxes[0, 0][:, None]).chosen([]), np.empty(0)
        for round_ in range(-(count // batch or 1), _GENERATIONS):
            size = batch if round_ < 0 else min(batch, max(count // 8, 8 * _PARENTS))
            if round_ < 0:
                lower, upper = boxes[random.integers(len(boxes), size=size)].transpose(1, 2, 0)
                shares = random.random(lower.shape)
                shares[:, ::8] = shares[:, ::8].round()
                attempt = self._drawn(np.clip(lower + shares * (upper - lower), lower, upper))
            else:
                attempt = self._offspring(best, size) if round_ % 2 else self._downhill(best, size)
            draws = {name: np.concatenate([best.draws[name], own], axis=2) for name, own in attempt.draws.items()}
            least = np.append(least, self._slacks(attempt))
            order = np.argsort(least)[:_PARENTS]
            best, least = Attempt(np.hstack([best.factors, attempt.factors]), draws).chosen(order), least[order]
            if least[0] < 0 or patience.seconds_left() <= 0:
                break
        replays = (self.replay(best.chosen([index])) for index in range(_REPLAYS) if least[index] <= 0)
        return next(filter(None, replays), None)

    def _offspring(self, parents: Attempt, count: int) -> Attempt:
        """Moves of every size, since a failure may be a wide valley or a thin spike; and new draws for some stretch."""
        random, root = self._random, self._member.job.roots[0]
        children = parents.chosen((random.random(count) ** 2 * parents.factors.shape[1]).astype(int))
        moves = random.normal(size=children.factors.shape) * 10 ** random.uniform(-5, 0.3, count)
        moved = (children.factors.T + moves.T * (root.upper - root.lower)).clip(root.lower, root.upper)
        fresh, steps = self._drawn(moved.T), np.arange(self._horizon + 1)[:, None, None]
        ends = random.integers(self._last + 1, size=count)
        changed = (steps <= ends) & (steps > ends - (self._last + 2) ** random.random(count))
        return Attempt(
            fresh.factors, {name: np.where(changed, own, children.draws[name]) for name, own in fresh.draws.items()}
        )

    def _downhill(self, parents: Attempt, count: int) -> Attempt:
        """From the worst few runs, steps of every length against the slack's gradient, and towards that corner."""
        root, factors = self._member.job.roots[0], len(parents.factors)
        if not 0 < factors < count:
            return self._offspring(parents, count)
        widths = (root.upper - root.lower)[:, None]
        few = min(max(count // (2 * len(_STRIDES)), 1), parents.factors.shape[1], count // (factors + 1))
        starts = parents.factors[:, :few, None]
        inward = np.where(starts > (root.lower[:, None] + widths / 2)[..., None], -1.0, 1.0)
        probes = starts + _PROBE * inward * widths[..., None] * np.eye(factors, factors + 1)[:, None]
        probed = parents.chosen(np.arange(few).repeat(factors + 1))._replace(factors=probes.reshape(factors, -1))
        slacks = self._slacks(probed, anywhere=True).reshape(few, -1).T
        with np.errstate(all="ignore"):
            slopes = np.nan_to_num(slacks[:-1] - slacks[-1], posinf=0, neginf=0)[..., None] * inward
            ways = [np.sign(slopes), np.nan_to_num(slopes / np.abs(slopes).max(axis=0))]
        moved = starts - widths[..., None] * np.concatenate([way * _STRIDES for way in ways], axis=2)
        children = parents.chosen(np.arange(few).repeat(moved.shape[2]))
        return children._replace(factors=moved.reshape(factors, -1).clip(root.lower[:, None], root.upper[:, None]))

    def confirm(self, factors: Array) -> Violation | None:
        """Replay a point that the search suspects, with the middle of each draw where that is in its set."""
        job, attempt = self._member.job, self._drawn(factors[:, None])
        excess = job.rows @ factors - job.sides
        if np.any(excess > 0):
            return None
        for name, source in self._loop.draws.items():
            if (box := box_of(source)) is not None:
                attempt.draws[name][:] = box.center[:, None]
        return self.replay(attempt)

    def replay(self, attempt: Attempt) -> Violation | None:
        """Enclose one run. It is a counterexample only if the whole enclosure is."""
        job, factors = self._member.job, attempt.factors[:, 0]
        drawn = np.hstack([np.empty((self._horizon + 1, 0)), *(own[..., 0] for own in attempt.draws.values())])
        draws = Draws(drawn, np.empty((drawn.shape[1], 0)), np.tile([-np.inf, np.inf], (drawn.shape[1], 1)))
        for fineness in range(2, MOST_FINENESS + 1, 2) if job.tape.flowing else [0]:

            def enclosed(stop: Any, fineness: int = fineness) -> tuple[int, Any]:
                memory = job.memory(stop, draws)
                return job.examine(memory, job.point(factors, fineness), proving=False), memory.results

            outcome, results = stoppably(enclosed, self._resources)
            lower, upper = results[names.LOWER], results[names.UPPER]
            whole = outcome == status.FINISHED or not job.question.once
            if whole and (upper < 0 or (upper == 0 and job.question.avoids)):
                return self._violation(
                    attempt, lower if outcome == status.FINISHED else -math.inf, upper, results[names.TIME]
                )
            if lower > 0 or outcome == status.STOPPED or (outcome != status.FINISHED and fineness > 6):
                break
        return None

    def _violation(self, attempt: Attempt, lower: float, upper: float, time: float) -> Violation:
        loop, runs, requirement = self._loop, self._runs(attempt), self._requirement
        course = filled_samples(loop, runs, self._horizon, self._between)
        with np.errstate(invalid="ignore"):
            (slack,), (when,) = self._course(course)
        slack, when = (max(slack, lower), when) if -math.inf < slack <= upper else (upper, time)
        states, inputs = (np.array([sample.values[name][:, 0] for sample in course]) for name in ("state", "inputs"))
        rows = self._horizon + (requirement.condition is not None)
        signals = {name: frozen(own[: None if name == "varying" else rows, :, 0]) for name, own in runs.draws.items()}
        signals |= {"inputs": frozen(inputs[:rows]), "parameters": runs.parameters.T}
        point = frozen(states[:, : loop.states].ravel() if loop.has_plant else states[1, : loop.states])
        shown = states if loop.has_plant else frozen(states[:1, loop.states :])
        example = named_counterexample(
            loop, shown, signals, None if requirement.kind == "eventually" else float(when), point
        )
        return Violation(Witness({}, point, float(slack), 0.0, True, True), example)
