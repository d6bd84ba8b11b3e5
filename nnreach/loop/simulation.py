"""Many trajectories of a loop at once, for guesses, estimates and figures. Nothing here proves anything."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..graph.evaluation import Instant, evaluate
from ..graph.graph import Graph
from ..graph.operations import FLOW
from ..search.scheduler import Resources
from ..sets.queries.answers import Queries
from ..sets.recipe import Free, Recipe
from ..sets.regions import Intervals
from ..validate import Array
from .loop import Loop

_FAR = 1e100  # keeps a diverging loop finite
_FEW, _COLUMNS = 128, 4096
_SWITCHING = (0.0, 0.05, 1.0)  # how often the draws of a run change: each suits another kind of failure


class Runs(NamedTuple):
    """What some trajectories draw, with one run a column. The ``draws`` have a first axis for the step."""

    starts: Array
    parameters: Array
    draws: dict[str, Array]

    def inputs(self, step: int, state: Array) -> dict[str, Array]:
        """What the step graph reads at a step."""
        return {"state": state, "parameters": self.parameters} | {name: rows[step] for name, rows in self.draws.items()}


class Sample(NamedTuple):
    """The state and the step graph's outputs at one step, and the instants until the next."""

    step: int
    values: dict[str, Array]
    instants: list[Instant]


def box_of(source: Recipe) -> Intervals | None:
    block = source.only_block
    return block.box if isinstance(block, Free) and isinstance(block.region, Intervals) else None


def spread_points(source: Recipe, count: int, random: np.random.Generator, corners: float = 0.5) -> Array:
    """Points of a set, one a row. For a box, the fraction ``corners`` of them are its corners."""
    box = box_of(source)
    if box is None:
        return Queries(source).sample(count, random)
    points = random.uniform(box.lower, box.upper, (count, box.dim))
    some = np.diff(np.ceil(np.arange(count + 1) * corners)) > 0
    points[some] = np.where(points[some] > box.center, box.upper, box.lower)
    return points


def random_runs(loop: Loop, starts: Array, steps: int, random: np.random.Generator) -> Runs:
    """Runs from the ``starts``, one a row."""
    count, draws = len(starts), {}
    for name, source in loop.draws.items():
        changes = random.random((steps + 1, count)) < np.resize(_SWITCHING, count)
        picks = random.integers(count, size=(steps + 1, count))
        kept = np.maximum.accumulate(changes * np.arange(steps + 1)[:, None], axis=0)
        draws[name] = spread_points(source, count, random).T[:, np.take_along_axis(picks, kept, 0)].swapaxes(0, 1)
    if loop.parameters is None:
        return Runs(starts.T, np.empty((0, count)), draws)
    parameters = random.permutation(spread_points(loop.parameters, count, random))
    return Runs(starts.T, parameters.T, draws)


def samples(loop: Loop, runs: Runs, steps: int, between: float = math.inf, accuracy: float = 1e-7) -> Iterator[Sample]:
    """The samples 0 to ``steps``, with the instants of a flow from the step ``between`` on."""
    state = loop.first_states(runs.starts, runs.parameters)
    last = Graph(loop.step.inputs, {name: node for name, node in loop.step.outputs.items() if name != "next"})
    for step in range(steps + 1):
        inputs = runs.inputs(step, state)
        instants: list[Instant] = []
        values = evaluate(loop.step if step < steps else last, inputs, instants if step >= between else None, accuracy)
        yield Sample(step, values | {"state": state}, instants)
        state = np.clip(values.get("next", state), -_FAR, _FAR)


def filled_samples(
    loop: Loop, runs: Runs, steps: int, between: float, accuracy: float = 1e-7, resources: Resources | None = None
) -> list[Sample]:
    """As `samples`, while there is time. Of few runs, many periods get their instants at once, which is quicker."""
    count, filled = runs.starts.shape[1], []
    at_once = count <= _FEW and between < steps and any(node.operation is FLOW for node in loop.step.nodes)
    for sample in samples(loop, runs, steps, math.inf if at_once else between, accuracy):
        filled.append(sample)
        if resources is not None and resources.seconds_left() <= 0:
            return filled
    if not at_once:
        return filled
    for first in range(int(between), steps, _COLUMNS // count):
        if resources is not None and resources.seconds_left() <= 0:
            break
        batch, instants = filled[first : min(first + _COLUMNS // count, steps)], list[Instant]()
        inputs = {name: np.hstack(list(drawn[first : first + len(batch)])) for name, drawn in runs.draws.items()}
        inputs["state"] = np.hstack([sample.values["state"] for sample in batch])
        evaluate(loop.step, inputs | {"parameters": np.tile(runs.parameters, len(batch))}, instants, accuracy)
        for number, sample in enumerate(batch):
            columns = slice(number * count, (number + 1) * count)
            for fraction, values in instants:
                sample.instants.append(Instant(fraction, {name: rows[:, columns] for name, rows in values.items()}))
    return filled


def inputs_at(loop: Loop, states: Array, run: Runs) -> Array:
    """The plant's inputs in one run, whose whole ``states`` are known; one step a row."""
    given = {name: drawn[: len(states), :, 0].T for name, drawn in run.draws.items()}
    given |= {"state": states.T, "parameters": np.repeat(run.parameters, len(states), axis=1)}
    graph = loop.step
    if any(node.operation is FLOW for node in graph.nodes):  # which need not be integrated again
        graph = Graph(graph.inputs, {"inputs": graph.outputs["inputs"]})
    return evaluate(graph, given)["inputs"].T


def simulate(loop: Loop, starts: Array, steps: int, random: np.random.Generator, signal: str = "state") -> Array:
    """The state, or an output of the step graph, by step, trajectory and coordinate."""
    runs = random_runs(loop, starts, steps, random)
    return np.array([sample.values[signal].T for sample in samples(loop, runs, steps, accuracy=1e-5)])


def timed_states(loop: Loop, runs: Runs, steps: int, accuracy: float = 1e-7) -> tuple[Array, Array]:
    """The times in steps, and the plant's states by time, run and coordinate: between the samples too, in a flow."""
    times, states = [], []
    for step, values, instants in filled_samples(loop, runs, steps, 0, accuracy):
        times += [step, *(step + instant.fraction for instant in instants)]
        states += [moment["state"][: loop.states].T for moment in (values, *(instant.values for instant in instants))]
    return np.array(times, float), np.array(states)
