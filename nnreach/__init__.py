"""Exact reachability, verification and certificates for linear plants under ReLU controllers."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import containment, goal, mpc, plants, plot, reach
    from ._requirement import Requirement
    from ._results import Counterexample, Invariant, Result, Share
    from .certificates.certificate import Certificate, CertificateCheck, check_certificate
    from .formats.networks import load_network
    from .formats.problem import load_problem
    from .formats.sets import load_set
    from .networks.network import ReluNetwork
    from .networks.training import train
    from .problem import Problem
    from .sets.hybrid import HybridZonotope
    from .sets.regions import Bounds, Box, Polytope

from .errors import (
    AssumptionWarning,
    CertificateError,
    DomainError,
    EmptySetError,
    FormatError,
    InfeasibleError,
    InputError,
    LimitError,
    NNReachError,
    SolverError,
    UndecidedError,
)

__version__ = "0.1.0"

__all__ = [
    "AssumptionWarning",
    "Bounds", "Box", "Certificate", "CertificateCheck", "CertificateError", "Counterexample", "DomainError",
    "EmptySetError", "FormatError", "HybridZonotope", "InfeasibleError", "InputError", "Invariant", "LimitError",
    "NNReachError", "Polytope", "Problem", "ReluNetwork", "Requirement", "Result", "Share", "SolverError",
    "UndecidedError", "check_certificate", "containment", "goal", "load_network", "load_problem", "load_set", "mpc",
    "plants", "plot", "reach", "train",
]  # fmt: skip

# Everything is imported when first used, so that the command line starts quickly.
_HOMES = {
    "_requirement": ("Requirement",),
    "_results": ("Counterexample", "Invariant", "Result", "Share"),
    "certificates.certificate": ("Certificate", "CertificateCheck", "check_certificate"),
    "formats.networks": ("load_network",),
    "formats.problem": ("load_problem",),
    "formats.sets": ("load_set",),
    "networks.network": ("ReluNetwork",),
    "networks.training": ("train",),
    "problem": ("Problem",),
    "sets.hybrid": ("HybridZonotope",),
    "sets.regions": ("Bounds", "Box", "Polytope"),
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'nnreach' has no attribute {name!r}")
    home = next((module for module, names in _HOMES.items() if name in names), None)
    value = import_module(f".{name}", __name__) if home is None else getattr(import_module(f".{home}", __name__), name)
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
