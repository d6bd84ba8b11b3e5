"""``nnreach simulate``."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

import numpy as np

from .. import limits
from ..api.problem import Problem
from ..api.problem_file import load_problem
from ..loop.loop import Loop
from ..loop.simulation import Runs, box_of, courses, random_runs, samples, spread_points
from ..plants import names_of
from ..presentation import text
from ..support import validate
from ..support.validate import Array
from ..verification.courses import least_slacks, slack_course
from ..verification.specification import loop_of
from .common import check_outputs, print_json, print_table, save_figure, say
from .status import HOLDS

_MOST_NUMBERS = 10**7


def _runs(loop: Loop, count: int, steps: int, seed: int) -> Runs:
    """The first is from the middle of every range."""
    random = np.random.default_rng(seed)
    runs = random_runs(loop, spread_points(loop.initial, count, random), steps, random)
    sources = [(loop.initial, runs.starts), (loop.parameters, runs.parameters)]
    for source, values in [*sources, *((own, runs.draws[name]) for name, own in loop.draws.items())]:
        if source is not None and (box := box_of(source)) is not None:
            values[..., 0] = box.center
    return runs


def run(options: Namespace) -> int:
    problem = load_problem(options.problem)
    check_outputs(problem.files, plot=options.plot)
    loop, steps, count = loop_of(problem), problem.steps, validate.integer(options.runs, "--runs", 1)
    limits.require_at_most(count * (steps + 1) * problem.plant.n, _MOST_NUMBERS, "the number of runs x steps x states")
    runs = _runs(loop, count, steps, validate.integer(options.seed, "--seed"))
    course = [sample.values for sample in samples(loop, runs, steps)]
    states, inputs = (np.array([values[name] for values in course]).transpose(2, 0, 1) for name in ("state", "inputs"))
    states = states[..., : problem.plant.n]
    slacks = [least_slacks(each, *slack_course(loop, each, runs, steps)) for each in problem.requirements]
    seen = [
        {
            "name": each.name,
            "sampled_margin": float(np.fmin.reduce(own)),
            "failing_runs": int(np.sum(own < 0)),
            "slacks": own,
        }
        for each, own in zip(problem.requirements, slacks, strict=True)
    ]
    if options.json:
        names = names_of(problem.plant)
        about = {"title": problem.title, "names": problem.names, "units": problem.units, "input_names": names.inputs}
        varying = runs.draws.get("varying", np.empty((0, 0, 0))).transpose(1, 2, 0)
        drawn = {
            "parameters": dict(zip(names.unknown, runs.parameters, strict=True)),
            "varying": dict(zip(names.varying, varying, strict=True)),
        }
        print_json(
            about
            | {
                "times": np.arange(steps + 1) * problem.plant.dt,
                "states": states,
                "inputs": inputs,
                "requirements": seen,
            }
            | drawn
        )
    else:
        _print(problem, states, seen)
    if options.plot:
        from ..presentation.figures import simulation

        save_figure(simulation(problem, *courses(loop, runs, steps)), options.plot)
    return HOLDS


def _print(problem: Problem, states: Array, seen: list[dict[str, Any]]) -> None:
    say(f"{problem.title}: {len(states)} simulated runs, which prove nothing")
    last = states[:, -1].T
    rows = [
        (name, f"{own[0]:.6g}", f"{np.fmin.reduce(own):.6g} to {np.fmax.reduce(own):.6g}")
        for name, own in zip(problem.labels, last, strict=True)
    ]
    print_table((f"at step {problem.steps}", "first run", "all runs"), rows, numbers=[1])
    if lost := int(np.sum(~np.isfinite(last).all(axis=0))):
        say(f"{lost} runs were lost: an expression is undefined there, or the solution escapes.")
    if seen:
        say()
        found = [
            (own["name"], text.demand(each), f"{own['sampled_margin']:.6g}", str(own["failing_runs"]))
            for each, own in zip(problem.requirements, seen, strict=True)
        ]
        print_table(("requirement", "asks", "least slack seen", "failing runs"), found, numbers=[2, 3])
