"""Keras models: .keras archives, whole .h5 models, and .h5 weights with their architecture in JSON."""

from __future__ import annotations

import json
import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from .. import limits
from ..errors import FormatError
from ..graph.graph import Graph
from ..support.files import decode, open_archive, read_bytes
from .extras import assume
from .hdf5 import open_hdf5, text
from .tracing import Tensor

_IDLE_AT_INFERENCE = (
    "InputLayer",
    "Dropout",
    "AlphaDropout",
    "GaussianDropout",
    "GaussianNoise",
    "ActivityRegularization",
    "Identity",
)
_GROUP_NAMES = {"Dense": "dense", "BatchNormalization": "batch_normalization", "Normalization": "normalization"}
_LEAKY_SLOPE = 0.2  # of the activation named "leaky_relu"


def load_archive(data: bytes) -> Graph:
    archive = open_archive(data)
    limits.require_at_most(archive.getinfo("config.json").file_size, limits.TEXT_BYTES, "the architecture's size")
    return _build(json.loads(archive.read("config.json")), open_hdf5(archive.read("model.weights.h5")))


def load_h5(data: bytes, path: Path, architecture: Path | None) -> Graph:
    file = open_hdf5(data)
    if "model_config" in file.attrs and architecture is None:
        return _build(json.loads(text(file.attrs["model_config"])), file)
    architecture = architecture or path.with_name(path.stem.removesuffix(".weights") + ".json")
    if not architecture.is_file():
        raise FormatError(
            f"it has no architecture of its own; expected that in {architecture}, as model.to_json() writes it"
        )
    return _build(json.loads(decode(read_bytes(architecture, limits.TEXT_BYTES))), file)


def _stored_weights(file: Any, layers: list[dict[str, Any]]) -> dict[str, list[Any]]:
    """Each layer's arrays by its name. Every array in the file must belong to a layer."""
    root = file.get("model_weights", file)
    if "layer_names" in root.attrs:
        groups = {text(name): root[text(name)] for name in root.attrs["layer_names"]}
        stored = {name: [group[text(key)][()] for key in group.attrs["weight_names"]] for name, group in groups.items()}
        return {name: arrays for name, arrays in stored.items() if arrays}
    # Keras 3 names its groups by class and count, whatever the layers are called.
    numbered: dict[tuple[str, int], dict[int, Any]] = {}

    def collect(name: str, item: Any) -> None:
        pattern = r"(?:layers|_layer_checkpoint_dependencies)/(.+?)(?:_(\d+))?/vars/(\d+)"
        if match := re.fullmatch(pattern, name.replace("\\", "/")):
            numbered.setdefault((match[1], int(match[2] or 0)), {})[int(match[3])] = item[()]

    file.visititems(collect)
    stored = {}
    for key in sorted(numbered):
        names = (layer["config"]["name"] for layer in layers if _GROUP_NAMES.get(layer["class_name"]) == key[0])
        stored[next((name for name in names if name not in stored), f"{key[0]}_{key[1]} ")] = [
            v for _, v in sorted(numbered[key].items())
        ]
    return stored


def _mentions(node: Any, names: set[str]) -> list[str]:
    """The layer names anywhere in a description of connections, whose form differs between versions."""
    if isinstance(node, dict):
        node = list(node.values())
    return (
        [name for item in node for name in _mentions(item, names)]
        if isinstance(node, list)
        else [node] * (node in names)
    )


def _chain(model: dict[str, Any]) -> list[dict[str, Any]]:
    kind, config = model["class_name"], model["config"]
    if kind not in ("Sequential", "Functional", "Model"):
        raise FormatError(f"the model class {kind} is not supported; expected Sequential or Functional")
    layers = config if isinstance(config, list) else config["layers"]
    if kind != "Sequential":
        for layer in layers:
            if re.search(r'"training": true', json.dumps(layer["inbound_nodes"])):
                raise FormatError(f"the layer {layer['config']['name']!r} is called with training=True")
        names = [layer["config"]["name"] for layer in layers]
        sources = [_mentions(layer["inbound_nodes"], set(names)) for layer in layers[1:]]
        sources.append(_mentions(config["output_layers"], set(names)))
        for layer, name, own in zip([*layers[1:], layers[-1]], names, sources, strict=True):
            if own != [name]:
                raise FormatError(
                    f"the {layer['class_name']} layer {layer['config']['name']!r} is not part of a single chain"
                )
    return layers


def _build(model: dict[str, Any], file: Any) -> Graph:
    layers = _chain(model)
    stored = _stored_weights(file, layers)
    if not any("module" in layer for layer in layers):
        assume("its layers are Keras's own: this old format, unlike .keras, records only the name of a layer's class")
    first = layers[0]["config"]
    shape = first.get("batch_shape") or first.get("batch_input_shape")
    if shape is None:
        shape = (model["config"].get("build_input_shape") if isinstance(model["config"], dict) else None) or [
            None,
            None,
        ]
    if shape[1:] == [None]:
        shape = [None, len(next(stored[name][0] for layer in layers if (name := layer["config"]["name"]) in stored))]
    tensor = Tensor.of(shape[1:])
    for layer in layers:
        arrays = [np.asarray(values, float) for values in stored.pop(layer["config"]["name"], [])]
        module = layer.get("module") or "keras"
        kind = layer["class_name"] if "keras" in module.split(".")[0] else f"{module}.{layer['class_name']}"
        _require_own(layer)
        tensor = _apply(tensor, kind, layer["config"], arrays)
    if stored:
        raise FormatError(f"the weights of {next(iter(stored)).strip()!r} belong to no layer of the architecture")
    return tensor.network()


def _require_own(layer: dict[str, Any]) -> None:
    """Refuse a user's class that has the name of one of Keras's."""
    registered = layer.get("registered_name")
    if registered is not None and not str(layer.get("module")).startswith(("keras.", "tf_keras.")):
        raise FormatError(f"the layer {layer['config']['name']!r} is of the user's own class {registered}")


def _activate(tensor: Tensor, activation: Any) -> Tensor:
    if isinstance(activation, dict):
        if "keras" in (activation.get("module") or "keras") and isinstance(activation["config"], dict):
            return _apply(tensor, activation["class_name"], activation["config"], [])
        raise FormatError(f"the custom activation {activation['config']} is not supported")
    return tensor.leaky_relu(_LEAKY_SLOPE) if activation == "leaky_relu" else tensor.activated(activation or "linear")


def _apply(tensor: Tensor, kind: str, config: dict[str, Any], arrays: list[Any]) -> Tensor:
    if kind in _IDLE_AT_INFERENCE:
        return tensor
    if kind == "Dense":
        if (
            len(arrays) != 1 + config.get("use_bias", True)
            or arrays[0].shape[1:] != (config["units"],)
            or config.get("quantization_config")
        ):
            raise FormatError(
                f"the weights of the Dense layer {config['name']!r} are missing, quantised or of another model"
            )
        return _activate(tensor.dense(arrays[0].T, *arrays[1:]), config.get("activation"))
    if kind == "Activation":
        return _activate(tensor, config["activation"])
    if kind == "LeakyReLU":
        return tensor.leaky_relu(float(config["negative_slope" if "negative_slope" in config else "alpha"]))
    if kind == "ReLU":
        if config.get("threshold"):
            raise FormatError("the attribute threshold of a ReLU layer is not supported")
        tensor = tensor.leaky_relu(float(config.get("negative_slope") or 0))
        return tensor if config.get("max_value") is None else tensor.clipped(-np.inf, config["max_value"])
    if kind == "Rescaling":
        return tensor.scaled(np.array(config["scale"], float)).shifted(np.array(config["offset"], float))
    if kind in ("Flatten", "Reshape") and config.get("data_format") != "channels_first":
        return tensor.linear(lambda x: x.reshape(config.get("target_shape", math.prod(x.shape))))
    if kind in ("BatchNormalization", "Normalization") and np.ravel(config["axis"]).tolist() in (
        [-1],
        [len(tensor.shape)],
    ):
        if kind == "BatchNormalization" and len(arrays) == 2 + config["scale"] + config["center"]:
            scale, offset = arrays[0] if config["scale"] else 1.0, arrays[-3] if config["center"] else 0.0
            return tensor.normalised(arrays[-2], arrays[-1] + config["epsilon"], scale, offset)
        if kind == "Normalization" and not config.get("invert"):
            mean, variance = arrays[:2] or (np.array(config[key], float) for key in ("mean", "variance"))
            return tensor.normalised(mean, np.maximum(variance, 1e-14))
    raise FormatError(
        f"the {kind} layer {config.get('name')!r} is not supported: only dense and ReLU-like layers are exact"
    )
