"""A whole verification problem: the loop and its requirements."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ._checking import Settings, trajectories
from ._induction import check_for_all_time
from ._legs import check_loop
from ._loop import Loop
from ._requirement import Requirement
from ._results import Result
from .errors import InputError
from .networks.network import ReluNetwork
from .plants import LTI
from .reach import Trajectories
from .search.scheduler import Resources

if TYPE_CHECKING:
    from .certificates.certificate import Certificate

_MARGIN_EFFORT = 2 * 10**8  # a person waits for these verdicts, so a few tenths of a second go into exact margins


@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """What `load_problem` returns.

    Attributes
    ----------
    title : str
    steps : int
    plant : plants.LTI
    controller : ReluNetwork
        With its input map and its limits.
    initial, disturbance, noise : Box, Polytope, tuple of them, or None
    requirements : tuple of Requirement
    names, units : tuple of str
        Of the states.
    sampled : bool
        Whether the plant was continuous, so that verdicts cover only the sampling instants.
    path : Path
    files : mapping
        The SHA-256 of every file that was read.
    """

    title: str
    steps: int
    plant: LTI
    controller: ReluNetwork
    initial: Any
    disturbance: Any
    noise: Any
    requirements: tuple[Requirement, ...]
    names: tuple[str, ...]
    units: tuple[str, ...]
    sampled: bool
    path: Path
    files: Mapping[str, str]
    _loop: Loop = field()

    def __repr__(self) -> str:
        return f"Problem({self.title!r}, steps={self.steps}, requirements={len(self.requirements)})"

    @property
    def labels(self) -> list[str]:
        """The states' names with their units."""
        return [f"{name} [{unit}]" if unit else name for name, unit in zip(self.names, self.units, strict=True)]

    def reach(self) -> Trajectories:
        """The set of all trajectories."""
        return trajectories(self._loop, self.steps)

    def verify(
        self,
        *,
        method: str = "search",
        solver: str | None = None,
        time_limit: float | None = None,
        workers: int | None = None,
        executor: Any = None,
        exact_margin: bool = False,
        progress: Callable[[float], None] | None = None,
    ) -> dict[str, Result]:
        """Decide each requirement, and return the results by name.

        ``time_limit`` is for all of them together, and ``progress`` is called with the share that is
        done. See `goal.reached` for ``method``, ``solver``, ``workers``, ``executor`` and ``exact_margin``.
        """
        if not self.requirements:
            raise InputError(f"{self.path}: there is no [[requirement]], so there is nothing to verify")
        whole, count, results = Resources(time_limit), len(self.requirements), {}
        for done, requirement in enumerate(self.requirements):

            def report(share: float, done: int = done) -> None:
                if progress is not None:
                    progress((done + share) / count)

            seconds = None if time_limit is None else max(whole.seconds_left(), 0) / (count - done)
            settings = Settings.of(method, solver, seconds, workers, executor, exact_margin, report, _MARGIN_EFFORT)
            if requirement.last == math.inf:
                results[requirement.name] = check_for_all_time(self._loop, requirement, settings)
            else:
                results[requirement.name] = check_loop(self._loop, requirement, settings, self.steps)
            report(1.0)
        return results

    def certificate(self, results: Mapping[str, Result], *, time_limit: float | None = None) -> Certificate:
        """One certificate for the ``results`` of `verify`, made within ``time_limit`` seconds.

        A requirement that cannot be certified is recorded with the reason; see `Certificate.uncertified`.
        """
        from .certificates.writer import certificate_for

        return certificate_for(self, results, time_limit)

    def write_report(
        self, path: str | Path, results: Mapping[str, Result], certificate: str | Path | None = None
    ) -> None:
        """Write the design-review page for ``results`` to ``path``; ``certificate`` is the file of their proof."""
        from .report import write_report

        write_report(self, results, path, certificate)
