"""Read what a certificate claims."""

from __future__ import annotations

import re
from typing import Any, NamedTuple

import numpy as np

from ..checker import MOST_STEPS, fields, items, require, whole
from .elementary import Array
from .graphs import Graph
from .reading import MOST_STATES, MOST_WIDTH, Set, reals
from .states import HUGE


class Flow(NamedTuple):
    """The sample's first outputs follow the ``rates`` for ``dt``; ``finish`` makes the next state of them all."""

    dt: float
    rates: Graph
    finish: Graph
    watch: Graph | None


class System:
    """The state is a point of the initial set, then ``rest``, then the parameters."""

    def __init__(self, data: Any) -> None:
        fields(data, "the system", "names initial rest parameters draws")
        self.initial, self.rest = [Set(own) for own in items(data["initial"], "initial")], reals(data["rest"], "rest")
        require(len({own.dim for own in self.initial}) == 1, "the initial sets must have one dimension")
        self.parameters = (
            None if data["parameters"] is None else Set(fields(data["parameters"], "the parameters", "lower upper"))
        )
        require(len(items(data["draws"], "draws")) <= 8, "there are too many draws")
        self.draws, self.names = [Set(own) for own in data["draws"]], data["names"]
        self.states = self.initial[0].dim + len(self.rest)
        self.size = self.states + (self.parameters.dim if self.parameters else 0)
        require(self.size <= MOST_STATES, f"there are more than {MOST_STATES} states")
        items(self.names, "names", self.size + sum(own.dim for own in self.draws))
        plain = all(re.fullmatch(r"\w{1,60}", name) for name in self.names)
        require(plain and len(set(self.names)) == len(self.names), "the names must be distinct words")

    def with_parameters(self, own: Set) -> tuple[Array, Array]:
        """The box of a set's values, and then the parameters."""
        sets = [own, *filter(None, [self.parameters])]
        return np.concatenate([each.lower for each in sets]), np.concatenate([each.upper for each in sets])


class Requirement:
    """The state is *inside* where one of the ``alternatives`` has all its slacks at least zero."""

    def __init__(self, data: Any, system: System, matrices: list[Array], budget: list[int]) -> None:
        self.kind, self.first = data["kind"], whole(data["first"], 0, MOST_STEPS, "the first step")
        endless = data["last"] is None and self.kind in ("stays", "avoids")
        self.last = None if endless else whole(data["last"], self.first, MOST_STEPS, "the last step")
        require(
            self.kind in ("stays", "avoids", "eventually") or (self.kind, self.first) == ("reached", self.last),
            "the kind is not known",
        )
        self.alternatives = [
            whole(size, 1, MOST_WIDTH, "a size") for size in items(data["alternatives"], "alternatives")
        ]
        drawn, slacks = [own.dim for own in system.draws], sum(self.alternatives)

        def graph(own: Any, sizes: list[int], slacks: int) -> Graph:
            read = Graph(own, sizes, matrices, budget)
            require(read.slack_count == slacks, "a graph has the wrong number of slacks")
            return read

        self.sample, self.flow = graph(data["sample"], [system.size, *drawn], slacks), None
        if data["flow"] is not None:
            flow, carried = fields(data["flow"], "the flow", "dt rates finish watch"), self.sample.size
            watch = None if flow["watch"] is None else graph(flow["watch"], [carried], slacks)
            rates, finish = graph(flow["rates"], [carried], 0), graph(flow["finish"], [carried, *drawn], 0)
            self.flow = Flow(reals([flow["dt"]], "dt").item(), rates, finish, watch)
            require(
                self.flow.dt > 1 / HUGE and 0 < rates.size <= carried and not (watch and watch.size),
                "the flow does not fit",
            )
        require(
            slacks and (self.flow.finish if self.flow else self.sample).size == system.size,
            "the next state does not fit",
        )
        self.groups = np.eye(len(self.alternatives), dtype=bool).repeat(self.alternatives, axis=0)  # slack by group

    def add_bridge(self, joins: Any) -> None:
        """Join two groups but for two opposite slacks. One of those is at least zero, so inside stays the same."""
        rows = []
        for graph in filter(None, (self.sample, self.flow and self.flow.watch)):
            require(len(graph.slacks) == 1 and graph.slacks[0] >= graph.inputs, "a bridge needs the slacks in one node")
            operation, _, by = graph.nodes[graph.slacks[0] - graph.inputs]
            require(operation == "affine" and by.exact, "a bridge needs the slacks from an exact affine node")
            rows += [by.matrix, by.bias[:, None]]
        table, count = np.hstack(rows), self.groups.shape[1]
        require(table.size <= 2**20, "the slacks are too many for a bridge")
        first, second = (self.groups[:, whole(own, 0, count - 1, "a group")] for own in items(joins, "a bridge", 2))
        negated = {tuple(-row) for row in table[second]}
        seam = next((row for row in table[first] if tuple(row) in negated), None)
        require(seam is not None, "the groups of a bridge have no opposite slacks")
        bridge = (first & (table != seam).any(axis=1)) | (second & (-table != seam).any(axis=1))
        self.groups = np.column_stack([self.groups, bridge])
