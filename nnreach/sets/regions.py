"""Boxes and polytopes: the regions in which problems are stated."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _validate, limits, tolerances
from .._validate import Array, frozen
from ..errors import EmptySetError, InputError
from .linear import LinearProgram

if TYPE_CHECKING:
    from .hybrid import HybridZonotope


class _Region:
    """A closed convex set ``H x <= h``. Its set operators give hybrid zonotopes."""

    __array_ufunc__ = None  # so that NumPy leaves ``M @ region`` to us

    if TYPE_CHECKING:

        @property
        def H(self) -> Array: ...
        @property
        def h(self) -> Array: ...

    @property
    def dim(self) -> int:
        """The dimension of the space."""
        return self.H.shape[1]

    def contains(self, point: ArrayLike) -> bool:
        """Whether ``point`` satisfies every inequality, with no tolerance."""
        return bool(np.all(self.H @ _validate.vector(point, "point", self.dim) <= self.h))

    def __contains__(self, point: ArrayLike) -> bool:
        return self.contains(point)

    def _as_set(self) -> HybridZonotope:
        from .hybrid import as_set

        return as_set(self, "the operand")

    def __rmatmul__(self, matrix: ArrayLike) -> HybridZonotope:
        return self._as_set().affine_map(matrix)

    def __add__(self, other: Any) -> HybridZonotope:
        return self._as_set() + other

    def __and__(self, other: Any) -> HybridZonotope:
        return self._as_set() & other if isinstance(other, Box | Polytope) else other & self

    def __or__(self, other: Any) -> HybridZonotope:
        return self._as_set() | other


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Box(_Region):
    """The points with ``lower <= x <= upper``.

    Parameters
    ----------
    lower, upper : array_like
        The bounds of each coordinate. They may be infinite in a requirement's region.
    """

    lower: Array
    upper: Array

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        low = _validate.vector(lower, "lower", infinite=True)
        high = _validate.vector(upper, "upper", len(low), infinite=True)
        if not len(low):
            raise InputError("lower and upper must have at least one entry")
        wrong = (low > high) | (low == np.inf) | (high == -np.inf)
        if wrong.any():
            index = int(wrong.argmax())
            raise EmptySetError(
                f"the box is empty: lower[{index}] = {low[index]:g} and upper[{index}] = {high[index]:g}; "
                "expected lower <= upper"
            )
        vars(self).update(lower=low, upper=high)

    @property
    def dim(self) -> int:
        """The dimension of the space."""
        return len(self.lower)

    @cached_property
    def center(self) -> Array:
        """The midpoint."""
        return frozen(self.lower / 2 + self.upper / 2)

    @cached_property
    def radius(self) -> Array:
        """Half the width of each coordinate."""
        return frozen(self.upper / 2 - self.lower / 2)

    @cached_property
    def H(self) -> Array:
        """The rows of the finite upper bounds, then those of the finite lower bounds."""
        identity = np.eye(self.dim)
        return frozen(np.vstack([identity[np.isfinite(self.upper)], -identity[np.isfinite(self.lower)]]) + 0.0)

    @cached_property
    def h(self) -> Array:
        """The right-hand sides of ``H``."""
        sides = np.concatenate([self.upper, -self.lower])
        return frozen(sides[np.isfinite(sides)])

    def is_bounded(self) -> bool:
        """Whether every bound is finite."""
        return bool(np.isfinite(self.lower).all() and np.isfinite(self.upper).all())

    def bounds(self) -> Box:
        """The box itself."""
        return self

    def volume(self) -> float:
        """The product of the widths."""
        return float(np.prod(self.upper - self.lower)) if np.all(self.upper > self.lower) else 0.0

    def vertices(self) -> Array:
        """The corners, one a row."""
        limits.require_at_most(self.dim, 20, "the dimension of a box whose corners are listed")
        return np.unique(list(itertools.product(*zip(self.lower, self.upper, strict=True))), axis=0)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Box) and np.array_equal([self.lower, self.upper], [other.lower, other.upper])

    def __hash__(self) -> int:
        return hash((*self.lower, *self.upper))

    def __repr__(self) -> str:
        lower, upper = (np.array2string(side, separator=", ", threshold=16) for side in (self.lower, self.upper))
        return f"{type(self).__name__}({lower}, {upper})"


class Bounds(Box):
    """A box around a set.

    Attributes
    ----------
    exact : bool
        Whether it is the smallest such box. After a time limit it is only sure to contain the set.
    share : float or None
        An estimate of the share of the initial set that was searched to the end.
    """

    exact: bool
    share: float | None

    def __init__(self, lower: ArrayLike, upper: ArrayLike, exact: bool = True, share: float | None = 1.0) -> None:
        super().__init__(lower, upper)
        vars(self).update(exact=exact, share=share)

    def __repr__(self) -> str:
        return super().__repr__() if self.exact else f"{super().__repr__()[:-1]}, exact=False)"


class Polytope(_Region):
    """The points with ``H x <= h``. It need not be bounded.

    Parameters
    ----------
    H : array_like
        One inequality a row.
    h : array_like
        The right-hand sides.
    """

    def __init__(self, H: ArrayLike, h: ArrayLike) -> None:
        self._H = _validate.matrix(H, "H", columns=1 if np.ndim(H) == 1 and np.size(h) > 1 else None)
        self._h = _validate.vector(h, "h", len(self._H))
        if not self._H.shape[1]:
            raise InputError("H must have at least one column")

    @property
    def H(self) -> Array:
        """The inequalities' rows."""
        return self._H

    @property
    def h(self) -> Array:
        """The inequalities' right-hand sides."""
        return self._h

    def support(self, direction: ArrayLike) -> float:
        """The largest value of ``direction @ x``: inf where unbounded, -inf where empty."""
        return LinearProgram(self.H, self.h).maximum(_validate.vector(direction, "direction", self.dim))

    def is_empty(self) -> bool:
        """Whether the inequalities contradict each other."""
        return self.support(np.zeros(self.dim)) == -np.inf

    def is_bounded(self) -> bool:
        """Whether the polytope fits in a finite box."""
        return self.is_empty() or self.bounds().is_bounded()

    @cached_property
    def _bounds(self) -> Box:
        program = LinearProgram(self.H, self.h)
        if program.maximum(np.zeros(self.dim)) == -np.inf:
            raise EmptySetError("the polytope is empty")
        lower, upper = ([sign * program.maximum(sign * axis) + 0.0 for axis in np.eye(self.dim)] for sign in (-1, 1))
        return Box(np.minimum(lower, upper), np.maximum(lower, upper))

    def bounds(self) -> Box:
        """The smallest box around the polytope."""
        return self._bounds

    def reduced(self) -> Polytope:
        """The same set without redundant inequalities."""
        keep, program = np.ones(len(self.h), bool), LinearProgram(self.H, self.h)
        for row, (normal, limit) in enumerate(zip(self.H, self.h, strict=True)):
            program.set_limit(row, np.inf)
            reach, point = program.solve(normal)
            keep[row] = reach > limit + tolerances.CANCELLATION * (np.abs(normal) @ np.abs(point))
            program.set_limit(row, limit if keep[row] else np.inf)
        return Polytope(self.H[keep], self.h[keep])

    def vertices(self) -> Array:
        """The vertices, one a row; in the plane, counter-clockwise."""
        return self._as_set().vertices()

    def volume(self) -> float:
        """The length, area or volume."""
        return 0.0 if self.is_empty() else self._as_set().volume()

    def __repr__(self) -> str:
        return f"Polytope({len(self.h)} inequalities in {self.dim} dimensions)"


Region = Box | Polytope


def enclosing_box(region: Region, name: str) -> Box:
    """A finite box that surely contains ``region``: itself, or one with a polytope strictly inside."""
    try:
        box = region.bounds()
    except EmptySetError:
        raise EmptySetError(f"{name} is empty; expected at least one point") from None
    if not box.is_bounded():
        raise InputError(f"{name} is unbounded; expected a bounded set")
    if isinstance(region, Box):
        return box
    room = 1e-3 * box.radius + 1e-9 * np.abs(box.center)
    room[room == 0] = 1e-6 * (room.max() or 1)
    return Box(box.lower - room, box.upper + room)
