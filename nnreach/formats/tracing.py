"""Build a ReLU network by following another framework's operations on a symbolic tensor."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import limits
from ..errors import FormatError
from ..graph.chains import Stage, chained, clip_stages
from ..graph.graph import Graph, port
from ..support import validate
from ..support.validate import Array

_CLIPS = {
    "relu6": (0.0, 6.0),
    "hardtanh": (-1.0, 1.0),
    "hard_tanh": (-1.0, 1.0),
    "satlins": (-1.0, 1.0),
    "satlin": (0.0, 1.0),
}


@dataclass(frozen=True, eq=False)
class Tensor:
    """A tensor that is affine in the outputs of the last of ``stages``: one slope for each, on axis 0."""

    stages: tuple[Stage, ...]
    slopes: Array
    constant: Array

    @classmethod
    def of(cls, shape: Sequence[int], stages: tuple[Stage, ...] = ()) -> Tensor:
        """The network's input, or the output of its last stage."""
        size = math.prod(shape)
        limits.require_at_most(size, limits.LAYER_WIDTH, "the width of a layer")
        limits.require_at_most(sum(len(stage.bias) for stage in stages), limits.NEURONS, "the number of neurons")
        limits.require_at_most(sum(stage.weights.size for stage in stages), limits.WEIGHTS, "the number of weights")
        return cls(stages, np.eye(size).reshape(size, *shape), np.zeros(shape))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.constant.shape

    def linear(self, function: Callable[[Array], Array]) -> Tensor:
        """Apply a linear function of one tensor."""
        constant = np.asarray(function(self.constant))
        limits.require_at_most(constant.size, limits.LAYER_WIDTH, "the width of a layer")
        return Tensor(self.stages, np.array([function(slope) for slope in self.slopes]), constant)

    def shifted(self, offset: Any) -> Tensor:
        shape = np.broadcast_shapes(self.shape, np.shape(offset))
        spread = self if shape == self.shape else self.linear(lambda x: np.broadcast_to(x, shape))
        return Tensor(self.stages, spread.slopes, spread.constant + offset)

    def scaled(self, factor: Any) -> Tensor:
        return self.linear(lambda x: x * factor)

    def dense(self, weights: Any, bias: Any = 0.0) -> Tensor:
        """A layer on the last axis; ``weights`` are outputs by inputs."""
        matrix = validate.matrix(weights, "a layer's weights", columns=self.shape[-1])
        limits.require_at_most(len(matrix), limits.LAYER_WIDTH, "the width of a layer")
        offset = validate.vector(bias, "a layer's bias", len(matrix)) if np.ndim(bias) else bias
        return Tensor(self.stages, self.slopes @ matrix.T, self.constant @ matrix.T + offset)

    def normalised(self, mean: Any, variance: Any, scale: Any = 1.0, offset: Any = 0.0) -> Tensor:
        """Batch normalisation; ``variance`` includes its epsilon."""
        return self.shifted(-mean).scaled(scale / np.sqrt(variance)).shifted(offset)

    def _stage(self, relu: bool) -> Stage:
        weights = validate.array(self.slopes.reshape(len(self.slopes), -1).T, "a layer's weights")
        return Stage(weights, validate.array(self.constant.ravel(), "a layer's bias"), relu)

    def relu(self) -> Tensor:
        return Tensor.of(self.shape, (*self.stages, self._stage(True)))

    def _flat(self) -> Tensor:
        return self.linear(np.ravel)

    def leaky_relu(self, slope: Any) -> Tensor:
        """``relu(x) - slope relu(-x)``."""
        if not np.any(slope):
            return self.relu()
        both = self.linear(lambda x: np.stack([x, -x])).relu()
        return both.linear(lambda x: x[0] - slope * x[1])

    def clipped(self, lower: Any, upper: Any) -> Tensor:
        low, high = (np.broadcast_to(np.asarray(side, float), self.shape).ravel() for side in (lower, upper))
        if not np.all(low <= high):
            raise FormatError("a clipping layer has its lower limit above its upper one")
        if np.all(low == -np.inf) and np.all(high == np.inf):
            return self
        into, back = clip_stages(low, high)
        clipped = self._flat().dense(into.weights, into.bias).relu().dense(back.weights, back.bias)
        return clipped.linear(lambda x: x.reshape(self.shape))

    def activated(self, name: str) -> Tensor:
        """Apply an activation by its name in PyTorch, Keras or MATLAB."""
        key = name.strip().lower()
        if key in ("linear", "purelin", "identity", "none"):
            return self
        if key in ("relu", "poslin"):
            return self.relu()
        if key in _CLIPS:
            return self.clipped(*_CLIPS[key])
        if leaky := re.fullmatch(r"leaky_?relu\(\s*([-+.\de]+)\s*\)", key):
            return self.leaky_relu(float(leaky[1]))
        raise FormatError(
            f"the activation {name.strip()!r} is not supported; expected relu, linear, relu6, hardtanh or "
            "leaky_relu(slope), which are exact in ReLUs"
        )

    def network(self) -> Graph:
        x = port(self.stages[0].weights.shape[1] if self.stages else len(self.slopes))
        return Graph({"x": x}, {"y": chained([*self.stages, self._stage(False)], x)})


Activations = str | Sequence[str]


def layered(weights: Sequence[Any], biases: Sequence[Any], activations: Activations) -> Graph:
    """Dense layers with one activation for all hidden ones, one for each hidden one, or one for each."""
    if not weights or len(weights) != len(biases):
        raise FormatError(f"expected as many biases as weight matrices, but found {len(biases)} and {len(weights)}")
    names = [activations] * (len(weights) - 1) if isinstance(activations, str) else list(activations)
    if len(names) not in (len(weights), len(weights) - 1):
        raise FormatError(f"there are {len(weights)} layers, but {len(names)} activations")
    limits.require_at_most(
        max(max(np.shape(W), default=1) for W in weights), limits.LAYER_WIDTH, "the width of a layer"
    )
    limits.require_at_most(sum(map(np.size, biases[:-1])), limits.NEURONS, "the number of neurons")
    first = validate.matrix(weights[0], "the first layer's weights", rows=np.size(biases[0]))
    tensor = Tensor.of([first.shape[1]])
    for index, (matrix, bias, name) in enumerate(zip(weights, biases, [*names, "linear"], strict=False)):
        offset = validate.vector(bias, f"the bias of layer {index + 1}")
        matrix = validate.matrix(matrix, f"the weights of layer {index + 1}", len(offset), tensor.shape[0])
        tensor = tensor.dense(matrix, offset).activated(str(name))
    return tensor.network()
