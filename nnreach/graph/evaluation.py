"""The values of a graph at many points, in plain floating point."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ..support.validate import Array
from .graph import Graph, Node
from .operations import AFFINE, TABLE, unknown


def evaluate(graph: Graph, inputs: Mapping[str, Array]) -> dict[str, Array]:
    """The outputs, with one point a column as in the ``inputs``. Where one is undefined it is NaN."""
    values = {node: inputs[name] for name, node in graph.inputs.items()}
    count = next(iter(values.values())).shape[1]
    with np.errstate(all="ignore"):
        for node in graph.nodes:
            values[node] = _value(node, [values[operand] for operand in node.operands], count)
    return {name: values[node] for name, node in graph.outputs.items()}


def _value(node: Node, operands: list[Array], count: int) -> Array:
    operation = node.operation
    if operation is AFFINE:
        total = node.parameter.bias[:, None]
        for matrix, operand in zip(node.parameter.matrices, operands, strict=True):
            total = total + (operand if matrix is None else matrix @ operand)
        return total if operands else np.repeat(total, count, axis=1)
    if operation.value is None or TABLE.get(operation.name) is not operation:
        raise unknown(operation, "simulation")
    return operation.value(*operands, node.parameter)
