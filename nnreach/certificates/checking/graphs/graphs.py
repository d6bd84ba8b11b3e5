"""Read a graph, and enclose its values."""

from __future__ import annotations

import itertools
from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..reading import GRAPH_WITH_MAPS, fields, items, paced, require, whole
from .arrays import MOST_COLUMNS, MOST_STATES, MOST_WEIGHTS, MOST_WIDTH, Context, Set, at_most, reals
from .elementary import FUNCTIONS, Array
from .forms import FEW, Arithmetic, Form, Gapped, Map, joined
from .inexact import INEXACT, Float32Sum, float32_sum, stated_error, within
from .rounding import ROUNDINGS, accepts, rounded
from .sampling import SampledMap
from .states import State

MOST_NODES = 100_000
_KEYS = {
    "affine": "matrix bias exact",
    "sampled": "matrix bias dt",
    "float32": "matrix bias",
    "within": "relative absolute",
}
_OPTIONAL_KEYS = dict.fromkeys(_KEYS, "") | {"affine": "whole"}
SUMS = ("affine", "float32")  # the operations whose parameter is a map of the joined operands
_OPERANDS = {"relu": 1, "comparison": 1, "product": 2, "switch": 3} | dict.fromkeys((*FUNCTIONS, *ROUNDINGS), 1)
JUMPS = ("comparison", *ROUNDINGS)  # the operations that a case may be on
_MOST_TOGETHER, _MOST_GROUPED = 32, 1000  # nodes; these keep the joined matrices small
Cases = Mapping[int, Array]  # by node: for each cell and entry 1, -1, or 0 where nothing is assumed


class Node(NamedTuple):
    operation: str
    operands: list[int]
    parameter: Any


class Operation(NamedTuple):
    """Nodes that are evaluated as one. Each operand is some values, joined."""

    name: str
    operands: list[list[int]]
    parameter: Any
    results: dict[int, slice]


class Evaluation(NamedTuple):
    arithmetic: Arithmetic
    outputs: Form
    slacks: Form
    contradicted: Array


def _map_of(node: Any, weights: Array, sizes: list[int]) -> Map:
    """Of an affine node, a sum in float32 or a sampled plant, whose operands have the ``sizes``."""
    bias, (rows, columns) = reals(node["bias"], "a bias", len(weights)), weights.shape
    if node["op"] == "affine":
        require(sizes and columns == sum(sizes) and type(node["exact"]) is bool, "an affine node does not fit")
        require(node.get("whole", True) is True, "whole must be true, or left out")
        return Map(weights, bias, node["exact"], whole="whole" in node)
    if node["op"] == "float32":
        require(sizes and columns == sum(sizes), "a sum in float32 does not fit")
        return Float32Sum(weights, bias)
    fits = len(sizes) in (2, 3) and sizes == [rows, columns - rows, rows][: len(sizes)]
    require(fits, "a sampled plant does not fit")
    return SampledMap(weights, bias, reals([node["dt"]], "dt").item(), len(sizes) - 2)


class Graph:
    """Value 0 is the state, then come the draws, then the nodes. It may add to the nodes and outputs of a ``base``."""

    def __init__(self, data: Any, sizes: list[int], context: Context, base: Graph | None = None) -> None:
        fields(data, "a graph", "nodes outputs slacks", "merge")
        self.inputs, self.is_plain = len(sizes), context.plain_steps
        self.sizes: list[int] = list(base.sizes if base else sizes)
        self.nodes: list[Node] = list(base.nodes if base else [])
        count = len(self.nodes) + len(items(data["nodes"], "nodes"))
        require(count <= MOST_NODES, f"a graph has more than {MOST_NODES} nodes")
        for entry in paced(data["nodes"]):
            node, size = self._read(entry, context)
            self.nodes.append(node)
            self.sizes.append(size)
        self.outputs: list[int] = (base.outputs if base else []) + self._indices(data["outputs"])
        self.merge: set[int] = {*(base.merge if base else ()), *self._indices(data.get("merge", []))}
        self.slacks = self._indices(data["slacks"])
        self.size, self.slack_count = self._size_of(self.outputs), self._size_of(self.slacks)
        named = zip((node.operation for node in self.nodes), self.sizes[self.inputs :], strict=True)
        nonlinear = [(name, size) for name, size in named if name != "affine"]
        gaps = sum(size for _, size in nonlinear)
        require(gaps * max(self.sizes) <= MOST_WEIGHTS, "a graph has too many values that are not affine")
        require(self.size <= MOST_STATES and self.slack_count <= MOST_WIDTH, "a graph has too many outputs")
        self.is_inexact = any(name in INEXACT for name, _ in nonlinear)
        require(
            context.allows_inexact or not self.is_inexact, f"an error of arithmetic needs version {GRAPH_WITH_MAPS}"
        )
        new_symbols = max((size / (10 if name in ("relu", *INEXACT) else 1) for name, size in nonlinear), default=0)
        self.footprint = max(self.sizes) * (sizes[0] + 8 + new_symbols)  # of one cell, in numbers; a guess
        self._operations = [self._as_one(numbers) for numbers in paced(self._schedule())]
        reads = [(index, reader) for reader in self._operations for index in itertools.chain(*reader.operands)]
        self._uses = Counter([*(index for index, _ in reads), *self.outputs, *self.slacks, *self.merge])
        sole_operands = {index for index, reader in reads if reader.name in SUMS and reader.operands == [[index]]}
        self._feed_one_layer = {i for i in sole_operands if self._uses[i] == 1 and self.sizes[i] > 3 * FEW}

    def _read(self, node: Any, context: Context) -> tuple[Node, int]:
        """A node and its size."""
        fields(node, "a node", f"op of {_KEYS.get(node['op'], '')}", _OPTIONAL_KEYS.get(node["op"], "p"))
        operands = self._indices(node["of"])
        sizes = [self.sizes[index] for index in operands]
        if "matrix" in node:
            weights = context.matrices[whole(node["matrix"], 0, len(context.matrices) - 1, "a matrix's number")]
            context.weights_left -= weights.size
            require(context.weights_left >= 0, f"the graphs have more than {MOST_WEIGHTS} weights")
            operation = "affine" if node["op"] == "sampled" else node["op"]
            return Node(operation, operands, _map_of(node, weights, sizes)), len(weights)
        if node["op"] == "within":
            require(len(sizes) == 1, "a stated error has one operand")
            return Node("within", operands, stated_error(node, sizes[0])), sizes[0]
        fits = _OPERANDS.get(node["op"]) == len(sizes) and len(set(sizes)) == 1
        require(fits, "an operation is not known, or does not fit")
        parameter = reals([node.get("p", 0)], "a parameter").item()
        if node["op"] in ROUNDINGS:
            fits = accepts(node["op"], parameter)
        else:
            fits = FUNCTIONS[node["op"]].accepts(parameter) if node["op"] in FUNCTIONS else "p" not in node
        require(fits, "a parameter is out of range")
        return Node(node["op"], operands, parameter), sizes[0]

    def _indices(self, value: Any) -> list[int]:
        indices = at_most(value, "operands", MOST_COLUMNS)
        return [whole(index, 0, len(self.sizes) - 1, "an operand") for index in indices]

    def _schedule(self) -> list[list[int]]:
        """Small nodes of one kind and depth go together, unless a case may have to bound an operand first."""
        numbered = list(enumerate(self.nodes, self.inputs))
        if len(self.nodes) > _MOST_GROUPED or any(node.operation in JUMPS for node in self.nodes):
            return [[number] for number, _ in numbered]
        depths, groups, needs = [0] * self.inputs, defaultdict(list), [0] * len(self.sizes)
        for bit, indices in enumerate((self.outputs, self.slacks)):  # one may be undefined where the other counts
            for index in indices:
                needs[index] |= 1 << bit
        for number, node in reversed(numbered):
            for index in node.operands:
                needs[index] |= needs[number]
        for number, (operation, operands, parameter) in numbered:
            depths.append(1 + max(depths[index] for index in operands))
            alone = max(self.sizes[number], self._size_of(operands) / 3) > FEW
            alone = alone or (operation == "affine" and parameter.slice is not None and len(operands) == 1)
            kind = parameter.exact if operation == "affine" else parameter
            if operation in INEXACT:
                alone, kind = True, 0
            groups[depths[-1], operation, kind, needs[number], number if alone else 0].append(number)
        return [
            numbers[first : first + _MOST_TOGETHER]
            for _, numbers in sorted(groups.items())
            for first in range(0, len(numbers), _MOST_TOGETHER)
        ]

    def _size_of(self, indices: list[int]) -> int:
        return sum(self.sizes[index] for index in indices)

    def _places(self, indices: list[int]) -> dict[int, slice]:
        ends = itertools.accumulate((self.sizes[index] for index in indices), initial=0)
        return dict(zip(indices, itertools.starmap(slice, itertools.pairwise(ends)), strict=True))

    def _as_one(self, numbers: list[int]) -> Operation:
        nodes, results = [self.nodes[number - self.inputs] for number in numbers], self._places(numbers)
        name, operands, parameter = nodes[0]
        if name not in SUMS:
            sides = zip(*(node.operands for node in nodes), strict=True)
            return Operation(name, [list(side) for side in sides], parameter, results)
        if len(nodes) > 1:
            operands = [index for node in nodes for index in node.operands]
            bias = [node.parameter.bias for node in nodes]
            matrix, first = np.zeros((sum(map(len, bias)), self._size_of(operands))), 0
            for node, rows in zip(nodes, results.values(), strict=True):
                matrix[rows, first : (first := first + node.parameter.matrix.shape[1])] = node.parameter.matrix
            parameter = Map(matrix, np.concatenate(bias), parameter.exact, max(n.parameter.blur for n in nodes))
        return Operation(name, [operands], parameter, results)

    def evaluate(
        self,
        state: State,
        draws: list[tuple[Set, Array, Array]],
        cases: Cases,
        unmerged: int = 0,
        is_tube: bool = False,
    ) -> Evaluation:
        """``draws`` has each set with a box of its values. A graph without outputs or slacks gives the state there.

        A value that is merged may have so many ``unmerged`` symbols, with its own.
        """
        arithmetic, contradicted, uses = (
            Arithmetic(state, self.is_plain, is_tube),
            np.zeros(len(state.centre), bool),
            dict(self._uses),
        )
        rows = arithmetic.rows_of_state().part(slice(self.sizes[0]))  # what a requirement holds besides comes last
        values = dict(enumerate([rows, *(source.points(arithmetic, *box) for source, *box in draws)]))
        unnamed: dict[int, Array] = {}
        for name, indices, parameter, results in paced(self._operations):
            operands, first = [joined([values[index] for index in side]) for side in indices], next(iter(results))
            if name in (*SUMS, "within"):
                value = _linear_value(arithmetic, name, operands[0], parameter, unnamed.pop(indices[0][0], None))
            elif name in JUMPS:
                value, found = self._jump(arithmetic, values, first, cases)
                contradicted |= found
                arithmetic.jumps = arithmetic.jumps | (value.low < value.high).any(axis=1)
            else:
                value, gaps = nonlinear_value(arithmetic, name, operands, parameter)
                if first in self._feed_one_layer:
                    unnamed[first] = gaps
                else:
                    value = arithmetic.named(value, gaps)
            for number, entries in results.items():
                result = value.part(entries) if len(results) > 1 else value
                values[number] = arithmetic.merged(result, unmerged) if number in self.merge else result
            for index in itertools.chain(*indices):
                uses[index] -= 1
                if not uses[index] and self.sizes[index] > FEW:
                    del values[index]
        outputs, slacks = (joined([values[index] for index in ends] or [rows]) for ends in (self.outputs, self.slacks))
        return Evaluation(arithmetic, outputs, slacks, contradicted)

    def _jump(self, arithmetic: Arithmetic, values: dict[int, Form], number: int, cases: Cases) -> tuple[Form, Array]:
        """The value of a comparison or a rounding, and the cells that contradict their case."""
        name, (index,), unit = self.nodes[number - self.inputs]
        x, sides = values[index], cases.get(number, 0)
        if name == "comparison":
            value, contradicted = arithmetic.comparison(x, sides)
            if number in cases:
                self._assume(values, index, sides)
            return value, contradicted
        found = rounded(arithmetic, name, x, unit, sides)
        if number in cases:
            _bound(x, np.abs(sides), found.low)
            _bound(x, -np.abs(sides), found.high)
        return arithmetic.named(found.value, found.gap), found.contradicted

    def _assume(self, values: dict[int, Form], index: int, sides: Array) -> None:
        """A case bounds its operand, and where that is one value less a constant, the value too."""
        _bound(values[index], sides, 0.0)
        if index < self.inputs or self.nodes[index - self.inputs].operation != "affine":
            return
        _, (source, *others), by = self.nodes[index - self.inputs]
        if others or source not in values or not by.exact or len(by.bias) > 1 or np.count_nonzero(by.matrix) != 1:
            return
        (weights,) = by.matrix
        _bound(values[source], sides * weights * (np.abs(weights) == 1), -by.bias * weights)


def _linear_value(arithmetic: Arithmetic, name: str, x: Form, parameter: Any, gaps: Array | None) -> Form:
    """Only the operand of a sum can have ``gaps`` that are still to be named."""
    if name == "within":
        return within(arithmetic, x, parameter)
    if name == "float32":
        return float32_sum(arithmetic, x, parameter, gaps)
    return arithmetic.affine(x, parameter, gaps)


def nonlinear_value(arithmetic: Arithmetic, name: str, operands: list[Form], parameter: float) -> Gapped:
    if name in FUNCTIONS:
        return arithmetic.function(operands[0], FUNCTIONS[name], parameter)
    if name in ROUNDINGS:
        return rounded(arithmetic, name, operands[0], parameter)[:2]
    return getattr(arithmetic, name)(*operands)


def _bound(x: Form, signs: Array, limit: Array) -> None:
    """In place, for the copies and the slices of a value have the same interval."""
    np.maximum(x.low, limit, out=x.low, where=signs > 0)
    np.minimum(x.high, limit, out=x.high, where=signs < 0)
