"""A closed loop, and its unrolling into the blocks of a set."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from . import _validate, limits, plants
from ._validate import Array
from .errors import EmptySetError, InputError
from .networks.network import ReluNetwork
from .plants import LTI
from .sets import operations
from .sets.hybrid import HybridZonotope, as_set
from .sets.recipe import Affine, Block, Equal, Free, Linear, Link, Recipe, summed


@dataclass(frozen=True, eq=False)
class Loop:
    """``x+ = A x + B f(x + v) + c + w``; without a plant, the one step ``x+ = f(x)``."""

    plant: LTI | None
    controller: ReluNetwork | HybridZonotope  # a set only where F is known by its matrices alone
    initial: HybridZonotope
    disturbance: HybridZonotope | None = None
    noise: HybridZonotope | None = None

    @property
    def outputs(self) -> int:
        controller = self.controller
        return controller.outputs if isinstance(controller, ReluNetwork) else controller.dim - self.initial.dim


class Unrolled:
    """The blocks of ``k`` steps of a loop, and where its signals are among them."""

    def __init__(self, loop: Loop, k: int) -> None:
        self.loop = loop
        self.blocks: list[Block] = list(loop.initial._recipe.blocks)
        self.states = [self._held(loop.initial._recipe.point())]
        self.measurements: list[Affine] = []
        self.inputs: list[Affine] = []
        self.disturbances: list[Affine] = []
        self.noise: list[Affine] = []
        self.ends = [len(self.blocks)]  # the number of blocks up to each state
        self.measured_after: list[int] = []  # and up to each measurement
        self._zeros = np.zeros(loop.initial.dim), np.zeros(loop.outputs)
        for _ in range(k):
            self._add_step()

    def _held(self, value: Affine) -> Affine:
        if value.block is None:
            self.blocks.append(Linear(value.dim, value))
            return self.blocks[-1].vector()
        return value

    def _drawn(self, source: HybridZonotope, record: list[Affine]) -> Affine:
        """A point of ``source`` that is chosen anew at this step."""
        recipe = source._recipe.cloned()
        self.blocks += recipe.blocks
        record.append(recipe.point())
        return record[-1]

    def _add_step(self) -> None:
        loop, state = self.loop, self.states[-1]
        no_state, no_input = self._zeros
        if isinstance(loop.controller, ReluNetwork):
            self.blocks.append(Link(len(no_state), state))
            state = Affine(((self.blocks[-1], None),), no_state)
        measured = state if loop.noise is None else summed([state, self._drawn(loop.noise, self.noise)])
        self.measured_after.append(len(self.blocks))
        if isinstance(loop.controller, ReluNetwork):
            self.blocks.append(loop.controller._block(measured))
            control = Affine(((self.blocks[-1], None),), no_input)
        else:
            control = self._add_graph(loop.controller._recipe.cloned(), measured)
        self.measurements.append(measured)
        self.inputs.append(control)
        if loop.plant is not None:
            following = Affine(((state.terms[0][0], loop.plant.A), (control.terms[0][0], loop.plant.B)), loop.plant.c)
            if loop.disturbance is not None:
                following = summed([following, self._drawn(loop.disturbance, self.disturbances)])
            self.blocks.append(Linear(len(no_state), following))
            control = Affine(((self.blocks[-1], None),), no_state)
        self.states.append(control)
        self.ends.append(len(self.blocks))

    def _add_graph(self, graph: Recipe, measured: Affine) -> Affine:
        """Theorem 2: intersect F with the states, and read its outputs."""
        difference = summed([measured, graph.mapped(-np.eye(measured.dim))])
        self.blocks += [*graph.blocks, Equal(measured.dim, difference)]
        return self._held(graph.mapped(np.eye(graph.dim - measured.dim), measured.dim))

    def recipe(self, parts: list[Affine], steps: int = -1) -> Recipe:
        """The set of ``parts``, on the blocks of the first ``steps`` steps."""
        return Recipe(tuple(self.blocks[: self.ends[steps]]), tuple(parts))

    def signal(self, signal: list[Affine], values: dict[Block, Array]) -> Array | None:
        """A signal's values, one step a row, as far as ``values`` goes."""
        known = [value.at(values) for value in signal if all(block in values for block, _ in value.terms)]
        return _validate.frozen(known) if known else None


class Origin(NamedTuple):
    """The loop behind a set, and the steps whose states its points list; None once it has been mapped."""

    unrolled: Unrolled
    steps: tuple[int, ...] | None


def source_set(value: Any, name: str, dim: int) -> HybridZonotope:
    """A bounded, nonempty set for states or signals to be drawn from."""
    source = as_set(value, name, dim)
    if not isinstance(source._recipe.only_block, Free) and source.is_empty():
        raise EmptySetError(f"{name} is empty; expected at least one point")
    if any(isinstance(block, Equal) for block in source._recipe.all_blocks()):
        # As bare matrices its equations can be solved, which the compiled search needs.
        return HybridZonotope._of(operations.from_matrices(source._matrices))
    return source


def controller_of(F: Any) -> tuple[ReluNetwork | HybridZonotope, HybridZonotope | None]:
    """The network behind ``F`` and its domain, or the set itself where it does not remember one."""
    if isinstance(F, ReluNetwork):
        return F, None
    if not isinstance(F, HybridZonotope):
        raise InputError(f"F must be a ReluNetwork or its graph, a HybridZonotope, but is {type(F).__name__}")
    return F._graph or (F, None)


def closed_loop(sys: Any, F: Any, X0: Any, k: int, disturbance: Any, noise: Any, name: str = "X0") -> Loop:
    """Check that the parts of a loop fit together."""
    plant = plants.from_control(sys)
    controller, _ = controller_of(F)
    limits.require_at_most(_validate.integer(k, "k"), limits.HORIZON, "the horizon k")
    if isinstance(controller, ReluNetwork):
        if (controller.inputs, controller.outputs) != (plant.n, plant.m):
            raise InputError(
                f"F must map the plant's {plant.n} states to its {plant.m} inputs, but maps {controller.inputs} to "
                f"{controller.outputs}; with_input(C, d) fits a network that reads other signals"
            )
        limits.require_at_most(
            k * controller.neurons, limits.UNROLLED_NEURONS, "the number of neurons times the horizon"
        )
    elif controller.dim != plant.n + plant.m:
        raise InputError(
            f"F must have dimension {plant.n + plant.m}, the plant's states and inputs, but has {controller.dim}"
        )
    return Loop(
        plant,
        controller,
        source_set(X0, name, plant.n),
        None if disturbance is None else source_set(disturbance, "disturbance", plant.n),
        None if noise is None else source_set(noise, "noise", plant.n),
    )
