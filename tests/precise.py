"""The functions of one argument to any precision, and awkward intervals to try them on."""

import mpmath as mp
import numpy as np


def logistic(x):
    return 1 / (1 + mp.exp(-x))


def erfc(x):
    return mp.erfc(min(max(x, -1e4), 1e4))


PRECISE = {
    **{name: getattr(mp, name) for name in "tanh exp log sqrt sin cos tan atan asin acos sinh cosh".split()},  # noqa: SIM905
    "relu": lambda x: max(x, 0),
    "sigmoid": logistic,
    "softplus": lambda x: mp.log1p(mp.exp(x)),
    "softsign": lambda x: x / (1 + abs(x)),
    "elu": lambda x: x if x > 0 else 1.75 * mp.expm1(x),
    "silu": lambda x: x * logistic(x),
    "gelu": lambda x: x / 2 * erfc(-x / mp.sqrt(2)),
    "gelu_tanh": lambda x: x * logistic(2 * mp.sqrt(2 / mp.pi) * (x + mp.mpf("0.044715") * x**3)),
    "erfc": erfc,
    "division": lambda x: 1 / x,
    "square": lambda x: x**2,
    "even power": lambda x: x**6,
    "odd power": lambda x: x**5,
    "power": lambda x: x**0.375,
}
PARAMETERS = {"elu": 1.75, "even power": 6.0, "odd power": 5.0, "power": 0.375}


def argument(random, operation):
    """Wide, thin or huge, and often with an end at a break or at the edge of the domain."""
    centre = random.choice([random.normal(0, 2), random.choice([-1, 1]) * 10 ** random.uniform(-30, 14), 0.0, 1.0])
    radius = random.choice([random.uniform(0, 8), 10 ** random.uniform(-15, 0) * (abs(centre) or 1)])
    low, high = np.clip(centre + radius * np.array([-random.integers(2), 1]), *operation.domain)
    return (low, high) if low < high else (0.25, 0.25 + min(radius, 0.5) + 1e-15)
