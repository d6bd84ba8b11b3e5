"""Pointers that know the ends of their arrays. They take the place of raw ones under Numba's bounds checking."""

from __future__ import annotations

import operator
from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import lower_builtin, models, register_model


class Checked(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"Checked({dtype})")


@register_model(Checked)
class _Model(models.StructModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        members = [("data", types.CPointer(kind.dtype)), ("position", types.int64), ("size", types.int64)]
        super().__init__(manager, kind, members)


def around(context: Any, builder: Any, kind: Checked, array: Any) -> Any:
    """The pointer to the start of an array."""
    pointer = cgutils.create_struct_proxy(kind)(context, builder)
    pointer.data, pointer.size = builder.bitcast(array.data, pointer.data.type), array.nitems
    return pointer._getvalue()  # noqa: SLF001


def moved(builder: Any, pointer: Any, offset: Any) -> Any:
    return builder.insert_value(pointer, builder.add(builder.extract_value(pointer, 1), offset), 1)


def address(context: Any, builder: Any, pointer: Any, offset: Any, count: int) -> Any:
    """The address of ``count`` entries; the kernel raises IndexError where they are not all in the array."""
    data, position, size = cgutils.unpack_tuple(builder, moved(builder, pointer, offset), 3)
    beyond = builder.icmp_signed(">", builder.add(position, position.type(count)), size)
    with builder.if_then(builder.or_(cgutils.is_neg_int(builder, position), beyond), likely=False):
        context.call_conv.return_user_exc(builder, IndexError, ("a kernel left its array",))
    return builder.gep(data, [position])


@infer_global(operator.getitem)
class _Read(AbstractTemplate):
    def generic(self, arguments: Any, _: Any) -> Any:
        pointer = arguments[0]
        return signature(pointer.dtype, pointer, types.int64) if isinstance(pointer, Checked) else None


@infer_global(operator.setitem)
class _Write(AbstractTemplate):
    def generic(self, arguments: Any, _: Any) -> Any:
        pointer = arguments[0]
        return signature(types.none, pointer, types.int64, pointer.dtype) if isinstance(pointer, Checked) else None


@lower_builtin(operator.getitem, Checked, types.Integer)
def _read(context: Any, builder: Any, call: Any, arguments: Any) -> Any:
    entry = address(context, builder, arguments[0], arguments[1], 1)
    return entry if isinstance(call.return_type, types.Record) else builder.load(entry)


@lower_builtin(operator.setitem, Checked, types.Integer, types.Any)
def _write(context: Any, builder: Any, _: Any, arguments: Any) -> None:
    builder.store(arguments[2], address(context, builder, arguments[0], arguments[1], 1))
