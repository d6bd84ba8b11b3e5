"""Many trajectories of a loop at once, for hints and estimates. Nothing here proves anything."""

from __future__ import annotations

import numpy as np

from ._loop import Loop
from ._requirement import Requirement
from ._validate import Array
from .networks.network import ReluNetwork
from .sets.hybrid import HybridZonotope
from .sets.recipe import Free
from .sets.regions import Box

_FAR = 1e100  # keeps a diverging loop finite


def spread_points(source: HybridZonotope, count: int, random: np.random.Generator) -> Array:
    """Points of a set; for a box, half of them are corners."""
    points = source.sample(count, int(random.integers(2**31)))
    block = source._recipe.only_block
    if isinstance(block, Free) and isinstance(block.region, Box):
        points[::2] = np.where(points[::2] > block.box.center, block.box.upper, block.box.lower)
    return points


def simulate(loop: Loop, starts: Array, steps: int, random: np.random.Generator) -> Array:
    """The states by step, trajectory and coordinate. A third of the trajectories keep one disturbance."""
    assert loop.plant is not None
    assert isinstance(loop.controller, ReluNetwork)
    count = len(starts)
    noises, disturbances = (
        np.zeros_like(starts) if source is None else spread_points(source, count, random)
        for source in (loop.noise, loop.disturbance)
    )
    states = [starts]
    for _ in range(steps):
        drawn = np.where(np.arange(count) % 3 == 0, np.arange(count), random.integers(count, size=count))
        controls = loop.controller(states[-1] + noises[drawn])
        following = states[-1] @ loop.plant.A.T + controls @ loop.plant.B.T + loop.plant.c + disturbances[drawn]
        states.append(np.clip(following, -_FAR, _FAR))
    return np.array(states)


def slacks(requirement: Requirement, states: Array) -> Array:
    """The slack of each state, along the last axis of ``states``, in the requirement's region."""
    condition = requirement._condition([0])
    _, H, h = condition.tests[0]
    return condition.combine(h[:, None] - H @ states.reshape(-1, H.shape[1]).T).reshape(states.shape[:-1])
