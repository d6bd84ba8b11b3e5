"""Find the networks in a graph whose hidden layers nothing else reads."""

from __future__ import annotations

import math
from collections import Counter

import numpy as np

from ...graph import operations as table
from ...graph.graph import Graph, Node

FEW = 16  # entries; a value with more is a layer
_DENSE_ENTRIES, _DENSE_FRACTION = 48, 0.2


def is_dense(matrix: np.ndarray | None) -> bool:
    return matrix is not None and int(np.count_nonzero(matrix)) > max(_DENSE_ENTRIES, _DENSE_FRACTION * matrix.size)


def is_sum(node: Node) -> bool:
    return node.operation is table.AFFINE or node.operation is table.FLOAT32_SUM


def _is_layer(node: Node) -> bool:
    """A small output layer counts even if it is sparse."""
    matrices = list(node.parameter.matrices) if is_sum(node) else []
    return len(matrices) == 1 and matrices[0] is not None and (node.size <= FEW or is_dense(matrices[0]))


def _is_activation(node: Node) -> bool:
    operation = node.operation
    return operation.derivative is not None and operation.domain[0] == -math.inf and math.isnan(operation.pole)


def chains_in(graph: Graph) -> list[list[Node]]:
    """Each begins and ends with a sum, and has at most one activation between two sums, and any stated errors."""
    if all(node.size <= FEW for node in graph.nodes):
        return []
    reads = Counter([*graph.outputs.values(), *(operand for node in graph.nodes for operand in node.operands)])
    chains: list[list[Node]] = []
    ending: dict[Node, list[Node]] = {}
    for node in graph.nodes:
        source = node.operands[0] if len(node.operands) == 1 else None
        if source is None:
            continue
        chain = ending.get(source) if reads[source] == 1 and source.size > FEW else None
        if chain and _continues(chain, node):
            chain.append(node)
            ending[node] = chain
        elif node.size > FEW and _is_layer(node):
            chains.append(ending.setdefault(node, [node]))
    for chain in chains:
        while not is_sum(chain[-1]):
            chain.pop()
    return [chain for chain in chains if len(chain) > 1]


def _continues(chain: list[Node], node: Node) -> bool:
    if _is_activation(node):
        return is_sum(next(earlier for earlier in reversed(chain) if earlier.operation is not table.WITHIN))
    return node.operation is table.WITHIN or _is_layer(node)
