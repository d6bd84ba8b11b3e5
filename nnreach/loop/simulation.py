"""Many trajectories of a loop at once, for guesses and estimates. Nothing here proves anything."""

from __future__ import annotations

import numpy as np

from ..backends.queries import Queries
from ..graph.evaluation import evaluate
from ..sets.recipe import Free, Recipe
from ..sets.regions import Intervals
from ..support.validate import Array
from .loop import Loop

_FAR = 1e100  # keeps a diverging loop finite


def spread_points(source: Recipe, count: int, random: np.random.Generator) -> Array:
    """Points of a set; for a box, half of them are corners."""
    points = Queries(source).sample(count, np.random.default_rng(int(random.integers(2**31))))
    block = source.only_block
    if isinstance(block, Free) and isinstance(block.region, Intervals):
        points[::2] = np.where(points[::2] > block.box.center, block.box.upper, block.box.lower)
    return points


def simulate(loop: Loop, starts: Array, steps: int, random: np.random.Generator) -> Array:
    """The states by step, trajectory and coordinate. A third of the trajectories keep one disturbance."""
    count = len(starts)
    pools = {name: spread_points(source, count, random) for name, source in loop.draws.items()}
    states = [starts]
    for _ in range(steps):
        drawn = np.where(np.arange(count) % 3 == 0, np.arange(count), random.integers(count, size=count))
        inputs = {name: pool[drawn].T for name, pool in pools.items()} | {"state": states[-1].T}
        states.append(np.clip(evaluate(loop.step, inputs)["next"].T, -_FAR, _FAR))
    return np.array(states)
