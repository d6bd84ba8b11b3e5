"""Train the controllers of benchmarks/problems on each plant's MPC, and write them beside the problem files."""

from __future__ import annotations

from pathlib import Path

import numpy as np

import nnreach as nr
from nnreach import mpc

FOLDER = Path(__file__).with_name("problems")
# The hidden layers, the weights of the states, the limit of each input, and the states that are sampled.
RECIPES: dict[str, tuple[list[int], list[float], list[float], list[float]]] = {
    "cart": ([16, 16], [1, 1], [1], [5, 2]),
    "crane": ([24, 24], [1, 1, 100, 50], [0.5], [2.5, 0.8, 0.1, 0.1]),
    "docking": ([20, 20, 20], [1, 1, 20, 20], [0.1, 0.1], [12, 12, 1, 1]),
}


def main() -> None:
    for name, (hidden, weights, limit, reach) in RECIPES.items():
        # The problem file names its controller, so one of the right shape must be there to read the plant.
        nr.ReluNetwork([np.zeros((len(limit), len(reach)))], [np.zeros(len(limit))]).save(FOLDER / f"{name}.npz")
        plant = nr.load_problem(FOLDER / f"{name}.toml").plant
        policy = mpc.MPC(plant, np.diag(weights), 2, horizon=20, inputs=nr.Box(np.negative(limit), limit))
        xs, us = policy.sample_random(nr.Box(np.negative(reach), reach), 8000)
        nr.train(xs, us, hidden, optimizer="adam", epochs=300).save(FOLDER / f"{name}.npz")


if __name__ == "__main__":
    main()
