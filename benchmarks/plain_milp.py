"""The paper's way to decide a goal: every neuron a binary variable within [-a, a], and one MILP a face."""

from __future__ import annotations

import time
import warnings

import cvxpy as cp

import nnreach as nr

A = 1000.0


def verdict(problem: nr.Problem, goal: nr.Requirement, seconds: float) -> str:
    plant, net, deadline = problem.plant, problem.controller, time.monotonic() + seconds
    x = cp.Variable(plant.n, bounds=[problem.initial.lower, problem.initial.upper])
    constraints = []
    for _ in range(goal.first):
        signal = x
        for weights, bias in zip(net.weights[:-1], net.biases[:-1], strict=True):
            before, signal = weights @ signal + bias, cp.Variable(len(bias), nonneg=True)
            active = cp.Variable(len(bias), boolean=True)
            constraints += [signal >= before, signal <= before + A * (1 - active), signal <= A * active]
        before, x = plant.A @ x + plant.B @ (net.weights[-1] @ signal + net.biases[-1]) + plant.c, cp.Variable(plant.n)
        constraints.append(x == before)
    for row, limit in zip(goal.regions[0].H, goal.regions[0].h, strict=True):
        program = cp.Problem(cp.Maximize(row @ x), constraints)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            program.solve(solver="HIGHS", time_limit=max(deadline - time.monotonic(), 0.01), mip_rel_gap=0.0)
        if program.status != cp.OPTIMAL:
            return "unknown"
        if program.value > limit:
            return "violated"
    return "holds"
