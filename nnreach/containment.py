"""Whether one set is inside another."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ._checking import Settings, counterexample_of, steps_of, verdict_of
from ._legs import check as check_requirement
from ._requirement import Requirement
from ._results import Counterexample, Result
from .errors import LimitError, UndecidedError
from .sets import conditions, operations
from .sets.conditions import Finding
from .sets.embedding import embeds
from .sets.hybrid import HybridZonotope, SetLike, as_regions, as_set, members_of
from .sets.regions import Polytope, Region

__all__ = ["check"]

_PROBES = 64


def check(
    inner: SetLike,
    outer: SetLike,
    *,
    method: str = "milp",
    solver: str | None = None,
    time_limit: float | None = None,
    workers: int | None = None,
    executor: Any = None,
    exact_margin: bool = False,
) -> Result:
    """Whether the bounded set ``inner`` lies in ``outer``; where not, `Result.witness` is a point outside.

    ``outer`` may be any set. Unless it is stated as boxes and polytopes, the facets of its leaves are
    worked out. Beyond six dimensions a sufficient test takes their place, and may leave the verdict
    "unknown". Where ``inner`` touches a boundary without crossing it, as a set in itself does, the
    verdict is "holds" with `Result.within_tolerance` set.

    See `goal.reached` for ``method``, ``solver``, ``time_limit``, ``workers``, ``executor`` and ``exact_margin``.
    """
    settings = Settings.of(method, solver, time_limit, workers, executor, exact_margin)
    Z = as_set(inner, "inner", members_of(outer, "outer")[0].dim)
    try:
        if any(_is_same(Z, member) for member in members_of(outer, "outer")):
            return settings.stamped(verdict_of(Finding(touching=True), accept_touching=True))
        regions = as_regions(outer, "outer", Z.dim, settings.resources)
    except LimitError as error:
        return _without_facets(Z, as_set(outer, "outer"), settings, str(error))
    except UndecidedError as error:
        return settings.unknown(str(error))
    stated = all(isinstance(m, Region) or operations.stated_regions(m._recipe) for m in members_of(outer, "outer"))
    nothing = Polytope(np.zeros((1, Z.dim)), [-1.0])
    steps = steps_of(Z)
    if stated and steps and len(steps) == 1:
        return check_requirement(
            Z, Requirement("containment", "reached", tuple(regions), steps[0], steps[0]), settings, True
        )
    condition = conditions.inside(conditions.with_bridges(regions or [nothing]), [0])
    finding = Z._queries.decide(condition, settings.solver, settings.resources, settings.effort)
    if not stated and finding.witness is not None:  # computed facets are good to the tolerance, not to rounding
        finding = replace(finding, witness=replace(finding.witness, outside=False))
    result = verdict_of(finding, accept_touching=True)
    if finding.witness is not None and finding.violated:
        result = replace(result, counterexample=counterexample_of(finding.witness, Z._origin, Z.dim, None))
    return settings.stamped(result)


def _is_same(inner: HybridZonotope, outer: Any) -> bool:
    """Whether two sets are one by construction, whatever their size."""
    if not isinstance(outer, HybridZonotope):
        return False
    first, second = inner._recipe, outer._recipe
    if first.blocks == second.blocks and len(first.parts) == len(second.parts):
        return all(mine is theirs for mine, theirs in zip(first.parts, second.parts, strict=True))
    if (first.has_network and second.has_network) or first.full_sizes != second.full_sizes:
        return False
    return not any((mine != theirs).sum() for mine, theirs in zip(inner._matrices, outer._matrices, strict=True))


def _without_facets(inner: HybridZonotope, outer: HybridZonotope, settings: Settings, why: str) -> Result:
    """Fit each inner leaf into one outer leaf, and probe those that do not fit for a point outside."""
    resources, random = settings.resources, np.random.default_rng(0)

    def seconds() -> float:
        return max(resources.seconds_left(), 0)

    try:
        hosts = [leaf._matrices for leaf in outer.leaves(time_limit=seconds())]
        leaves = inner.leaves(time_limit=seconds())
        unfitted = [leaf for leaf in leaves if not any(embeds(leaf._matrices, host, resources) for host in hosts)]
        if not unfitted:
            fitted = verdict_of(Finding(touching=True), accept_touching=True)
            return settings.stamped(replace(fitted, reason="holds within tolerance: the margin is not known"))
        units = np.where((spreads := inner._queries.sizes()[0]) > 0, spreads, 1.0)
        for index in random.integers(len(unfitted), size=_PROBES):
            point = unfitted[index]._piece.maximisers(random.normal(size=(1, inner.dim)) / units)[0]
            if not outer.contains(point, time_limit=seconds()):
                example = Counterexample(point[None], None, None, None, None, point)
                return settings.stamped(
                    Result("violated", None, "", margin_bounds=(-math.inf, 0.0), counterexample=example)
                )
    except UndecidedError as error:
        return settings.unknown(str(error))
    return settings.unknown(f"no point outside was found, and the outer set's facets are out of reach: {why}")
