"""Graphs of operations on vectors."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..validate import Array
from .operations import AFFINE, FLOAT32_SUM, FLOW, INPUT, PRODUCT, RELATION, WITHIN, Operation


class Weights(NamedTuple):
    """The parameter of an affine node: a matrix for each operand, where None is the identity, and a bias.

    Unless it is ``exact``, each number is the nearest float to the true one. Where ``whole`` is set, those
    weights that are whole numbers are exact all the same, which a proof that a loop is periodic needs.
    """

    matrices: tuple[Array | None, ...]
    bias: Array
    exact: bool = True
    whole: bool = False


@dataclass(eq=False, repr=False, slots=True)
class Node:
    """A vector that is an operation on earlier ones. The ``label`` says to a user where it comes from.

    A single sum whose numbers were rounded may have their ``fractions``: its weights that are not 0, and its bias.
    """

    operation: Operation
    operands: tuple[Node, ...]
    size: int
    parameter: Any = 0.0
    label: str = ""
    fractions: tuple[Fraction, ...] | None = None

    def __repr__(self) -> str:
        if self.operation is FLOW:
            return "the flow of a differential equation"
        return f"{self.operation.name} in {self.label}" if self.label else self.operation.name


def written_out(matrix: Array | None, size: int) -> Array:
    """A matrix for which None stands for the identity."""
    return np.eye(size) if matrix is None else matrix


def port(size: int) -> Node:
    """A new input."""
    return Node(INPUT, (), size)


def affine(terms: Iterable[tuple[Array | None, Node]], bias: Array, exact: bool = True, whole: bool = False) -> Node:
    pairs = list(terms)
    weights = Weights(tuple(matrix for matrix, _ in pairs), bias, exact, whole)
    return Node(AFFINE, tuple(node for _, node in pairs), len(bias), weights)


def applied(operation: Operation, *operands: Node, parameter: Any = 0.0, label: str = "") -> Node:
    return Node(operation, operands, operands[-1].size, parameter, label)


def concatenated(parts: Sequence[Node]) -> Node:
    starts = [0, *itertools.accumulate(part.size for part in parts)]
    terms = [(np.eye(starts[-1], part.size, -start), part) for part, start in zip(parts, starts, strict=False)]
    return parts[0] if len(parts) == 1 else affine(terms, np.zeros(starts[-1]))


def entries(node: Node, start: int, count: int) -> Node:
    return node if count == node.size else affine([(np.eye(count, node.size, start), node)], np.zeros(count))


class Graph:
    """Named outputs as a function of named inputs. Any node may serve as an input, which cuts off what is before it.

    ``nodes`` are those that the outputs need, but for the inputs, each after its operands.
    """

    def __init__(self, inputs: Mapping[str, Node], outputs: Mapping[str, Node]) -> None:
        seen, order = set(inputs.values()), []
        path: list[Node] = []
        waiting = [iter(outputs.values())]  # the operands that are left, of the outputs and of each node on the path
        while waiting:
            for node in waiting[-1]:
                if node not in seen:
                    seen.add(node)
                    path.append(node)
                    waiting.append(iter(node.operands))
                    break
            else:
                waiting.pop()
                order += path[-1:]
                del path[-1:]
        self.nodes, self.inputs, self.outputs = tuple(order), dict(inputs), dict(outputs)

    @cached_property
    def obstacle(self) -> Node | None:
        """The first node that is not piecewise linear, and so is in the way of exact answers."""
        return next((node for node in self.nodes if not node.operation.piecewise_linear), None)

    @cached_property
    def neurons(self) -> int:
        """The number of values that are not affine in earlier ones."""
        others = (AFFINE, FLOAT32_SUM, WITHIN, RELATION, FLOW)
        return sum(node.size for node in self.nodes if node.operation not in others)

    def inlined(self, **inputs: Node) -> dict[str, Node]:
        """The outputs of a copy that reads other nodes."""
        copies = {self.inputs[name]: node for name, node in inputs.items()}
        for node in self.nodes:
            copies[node] = replace(node, operands=tuple(copies[operand] for operand in node.operands))
        return {name: copies[node] for name, node in self.outputs.items()}


class Flow(NamedTuple):
    """The parameter of a flow node: ``rates`` maps the node's operands, the state first, to the state's derivative.

    The others are held for the period ``dt``. Where ``rates`` has the output "observed", that is tested throughout.
    It has the output "time" where the last state is that.
    """

    rates: Graph
    dt: float


def deduplicated(graph: Graph) -> Graph:
    """The graph with equal nodes made one, so that they have one symbol in an enclosure and one case in a split."""
    kept: dict[Any, Node] = {}
    copies = {node: node for node in graph.inputs.values()}
    for node in graph.nodes:
        operands = tuple(copies[operand] for operand in node.operands)
        parameter = node.parameter
        if node.operation is AFFINE:
            arrays = (*parameter.matrices, parameter.bias)
            parameter = (*(id(a) if a is None or a.size > 4096 else a.tobytes() for a in arrays), *parameter[2:])
        elif node.operation in (FLOAT32_SUM, WITHIN):  # two alike may err differently
            parameter = node
        key = (node.operation, frozenset(operands) if node.operation is PRODUCT else operands, parameter)
        copies[node] = kept.setdefault((*key, node.fractions), replace(node, operands=operands))
    return Graph(graph.inputs, {name: copies[node] for name, node in graph.outputs.items()})


def require_exact(obstacle: Any, query: str) -> None:
    """Refuse a query that needs exactness where an operation is in its way."""
    if obstacle is not None:
        raise InputError(
            f"{query} needs a piecewise-linear loop, but {obstacle!r} is in the way. "
            "Verdicts by the search, bounds() and plots work with enclosures"
        )
