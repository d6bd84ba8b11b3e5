"""Turn a plain NumPy function into a graph, by calling it once on symbolic numbers."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .. import limits
from ..errors import InputError, LimitError
from . import scalars
from .evaluation import evaluate
from .graph import Graph, deduplicated, port
from .scalars import Scalar, scalar
from .vocabulary import FUNCTIONS, OPERATORS

_SAMPLES = 24
_AGREEMENT = 1e-7

_UFUNC_OPERATORS = {"add": "+", "subtract": "-", "multiply": "*", "divide": "/", "power": "**", "float_power": "**"}
_UFUNC_OPERATORS |= {
    "less": "<",
    "less_equal": "<=",
    "greater": ">",
    "greater_equal": ">=",
    "equal": "==",
    "not_equal": "!=",
}
_UFUNC_OPERATORS |= {"logical_and": "and", "bitwise_and": "and", "logical_or": "or", "bitwise_or": "or"}
_UFUNC_FUNCTIONS = {"absolute": "abs", "fabs": "abs", "maximum": "max", "minimum": "min", "fmax": "max", "fmin": "min"}
_UFUNC_FUNCTIONS |= {"arcsin": "asin", "arccos": "acos", "arctan": "atan", "arctan2": "atan2", "expit": "sigmoid"}
_UFUNC_FUNCTIONS |= {"deg2rad": "radians", "rad2deg": "degrees"}
_UFUNC_FORMULAS: dict[str, Callable[..., Any]] = {
    "negative": lambda x: 0 - x,
    "positive": lambda x: x,
    "conjugate": lambda x: x,
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1 / x,
    "expm1": lambda x: np.exp(x) - 1,
    "log1p": lambda x: np.log(1 + x),
    "logical_not": lambda x: Number(scalars.negation(x.value)),
    "invert": lambda x: Number(scalars.negation(x.value)),
}


def _number(value: Any) -> Number:
    value = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
    return value if isinstance(value, Number) else Number(scalar(value))


def _elementwise(name: str, label: str, *arguments: Any) -> Any:
    name = _UFUNC_FUNCTIONS.get(name, name)
    if (
        name in ("max", "min")
        and isinstance(arguments[1], float)
        and arguments[1] == (math.inf if name == "min" else -math.inf)
    ):
        return arguments[0]
    numbers = [_number(each) for each in arguments]
    if name in _UFUNC_FORMULAS:
        return _UFUNC_FORMULAS[name](*numbers)
    if name in _UFUNC_OPERATORS:
        return Number(OPERATORS[_UFUNC_OPERATORS[name]](numbers[0].value, numbers[1].value, label))
    if name not in FUNCTIONS:
        raise InputError(f"np.{name} is not supported")
    return Number(FUNCTIONS[name].build(*(each.value for each in numbers), label=label))


def _plain(value: Any) -> Any:
    """An array of objects that NumPy handles without coming back here."""
    if isinstance(value, Number):
        boxed = np.empty((), object)
        boxed[()] = value
        return boxed
    return np.asarray(value, object)


def _wrapped(value: Any) -> Any:
    return value.view(Numbers) if isinstance(value, np.ndarray) and value.dtype == object else value


def _label() -> str:
    """The line of the user's code that is being traced."""
    frame: Any = inspect.currentframe()
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in ("nnreach", "numpy"):
        frame = frame.f_back
    return f"{frame.f_code.co_name}, line {frame.f_lineno}"


def _ufunc(_: Any, ufunc: Any, method: str, *inputs: Any, out: Any = None, **options: Any) -> Any:
    arrays = [_plain(each) for each in inputs]
    if ufunc is np.matmul:
        result = np.dot(*arrays)
    elif ufunc.__name__ == "clip":
        result = _clip(*inputs)
    else:
        options.pop("dtype", None)
        own = np.frompyfunc(partial(_elementwise, ufunc.__name__, _label()), ufunc.nin, 1)
        result = getattr(own, method)(*arrays, **options)
    if out is not None:
        out[0][...] = result
    return _wrapped(result) if out is None else out[0]


def _clip(x: Any, low: Any = None, high: Any = None, **named: Any) -> Any:
    low, high = named.get("a_min", named.get("min", low)), named.get("a_max", named.get("max", high))
    x = _wrapped(_plain(x))
    x = x if low is None else np.maximum(x, low)
    return x if high is None else np.minimum(x, high)


def _where(choice: Any, first: Any, second: Any) -> Any:
    label = _label()

    def of_entries(one: Any, two: Any, three: Any) -> Any:
        return Number(scalars.select(_number(one).value, _number(two).value, _number(three).value, label))

    chosen: Any = np.frompyfunc(of_entries, 3, 1)
    return _wrapped(chosen(*map(_plain, (choice, first, second))))


def _solve(matrix: Any, sides: Any) -> Any:
    """Elimination without pivoting, which suits the mass matrices for which this is used."""
    rows = np.column_stack([_plain(matrix), _plain(sides)])
    for index in range(len(rows)):
        pivot = rows[index] / _plain(rows[index, index])
        rows = rows - np.outer(rows[:, index], pivot)
        rows[index] = pivot
    return _wrapped(rows[:, len(rows) :].reshape(np.shape(sides)))


def _array_function(_: Any, function: Any, __: Any, arguments: Any, options: Any) -> Any:
    special: dict[Any, Callable[..., Any]] = {
        np.where: _where,
        np.clip: _clip,
        np.argmax: lambda x: _elementwise("argmax", _label(), *_plain(x).ravel()),
        np.argmin: lambda x: _elementwise("argmin", _label(), *_plain(x).ravel()),
        np.max: lambda x, axis=None: np.maximum.reduce(x, axis=axis),
        np.min: lambda x, axis=None: np.minimum.reduce(x, axis=axis),
        np.linalg.norm: lambda x: np.sqrt(np.sum(x * x)),
        np.linalg.solve: _solve,
        np.linalg.inv: lambda matrix: _solve(matrix, np.eye(len(matrix))),
    }
    if function in special:
        return special[function](*arguments, **options)

    def bare(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return type(value)(map(bare, value))
        return _plain(value) if isinstance(value, Number | Numbers) else value

    return _wrapped(function(*bare(arguments), **options))


class Number(np.lib.mixins.NDArrayOperatorsMixin):
    """What a traced function gets in place of a float."""

    __array_ufunc__, __array_function__ = _ufunc, _array_function

    def __init__(self, value: Scalar) -> None:
        self.value = value

    def __getattr__(self, name: str) -> Any:
        """On a plain array of objects, np.sin calls each one's method sin."""
        if not isinstance(getattr(np, name, None), np.ufunc):
            raise AttributeError(name)
        return partial(getattr(np, name), self)

    def __bool__(self) -> bool:
        if self.value.terms:
            raise InputError(
                "it branches on a traced value. In place of if, and, or, min and max, "
                "write np.where(condition, a, b), &, |, np.minimum and np.maximum"
            )
        return bool(self.value.constant)

    def __float__(self) -> float:
        if self.value.terms:
            raise InputError(
                "it needs a float where it has a traced value. Write np.sin in place of math.sin, "
                "and return a list in place of filling an array of floats"
            )
        return float(self.value.constant)


for _name in ("add", "sub", "mul", "truediv", "pow", "and", "or"):  # a number is immutable, so x += 1 makes a new one
    setattr(Number, f"__i{_name}__", getattr(Number, f"__{_name}__"))


class Numbers(np.ndarray):
    """What a traced function gets in place of an array."""

    __array_ufunc__, __array_function__ = _ufunc, _array_function  # type: ignore[assignment]

    def argmax(self) -> Any:  # type: ignore[override]
        return np.argmax(self)


def _flat(values: Any) -> list[Any]:
    if isinstance(values, list | tuple) or (isinstance(values, np.ndarray) and values.ndim):
        return [entry for part in values for entry in _flat(part)]
    return [values.item() if isinstance(values, np.ndarray) else values]


def is_traced(values: Any) -> bool:
    listed = isinstance(values, list | tuple) or (isinstance(values, np.ndarray) and values.dtype == object)
    return isinstance(values, Number) or (listed and any(isinstance(each, Number) for each in _flat(values)))


def traced_through(graph: Graph, values: Any) -> Any:
    """A graph from "x" to "y" as a step of a function that is being traced."""
    x = scalars.vector([_number(each).value for each in _flat(values)])
    if x.size != graph.inputs["x"].size:
        raise InputError(f"a network of {graph.inputs['x'].size} inputs is given {x.size}")
    return _wrapped(np.array([Number(own) for own in scalars.scalars_of(graph.inlined(x=x)["y"])], object))


def trace(function: Callable[[Any], Any], size: int, name: str, centre: Any = 0.0) -> Graph:
    """The graph, from "x" to "y", of a function of one vector, which is then compared with it near ``centre``."""
    x = port(size)
    try:
        results = _flat(function(_wrapped(np.array([Number(own) for own in scalars.scalars_of(x)], object))))
        graph = deduplicated(Graph({"x": x}, {"y": scalars.vector([_number(each).value for each in results])}))
    except LimitError:
        raise
    except Exception as error:
        cause = error.__cause__ if isinstance(error.__cause__, InputError) else error
        said = str(cause) if isinstance(cause, InputError) else f"{type(cause).__name__}: {cause}"
        raise InputError(f"{name} cannot be traced: {said}") from error
    limits.require_at_most(len(graph.nodes), limits.NODES, f"the number of operations in {name}")
    random = np.random.default_rng(0)
    points = centre + random.normal(size=(_SAMPLES, size)) * np.logspace(-2, 1, _SAMPLES)[:, None]
    for point, traced in zip(points, evaluate(graph, {"x": points.T})["y"].T, strict=True):
        try:
            with np.errstate(all="ignore"):
                own = np.array(_flat(function(point.copy())), float)
        except (ArithmeticError, ValueError):
            continue
        known = np.isfinite(traced) & np.isfinite(own) if own.shape == traced.shape else None
        if known is None or np.any(
            np.abs(own - traced)[known] > _AGREEMENT * (np.abs(own) + np.abs(point).max())[known]
        ):
            raise InputError(f"{name} gives {own} at {point}, but its trace gives {traced}; it must be pure")
    return graph
