"""Each operation's linear enclosure, as the kernel computes it, against 60 digits."""

from dataclasses import replace

import mpmath as mp
import numpy as np
import pytest
from hypothesis import given, settings
from support import seeds

import nnreach as nr
from nnreach.graph import operations
from nnreach.graph.graph import Graph, applied
from nnreach.loop.loop import closed_loop
from nnreach.loop.taping import members_of_loop
from nnreach.search.enclosing.jobs import Question
from nnreach.search.enclosing.tape import ELEMENTWISE


def logistic(x):
    return 1 / (1 + mp.exp(-x))


def erfc(x):
    return mp.erfc(min(max(x, -1e4), 1e4))


PRECISE = {
    **{name: getattr(mp, name) for name in "tanh exp log sqrt sin cos tan atan asin acos sinh cosh".split()},  # noqa: SIM905
    "relu": lambda x: max(x, 0),
    "sigmoid": logistic,
    "softplus": lambda x: mp.log1p(mp.exp(x)),
    "softsign": lambda x: x / (1 + abs(x)),
    "elu": lambda x: x if x > 0 else 1.75 * mp.expm1(x),
    "silu": lambda x: x * logistic(x),
    "gelu": lambda x: x / 2 * erfc(-x / mp.sqrt(2)),
    "gelu_tanh": lambda x: x * logistic(2 * mp.sqrt(2 / mp.pi) * (x + mp.mpf("0.044715") * x**3)),
    "erfc": erfc,
    "division": lambda x: 1 / x,
    "square": lambda x: x**2,
    "even power": lambda x: x**6,
    "odd power": lambda x: x**5,
    "power": lambda x: x**0.375,
}
PARAMETERS = {"elu": 1.75, "even power": 6.0, "odd power": 5.0, "power": 0.375}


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


def argument(random, operation):
    """Wide, thin or huge, and often with an end at a break or at the edge of the domain."""
    centre = random.choice([random.normal(0, 2), random.choice([-1, 1]) * 10 ** random.uniform(-30, 14), 0.0, 1.0])
    radius = random.choice([random.uniform(0, 8), 10 ** random.uniform(-15, 0) * (abs(centre) or 1)])
    low, high = np.clip(centre + radius * np.array([-random.integers(2), 1]), *operation.domain)
    return (low, high) if low < high else (0.25, 0.25 + min(radius, 0.5) + 1e-15)


@pytest.mark.parametrize("operation", ELEMENTWISE, ids=lambda operation: operation.name)
@settings(max_examples=5 * settings().max_examples)
@given(seed=seeds)
def test_the_enclosure_holds_precise_values(operation, seed):
    random = np.random.default_rng(seed)
    low, high = argument(random, operation)
    x, y, least, most = enclosure(operation, low, high)
    if not np.isfinite(least + most):  # it may give up only at a pole or where floats overflow
        assert operation.name in ("log", "division", "tan") or (
            operation.name in ("exp", "sinh", "cosh") and max(-low, high) > 600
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
