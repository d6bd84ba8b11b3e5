"""Say what was proved, from the graphs that were checked."""

from __future__ import annotations

import itertools

import numpy as np

from ..checker import describe_set
from .claims import Requirement, System
from .forms import Map
from .graphs import Graph

_LONGEST, _MOST_TERMS = 80, 12
_SPELLED = {
    "product": "{}*{}",
    "division": "(1/{})",
    "square": "{}**2",
    "comparison": "({} >= 0)",
    "switch": "({1} if {0} else {2})",
    **dict.fromkeys(("even power", "odd power", "power"), "{}**{p}"),
    "elu": "elu({}, {p})",
}


def _sum(by: Map, row: int, operands: list[str]) -> str:
    weights, bias = by.matrix[row].tolist(), float(by.bias[row])
    terms = [
        f"{weight!r}*{own}".removeprefix("1.0*").replace("-1.0*", "-")
        for weight, own in zip(weights, operands, strict=True)
        if weight
    ]
    terms += [repr(bias)] * (bias != 0 or not terms)
    return terms[0] if terms[0] in operands and len(terms) == 1 else f"({' + '.join(terms).replace('+ -', '- ')})"


def _spelled(graph: Graph, inputs: list[str], wanted: list[int], mark: str) -> tuple[list[str], list[str]]:
    """Definitions, and the entries of the ``wanted`` values. Long terms and wide layers are named after ``mark``."""
    ends = list(itertools.accumulate(graph.sizes[: graph.inputs], initial=0))
    values, lines, needed = dict(enumerate(inputs[a:b] for a, b in itertools.pairwise(ends))), list[str](), set(wanted)
    for number in reversed(range(graph.inputs, len(graph.sizes))):
        needed.update(graph.nodes[number - graph.inputs].operands if number in needed else ())
    wholes: dict[int, str] = {}
    layers = {
        index for node in graph.nodes if node.operation != "affine" for index in node.operands if graph.sizes[index] > 1
    }
    for number in sorted(needed - set(values)):
        (operation, operands, parameter), size = graph.nodes[number - graph.inputs], graph.sizes[number]
        name, flat = f"{mark}{len(lines) + 1}", [entry for index in operands for entry in values[index]]
        is_affine, spelling = operation == "affine", _SPELLED.get(operation, operation + "({})")
        most = np.count_nonzero(parameter.matrix, axis=1).max() if is_affine else 2
        if most > _MOST_TERMS or (number in layers if is_affine else size > 1):
            read = [wholes.get(index) or f"[{', '.join(values[index])}]" for index in operands]
            stored = f"the stored {size} x {len(flat)} matrix times {', '.join(read)}, plus its bias"
            lines.append(f"{name} = {stored if is_affine else spelling.format(*read, p=parameter)}")
            values[number], wholes[number] = [f"{name}[{entry}]" for entry in range(size)], name
            continue
        values[number] = []
        for entry in range(size):
            own = (
                _sum(parameter, entry, flat)
                if is_affine
                else spelling.format(*(values[index][entry] for index in operands), p=parameter)
            )
            own = f"({own})" if operation == "product" or "**" in spelling else own
            if len(own) > _LONGEST:
                lines.append(f"{mark}{len(lines) + 1} = {own}")
                own = f"{mark}{len(lines)}"
            values[number].append(own)
    return [f"    {line}" for line in lines], [entry for index in wanted for entry in values[index]]


def describe_system(system: System) -> list[str]:
    names = iter(system.names)

    def taken(count: int) -> str:
        return ", ".join(itertools.islice(names, count))

    starts = " or in ".join(describe_set(own.data) for own in system.initial)
    lines = [f"In real arithmetic, ({taken(system.initial[0].dim)}) starts anywhere in {starts}."]
    lines += [f"({taken(len(system.rest))}) starts at {system.rest.tolist()}."] if len(system.rest) else []
    if system.parameters is not None:
        lines.append(f"({taken(system.parameters.dim)}) starts anywhere in {describe_set(system.parameters.data)}.")
    return lines + [
        f"At each sample ({taken(own.dim)}) is anywhere in {describe_set(own.data)}." for own in system.draws
    ]


def _carried(system: System, graph: Graph) -> tuple[list[str], list[str]]:
    """The definitions of what a sample hands to the flow, and its names: a state that is only copied keeps its own."""
    lines, outputs = _spelled(graph, system.names, graph.outputs, "#")
    kept = system.names[: system.size]
    names = [
        own if own in kept and outputs.index(own) == number else f"held#{number}" for number, own in enumerate(outputs)
    ]
    return lines + [f"    {name} = {own}" for name, own in zip(names, outputs, strict=True) if name != own], names


def describe_loop(system: System, requirement: Requirement) -> list[str]:
    flow, graph, names, lines = requirement.flow, requirement.sample, system.names, ["At each sample:"]
    if flow is not None:
        definitions, carried = _carried(system, graph)
        within, rates = _spelled(flow.rates, carried, flow.rates.outputs, "#f")
        lines += [*definitions, f"  For the time {flow.dt!r}, with all else held:", *within]
        lines += [*(f"    d/dt {name} = {own}" for name, own in zip(carried, rates, strict=False)), "  After that:"]
        graph, names = flow.finish, [*carried, *names[system.size :]]
    definitions, outputs = _spelled(graph, names, graph.outputs, "#" if flow is None else "#n")
    changes = [f"    next {name} = {own}" for name, own in zip(system.names, outputs, strict=False) if name != own]
    return [*lines, *definitions, *changes, *["    all else stays as it is"] * (len(changes) < system.size)]


def describe_requirement(name: str, system: System, requirement: Requirement) -> list[str]:
    def condition(graph: Graph, inputs: list[str]) -> list[str]:
        definitions, slacks = _spelled(graph, inputs, graph.slacks, "#r")
        rows = iter(slacks)
        parts = [
            " and ".join(f"{own} >= 0" for own in itertools.islice(rows, size)) for size in requirement.alternatives
        ]
        return [*definitions, "    " + "; or ".join(parts)]

    first, last, flow = requirement.first, requirement.last, requirement.flow
    steps = f"from {first} on, for ever" if last is None else f"from {first} to {last}"
    when = (
        f"at step {first}"
        if first == last
        else f"at {'some' if requirement.kind == 'eventually' else 'every'} step {steps}"
    )
    lines = [f"Requirement {name}: {when}, this is {'false' if requirement.kind == 'avoids' else 'true'}:"]
    lines += condition(requirement.sample, system.names)
    if flow is not None and flow.watch is not None:
        lines += [
            "  Every instant between those samples counts too, with:",
            *condition(flow.watch, _carried(system, requirement.sample)[1]),
        ]
    return lines
