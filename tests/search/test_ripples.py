"""Long steps of a curved flow, in the search and in the checker, against a far more precise integration."""

import json
from dataclasses import replace

import numpy as np
from hypothesis import given, settings
from scipy.integrate import solve_ivp
from support import seeds

import nnreach as nr
from nnreach import goal, plants, reach
from nnreach.loop.loop import closed_loop
from nnreach.loop.taping import members_of_loop
from nnreach.search.enclosing.jobs import Question
from nnreach.search.enclosing.statuses import Status

TERMS = ["a*b", "a**2", "b**2", "sin(2*a)", "cos(a + b)", "exp(b/2)", "1/(3 + a)", "a*a*b", "b*sin(a)", "a", "b"]


def curved_flow(random):
    """Its plant, a box of starts, and the run from a point, at 64 instants a period."""
    rates = {name: " + ".join(f"{random.normal():.3f}*{term}" for term in random.choice(TERMS, 3)) for name in "ab"}
    dt, centre = random.choice([0.02, 0.1]), random.uniform(-1, 1, 2)
    radius = 10.0 ** random.integers(-9, 0) * random.integers(2, size=2)
    plant = plants.Nonlinear(rates, ["a", "b"], [], dt=dt, continuous=True)
    code = compile(", ".join(rates.values()), "rates", "eval")

    def run(start):
        def slope(_, x):
            return eval(code, {"sin": np.sin, "cos": np.cos, "exp": np.exp, "a": x[0], "b": x[1]})

        times = np.linspace(0, 2 * dt, 129)
        return solve_ivp(slope, times[[0, -1]], start, "DOP853", times, rtol=1e-13, atol=1e-14).y.T

    return plant, nr.Box(centre - radius, centre + radius), run


def traced(plant, start, fineness):
    (member,) = members_of_loop(closed_loop(plant, None, start, 2, None, None), Question(0, 2))
    member.job.prepare()
    status, _, trace = member.job.trace(replace(member.job.roots[0], fineness=fineness), 2)
    return trace if status == Status.FINISHED else None


@settings(max_examples=60)
@given(seeds)
def test_samples_and_tubes_hold_the_runs(seed):
    random = np.random.default_rng(seed)
    plant, start, run = curved_flow(random)
    trace = traced(plant, start, int(random.integers(3)))
    for corner in random.integers(2, size=(3, 2)) if trace else ():
        states = run(np.where(corner, start.upper, start.lower))
        assert np.all(np.abs(states[::64] - states[::64].clip(trace.lows[:, 0], trace.highs[:, 0])) < 1e-12)
        between = states[:-1].reshape(2, 8, 8, 2)
        lows, highs = trace.lows[:2, 1:, None], trace.highs[:2, 1:, None]
        assert np.all(np.abs(between - between.clip(lows, highs)) < 1e-12)


def test_the_error_of_a_single_run_is_of_the_third_order():
    plant = plants.Nonlinear({"a": "b", "b": "(1 - a**2)*b - sin(a)"}, ["a", "b"], [], dt=0.5, continuous=True)
    traces = [traced(plant, nr.Box([1, 2], [1, 2]), fineness) for fineness in (5, 7)]
    coarse, fine = (np.max(trace.highs[2, 0] - trace.lows[2, 0]) for trace in traces)
    assert fine < coarse / 40


@settings(max_examples=12)
@given(seeds)
def test_the_checker_refuses_a_limit_that_a_run_passes(tmp_path_factory, seed):
    random = np.random.default_rng(seed)
    plant, start, run = curved_flow(random)
    direction = random.normal(size=2)
    values = np.array([run(np.where(corner, start.upper, start.lower)) for corner in np.ndindex(2, 2)]) @ direction
    peak, R = values[:, 64:].max(), reach.stacked(plant, None, start, 2)
    limit = float(peak + 0.05)
    result = goal.stays(R, nr.Polytope([direction], [limit]), steps=(1, 2), between_samples=True, workers=1)
    certificate = result.certificate()
    assert nr.check_certificate(certificate) and repr(limit) in certificate.data.decode()
    document = json.loads(certificate.data.decode().replace(repr(limit), repr(float(peak - 1e-10))))
    path = tmp_path_factory.mktemp("lowered") / "c.json"
    for fineness in (0, 3):
        document["requirements"][0]["proof"]["trees"] = [[{"fineness": fineness, "symbols": 50}]]
        path.write_text(json.dumps(document))
        assert "not shown" in str(nr.check_certificate(path))
