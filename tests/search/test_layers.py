"""Hidden layers, merged commands and products hold exact values at the run's own factors."""

from dataclasses import replace
from fractions import Fraction
from itertools import pairwise

import mpmath as mp
import numpy as np
import pytest
from hypothesis import given, settings
from precise import PRECISE
from support import seeds

import nnreach as nr
from nnreach import goal, plants, reach
from nnreach.graph.graph import Graph, affine, applied, port
from nnreach.graph.operations import named
from nnreach.loop.arithmetic import Covered
from nnreach.loop.controllers.networks import from_graph
from nnreach.loop.loop import closed_loop
from nnreach.loop.taping import members_of_loop
from nnreach.search.enclosing import tape
from nnreach.search.enclosing.jobs import Question
from nnreach.search.enclosing.slabs import Slab
from nnreach.search.enclosing.statuses import Status


def job_of(plant, network, start, steps):
    (member,) = members_of_loop(closed_loop(plant, network, start, steps, None, None), Question(0, steps))
    member.job.prepare()
    return member.job


def assert_holds(job, cell, factors, states, steps):
    """The zonotope's part in the factors is taken at the run's own, which is far sharper than its bounds."""
    status, _, trace = job.trace(cell, len(states), zonotopes=True)
    assert status == Status.FINISHED
    lower, upper = cell.ends
    own = [mp.mpf(value) for value in factors]
    if cell.slab is not None:
        own[cell.slab.axis] -= mp.fdot(cell.slab.slopes, factors)
    middle = lower / 2 + upper / 2
    shares = [
        (x - c) / r if r else 0 for x, c, r in zip(own, middle, np.maximum(upper - middle, middle - lower), strict=True)
    ]
    for row, value in enumerate(states):
        centre, box, *generators = trace.zonotopes[steps, row]
        linear = generators[: len(shares)]
        rest = box + mp.fsum(np.abs(generators[len(shares) :])) + 1e-15 * np.abs(linear).sum()
        assert abs(value - centre - mp.fdot(linear, shares)) <= rest
        assert trace.lows[steps, 0, row] <= value <= trace.highs[steps, 0, row]


@settings(max_examples=40)
@given(seeds)
def test_a_loop_through_hidden_layers(seed):
    random = np.random.default_rng(seed)
    n, m, unit = int(random.choice([1, 3, 9])), int(random.choice([1, 2, 5])), 10.0 ** random.integers(-9, 9)
    sizes = [n, *random.choice([17, 24, 33, 64], random.integers(1, 4)), m]
    sizes[1] = max(sizes[1], 64 // n)
    names = random.choice(["relu", "relu", "tanh", "sigmoid", "softplus", "silu"], len(sizes) - 2)
    gain, origin = 10.0 ** random.uniform(-0.5, 1), unit * random.choice([0, 1e4]) * random.normal(size=n)
    layers = [(gain * random.normal(size=(b, a)) / a**0.5, random.normal(size=b)) for a, b in pairwise(sizes)]
    layers[0] = layers[0][0] / unit, layers[0][1] - layers[0][0] @ origin / unit
    x = y = port(n)
    for (weights, bias), name in zip(layers, [*names, None], strict=True):
        y = affine([(weights, y)], bias)
        y = applied(named(name), y) if name else y
    B = unit * random.normal(size=(n, m)) / gain ** len(layers) / 9
    radius = unit * 10.0 ** random.integers(-12, 1) * random.random(n) * (random.random(n) < 0.9)
    start = nr.Box(origin - radius, origin + radius)
    plant = plants.Nonlinear(lambda x, u: x + B @ u, n, m)
    job = job_of(plant, from_graph(Graph({"x": x}, {"y": y}), Covered()), start, 2)
    assert tape.HIDDEN in job.tape.instructions["kind"]
    cell = replace(job.roots[0], symbols=int(random.choice([40, 400])))
    with mp.workdps(50):
        for fractions in (random.random(n), random.integers(2, size=n)):
            point = (start.lower + fractions * (start.upper - start.lower)).clip(start.lower, start.upper)
            state = [mp.mpf(value) for value in point]
            for _ in range(2):
                values = state
                for (weights, bias), name in zip(layers, [*names, None], strict=True):
                    values = [mp.fdot(row, values) + offset for row, offset in zip(weights, bias, strict=True)]
                    values = list(map(PRECISE[name], values)) if name else values
                state = [value + mp.fdot(row, values) for value, row in zip(state, B, strict=True)]
            assert_holds(job, cell, point[start.lower < start.upper], state, 2)


def test_a_hidden_neuron_that_overflows_proves_nothing_even_if_it_is_off():
    weights = [np.full((64, 1), -1e100), np.ones((1, 64))]
    plant = plants.Nonlinear({"x": "sin(u)"}, ["x"], ["u"])
    R = reach.stacked(plant, nr.ReluNetwork(weights, [np.zeros(64), [0]]), nr.Box([1e60], [2e60]), 1)
    assert goal.reached(R, "x <= 2", workers=1, time_limit=1).verdict == "unknown"


@settings(max_examples=40)
@given(seeds)
def test_products_on_a_slab(seed):
    random = np.random.default_rng(seed)
    plant = plants.Nonlinear({"a": "(a + b)*(a - c)", "b": "-a*b", "c": "c*(b + c)"}, ["a", "b", "c"], [])
    centre = random.normal(size=3) * 10.0 ** random.integers(-3, 4, 3)
    radius = 10.0 ** random.integers(-8, 1) * random.random(3)
    job = job_of(plant, None, nr.Box(centre - radius, centre + radius), 2)
    cell, axis = job.roots[0], int(random.integers(3))
    slopes = random.normal(size=3) * (np.arange(3) != axis)
    slab = Slab(axis, 0 * slopes, cell.lower[axis], cell.upper[axis]).turned(slopes, cell.lower, cell.upper)
    with mp.workdps(80):
        for fractions in (*random.random((3, 3)), *random.integers(2, size=(3, 3))):
            point = (cell.lower + fractions * (cell.upper - cell.lower)).clip(cell.lower, cell.upper)
            own = Fraction(point[axis]) - sum(Fraction(s) * Fraction(x) for s, x in zip(slopes, point, strict=True))
            half = next(half for half in slab.halves() if half.low <= own <= half.high)
            a, b, c = map(mp.mpf, point)
            for _ in range(2):
                a, b, c = (a + b) * (a - c), -a * b, c * (b + c)
            inside = job.restricted(replace(cell, slab=half))
            assert np.all((inside.lower <= point) & (point <= inside.upper))
            assert_holds(job, inside, point, (a, b, c), 2)
            assert_holds(job, cell, point, (a, b, c), 2)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_product_of_values_that_move_as_one_keeps_its_sign(sign):
    plant = plants.Nonlinear({"a": f"(a + b)*({sign}*3*a + {sign}*3*b + 1e-9)", "b": "b"}, ["a", "b"], [])
    job = job_of(plant, None, nr.Box([-1, -1], [1, 1]), 1)
    trace = job.trace(job.roots[0], 1)[2]
    assert sorted(sign * np.array([trace.lows[1, 0, 0], trace.highs[1, 0, 0]])) == pytest.approx([0, 12], abs=1e-6)
