"""``nnreach verify``."""

from __future__ import annotations

import math
import sys
from argparse import Namespace
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from ..api.checking import check_certificate
from ..api.problem import Problem
from ..api.problem_file import load_problem
from ..api.result import Result
from ..errors import CertificateError, InputError, UndecidedError
from ..model.sets import Box
from ..presentation import text
from ..search.scheduler import Resources
from ..support.printable import printable
from ..support.progress import progress_bar
from ..verification.outcome import Share
from .common import check_outputs, computing, print_json, print_table, save_figure, say
from .status import HOLDS, UNKNOWN, VIOLATED

_MOST_STATES = 12
_LEAST_SECONDS = 0.5  # for the evidence of verdicts that were reached in time


def run(options: Namespace) -> int:
    problem = load_problem(options.problem)
    check_outputs(problem.files, certificate=options.certificate, report=options.report, plot=options.plot)
    with computing(options) as keywords, progress_bar("Verifying") as progress:
        clock = Resources(options.time_limit)
        results = problem.verify(
            **keywords, time_limit=options.time_limit, exact_margin=options.exact_margin, progress=progress
        )
    finite = {each.name for each in problem.requirements if each.last < math.inf}
    violated = {name: result for name, result in results.items() if result.verdict == "violated" and name in finite}

    def seconds() -> float:
        return max(clock.seconds_left(), _LEAST_SECONDS)

    shares = {
        name: result.violating_share(time_limit=min(60, seconds()))
        for name, result in violated.items()
        if options.share
    }
    if options.json:
        print_json(_as_json(problem, results, shares))
    else:
        print_results(problem, results, shares)
    sys.stdout.flush()
    uncertified: Mapping[str, str] = {}
    if options.certificate:
        try:
            certificate = problem.certificate(results, time_limit=seconds())
        except CertificateError as error:
            uncertified, options.certificate = dict.fromkeys(results, str(error)), None
        else:
            certificate.save(options.certificate)
            uncertified = certificate.uncertified
            if not (uncertified or options.no_check) and (fault := _fault(options.certificate, problem, seconds())):
                uncertified = dict.fromkeys(results, fault)
    for name, reason in uncertified.items():
        print(printable(f"nnreach: {name!r} is not certified: {reason}"), file=sys.stderr)
    if options.report:
        problem.write_report(options.report, results, options.certificate)
    if options.plot:
        from ..presentation.figures import starts_figure

        parts = {f"starts that violate {name}": _failing_starts(result) for name, result in violated.items()}
        parts = {title + " (one found)" * isinstance(part, Box): part for title, part in parts.items()}
        save_figure(starts_figure(problem, parts, "C3", min(60, seconds())), options.plot)
    for name in filter(None, () if options.json else (options.certificate, options.report, options.plot)):
        say(f"Wrote {name}")
    verdicts = {result.verdict for result in results.values()}
    return VIOLATED if "violated" in verdicts else UNKNOWN if "unknown" in verdicts or uncertified else HOLDS


def _fault(path: str, problem: Problem, seconds: float) -> str:
    """Why a certificate is not accepted, if it is not."""
    try:
        check = check_certificate(path, problem, time_limit=seconds)
    except UndecidedError:
        return "the file is written, but the time limit ended its check; run nnreach check on it"
    faults = [line for line in check.text.splitlines() if line.startswith("NOT ")]
    return "" if check else f"the checker rejects the file. {' '.join(faults)}"


def _failing_starts(result: Result) -> Any:
    """All of them where the loop is exact, and else the counterexample's."""
    try:
        return result.violating_set()
    except InputError:
        assert result.counterexample is not None
        return Box(result.counterexample.states[0], result.counterexample.states[0])


def print_results(problem: Problem, results: Mapping[str, Result], shares: Mapping[str, Share]) -> None:
    say(problem.title)
    rows = [
        (each.name, text.demand(each), result.verdict, text.margin(result), text.remark(result, each))
        for each, result in zip(problem.requirements, results.values(), strict=True)
    ]
    print_table(("requirement", "asks", "verdict", "margin", "remark"), rows, numbers=[3], verdicts=2)

    def state(values: Any) -> str:
        named = [f"{n} = {v:.8g} {u}".strip() for n, v, u in zip(problem.names, values, problem.units, strict=True)]
        return ", ".join(named[:_MOST_STATES]) + ", ..." * (len(named) > _MOST_STATES)

    for name, result in results.items():
        if example := result.counterexample:
            say()
            disturbed = " (--json has its w and v)" if problem.disturbance or problem.noise else ""
            say(f"Counterexample to {name!r}{disturbed}:")
            if example.parameters or example.varying:
                values = [f"{key} = {value:.8g}" for key, value in example.parameters.items()]
                say(f"  with {', '.join([*values, *(f'{key} as --json gives it' for key in example.varying)])}")
            for step in dict.fromkeys([0, example.step or 0]):
                say(f"  step {step}: {state(example.states[step])}")
        if name in shares:
            say(f"  {shares[name]} of the initial set violates it")
        if result.invariant:
            say()
            say(f"The box for {name!r}: {text.invariant_box(result.invariant.set, problem)}")
    if problem.sampled:
        say(text.coverage(problem))


def _as_json(problem: Problem, results: Mapping[str, Result], shares: Mapping[str, Share]) -> dict[str, Any]:
    entries = []
    for requirement, (name, result) in zip(problem.requirements, results.items(), strict=True):
        example, invariant = result.counterexample, result.invariant
        fields = ("verdict", "margin", "exact", "margin_bounds", "reason", "proved_share", "method", "seconds")
        entries.append(
            {"name": name, "kind": requirement.kind, "steps": [requirement.first, requirement.last]}
            | {"condition": requirement.condition, "between_samples": requirement.between_samples}
            | {field: getattr(result, field) for field in fields}
            | {
                "counterexample": example
                and {
                    key: getattr(example, key)
                    for key in ("states", "inputs", "disturbances", "noise", "step", "parameters", "varying", "time")
                },
                "invariant": invariant
                and {
                    "lower": invariant.set.lower,
                    "upper": invariant.set.upper,
                    "entry": invariant.entry,
                    "period": invariant.period,
                },
                "violating_share": asdict(shares[name]) if name in shares else None,
            }
        )
    return {
        "title": problem.title,
        "names": problem.names,
        "units": problem.units,
        "sampled": problem.sampled,
        "requirements": entries,
    }
