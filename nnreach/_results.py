"""What a check returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

from ._loop import Loop
from ._requirement import Requirement
from ._validate import Array
from .errors import InputError
from .sets.hybrid import HybridZonotope
from .sets.regions import Box, Region

if TYPE_CHECKING:
    from .certificates.certificate import Certificate


@dataclass(frozen=True, eq=False)
class Counterexample:
    """A trajectory that breaks a requirement, replayed by plain simulation.

    Attributes
    ----------
    states : ndarray
        One state a row, from step 0 on. For a network's output set, the one input.
    inputs, disturbances, noise : ndarray or None
        The controller's outputs, w and v at each step, where the loop has them.
    step : int or None
        The step of least slack; None for "eventually", which fails at every step.
    point : ndarray
        The point of the checked set.
    """

    states: Array
    inputs: Array | None
    disturbances: Array | None
    noise: Array | None
    step: int | None
    point: Array

    def __repr__(self) -> str:
        return f"Counterexample(start={self.states[0]}, step={self.step})"


@dataclass(frozen=True)
class Invariant:
    """The induction behind a verdict for all time.

    Attributes
    ----------
    set : Box
        The loop is in it at step ``entry``, and from anywhere in it is back after ``period`` steps.
    entry, period : int
    """

    set: Box
    entry: int
    period: int


@dataclass(frozen=True)
class Share:
    """A share of the initial set's volume.

    Attributes
    ----------
    value : float
    exact : bool
        Whether it was computed from the set itself, or else estimated from samples.
    interval : tuple of float
        For an estimate, the 95% Wilson interval.
    samples : int
    """

    value: float
    exact: bool
    interval: tuple[float, float]
    samples: int = 0

    def __float__(self) -> float:
        return self.value

    def __str__(self) -> str:
        if self.exact:
            return f"{self.value:.2%}"
        return f"about {self.value:.1%} (estimate; 95% interval {self.interval[0]:.1%} to {self.interval[1]:.1%})"


class Subject(NamedTuple):
    """The loop and the requirement that a result is about."""

    loop: Loop
    requirement: Requirement


class Route(NamedTuple):
    """A proof in legs: after each number of steps the loop is in a region, from which the next leg starts.

    ``results`` answer the legs' obligations, in order.
    """

    legs: tuple[tuple[int, Region], ...]
    results: tuple[Result, ...]


@dataclass(frozen=True, eq=False)
class Result:
    """The outcome of a check. It is true only where the verdict is "holds".

    Attributes
    ----------
    verdict : {"holds", "violated", "unknown"}
    margin : float or None
        The least slack of the region's inequalities, or for "avoids" the distance beyond its nearest
        face. Never overstated where the requirement holds, the counterexample's where it is
        violated, and None where it is unknown.
    exact : bool
        Whether ``margin`` is the least over the whole set, to the tolerance, and not a bound.
    margin_bounds : tuple of float
        The least slack is proved to lie between these, whatever the verdict.
    counterexample : Counterexample or None
    reason : str
        Why the verdict is "unknown", or holds only within the tolerance.
    within_tolerance : bool
        Set by `containment.check` where the inner set touches the outer one's boundary.
    proved_share : float or None
        After a time limit, an estimate of the share of the initial set that was proved.
    invariant : Invariant or None
        For a requirement that holds for all time.
    method : str
    seconds : float
    """

    verdict: str
    margin: float | None
    method: str
    exact: bool = False
    margin_bounds: tuple[float, float] = (-float("inf"), float("inf"))
    counterexample: Counterexample | None = None
    reason: str = ""
    within_tolerance: bool = False
    proved_share: float | None = None
    invariant: Invariant | None = None
    seconds: float = 0.0
    _subject: Subject | None = field(default=None, repr=False)
    _route: Route | None = field(default=None, repr=False)

    def __bool__(self) -> bool:
        return self.verdict == "holds"

    def __repr__(self) -> str:
        if self.margin is None or self.within_tolerance:
            return f"Result({self.verdict!r}: {self.reason or 'the margin is not known'})"
        relation = "=" if self.exact else ">=" if self else "<="
        return f"Result({self.verdict!r}, margin {relation} {self.margin:.6g})"

    @property
    def witness(self) -> Array | None:
        """The point of the checked set that breaks the requirement."""
        return None if self.counterexample is None else self.counterexample.point

    def certificate(self, *, time_limit: float | None = None) -> Certificate:
        """Evidence for the verdict that needs no solver to check, made within ``time_limit`` seconds.

        Raises `CertificateError`, with the reason, where there can be none.
        """
        from .certificates.writer import certificate_of

        return certificate_of(self, time_limit)

    def violating_set(self) -> HybridZonotope:
        """The initial states from which the requirement is broken, for some disturbance and noise."""
        from ._violation import violating_set

        return violating_set(self._finite_subject())

    def violating_share(self, *, time_limit: float | None = 60, samples: int = 20_000) -> Share:
        """The share of the initial set's volume that `violating_set` takes.

        It is exact where the initial set has up to three dimensions and ``time_limit`` seconds
        suffice, and else an estimate from up to ``samples`` initial states.
        """
        from ._violation import violating_share

        return violating_share(self._finite_subject(), time_limit, samples)

    def _finite_subject(self) -> Subject:
        if self._subject is None or self._subject.requirement.last == float("inf"):
            raise InputError(
                "violating initial states exist only for a requirement on a finite window of a reachable set"
            )
        return self._subject
