"""Exact reachable sets of a plant under a ReLU controller, forward and backward."""

from __future__ import annotations

from typing import Any

import numpy as np

from . import _validate
from ._loop import Loop, Origin, Unrolled, closed_loop, controller_of, source_set
from .errors import DomainError, InputError, UndecidedError
from .networks.network import ReluNetwork
from .search.scheduler import Resources
from .sets import conditions
from .sets.hybrid import HybridZonotope, SetLike, as_regions, members_of
from .sets.queries import Queries
from .sets.recipe import Recipe
from .sets.regions import Region

__all__ = ["Trajectories", "backward", "output", "recursive", "stacked"]


class Trajectories(HybridZonotope):
    """The set of all trajectories ``[x0; ...; xk]``, as `stacked` returns it."""

    def __init__(self, unrolled: Unrolled) -> None:
        self._queries = Queries(unrolled.recipe(unrolled.states))
        self._origin = Origin(unrolled, tuple(range(len(unrolled.states))))

    @property
    def steps(self) -> int:
        """The horizon k."""
        return len(self._recipe.parts) - 1

    def at(self, step: int) -> HybridZonotope:
        """The states at ``step``. It keeps all factors, so its leaves are those of the whole horizon."""
        step = _validate.integer(step, "step", 0, self.steps)
        result = HybridZonotope._of(self._recipe.extended(parts=[self._recipe.parts[step]]))
        result._origin = self._origin._replace(steps=(step,))
        return result

    def inputs(self) -> HybridZonotope:
        """The set of the controller's outputs ``[u0; ...; u(k-1)]``."""
        if not self.steps:
            raise InputError("a horizon of 0 steps has no inputs")
        return self._derived(self._recipe.extended(parts=self._origin.unrolled.inputs))


def stacked(
    sys: Any,
    F: HybridZonotope | ReluNetwork,
    X0: SetLike,
    k: int,
    *,
    disturbance: SetLike | None = None,
    noise: SetLike | None = None,
    time_limit: float | None = None,
) -> Trajectories:
    """The set of all ``[x0; ...; xk]`` with ``x+ = A x + B f(x + v) + c + w`` (Corollary 3).

    Each step adds n + 4N continuous generators, N binary ones and n + 3N constraints for N neurons.

    Parameters
    ----------
    sys : plants.LTI or discrete control.StateSpace
    F : HybridZonotope or ReluNetwork
        The controller's graph, or the controller itself, which has no domain to leave.
    X0 : set or list of sets
        The initial states.
    k : int
        The number of steps.
    disturbance, noise : set, optional
        The sets from which w and v are chosen freely at each step.
    time_limit : float, optional
        Seconds for the check that the loop stays in the domain of ``F``.

    Raises
    ------
    DomainError
        Where a trajectory leaves the domain of ``F``, and so would be lost.
    """
    return Trajectories(_unrolled(closed_loop(sys, F, X0, k, disturbance, noise), F, k, time_limit))


def recursive(
    sys: Any,
    F: HybridZonotope | ReluNetwork,
    X0: SetLike,
    k: int,
    *,
    disturbance: SetLike | None = None,
    noise: SetLike | None = None,
    time_limit: float | None = None,
) -> list[HybridZonotope]:
    """The reachable sets ``[R0, ..., Rk]``, each made from the one before (Theorem 2).

    See `stacked` for ``sys``, ``F``, ``X0``, ``k``, ``disturbance``, ``noise`` and ``time_limit``.
    """
    unrolled = _unrolled(closed_loop(sys, F, X0, k, disturbance, noise), F, k, time_limit)
    return [_states_at(unrolled, step) for step in range(k + 1)]


def output(F: HybridZonotope | ReluNetwork, X: SetLike, *, time_limit: float | None = None) -> HybridZonotope:
    """The set of ``f(x)`` for x in ``X``, from the network ``F`` or its graph (Corollary 1).

    Raises `DomainError` where ``X`` is not inside the graph's domain; that check gets ``time_limit`` seconds.
    """
    controller, _ = controller_of(F)
    dim = controller.inputs if isinstance(controller, ReluNetwork) else members_of(X, "X")[0].dim
    if isinstance(controller, HybridZonotope) and controller.dim <= dim:
        raise InputError(f"F must have more dimensions than the {dim} of X, but has {controller.dim}")
    return _states_at(_unrolled(Loop(None, controller, source_set(X, "X", dim)), F, 1, time_limit), 1)


def backward(
    sys: Any,
    F: HybridZonotope | ReluNetwork,
    target: SetLike,
    k: int,
    *,
    within: SetLike,
    disturbance: SetLike | None = None,
    noise: SetLike | None = None,
    time_limit: float | None = None,
) -> HybridZonotope:
    """The states in ``within`` that are in ``target`` after ``k`` steps.

    With a ``disturbance`` or ``noise``, these are the states that get there *for some* sequence of
    them, not for all. The states in between need not be in ``within``. See `stacked` for ``sys``,
    ``F`` and ``time_limit``.
    """
    loop = closed_loop(sys, F, within, k, disturbance, noise, "within")
    dim = loop.initial.dim
    targets = members_of(target, "target", dim)
    unrolled = _unrolled(loop, F, k, time_limit)
    ends = HybridZonotope._of(unrolled.recipe([unrolled.states[0], unrolled.states[-1]]))
    starts = [ends.intersect(member, np.eye(dim, 2 * dim, dim))._recipe for member in targets]
    sets = [
        HybridZonotope._of(r.extended(parts=[r.parts[0] if len(r.parts) == 2 else r.mapped(np.eye(dim))]))
        for r in starts
    ]
    return sets[0].union(*sets[1:])


def _states_at(unrolled: Unrolled, step: int) -> HybridZonotope:
    result = HybridZonotope._of(unrolled.recipe([unrolled.states[step]], step))
    result._origin = Origin(unrolled, (step,))
    return result


def _unrolled(loop: Loop, F: HybridZonotope | ReluNetwork, k: int, time_limit: float | None) -> Unrolled:
    """Unroll the loop, and make sure that the domain of ``F`` drops none of its states."""
    unrolled, resources = Unrolled(loop, k), Resources(time_limit)
    if isinstance(F, ReluNetwork) or not k:
        return unrolled
    dim, (_, domain) = loop.initial.dim, controller_of(F)
    if domain is None:
        regions: list[Region] = [hull.polytope() for hull in F._queries.hulls(np.eye(dim, F.dim), resources)]
    else:
        regions = conditions.with_bridges(as_regions(domain, "F", dim, resources))
    if not regions:
        raise DomainError("F is empty")
    # Bare matrices lose what leaves the domain, so each step is checked before the next one is added.
    for steps in [range(k)] if domain is not None else [range(step, step + 1) for step in range(k)]:
        measured = [unrolled.measurements[step] for step in steps]
        recipe = Recipe(tuple(unrolled.blocks[: unrolled.measured_after[steps[-1]]]), tuple(measured))
        condition = conditions.inside(regions, range(0, dim * len(steps), dim))
        finding = Queries(recipe).decide(condition, None, resources)
        if finding.witness is not None and finding.witness.violates:
            points = finding.witness.point.reshape(-1, dim)
            step = next(
                s for s, x in zip(steps, points, strict=True) if not any(region.contains(x) for region in regions)
            )
            states = unrolled.signal(unrolled.states[: step + 1], finding.witness.values)
            raise DomainError(
                f"the loop leaves the domain of F at step {step}, where the controller reads "
                f"{points[step - steps[0]]}; build F over a larger domain, or pass the network itself",
                step,
                states,
            )
        if finding.lower <= 0 and not finding.touching:
            raise UndecidedError(f"could not show that the loop stays in the domain of F: {finding.reason}")
    return unrolled
