"""Goal and safety requirements on reachable sets. Regions are closed, and a list of them is their union."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from . import _validate, reach
from ._checking import Settings, steps_of
from ._induction import check_for_all_time
from ._legs import check
from ._requirement import Requirement, window
from ._results import Result
from .errors import EmptySetError, InputError, UndecidedError
from .networks.network import ReluNetwork
from .sets.hybrid import HybridZonotope, SetLike, as_regions, as_set, members_of

__all__ = ["avoids", "eventually", "invariant", "reached", "stays"]

Reachable = HybridZonotope | Sequence[HybridZonotope]
Window = tuple[int, float] | None


def reached(
    R: Reachable,
    G: SetLike,
    step: int | None = None,
    *,
    method: str = "milp",
    solver: str | None = None,
    time_limit: float | None = None,
    workers: int | None = None,
    executor: Any = None,
    exact_margin: bool = False,
) -> Result:
    """Whether every trajectory is in ``G`` at ``step``.

    Parameters
    ----------
    R : HybridZonotope
        What `reach.stacked` or `reach.recursive` returned, or any set of stacked states.
    G : set or list of sets
    step : int, optional
        The last one by default.
    method : {"milp", "search"}
        Mixed-integer programs through CVXPY, or the compiled search, which is far faster.
    solver : str, optional
        The CVXPY name of the MILP solver; HiGHS by default.
    time_limit : float, optional
        Seconds, after which the verdict is "unknown".
    workers : int, optional
        The search's threads; by default, all cores.
    executor : concurrent.futures.Executor or Dask client, optional
        Runs parts of the search elsewhere.
    exact_margin : bool
        Go on until the margin is exact. Otherwise the search settles for a bound on large problems.
    """
    return _check("reached", R, G, "G", step, Settings.of(method, solver, time_limit, workers, executor, exact_margin))


def stays(
    R: Reachable,
    S: SetLike,
    steps: Window = None,
    *,
    method: str = "milp",
    solver: str | None = None,
    time_limit: float | None = None,
    workers: int | None = None,
    executor: Any = None,
    exact_margin: bool = False,
) -> Result:
    """Whether every trajectory is in ``S`` at each of the ``steps``: (first, last), by default all.

    A last step of ``math.inf`` asks for all time; `Result.invariant` then holds the induction.
    See `reached` for ``R``, ``method``, ``solver``, ``time_limit``, ``workers``, ``executor`` and ``exact_margin``.
    """
    return _check("stays", R, S, "S", steps, Settings.of(method, solver, time_limit, workers, executor, exact_margin))


def avoids(
    R: Reachable,
    U: SetLike,
    steps: Window = None,
    *,
    method: str = "milp",
    solver: str | None = None,
    time_limit: float | None = None,
    workers: int | None = None,
    executor: Any = None,
    exact_margin: bool = False,
) -> Result:
    """Whether no trajectory is in ``U`` at any of the ``steps``: (first, last), by default all.

    A last step of ``math.inf`` asks for all time.
    See `reached` for ``R``, ``method``, ``solver``, ``time_limit``, ``workers``, ``executor`` and ``exact_margin``.
    """
    return _check("avoids", R, U, "U", steps, Settings.of(method, solver, time_limit, workers, executor, exact_margin))


def eventually(
    R: Reachable,
    G: SetLike,
    steps: Window = None,
    *,
    method: str = "milp",
    solver: str | None = None,
    time_limit: float | None = None,
    workers: int | None = None,
    executor: Any = None,
    exact_margin: bool = False,
) -> Result:
    """Whether every trajectory is in ``G`` at one of the ``steps``, not necessarily the same one.

    See `reached` for ``R``, ``method``, ``solver``, ``time_limit``, ``workers``, ``executor`` and ``exact_margin``.
    """
    return _check(
        "eventually", R, G, "G", steps, Settings.of(method, solver, time_limit, workers, executor, exact_margin)
    )


def invariant(
    sys: Any,
    F: HybridZonotope | ReluNetwork,
    S: SetLike,
    period: int = 1,
    *,
    disturbance: SetLike | None = None,
    noise: SetLike | None = None,
    method: str = "milp",
    solver: str | None = None,
    time_limit: float | None = None,
    workers: int | None = None,
    executor: Any = None,
    exact_margin: bool = False,
) -> Result:
    """Whether the loop, started anywhere in the bounded set ``S``, is back in ``S`` after ``period`` steps.

    See `reach.stacked` for ``sys``, ``F``, ``disturbance`` and ``noise``, and `reached` for
    ``method``, ``solver``, ``time_limit``, ``workers``, ``executor`` and ``exact_margin``.
    """
    settings = Settings.of(method, solver, time_limit, workers, executor, exact_margin)
    steps = _validate.integer(period, "period", 1)
    try:
        R = reach.stacked(sys, F, as_set(S, "S"), steps, disturbance=disturbance, noise=noise, time_limit=time_limit)
    except UndecidedError as error:
        return settings.unknown(str(error))
    return _check("reached", R, S, "S", steps, settings)


def _check(kind: str, R: Reachable, region: SetLike, name: str, when: Any, settings: Settings) -> Result:
    Z = _stacked(R)
    steps = steps_of(Z)
    dim = members_of(region, name, Z.dim // len(steps) if steps else None)[0].dim
    if Z.dim % dim:
        raise InputError(
            f"{name} must have the dimension of R's states, which divides {Z.dim}, but has dimension {dim}"
        )
    first, last = window(kind, when, when, *((steps[0], steps[-1]) if steps else (0, Z.dim // dim - 1)))
    try:
        regions = tuple(as_regions(region, name, dim, settings.resources))
    except UndecidedError as error:
        return settings.unknown(str(error))
    if not regions:
        raise EmptySetError(f"{name} is empty; expected at least one point")
    requirement = Requirement(kind, kind, regions, first, last)
    if last < math.inf:
        return check(Z, requirement, settings)
    if not steps:
        raise InputError("steps may end at inf only where R comes from reach.stacked or reach.recursive")
    return check_for_all_time(Z._origin.unrolled.loop, requirement, settings)


def _stacked(R: Reachable) -> HybridZonotope:
    """The list that `reach.recursive` returns shares its factors, and so has trajectories too."""
    if isinstance(R, HybridZonotope):
        return R
    origins: list[Any] = [getattr(Z, "_origin", None) for Z in R] if isinstance(R, list | tuple) else []
    if not origins or any(
        o is None or o.unrolled is not origins[0].unrolled or o.steps != (i,) for i, o in enumerate(origins)
    ):
        raise InputError("R must be a HybridZonotope from reach.stacked, or the list from reach.recursive")
    Z = R[0].stack(*R[1:])
    Z._origin = origins[0]._replace(steps=tuple(range(len(origins))))
    return Z
