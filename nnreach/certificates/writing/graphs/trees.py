"""Grow the trees of a graph certificate. The search proposes leaves, and those that the checker fails are refined."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from ....errors import CertificateError
from ....graph.graph import Graph, Node, entries
from ....loop.loop import Loop
from ....loop.taping import Member, Tested, members_of_loop
from ....search.enclosing.jobs import MOST_SYMBOLS, Cell, EnclosingJob, Question
from ....search.enclosing.statuses import Status
from ....search.enclosing.stopping import stoppably
from ....search.enclosing.tape import JUMPS
from ....search.scheduler import Resources
from ....sets.geometry.polytopes import free_in
from ....sets.recipe import Recipe
from ....sets.regions import Intervals
from ....verification.requirement import logic_of, tested_regions
from ...checking.graphs import following as checked
from ...checking.graphs.arrays import Set
from ...checking.graphs.following import Duty, proved
from ...checking.graphs.slabs import Slab
from ...checking.graphs.trees import MOST_FINENESS, MOST_LEAVES, sides_of_slab
from ...checking.reading import MOST_DEPTH
from .statement import Statement

_ROUNDS, _BLAMING_ROUNDS = 12, 2  # after those, the checker lacks something that the search's blame does not show
_CUT_ROOM = 0.02  # of what a cut leaves, so that the checker too finds the rest empty
_LEAST_ROOM, _WORTH_CARVING = 1e-7, 0.3  # of the whole set's width, and of a cell's
_NEIGHBOURS = 200
_FEW = 24  # leaves, which cost the checker little more than one


@dataclass(eq=False)
class _Branch:
    cell: Cell
    node: dict[str, Any] = field(default_factory=dict)
    children: tuple[_Branch, ...] = ()
    slab: Slab | None = None  # as the checker will work it out from the nodes above

    def become_leaf(self, cell: Cell) -> None:
        self.cell, self.node = cell, {"fineness": cell.schedule or cell.fineness, "symbols": cell.symbols}
        if cell.steps is not None:
            self.node["steps"] = cell.steps


def axes_of(member: Member, source: Set) -> Any:
    """Which of the checker's values and parameters each of the search's factors is."""
    moves, count = member.start.generators != 0, len(source.lower)
    axes = np.flatnonzero(moves.any(axis=1)) if source.image is None else np.cumsum(moves.any(axis=0)) - 1
    return np.append(axes, range(count, count + member.job.factors - moves.shape[1])).astype(int)


def grown_tree(
    plain: Loop,
    stated: Statement,
    duty: Duty,
    start: Recipe | None,
    cover: list[Cell],
    resources: Resources,
    asked: tuple[Question, Tested] | None = None,
    most_leaves: int = MOST_LEAVES,
) -> list[dict[str, Any]]:
    """Of a duty over a finite window, from the ``start`` or else from a box.

    The search is ``asked`` what the statement says, unless that is given.
    """
    loop, tested = stated.loop, Tested.of(tested_regions(stated.requirement), logic_of(stated.requirement))
    question, source = Question(duty.first, duty.last, duty.once, not duty.inside), duty.start
    question, tested = asked or (question, tested)
    assert isinstance(source, Set)
    if duty.end is not None:
        loop = plain if duty.requirement.flow and duty.requirement.flow.watch else loop
        observed = {"observed": entries(loop.step.inputs["state"], 0, duty.end.dim)}
        loop = replace(loop, step=Graph(loop.step.inputs, loop.step.outputs | observed))
        tested, question = Tested.of([Intervals(duty.end.lower, duty.end.upper)]), Question(duty.last, duty.last)
    start = start or free_in(Intervals(source.lower, source.upper), "the box")
    (member,) = members_of_loop(replace(loop, initial=start), question, tested)
    axes = axes_of(member, source)
    root = replace(member.job.roots[0], lower=duty.root[0][axes], upper=duty.root[1][axes])
    grower = Grower(member.job, axes, duty, stated.numbers, resources)
    grower.most_leaves = most_leaves
    return grower.trees([(root, cover)])[0]


class Grower:
    """The trees of one duty. The job's factors are the checker's ``axes``, and ``numbers`` name its nodes."""

    most_leaves = MOST_LEAVES

    def __init__(self, job: EnclosingJob, axes: Any, duty: Duty, numbers: dict[Node, int], limit: Resources) -> None:
        self._job, self._axes, self._duty, self._resources, self._box = job, axes, duty, limit, duty.root
        self._widths = (self._box[1] - self._box[0])[self._axes]
        self._switches: dict[int, tuple[int | None, int]] = {}
        for index, (instruction, node) in enumerate(zip(job.tape.instructions, job.writer.nodes, strict=False)):
            if instruction["kind"] in JUMPS:
                entry = index - job.writer.nodes.index(node)
                self._switches[int(instruction["code"])] = numbers.get(node), entry
        job.prepare()

    def trees(self, covers: Sequence[tuple[Cell, list[Cell]]]) -> list[list[dict[str, Any]]]:
        """The tree of each of some cells, which come with the parts of them that the search has proved before."""
        roots, count = [_Branch(root) for root, _ in covers], 0
        waiting = [end for root, (_, cover) in zip(roots, covers, strict=True) for end in self._rebuilt(root, cover)]
        for round_ in range(_ROUNDS):
            leaves = stoppably(partial(self._searched, waiting), self._resources)
            self._resources.check_time()
            self._level(leaves)
            passed = proved(
                self._duty, [self._for_checker(leaf, leaf.node) for leaf in leaves], self._resources.check_time
            )
            failed = [leaf for leaf, is_proved in zip(leaves, passed, strict=True) if not is_proved]
            count += len(leaves)
            if not failed:
                return list(map(_preorder, roots))
            harder = round_ % 2 == 1 or len(leaves) < _FEW
            waiting = [branch for leaf in failed for branch in self._refined(leaf, harder, round_)]
            if count + len(waiting) > self.most_leaves + len(roots):
                break
        raise CertificateError("no proof was found that the checker's enclosures confirm")

    def _rebuilt(self, root: _Branch, cover: list[Cell]) -> list[_Branch]:
        """Halve the root as the search did. Returns the ends, with their nodes where they are cells of the cover."""
        cover = [cell for cell in cover if cell.is_box and cell.lower.shape == root.cell.lower.shape]
        lowers, uppers = np.array([cell.lower for cell in cover]), np.array([cell.upper for cell in cover])
        waiting, ends = [(root, np.arange(len(cover)))], []
        while waiting:
            branch, within = waiting.pop()
            lower, upper = branch.cell.lower, branch.cell.upper
            if len(within) > 1:
                middle = lower / 2 + upper / 2
                below, above = uppers[within] <= middle, lowers[within] >= middle
                for axis in np.flatnonzero((below != above).all(axis=0) & below.any(axis=0) & above.any(axis=0))[:1]:
                    halves = self._split(branch, int(axis), float(middle[axis]))
                    waiting += zip(halves, (within[below[:, axis]], within[above[:, axis]]), strict=True)
            elif len(within) and np.array_equal([lowers[within[0]], uppers[within[0]]], [lower, upper]):
                branch.become_leaf(cover[within[0]])
            if not branch.children:
                ends.append(branch)
        return ends

    def _searched(self, branches: list[_Branch], stop: Any) -> list[_Branch]:
        """Divide the branches until the search proves each, and return those leaves."""
        job, memory, waiting, leaves = self._job, self._job.memory(stop), list(branches), list[_Branch]()
        while waiting and not stop[0]:
            if (branch := waiting.pop()).node:
                leaves.append(branch)
                continue
            inside = job.restricted(branch.cell)
            status = Status.EMPTY if inside is None else job.examine(memory, inside, proving=True)
            carved = self._carved(branch, inside, _WORTH_CARVING) if inside is not None else []
            while inside is not None and status == Status.NARROWED and not carved:
                carved = self._carved(branch, inside := job.narrowed(memory, inside), 0)
                status = status if carved else job.examine(memory, inside, proving=True)
            if carved:
                waiting += carved
            elif status in (Status.FINISHED, Status.EMPTY):
                branch.become_leaf(job.as_proved(memory, branch.cell))
                leaves.append(branch)
            elif status == Status.NO_FLOW and branch.cell.finest < MOST_FINENESS and branch.cell.depth % 4 == 0:
                branch.cell = replace(branch.cell, finest=branch.cell.finest + 2)
                waiting.append(branch)
            elif status != Status.STOPPED:
                waiting += self._divided(branch, memory, status)
            if len(leaves) + len(waiting) > self.most_leaves + len(branches) or branch.cell.depth > MOST_DEPTH // 2:
                raise CertificateError("the proof is beyond the limits of a tree")
        return leaves

    def _carved(self, branch: _Branch, inside: Cell, least: float) -> list[_Branch]:
        """Split off the largest slice of a branch that is outside its polytope or against its cases."""
        cell, room = branch.cell, _CUT_ROOM * (inside.upper - inside.lower) + _LEAST_ROOM * self._widths
        ends = np.array([inside.lower - room, inside.upper + room])
        widths = np.where(cell.upper > cell.lower, cell.upper - cell.lower, np.inf)
        fractions = (ends - [cell.lower, cell.upper]) * [[1], [-1]] / widths
        if cell.slab is not None:
            fractions[:, cell.slab.axis] = 0
        if fractions.max(initial=0) <= least:
            return []
        side, axis = np.unravel_index(fractions.argmax(), fractions.shape)
        return self._split(branch, int(axis), float(ends[side, axis]))

    def _split(self, branch: _Branch, axis: int, at: float) -> list[_Branch]:
        branch.node = {"split": int(self._axes[axis]), "at": at}
        branch.children = tuple(_Branch(half, slab=branch.slab) for half in branch.cell.halves(axis, at))
        return list(branch.children)

    def _halved(self, branch: _Branch, halves: list[Cell]) -> list[_Branch]:
        """Into two cells that the search has made of it, in either order."""
        below, above = sorted(halves, key=lambda half: half.ends[0].tolist())
        axis = int(np.argmax(below.ends[1] != above.ends[1]))
        if below.slab is None or below.slab.axis != axis:
            branch.cell = replace(branch.cell, slab=below.slab, lessons=below.lessons)  # a trial may have ended
            return self._split(branch, axis, float(below.upper[axis]))
        slopes = np.zeros(len(self._box[0]))
        slopes[self._axes] = below.slab.slopes
        branch.node = {"slab": int(self._axes[axis]), "slopes": slopes.tolist(), "at": float(below.slab.high)}
        slabs = sides_of_slab(branch.node, self._for_checker(branch, {"fineness": 0, "symbols": 0}))
        branch.children = _Branch(below, slab=slabs[1]), _Branch(above, slab=slabs[0])
        return list(branch.children)

    def _divided(self, branch: _Branch, memory: Any, status: Status) -> list[_Branch]:
        cell, factors = branch.cell, self._job.factors
        memory.lower[:factors], memory.upper[:factors] = cell.ends  # a tree has no place for small cuts
        following = self._job.divided(memory, cell, freely=isinstance(self._duty.start, Set) and not self._duty.endless)
        if not following and (status != Status.BLOWN_UP or cell.patient):
            raise CertificateError("no proof by enclosures was found")
        if len(following) < 2:
            branch.cell = following[0] if following else replace(cell, patient=True)
            return [branch]
        if following[0].cases == cell.cases:
            return self._halved(branch, following)
        branch.node = {"case": list(self._case(*following[0].cases[-1])[:3])}
        branch.children = tuple(_Branch(side, slab=branch.slab) for side in following)
        return list(branch.children)

    def _refined(self, leaf: _Branch, harder: bool, round_: int) -> list[_Branch]:
        """Smaller cells, and if ``harder`` more effort, for a leaf that the search proves and the checker does not."""
        levelled = {key: value for key, value in leaf.node.items() if not isinstance(value, tuple)}
        cell, memory = replace(leaf.cell, **levelled), self._job.memory()
        self._job.examine(memory, cell, proving=False)
        fineness = cell.fineness + 1 if harder and self._job.tape.flowing else cell.fineness
        symbols = min(3 * cell.symbols // 2 if harder else cell.symbols, MOST_SYMBOLS)
        widths = np.subtract(*cell.ends[::-1]) / np.where(self._widths > 0, self._widths, 1)
        blame = np.nan_to_num(memory.blame[: self._job.factors]) if round_ < _BLAMING_ROUNDS else np.zeros(1)
        leaf.cell = replace(cell.with_fineness(min(fineness, MOST_FINENESS)), symbols=symbols)
        if cell.steps is not None:
            leaf.cell = replace(leaf.cell, steps=min(2 * cell.steps, self._job.question.last))
        if not widths.any():
            leaf.node = {}
            return [leaf]
        axis = int(np.argmax(blame * (widths > 0) + 1e-9 * (blame.sum() or 1) * widths))
        return self._halved(leaf, leaf.cell.halved(axis))

    @staticmethod
    def _level(leaves: list[_Branch]) -> None:
        """The checker takes leaves of one effort together, so a rare effort is raised to a common one.

        Leaves that have a fineness for each period share the largest effort with their neighbours in the tree.
        """
        paced = [leaf.node for leaf in leaves if not isinstance(leaf.node["fineness"], int)]
        for first in range(0, len(paced), _NEIGHBOURS):
            group = paced[first : first + _NEIGHBOURS]
            schedule = np.max([node["fineness"] for node in group], axis=0).clip(max=MOST_FINENESS)
            shared = {"fineness": tuple(schedule.tolist()), "symbols": max(node["symbols"] for node in group)}
            for node in group:
                node.update(shared)
        plain = [leaf for leaf in leaves if isinstance(leaf.node["fineness"], int)]
        for key in ("fineness", "symbols"):
            values, counts = np.unique([leaf.node[key] for leaf in plain], return_counts=True)
            common = np.append(values[counts > _FEW], values[-1:])
            for leaf in plain:
                leaf.node[key] = int(common[np.searchsorted(common, leaf.node[key])])

    def _case(self, key: int, side: int) -> tuple[int, int, int, int]:
        step, code = divmod(key, self._job.tape.switches)
        number, entry = self._switches[code]
        if number is None:
            raise CertificateError("a proof for all time and between the samples cannot split a switch")
        return step, number, entry, 2 * side - 3

    def _for_checker(self, leaf: _Branch, effort: dict[str, Any]) -> checked.Cell:
        lower, upper = self._box[0].copy(), self._box[1].copy()
        lower[self._axes], upper[self._axes] = leaf.cell.lower, leaf.cell.upper
        return checked.Cell(
            lower,
            upper,
            tuple(self._case(*case) for case in leaf.cell.cases),
            **effort,
            rank=leaf.cell.rank,
            slab=leaf.slab,
        )


def _preorder(root: _Branch) -> list[dict[str, Any]]:
    nodes, waiting = [], [root]
    while waiting:
        nodes.append((branch := waiting.pop()).node)
        waiting += reversed(branch.children)
    return nodes
