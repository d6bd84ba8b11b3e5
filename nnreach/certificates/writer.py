"""Put a certificate together from results."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

import numpy as np

from ..backends.queries import Queries
from ..errors import CertificateError, InputError, UndecidedError
from ..loop.loop import Loop
from ..search.scheduler import Resources
from ..sets.recipe import Bare, Free, Recipe
from ..support.validate import Array
from ..support.version import __version__
from ..verification.dispatch import decide_loop
from ..verification.outcome import Counterexample, Outcome, Subject
from ..verification.specification import Specification, loop_of
from ..verification.verdicts import Settings
from . import checker, proofs, statement
from .certificate import Certificate

_SPARE_BITS = 100


def certificate_of(result: Outcome, time_limit: float | None) -> Certificate:
    subject = result.subject
    if subject is None:
        raise CertificateError(
            "only a requirement on a set that reach returned, or the containment of such a set's states or of a "
            "network's output set in boxes and polytopes, can be certified"
        )
    system = statement.system(subject.loop)
    entry = statement.requirement(subject.requirement) | _evidence(subject, result, system, Resources(time_limit))
    return _certificate("", subject.loop, system, [entry])


def certificate_for(problem: Specification, results: Mapping[str, Outcome], time_limit: float | None) -> Certificate:
    system, resources, entries = statement.system(loop_of(problem)), Resources(time_limit), []
    for requirement in problem.requirements:
        if requirement.name not in results:
            raise InputError(f"results must come from verify(), but has nothing for {requirement.name!r}")
        try:
            evidence = _evidence(Subject(loop_of(problem), requirement), results[requirement.name], system, resources)
        except CertificateError as error:
            evidence = {"verdict": "uncertified", "reason": str(error)}
        entries.append(statement.requirement(requirement) | evidence)
    return _certificate(problem.title, loop_of(problem), system, entries)


def _certificate(title: str, loop: Loop, system: dict[str, Any], entries: list[dict[str, Any]]) -> Certificate:
    document = {
        "format": checker.FORMAT,
        "version": checker.VERSION,
        "writer": f"nnreach {__version__}",
        "title": title,
    }
    document |= {"bits": _bits(loop, system, entries), "system": system, "requirements": entries}
    data = json.dumps(document, separators=(",", ":"), allow_nan=False).encode() + b"\n"
    if len(data) > checker.MOST_BYTES:
        raise CertificateError(f"the certificate takes {len(data):,} bytes, beyond the limit of {checker.MOST_BYTES:,}")
    return Certificate(data)


def _bits(loop: Loop, system: dict[str, Any], entries: list[dict[str, Any]]) -> int:
    """Enough fractional bits for the smallest units in the problem, and for rounding to grow by |A| each step."""
    sides = [side for entry in entries for region in entry.get("regions", ()) for side in region["h"]]
    sides += [
        side for member in system["initial"] for key in ("lower", "upper", "h", "c") for side in member.get(key, ())
    ]
    bits = _SPARE_BITS + max(0.0, -math.log2(min((abs(side) for side in sides if side), default=1)))
    lengths = [leg["steps"] for entry in entries for leg in entry.get("proof", {}).get("legs", ())]
    lengths += [entry.get("counterexample", {}).get("steps") or entry.get("last") or 0 for entry in entries]
    growth, gains = np.ones(loop.initial.dim), np.abs(system["plant"]["A"] if system["plant"] else 1.0)
    for _ in range(max(lengths) if system["plant"] else 0):
        growth = np.maximum(gains @ growth, growth)
        bits, growth = bits + math.log2(growth.max()), growth / growth.max()
    return min(math.ceil(bits), checker.MOST_BITS)


def _evidence(subject: Subject, result: Outcome, system: dict[str, Any], resources: Resources) -> dict[str, Any]:
    if subject.requirement.condition is not None or subject.requirement.between_samples:
        raise CertificateError(
            "certificates cover regions of the states at the samples, not conditions or between_samples"
        )
    if (
        result
        and (result.by_enclosures or (result.route and any(part.by_enclosures for part in result.route.results)))
        and subject.loop.draws
    ):
        result = decide_loop(*subject, Settings(None, resources, enclosing=False))  # a tree needs legs here
    if result.verdict == "violated" and result.counterexample is not None:
        evidence = {"verdict": "violated", "counterexample": _counterexample(subject, result.counterexample)}
        entry = statement.requirement(subject.requirement) | evidence
        try:
            checker.check_requirement(checker.System(system, _bits(subject.loop, system, [entry])), entry)
        except checker.Rejected as error:
            raise CertificateError(f"the counterexample does not survive exact arithmetic: {error}") from None
        return evidence
    if not result or result.within_tolerance:
        raise CertificateError(f"there is no proof to write: {result.reason}")
    try:
        return {"verdict": "holds", "proof": proofs.proof(subject, result, resources)}
    except UndecidedError as error:
        raise CertificateError(f"no proof was found: {error}") from None


def _counterexample(subject: Subject, example: Counterexample) -> dict[str, Any]:
    loop, requirement = subject
    steps = int(requirement.last) if example.step is None else example.step
    members = statement.members(loop.initial)
    starts = [_inside(member, example.states[0]) for member in members]
    member = min(range(len(members)), key=lambda index: starts[index][0])
    points = [starts[member][1]]
    for step in range(steps):
        for source, values in (
            (loop.draws.get("noise"), example.noise),
            (loop.draws.get("disturbance"), example.disturbances),
        ):
            if source is not None and values is not None:
                points.append(_inside(source, values[step])[1])
    return {"member": member, "steps": steps, "points": [point.tolist() for point in points]}


def _inside(source: Recipe, point: Array) -> tuple[float, Array]:
    """How far a point must move to be in a source exactly, and its values there."""
    block = source.only_block
    if isinstance(block, Bare):
        from scipy.optimize import lsq_linear

        generators = statement.generators_of(block)
        if not generators.size:
            return float(np.abs(point - block.matrices.c).max()), np.empty(0)
        size = np.where(generators.any(axis=1), np.abs(generators).max(axis=1), 1.0)
        fit = lsq_linear(
            generators / size[:, None], (point - block.matrices.c) / size, (-1, 1), method="bvls", tol=1e-14
        )
        return float(np.abs(fit.fun * size).max()), fit.x.clip(-1, 1)
    assert isinstance(block, Free)
    moved, rows = point.clip(block.box.lower, block.box.upper), list(zip(block.region.H, block.region.h, strict=True))
    centre = None
    for share in (0, *np.logspace(-15, -7, 5)):
        if share:
            centre = Queries(source).sample(64, np.random.default_rng(0)).mean(axis=0) if centre is None else centre
            moved = point + share * (centre - point)
        exact = [Fraction(value) for value in moved]
        if all(sum(Fraction(row[j]) * exact[j] for j in np.flatnonzero(row)) <= Fraction(side) for row, side in rows):
            return float(np.abs(moved - point).max()), moved
    return math.inf, point
