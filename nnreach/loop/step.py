"""The equation of a closed loop. It stands here alone: all else reads the graph that this builds."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from ..graph.graph import Graph, Node, affine, port
from ..graph.operations import RELATION
from ..model.networks import ReluNetwork, graph_of
from ..plants import LTI
from ..sets.recipe import Recipe


@lru_cache(maxsize=8)
def step_graph(plant: LTI | None, controller: ReluNetwork | Recipe, states: int, noisy: bool, disturbed: bool) -> Graph:
    """One sample: ``x+ = A x + B f(x + v) + c + w``, and without a plant ``x+ = f(x)``.

    The outputs are what the controller has ``measured``, its ``commands``, and the ``next`` state.
    """
    ports = {name: port(states) for name in ["state"] + ["noise"] * noisy + ["disturbance"] * disturbed}
    measured = state = ports["state"]
    if noisy:
        measured = affine([(None, state), (None, ports["noise"])], np.zeros(states))
    if isinstance(controller, Recipe):
        commands = Node(RELATION, (measured,), controller.dim - states, controller)
    else:
        commands = graph_of(controller).inlined(x=measured)["y"]
    following = commands
    if plant is not None:
        pushed = [(None, ports["disturbance"])] if disturbed else []
        following = affine([(plant.A, state), (plant.B, commands), *pushed], plant.c)
    return Graph(ports, {"measured": measured, "commands": commands, "next": following})
