"""The values of a graph at many points, in plain floating point. Nothing here proves anything."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..support.validate import Array
from .graph import Flow, Graph, Node
from .operations import AFFINE, FLOW, TABLE, unknown

_SHORTEST_STEP = 2.0**-18  # of a period; a solution that needs a shorter one counts as lost
_SPACING = (1 / 16, 1 / 4)  # of the instants, at the most, for a fine and for a coarse accuracy
_CLOSEST, _COARSE = 1 / 64, 1e-5


class Instant(NamedTuple):
    """A share of the period, and the outputs of the flow's rates then, with the "state"."""

    share: float
    values: dict[str, Array]


def evaluate(
    graph: Graph, inputs: Mapping[str, Array], instants: list[Instant] | None = None, accuracy: float = 1e-7
) -> dict[str, Array]:
    """The outputs, with one point a column as in the ``inputs``. Where one is undefined it is NaN.

    A flow is integrated to the relative ``accuracy``, and adds its ``instants`` to the list.
    """
    values = {node: inputs[name] for name, node in graph.inputs.items()}
    count = next(iter(values.values())).shape[1]
    with np.errstate(all="ignore"):
        for node in graph.nodes:
            operands = [values[operand] for operand in node.operands]
            if node.operation is FLOW:
                values[node] = _integrated(node.parameter, operands, instants, accuracy)
            else:
                values[node] = _value(node, operands, count)
    return {name: values[node] for name, node in graph.outputs.items()}


def _value(node: Node, operands: list[Array], count: int) -> Array:
    operation = node.operation
    if operation is AFFINE:
        total = node.parameter.bias[:, None]
        for matrix, operand in zip(node.parameter.matrices, operands, strict=True):
            total = total + (operand if matrix is None else matrix * operand if len(operand) == 1 else matrix @ operand)
        return total if operands else np.repeat(total, count, axis=1)
    if operation.value is None or TABLE.get(operation.name) is not operation:
        raise unknown(operation, "simulation")
    return operation.value(*operands, node.parameter)


def _integrated(flow: Flow, operands: list[Array], instants: list[Instant] | None, accuracy: float) -> Array:
    """The classical Runge-Kutta method, with the next step's first stage for an estimate of its error."""
    inputs = dict(zip(flow.rates.inputs, operands, strict=True))

    def at(state: Array) -> dict[str, Array]:
        return evaluate(flow.rates, inputs | {"state": state})

    x, done, longest = operands[0], 0.0, 1.0 if instants is None else _SPACING[accuracy >= _COARSE]
    share, first = longest, at(x)["rates"]
    while done < 1:
        h = share * flow.dt
        second = at(x + h / 2 * first)["rates"]
        third = at(x + h / 2 * second)["rates"]
        fourth = at(x + h * third)["rates"]
        later = x + h / 6 * (first + 2 * second + 2 * third + fourth)
        values = at(later)
        sizes = np.nan_to_num(np.abs(x) + np.abs(later - x), posinf=0)
        errors = (
            np.abs(h / 6 * (fourth - values["rates"])) / (sizes + sizes.mean(axis=1, keepdims=True) + 1e-300)
        ).max(axis=0)
        rough = errors > (accuracy if share > 2**-10 else max(accuracy, 1e-4))
        if rough.any() and share > max(_SHORTEST_STEP, 10 * accuracy):
            share /= 2
            continue
        x, first, done = np.where(rough, np.nan, later), values["rates"], done + share
        if instants is not None and done % _CLOSEST == 0:
            instants.append(Instant(done, values | {"state": x}))
        if share < longest and done % (2 * share) == 0 and not np.any(errors > accuracy / 20):
            share *= 2
    return x
