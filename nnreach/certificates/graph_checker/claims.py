"""Read what a certificate claims, and evaluate its graphs. Nothing in the file is believed to have the right type."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..checker import MOST_STEPS, Source, fields, items, require, whole
from .elementary import FUNCTIONS, Array
from .forms import HUGE, Arithmetic, Form, Map, State, joined

MOST_WIDTH, MOST_STATES, MOST_NODES, MOST_WEIGHTS = 8192, 512, 100_000, 2**25
_OPERANDS = {"relu": 1, "comparison": 1, "product": 2, "switch": 3} | dict.fromkeys(FUNCTIONS, 1)
Cases = Mapping[int, Array]  # by node: for each cell and entry 1, -1, or 0 where nothing is assumed


def reals(value: Any, what: str, count: int | None = None) -> Array:
    plain = all(type(x) is float or (type(x) is int and abs(x) < 2**53) for x in items(value, what, count))
    require(plain and np.all(np.abs(values := np.array(value, float)) < HUGE), f"{what} must hold numbers below {HUGE}")
    return values


def matrix(value: Any, what: str) -> Array:
    require(0 < len(items(value, what)) <= MOST_WIDTH, f"{what} must have 1 to {MOST_WIDTH} rows")
    return np.array([reals(row, what, len(value[0])) for row in value])


class Set:
    """A source of format 1, with its box in floats."""

    def __init__(self, data: Any) -> None:
        self.data, box = data, data["enclosure"] if "H" in data else data
        self.lower, self.upper = reals(box["lower"], "lower"), reals(box["upper"], "upper")
        self.dim = len(data["c"] if "G" in data else self.lower)
        require(
            0 < min(self.dim, len(self.lower)) <= max(self.dim, len(self.lower)) <= MOST_STATES,
            "a set's size is beyond the limits",
        )
        self.exact = Source(data, self.dim, 1)  # shows a polytope to be inside its box
        self.image = Map(matrix(data["G"], "G"), reals(data["c"], "c")) if "G" in data else None
        self.excess = Map(matrix(data["H"], "H"), -reals(data["h"], "h")) if "H" in data else None

    def point(self, values: Any) -> Array:
        self.exact.member(values, 1)
        return reals(values, "a counterexample")

    def points(self, arithmetic: Arithmetic, lower: Array, upper: Array) -> Form:
        values = arithmetic.anywhere_in(lower, upper)
        return values if self.image is None else arithmetic.affine(values, self.image)


class Node(NamedTuple):
    operation: str
    operands: list[int]
    parameter: Any


class Evaluation(NamedTuple):
    arithmetic: Arithmetic
    outputs: Form
    slacks: Form
    contradicted: Array


class Graph:
    """Value 0 is the state, then come the draws, then the nodes. ``budget`` counts the weights that may yet be read."""

    def __init__(self, data: Any, sizes: list[int], matrices: list[Array], budget: list[int]) -> None:
        fields(data, "a graph", "nodes outputs slacks", "merge")
        require(len(items(data["nodes"], "nodes")) <= MOST_NODES, f"a graph has more than {MOST_NODES} nodes")
        self.inputs, self.sizes, self.nodes = len(sizes), list(sizes), list[Node]()
        for node in data["nodes"]:
            is_affine = node["op"] == "affine"
            fields(node, "a node", "op of matrix bias exact" if is_affine else "op of", "" if is_affine else "p")
            operands = self._indices(node["of"])
            own = [self.sizes[index] for index in operands]
            if is_affine:
                weights = matrices[whole(node["matrix"], 0, len(matrices) - 1, "a matrix's number")]
                budget[0] -= weights.size
                require(budget[0] >= 0, f"the graphs have more than {MOST_WEIGHTS} weights")
                require(
                    own and weights.shape[1] == sum(own) and type(node["exact"]) is bool, "an affine node does not fit"
                )
                parameter: Any = Map(weights, reals(node["bias"], "a bias", len(weights)), node["exact"])
            else:
                require(
                    _OPERANDS.get(node["op"]) == len(own) and len(set(own)) == 1,
                    "an operation is not known, or does not fit",
                )
                parameter = reals([node.get("p", 0)], "a parameter").item()
                require(
                    FUNCTIONS[node["op"]].accepts(parameter) if node["op"] in FUNCTIONS else "p" not in node,
                    "a parameter is out of range",
                )
            self.nodes.append(Node(node["op"], operands, parameter))
            self.sizes.append(len(weights) if is_affine else own[0])
        self.outputs, self.slacks, self.merge = (
            self._indices(data.get(key, [])) for key in ("outputs", "slacks", "merge")
        )
        self.size, self.slack_count = (sum(self.sizes[index] for index in own) for own in (self.outputs, self.slacks))
        gaps = sum(
            size for node, size in zip(self.nodes, self.sizes[self.inputs :], strict=True) if node.operation != "affine"
        )
        require(gaps * max(self.sizes) <= MOST_WEIGHTS, "a graph has too many values that are not affine")
        require(self.size <= MOST_STATES and self.slack_count <= MOST_WIDTH, "a graph has too many outputs")
        self._last_use = {
            operand: number for number, node in enumerate(self.nodes, self.inputs) for operand in node.operands
        }
        self._last_use |= dict.fromkeys([*self.outputs, *self.slacks], -1)

    def _indices(self, value: Any) -> list[int]:
        return [whole(index, 0, len(self.sizes) - 1, "an operand") for index in items(value, "operands")]

    def evaluate(self, state: State, draws: list[tuple[Set, Array, Array]], cases: Cases) -> Evaluation:
        """``draws`` has each set with a box of its values. A graph without outputs or slacks gives the state there."""
        arithmetic, contradicted = Arithmetic(state), np.zeros(len(state.centre), bool)
        values = dict(
            enumerate([rows := arithmetic.rows_of_state(), *(own.points(arithmetic, *box) for own, *box in draws)])
        )
        for number, (operation, indices, parameter) in enumerate(self.nodes, self.inputs):
            operands = [values[index] for index in indices]
            if operation == "affine":
                value = arithmetic.affine(joined(operands), parameter)
            elif operation == "comparison":
                value, found = arithmetic.comparison(operands[0], cases.get(number, 0))
                contradicted |= found
                if number in cases:
                    self._assume(values, indices[0], cases[number])
            elif operation in FUNCTIONS:
                value = arithmetic.function(operands[0], FUNCTIONS[operation], parameter)
            else:
                value = getattr(arithmetic, operation)(*operands)
            values[number] = arithmetic.merged(value) if number in self.merge else value
            for index in {index for index in indices if self._last_use[index] == number}:
                del values[index]
        outputs, slacks = (joined([values[index] for index in own] or [rows]) for own in (self.outputs, self.slacks))
        return Evaluation(arithmetic, outputs, slacks, contradicted)

    def _assume(self, values: dict[int, Form], index: int, sides: Array) -> None:
        """A case bounds its operand, and where that is one value less a constant, the value too."""
        values[index] = _bounded(values[index], sides, 0.0)
        if index < self.inputs or self.nodes[index - self.inputs].operation != "affine":
            return
        _, (source, *others), by = self.nodes[index - self.inputs]
        if others or source not in values or not by.exact or len(by.bias) > 1 or np.count_nonzero(by.matrix) != 1:
            return
        (weights,) = by.matrix
        values[source] = _bounded(values[source], sides * weights * (np.abs(weights) == 1), -by.bias * weights)


def _bounded(x: Form, signs: Array, limit: Array) -> Form:
    low, high = np.maximum(x.low, limit), np.minimum(x.high, limit)
    return x._replace(low=np.where(signs > 0, low, x.low), high=np.where(signs < 0, high, x.high))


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
