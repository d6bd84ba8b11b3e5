"""Build a graph by following another framework's operations on a symbolic tensor."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from operator import itemgetter
from typing import Any

import numpy as np

from .. import limits
from ..errors import FormatError
from ..graph import operations as table
from ..graph import scalars
from ..graph.chains import clip_stages
from ..graph.graph import Graph, Node, affine, applied, port
from ..graph.operations import Operation
from ..support import validate
from ..support.validate import Array


@dataclass(frozen=True, eq=False)
class Tensor:
    """A tensor that is affine in some nodes, so that affine operations in a row are multiplied out.

    Each node has a row of slopes for each of its entries, over the flat tensor; None is the identity. ``ranking`` is a
    tensor whose entries along the last axis are in the same order, such as the logits of a softmax.
    """

    slopes: Mapping[Node, Array | None]
    constant: Array
    ranking: Tensor | None = None

    @classmethod
    def of(cls, node: Node, shape: Sequence[int]) -> Tensor:
        return cls({node: None}, np.zeros(shape))

    @classmethod
    def input(cls, shape: Sequence[int]) -> Tensor:
        return cls.of(port(_width(math.prod(shape))), shape)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.constant.shape

    def _changed(self, function: Callable[[Array], Array], constant: Array) -> Tensor:
        _width(constant.size)
        slopes = {node: function(np.eye(node.size) if own is None else own) for node, own in self.slopes.items()}
        return Tensor(slopes, constant)

    def moved(self, function: Callable[[Any], Any]) -> Tensor:
        """Apply a function that only picks and arranges entries."""
        picked = np.asarray(function(np.arange(self.constant.size).reshape(self.shape)))
        _width(picked.size)
        if np.array_equal(picked.ravel(), np.arange(self.constant.size)):
            return self if picked.shape == self.shape else Tensor(self.slopes, self.constant.reshape(picked.shape))
        return self._changed(
            lambda own: own[:, picked.ravel()], self.constant.ravel()[picked.ravel()].reshape(picked.shape)
        )

    def linear(self, function: Callable[[Array], Array]) -> Tensor:
        """Apply a linear function of one tensor."""
        constant = np.asarray(function(self.constant))
        return self._changed(
            lambda own: np.array([np.ravel(function(row.reshape(self.shape))) for row in own]), constant
        )

    def spread(self, shape: Sequence[int]) -> Tensor:
        return self.moved(lambda x: np.broadcast_to(x, np.broadcast_shapes(x.shape, tuple(shape))))

    def shifted(self, offset: Any) -> Tensor:
        if not isinstance(offset, Tensor):
            spread = self.spread(np.shape(offset))
            return Tensor(spread.slopes, spread.constant + offset)
        left, right = self.spread(offset.shape), offset.spread(self.shape)
        slopes = dict(left.slopes)
        for node, own in right.slopes.items():
            both = (
                [np.eye(node.size) if each is None else each for each in (slopes[node], own)]
                if node in slopes
                else None
            )
            slopes[node] = own if both is None else both[0] + both[1]
        return Tensor(slopes, left.constant + right.constant)

    def scaled(self, factor: Any, label: str = "") -> Tensor:
        if isinstance(factor, Tensor):
            return self._times(factor, label)
        if np.ndim(factor) == 0 and factor == 1:
            return self
        spread = self.spread(np.shape(factor))
        flat = np.broadcast_to(factor, spread.shape).ravel()
        return spread._changed(lambda own: own * flat, spread.constant * factor)

    def _times(self, other: Tensor, label: str) -> Tensor:
        left, right = self.spread(other.shape), other.spread(self.shape)
        if left is right:
            return left.through(table.SQUARE, label=label)
        for value, gate in ((left, right), (right, left)):  # exporters write SiLU as x * sigmoid(x)
            (node, own), *rest = gate.slopes.items()
            if (
                node.operation is table.SIGMOID
                and node.operands[0] is value.node
                and own is None
                and not (rest or gate.constant.any())
            ):
                return value.through(table.SILU, label=label)
        return Tensor.of(applied(table.PRODUCT, left.node, right.node, label=label), left.shape)

    def dense(self, weights: Any, bias: Any = 0.0) -> Tensor:
        """A layer on the last axis; ``weights`` are outputs by inputs."""
        _width(len(weights))
        matrix = validate.matrix(weights, "a layer's weights", columns=self.shape[-1])
        offset = validate.vector(bias, "a layer's bias", len(matrix)) if np.ndim(bias) else bias
        constant = self.constant @ matrix.T + offset
        if self.constant.size == self.shape[-1] and all(own is None for own in self.slopes.values()):
            return Tensor(dict.fromkeys(self.slopes, matrix.T), constant)
        return self._changed(lambda own: (own.reshape(-1, *self.shape) @ matrix.T).reshape(len(own), -1), constant)

    def normalised(self, mean: Any, variance: Any, scale: Any = 1.0, offset: Any = 0.0) -> Tensor:
        """Batch normalisation; ``variance`` includes its epsilon."""
        return self.shifted(-mean).scaled(scale / np.sqrt(variance)).shifted(offset)

    @cached_property
    def node(self) -> Node:
        used = {node: own for node, own in self.slopes.items() if own is None or own.any()} or self.slopes
        terms = [
            (own if own is None else validate.array(own.T, "a layer's weights"), node) for node, own in used.items()
        ]
        return affine(terms, validate.array(self.constant.ravel(), "a layer's bias"))

    def through(self, operation: Operation, parameter: float = 0.0, label: str = "") -> Tensor:
        result = Tensor.of(applied(operation, self.node, parameter=parameter, label=label), self.shape)
        return replace(result, ranking=self.ranking or self) if operation in (table.EXP, table.LOG) else result

    def relu(self) -> Tensor:
        return self.through(table.RELU)

    def leaky_relu(self, slope: Any) -> Tensor:
        """``relu(x) - slope relu(-x)``."""
        if not np.any(slope):
            return self.relu()
        both = joined([self.moved(lambda x: x[None]), self.scaled(-1).moved(lambda x: x[None])], 0).relu()
        return both.moved(lambda x: x[0]).shifted(both.moved(lambda x: x[1]).scaled(-np.asarray(slope)))

    def clipped(self, lower: Any, upper: Any) -> Tensor:
        low, high = (np.broadcast_to(np.asarray(side, float), self.shape).ravel() for side in (lower, upper))
        if not np.all(low <= high):
            raise FormatError("a clipping layer has its lower limit above its upper one")
        if np.all(low == -np.inf) and np.all(high == np.inf):
            return self
        into, back = clip_stages(low, high)
        clipped = self.moved(np.ravel).dense(into.weights, into.bias).relu().dense(back.weights, back.bias)
        return clipped.moved(lambda x: x.reshape(self.shape))

    def network(self) -> Graph:
        """The graph from the one input to this tensor."""
        nodes = Graph({}, {"y": self.node}).nodes
        (x,) = (node for node in nodes if node.operation is table.INPUT)
        graph = Graph({"x": x}, {"y": self.node})
        matrices = [m for node in nodes if node.operation is table.AFFINE for m in node.parameter.matrices]
        limits.require_at_most(graph.neurons, limits.NEURONS, "the number of neurons")
        limits.require_at_most(sum(m.size for m in matrices if m is not None), limits.WEIGHTS, "the number of weights")
        return graph


def _width(size: int) -> int:
    limits.require_at_most(size, limits.LAYER_WIDTH, "the width of a layer")
    return size


def side_by_side(shapes: Sequence[Sequence[int]]) -> list[Tensor]:
    """A model's inputs, as the parts of one vector."""
    sizes = [math.prod(shape) for shape in shapes]
    whole = Tensor.input([sum(sizes)])
    parts = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
    return [whole.moved(itemgetter(own.reshape(shape))) for shape, own in zip(shapes, parts, strict=True)]


def as_tensor(value: Any) -> Tensor:
    return value if isinstance(value, Tensor) else Tensor({}, np.asarray(value, float))


def joined(parts: Sequence[Any], axis: int) -> Tensor:
    """Concatenation."""
    tensors = [as_tensor(part) for part in parts]
    constant = np.concatenate([part.constant for part in tensors], axis)
    owners = np.concatenate([np.full(part.shape, number) for number, part in enumerate(tensors)], axis).ravel()
    slopes: dict[Node, Any] = {
        node: np.zeros((node.size, _width(constant.size))) for part in tensors for node in part.slopes
    }
    for number, part in enumerate(tensors):
        for node, own in part.slopes.items():
            slopes[node][:, owners == number] = np.eye(node.size) if own is None else own
    return Tensor(slopes, constant)


def argmax(tensor: Tensor, label: str, last_of_equals: bool = False) -> Tensor:
    """Along the last axis, which stays with one entry. What all entries share, such as a log-sum-exp, is left out."""
    ranked = tensor.ranking or tensor
    count = ranked.shape[-1]
    differing = {
        node: own for node, own in ranked.slopes.items() if own is None or np.ptp(own.reshape(-1, count), axis=1).any()
    }
    values = scalars.scalars_of(Tensor(differing or ranked.slopes, ranked.constant).node)
    rows = [values[start : start + count][:: -1 if last_of_equals else 1] for start in range(0, len(values), count)]
    indices = Tensor.of(scalars.vector([scalars.argmax(row, label) for row in rows]), (*ranked.shape[:-1], 1))
    return indices.scaled(-1).shifted(count - 1) if last_of_equals else indices
