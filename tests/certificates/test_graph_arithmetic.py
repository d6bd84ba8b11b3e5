"""The arithmetic of the checker of format 2, against high precision."""

from fractions import Fraction

import mpmath as mp
import numpy as np
import pytest
from hypothesis import given, settings
from precise import PARAMETERS, PRECISE, argument
from support import seeds

from nnreach.certificates.graph_checker.elementary import FUNCTIONS
from nnreach.certificates.graph_checker.forms import Arithmetic, Map, State
from nnreach.graph.operations import named

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def test_the_checker_knows_every_function():
    assert {*FUNCTIONS, "relu"} == set(PRECISE)


@pytest.mark.parametrize("name", FUNCTIONS)
@settings(max_examples=2 * settings().max_examples)
@given(seed=seeds)
def test_values_and_enclosures(name, seed):
    random, function, parameter = np.random.default_rng(seed), FUNCTIONS[name], PARAMETERS.get(name, 0.0)
    low, high = argument(random, named(name))
    centre = np.array([[low / 2 + high / 2]])
    state = State(centre, np.full((1, 1, 1), 1.001 * (high - low)), 0 * centre, 0 * centre + low, 0 * centre + high)
    y = (arithmetic := Arithmetic(state)).function(arithmetic.rows_of_state(), function, parameter)
    if not y.defined[0]:
        assert name in ("log", "division", "tan") or max(-low, high) > 200
        return
    points = np.array([low, high, *random.uniform(low, high, 25)])
    values = function.value(points, parameter)
    with mp.workdps(60):
        for x, value, error in zip(points, values, function.error(points, values), strict=True):
            precise = PRECISE[name](mp.mpf(x))
            assert abs(precise - value) <= error * 2.0**-42 + 1e-200
            assert y.low.item() <= precise <= y.high.item()
            line = y.centre.item() + y.terms[0, 0, 0] * (mp.mpf(x) - centre.item())
            assert abs(precise - line) <= mp.fsum(np.abs(y.terms[0, 0, 1:])) + y.error.item()


@given(seeds)
def test_intervals_of_affine_maps_are_outward_and_keep_whole_numbers(seed):
    random = np.random.default_rng(seed)
    matrix, bias, x = (random.choice([0, 1, -3, 0.5, 0.1, 1e9 / 7, 4096], shape) for shape in ((4, 3), 4, (1, 3)))
    low, high = Map(matrix, bias).interval(x, x)
    for row in range(4):
        exact = sum(Fraction(a) * Fraction(b) for a, b in zip(matrix[row], x[0], strict=True)) + Fraction(bias[row])
        assert low[0, row] <= exact <= high[0, row]
    whole = np.rint(x).clip(-9, 9)
    assert np.array_equal(*Map(np.rint(matrix).clip(-9, 9), np.ones(4)).interval(whole, whole))


@given(seeds)
def test_reduction_only_enlarges(seed):
    random = np.random.default_rng(seed)
    units = np.array([1e-6, 1, 1e5])[:, None]
    zeros, generators = np.zeros((2, 3)), random.normal(size=(2, 3, 30)) * units
    smaller = State(zeros, generators, zeros, zeros, zeros).reduced(4, 2)
    directions = random.normal(size=(2, 200, 3)) / units.T
    assert smaller.generators.shape[2] == 2 + 4 + 3
    assert np.all(smaller.radius(directions) >= np.abs(directions @ generators).sum(axis=2))
