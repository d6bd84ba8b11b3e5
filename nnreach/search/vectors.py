"""Vectors of eight floats as numbers of a kernel, so that one function serves for a float and for eight of them.

Each operation is rounded as the float's is, and exp and log are the C library's.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from .arrays import LANES

VECTOR = ir.VectorType(ir.DoubleType(), LANES)
primitive: Callable[[Any], Any] = intrinsic


class _Vector(types.Type):
    pass


lanes, _truths = _Vector("Lanes"), _Vector("Truths")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, VECTOR if kind == lanes else ir.VectorType(ir.IntType(1), LANES))


def call(builder: Any, name: str, result: Any, arguments: list[Any], flags: Any = ()) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.v{LANES}f64")
    return builder.call(function, arguments, fastmath=flags)


def as_lanes(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if kind == lanes:
        return value
    number = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(ir.Constant(VECTOR, None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), LANES), None))


def _of_one(function: Any, build: Callable[..., Any]) -> None:
    type_callable(function)(lambda _: lambda value: lanes if value == lanes else None)
    lower_builtin(function, lanes)(lambda _, builder, __, arguments: build(builder, *arguments))


def _of_two(function: Any, build: Callable[..., Any], result: Any = lanes) -> None:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return build(
            builder, *(as_lanes(context, builder, *pair) for pair in zip(signature.args, arguments, strict=True))
        )

    type_callable(function)(lambda _: lambda left, right=None, *more: result if lanes in (left, right) else None)
    for kinds in ((lanes, lanes), (lanes, types.Number), (types.Number, lanes)):
        lower_builtin(function, *kinds)(generate)


_of_one(operator.neg, ir.IRBuilder.fneg)
_of_one(abs, lambda builder, x: call(builder, "fabs", VECTOR, [x]))
_of_one(math.sqrt, lambda builder, x: call(builder, "sqrt", VECTOR, [x]))
_of_one(math.exp, lambda builder, x: call(builder, "exp", VECTOR, [x]))
_of_one(math.log, lambda builder, x: call(builder, "log", VECTOR, [x]))
_of_two(operator.add, ir.IRBuilder.fadd)
_of_two(operator.sub, ir.IRBuilder.fsub)
_of_two(operator.mul, ir.IRBuilder.fmul)
_of_two(operator.truediv, ir.IRBuilder.fdiv)
_of_two(operator.lt, lambda builder, x, y: builder.fcmp_ordered("<", x, y), _truths)
_of_two(operator.gt, lambda builder, x, y: builder.fcmp_ordered(">", x, y), _truths)
_of_two(min, lambda builder, x, y: builder.select(builder.fcmp_ordered("<", y, x), y, x))
_of_two(max, lambda builder, x, y: builder.select(builder.fcmp_ordered(">", y, x), y, x))


@primitive
def where(_: Any, condition: Any, first: Any, second: Any) -> Any:
    """``first if condition else second``, lane by lane if the condition compares vectors."""
    if condition != _truths:
        return types.float64(types.boolean, types.float64, types.float64), lambda _, b, __, a: b.select(*a)

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        sides = as_lanes(context, builder, first, arguments[1]), as_lanes(context, builder, second, arguments[2])
        return builder.select(arguments[0], *sides)

    return lanes(condition, first, second), generate
