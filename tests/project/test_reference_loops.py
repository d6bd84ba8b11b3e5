"""The loops in ../shared, against their expected values and its simulator. Skipped where it is absent."""

import json
import runpy
import tomllib

import numpy as np
import pytest
from support import SHARED

import nnreach as nr

LOOPS = SHARED / "loops"
SLOW = ("arch_docking", "arch_cartpole", "large_cartpole_256", "large_drone")  # benchmarks/loops.py runs these
NAMES = sorted(path.stem for path in LOOPS.glob("*.toml") if path.stem not in SLOW) or ["absent"]
TIGHT = [
    "acc",
    "single_pendulum",
    "tora_remain",
    "tora_reach_tanh",
    "tora_reach_sigmoid",
    "unicycle",
    "attitude_control",
]


@pytest.fixture(scope="module")
def simulator(shared):
    return runpy.run_path(str(LOOPS / "simulate.py"))


def expectations(name):
    return json.loads((LOOPS / f"{name}.expected.json").read_text())["requirements"]


def replayed(case, example):
    """Each requirement's slack on a counterexample."""
    drawn = {"noise": example.noise, "disturbance": example.disturbances} | example.varying

    def draw(name, step, bounds):
        return np.reshape(drawn[name][step] if step < len(drawn[name]) else bounds.mean(axis=1), (1, -1))

    return case.run(example.states[:1, : case.n], {k: np.array([v]) for k, v in example.parameters.items()}, draw)[0]


@pytest.mark.parametrize("name", NAMES)
def test_verdicts(simulator, name):
    results, expected = nr.load_problem(LOOPS / f"{name}.toml").verify(time_limit=60), expectations(name)
    for number, (key, result) in enumerate(results.items()):
        assert result.verdict == expected[key]["verdict"] or (expected[key]["verdict"] == "not holds" and not result)
        assert not result or result.margin <= expected[key].get("sampled_margin", np.inf)
        if result.verdict == "violated" and not name.startswith("trap"):
            assert replayed(simulator["Case"](LOOPS / f"{name}.toml"), result.counterexample)[number] < 0


def test_networks(simulator):
    for path in (LOOPS / "networks").iterdir():
        if not path.stem.endswith("_plant"):
            net = nr.load_network(path, **({"output": 0} if path.suffix == ".onnx" else {}))
            points = np.random.default_rng(0).uniform(-1, 1, (50, net.inputs))
            np.testing.assert_allclose(net(points), simulator["network"](path)(points), atol=1e-8, err_msg=path.name)


@pytest.mark.parametrize(("taken", "verdict"), [(0.9, "holds"), (1.01, "violated")])
@pytest.mark.parametrize("name", TIGHT)
def test_tightness(shared, tmp_path, name, taken, verdict):
    text = (LOOPS / f"arch_{name}.toml").read_text()
    head, (stated,) = text[: text.index("[[requirement]]")], tomllib.loads(text)["requirement"]
    shift = (
        taken
        * expectations(f"arch_{name}")[stated["name"]]["sampled_margin"]
        * (-1 if stated["kind"] == "avoids" else 1)
    )
    if "box" in stated:
        stated["box"] = np.add(stated["box"], [shift, -shift]).tolist()
    else:
        stated["h"] = np.subtract(stated["h"], shift).tolist()
    lines = "".join(f"{key} = {json.dumps(value).replace('Infinity', 'inf')}\n" for key, value in stated.items())
    (tmp_path / "p.toml").write_text(head.replace('"networks/', f'"{LOOPS}/networks/') + "[[requirement]]\n" + lines)
    assert nr.load_problem(tmp_path / "p.toml").verify(time_limit=60)[stated["name"]].verdict == verdict


def test_delay_and_memory_stay_exact(shared):
    problem = nr.load_problem(LOOPS / "cart_delay_and_integrator.toml")
    assert problem.reach().exact
    by_search, by_milp = (problem.verify(method=method, exact_margin=True) for method in ("search", "milp"))
    for name, result in by_search.items():
        assert result.exact and result.margin == pytest.approx(by_milp[name].margin, abs=1e-5)
