"""The claim of a certificate in format 2: the loop's graphs and sets, bit for bit."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import CertificateError
from ..graph.graph import Graph, Node, affine, concatenated, entries, port
from ..graph.operations import AFFINE
from ..loop.loop import Loop
from ..loop.taping import Tested, write_step
from ..plants import names_of
from ..search.enclosing import tape as stage
from ..sets.regions import Halfspaces, Intervals
from ..support.validate import Array
from ..verification.requirement import Requirement, watched
from . import statement


def with_input_in_state(loop: Loop, requirement: Requirement) -> tuple[Loop, Requirement]:
    """A network without a plant, as a loop whose state is its input and then its output."""
    is_bare = loop.step.obstacle is None  # else the state is the output and then the input
    inputs = loop.initial if is_bare else loop.initial.extended(parts=loop.initial.parts[1:])
    state = port(inputs.dim + loop.states)
    x, y = entries(state, 0, inputs.dim), entries(state, inputs.dim, loop.states)
    outputs = loop.step.inlined(state=x if is_bare else concatenated([y, x]))
    step = Graph({"state": state}, outputs | {"next": concatenated([x, outputs["commands"]])})
    anywhere = np.full(inputs.dim, np.inf)
    regions = [
        Intervals(np.append(-anywhere, own.lower), np.append(anywhere, own.upper))
        if isinstance(own, Intervals)
        else Halfspaces(np.pad(own.H, ((0, 0), (inputs.dim, 0))), own.h)
        for own in requirement.regions
    ]
    return Loop(step, inputs, {}, state.size), replace(requirement, regions=tuple(regions))


def system(loop: Loop) -> dict[str, Any]:
    if not loop.is_function:
        raise CertificateError("a controller that is known only by the matrices of its graph cannot be certified")
    return {
        "names": _names(loop),
        "initial": [statement.source(own, "each member of the initial set") for own in statement.members(loop.initial)],
        "rest": loop.rest_of_start.tolist(),
        "parameters": loop.parameters and statement.source(loop.parameters, "the parameters"),
        "draws": [statement.source(own, f"the {name}") for name, own in loop.draws.items()],
    }


def _names(loop: Loop) -> list[str]:
    if loop.plant is None:
        counts = {"x": loop.initial.dim, "y": len(loop.rest_of_start)}
        return [f"{letter}{number + 1}" for letter, count in counts.items() for number in range(count)]
    own, wiring = names_of(loop.plant), loop.controller
    delayed = [f"{name}_due_in_{steps}" for steps in range(wiring.delay) for name in own.inputs]
    names = [*own.states, *(name for name, _, _ in wiring.memory), *delayed, *own.unknown]
    for draw in loop.draws:
        names += own.varying if draw == "varying" else [f"{draw}_{name}" for name in own.states]
    names = [re.sub(r"\W", "_", name)[:60] for name in names]
    return names if all(names) and len(set(names)) == len(names) else [f"x{number + 1}" for number in range(len(names))]


class Statement:
    """A requirement with the graphs of its loop. ``matrices`` is the certificate's table, by the bytes of each.

    ``numbers`` has the number of each node in the graph of the sample.
    """

    def __init__(self, loop: Loop, requirement: Requirement, matrices: dict[Any, Array]) -> None:
        self.loop, self.requirement = watched(loop, requirement)
        tested, self.numbers = Tested.of(self.requirement.regions), dict[Node, int]()
        self._matrices, self._graphs = matrices, dict[int, Any]()
        flowing, dt = write_step(self, self.loop, tested)
        graphs, flow = self._graphs, None
        if flowing:
            watch = graphs[stage.WATCH] if requirement.between_samples else None
            flow = {"dt": dt, "rates": graphs[stage.RATES], "finish": graphs[stage.FINISH], "watch": watch}
        self.data = {
            "name": requirement.name,
            "kind": requirement.kind,
            "first": requirement.first,
            "last": None if requirement.last == math.inf else int(requirement.last),
            "alternatives": np.diff(tested.members).tolist(),
            "sample": graphs[stage.STEP],
            "flow": flow,
        }

    def add_stage(
        self,
        number: int,
        rows: Sequence[Node],
        draws: Sequence[Node],
        carried: Sequence[Node],
        watched: Sequence[Node] = (),
        merged: Node | None = None,
    ) -> None:
        state, nodes, start = port(sum(node.size for node in rows)), [], 0
        numbers = {node: index for index, node in enumerate([state, *draws])}

        def add(node: Node, definition: Node) -> None:
            if not definition.operands:  # a constant
                definition = affine([(np.zeros((node.size, state.size)), state)], *definition.parameter[1:])
            nodes.append(self._node(definition, [numbers[operand] for operand in definition.operands]))
            numbers[node] = len(draws) + len(nodes)

        for node in rows:
            add(node, affine([(np.eye(node.size, state.size, start), state)], np.zeros(node.size)))
            start += node.size
        for node in Graph(
            *({str(i): node for i, node in enumerate(own)} for own in (numbers, (*carried, *watched)))
        ).nodes:
            add(node, node)
        graph = {
            "nodes": nodes,
            "outputs": [numbers[node] for node in carried],
            "slacks": [numbers[node] for node in watched],
        }
        self._graphs[number] = graph | ({"merge": [numbers[merged]]} if merged in numbers else {})
        self.numbers = numbers if number == stage.STEP else self.numbers

    def _node(self, node: Node, operands: list[int]) -> dict[str, Any]:
        entry: dict[str, Any] = {"op": node.operation.name, "of": operands}
        if node.operation is not AFFINE:
            return entry | ({"p": float(node.parameter)} if node.parameter else {})
        blocks, bias, exact = node.parameter
        weights = np.hstack([np.eye(node.size) if block is None else block for block in blocks])
        key = weights.shape, weights.tobytes()
        self._matrices.setdefault(key, weights)
        return entry | {"matrix": list(self._matrices).index(key), "bias": bias.tolist(), "exact": exact}


def differences(document: Any, loop: Loop, requirements: Sequence[Requirement]) -> list[str]:
    """The parts of a problem that a certificate of either format, which the checker has accepted, states otherwise."""
    if document["version"] == 1:
        try:
            return statement.differences(document, loop, tuple(requirements))
        except CertificateError:
            return ["the kind of loop"]
    stated, wanted = statement.without_evidence(document["system"]), statement.without_evidence(system(loop))
    words = {"initial": "initial set", "rest": "memory", "draws": "noise, disturbances or varying values"}
    found = [f"the {words.get(key, key)}" for key in wanted if stated[key] != wanted[key]]
    matrices: dict[Any, Array] = {}
    own = [Statement(loop, each, matrices).data for each in requirements]
    if [each.tolist() for each in matrices.values()] != document["matrices"]:
        found.append("a coefficient of the plant, the controller or a requirement")
    claims = statement.without_evidence(document["requirements"])
    found += [f"the requirement {each['name']!r} or its loop" for each in own if each not in claims]
    return found or [f"the further requirement {each['name']!r}" for each in claims if each not in own]
