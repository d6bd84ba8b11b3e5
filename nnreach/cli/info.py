"""``nnreach info``."""

from __future__ import annotations

import warnings
from argparse import Namespace

import numpy as np

from ..errors import AssumptionWarning
from ..model.loading import load_network
from .common import print_json, print_table, say


def run(options: Namespace) -> int:
    names = options.activations
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AssumptionWarning)
        network = load_network(options.network, names[0] if names and len(names) == 1 else names, layers=options.layers)
    assumed = [str(each.message) for each in caught if each.category is AssumptionWarning]
    if options.json:
        print_json(
            {key: getattr(network, key) for key in ("inputs", "outputs", "sizes", "neurons")} | {"assumed": assumed}
        )
        return 0
    say(f"{options.network}: {network.inputs} inputs, {network.outputs} outputs, {network.neurons} ReLU neurons")
    rows = [
        (
            str(number),
            str(W.shape[1]),
            str(len(W)),
            "ReLU" if number < len(network.weights) else "linear",
            f"{np.abs(W).max():.4g}",
        )
        for number, W in enumerate(network.weights, 1)
    ]
    print_table(("layer", "inputs", "outputs", "activation", "largest weight"), rows, numbers=(0, 1, 2, 4))
    for line in assumed:
        say(f"nnreach {line}.")
    return 0
