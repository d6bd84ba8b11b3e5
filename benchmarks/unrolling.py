"""A closed loop as one feed-forward network, which is what open-loop verifiers take."""

from __future__ import annotations

from typing import Any

import numpy as np

import nnreach as nr

OFFSET = 1e4  # must exceed every state, so that a ReLU passes ``x + OFFSET`` unchanged


def unrolled(plant: nr.plants.LTI, net: nr.ReluNetwork, steps: int) -> tuple[list[Any], list[Any]]:
    """The weights and biases of the map from x0 to the state after ``steps``."""
    n = plant.n
    weights, biases = [], []
    # Both are affine in the last layer's output, with the constant in the last column.
    state = np.eye(n, n + 1)
    for _ in range(steps):
        signal = state
        for index, (matrix, bias) in enumerate(zip(net.weights, net.biases, strict=True)):
            signal = matrix @ signal
            signal[:, -1] += bias
            if index < len(net.weights) - 1:
                weights.append(np.vstack([signal[:, :-1], state[:, :-1]]))
                biases.append(np.concatenate([signal[:, -1], state[:, -1] + OFFSET]))
                signal, state = np.split(np.eye(len(bias) + n, len(bias) + n + 1), [len(bias)])
                state[:, -1] = -OFFSET
        state = plant.A @ state + plant.B @ signal
        state[:, -1] += plant.c
    return [*weights, state[:, :-1]], [*biases, state[:, -1]]
