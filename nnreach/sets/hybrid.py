"""The hybrid zonotope."""

from __future__ import annotations

import copy
import os
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Self, overload

import numpy as np
from numpy.typing import ArrayLike

from .. import _validate
from .._validate import Array
from ..errors import EmptySetError, InputError, UndecidedError
from ..search.scheduler import Resources
from . import matrices, operations
from .conditions import Test
from .matrices import Matrices, Sparse
from .pieces import Piece
from .queries import Queries, checked_method, point_tolerance
from .recipe import Recipe
from .regions import Bounds, Box, Polytope, Region


class HybridZonotope:
    """The set ``{Gc x + Gb y + c : Ac x + Ab y = b, x in [-1, 1]^ng, y in {-1, 1}^nb}``.

    Sets are immutable. ``M @ Z``, ``Z + W``, ``Z & Y`` and ``Z | Y`` are the linear map, the Minkowski
    sum (or a shift by a vector), the intersection and the union. A query that cannot be finished
    raises `UndecidedError`.

    Parameters
    ----------
    Gc, Gb : array_like or sparse matrix
        The continuous and the binary generators, one a column. None stands for none.
    c : array_like
        The centre.
    Ac, Ab, b : array_like or sparse matrix, optional
        The equality constraints on the factors.
    """

    __array_ufunc__ = None  # so that NumPy leaves ``M @ Z`` to us
    _origin: Any = None  # the closed loop that the set shows, for counterexamples and certificates
    _graph: Any = None  # the network and the domain, where the set is a network's graph

    def __init__(self, Gc: Any, Gb: Any, c: ArrayLike, Ac: Any = None, Ab: Any = None, b: Any = None) -> None:
        self._queries = Queries(operations.from_matrices(matrices.validated(Gc, Gb, c, Ac, Ab, b)))

    @staticmethod
    def _of(recipe: Recipe) -> HybridZonotope:
        result = object.__new__(HybridZonotope)
        result._queries = Queries(recipe)
        return result

    @property
    def _recipe(self) -> Recipe:
        return self._queries.recipe

    @staticmethod
    def zonotope(G: Any, c: ArrayLike) -> HybridZonotope:
        """The zonotope ``{G x + c : x in [-1, 1]^ng}``."""
        return HybridZonotope(G, None, c)

    @staticmethod
    def constrained_zonotope(G: Any, c: ArrayLike, A: Any, b: ArrayLike) -> HybridZonotope:
        """The constrained zonotope ``{G x + c : A x = b, x in [-1, 1]^ng}``."""
        return HybridZonotope(G, None, c, A, None, b)

    @staticmethod
    def from_box(box: Box) -> HybridZonotope:
        """A bounded ``box``, with one generator for each coordinate."""
        return as_set(box, "box")

    @staticmethod
    def from_polytope(polytope: Polytope) -> HybridZonotope:
        """A bounded ``polytope``, with one constraint for each inequality."""
        return as_set(polytope, "polytope")

    @staticmethod
    def from_vertices(vertices: ArrayLike) -> HybridZonotope:
        """The convex hull of ``vertices``, one a row."""
        points = _validate.matrix(vertices, "vertices")
        if not points.size:
            raise EmptySetError("vertices must hold at least one point")
        return HybridZonotope._of(operations.from_vertices(points))

    @property
    def _matrices(self) -> Matrices:
        return self._queries.assembly().matrices

    @property
    def _sizes(self) -> tuple[int, int, int]:
        return self._matrices.sizes if self._recipe.compact else self._recipe.full_sizes

    @property
    def dim(self) -> int:
        """The dimension of the space."""
        return self._recipe.dim

    @property
    def ng(self) -> int:
        """The number of continuous generators."""
        return self._sizes[0]

    @property
    def nb(self) -> int:
        """The number of binary generators."""
        return self._sizes[1]

    @property
    def nc(self) -> int:
        """The number of constraints."""
        return self._sizes[2]

    @property
    def Gc(self) -> Sparse:
        """The continuous generators, sparse."""
        return self._matrices.Gc.copy()

    @property
    def Gb(self) -> Sparse:
        """The binary generators, sparse."""
        return self._matrices.Gb.copy()

    @property
    def c(self) -> Array:
        """The centre."""
        return self._matrices.c

    @property
    def Ac(self) -> Sparse:
        """The constraints' coefficients on the continuous factors, sparse."""
        return self._matrices.Ac.copy()

    @property
    def Ab(self) -> Sparse:
        """The constraints' coefficients on the binary factors, sparse."""
        return self._matrices.Ab.copy()

    @property
    def b(self) -> Array:
        """The constraints' right-hand sides."""
        return self._matrices.b

    def __repr__(self) -> str:
        return f"{type(self).__name__}(dim={self.dim}, ng={self.ng}, nb={self.nb}, nc={self.nc})"

    def _derived(self, recipe: Recipe) -> HybridZonotope:
        """A set on this one's factors, whose points still come from the same trajectories."""
        result = HybridZonotope._of(recipe)
        if self._origin is not None and set(self._recipe.blocks) <= set(recipe.blocks):
            result._origin = self._origin._replace(steps=None)
        return result

    def affine_map(self, M: Any, offset: ArrayLike | None = None) -> HybridZonotope:
        """The set ``{M z + offset}``."""
        image = self._recipe.mapped(_validate.matrix(M, "M", columns=self.dim))
        if not image.dim:
            raise InputError("M must have at least one row")
        image = image if offset is None else image.shifted(_validate.vector(offset, "offset", image.dim))
        return self._derived(self._recipe.extended(parts=[image]))

    def project(self, dims: Sequence[int]) -> HybridZonotope:
        """The set of the coordinates ``dims``."""
        chosen = [_validate.integer(index, "each of dims", 0, self.dim - 1) for index in np.ravel(dims).tolist()]
        return self.affine_map(np.equal.outer(chosen, range(self.dim)))

    def minkowski_sum(self, other: SetLike) -> HybridZonotope:
        """The set ``{z + w}`` for any z here and any w in ``other``."""
        return self._derived(operations.minkowski_sum(self._recipe, as_set(other, "other", self.dim)._recipe))

    def intersect(self, other: SetLike, R: Any = None) -> HybridZonotope:
        """The points z with ``R z`` in ``other``; without ``R``, the plain intersection."""
        recipe = self._recipe
        value = recipe.point() if R is None else recipe.mapped(_validate.matrix(R, "R", columns=self.dim))
        members = [other] if isinstance(other, Region) else other
        if isinstance(members, list | tuple) and members and all(isinstance(member, Region) for member in members):
            regions = [require_dimension(member, "other", value.dim) for member in members]
            return self._derived(operations.union([operations.within(recipe, value, region) for region in regions]))
        return self._derived(operations.intersection(recipe, value, as_set(other, "other", value.dim)._recipe))

    def intersect_halfspaces(self, H: ArrayLike, h: ArrayLike) -> HybridZonotope:
        """The points z with ``H z <= h``."""
        return self.intersect(Polytope(H, h))

    def product(self, other: SetLike) -> HybridZonotope:
        """The Cartesian product: ``[z; w]`` for any z here and any w in ``other``."""
        return self._derived(operations.product(self._recipe, as_set(other, "other")._recipe))

    def stack(self, *others: SetLike) -> HybridZonotope:
        """The set of ``[z; w; ...]`` in which factors shared with ``others`` take one value (Example 1).

        Sets share the factors of any set that both were made from. With none, this is the product.
        """
        return self._derived(operations.stack([self._recipe, *(as_set(other, "others")._recipe for other in others)]))

    def union(self, *others: SetLike) -> HybridZonotope:
        """The points that are here or in one of ``others``."""
        return as_set([self, *others], "others")

    def convex_hull(self, *others: SetLike, time_limit: float | None = None) -> HybridZonotope:
        """The convex hull of the union with ``others``, found within ``time_limit`` seconds."""
        return HybridZonotope._of(operations.convex_hull(self.union(*others)._queries, Resources(time_limit)))

    def reduced(self) -> Self:
        """The same set with smaller, scaled matrices: no stable neurons and no repeated constraints."""
        result = copy.copy(self)
        result._queries = Queries(Recipe(self._recipe.blocks, self._recipe.parts, compact=True))
        return result

    def __rmatmul__(self, M: Any) -> HybridZonotope:
        return self.affine_map(M)

    def __mul__(self, factor: float) -> HybridZonotope:
        return self.affine_map(_validate.vector(factor, "factor", 1) * np.eye(self.dim))

    __rmul__ = __mul__

    def __neg__(self) -> HybridZonotope:
        return self * -1.0

    def __add__(self, other: Any) -> HybridZonotope:
        if isinstance(other, HybridZonotope | Region):
            return self.minkowski_sum(other)
        shifted = self._recipe.point().shifted(_validate.vector(other, "the shift", self.dim))
        return self._derived(self._recipe.extended(parts=[shifted]))

    __radd__ = __add__

    def __sub__(self, shift: ArrayLike) -> HybridZonotope:
        return self + -_validate.vector(shift, "the shift", self.dim)

    def __and__(self, other: SetLike) -> HybridZonotope:
        return self.intersect(other)

    def __or__(self, other: SetLike) -> HybridZonotope:
        return self.union(other)

    def __contains__(self, point: ArrayLike) -> bool:
        return self.contains(point)

    def is_empty(self, *, time_limit: float | None = None) -> bool:
        """Whether the set has no point, decided within ``time_limit`` seconds."""
        return self._queries.is_empty(Resources(time_limit))

    def contains(self, point: ArrayLike, *, time_limit: float | None = None) -> bool:
        """Whether ``point`` is in the set, to the tolerance, decided within ``time_limit`` seconds."""
        centre = _validate.vector(point, "point", self.dim)
        room = point_tolerance(self._queries, centre)
        return not self.intersect(Box(centre - room, centre + room)).is_empty(time_limit=time_limit)

    def support(
        self,
        direction: ArrayLike,
        *,
        method: str = "search",
        solver: str | None = None,
        time_limit: float | None = None,
    ) -> float:
        """The largest value of ``direction @ z``. See `bounds` for ``method``, ``solver`` and ``time_limit``."""
        test = Test(0, _validate.vector(direction, "direction", self.dim)[None], np.zeros(1))
        values, exact, _ = self._queries.least_slacks([test], checked_method(method, solver), Resources(time_limit))
        if not exact:
            raise UndecidedError(f"the support was not found in time; it is at most {-values[0]:g}")
        return float(-values[0])

    def bounds(
        self,
        *,
        method: str = "search",
        solver: str | None = None,
        time_limit: float | None = None,
        workers: int | None = None,
        executor: Any = None,
        progress: Callable[[float], None] | None = None,
    ) -> Bounds:
        """The smallest box around the set; after the time limit, a larger one with ``exact`` false.

        Parameters
        ----------
        method : {"search", "milp"}
        solver : str, optional
            The CVXPY name of the MILP solver; HiGHS by default.
        time_limit : float, optional
            In seconds.
        workers : int, optional
            The number of threads; by default, all cores.
        executor : concurrent.futures.Executor or Dask client, optional
            Runs parts of the search elsewhere.
        progress : callable, optional
            Called now and then with the share of the search tree that is done.
        """
        recipe, resources = self._recipe, Resources(time_limit, workers, executor, progress)
        signs = {dim: np.kron(np.eye(dim), [[-1.0], [1.0]]) for dim in {part.dim for part in recipe.parts}}
        tests = [
            Test(start, signs[p.dim], np.zeros(2 * p.dim))
            for start, p in zip(recipe.starts, recipe.parts, strict=False)
        ]
        values, exact, share = self._queries.least_slacks(tests, checked_method(method, solver), resources)
        lower, upper = values[::2], -values[1::2]
        return Bounds(np.minimum(lower, upper) + 0.0, np.maximum(lower, upper) + 0.0, exact, share)

    def leaves(
        self,
        *,
        time_limit: float | None = None,
        workers: int | None = None,
        executor: Any = None,
        progress: Callable[[float], None] | None = None,
    ) -> Leaves:
        """The convex pieces, one for each feasible binary vector; each is worked out when it is read.

        A set that was built from a network leaves out vectors that only a seam between pieces has.
        See `bounds` for ``time_limit``, ``workers``, ``executor`` and ``progress``.
        """
        return Leaves(self._queries, self._queries.pieces(Resources(time_limit, workers, executor, progress)))

    def sample(self, count: int, seed: int | None = None) -> Array:
        """``count`` points of the set, one a row, repeatable by ``seed``. They are not uniform in general."""
        return self._queries.sample(_validate.integer(count, "count"), np.random.default_rng(seed))

    def vertices(self, *, time_limit: float | None = None) -> Array:
        """The vertices of all leaves, one a row, within ``time_limit`` seconds; a polygon's are in order."""
        return operations.vertices_of(self._queries, Resources(time_limit))

    def volume(self, *, time_limit: float | None = None) -> float:
        """The length, area or volume, with overlaps counted once, within ``time_limit`` seconds."""
        return float(operations.volume_of(self._queries, Resources(time_limit)))

    def plot(self, dims: Sequence[int] | None = None, ax: Any = None, **style: Any) -> Any:
        """Draw the coordinates ``dims`` on ``ax``; see `nnreach.plot.region` for ``style``."""
        from .. import plot

        return plot.region(self, dims, ax=ax, **style)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the matrices to ``path``: .npz (our own format), .mat (zonoLAB) or .json (ZonoOpt)."""
        from ..formats.sets import save_set

        save_set(self._matrices, path)


class Leaf(HybridZonotope):
    """A convex piece of a set, and a constrained zonotope in its own right."""

    def __init__(self, piece: Piece, whole: Queries) -> None:
        self._piece, self._whole = piece, whole

    @cached_property
    def _queries(self) -> Queries:  # type: ignore[override]
        return Queries(self._piece.recipe())

    @property
    def binaries(self) -> Any:
        """The binary factors, each -1 or 1, that select this piece; 1 is an active neuron."""
        whole = self._whole
        if whole.recipe.compact and whole.recipe.is_compiled:
            return self._piece.binaries[whole.assembly().kept].astype(int)
        return self._piece.binaries.astype(int)


class Leaves(Sequence[Leaf]):
    """The leaves of a set."""

    def __init__(self, whole: Queries, pieces: Sequence[Piece]) -> None:
        self._whole, self._pieces = whole, pieces

    def __len__(self) -> int:
        return len(self._pieces)

    @overload
    def __getitem__(self, index: int) -> Leaf: ...
    @overload
    def __getitem__(self, index: slice) -> list[Leaf]: ...
    def __getitem__(self, index: int | slice) -> Leaf | list[Leaf]:
        if isinstance(index, slice):
            return [self[position] for position in range(len(self))[index]]
        return Leaf(self._pieces[range(len(self))[index]], self._whole)

    def __repr__(self) -> str:
        return f"Leaves({len(self)})"


SetLike = HybridZonotope | Box | Polytope | Sequence[HybridZonotope | Box | Polytope]


def require_dimension(value: Any, name: str, dim: int | None) -> Any:
    """A set of dimension ``dim``, or an error that names it."""
    if not isinstance(value, HybridZonotope | Region):
        raise InputError(
            f"{name} must be a Box, a Polytope, a HybridZonotope or a list of them, but is {type(value).__name__}"
        )
    if dim is not None and value.dim != dim:
        raise InputError(f"{name} must have dimension {dim}, but has dimension {value.dim}")
    return value


def members_of(value: Any, name: str, dim: int | None = None) -> list[HybridZonotope | Region]:
    """The sets of a list, which stands for their union, or the one set."""
    members = list(value) if isinstance(value, list | tuple) else [value]
    if not members:
        raise InputError(f"{name} must hold at least one set")
    dim = require_dimension(members[0], name, dim).dim
    return [require_dimension(member, name, dim) for member in members]


def as_set(value: Any, name: str, dim: int | None = None) -> HybridZonotope:
    """A bounded set of any kind as a hybrid zonotope."""
    members = members_of(value, name, dim)
    if len(members) == 1 and isinstance(members[0], HybridZonotope):
        return members[0]
    recipes = [m._recipe if isinstance(m, HybridZonotope) else operations.from_region(m, name) for m in members]
    return HybridZonotope._of(operations.union(recipes))


def as_regions(value: Any, name: str, dim: int | None, resources: Resources) -> list[Region]:
    """A set of any kind as a union of boxes and polytopes."""
    return [
        region
        for member in members_of(value, name, dim)
        for region in (
            operations.regions_of(member._queries, resources) if isinstance(member, HybridZonotope) else [member]
        )
    ]
