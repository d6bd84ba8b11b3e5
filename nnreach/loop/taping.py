"""A loop as jobs for the enclosing search: one for each convex part of its initial set."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..graph.graph import Graph, Node, affine, applied, port
from ..graph.operations import FLOW, NONNEGATIVE, SELECT
from ..graph.temporal import Formula
from ..search.enclosing import tape as stage
from ..search.enclosing.jobs import Draws, EnclosingJob, Question
from ..search.enclosing.tape import Tape, TapeWriter
from ..search.enclosing.targets import Targets
from ..search.scheduler import Resources
from ..sets.regions import Halfspaces, Region
from ..validate import Array
from .loop import Loop
from .monitoring import FormulaJob
from .simulation import box_of
from .starts import Start, block_diagonal, starts_of, zonotope_around
from .zones import Zone


class Tested(NamedTuple):
    """The slacks ``h - H observed``, and where the rows of each convex part of the region begin.

    Each slack is then multiplied by its entry of ``scales``. That keeps its sign, which scaling ``H`` would not.
    With a ``formula`` they are the differences that it compares with 0.
    With ``summed_from``, the one slack is the sum of those from that step to the present one. Last, the ``level`` is
    taken off, so that a proof shows that the slack is at least that.
    """

    H: Array
    h: Array
    members: Sequence[int]
    scales: Array | None = None
    formula: Formula | None = None
    summed_from: int | None = None
    level: float = 0.0

    @property
    def further_rows(self) -> int:
        """A sum is carried after the state and the parameters. If it begins late, so is a count of the samples."""
        return 0 if self.summed_from is None else 1 + (self.summed_from > 0)

    @classmethod
    def of(cls, regions: Sequence[Region], formula: Formula | None = None) -> Tested:
        members = [region if len(region.h) else Halfspaces(np.zeros((1, region.dim)), [1.0]) for region in regions]
        H, h = np.vstack([region.H for region in members]), np.concatenate([region.h for region in members])
        return cls(H, h, [0, *itertools.accumulate(len(region.h) for region in members)], None, formula)


def _draws(loop: Loop) -> Draws:
    parts = [zonotope_around(source) for source in loop.draws.values()]
    centres = np.concatenate([[], *(centre for centre, _, _ in parts)])
    generators = block_diagonal([generators for _, generators, _ in parts])
    return Draws(centres[None], generators, np.vstack([np.empty((0, 2)), *(ends for _, _, ends in parts)]))


def _slacks(tested: Tested, observed: Node) -> Node:
    plain = affine([(-tested.H, observed)], tested.h)
    return plain if tested.scales is None else affine([(np.diag(tested.scales), plain)], np.zeros(plain.size))


def _summed(slack: Node, first: int, so_far: Node, count: Node | None = None) -> list[Node]:
    """The next values of the `Tested.further_rows`. Before the step ``first``, the slack need not be defined."""
    if count is None:
        return [affine([(None, so_far), (None, slack)], np.zeros(1))]
    has_begun = applied(NONNEGATIVE, affine([(None, count)], np.array([0.5 - first])))
    term = applied(SELECT, has_begun, slack, affine([], np.zeros(1)))
    return [*_summed(term, 0, so_far), affine([(None, count)], np.ones(1))]


def write_step(writer: Any, loop: Loop, tested: Tested | None) -> tuple[int, float]:
    """Give the stages of one sample to ``writer.add_stage``. Returns the number of rows that flow, and for how long."""
    graph, following = loop.step, loop.step.outputs["next"]
    fixed = [graph.inputs["parameters"]] if loop.parameters is not None else []
    further = [port(1) for _ in range(tested.further_rows if tested else 0)]
    rows, draws = [graph.inputs["state"], *fixed, *further], [graph.inputs[name] for name in loop.draws]
    sums: list[Node] = []
    if tested is not None and tested.summed_from is not None:
        sums = _summed(_slacks(tested, graph.outputs["observed"]), tested.summed_from, *further)
        fixed += sums  # like the parameters, they are held through a flow

    def slacks(observer: Graph) -> list[Node]:
        if tested is None or "observed" not in observer.outputs:
            return []
        slack = sums[0] if sums else _slacks(tested, observer.outputs["observed"])
        if tested.level and tested.formula is None:  # a formula's job takes it off the robustness
            slack = affine([(None, slack)], np.full(slack.size, -tested.level))
        return [slack]

    # A recurrent network's commands share their errors with its next state, which merging them would forget.
    merged = None if loop.is_recurrent else graph.outputs["commands"]
    flow = next((node for node in graph.nodes if node.operation is FLOW), None)
    if flow is None:
        writer.add_stage(stage.STEP, rows, draws, [following, *fixed], slacks(graph), merged)
        return 0, 1.0
    after = {flow}
    for node in graph.nodes:
        if after.intersection(node.operands):
            after.add(node)
    read = [operand for node in graph.nodes if node in after - {flow} for operand in node.operands]
    disturbance = graph.inputs.get("disturbance")
    kept = [node for node in dict.fromkeys((*read, *fixed)) if node not in after and node is not disturbance]
    rates, dt = flow.parameter
    writer.add_stage(stage.STEP, rows, draws, [*flow.operands, *kept], slacks(graph), merged)
    flowing = [*rates.inputs.values(), *(port(node.size) for node in kept)]
    writer.add_stage(stage.RATES, flowing, [], [rates.outputs["rates"]])
    writer.add_stage(stage.WATCH, flowing, [], [], slacks(rates))
    unread = [port(node.size) if node in kept else node for node in draws]
    held = [port(node.size) for node in flow.operands[1:]]
    writer.add_stage(stage.FINISH, [flow, *held, *kept], unread, [following, *fixed])
    return flow.size, dt


class Member(NamedTuple):
    """The job of one part of the initial set. Its factors are those of the ``start``, and then the parameters."""

    job: EnclosingJob
    start: Start

    def runs(self, factors: Array) -> tuple[Array, Array]:
        """The initial states and the parameters at some factors, one a column."""
        count = self.start.generators.shape[1]
        return self.start.centre[:, None] + self.start.generators @ factors[:count], factors[count:]


def parameter_ranges(loop: Loop) -> Array:
    """The lower ends of the unknown parameters, and their upper ends."""
    box = None if loop.parameters is None else box_of(loop.parameters)
    return np.empty((2, 0)) if box is None else np.array([box.lower, box.upper])


def members_of_loop(
    loop: Loop, question: Question, tested: Tested | None = None, resources: Resources | None = None
) -> list[Member]:
    members: list[Member] = []
    draws, rest, ranges = _draws(loop), loop.rest_of_start, parameter_ranges(loop)
    for start in starts_of(loop.initial, resources):
        if resources is not None and members:
            resources.check_time()
        y, p = port(start.generators.shape[1]), port(ranges.shape[1])
        generators = np.vstack([start.generators, np.zeros((len(rest), y.size))])
        state = affine([(generators, y)], np.append(start.centre, rest))
        if loop.coupling is not None:
            added = np.pad(loop.coupling, ((loop.states, 0), (0, 0)))
            on_state = np.eye(state.size) + np.pad(added[:, : loop.states], ((0, 0), (0, len(rest))))
            on_parameters = [(added[:, loop.states :], p)] if p.size else []
            state = affine([(on_state, state), *on_parameters], np.zeros(state.size))
        writer, tape = _taped(loop, y, p, state, tested)
        rows = np.hstack([start.rows, np.zeros((len(start.rows), p.size))])
        parts = writer, tape, np.hstack([start.box, ranges]), rows, start.sides, draws, question
        job = FormulaJob(tested.formula, tested.level, *parts) if tested and tested.formula else EnclosingJob(*parts)
        members.append(Member(job, start))
    return members


def job_of_zone(loop: Loop, zone: Zone, ranges: Array, question: Question, tested: Tested | None) -> EnclosingJob:
    """Its factors are the zone's, and then the parameters within their ``ranges``."""
    y, p = port(len(zone.centre)), port(ranges.shape[1])
    state = affine([(zone.generators, y), (zone.coupling, p)] if p.size else [(zone.generators, y)], zone.centre)
    box = np.hstack([np.outer([-1, 1], np.ones(y.size)), ranges])
    no_rows = np.empty((0, box.shape[1])), np.empty(0)
    return EnclosingJob(*_taped(loop, y, p, state, tested), box, *no_rows, _draws(loop), question)


def targets_of(zones: Sequence[Zone], ranges: Array, angles: tuple[int, ...], earliest: int = 0) -> Targets:
    centres = np.pad([zone.centre for zone in zones], ((0, 0), (0, ranges.shape[1])))
    return Targets(centres, np.array([zone.normals(ranges) for zone in zones]), angles, earliest)


def _taped(loop: Loop, y: Node, p: Node, first_state: Node, tested: Tested | None) -> tuple[TapeWriter, Tape]:
    writer = TapeWriter()
    zeros = [affine([], np.zeros(1)) for _ in range(tested.further_rows if tested else 0)]
    writer.add_stage(stage.START, [y, p], [], [first_state, p, *zeros])
    flowing, dt = write_step(writer, loop, tested)
    return writer, writer.tape([0] if tested is None else tested.members, flowing, dt)
