"""A piecewise-linear loop, unrolled into the blocks of a set."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..graph.graph import Graph
from ..graph.layers import Layer, function_layers, layers_of
from ..graph.operations import RELATION
from ..sets.recipe import Affine, Block, Equal, Linear, Link, Piecewise, Recipe, held, summed
from ..support.validate import Array, frozen
from .loop import Loop


class _Plan(NamedTuple):
    """A step graph as one ``core`` that holds all its ReLUs, and a ``tail`` of affine layers after it."""

    core: tuple[Layer, ...] | Recipe
    size: int
    tail: tuple[Layer, ...]
    outputs: dict[str, int]


@lru_cache(maxsize=8)
def _plan(step: Graph) -> _Plan:
    commands = step.outputs["commands"]
    outputs = {name: node for name, node in step.outputs.items() if name != "measured"}
    tail = Graph({**step.inputs, "core": commands}, outputs)
    layers, places = layers_of(tail)
    if commands.operation is RELATION:
        return _Plan(commands.parameter, commands.size, layers, places)
    return _Plan(function_layers(Graph(step.inputs, {"core": commands})), commands.size, layers, places)


class Unrolled:
    """The blocks of ``k`` steps of a loop, and where its signals are among them."""

    def __init__(self, loop: Loop, k: int) -> None:
        self.loop = loop
        self.blocks: list[Block] = list(loop.initial.blocks)
        self.states = [held(loop.initial.point(), self.blocks)]
        self.signals: dict[str, list[Block]] = {name: [] for name in (*loop.draws, "commands")}
        self.ends = [len(self.blocks)]  # the number of blocks up to each state
        self._read: list[tuple[int, list[Block]]] = []  # the same up to each measurement, and its summands
        plan = _plan(loop.step)
        for _ in range(k):
            self._add_step(plan)
        zero = np.zeros(loop.initial.dim)
        self.shown = [Affine(((b, None),), zero if b.dim == len(zero) else np.zeros(b.dim)) for b in self.states]

    def _drawn(self, name: str) -> Block:
        """A point of a set that is chosen anew at this step."""
        recipe = self.loop.draws[name].cloned()
        self.blocks += recipe.blocks
        self.signals[name].append(held(recipe.point(), self.blocks))
        return self.signals[name][-1]

    def _add_step(self, plan: _Plan) -> None:
        blocks, state = self.blocks, self.states[-1]
        if not isinstance(plan.core, Recipe):
            blocks.append(state := Link(state.dim, state.vector()))
        drawn = {name: self._drawn(name) for name in self.loop.draws}
        known = [drawn.get(name, state) for name in self.loop.step.inputs]
        self._read.append((len(blocks), known[:]))
        if isinstance(plan.core, Recipe):
            known.append(self._add_graph(plan.core.cloned(), self.measurement(-1)[1]))
        else:
            blocks.append(Piecewise(plan.size, tuple(known), plan.core))
            known.append(blocks[-1])
        for terms, bias, _ in plan.tail:
            blocks.append(Linear(len(bias), Affine(tuple([(known[source], m) for source, m in terms]), bias)))
            known.append(blocks[-1])
        self.signals["commands"].append(known[plan.outputs["commands"]])
        self.states.append(known[plan.outputs["next"]])
        self.ends.append(len(blocks))

    def _add_graph(self, graph: Recipe, measured: Affine) -> Block:
        """Theorem 2: intersect F with the states, and read its outputs."""
        difference = summed([measured, graph.mapped(-np.eye(measured.dim))])
        self.blocks += [*graph.blocks, Equal(measured.dim, difference)]
        return held(graph.mapped(np.eye(graph.dim - measured.dim), measured.dim), self.blocks)

    def measurement(self, step: int) -> tuple[int, Affine]:
        """The number of blocks up to what the controller reads at a step, and that value."""
        count, known = self._read[step]
        graph = self.loop.step
        ((terms, bias, _),) = function_layers(Graph(graph.inputs, {"measured": graph.outputs["measured"]}))
        return count, Affine(tuple((known[source], matrix) for source, matrix in terms), bias)

    def recipe(self, parts: Sequence[Affine], steps: int = -1) -> Recipe:
        """The set of ``parts``, on the blocks of the first ``steps`` steps."""
        return Recipe(tuple(self.blocks[: self.ends[steps]]), tuple(parts))

    def values(self, blocks: Sequence[Block], known: dict[Block, Array]) -> Array | None:
        """A signal's values, one step a row, as far as they are ``known``."""
        rows = [known[block] for block in blocks if block in known]
        return frozen(rows) if rows else None


class Origin(NamedTuple):
    """The loop behind a set, and the steps whose states its points list; None once it has been mapped."""

    unrolled: Unrolled
    steps: tuple[int, ...] | None
