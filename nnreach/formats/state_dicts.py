"""PyTorch state dicts, from torch.save or safetensors, read without PyTorch and without running their pickle."""

from __future__ import annotations

import io
import math
import pickle
import re
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .. import limits
from .._files import open_archive
from ..errors import FormatError
from ..networks.network import ReluNetwork
from .tracing import Activations, layered

_STORAGES = {
    "FloatStorage": "F32",
    "DoubleStorage": "F64",
    "HalfStorage": "F16",
    "BFloat16Storage": "BF16",
    "LongStorage": "I64",
}
_DTYPES = {"F32": "<f4", "F64": "<f8", "F16": "<f2", "I64": "<i8"}


def _numbers(data: bytes, kind: str) -> Any:
    if kind == "BF16":
        return (np.frombuffer(data, "<u2").astype(np.uint32) << 16).view(np.float32)
    if kind not in _DTYPES:
        raise FormatError(f"tensors of type {kind} are not supported")
    return np.frombuffer(data, _DTYPES[kind])


def read_safetensors(data: bytes) -> dict[str, Any]:
    from safetensors import deserialize

    return {
        name: _numbers(bytes(item["data"]), item["dtype"]).reshape(item["shape"]) for name, item in deserialize(data)
    }


def _tensor(storage: Any, offset: int, shape: Sequence[int], strides: Sequence[int], *_: Any) -> Any:
    limits.require_at_most(math.prod(shape), limits.WEIGHTS, "the size of a tensor")
    steps = np.ix_(*(np.arange(size) * stride for size, stride in zip(shape, strides, strict=True)))
    return storage[offset + sum(steps)]


class _TensorsOnly(pickle.Unpickler):
    """Imports nothing: the few names that a state dict uses stand for functions of this module."""

    def __init__(self, archive: Any, name: str) -> None:
        super().__init__(io.BytesIO(archive.read(name)))
        self._archive, self._folder = archive, name.removesuffix("data.pkl")
        self._storages: dict[str, Any] = {}

    def find_class(self, module: str, name: str) -> Any:
        known = {
            "collections.OrderedDict": lambda *items: OrderedDict(*items),
            "torch._utils._rebuild_tensor_v2": lambda *arguments: _tensor(*arguments),
            "torch._utils._rebuild_parameter": lambda values, *_: values,
            **{f"torch.{storage}": kind for storage, kind in _STORAGES.items()},
        }
        if f"{module}.{name}" not in known:
            raise FormatError(
                f"it holds a pickled {module}.{name}, which is never loaded; save model.state_dict(), or export to ONNX"
            )
        return known[f"{module}.{name}"]

    def persistent_load(self, pid: Any) -> Any:
        _, kind, key, *_ = pid
        if key not in self._storages:
            self._storages[key] = _numbers(self._archive.read(f"{self._folder}data/{key}"), kind)
        return self._storages[key]


def read_torch(data: bytes) -> Mapping[str, Any]:
    if data.startswith(b"\x80"):
        raise FormatError(
            "it is a bare pickle, which is never loaded; save model.state_dict() with PyTorch 1.6 or later"
        )
    archive = open_archive(data)
    names = archive.namelist()
    if any(name.endswith("/byteorder") and archive.read(name) != b"little" for name in names):
        raise FormatError("it was saved on a big-endian machine")
    pickles = [name for name in names if name.endswith("/data.pkl")]
    contents = _TensorsOnly(archive, pickles[0]).load() if pickles else None
    if not isinstance(contents, Mapping):
        raise FormatError("it does not hold a state dict")
    return next((contents[key] for key in ("state_dict", "model_state_dict") if key in contents), contents)


def _in_order(weights: dict[str, Any], ordered: bool) -> list[str]:
    """The layers in the order of the forward pass, where the names or the shapes leave no doubt."""
    names = list(weights)
    if len({re.sub(r"\d+", "#", name) for name in names}) == 1:
        return sorted(names, key=lambda name: [int(number) for number in re.findall(r"\d+", name)])
    chains = [[name] for name in names]
    for _ in names[1:]:
        fitting = ((chain, name) for chain in chains[:1000] for name in names if name not in chain)
        chains = [[*chain, name] for chain, name in fitting if np.shape(weights[name])[1] == len(weights[chain[-1]])]
    if len(chains) == 1:
        return chains[0]
    if ordered and names in chains:
        return names
    raise FormatError(f"the order of the layers {', '.join(names)} is not clear; state it with layers=")


def network(
    tensors: Mapping[str, Any], activations: Activations | None, layers: Sequence[str] | None, ordered: bool
) -> ReluNetwork:
    """``ordered`` says whether the keys still have the order in which the model declared them."""
    if activations is None:
        raise FormatError('a state dict does not hold its activations; state them, as in activations="relu"')
    weights = {
        key.removesuffix("weight").rstrip("."): v
        for key, v in tensors.items()
        if key.endswith("weight") and np.ndim(v) == 2
    }
    names = _in_order(weights, ordered) if layers is None and weights else list(layers or ())
    if missing := [name for name in names if name not in weights]:
        raise FormatError(f"there is no layer {missing[0]!r}; the layers are {', '.join(weights)}")
    used = {f"{name}.{part}".lstrip(".") for name in names for part in ("weight", "bias")}
    unused = [key for key in tensors if key not in used and (layers is None or key.rpartition(".")[0] not in weights)]
    if unused or not names:
        raise FormatError(
            f"{', '.join(unused[:3]) or 'nothing'} is not part of a Linear layer; export such a model to ONNX"
        )
    biases = [tensors.get(f"{name}.bias".lstrip("."), np.zeros(len(weights[name]))) for name in names]
    return layered([weights[name] for name in names], biases, activations)
