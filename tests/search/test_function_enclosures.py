"""Each operation's linear enclosure, as the kernel computes it, against 60 digits."""

import math
from dataclasses import replace

import mpmath as mp
import numpy as np
import pytest
from hypothesis import given, settings
from precise import PARAMETERS, PRECISE, argument
from support import seeds

import nnreach as nr
from nnreach.graph import operations
from nnreach.graph.graph import Graph, applied
from nnreach.loop.loop import closed_loop
from nnreach.loop.taping import members_of_loop
from nnreach.search.enclosing.jobs import Question
from nnreach.search.enclosing.tape import ELEMENTWISE


def enclosure(operation, low, high):
    """The argument and the value, each as a centre, a box and generators; and the value's bounds."""
    plant, idle = nr.plants.LTI([[1]], [[0]]), nr.ReluNetwork([[[0]]], [[0]])
    loop = closed_loop(plant, idle, nr.Box(low, high), 1, None, None)
    value = applied(operation, loop.step.inputs["state"], parameter=PARAMETERS.get(operation.name, 0.0))
    loop = replace(loop, step=Graph(loop.step.inputs, loop.step.outputs | {"next": value}))
    ((job, _),) = members_of_loop(loop, Question(0, 1))
    job.prepare()
    trace = job.trace(job.restricted(job.roots[0]), 1, zonotopes=True)[2]
    return trace.zonotopes[0, 0], trace.zonotopes[1, 0], trace.lows[1, 0, 0], trace.highs[1, 0, 0]


@pytest.mark.parametrize("operation", ELEMENTWISE, ids=lambda operation: operation.name)
@settings(max_examples=5 * settings().max_examples)
@given(seed=seeds)
def test_the_enclosure_holds_precise_values(operation, seed):
    random = np.random.default_rng(seed)
    low, high = argument(random, operation)
    x, y, least, most = enclosure(operation, low, high)
    if not np.isfinite(least + most):  # it may give up only at a pole or where the square of a value overflows
        assert operation.name in ("log", "division", "tan") or (
            operation.name in ("exp", "sinh", "cosh") and max(-low, high) > math.log(1e150) - 1
        )
        return
    with mp.workdps(60):
        for point in map(
            mp.mpf, [low, high, *np.clip([0, *operation.breaks], low, high), *random.uniform(low, high, 20)]
        ):
            value, factor = PRECISE[operation.name](point), (point - x[0]) / x[2]
            assert least <= value <= most
            room = mp.fsum(np.abs(y[3:])) + y[1] + abs(y[2] * mp.mpf(x[1]) / x[2])
            assert abs(value - y[0] - y[2] * factor) <= room


@pytest.mark.parametrize("operation", ELEMENTWISE, ids=lambda operation: operation.name)
def test_the_gap_shrinks_with_the_square_of_the_width(operation):
    _, y, _, _ = enclosure(operation, 0.6, 0.6 + 1e-4)
    assert y[1] + np.abs(y[3:]).sum() < 1e-8


def test_the_breaks_are_where_the_curvature_turns():
    with mp.workdps(40):
        for operation in (operations.SILU, operations.GELU, operations.GELU_TANH):
            for point in operation.breaks:
                assert abs(mp.diff(PRECISE[operation.name], point, 2)) < 1e-15
