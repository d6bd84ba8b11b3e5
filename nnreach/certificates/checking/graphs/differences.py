"""The *difference loop*: how one step changes the difference between two states of a region, at equal parameters.

Each nonlinear node multiplies its operand's difference by a slope from a range, which may be another at every use.
Where one state is an apex, a ReLU or a comparison whose operand is zero there acts on the difference itself.
Either way, a positive multiple of a run of differences is again one. A value that may jump has the difference NaN.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..reading import Rejected, on_step, paced, require
from . import flow
from .claims import Loop
from .elementary import Array
from .forms import Arithmetic, Form, Map, joined
from .graphs import Evaluation, Graph, Node, nonlinear_value
from .resting import Exact
from .slopes import slopes_of
from .states import State, up

MOST_FINENESS = 14
Ranges = list[Array]  # for each value of a graph, its least and its greatest entries; NaN if it may be undefined


def thinned(state: State) -> State:
    """With no box, which later steps would wrap, and with a limit on its symbols."""
    return state.without_box().reduced(32 + 8 * state.box.shape[1], 0)


def _walk(graph: Graph, first: Form, rule: Callable[[int, Node, list[Form]], Form]) -> Form:
    """The outputs, where the ``rule`` gives each node's value from its number and its operands."""
    last_uses = {index: number for number, node in enumerate(graph.nodes, 1) for index in node.operands}
    values = {0: first}
    for number, node in enumerate(paced(graph.nodes), 1):
        values[number] = rule(number, node, [values[index] for index in node.operands])
        for index in {*node.operands} - {*graph.outputs}:
            if last_uses[index] == number:
                del values[index]
    return joined([values[index] for index in graph.outputs])


def _value(arithmetic: Arithmetic, node: Node, operands: list[Form]) -> Form:
    if node.operation == "affine":
        return arithmetic.affine(joined(operands), node.parameter)
    if node.operation == "comparison":
        return arithmetic.comparison(operands[0], 0)[0]
    return arithmetic.named(*nonlinear_value(arithmetic, node.operation, operands, node.parameter))


def _ranges(graph: Graph, state: State) -> Ranges:
    """On a state of one cell."""
    arithmetic, ranges = Arithmetic(state), []

    def noted(x: Form) -> Form:
        tight = arithmetic.tight(x)
        ranges.append(np.where(x.defined[0], [tight.low[0], tight.high[0]], np.nan))
        return x

    _walk(graph, noted(arithmetic.rows_of_state()), lambda _, node, operands: noted(_value(arithmetic, node, operands)))
    return ranges


def _stepped(
    loop: Loop, state: State, fineness: int, graphs: dict[Graph, Any], visit: Callable[[Graph, State], Any]
) -> tuple[State, Array]:
    """The next state, and where it is shown to exist. ``graphs`` may stand in for the loop's.

    ``visit`` is told of each graph with a set of its inputs, which together hold all that it reads on the way.
    """

    def through(graph: Graph, state: State) -> tuple[State, Array]:
        visit(graph, state)
        found = graphs.get(graph, graph).evaluate(state, [], {})
        return found.arithmetic.as_state(found.outputs), found.outputs.defined

    state, alive = through(loop.sample, state)
    if loop.flow is None:
        return state, alive
    rates, step = graphs.get(loop.flow.rates, loop.flow.rates), loop.flow.dt / 2**fineness
    guess = flow.linearised(rates, state)[1]
    for _ in range(2**fineness):
        on_step()
        state = thinned(state)
        tube = flow.find_tube(rates, state, step, guess, alive)
        state, _, alive = flow.advance(state, tube, step)
        if not alive.any():
            return state, alive
        visit(loop.flow.rates, tube.state)
        guess = tube.linear
    state, defined = through(loop.flow.finish, state)
    return state, alive & defined


def _unvisited(graph: Graph, state: State) -> None:
    """For a step whose way is of no interest."""


def next_state(loop: Loop, state: State, fineness: int) -> State:
    """Of one cell, by the loop itself."""
    later, alive = _stepped(loop, state, fineness, {}, _unvisited)
    require(alive.all(), "the loop cannot be followed from the core's centre")
    return later


def fineness_for(loop: Loop, region: State) -> int:
    """One more than the least at which the flow has tubes, for then the rest of its series is negligible."""
    if loop.flow is None:
        return 0
    for fineness in range(MOST_FINENESS):
        if _stepped(loop, region, fineness, {}, _unvisited)[1].all():
            return fineness + 1
    raise Rejected("the flow around the core is undefined, or too stiff to be followed")


class DifferenceLoop:
    """For a ``region`` of one cell. ``apex`` has the graphs' values at an apex in it, or is empty."""

    def __init__(self, loop: Loop, region: State, fineness: int, apex: dict[Graph, list[Exact]]) -> None:
        hulls: dict[Graph, Ranges] = {}

        def include(graph: Graph, state: State) -> None:
            found = _ranges(graph, state)
            pairs = zip(found, hulls.get(graph, found), strict=True)
            hulls[graph] = [np.array([np.minimum(a[0], b[0]), np.maximum(a[1], b[1])]) for a, b in pairs]

        require(_stepped(loop, region, fineness, {}, include)[1].all(), "the loop may be undefined around the core")
        self._loop, self._fineness = loop, fineness
        self._graphs = {graph: _Differences(graph, ranges, apex.get(graph)) for graph, ranges in hulls.items()}
        self.has_kink = any(graph.has_kink for graph in self._graphs.values())

    def step(self, differences: State) -> tuple[State, Array]:
        """The next differences, and the cells in which they count."""
        return _stepped(self._loop, differences, self._fineness, self._graphs, _unvisited)


class _Differences:
    """Stands in for a graph. Beside each value's difference, a truth value has its *level*: the value itself."""

    is_plain = True  # its slopes may change within a step, so it has no ripples

    def __init__(self, graph: Graph, ranges: Ranges, exact: list[Exact] | None) -> None:
        self.size, self._graph, self._ranges = graph.size, graph, ranges
        self._exact = exact or [[None] * size for size in graph.sizes]
        self._at_zero = [np.array([entry == 0 for entry in value]) for value in self._exact]
        self._maps: dict[int, Map] = {}
        self._slopes: dict[int, Any] = {}
        self.has_kink = False
        for number, (operation, operands, parameter) in enumerate(paced(graph.nodes), 1):
            low, high = ranges[operands[0]]
            if operation == "affine":
                self._maps[number] = Map(parameter.matrix, 0 * parameter.bias, parameter.exact, parameter.blur)
            elif operation not in ("product", "comparison", "switch"):
                self._slopes[number] = slopes_of(operation, parameter, low, high)
            if operation == "relu" and operands[0] and (paired := _paired(graph.nodes[operands[0] - 1], low, high)):
                self._maps[number] = paired
            if operation in ("relu", "elu", "comparison", "switch"):
                self.has_kink |= bool(((low < 0) & (high > 0)).any())

    def evaluate(self, state: State, draws: Any, cases: Any, is_tube: bool = False) -> Evaluation:
        arithmetic, levels = Arithmetic(state), dict[int, Form]()

        def level(index: int) -> Form:
            return levels[index] if index in levels else _within(arithmetic, *self._ranges[index])

        def rule(number: int, node: Node, operands: list[Form]) -> Form:
            if node.operation == "comparison" and self._at_zero[node.operands[0]].all():
                levels[number] = _value(arithmetic, node, operands)
            elif node.operation in ("affine", "switch") and levels.keys() & node.operands[-2:]:
                levels[number] = _value(arithmetic, node, list(map(level, node.operands)))
            if node.operation != "switch":
                return self._difference(arithmetic, number, node, operands)
            return self._switched(arithmetic, node, level(node.operands[0]), operands)

        outputs = _walk(self._graph, arithmetic.rows_of_state(), rule)
        return Evaluation(arithmetic, outputs, outputs, ~arithmetic.everywhere)

    def _difference(self, arithmetic: Arithmetic, number: int, node: Node, operands: list[Form]) -> Form:
        if node.operation == "affine":
            return arithmetic.affine(joined(operands), self._maps[number])
        if node.operation == "comparison":
            jump = np.where(np.equal(*self._ranges[number]), 0, np.nan)
            return _within(arithmetic, jump, jump)
        if node.operation == "product":  # x y - x' y' = y (x - x') + x' (y - y')
            factors = np.hstack([self._ranges[index] for index in reversed(node.operands)])
            size = self._graph.sizes[number]
            summed = Map(np.tile(np.eye(size), 2), np.zeros(size))
            return arithmetic.affine(_scaled(arithmetic, joined(operands), *factors), summed)
        y, at_zero = _scaled(arithmetic, operands[0], *self._slopes[number]), self._at_zero[node.operands[0]]
        if node.operation == "relu" and at_zero.any():
            choice = _within(arithmetic, 1.0 * at_zero, 1.0 * at_zero)
            y = arithmetic.named(*arithmetic.switch(choice, _value(arithmetic, node, operands), y))
        return arithmetic.affine(joined([y, *operands]), self._maps[number]) if number in self._maps else y

    def _switched(self, arithmetic: Arithmetic, node: Node, choice: Form, operands: list[Form]) -> Form:
        """It does not jump where both states make the same choice, or where the branches meet at the apex."""
        (low, high), branches = self._ranges[node.operands[0]], (self._exact[index] for index in node.operands[1:])
        meet = [first is not None and first == second for first, second in zip(*branches, strict=True)]
        jump = np.where((low > 0) | (high <= 0) | meet, 0, np.nan)
        choice = choice._replace(low=np.maximum(choice.low, low), high=np.minimum(choice.high, high))
        x = arithmetic.named(*arithmetic.switch(choice, *operands[1:]))
        return Form._make([x.terms, *(part + jump for part in x[1:-1]), x.defined])


def _paired(layer: Node, low: Array, high: Array) -> Map | None:
    """From a layer's ReLUs and then its entries, to those ReLUs again, with relu(-x) as relu(x) - x. Else None.

    A network passes a value on by such a pair, whose two slopes would otherwise be uncertain apart.
    """
    if layer.operation != "affine" or not layer.parameter.exact:
        return None
    rows, count = np.column_stack([layer.parameter.matrix, layer.parameter.bias]), len(low)
    sources, seen = np.arange(count), dict[tuple[float, ...], int]()
    for entry in paced(np.flatnonzero((low < 0) & (high > 0))):
        sources[entry] = seen.get(tuple(-rows[entry]), entry)
        seen.setdefault(tuple(rows[entry]), entry)
    is_second = sources != np.arange(count)
    return (
        Map(np.hstack([np.eye(count)[sources], np.diag(1.0 * is_second)]), np.zeros(count)) if is_second.any() else None
    )


def _within(arithmetic: Arithmetic, low: Array, high: Array) -> Form:
    count = len(arithmetic.everywhere)
    return arithmetic.anywhere_in(np.tile(low, (count, 1)), np.tile(high, (count, 1)))


def _scaled(arithmetic: Arithmetic, x: Form, least: Array, most: Array) -> Form:
    """Times any slopes in a range. One that is known needs no symbol."""
    y, gaps = arithmetic.product(_within(arithmetic, least, most), x)
    rounding = np.where(least == most, gaps, 0)
    return arithmetic.named(y._replace(error=up(y.error + rounding)), gaps - rounding)
