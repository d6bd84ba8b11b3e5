"""A loop as jobs for the enclosing search: one for each convex part of its initial set."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .. import tolerances
from ..backends.compiled.pieces import CompiledPieces
from ..graph.graph import Graph, Node, affine, port
from ..graph.operations import FLOW
from ..search.enclosing import tape as stage
from ..search.enclosing.jobs import Draws, EnclosingJob, Question
from ..search.enclosing.tape import TapeWriter
from ..search.scheduler import Resources
from ..sets.recipe import Bare, Free, Recipe, Union
from ..sets.regions import Halfspaces, Intervals, Region
from ..support.validate import Array
from .loop import Loop
from .simulation import box_of

_PIECE_ROOM = 1e-9  # of a computed piece, which is only good to the tolerance


class Start(NamedTuple):
    """``centre + generators y`` for the y in a box with ``rows y <= sides``."""

    centre: Array
    generators: Array
    box: Array
    rows: Array
    sides: Array


class Tested(NamedTuple):
    """The slacks ``h - H observed``, and where the rows of each convex part of the region begin."""

    H: Array
    h: Array
    members: Sequence[int]

    @classmethod
    def of(cls, regions: Sequence[Region]) -> Tested:
        own = [region if len(region.h) else Halfspaces(np.zeros((1, region.dim)), [1.0]) for region in regions]
        H, h = np.vstack([region.H for region in own]), np.concatenate([region.h for region in own])
        return cls(H, h, [0, *itertools.accumulate(len(region.h) for region in own)])


def starts_of(source: Recipe) -> list[Start]:
    """The convex parts of a set. Those of boxes, polytopes and zonotopes are exact."""
    block = source.only_block
    if isinstance(block, Union):
        return [start for member in block.members for start in starts_of(member)]
    if len(source.parts) == 2 and not source.parts[0].terms:  # constants before a set
        ahead = source.parts[0].offset
        rest = starts_of(source.extended(parts=source.parts[1:]))
        return [
            s._replace(centre=np.append(ahead, s.centre), generators=np.pad(s.generators, ((len(ahead), 0), (0, 0))))
            for s in rest
        ]
    if isinstance(block, Free):
        box, wide = block.box, block.box.radius > 0
        H, h = (
            (np.empty((0, box.dim)), np.empty(0))
            if isinstance(block.region, Intervals)
            else (block.region.H, block.region.h)
        )
        centre = np.where(wide, 0, box.lower)
        return [
            Start(
                centre, np.eye(box.dim)[:, wide], np.array([box.lower, box.upper])[:, wide], H[:, wide], h - H @ centre
            )
        ]
    if isinstance(block, Bare) and not any(block.matrices.sizes[1:]):
        count = block.matrices.sizes[0]
        return [
            Start(
                block.matrices.c,
                block.matrices.Gc.toarray(),
                np.outer([-1, 1], np.ones(count)),
                np.empty((0, count)),
                np.empty(0),
            )
        ]
    pieces = CompiledPieces(source, Resources())
    ends = [-1 - _PIECE_ROOM, 1 + _PIECE_ROOM]
    return [
        Start(
            own.centre,
            own.generators,
            np.outer(ends, np.ones(own.generators.shape[1])),
            own.rows,
            own.limits + _PIECE_ROOM * np.abs(own.rows).sum(axis=1),
        )
        for own in map(pieces.__getitem__, range(len(pieces)))
    ]


def _zonotope_around(source: Recipe) -> tuple[Array, Array, Array]:
    """A centre, generators and an interval for each coordinate."""
    starts, corners = starts_of(source), []
    for centre, generators, (lower, upper), _, _ in starts:
        middle, radius = lower / 2 + upper / 2, upper / 2 - lower / 2
        blur = tolerances.CANCELLATION * (np.abs(centre) + np.abs(generators) @ (np.abs(middle) + radius))
        spread = generators * radius
        centre, reach = centre + generators @ middle, np.abs(spread).sum(axis=1) + 2 * blur
        corners += [centre - reach, centre + reach]
    box = box_of(source) or Intervals(np.min(corners, axis=0), np.max(corners, axis=0))
    if len(starts) > 1 or np.count_nonzero(spread, axis=0).max(initial=0) <= 1:
        centre, spread = box.center, np.empty((box.dim, 0))
        blur = (box.radius + np.spacing(np.abs(centre))) * (1 + tolerances.CANCELLATION) * (box.radius > 0)
    return centre, np.hstack([spread, np.diag(blur)[:, blur > 0]]), np.column_stack([box.lower, box.upper])


def _draws(loop: Loop) -> Draws:
    parts = [_zonotope_around(source) for source in loop.draws.values()]
    centres = np.concatenate([[], *(centre for centre, _, _ in parts)])
    generators = np.zeros((len(centres), sum(own.shape[1] for _, own, _ in parts)))
    row = column = 0
    for _, own, _ in parts:
        generators[row : row + own.shape[0], column : column + own.shape[1]] = own
        row, column = row + own.shape[0], column + own.shape[1]
    return Draws(centres[None], generators, np.vstack([np.empty((0, 2)), *(ends for _, _, ends in parts)]))


def write_step(writer: Any, loop: Loop, tested: Tested | None) -> tuple[int, float]:
    """Give the stages of one sample to ``writer.add_stage``. Returns the number of rows that flow, and for how long."""
    graph, following = loop.step, loop.step.outputs["next"]
    fixed = [graph.inputs["parameters"]] if loop.parameters is not None else []
    rows, draws = [graph.inputs["state"], *fixed], [graph.inputs[name] for name in loop.draws]

    def slacks(own: Graph) -> list[Node]:
        if tested is None or "observed" not in own.outputs:
            return []
        return [affine([(-tested.H, own.outputs["observed"])], tested.h)]

    flow = next((node for node in graph.nodes if node.operation is FLOW), None)
    if flow is None:
        writer.add_stage(stage.STEP, rows, draws, [following, *fixed], slacks(graph), graph.outputs["commands"])
        return 0, 1.0
    after = {flow}
    for node in graph.nodes:
        after |= {node} if after.intersection(node.operands) else set()
    read = [operand for node in graph.nodes if node in after - {flow} for operand in node.operands]
    kept = list(
        dict.fromkeys(
            node for node in (*read, *fixed) if node not in after and node is not graph.inputs.get("disturbance")
        )
    )
    rates, dt = flow.parameter
    writer.add_stage(stage.STEP, rows, draws, [*flow.operands, *kept], slacks(graph), graph.outputs["commands"])
    flowing = [*rates.inputs.values(), *(port(node.size) for node in kept)]
    writer.add_stage(stage.RATES, flowing, [], [rates.outputs["rates"]])
    writer.add_stage(stage.WATCH, flowing, [], [], slacks(rates))
    unread = [port(node.size) if node in kept else node for node in draws]
    writer.add_stage(
        stage.FINISH, [flow, *(port(node.size) for node in flow.operands[1:]), *kept], unread, [following, *fixed]
    )
    return flow.size, dt


class Member(NamedTuple):
    """The job of one part of the initial set. Its factors are those of the ``start``, and then the parameters."""

    job: EnclosingJob
    start: Start

    def runs(self, factors: Array) -> tuple[Array, Array]:
        """The initial states and the parameters at some factors, one a column."""
        count = self.start.generators.shape[1]
        return self.start.centre[:, None] + self.start.generators @ factors[:count], factors[count:]


def members_of_loop(loop: Loop, question: Question, tested: Tested | None = None) -> list[Member]:
    box = None if loop.parameters is None else box_of(loop.parameters)
    ranges = np.empty((2, 0)) if box is None else np.array([box.lower, box.upper])
    members, draws, rest = [], _draws(loop), loop.rest_of_start
    for start in starts_of(loop.initial):
        writer, count, unknown = TapeWriter(), start.generators.shape[1], ranges.shape[1]
        y, p = port(count), port(unknown)
        state = affine([(np.pad(start.generators, ((0, len(rest)), (0, 0))), y)], np.append(start.centre, rest))
        writer.add_stage(stage.START, [y, p], [], [state, p])
        flowing, dt = write_step(writer, loop, tested)
        tape = writer.tape([0] if tested is None else tested.members, flowing, dt)
        rows = np.pad(start.rows, ((0, 0), (0, unknown)))
        members.append(
            Member(
                EnclosingJob(writer, tape, np.hstack([start.box, ranges]), rows, start.sides, draws, question), start
            )
        )
    return members
