"""The benchmarks' answers, never their times."""

import runpy
import subprocess
import sys

import numpy as np
import pytest
from support import GOAL, ROOT, TOO_EARLY, points_in, random_loop, simulate

import nnreach as nr

FOLDER = ROOT / "benchmarks"


@pytest.mark.parametrize("seed", range(3))
def test_the_unrolled_network_is_the_loop(seed):
    plant, net, box = random_loop(seed)
    unrolled = nr.ReluNetwork(*runpy.run_path(str(FOLDER / "unrolling.py"))["unrolled"](plant, net, 4))
    starts = points_in(box, 50)
    np.testing.assert_allclose(unrolled(starts), simulate(plant, net, starts, 4)[:, -1], atol=1e-8)


def test_the_tools_agree_on_a_folder(write_problem):
    command = [sys.executable, FOLDER / "run.py", write_problem(GOAL + TOO_EARLY).parent]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert "| goal | holds |" in printed and "| early | violated |" in printed
    assert "plain MILP, deciding" in printed and "Contradictions: 0" in printed


@pytest.mark.parametrize("path", sorted(FOLDER.glob("problems/*.toml")), ids=lambda path: path.stem)
def test_the_shipped_problems_are_decided(path):
    assert "unknown" not in [result.verdict for result in nr.load_problem(path).verify().values()]


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory needs Linux")
def test_every_limit_is_refused_under_a_cap_on_memory():
    done = subprocess.run([sys.executable, ROOT / "benchmarks" / "limits.py"], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
