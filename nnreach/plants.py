"""Discrete linear plants ``x+ = A x + B u + c``."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import limits
from .errors import InputError
from .support import validate
from .support.validate import Array

__all__ = ["LTI", "double_integrator", "from_control", "sample"]


@dataclass(frozen=True, init=False, repr=False, eq=False)
class LTI:
    """The plant ``x+ = A x + B u + c``.

    Parameters
    ----------
    A, B : array_like
        The state and input matrices. A flat ``B`` is one column.
    c : array_like, optional
        A constant offset.
    dt : float
        The sampling time, for labels and python-control.
    """

    A: Array
    B: Array
    c: Array
    dt: float

    def __init__(self, A: ArrayLike, B: ArrayLike, c: ArrayLike | None = None, dt: float = 1.0) -> None:
        dynamics = validate.matrix(A, "A")
        states = len(dynamics)
        if dynamics.shape != (states, states) or not states:
            raise InputError(f"A must be a square matrix, but has shape {dynamics.shape}")
        inputs = validate.matrix(B, "B", rows=states)
        if not inputs.size:
            raise InputError("B must have at least one column")
        offset = validate.vector(np.zeros(states) if c is None else c, "c", states)
        vars(self).update(A=dynamics, B=inputs, c=offset, dt=validate.positive(dt, "dt"))

    @property
    def n(self) -> int:
        """The number of states."""
        return len(self.A)

    @property
    def m(self) -> int:
        """The number of inputs."""
        return self.B.shape[1]

    def __repr__(self) -> str:
        return f"LTI(n={self.n}, m={self.m}, dt={self.dt:g})"

    def step(self, x: ArrayLike, u: ArrayLike) -> Array:
        """The state after ``x`` under the input ``u``."""
        return self.A @ validate.vector(x, "x", self.n) + self.B @ validate.vector(u, "u", self.m) + self.c

    def simulate(
        self,
        controller: Callable[[Array], ArrayLike],
        x0: ArrayLike,
        k: int,
        disturbances: ArrayLike | None = None,
        noise: ArrayLike | None = None,
    ) -> Array:
        """The states 0 to ``k`` of ``x+ = A x + B controller(x + v) + c + w`` from ``x0``, one a row.

        ``disturbances`` and ``noise`` give w and v, one step a row.
        """
        steps = validate.integer(k, "k", 0, 1000 * limits.HORIZON)
        w, v = (
            np.zeros((steps, self.n)) if values is None else validate.matrix(values, name, steps, self.n)
            for values, name in ((disturbances, "disturbances"), (noise, "noise"))
        )
        states = [validate.vector(x0, "x0", self.n)]
        for step in range(steps):
            states.append(self.step(states[-1], controller(states[-1] + v[step])) + w[step])
        return np.array(states)

    def to_control(self) -> Any:
        """The plant as a ``control.StateSpace`` whose outputs are its states."""
        import control

        if self.c.any():
            raise InputError("python-control has no constant offset, but this plant's c is not zero")
        return control.ss(self.A, self.B, np.eye(self.n), np.zeros((self.n, self.m)), self.dt)


def double_integrator(dt: float = 1.0) -> LTI:
    """Position and velocity under a force that is held for ``dt``: the plant of the paper's section V-B."""
    dt = validate.positive(dt, "dt")
    return LTI([[1.0, dt], [0.0, 1.0]], [[dt**2 / 2], [dt]], dt=dt)


def _is_state_space(system: Any) -> bool:
    return all(hasattr(system, name) for name in ("A", "B", "C", "D", "dt"))


def from_control(sys: Any) -> LTI:
    """The plant of a discrete ``control.StateSpace`` ``sys``; the controller reads its states, not its outputs."""
    if isinstance(sys, LTI):
        return sys
    if not _is_state_space(sys):
        raise InputError(f"sys must be a plants.LTI or a discrete control.StateSpace, but is {type(sys).__name__}")
    if not sys.dt:
        raise InputError(
            "sys is not a discrete system; sample it first, with plants.sample(sys, dt) or control.c2d(sys, dt)"
        )
    return LTI(sys.A, sys.B, dt=float(sys.dt))


def sample(sys: Any, dt: float) -> LTI:
    """Sample a continuous plant with a zero-order hold every ``dt``.

    ``sys`` is a continuous ``control.StateSpace``, or ``(A, B)`` or ``(A, B, c)`` of ``x' = A x + B u + c``.
    Verdicts on the result cover the sampling instants, not the time between them.
    """
    from scipy.linalg import expm  # what control.c2d calls, without the seconds that importing it takes

    if _is_state_space(sys) and not sys.dt:
        sys = (sys.A, sys.B)
    if not isinstance(sys, tuple | list) or len(sys) not in (2, 3):
        raise InputError("sys must be a continuous control.StateSpace, (A, B) or (A, B, c)")
    rates = LTI(sys[0], sys[1], sys[2] if len(sys) == 3 else None, dt)
    generator = np.zeros((rates.n + rates.m + 1,) * 2)
    generator[: rates.n] = np.column_stack([rates.A, rates.B, rates.c])
    held = expm(generator * dt)[: rates.n]
    return LTI(held[:, : rates.n], held[:, rates.n : -1], held[:, -1], dt)
