"""A closed loop: its step graph, and the sets from which a trajectory draws."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from .. import limits, plants
from ..errors import EmptySetError, InputError
from ..graph.graph import Graph
from ..graph.operations import RELATION
from ..model.networks import ReluNetwork, graph_of
from ..model.sets import HybridZonotope, as_set, members_of, network_behind, queries_of, recipe_of
from ..sets import operations
from ..sets.recipe import Equal, Free, Recipe
from ..support import validate
from .step import step_graph


@dataclass(frozen=True, eq=False)
class Loop:
    """The graph ``step`` maps the "state" and what is drawn anew at each step to the "next" state."""

    step: Graph
    initial: Recipe
    draws: Mapping[str, Recipe]  # by the name of the graph's input, in the order in which they are drawn
    has_plant: bool = True  # else it is one evaluation of a network

    @property
    def is_function(self) -> bool:
        """Whether the controller is at hand, and not only the matrices of its graph."""
        return not any(node.operation is RELATION for node in self.step.nodes)


def source_set(value: Any, name: str, dim: int) -> Recipe:
    """A bounded, nonempty set for states or signals to be drawn from."""
    source = as_set(value, name, dim)
    recipe = recipe_of(source)
    if not isinstance(recipe.only_block, Free) and source.is_empty():
        raise EmptySetError(f"{name} is empty; expected at least one point")
    if any(isinstance(block, Equal) for block in recipe.all_blocks()):
        # As bare matrices its equations can be solved, which the compiled search needs.
        return operations.from_matrices(queries_of(source).assembly().matrices)
    return recipe


def controller_of(F: Any) -> tuple[ReluNetwork | Recipe, HybridZonotope | None]:
    """The network behind ``F`` and its domain, or the set itself where it does not remember one."""
    if isinstance(F, ReluNetwork):
        return F, None
    if not isinstance(F, HybridZonotope):
        raise InputError(f"F must be a ReluNetwork or its graph, a HybridZonotope, but is {type(F).__name__}")
    return network_behind(F) or (recipe_of(F), None)


def open_loop(F: Any, X: Any) -> Loop:
    controller, _ = controller_of(F)
    dim = members_of(X, "X")[0].dim if isinstance(controller, Recipe) else controller.inputs
    if isinstance(controller, Recipe) and controller.dim <= dim:
        raise InputError(f"F must have more dimensions than the {dim} of X, but has {controller.dim}")
    return Loop(step_graph(None, controller, dim, False, False), source_set(X, "X", dim), {}, has_plant=False)


def closed_loop(sys: Any, F: Any, X0: Any, k: int, disturbance: Any, noise: Any, name: str = "X0") -> Loop:
    """Check that the parts of a loop fit together."""
    plant = plants.from_control(sys)
    controller, _ = controller_of(F)
    limits.require_at_most(validate.integer(k, "k"), limits.HORIZON, "the horizon k")
    if isinstance(controller, ReluNetwork):
        if (controller.inputs, controller.outputs) != (plant.n, plant.m):
            raise InputError(
                f"F must map the plant's {plant.n} states to its {plant.m} inputs, but maps {controller.inputs} to "
                f"{controller.outputs}; with_input(C, d) fits a network that reads other signals"
            )
        limits.require_at_most(
            k * graph_of(controller).neurons, limits.UNROLLED_NEURONS, "the number of neurons times the horizon"
        )
    elif controller.dim != plant.n + plant.m:
        raise InputError(
            f"F must have dimension {plant.n + plant.m}, the plant's states and inputs, but has {controller.dim}"
        )
    initial = source_set(X0, name, plant.n)
    given = {"noise": noise, "disturbance": disturbance}
    draws = {key: source_set(value, key, plant.n) for key, value in given.items() if value is not None}
    return Loop(step_graph(plant, controller, plant.n, "noise" in draws, "disturbance" in draws), initial, draws)
