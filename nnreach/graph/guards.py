"""Guards, as in ``sqrt(a - b) if a > b else 0``.

Where a guard is open on a cell, both its sides are enclosed, and the root would meet negative numbers. So its operand
is first limited to what the guard promises. That changes no value that is ever selected.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from functools import cache
from typing import Any

import numpy as np

from .graph import Graph, Node, affine, applied, written_out
from .operations import AFFINE, NONNEGATIVE, RELU, SELECT, Operation
from .scalars import is_bit, scalars_of

Facts = frozenset[tuple[Node, bool]]  # comparisons, and whether each is true
_MOST_FACTS = 32


def _has_edge(operation: Operation) -> bool:
    return math.isfinite(operation.domain[0]) or operation.pole == 0


def _constant(node: Node) -> float | None:
    is_constant = node.operation is AFFINE and not node.operands and node.parameter.exact
    return node.parameter.bias.item() if is_constant else None


def _facts(choice: Node, is_chosen: bool) -> Facts:
    """What is known where a switch takes its first side, or its second. A bit is negated by an affine node."""
    found, waiting = set[tuple[Node, bool]](), [(choice, is_chosen)] if is_bit(scalars_of(choice)[0]) else []
    while waiting and len(found) + len(waiting) < _MOST_FACTS:
        node, is_true = waiting.pop()
        if node.operation is NONNEGATIVE:
            found.add((node, is_true))
        elif node.operation is AFFINE:
            waiting += [(operand, not is_true) for operand in node.operands]
        elif is_bit(scalars_of(node.operands[0])[0]):  # "and" that is true, or "or" that is false
            first, *sides = node.operands
            if _constant(sides[is_true]) == (not is_true):
                waiting += [(first, is_true), (sides[not is_true], is_true)]
    return frozenset(found)


def _known_where_needed(graph: Graph, edges: set[Node]) -> dict[Node, Facts]:
    """For the ``edges`` and all that depends on them, what is true whenever the value reaches an output."""
    later = dict[Node, None]()
    for node in graph.nodes:
        if node in edges or not later.keys().isdisjoint(node.operands):
            later[node] = None
    known, facts_of = dict.fromkeys(graph.outputs.values(), Facts()), cache(_facts)
    for node in reversed(later):
        is_guard = node.operation is SELECT and node.size == 1 and len(known[node]) < _MOST_FACTS
        for place, operand in enumerate(node.operands):
            facts = known[node]
            if is_guard and place and operand in later:
                facts |= facts_of(node.operands[0], place == 1)
            known[operand] = facts & known.get(operand, facts)
    return known


def _sum_of(node: Node, graph: Graph) -> tuple[dict[Any, Fraction], Fraction]:
    """One value as exact multiples of others, and a constant."""
    if node.operation is AFFINE and node not in graph.inputs.values():
        matrices, bias, exact, _ = node.parameter
        blocks = [written_out(matrix, 1)[0] for matrix in matrices]
        places = [
            (operand, int(j)) for operand, row in zip(node.operands, blocks, strict=True) for j in row.nonzero()[0]
        ]
        numbers = [*(weight for row in blocks for weight in row[row != 0]), bias.item()]
        fractions = list(map(Fraction, numbers)) if exact else node.fractions or ()
        if list(map(float, fractions)) == numbers and len(set(places)) == len(places):
            return dict(zip(places, fractions, strict=False)), fractions[-1]
    return {(node, 0): Fraction(1)}, Fraction(0)


def _limit(operand: Node, fact: tuple[Node, bool], graph: Graph) -> tuple[int, float] | None:
    """A sign s and a number m, if the fact says that s times the operand is at least m."""
    (terms, constant), (compared, offset) = _sum_of(operand, graph), _sum_of(fact[0].operands[0], graph)
    if terms.keys() != compared.keys() or len(ratios := {terms[key] / compared[key] for key in terms}) != 1:
        return None
    (ratio,) = ratios
    sign = 1 if (ratio > 0) == fact[1] else -1
    least = sign * (constant - ratio * offset)
    if abs(least) > 1e150:
        return None
    return sign, float(least) if float(least) <= least else math.nextafter(float(least), -math.inf)


def _protects(operation: Operation, sign: int, least: float) -> bool:
    if operation.pole == 0:
        return least > 0
    return least >= (operation.domain[0] if sign > 0 else -operation.domain[1])


def guarded(graph: Graph) -> Iterator[tuple[Node, Node]]:
    """Each node of the graph with a definition of it, and before those that are guarded the nodes that limit them."""
    edges = {node for node in graph.nodes if node.size == 1 and _has_edge(node.operation)}
    edges = {node for node in edges if node.operands[0] in graph.inputs.values() or node.operands[0].operands}
    if not edges or not any(node.operation is SELECT for node in graph.nodes):
        yield from zip(graph.nodes, graph.nodes, strict=True)
        return
    known = _known_where_needed(graph, edges)
    for node in graph.nodes:
        definition, facts = node, known.get(node, ()) if node in edges else ()
        limits = {limit for fact in facts if (limit := _limit(node.operands[0], fact, graph))}
        for sign, least in dict(sorted(limit for limit in limits if _protects(node.operation, *limit))).items():
            excess = affine([(np.array([[sign]], float), definition.operands[0])], np.array([-least]))
            above = applied(RELU, excess)
            limited = affine([(np.array([[sign]], float), above)], np.array([sign * least]))
            yield from ((added, added) for added in (excess, above, limited))
            definition = replace(node, operands=(limited,))
        yield node, definition
