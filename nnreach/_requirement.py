"""Requirements on the trajectories of a loop."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from . import _validate, limits
from .errors import InputError
from .sets import conditions
from .sets.conditions import Condition
from .sets.regions import Box, Region

KINDS = ("reached", "stays", "avoids", "eventually")


@dataclass(frozen=True)
class Requirement:
    """A requirement on the states from step ``first`` to step ``last``, which may be infinite.

    Attributes
    ----------
    name : str
    kind : {"reached", "stays", "avoids", "eventually"}
    regions : tuple of Box or Polytope
        The requirement is about their union.
    first, last : int
    """

    name: str
    kind: str
    regions: tuple[Region, ...]
    first: int
    last: float

    @property
    def _steps(self) -> range:
        return range(self.first, int(self.last) + 1)

    @cached_property
    def _bridges(self) -> list[tuple[Box, int, int]]:
        """Only a state that must be inside the regions needs their seams bridged."""
        return [] if self.kind == "avoids" else conditions.bridges(self.regions)

    @property
    def _tested_regions(self) -> list[Region]:
        """The regions whose rows the condition has, in its order."""
        return [*self.regions, *(bridge for bridge, _, _ in self._bridges)]

    def _condition(self, starts: Sequence[int]) -> Condition:
        """The requirement on a point that has the states of its window at ``starts``."""
        if self.kind == "avoids":
            return conditions.outside(self._tested_regions, starts)
        return conditions.inside(self._tested_regions, starts, once=self.kind == "eventually")

    def _on_trajectory(self) -> Condition:
        return self._condition([step * self.regions[0].dim for step in self._steps])

    @property
    def window(self) -> str:
        """The steps in words."""
        if self.first == self.last:
            return f"step {self.first}"
        return f"step {self.first} on" if self.last == math.inf else f"steps {self.first} to {self.last}"


def window(kind: str, step: Any, steps: Any, first: int, last: int) -> tuple[int, float]:
    """Check a requirement's ``step`` or ``steps`` against the steps that a set has."""
    if kind == "reached":
        chosen = last if step is None else _validate.integer(step, "step", first, last)
        return chosen, chosen
    if steps is None:
        return first, last
    if not hasattr(steps, "__len__") or isinstance(steps, range) or len(steps) != 2:
        raise InputError(f"steps must be a pair (first, last), but is {steps!r}")
    if steps[1] == math.inf:
        if kind == "eventually":
            raise InputError("steps must end at a finite step for 'eventually'; inf is for 'stays' and 'avoids'")
        return _validate.integer(steps[0], "steps[0]", 0, limits.HORIZON // 2), math.inf
    start = _validate.integer(steps[0], "steps[0]", first, last)
    return start, _validate.integer(steps[1], "steps[1]", start, last)
