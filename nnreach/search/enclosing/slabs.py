"""Cells that lie askew in their box.

Where runs part along one direction that is not a factor's, as they do from an oblique stable manifold, boxes would have
to be small in every factor. A slab is thin in that direction alone.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ... import tolerances
from ...validate import Array

_BLAMED = 0.05  # of the largest blame, from which on a factor takes part
_ASKEW = 0.4  # what the other factors must add to the width that the axis gives
_UNEXPLAINED = 0.1  # of the state's width, that the one direction may leave


class Slab(NamedTuple):
    """Where the factor ``axis`` less ``slopes @ factors`` is between ``low`` and ``high``. Its own slope is 0."""

    axis: int
    slopes: Array
    low: float
    high: float

    @property
    def normal(self) -> Array:
        return np.eye(len(self.slopes))[self.axis] - self.slopes

    def halves(self) -> list[Slab]:
        middle = self.low / 2 + self.high / 2
        return [self._replace(high=middle), self._replace(low=middle)]

    def turned(self, slopes: Array, lower: Array, upper: Array) -> Slab:
        """A slab with other ``slopes`` that holds all that this one has of a box."""
        terms = (self.slopes - slopes) * np.array([lower, upper])
        sizes = (np.abs(self.slopes) + np.abs(slopes)) @ np.maximum(-lower, upper) + max(-self.low, self.high)
        room = 2 * (len(slopes) + 4) * tolerances.UNIT_ROUNDOFF * sizes + tolerances.UNDERFLOW
        return Slab(
            self.axis, slopes, self.low + terms.min(axis=0).sum() - room, self.high + terms.max(axis=0).sum() + room
        )


def slopes_along(generators: Array, radii: Array, blame: Array, axis: int) -> Array | None:
    """How the factor ``axis`` must move with the others to leave the state as it is, each in units of its radius.

    None unless that holds for all rows, whose ``generators`` and ``radii`` are given, and the slab is truly askew.
    """
    with np.errstate(all="ignore"):
        shares = np.nan_to_num(generators / radii[:, None], posinf=0, neginf=0) * (blame >= _BLAMED * blame.max())
        slopes = -(shares[:, axis] @ shares) / (shares[:, axis] @ shares[:, axis])
        left = np.abs(shares + np.outer(shares[:, axis], slopes)).sum()
    slopes[axis] = 0
    is_askew = _ASKEW <= np.abs(slopes).sum() < 1 / _BLAMED
    return slopes if is_askew and left < _UNEXPLAINED * np.abs(shares).sum() else None
