"""Graphs as instructions on numbered slots, which is how the enclosing kernel reads them."""

from __future__ import annotations

import bisect
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ... import tolerances
from ...graph import inexact
from ...graph import operations as table
from ...graph.graph import Graph, Node
from ...graph.guards import guarded
from ..arrays import LANES, Floats, Integers, Records, aligned
from .chains import chains_in, is_dense, is_sum

LINEAR, DENSE, UNARY, PRODUCT, SWITCH, SELECT, MERGE, FLOOR, QUOTIENT, ROUND, WRAP, WIDEN = range(12)
GATHER, HIDDEN, ACTIVATION, WIDEN_LAYER, OUTPUTS = range(12, 17)  # on the layer at hand, in place of slots
JUMPS = (SWITCH, FLOOR, QUOTIENT, ROUND, WRAP)  # the kinds that the search may split into two cases
START, STEP, RATES, WATCH, FINISH = range(5)  # the stages
ELEMENTWISE = tuple(operation for operation in table.TABLE.values() if operation.derivative is not None)

_MOST_SYMBOLS = 1536  # within one stage; further gaps become intervals


def record(integers: str, floats: str = "") -> np.dtype[Any]:
    """A type whose fields are attributes, in Python as in a kernel."""
    fields = [(name, np.int64) for name in integers.split()] + [(name, np.float64) for name in floats.split()]
    return np.dtype((np.record, np.dtype(fields, align=True)))


# ``size`` slots from ``target`` on are computed from the ``count`` slots at ``sources[first:]``. ``code`` is the
# operation of a UNARY, the number of one of the JUMPS, or where the weights of a LINEAR or a DENSE, or the absolute
# errors of a WIDEN, begin. The ``parameter`` of those three is a relative error.
INSTRUCTION = record("kind target size first count code", "parameter")
STAGE = record("first last last_needed outputs carried watched unread draws merged")
FUNCTION = record("first_break breaks monotone keeps_sign", "period pole least most lowest highest accuracy")


class Tape(NamedTuple):
    """Each stage reads the rows of the state from its first slots, and then the draws of this step.

    Its outputs are the ``carried`` rows of the next state, and then the ``watched`` slacks of the requirement. After
    them come the slots that are computed and left ``unread``, as by a weight of 0. They too must be defined.
    From the instruction ``last_needed`` on, it computes nothing but the slacks.
    """

    instructions: Records  # of INSTRUCTION
    sources: Integers  # slots
    weights: Floats  # a LINEAR has its bias and then its weights; so has each LANES rows of a DENSE
    stages: Records  # (5) of STAGE
    functions: Records  # (ELEMENTWISE) of FUNCTION
    breaks: Floats
    members: Integers  # the first watched row of each convex part of the region, then the number of rows
    member_count: int
    switches: int
    flowing: int  # the rows that follow the differential equation; 0 in discrete time
    dt: float


def _keeps_sign(operation: Any) -> bool:
    return operation.monotone > 0 and math.isnan(operation.pole) and operation.value(0.0, 1.0) == 0


def _functions() -> tuple[Records, Floats]:
    rows = []
    breaks: list[float] = []
    for function in ELEMENTWISE:
        shape = (function.monotone, _keeps_sign(function), function.period, function.pole)
        rows.append((len(breaks), len(function.breaks), *shape, *function.domain, *function.values, function.accuracy))
        breaks += function.breaks
    return np.array(rows, FUNCTION), np.array(breaks)


_FUNCTIONS = _functions()


def _error_of_weights(node: Node) -> float:
    return 0.0 if node.parameter.exact else 2 * tolerances.UNIT_ROUNDOFF


class TapeWriter:
    """``nodes`` has the graph's node for each instruction; the other sizes say what memory the tape needs."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.slots = self.rows = self.symbols = self.watched = self.neurons = 0
        self._instructions: list[tuple[Any, ...]] = []
        self._sources: list[int] = []
        self._weights: list[Any] = []
        self._stages = np.zeros(5, STAGE)
        self._used = self._switches = self._next_slot = self._new_symbols = 0

    def add_stage(
        self,
        stage: int,
        rows: Sequence[Node],
        draws: Sequence[Node],
        carried: Sequence[Node],
        watched: Sequence[Node] = (),
        merged: Node | None = None,
    ) -> None:
        """The node ``merged`` gets one symbol for each of its entries, in place of all that came before."""
        self._next_slot = self._new_symbols = 0
        places = {node: self._new_slots(node.size) for node in (*rows, *draws)}
        first, first_source, first_computed = len(self._instructions), len(self._sources), self._next_slot
        graph = Graph(*({str(i): node for i, node in enumerate(nodes)} for nodes in (places, (*carried, *watched))))
        chains = {chain[-1]: chain for chain in chains_in(graph)}
        hidden = {node for chain in chains.values() for node in chain[:-1]}
        for node, definition in guarded(graph):
            if node in chains:
                places[node] = self._add_chain(chains[node], places[chains[node][0].operands[0]])
            elif node not in hidden:
                places[node] = self._add(node, [places[operand] for operand in definition.operands], stage == STEP)
            if node is merged and node in places:
                places[node] = self._emit(node, MERGE, node.size, places[node])
        read, drawn, written, tested = (sum(node.size for node in nodes) for nodes in (rows, draws, carried, watched))
        outputs = [slot for node in (*carried, *watched) for slot in places[node]]
        unread = sorted(set(range(first_computed, self._next_slot)).difference(self._sources[first_source:], outputs))
        needed = max([*outputs[:written], *unread], default=-1)
        last_needed = bisect.bisect(self._instructions, needed, first, key=lambda instruction: instruction[1])
        sizes = written, tested, len(unread), drawn, merged.size if merged in places else 0
        self._stages[stage] = (first, len(self._instructions), last_needed, len(self._sources), *sizes)
        self._sources += outputs + unread
        self.slots, self.rows = max(self.slots, self._next_slot), max(self.rows, read, written)
        self.symbols = max(self.symbols, min(self._new_symbols, _MOST_SYMBOLS))
        self.watched = max(self.watched, tested)

    def tape(self, members: Sequence[int], flowing: int, dt: float) -> Tape:
        return Tape(
            np.array([*self._instructions, (0,) * 7], INSTRUCTION),
            np.array([*self._sources, 0], np.int64),
            np.concatenate([*self._weights, np.zeros(LANES)], out=aligned(self._used + LANES)),
            self._stages,
            *_FUNCTIONS,
            np.array(members, np.int64),
            len(members) - 1,
            self._switches,
            flowing,
            dt,
        )

    def _new_slots(self, count: int) -> list[int]:
        self._next_slot += count
        return list(range(self._next_slot - count, self._next_slot))

    def _stored_rows(self, matrix: Floats, then: Any = ()) -> int:
        """Each row starts on a whole vector."""
        rows = np.zeros((len(matrix), -(-matrix.shape[1] // LANES) * LANES))
        rows[:, : matrix.shape[1]] = matrix
        self._stored(np.zeros(-self._used % LANES))
        place = self._stored(rows.ravel())
        self._stored(then)
        return place

    def _stored(self, numbers: Any) -> int:
        self._weights.append(numbers)
        self._used += len(numbers)
        return self._used - len(numbers)

    def _emit(
        self, node: Node, kind: int, size: int, sources: list[int], code: int = 0, parameter: float = 0.0
    ) -> list[int]:
        self._instructions.append((kind, self._next_slot, size, len(self._sources), len(sources), code, parameter))
        self._sources += sources
        self.slots = max(self.slots, len(sources))
        if kind not in (LINEAR, DENSE):
            self._new_symbols += size * (2 if kind in (UNARY, PRODUCT) else 1)  # a gap, and perhaps a ripple
        self.nodes.append(node)
        return self._new_slots(size)

    def _add(self, node: Node, operands: list[list[int]], splits: bool) -> list[int]:
        operation = node.operation
        if operation is table.AFFINE:
            return self._add_affine(node, operands, _error_of_weights(node))
        if operation is table.FLOAT32_SUM:
            return self._add_float32_sum(node, operands)
        if operation is table.WITHIN:
            return self._widened(node, operands[0], *node.parameter)
        if operation in ELEMENTWISE:
            return self._emit(node, UNARY, node.size, operands[0], ELEMENTWISE.index(operation), float(node.parameter))
        kinds = {table.PRODUCT: PRODUCT, table.SELECT: SELECT, table.NONNEGATIVE: SWITCH}
        kinds |= {table.FLOOR: FLOOR, table.QUOTIENT: QUOTIENT, table.ROUND: ROUND, table.WRAP: WRAP}
        if operation not in kinds:
            raise table.unknown(operation, "the enclosing search")
        slots = []
        for sources in zip(*operands, strict=True):
            is_case = splits and kinds[operation] in JUMPS
            code = self._switches if is_case else -1
            slots += self._emit(node, kinds[operation], 1, list(sources), code, float(node.parameter))
            self._switches += is_case
        return slots

    def _add_chain(self, chain: list[Node], sources: list[int]) -> list[int]:
        self._emit(chain[0], GATHER, 0, sources)
        for node in chain[:-1]:
            if is_sum(node):
                self._add_layer(node, HIDDEN)
            elif node.operation is table.WITHIN:
                self._widen_layer(node, *node.parameter)
            else:
                self._on_layer(node, ACTIVATION, ELEMENTWISE.index(node.operation), float(node.parameter))
        return self._add_layer(chain[-1], OUTPUTS)

    def _on_layer(self, node: Node, kind: int, code: int, parameter: float, count: int | None = None) -> None:
        count = count or node.operands[0].size
        self._instructions.append((kind, self._next_slot, node.size, 0, count, code, parameter))
        self.nodes.append(node)
        self.neurons = max(self.neurons, count, node.size)
        self._new_symbols += count if kind in (ACTIVATION, WIDEN_LAYER) else 0

    def _widen_layer(self, node: Node, relative: float, absolute: Floats) -> None:
        self._on_layer(node, WIDEN_LAYER, self._stored(absolute), relative, len(absolute))

    def _add_layer(self, node: Node, kind: int) -> list[int]:
        (matrix,), bias, *_ = node.parameter
        is_float32 = node.operation is table.FLOAT32_SUM
        relative, absolute = inexact.error_of_sum(node.parameter) if is_float32 else (_error_of_weights(node), bias)
        if is_float32 and inexact.has_subnormal_weight(node.parameter):
            self._widen_layer(node, 0.0, np.zeros(matrix.shape[1]))
        if kind == HIDDEN:
            self._on_layer(node, HIDDEN, self._stored_rows(np.vstack([bias, matrix.T])), relative)
            if is_float32:
                self._widen_layer(node, 0.0, absolute)
            return []
        self._on_layer(node, OUTPUTS, self._stored_rows(matrix, bias), relative)
        slots = self._new_slots(node.size)
        return self._widened(node, slots, 0.0, absolute) if is_float32 else slots

    def _widened(self, node: Node, slots: list[int], relative: float, absolute: Floats) -> list[int]:
        return self._emit(node, WIDEN, len(slots), slots, self._stored(absolute), relative)

    def _add_float32_sum(self, node: Node, operands: list[list[int]]) -> list[int]:
        if inexact.has_subnormal_weight(node.parameter):  # flushing it does little only while its operand is in range
            operands = [self._widened(node, slots, 0.0, np.zeros(len(slots))) for slots in operands]
        relative, absolute = inexact.error_of_sum(node.parameter)
        return self._widened(node, self._add_affine(node, operands, relative), 0.0, absolute)

    def _add_affine(self, node: Node, operands: list[list[int]], relative: float) -> list[int]:
        """Each term may be off by ``relative`` of itself."""
        matrices, bias, *_ = node.parameter
        rows: list[list[tuple[int, float]]] = [[] for _ in range(node.size)]
        for matrix, slots in zip(matrices, operands, strict=True):
            if is_dense(matrix):
                packed = np.zeros((1 + len(slots), -(-node.size // LANES) * LANES))
                packed[0, : node.size], packed[1:, : node.size], bias = bias, matrix.T, 0 * bias
                weights = self._stored_rows(packed.reshape(len(packed), -1, LANES).swapaxes(0, 1).reshape(-1, LANES))
                slots, matrix = self._emit(node, DENSE, node.size, slots, weights, relative), None
                if len(operands) == 1:
                    return slots
            if matrix is None:
                entries: Iterable[tuple[int, int, float]] = ((index, index, 1.0) for index in range(node.size))
            else:
                at = (matrix if matrix.any() else matrix + 1).nonzero()  # 0 times what is undefined is undefined
                entries = zip(at[0].tolist(), at[1].tolist(), matrix[at].tolist(), strict=True)
            for row, column, weight in entries:
                rows[row].append((slots[column], weight))
        return [self._add_row(node, terms, offset, relative) for terms, offset in zip(rows, bias.tolist(), strict=True)]

    def _add_row(self, node: Node, terms: list[tuple[int, float]], offset: float, relative: float) -> int:
        if not relative and not offset and len(terms) == 1 and terms[0][1] == 1:
            return terms[0][0]
        weights = self._stored([offset, *(weight for _, weight in terms)])
        return self._emit(node, LINEAR, 1, [slot for slot, _ in terms], weights, relative)[0]
