"""Set operations on recipes. Binary operations treat their operands as independent; ``stack`` does not."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .. import limits, tolerances
from .._validate import Array
from ..errors import EmptySetError
from ..search.scheduler import Resources
from . import matrices
from .hulls import hull_of, units_of
from .queries import Queries
from .recipe import Affine, Bare, Equal, Free, Recipe, Union, Within, summed
from .regions import Box, Polytope, Region, enclosing_box

_HULL_BY_VERTICES = 4  # dimensions


def from_region(region: Region, name: str) -> Recipe:
    return Recipe.of(Free(region.dim, region, enclosing_box(region, name)))


def from_matrices(parts: matrices.Matrices) -> Recipe:
    return Recipe.of(Bare(len(parts.c), parts))


def from_vertices(vertices: Array) -> Recipe:
    """Convex combinations: weights in [0, 1] that sum to one."""
    count, middle = len(vertices), vertices.mean(axis=0)
    empty = np.empty((len(middle), 0))
    return from_matrices(
        matrices.sealed((vertices - middle).T / 2, empty, middle, np.ones((1, count)), empty[:1], [2.0 - count])
    )


def empty(dim: int) -> Recipe:
    none = np.empty((dim, 0))
    return from_matrices(matrices.sealed(none, none, np.zeros(dim), none[:1], none[:1], [1.0]))


def stack(recipes: Sequence[Recipe]) -> Recipe:
    blocks = dict.fromkeys(block for recipe in recipes for block in recipe.blocks)
    parts = [part for recipe in recipes for part in recipe.parts]
    return Recipe(tuple(blocks), tuple(parts), any(recipe.compact for recipe in recipes))


def product(first: Recipe, second: Recipe) -> Recipe:
    return stack([first, second.independent_of(first)])


def minkowski_sum(first: Recipe, second: Recipe) -> Recipe:
    second = second.independent_of(first)
    return stack([first, second]).extended(parts=[summed([first.point(), second.point()])])


def within(recipe: Recipe, value: Affine, region: Region) -> Recipe:
    """The points at which ``value`` is in ``region``."""
    if isinstance(region, Box):
        limited = np.isfinite(region.lower) | np.isfinite(region.upper)
        value = value if limited.all() else value.mapped(np.eye(region.dim)[limited])
        lower, upper = region.lower[limited], region.upper[limited]
    else:
        value, lower, upper = value.mapped(region.H), np.full(len(region.h), -np.inf), region.h
    return recipe.extended([Within(value.dim, value, lower, upper)]) if value.dim else recipe


def intersection(recipe: Recipe, value: Affine, other: Recipe) -> Recipe:
    """The points at which ``value`` is in the set ``other``."""
    regions = stated_regions(other) if recipe.has_network else None
    if regions is not None:  # inequalities keep the set within reach of the compiled search
        return union([within(recipe, value, region) for region in regions])
    other = other.independent_of(recipe)
    difference = summed([value, other.mapped(-np.eye(other.dim))])
    return stack([recipe, other]).extended([Equal(other.dim, difference)], recipe.parts)


def union(recipes: Sequence[Recipe]) -> Recipe:
    if len(recipes) == 1:
        return recipes[0]
    members: list[Recipe] = []
    for recipe in recipes:
        members += recipe.only_block.members if isinstance(recipe.only_block, Union) else [recipe]
    block = Union(recipes[0].dim, tuple(members))
    return Recipe((block,), (block.vector(),), any(recipe.compact for recipe in recipes))


def convex_hull(queries: Queries, resources: Resources) -> Recipe:
    dim = queries.recipe.dim
    if not len(queries.pieces(resources)):
        return empty(dim)
    if dim <= _HULL_BY_VERTICES:
        points = np.vstack([hull.vertices for hull in queries.hulls(np.eye(dim), resources)])
        return from_vertices(hull_of(points).vertices)
    leaves = [Queries(piece.recipe()).assembly(resources).matrices for piece in queries.pieces(resources)]
    return from_matrices(matrices.union(leaves, convex=True))


def stated_regions(recipe: Recipe) -> list[Region] | None:
    """The boxes and polytopes whose union the set is, where no solver is needed to find them."""
    block = recipe.only_block
    if isinstance(block, Free):
        return [block.region]
    if isinstance(block, Union):
        members = [stated_regions(member) for member in block.members]
        return None if any(own is None for own in members) else [region for own in members for region in own or ()]
    if isinstance(block, Bare) and block.matrices.sizes[1:] == (0, 0):
        generators, centre = block.matrices.Gc.toarray(), block.matrices.c
        generators = generators[:, generators.any(axis=0)]
        if np.count_nonzero(generators, axis=0).max(initial=0) <= 1:
            radius = np.abs(generators).sum(axis=1)
            return [Box(centre - radius, centre + radius)]
        units = np.abs(generators).max(axis=1, keepdims=True)
        square = len(centre) == generators.shape[1] and units.all()
        if square and np.linalg.cond(generators / units) < 1 / tolerances.SOLVER_VERDICT:
            H = np.kron([[1], [-1]], np.linalg.inv(generators / units) / units.T)
            norms = np.linalg.norm(H, axis=1)
            return [Polytope(H / norms[:, None], (1 + H @ centre) / norms)]
    return None


def regions_of(queries: Queries, resources: Resources) -> list[Region]:
    """Boxes and polytopes whose union is the set: as stated, or else the hulls of its leaves."""
    regions = stated_regions(queries.recipe)
    if regions is None:
        regions = [hull.polytope() for hull in queries.hulls(np.eye(queries.recipe.dim), resources)]
    return regions


def vertices_of(queries: Queries, resources: Resources) -> Array:
    """The vertices of all leaves, each once."""
    hulls = queries.hulls(np.eye(queries.recipe.dim), resources)
    if not hulls:
        raise EmptySetError("the set is empty, so it has no vertices")
    points = np.vstack([hull.vertices for hull in hulls])
    grid = tolerances.FLAT * units_of(points)
    return points[np.sort(np.unique(np.round(points / grid) + 0.0, axis=0, return_index=True)[1])]


def volume_of(queries: Queries, resources: Resources) -> float:
    from .volume import union_volume

    dim = queries.recipe.dim
    limits.require_at_most(dim, limits.GEOMETRY_DIMENSION, "the dimension of a set whose volume is needed")
    hulls = queries.hulls(np.eye(dim), resources)
    return sum(hull.volume for hull in hulls) if queries.pieces_are_disjoint() else union_volume(hulls, resources)
