"""Read the tree of one duty into its cells."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from ..reading import MOST_DEPTH, MOST_STEPS, fields, items, on_step, paced, require, whole
from .arrays import Set, reals
from .arrival import Split
from .claims import Requirement
from .following import MOST_FLOW_STEPS, Cell, Duty, proved
from .graphs import JUMPS
from .slabs import Slab
from .zones import Box

MOST_FINENESS, MOST_SYMBOLS, MOST_LEAVES = 16, 2048, 200_000
MOST_BRIDGES = 256


def effort(data: Any, duty: Duty) -> tuple[int | tuple[int, ...], int, int | None]:
    """A leaf's fineness and symbols; and its steps, if the duty has no end."""
    steps = whole(data["steps"], 0, MOST_STEPS, "a leaf's steps") if duty.endless else None
    last = duty.last if steps is None else steps
    is_listed = type(data["fineness"]) is list and not duty.endless
    listed = items(data["fineness"], "a leaf's finenesses", last) if is_listed else [data["fineness"]]
    each = tuple(whole(fineness, 0, MOST_FINENESS, "a fineness") for fineness in listed)
    fineness, count = (each, sum(1 << one for one in each)) if is_listed else (each[0], last << each[0])
    require(count <= MOST_FLOW_STEPS, f"a leaf takes more than {MOST_FLOW_STEPS} steps")
    return fineness, whole(data["symbols"], 1, MOST_SYMBOLS, "a number of symbols"), steps


def nodes_of(tree: Any) -> list[Any]:
    require(len(items(tree, "a tree")) < 2 * MOST_LEAVES, f"a tree has more than {MOST_LEAVES} leaves")
    return tree


def sides(node: Any, box: Box) -> tuple[Split, Box, Box]:
    """A split, and the boxes below and above it."""
    axis = whole(fields(node, "a split", "split at")["split"], 0, len(box[0]) - 1, "an axis")
    lower, upper = box[0].copy(), box[1].copy()
    lower[axis] = upper[axis] = at = reals([node["at"]], "a split").item()
    require(box[0][axis] <= at <= box[1][axis], "a split is outside its cell")
    return Split(axis, at), (box[0], upper), (lower, box[1])


def sides_of_slab(node: Any, cell: Cell) -> tuple[Slab, Slab]:
    """The parts of a cell above a plane, and below it."""
    axis = whole(fields(node, "a slab", "slab slopes at")["slab"], 0, len(cell.lower) - 1, "an axis")
    slopes, at = reals(node["slopes"], "a slab's slopes", len(cell.lower)), reals([node["at"]], "a split").item()
    slab = cell.slab or Slab(axis, 0 * slopes, cell.lower[axis], cell.upper[axis])
    require(slab.axis == axis and slopes[axis] == 0, "a slab must keep its axis, whose own slope is 0")
    slab = slab.turned(slopes, cell.lower, cell.upper)
    at = min(max(at, slab.low), slab.high)
    return slab._replace(low=at), slab._replace(high=at)


def leaves(duty: Duty, tree: Any, root: Box | None = None, rank: int = 0) -> list[Cell]:
    """Both sides of every split must be there, so the leaves cover the ``root``, which is the duty's unless given."""
    waiting, found, graph = [Cell(*(root or duty.root), (), 0, 0)], [], duty.requirement.sample
    for node in paced(nodes_of(tree)):
        require(0 < len(waiting) <= MOST_DEPTH, "a tree goes on after its end, or is too deep")
        cell = waiting.pop()
        if "split" in node:
            _, below, above = sides(node, (cell.lower, cell.upper))
            waiting += [cell._replace(lower=above[0]), cell._replace(upper=below[1])]
        elif "slab" in node:
            require(isinstance(duty.start, Set), "a zone has no slabs")
            waiting += [cell._replace(slab=slab) for slab in sides_of_slab(node, cell)]
        elif "case" in node:
            step, number, entry = items(fields(node, "a case", "case")["case"], "a case", 3)
            whole(number, graph.inputs, len(graph.sizes) - 1, "a case's node")
            require(
                graph.nodes[number - graph.inputs].operation in JUMPS, "a case is not on a comparison or a rounding"
            )
            whole(step, 0, duty.last, "a case's step")
            whole(entry, 0, graph.sizes[number] - 1, "an entry")
            require(len(cell.cases) < MOST_DEPTH, "a tree is too deep")
            waiting += [cell._replace(cases=(*cell.cases, (step, number, entry, side))) for side in (1, -1)]
        else:
            fields(node, "a leaf", "fineness symbols steps" if duty.endless else "fineness symbols")
            found.append(Cell(*cell[:3], *effort(node, duty), rank, cell.slab))
    require(not waiting, "a tree does not cover its set")
    return found


def require_proved(duty: Duty, cells: Sequence[Cell], complaint: str) -> None:
    require(proved(duty, cells, on_step).all(), complaint)


def add_bridges(requirement: Requirement, data: Any) -> None:
    require(len(bridges := items(data.get("bridges", []), "bridges")) <= MOST_BRIDGES, "there are too many bridges")
    for joins in paced(bridges):
        requirement.add_bridge(joins)
