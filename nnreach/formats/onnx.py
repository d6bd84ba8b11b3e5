"""ONNX models, read by tracing their graph, and written as Gemm and Relu nodes."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from onnx import TensorProto, external_data_helper, helper, numpy_helper

from .. import limits
from ..errors import FormatError, LimitError
from ..graph.chains import Stage
from ..graph.graph import Graph
from ..support.files import read_bytes
from ..support.version import __version__
from .tracing import Tensor

_FLOAT32_MAX = float(np.finfo(np.float32).max)
_OPERATORS: dict[str, tuple[Callable[..., Any], dict[str, Any]]] = {}


def _operator(*names: str, **defaults: Any) -> Callable[[Any], Any]:
    """Register an operator with the only attributes that it may have."""

    def register(function: Any) -> Any:
        _OPERATORS.update(dict.fromkeys(names, (function, defaults)))
        return function

    return register


def _linear(value: Any, function: Callable[[Any], Any]) -> Any:
    return value.linear(function) if isinstance(value, Tensor) else function(value)


def _constants(*values: Any) -> None:
    if any(isinstance(value, Tensor) for value in values):
        raise FormatError("it depends on the network's input where a constant is needed, so it is not linear")


def _traced(value: Any) -> Tensor:
    if not isinstance(value, Tensor):
        raise FormatError("its input does not depend on the network's input")
    return value


@_operator("Add", broadcast=0)
def _add(left: Any, right: Any, **_: Any) -> Any:
    if isinstance(left, Tensor) and isinstance(right, Tensor):
        if left.stages is not right.stages or left.shape != right.shape:
            raise FormatError("it joins different layers, and skip connections are not supported")
        return Tensor(left.stages, left.slopes + right.slopes, left.constant + right.constant)
    left, right = (right, left) if isinstance(right, Tensor) else (left, right)
    return left.shifted(right) if isinstance(left, Tensor) else left + right


@_operator("Sub", broadcast=0)
def _subtract(left: Any, right: Any, **_: Any) -> Any:
    return _add(left, _linear(right, np.negative))


@_operator("Mul", broadcast=0)
def _multiply(left: Any, right: Any, **_: Any) -> Any:
    left, right = (right, left) if isinstance(right, Tensor) else (left, right)
    _constants(right)
    return _linear(left, lambda x: x * right)


@_operator("Div", broadcast=0)
def _divide(left: Any, right: Any, **_: Any) -> Any:
    _constants(right)
    if right.dtype.kind != "f" or not right.all():
        raise FormatError("it divides by zero or by integers")
    return _linear(left, lambda x: x / right)


@_operator("MatMul")
def _matmul(left: Any, right: Any) -> Any:
    if isinstance(right, Tensor):
        _constants(left)
        return right.linear(lambda x: left @ x)
    return left.dense(right.T) if isinstance(left, Tensor) and right.ndim == 2 else _linear(left, lambda x: x @ right)


@_operator("Gemm", alpha=1.0, beta=1.0, transA=0, transB=0, broadcast=0)
def _gemm(
    left: Any, right: Any, bias: Any = None, *, alpha: float, beta: float, transA: int, transB: int, **_: Any
) -> Any:
    if len(left.shape) > 2:  # old MATLAB exports leave the flattening to Gemm
        left = _flatten(left, axis=1)
    product = _matmul(
        _linear(left, np.transpose) if transA else left, _linear(right, np.transpose) if transB else right
    )
    product = _multiply(product, alpha)
    return product if bias is None else _add(product, _multiply(bias, beta))


@_operator("Conv", group=1, dilations=(), strides=(), pads=(), kernel_shape=(), auto_pad=b"NOTSET")
def _convolve(
    x: Any, kernel: Any, bias: Any = None, *, group: int, dilations: Any, pads: Any, auto_pad: bytes, **_: Any
) -> Any:
    _constants(kernel, bias)
    padded = auto_pad not in (b"NOTSET", b"VALID") and math.prod(kernel.shape[2:]) > 1
    for name, wrong in (
        ("group", group != 1),
        ("dilations", set(dilations) - {1}),
        ("pads", any(pads)),
        ("auto_pad", padded),
    ):
        if wrong:
            raise FormatError(f"its attribute {name} makes it a convolution, not a dense layer")
    if kernel.shape[1:] != x.shape[1:]:
        raise FormatError(
            f"its kernel_shape {kernel.shape[1:]} does not cover its input {x.shape[1:]}, as a dense layer's does"
        )
    dense = _traced(_flatten(x, axis=1)).dense(kernel.reshape(len(kernel), -1), 0.0 if bias is None else bias)
    return dense.linear(lambda y: y.reshape(y.shape + (1,) * (kernel.ndim - 2)))


@_operator("BatchNormalization", epsilon=float(np.float32(1e-5)), momentum=0.9, spatial=1, is_test=1, training_mode=0)
def _normalise(
    x: Any, *parameters: Any, epsilon: float, spatial: int, is_test: int, training_mode: int, **_: Any
) -> Any:
    _constants(*parameters)
    if training_mode or not is_test or not spatial:
        raise FormatError("its attribute training_mode, is_test or spatial is not that of inference")
    scale, offset, mean, variance = (values.reshape(-1, *[1] * (len(x.shape) - 2)) for values in parameters)
    return _traced(x).normalised(mean, variance + epsilon, scale, offset)


@_operator("ai.onnx.ml.Scaler", offset=0.0, scale=1.0)
def _scale(x: Any, *, offset: Any, scale: Any) -> Any:
    return _traced(x).shifted(-np.array(offset)).scaled(np.array(scale))


@_operator("Relu")
def _relu(x: Any) -> Any:
    return _traced(x).relu()


@_operator("LeakyRelu", alpha=float(np.float32(0.01)))
def _leaky_relu(x: Any, *, alpha: float) -> Any:
    return _traced(x).leaky_relu(alpha)


@_operator("PRelu")
def _parametric_relu(x: Any, slopes: Any) -> Any:
    _constants(slopes)
    return _traced(x).leaky_relu(slopes)


@_operator("Dropout", ratio=0.5, seed=0)
def _dropout(x: Any, _ratio: Any = None, training_mode: Any = False, **_: Any) -> Any:
    if training_mode:
        raise FormatError("its training_mode is not that of inference")
    return x


@_operator("Clip", min=None, max=None)
def _clip(x: Any, lower: Any = None, upper: Any = None, **attributes: Any) -> Any:
    _constants(lower, upper)
    low, high = (attributes[name] if side is None else side for name, side in (("min", lower), ("max", upper)))
    # Exporters write the largest float for "no limit".
    low = -np.inf if low is None else np.where(low <= -_FLOAT32_MAX, -np.inf, low)
    high = np.inf if high is None else np.where(high >= _FLOAT32_MAX, np.inf, high)
    return _traced(x).clipped(low, high)


def _one_sided(side: int) -> Callable[[Any, Any], Any]:
    def limit(left: Any, right: Any) -> Any:
        x, bound = (right, left) if isinstance(right, Tensor) else (left, right)
        return _clip(x, *((bound, None) if side < 0 else (None, bound)), min=None, max=None)

    return limit


_operator("Max")(_one_sided(-1))
_operator("Min")(_one_sided(1))
_operator("Identity")(lambda x: x)
_operator("Neg")(lambda x: _linear(x, np.negative))
_operator("Shape", start=0, end=None)(lambda x, start, end: np.array(x.shape[start:end], np.int64))


@_operator("Flatten", axis=1)
def _flatten(x: Any, *, axis: int) -> Any:
    return _linear(x, lambda values: values.reshape(math.prod(values.shape[:axis]), -1))


@_operator("Reshape", allowzero=0, shape=None)
def _reshape(x: Any, given: Any = None, *, allowzero: int, shape: Any) -> Any:
    _constants(given)
    sizes = [x.shape[axis] if size == 0 and not allowzero else size for axis, size in enumerate(shape or given)]
    return _linear(x, lambda values: values.reshape(sizes))


@_operator("Transpose", perm=None)
def _transpose(x: Any, *, perm: Any) -> Any:
    return _linear(x, lambda values: values.transpose(perm))


@_operator("Squeeze", axes=None)
def _squeeze(x: Any, given: Any = None, *, axes: Any) -> Any:
    axes = axes if given is None else given
    return _linear(x, lambda values: values.squeeze(None if axes is None else tuple(np.ravel(axes))))


@_operator("Unsqueeze", axes=None)
def _unsqueeze(x: Any, given: Any = None, *, axes: Any) -> Any:
    return _linear(x, lambda values: np.expand_dims(values, tuple(np.ravel(axes if given is None else given))))


@_operator("Gather", axis=0)
def _gather(x: Any, indices: Any, *, axis: int) -> Any:
    _constants(x, indices)
    return np.take(x, indices, axis)


@_operator("Concat", axis=0)
def _concatenate(*parts: Any, axis: int) -> Any:
    _constants(*parts)
    return np.concatenate(parts, axis)


@_operator("Cast", to=None, saturate=1)
def _cast(x: Any, *, to: int, **_: Any) -> Any:
    if not isinstance(x, Tensor):
        return _numbers(x.astype(helper.tensor_dtype_to_np_dtype(to)))
    if to not in (TensorProto.FLOAT, TensorProto.DOUBLE):
        raise FormatError("its attribute to is not a type of 32 or 64-bit floats")
    return x


@_operator("Constant", value=None, value_float=None, value_floats=None, value_int=None, value_ints=None)
def _constant(**values: Any) -> Any:
    (value,) = (value for value in values.values() if value is not None)
    return _numbers(np.asarray(value))


def _numbers(values: Any) -> Any:
    return values if values.dtype.kind in "iu" else values.astype(float)


def _values(tensor: Any, folder: Path, seen: set[Path]) -> Any:
    limits.require_at_most(math.prod(tensor.dims), limits.WEIGHTS, f"the size of the tensor {tensor.name!r}")
    if external_data_helper.uses_external_data(tensor):
        beside = folder / external_data_helper.ExternalDataInfo(tensor).location
        if not beside.resolve().is_relative_to(folder.resolve()) or not beside.is_file():
            raise FormatError(f"its external data {beside.name!r} is not in the model's folder")
        if beside not in seen:
            seen.add(beside)
            read_bytes(beside)  # for the size limit and the report's digest
    return _numbers(numpy_helper.to_array(tensor, str(folder)))


def _run(node: Any, known: dict[str, Any], folder: Path, batch: int) -> Any:
    """One node. With a ``batch`` above one, the model's fixed batch is being traced as a single row."""
    name = node.op_type if node.domain in ("", "ai.onnx") else f"{node.domain}.{node.op_type}"
    if name not in _OPERATORS:
        raise FormatError(
            f"the operator {name} is not supported: only affine layers and ReLU-like activations are exact"
        )
    if name == "BatchNormalization" and len(node.output) > 1:
        raise FormatError(f"the {name} node {node.name!r} has several outputs, and so is in training mode")
    function, attributes = _OPERATORS[name][0], dict(_OPERATORS[name][1])
    for attribute in node.attribute:
        if attribute.name not in attributes:
            raise FormatError(f"the attribute {attribute.name} of the operator {name} is not supported")
        value = helper.get_attribute_value(attribute)
        attributes[attribute.name] = _values(value, folder, set()) if isinstance(value, TensorProto) else value
    inputs: list[Any] = [known[source] if source else None for source in node.input]
    traced = [value for value in inputs if isinstance(value, Tensor)]
    if batch > 1 and traced and name == "Reshape" and len(inputs) > 1 and inputs[1][0] == batch:
        inputs[1] = np.array([1, *inputs[1][1:]])
    try:
        with np.errstate(all="ignore"):
            result = function(*inputs, **attributes)
        if (
            batch > 1
            and isinstance(result, Tensor)
            and (result.shape[:1] != (1,) or name == "Transpose" or attributes.get("transA"))
        ):
            raise FormatError("it mixes the rows of the batch")
    except LimitError:
        raise
    except (ValueError, TypeError, IndexError) as error:
        raise FormatError(f"the {name} node {node.name!r} cannot be used: {error}") from error
    return result


def _trace(graph: Any, known: dict[str, Any], folder: Path, batch: int) -> Graph:
    for node in graph.node:
        known[node.output[0]] = _run(node, known, folder, batch)
    if len(graph.output) != 1 or not isinstance(known[graph.output[0].name], Tensor):
        raise FormatError(f"expected one output that depends on the input, but found {len(graph.output)} outputs")
    return known[graph.output[0].name].network()


def load(data: bytes, folder: Path) -> Graph:
    model = onnx.load_model_from_string(data)
    graph = model.graph
    if not graph.node or not model.opset_import:
        raise FormatError("this is not a whole ONNX model: it has no graph or no operator set")
    limits.require_at_most(
        sum(math.prod(tensor.dims) for tensor in graph.initializer), limits.WEIGHTS, "the number of weights"
    )
    seen: set[Path] = set()
    constants = {tensor.name: _values(tensor, folder, seen) for tensor in graph.initializer}
    inputs = [value for value in graph.input if value.name not in constants]
    if len(inputs) != 1:
        raise FormatError(f"expected one input, but found {len(inputs)}")
    sizes = [axis.dim_value for axis in inputs[0].type.tensor_type.shape.dim]
    if not sizes or min(sizes[1:] or sizes) <= 0:
        raise FormatError("the input's shape must be stated, but for the batch")
    if len(sizes) > 1 and sizes[0] > 1:  # a fixed batch, or else a column or a matrix
        try:
            return _trace(graph, constants | {inputs[0].name: Tensor.of([1, *sizes[1:]])}, folder, sizes[0])
        except FormatError:
            pass
    return _trace(graph, constants | {inputs[0].name: Tensor.of([max(sizes[0], 1), *sizes[1:]])}, folder, 1)


def dump(layers: Sequence[Stage], dtype: Any) -> bytes:
    nodes, tensors, current = [], [], "x"
    for index, (weights, bias, _) in enumerate(layers):
        tensors += [
            numpy_helper.from_array(weights.astype(dtype), f"W{index}"),
            numpy_helper.from_array(bias.astype(dtype), f"b{index}"),
        ]
        last = index == len(layers) - 1
        nodes.append(
            helper.make_node("Gemm", [current, f"W{index}", f"b{index}"], ["u" if last else f"v{index}"], transB=1)
        )
        current = f"x{index + 1}"
        nodes += [] if last else [helper.make_node("Relu", [f"v{index}"], [current])]
    kind = helper.np_dtype_to_tensor_dtype(np.dtype(dtype))
    ends = [
        [helper.make_tensor_value_info(name, kind, ["batch", size])]
        for name, size in (("x", layers[0].weights.shape[1]), ("u", len(layers[-1].bias)))
    ]
    graph = helper.make_graph(nodes, "controller", *ends, tensors)
    opsets = [helper.make_opsetid("", 14)]
    model = helper.make_model(
        graph, opset_imports=opsets, ir_version=8, producer_name="nnreach", producer_version=__version__
    )
    return model.SerializeToString()
