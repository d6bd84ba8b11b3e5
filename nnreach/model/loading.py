"""Networks and sets from files."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from ..formats.networks import read_network
from ..formats.sets import read_set
from ..sets import operations
from ..support.files import PathLike
from .networks import ReluNetwork, from_graph
from .sets import HybridZonotope, from_recipe


def load_network(
    source: Any,
    activations: str | Sequence[str] | None = None,
    *,
    layers: Sequence[str] | None = None,
    architecture: PathLike | None = None,
) -> ReluNetwork:
    """Read a network exactly, or refuse it with the name of what is not supported.

    Parameters
    ----------
    source : path, torch.nn.Sequential, state dict, or scikit-learn MLP
        A file is told by its ending: .onnx, .h5, .keras, .mat, .nnet, .npz, .safetensors, .pt or .pth.
        No code from a file is ever run.
    activations : str or sequence of str, optional
        For sources that do not state them: one name for all hidden layers, or one for each layer.
        The names are "relu", "linear", "relu6", "hardtanh" and "leaky_relu(slope)".
    layers : sequence of str, optional
        The Linear layers of a state dict, in the order in which they run.
    architecture : path, optional
        The JSON file for Keras weights; by default, the one of the same name.
    """
    if isinstance(source, ReluNetwork):
        return source
    return from_graph(read_network(source, activations, layers, architecture))


def load_set(path: PathLike) -> HybridZonotope:
    """Read a hybrid zonotope from ``path``: .npz (our own format), .mat (zonoLAB) or .json (ZonoOpt)."""
    return from_recipe(operations.from_matrices(read_set(path)))
