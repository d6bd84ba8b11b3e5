"""Long horizons in legs.

Disturbances add factors at every step, and the search grows exponentially with them. A stable loop
forgets its past, though: a box around the states after a few steps is a fresh start with few factors.
Legs can only prove; a counterexample always comes from the whole horizon.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ._checking import Settings, check_directly, steps_of, trajectories
from ._loop import Loop
from ._requirement import Requirement
from ._results import Result, Route, Subject
from .networks.network import ReluNetwork
from .sets.hybrid import HybridZonotope, as_set
from .sets.regions import Box

_LEG_STEPS = (4, 6, 8, 12)
_DIRECT_WORK = 2 * 10**8
_LEG_WORK = 10**9
_INFLATION = 1.02

Legs = Sequence[tuple[int, Box]]


def obligations(loop: Loop, requirement: Requirement, legs: Legs) -> Iterator[Subject]:
    """For each leg, that it ends in its box and meets the requirement on the way; then the rest of the window.

    A window with no end has no rest: its last leg must end in the box from which it starts.
    """
    first, last = requirement.first, requirement.last
    for steps, box in legs:
        yield Subject(loop, Requirement("leg", "reached", (box,), steps, steps))
        if first < steps:
            yield Subject(loop, replace(requirement, first=first, last=steps - 1))
        first, last = max(first - steps, 0), last - steps
        loop = replace(loop, initial=as_set(box, "a leg's box"))
    if last < math.inf:
        yield Subject(loop, replace(requirement, first=first, last=last))


def check_route(loop: Loop, requirement: Requirement, legs: Legs, settings: Settings, work: float) -> Result | None:
    """Prove the requirement along ``legs``: by the search, with ``work`` for each part, then by the MILP if asked."""
    subjects = list(obligations(loop, requirement, legs))
    for confirming in (False,) if settings.solver is None else (False, True):
        results = []
        for subject in subjects:
            results.append(check_loop(*subject, settings if confirming else settings.attempt(work)))
            if not results[-1]:
                return None
    own = [
        result
        for result, subject in zip(results, subjects, strict=True)
        if subject.requirement.regions is requirement.regions
    ]
    margin = min(result.margin or 0.0 for result in own)
    proved = Result("holds", margin, "", margin_bounds=(margin, math.inf), proved_share=1.0)
    return settings.stamped(
        replace(proved, _subject=Subject(loop, requirement), _route=Route(tuple(legs), tuple(results)))
    )


def check_loop(loop: Loop, requirement: Requirement, settings: Settings) -> Result:
    return check(trajectories(loop, int(requirement.last)), requirement, settings)


def check(Z: HybridZonotope, requirement: Requirement, settings: Settings, accept_touching: bool = False) -> Result:
    """Decide a requirement on a finite window: in one piece where that is quick or legs fail."""
    loop = Z._origin.unrolled.loop if steps_of(Z) else None
    disturbed = loop is not None and isinstance(loop.controller, ReluNetwork) and (loop.disturbance or loop.noise)
    if (
        loop
        and disturbed
        and requirement.kind != "eventually"
        and requirement.last > 2 * _LEG_STEPS[0]
        and settings.effort != math.inf
    ):
        quick = settings.attempt(_DIRECT_WORK)
        result = check_directly(Z, requirement, quick, accept_touching)
        if result.verdict == "violated" or (settings.solver is None and quick.resources.seconds_left() > 0):
            return result
        for steps in (steps for steps in _LEG_STEPS if steps < requirement.last):
            legs = _legs(loop, int(requirement.last), steps, settings)
            if legs is None:
                break
            if proved := check_route(loop, requirement, legs, settings, _LEG_WORK):
                return proved
    return check_directly(Z, requirement, settings, accept_touching)


def _legs(loop: Loop, horizon: int, steps: int, settings: Settings) -> Legs | None:
    """Boxes around the states after every so many steps; None where they cost too much."""
    legs = []
    for _ in range((horizon - 1) // steps):
        bounds = trajectories(loop, steps).at(steps)._bounds(None, settings.resources.attempt(_LEG_WORK))
        if not bounds.exact:
            return None
        radius = _INFLATION * bounds.radius + 1e-6 * np.abs(bounds.center)
        radius[radius == 0] = 1e-6 * (radius.max() or 1)
        legs.append((steps, Box(bounds.center - radius, bounds.center + radius)))
        loop = replace(loop, initial=as_set(legs[-1][1], "a leg's box"))
    return legs
