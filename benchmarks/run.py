"""Run problem files on one core beside the peers, and compare answers, times and memory.

Exits with 1 where two tools contradict each other.
"""

from __future__ import annotations

import argparse
import statistics
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from measuring import in_a_process
from unrolling import unrolled

import nnreach as nr

TOOLS = {"search": "search", "nnenum": "nnenum", "milp": "our MILP", "plain": "plain MILP"}
PIECE_TOLERANCE = 0.01  # slivers depend on each tool's tolerance
Row = dict[str, dict[str, Any]]


def by_nnenum(problem: nr.Problem, goal: nr.Requirement | None, options: argparse.Namespace) -> dict[str, Any]:
    weights, biases = unrolled(problem.plant, problem.controller, goal.first if goal else problem.steps)
    task: dict[str, Any] = {
        "layers": len(weights),
        "box": np.column_stack([problem.initial.lower, problem.initial.upper]),
    }
    task |= {f"W{i}": W for i, W in enumerate(weights)} | {f"b{i}": b for i, b in enumerate(biases)}
    task |= {"H": goal.regions[0].H, "h": goal.regions[0].h} if goal else {}
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder) / "task.npz", **task)
        return in_a_process("nnenum_worker.py", options.nnenum, path, options.time_limit, python=options.nnenum_python)


def rows_of(path: Path, options: argparse.Namespace) -> Iterator[tuple[str, Row]]:
    """The peers take undisturbed loops from a box, and of the requirements only a convex goal."""
    problem = nr.load_problem(path)
    plain = isinstance(problem.initial, nr.Box) and problem.disturbance is None and problem.noise is None
    requirements = {requirement.name: requirement for requirement in problem.requirements}
    for question in (":pieces", ":bounds", *requirements):
        asked = requirements.get(question)
        is_goal = plain and asked is not None and asked.kind == "reached" and len(asked.regions) == 1
        tools = ["search"] + (["milp"] * bool(asked) + ["plain"] * is_goal) * (not options.no_milp)
        row = {tool: in_a_process("worker.py", path, tool, question, options.time_limit) for tool in tools}
        if options.nnenum and (is_goal or (plain and question == ":pieces")):
            row["nnenum"] = by_nnenum(problem, asked, options)
        yield question, row


def certificate_row(path: Path, seconds: float) -> str:
    problem = nr.load_problem(path)
    certificate = problem.certificate(problem.verify(time_limit=seconds), time_limit=seconds)
    outcome = nr.check_certificate(certificate, problem)
    verdict = "accepted" if outcome else "rejected"
    return f"| {path.stem} | {len(certificate.data) / 1000:,.1f} | {outcome.seconds:.3f} | {verdict} |"


def agree(first: Any, second: Any) -> bool:
    if isinstance(first, int) and isinstance(second, int):
        return abs(first - second) <= PIECE_TOLERANCE * first
    return first == second or "unknown" in (first, second)


def cell(own: dict[str, Any] | None, search: dict[str, Any]) -> str:
    if own is None:
        return ""
    if own["answer"] == "unknown":
        return "no answer"
    compared = own is not search and search["answer"] != "unknown"
    ratio = f" ({own['seconds'] / search['seconds']:,.0f}×)" * compared
    other = f" **says {own['answer']}**" * (own["answer"] != search["answer"])
    return f"{own['seconds']:.3g} s{ratio}, {own['megabytes']:.0f} MB{other}"


def parser() -> argparse.ArgumentParser:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument(
        "paths", nargs="*", type=Path, help="folders or problem files (default: benchmarks/problems)"
    )
    arguments.add_argument("--nnenum", type=Path, metavar="CHECKOUT", help="also run this checkout of nnenum")
    arguments.add_argument("--nnenum-python", default=sys.executable, metavar="PYTHON", help="of nnenum's environment")
    arguments.add_argument("--certificates", action="store_true", help="instead, time the checking of certificates")
    arguments.add_argument("--no-milp", action="store_true", help="leave out both MILPs")
    arguments.add_argument("--time-limit", type=float, default=20, metavar="SECONDS", help="for each question and tool")
    return arguments


def main() -> int:
    options = parser().parse_args()
    given = options.paths or [Path(__file__).with_name("problems")]
    paths = [file for path in given for file in (sorted(path.glob("*.toml")) if path.is_dir() else [path])]
    if not paths:
        parser().error("there is no problem file in these folders")
    if options.certificates:
        print("| problem | size, kB | checking, s | outcome |\n|" + " --- |" * 4)
        for path in paths:
            print(certificate_row(path, options.time_limit), flush=True)
        return 0
    print("| problem | question | answer |", " | ".join(TOOLS.values()), "|\n|" + " --- |" * (3 + len(TOOLS)))
    ratios: dict[str, list[float]] = {}
    contradictions = 0
    for path in paths:
        for question, row in rows_of(path, options):
            search = row["search"]
            cells = [
                path.stem,
                question.removeprefix(":"),
                search["answer"],
                *(cell(row.get(t), search) for t in TOOLS),
            ]
            print("|", " | ".join(map(str, cells)), "|", flush=True)
            contradictions += not all(agree(a["answer"], b["answer"]) for a in row.values() for b in row.values())
            for tool, own in row.items():
                if tool != "search" and "unknown" not in (own["answer"], search["answer"]):
                    what = f"{TOOLS[tool]}, {'listing pieces' if question == ':pieces' else 'deciding'}"
                    ratios.setdefault(what, []).append(own["seconds"] / search["seconds"])
    print("\nThe search's lead where both answered:")
    for what, own_ratios in ratios.items():
        mean = statistics.geometric_mean(own_ratios)
        print(f"  {what}: {mean:,.0f}× in geometric mean, at least {min(own_ratios):,.0f}×")
    print(f"Contradictions: {contradictions}")
    return int(contradictions > 0)


if __name__ == "__main__":
    try:
        sys.exit(main())
    except nr.NNReachError as error:
        parser().error(str(error))
