"""The machine-level words of the kernels: raw pointers and vectors of eight floats.

Affine forms are short, so a loop over one is all overhead. Here a form is padded to whole vectors,
which LLVM lowers to whatever the processor has. Pointers spare the kernels reference counts and
index wrapping; the Python caller owns the arrays and keeps them alive. With NUMBA_BOUNDSCHECK=1 they are checked.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import config, njit, types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, lower_builtin, lower_getattr_generic, models, register_model

from . import checked
from .arrays import LANES
from .caching import KernelCache
from .linking import PartCompiler
from .vectors import VECTOR, as_lanes, call, lanes, primitive

Pointer = Any
_OPTIONS = {"nogil": True, "error_model": "numpy"}
_INTERNAL = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "pipeline_class": PartCompiler, **_OPTIONS}

kernel: Callable[[Any], Any] = njit(**_INTERNAL)
inlined: Callable[[Any], Any] = njit(forceinline=True, **_INTERNAL)


def entry(function: Any) -> Any:
    """Compile a kernel that Python calls, and cache it on disk."""
    dispatcher = njit(**_OPTIONS)(function)
    dispatcher._cache = KernelCache(function)  # noqa: SLF001
    return dispatcher


class _Records(types.CPointer):
    """A pointer to records. Indexing it gives the record in place, which Numba's own pointer cannot."""


register_model(_Records)(models.PointerModel)


@lower_builtin(operator.getitem, _Records, types.Integer)
def _record_at(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
    return builder.gep(arguments[0], [arguments[1]])


def _pointer_to(array: Any) -> Any:
    if config.BOUNDSCHECK:
        return checked.Checked(array.dtype)
    return (_Records if isinstance(array.dtype, types.Record) else types.CPointer)(array.dtype)


def _keep_loops_plain(builder: Any) -> None:
    """Most loops here run once or twice; unrolling them costs time both to compile and to run."""
    builder.function.attributes.add("optsize")


def _address(context: Any, builder: Any, pointer: Any, offset: Any) -> Any:
    _keep_loops_plain(builder)
    entry = (
        checked.address(context, builder, pointer, offset, LANES)
        if config.BOUNDSCHECK
        else builder.gep(pointer, [offset])
    )
    return builder.bitcast(entry, VECTOR.as_pointer())


def _start_of(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    array = context.make_array(kind)(context, builder, value)
    return checked.around(context, builder, _pointer_to(kind), array) if config.BOUNDSCHECK else array.data


class _Reference(types.Type):
    """The address of a named tuple, so that a call passes one word instead of all its fields."""

    def __init__(self, target: Any) -> None:
        self.target = target
        super().__init__(name=f"Reference({target})")

    @property
    def mangling_args(self) -> tuple[str, tuple[()]]:
        return self.target.instance_class.__name__, ()


@register_model(_Reference)
class _ReferenceModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, manager.lookup(kind.target).get_value_type().as_pointer())


@infer_getattr
class _ReferenceFields(AttributeTemplate):
    key = _Reference

    def generic_resolve(self, kind: Any, name: str) -> Any:
        return kind.target[kind.target.fields.index(name)]


@lower_getattr_generic(_Reference)
def _field(_: Any, builder: Any, kind: Any, value: Any, name: str) -> Any:
    _keep_loops_plain(builder)
    for argument in builder.function.args:
        if argument.type == value.type:
            argument.add_attribute("noalias")  # nothing writes to the tuple, so a field need not be loaded again
    return builder.load(cgutils.gep_inbounds(builder, value, 0, kind.target.fields.index(name)))


@primitive
def pointers(_: Any, record: Any) -> Any:
    """A reference, valid during the calling function, to the named tuple with pointers for its arrays."""
    fields = [_pointer_to(kind) if isinstance(kind, types.Array) else kind for kind in record]
    target = types.BaseTuple.from_types(fields, record.instance_class)

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        values = [
            _start_of(context, builder, kind, value) if isinstance(kind, types.Array) else value
            for kind, value in zip(record, cgutils.unpack_tuple(builder, arguments[0]), strict=True)
        ]
        return cgutils.alloca_once_value(builder, context.make_tuple(builder, target, values))

    return _Reference(target)(record), generate


@primitive
def at(_: Any, pointer: Any, offset: Any) -> Any:
    """The pointer moved on by ``offset`` entries."""
    if config.BOUNDSCHECK:
        return pointer(pointer, types.int64), lambda _, builder, __, a: checked.moved(builder, *a)
    return pointer(pointer, types.int64), lambda _, builder, __, a: builder.gep(a[0], [a[1]])


@primitive
def load(_: Any, pointer: Any, offset: Any) -> Any:
    """The vector that starts at ``pointer[offset]``."""
    return lanes(pointer, types.int64), lambda c, b, __, a: b.load(_address(c, b, *a), align=8)


@primitive
def store(_: Any, pointer: Any, offset: Any, value: Any) -> Any:
    """Write a vector from ``pointer[offset]`` on."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, *arguments[:2]), align=8)
        return context.get_dummy_value()

    return types.none(pointer, types.int64, lanes), generate


@primitive
def spread(_: Any, value: Any) -> Any:
    """The vector with ``value`` in every lane."""
    return lanes(types.float64), lambda context, builder, _, a: as_lanes(context, builder, types.float64, a[0])


@primitive
def leading(_: Any, value: Any) -> Any:
    """The vector with ``value`` in the first lane and zeros after it."""
    zeros, first = ir.Constant(VECTOR, None), ir.IntType(32)(0)
    return lanes(types.float64), lambda _, builder, __, a: builder.insert_element(zeros, a[0], first)


@primitive
def fused(_: Any, left: Any, right: Any, addend: Any) -> Any:
    """``left * right + addend``, lane by lane."""
    return lanes(lanes, lanes, lanes), lambda _, b, __, a: call(b, "fmuladd", VECTOR, list(a))


@primitive
def fused_exactly(_: Any, left: Any, right: Any, addend: Any) -> Any:
    """``left * right + addend`` of three numbers, rounded once."""
    return types.float64(types.float64, types.float64, types.float64), lambda _, b, __, a: b.fma(*a)


@primitive
def total(_: Any, value: Any) -> Any:
    """The sum of the lanes."""

    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        start = ir.DoubleType()(-0.0)
        return call(builder, "vector.reduce.fadd", start.type, [start, arguments[0]], ("reassoc",))

    return types.float64(lanes), generate


@inlined
def padded(count: int) -> int:
    return (count + LANES - 1) & -LANES


@inlined
def dot(left: Pointer, right: Pointer, width: int) -> float:
    result = spread(0.0)
    for start in range(0, width, LANES):
        result = fused(load(left, start), load(right, start), result)
    return total(result)


@inlined
def absolute_dot(left: Pointer, right: Pointer, width: int) -> float:
    """The sum of ``|left| * right``."""
    result = spread(0.0)
    for start in range(0, width, LANES):
        result = fused(abs(load(left, start)), load(right, start), result)
    return total(result)


@inlined
def absolute_sum(values: Pointer, width: int) -> float:
    result = spread(0.0)
    for start in range(0, width, LANES):
        result = result + abs(load(values, start))
    return total(result)


@inlined
def add_scaled(target: Pointer, factor: float, source: Pointer, width: int) -> None:
    for start in range(0, width, LANES):
        store(target, start, fused(spread(factor), load(source, start), load(target, start)))


@inlined
def set_scaled(target: Pointer, factor: float, source: Pointer, width: int) -> None:
    for start in range(0, width, LANES):
        store(target, start, factor * load(source, start))


@inlined
def set_product(target: Pointer, factor: float, left: Pointer, right: Pointer, width: int) -> None:
    for start in range(0, width, LANES):
        store(target, start, factor * load(left, start) * load(right, start))


@inlined
def clear(target: Pointer, width: int) -> None:
    for start in range(0, width, LANES):
        store(target, start, spread(0.0))
