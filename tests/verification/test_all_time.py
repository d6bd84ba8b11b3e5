import math

import numpy as np
import pytest
from support import CONTROLLER, METHODS, PLANT, START, cube, points_in, simulate, within

import nnreach as nr
from nnreach import goal, reach

R = reach.stacked(PLANT, CONTROLLER, START, 5)
STILL = nr.ReluNetwork([[[0]]], [[0]])


@pytest.mark.parametrize("method", METHODS)
def test_induction_reports_a_set_that_returns(method):
    result = goal.stays(R, cube(0.25), (5, math.inf), method=method)
    box, entry, period = result.invariant.set, result.invariant.entry, result.invariant.period
    states = simulate(PLANT, CONTROLLER, points_in(START, 200), 200)
    assert 0 < result.margin <= 0.25 - np.abs(states[:, 5:]).max()
    assert within(states[:, entry], box).all()
    assert within(simulate(PLANT, CONTROLLER, points_in(box, 200), period)[:, -1], box).all()
    assert goal.invariant(PLANT, CONTROLLER, box, period, method=method)


def test_avoiding_for_all_time_under_a_disturbance():
    disturbed = reach.stacked(PLANT, CONTROLLER, START, 1, disturbance=cube(0.005))
    assert goal.avoids(disturbed, nr.Polytope([[1, 0]], [-0.5]), (0, math.inf), method="search")


def test_a_late_counterexample():
    slow = nr.plants.LTI([[1.01]], [0])
    result = goal.stays(reach.stacked(slow, STILL, cube(1, 1), 3), cube(10, 1), (0, math.inf), method="search")
    assert result.verdict == "violated"
    assert result.counterexample.step >= math.log(10) / math.log(1.01)
    assert abs(result.counterexample.states[result.counterexample.step, 0]) > 10


def test_a_drift_too_slow_to_see_is_unknown():
    drifting = nr.plants.LTI([[1]], [0], c=[1e-7])
    result = goal.stays(reach.stacked(drifting, STILL, cube(1, 1), 3), cube(10, 1), (0, math.inf), method="search")
    assert result.verdict == "unknown"
    assert "neither" in result.reason


@pytest.mark.parametrize("method", METHODS)
def test_a_users_own_invariant(method):
    halving = nr.plants.LTI([[0.5]], [0])
    assert goal.invariant(halving, STILL, cube(1, 1), disturbance=cube(0.4, 1), method=method)
    assert goal.invariant(halving, STILL, cube(1, 1), disturbance=cube(0.6, 1), method=method).verdict == "violated"
