"""A controller as it is deployed: what its network reads and drives, with limits, delay and memory."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from ..errors import InputError
from ..graph.expressions import Expression
from ..limits import DELAY
from ..support import validate
from .networks import Network
from .sets import Box

Formula = Callable[..., Any] | Sequence[Expression]


class Wiring(NamedTuple):
    """A controller's parts, checked."""

    networks: tuple[Network, ...]
    reads: Formula | None = None
    drives: Formula | None = None
    select: Formula | None = None
    limits: Box | None = None
    delay: int = 0
    memory: tuple[tuple[str, float, Formula], ...] = ()


def formula(given: Any, key: str) -> Any:
    """A function as it is, or expressions from one text or a list of them."""
    if given is None or callable(given):
        return given
    if not isinstance(given, list | tuple):
        return (Expression(given, key),)
    return tuple(Expression(text, f"{key}[{number}]") for number, text in enumerate(given, 1))


def positional_parameters(function: Callable[..., Any]) -> float:
    """How many positional arguments a function takes."""
    try:
        kinds = [each.kind for each in inspect.signature(function).parameters.values()]
    except (TypeError, ValueError):
        return 0
    positional = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    return math.inf if inspect.Parameter.VAR_POSITIONAL in kinds else sum(kind in positional for kind in kinds)


class Controller:
    """A network with what is around it. It works wherever a network does.

    Each formula is a plain NumPy function, or expressions as in a problem file. A function gets the states x as the
    controller sees them and the network's outputs y; where there is memory it may take a dictionary m of that last.

    Parameters
    ----------
    network : Network or list of them
    reads : callable or list of str, optional
        ``reads(x)`` gives the network's inputs; by default, the states.
    drives : callable or list of str, optional
        ``drives(y, x)`` gives the commands; by default, the outputs.
    limits : Box, optional
        The commands are clipped to it.
    delay : int
        The plant gets the commands of so many samples ago, and zero before that.
    select : callable or str, optional
        ``select(x)`` picks one of several networks, from 0.
    memory : dict, optional
        For each name, its start and its ``next(y, x, m)``.

    Examples
    --------
    >>> import nnreach as nr
    >>> net = nr.ReluNetwork([[[-0.4, -1]]], [[0]])
    >>> nr.Controller(net, drives=["y1 - 0.05*sum"], delay=1, memory={"sum": (0, "sum + x1")})
    Controller(ReluNetwork([2, 1]), drives, delay, memory)
    """

    def __init__(
        self,
        network: Network | Sequence[Network],
        reads: Any = None,
        drives: Any = None,
        limits: Box | None = None,
        delay: int = 0,
        *,
        select: Any = None,
        memory: Mapping[str, tuple[float, Any]] | None = None,
    ) -> None:
        networks = tuple(network) if isinstance(network, list | tuple) else (network,)
        if not networks or not all(isinstance(each, Network) for each in networks):
            raise InputError("network must be a Network, as load_network returns it, or a list of them")
        if len({(each.inputs, each.outputs) for each in networks}) > 1:
            raise InputError("the networks must have the same inputs and outputs")
        if len(networks) > 1 and select is None:
            raise InputError("with several networks, select must say which one runs")
        if limits is not None and not isinstance(limits, Box):
            raise InputError(f"limits must be a Box, but is {type(limits).__name__}")
        kept = []
        for name, entry in (memory or {}).items():
            if not isinstance(entry, list | tuple) or len(entry) != 2 or entry[1] is None:
                raise InputError(f"memory[{name!r}] must be a pair of its start and its next value")
            start = validate.vector(entry[0], f"the start of the memory {name!r}", 1).item()
            kept.append((name, start, formula(entry[1], f"the memory {name}'s next")))
        formulas = (formula(reads, "reads"), formula(drives, "drives"), formula(select, "select"))
        self._wiring = Wiring(networks, *formulas, limits, validate.integer(delay, "delay", 0, DELAY), tuple(kept))

    def __repr__(self) -> str:
        networks, *parts = self._wiring
        given = [name for name, part in zip(Wiring._fields[1:], parts, strict=True) if part]
        shown = repr(networks[0]) if len(networks) == 1 else f"{len(networks)} networks"
        return f"Controller({', '.join([shown, *given])})"


def wiring_of(controller: Controller | Network) -> Wiring:
    return controller._wiring if isinstance(controller, Controller) else Wiring((controller,))
