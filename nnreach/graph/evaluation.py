"""The values of a graph at many points, in plain floating point. Nothing here proves anything."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ..validate import Array
from .graph import Flow, Graph, Node
from .operations import AFFINE, FLOAT32_SUM, FLOW, TABLE, unknown

_SHORTEST_STEP = 2.0**-18  # of a period; a solution that needs a shorter one counts as lost
_CLOSEST, _FINE_SPACING, _COARSE_SPACING = 1 / 64, 1 / 16, 1 / 4  # of the instants, in periods: least and most
_COARSE = 1e-5  # an accuracy from here on is coarse
_LOOK_AHEAD = (1, 1 / 16, 1 / 256)  # in periods; the shorter ones are for stiff rates

_Program = tuple[list[tuple[Any, list[int]]], dict[str, int]]  # functions and their operands' places, and the outputs'
_PROGRAMS: WeakKeyDictionary[Graph, _Program] = WeakKeyDictionary()


class Instant(NamedTuple):
    """A fraction of the period, and the outputs of the flow's rates then, with the "state"."""

    fraction: float
    values: dict[str, Array]


def evaluate(
    graph: Graph, inputs: Mapping[str, Array], instants: list[Instant] | None = None, accuracy: float = 1e-7
) -> dict[str, Array]:
    """The outputs, with one point a column as in the ``inputs``. Where one is undefined it is NaN.

    A flow is integrated to the relative ``accuracy``, and adds its ``instants`` to the list.
    """
    if graph not in _PROGRAMS:
        _PROGRAMS[graph] = _program(graph)
    steps, outputs = _PROGRAMS[graph]
    values = [inputs[name] for name in graph.inputs]
    with np.errstate(all="ignore"):
        for function, places in steps:
            if isinstance(function, Flow):
                values.append(_integrated(function, [values[place] for place in places], instants, accuracy))
            elif len(places) == 1:
                values.append(function(values[places[0]]))
            else:
                values.append(function(*[values[place] for place in places]))
    return {name: values[place] for name, place in outputs.items()}


def _program(graph: Graph) -> _Program:
    """A graph is evaluated thousands of times on a few points, where finding out what to do would take the longest."""
    places = {node: place for place, node in enumerate((*graph.inputs.values(), *graph.nodes))}
    steps = [(_function_of(node), [places[operand] for operand in node.operands] or [0]) for node in graph.nodes]
    return steps, {name: places[node] for name, node in graph.outputs.items()}


def _function_of(node: Node) -> Callable[..., Array] | Flow:
    """Of its operands. A constant gets the first input, for the number of points."""
    operation, parameter, value = node.operation, node.parameter, node.operation.value
    if operation is FLOW:
        return parameter
    if operation in (AFFINE, FLOAT32_SUM):
        return _sum_of(parameter.matrices, parameter.bias[:, None])
    if value is None or TABLE.get(operation.name) is not operation:
        raise unknown(operation, "simulation")
    return lambda *operands: value(*operands, parameter)


def _sum_of(matrices: Sequence[Array | None], bias: Array) -> Callable[..., Array]:
    def whole_sum(*operands: Array) -> Array:
        total = bias
        for matrix, operand in zip(matrices, operands, strict=True):
            if matrix is None:
                total = total + operand
            else:
                total = total + (matrix * operand if len(operand) == 1 else matrix @ operand)
        return total

    return whole_sum if matrices else lambda first: np.repeat(bias, first.shape[1], axis=1)


def _runge_kutta(rates: Callable[[Array], Array], x: Array, first: Array, h: float) -> tuple[Array, Array]:
    """The state after one classical step, and its last stage."""
    second = rates(x + h / 2 * first)
    third = rates(x + h / 2 * second)
    fourth = rates(x + h * third)
    return x + h / 6 * (first + 2 * second + 2 * third + fourth), fourth


def _coming_sizes(rates: Callable[[Array], Array], start: Array, dt: float, wanted: Array) -> Array:
    """How large each state is about to get, where a coarse and a finer run agree on that, and otherwise 0.

    A state that leaves rest grows like a power of the time, so that no step is accurate relative to its present size.
    """

    def largest(span: float, steps: int) -> Array:
        x, size = start, np.abs(start)
        for _ in range(steps):
            x, _ = _runge_kutta(rates, x, rates(x), span / steps)
            size = np.maximum(size, np.abs(x))
        return size

    sizes = np.zeros_like(start, float)
    for fraction in _LOOK_AHEAD:
        coarse, fine = largest(fraction * dt, 8), largest(fraction * dt, 16)
        sizes = np.maximum(sizes, np.where(np.abs(coarse - fine) < fine / 4, fine, 0))
        if sizes[wanted].all():
            break
    return sizes


def _integrated(flow: Flow, operands: list[Array], instants: list[Instant] | None, accuracy: float) -> Array:
    """The classical Runge-Kutta method, with the next step's first stage for an estimate of its error.

    The error is relative to each state's size. Before a run is given up, that counts what the state is about to reach.
    """
    inputs = dict(zip(flow.rates.inputs, operands, strict=True))

    def at(state: Array) -> dict[str, Array]:
        return evaluate(flow.rates, inputs | {"state": state})

    def rates(state: Array) -> Array:
        return at(state)["rates"]

    spacing = _COARSE_SPACING if accuracy >= _COARSE else _FINE_SPACING
    fraction = longest = 1.0 if instants is None else spacing
    x, first, done = operands[0], rates(operands[0]), 0.0
    coming: Array | None = None
    while done < 1:
        h = fraction * flow.dt
        later, fourth = _runge_kutta(rates, x, first, h)
        values = at(later)
        sizes = np.nan_to_num(np.abs(x) + np.abs(later - x), posinf=0)
        sizes += sizes.mean(axis=1, keepdims=True) + (1e-300 if coming is None else coming)
        state_errors = np.abs(h / 6 * (fourth - values["rates"])) / sizes
        if "time" in values:  # that estimate is blind to what the rates owe to the time alone
            half, _ = _runge_kutta(rates, x, first, h / 2)
            state_errors += np.abs(_runge_kutta(rates, half, rates(half), h / 2)[0] - later) / sizes
        errors = state_errors.max(axis=0)
        tolerance = accuracy if fraction > 2**-10 else max(accuracy, 1e-4)
        rough = errors > tolerance
        # A long trial step can leave the rates' domain where the solution does not.
        is_long = accuracy < _COARSE and fraction > _CLOSEST
        overshot = is_long and np.isfinite(first[:, np.isnan(errors)]).all(axis=0).any()
        if overshot or (rough.any() and fraction > max(_SHORTEST_STEP, 10 * accuracy)):
            fraction /= 2
            continue
        if coming is None and rough.any():
            coming = _coming_sizes(rates, x, flow.dt, state_errors > tolerance) + 1e-300
            continue
        x, first, done = np.where(rough, np.nan, later), values["rates"], done + fraction
        if instants is not None and done % _CLOSEST == 0:
            instants.append(Instant(done, values | {"state": x}))
        if fraction < longest and done % (2 * fraction) == 0 and not np.any(errors > accuracy / 20):
            fraction *= 2
    return x
