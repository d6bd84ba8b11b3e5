"""Starts on both sides of an oblique stable manifold, paced steps, and commands that share their errors."""

import copy
import json

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import nnreach as nr
from nnreach import goal, plants, reach
from nnreach.search.enclosing.cells import Cell
from nnreach.search.enclosing.precedents import Precedents

SEARCH = {"workers": 1, "time_limit": 60}


def falling(unit=1.0, origin=0.0, steps=25):
    """A pendulum near upright. Its energy gives the fastest swing: w² = w₀² + 98 (1 + cos a₀) at the bottom."""
    rates = {"a": f"w/{unit}", "w": f"{49 * unit}*sin(a - {origin})"}
    plant = plants.Nonlinear(rates, ["a", "w"], [], dt=0.05, continuous=True)
    return reach.stacked(plant, None, nr.Box([origin - 0.1, -0.7 * unit], [origin + 0.1, 0.7 * unit]), steps)


def nodes_in(certificate):
    return json.loads(certificate.data)["requirements"][0]["proof"]["trees"][0]


@pytest.fixture(scope="module")
def proof():
    result = goal.stays(falling(), "abs(w) <= 15.5", **SEARCH)
    assert result.verdict == "holds"
    return result.certificate()


def test_slabs_prove_it_with_few_cells(proof):
    nodes = nodes_in(proof)
    assert nr.check_certificate(proof) and any("slab" in node for node in nodes)
    assert len(nodes) < 2000  # boxes alone take nearly 20,000


@pytest.mark.parametrize(("unit", "origin"), [(1, 0), (1e-4, 1000)])
def test_the_verdict_turns_at_the_fastest_swing(unit, origin):
    fastest = (0.7**2 + 98 * 2) ** 0.5 * unit
    R = falling(unit, origin, 20)
    assert goal.stays(R, f"abs(w) <= {1.03 * fastest}", between_samples=True, **SEARCH).verdict == "holds"
    assert goal.stays(R, f"abs(w) <= {0.999 * fastest}", between_samples=True, **SEARCH).verdict == "violated"


def test_a_thin_sheet_of_bad_starts_is_not_lost_between_slabs():
    """Only runs within 10⁻³ of the stable manifold are still upright at the end."""
    result = goal.reached(falling(steps=14), "abs(a) >= 0.05", **SEARCH)
    a, w = result.counterexample.states[0]
    assert result.verdict == "violated" and abs(a + w / 7) < 1e-3


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        (lambda node: node.update(slopes=[-slope for slope in node["slopes"]]), "not shown"),
        (lambda node: node.update(at=1e9), "not shown"),
        (lambda node: node.update(slopes=[1, 1]), "own slope"),
        (lambda node: node.update(slopes=[0]), "slopes"),
        (lambda node: node.update(slab=2), "axis"),
    ],
)
def test_a_slab_that_is_tampered_with_is_refused(proof, tmp_path, change, complaint):
    document = copy.deepcopy(json.loads(proof.data))
    for node in document["requirements"][0]["proof"]["trees"][0]:
        if "slab" in node:
            change(node)
    (tmp_path / "c.json").write_text(json.dumps(document))
    check = nr.check_certificate(tmp_path / "c.json")
    assert not check and complaint in str(check)


def test_paced_steps_are_listed_and_checked(tmp_path):
    """A relaxation oscillator creeps and then jumps."""
    plant = plants.Nonlinear({"p": "q", "q": "4*(1 - p**2)*q - p"}, ["p", "q"], [], dt=0.25, continuous=True)
    solve = {"rtol": 1e-9, "max_step": 0.01}
    runs = [
        solve_ivp(lambda _, x: [x[1], 4 * (1 - x[0] ** 2) * x[1] - x[0]], (0, 4), [p, -0.3], **solve)
        for p in (1.4, 1.5)
    ]
    peak = max(-run.y[1].min() for run in runs)
    R = reach.stacked(plant, None, nr.Box([1.4, -0.3], [1.5, -0.3]), 16)
    assert goal.stays(R, f"q >= {-0.999 * peak}", between_samples=True, **SEARCH).verdict == "violated"
    certificate = goal.stays(R, f"q >= {-1.02 * peak}", between_samples=True, **SEARCH).certificate()
    schedules = [node["fineness"] for node in nodes_in(certificate) if isinstance(node.get("fineness"), list)]
    assert nr.check_certificate(certificate) and all(len(each) == 16 and np.ptp(each) >= 2 for each in schedules)
    short = json.dumps(schedules[0], separators=(",", ":")), json.dumps(schedules[0][1:])
    (tmp_path / "c.json").write_text(certificate.data.decode().replace(*short))
    assert "finenesses" in str(nr.check_certificate(tmp_path / "c.json"))


def test_a_cell_is_halved_untried_only_while_its_like_keep_failing():
    precedents, cell = Precedents(), Cell(np.zeros(2), np.ones(2), 50)
    precedents.after_failure(cell, cell.halved(1))
    assert not precedents.forestalled(cell)
    for _ in range(2):
        precedents.after_failure(cell, cell.halved(1))
    other = Cell(np.full(2, 3.0), np.full(2, 4.0), 50)
    assert [(half.lower[1], half.upper[1]) for half in precedents.forestalled(other)] == [(3, 3.5), (3.5, 4)]
    precedents.after_proof(cell)
    assert not precedents.forestalled(other)
