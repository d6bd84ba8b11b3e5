"""Feed-forward ReLU networks."""

from __future__ import annotations

import os
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .. import _validate, limits
from .._validate import Array, frozen
from ..errors import InputError
from ..sets.hybrid import HybridZonotope, SetLike, as_set
from ..sets.recipe import Affine, Network
from ..sets.regions import Box


class Stage(NamedTuple):
    """``weights @ x + bias``, and then a ReLU where ``relu`` says so."""

    weights: Array
    bias: Array
    relu: bool


def clip_stages(lower: Array, upper: Array) -> list[Stage]:
    """Saturation in ReLUs: ``lower + relu(x - lower) - relu(x - upper)``, with no rounded constant.

    Without a lower limit the first two terms are ``upper - relu(upper - x)``, and with neither limit
    the value passes as ``relu(x) - relu(-x)``.
    """
    neurons = []  # coordinate, sign, kink, sign of the output
    base = np.zeros(len(lower))
    for index, (low, high) in enumerate(zip(lower, upper, strict=True)):
        if np.isfinite(low):
            base[index] = low
            neurons += [(index, 1, low, 1)] + [(index, 1, high, -1)] * bool(np.isfinite(high))
        elif np.isfinite(high):
            base[index] = high
            neurons += [(index, -1, high, -1)]
        else:
            neurons += [(index, 1, 0.0, 1), (index, -1, 0.0, -1)]
    indices, signs, kinks, outputs = (np.array(column) for column in zip(*neurons, strict=True))
    selection = np.eye(len(lower))[indices]
    return [Stage(signs[:, None] * selection, -signs * kinks, True), Stage(selection.T * outputs, base, False)]


class ReluNetwork:
    """A fully connected network with a ReLU after every layer but the last.

    Parameters
    ----------
    weights : sequence of array_like
        One matrix a layer, outputs by inputs.
    biases : sequence of array_like
        One vector a layer.
    """

    def __init__(self, weights: Sequence[ArrayLike], biases: Sequence[ArrayLike]) -> None:
        try:
            weights, biases = list(weights), list(biases)
        except TypeError:
            raise InputError("weights and biases must be lists with one array a layer") from None
        if not weights or len(weights) != len(biases):
            raise InputError(
                f"weights and biases must list the same layers, at least one, but have {len(weights)} and {len(biases)}"
            )
        stages: list[Stage] = []
        for index, (matrix, bias) in enumerate(zip(weights, biases, strict=True)):
            offsets = _validate.vector(bias, f"biases[{index}]")
            columns = len(stages[-1].bias) if stages else None
            stages.append(
                Stage(
                    _validate.matrix(matrix, f"weights[{index}]", len(offsets), columns),
                    offsets,
                    index < len(weights) - 1,
                )
            )
        self._set_stages(stages)

    def _set_stages(self, stages: Sequence[Stage]) -> None:
        # Stages keep the user's numbers bit for bit, for certificates; only the layers multiply them out.
        if any(not stage.weights.size for stage in stages):
            raise InputError("every layer of a network must have at least one input and one output")
        limits.require_at_most(
            sum(len(stage.bias) for stage in stages if stage.relu), limits.NEURONS, "the number of neurons"
        )
        self._stages = tuple(Stage(frozen(W + 0.0), frozen(b + 0.0), relu) for W, b, relu in stages)

    @classmethod
    def _of(cls, stages: Sequence[Stage]) -> ReluNetwork:
        network = object.__new__(cls)
        network._set_stages(stages)
        return network

    @cached_property
    def _layers(self) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        layers: list[Stage] = []
        for stage in self._stages:
            if layers and not layers[-1].relu:
                before = layers.pop()
                stage = Stage(stage.weights @ before.weights, stage.weights @ before.bias + stage.bias, stage.relu)
            layers.append(stage)
        if layers[-1].relu:
            layers.append(Stage(np.eye(self.outputs), np.zeros(self.outputs), False))
        return tuple(frozen(layer.weights) for layer in layers), tuple(frozen(layer.bias) for layer in layers)

    @property
    def weights(self) -> tuple[Array, ...]:
        """The layers' matrices, outputs by inputs."""
        return self._layers[0]

    @property
    def biases(self) -> tuple[Array, ...]:
        """The layers' biases."""
        return self._layers[1]

    @property
    def inputs(self) -> int:
        """The number of inputs."""
        return self._stages[0].weights.shape[1]

    @property
    def outputs(self) -> int:
        """The number of outputs."""
        return len(self._stages[-1].bias)

    @property
    def sizes(self) -> list[int]:
        """The widths from the input to the output, such as ``[2, 8, 4, 1]``."""
        return [self.inputs, *(len(bias) for bias in self.biases)]

    @property
    def neurons(self) -> int:
        """The number of ReLUs."""
        return sum(self.sizes[1:-1])

    def __repr__(self) -> str:
        return f"ReluNetwork({self.sizes})"

    def __call__(self, x: ArrayLike) -> Array:
        """The output at the point ``x``, or at each of its rows."""
        values = np.atleast_1d(_validate.array(x, "x"))
        if values.ndim > 2 or values.shape[-1] != self.inputs:
            raise InputError(
                f"x must be one point of {self.inputs} entries or one such point a row, but has shape {values.shape}"
            )
        for weights, bias, relu in self._stages:
            values = values @ weights.T + bias
            values = np.maximum(values, 0) if relu else values
        return values

    def with_input(self, C: ArrayLike | None = None, d: ArrayLike | None = None) -> ReluNetwork:
        """The network ``x -> net(C x + d)``; ``C`` defaults to the identity and ``d`` to zero."""
        matrix = np.eye(self.inputs) if C is None else _validate.matrix(C, "C", rows=self.inputs)
        offset = np.zeros(self.inputs) if d is None else _validate.vector(d, "d", self.inputs)
        return self._of([Stage(matrix, offset, False), *self._stages])

    def clipped(self, box: Box) -> ReluNetwork:
        """The network with its output saturated to ``box``, at two more neurons an output."""
        if not isinstance(box, Box) or box.dim != self.outputs:
            raise InputError(f"box must be a Box of dimension {self.outputs}, one for each output, but is {box!r}")
        return self._of([*self._stages, *clip_stages(box.lower, box.upper)])

    def _block(self, value: Affine) -> Network:
        return Network(self.outputs, value, self.weights, self.biases, self)

    def graph(self, domain: SetLike) -> HybridZonotope:
        """The set of ``[x; f(x)]`` for x in the bounded ``domain`` (Theorem 1).

        Over a box it has n + 4N continuous generators, N binary ones and 3N constraints for N neurons.
        """
        inputs = as_set(domain, "domain", self.inputs)
        point = inputs._recipe.point()
        block = self._block(point)
        graph = HybridZonotope._of(inputs._recipe.extended([block], [point, block.vector()]))
        graph._graph = (self, inputs)
        return graph

    def save(self, path: str | os.PathLike[str], *, float32: bool = False) -> None:
        """Write the network to ``path``, as .npz or .onnx; ``float32`` rounds an ONNX model for deployment."""
        from ..formats.networks import save_network

        save_network(self, path, float32)
