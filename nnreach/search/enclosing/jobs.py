"""Run cells of a loop, and divide those that are not proved by what is most to blame."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ... import tolerances
from ...validate import Array
from .. import clock
from ..scheduler import Slice
from .cells import MOST_FINENESS, MOST_SYMBOLS, Cell, Diagnosis, Lessons, remedied
from .memory import BUCKETS, MINOR, TIME_BLAME, Memory, new_memory
from .pace import LEAST_PACED, mean_roughness
from .precedents import Precedents
from .run import run_cell
from .statuses import Fault, Manner, Status
from .tape import Tape, TapeWriter
from .targets import Targets

_FINEST = 20  # a point's flow may take 2^20 steps a period, which is what stiffness can ask for
_HASTY_DEPTH, _EAGER_SPLITS = 40, 32
_SPARE_STEPS = 10  # for a checker, whose enclosures are not quite the same
_IDLE = 1 / 64  # of a factor's blame
_FEWEST_SHARES, _MOST_SHARES = 16, 128  # the steps among which a cell's symbols are shared out to the commands
_DEAR = 1 / 3  # of the horizon: a cell that fails sooner is cheap to try
_THINNEST = 2.0**-44  # of the initial set's width
_STUCK, _FRUITLESS_PROBES = (Status.UNDEFINED, Status.NO_FLOW), 2


class Draws(NamedTuple):
    """What is drawn at each step is ``centres`` plus ``generators`` times new symbols, and within ``limits``."""

    centres: Array  # one row, or a row for each step
    generators: Array
    limits: Array


class Question(NamedTuple):
    first: int
    last: int
    once: bool = False
    avoids: bool = False


class Failure(NamedTuple):
    """Why a cell cannot be proved: the kernel's status, the step, and the instruction that may be undefined."""

    cell: Cell
    status: Status
    step: int
    undefined: int | None

    @classmethod
    def of(cls, cell: Cell, status: Status, memory: Memory) -> Failure:
        counts = memory.counts
        undefined = int(counts.origin) if counts.fault == Fault.UNDEFINED.value else None
        return cls(cell, status, int(counts.step), undefined)


class Found(NamedTuple):
    margin: float
    suspects: list[Array]  # factors that seem to violate the requirement
    failures: list[Failure]
    last_open: Failure | None
    proved: list[Cell]  # with the effort that each took
    work: int = 0


class Shortcut(NamedTuple):
    """Runs that are in the ``targets`` at their earliest step meet the rest of the requirement, by that ``margin``."""

    targets: Targets
    margin: float


class Trace(NamedTuple):
    """Bounds by step, on the sample and then on each bucket of the period; infinite from where the enclosure fails."""

    lows: Array
    highs: Array
    zonotopes: Array | None


def _aimed(memory: Memory, targets: Targets) -> Memory:
    zones, faces, _ = targets.normals.shape
    memory.is_angle[list(targets.angles)], memory.options.earliest = 1, targets.earliest
    centres, normals, domain = (np.array(a, float).ravel() for a in (targets.centres, targets.normals, targets.domain))
    memory = memory._replace(zones=zones, zone_faces=faces, zone_centres=centres, zone_normals=normals, domain=domain)
    return memory._replace(node_count=len(targets.nodes), nodes=np.require(targets.nodes, None, ["C", "W", "A"]))


def _state_of(memory: Memory) -> tuple[Array, Array]:
    rows, columns = memory.counts.rows, memory.counts.columns
    generators = memory.generators[: rows * memory.stride].reshape(rows, -1)[:, :columns]
    return generators[:, : memory.factors], np.abs(generators).sum(axis=1) + memory.box[:rows]


class EnclosingJob:
    """The cells of one convex set of factors: a box, within ``rows @ factors <= sides``."""

    pass_work = math.inf  # one cell can take long, so it runs on a thread that can be told to stop
    targets: Targets | None = None
    shortcut: Shortcut | None = None

    def __init__(
        self, writer: TapeWriter, tape: Tape, box: Array, rows: Array, sides: Array, draws: Draws, question: Question
    ) -> None:
        self.writer, self.tape, self.rows, self.sides = writer, tape, rows, sides
        self.draws, self.question, self.factors = draws, question, box.shape[1]
        self.precedents = Precedents()
        self.roots = [Cell(box[0], box[1], min(32 + 6 * writer.rows, MOST_SYMBOLS))]
        self._thinnest = np.maximum(_THINNEST * (box[1] - box[0]), 4 * np.spacing(np.abs(box).max(axis=0, initial=0)))

    def varied(self, **changes: Any) -> EnclosingJob:
        """The same tape with another ``question``, other ``draws`` or other ``targets``."""
        job = copy.copy(self)
        vars(job).update(changes, precedents=Precedents())
        return job

    def prepare(self) -> None:
        clock.load(run_cell, lambda: (self.tape, self.memory()))

    def memory(self, stop: Any = None, draws: Draws | None = None, symbols: int = MOST_SYMBOLS) -> Memory:
        centres, generators, limits = (np.ascontiguousarray(array, float) for array in draws or self.draws)
        flag = np.zeros(1, np.int64) if stop is None else stop
        memory = new_memory(self.writer, self.factors, symbols, generators.shape[1], flag)
        options = memory.options
        options.first, options.last, options.once, options.avoids = self.question
        options.draw_stride = centres.shape[1] if len(centres) > 1 else 0
        options.draw_symbols = generators.shape[1]
        forced = np.zeros((self.question.last + 1) * self.tape.switches, np.uint8)
        centres, generators, limits = centres.flatten(), generators.flatten(), limits.flatten()
        drawn: dict[str, Any] = {"draw_centres": centres, "draw_generators": generators, "draw_limits": limits}
        memory = memory._replace(forced=forced, steps_taken=np.zeros(self.question.last + 1, np.int64), **drawn)
        return memory if self.targets is None else _aimed(memory, self.targets)

    def _manner_of_proof(self, cell: Cell) -> Manner:
        if cell.patient or cell.depth - len(cell.cases) > _HASTY_DEPTH or cell.lessons.is_stalled:
            return Manner.PATIENT
        # Where one switch had to be split the next will too, most likely; but now and then try enclosing both sides,
        # and always where draws can take either side from anywhere.
        return Manner.EAGER if len(cell.cases) % _EAGER_SPLITS and not self.draws.generators.size else Manner.HASTY

    def examine(self, memory: Memory, cell: Cell, proving: bool) -> Status:
        memory.lower[: self.factors], memory.upper[: self.factors] = cell.ends
        options = memory.options
        options.slab_axis = -1 if cell.slab is None else cell.slab.axis
        if cell.slab is not None:
            memory.slab_slopes[: self.factors] = cell.slab.slopes
            memory.slab_limits[:2] = cell.lower[cell.slab.axis], cell.upper[cell.slab.axis]
        is_paced = cell.fineness >= LEAST_PACED and not options.recorded and not self.question.once
        memory.results.usual_roughness = cell.roughness if is_paced else 0.0
        options.unmerged = cell.symbols // min(max(self.question.last, _FEWEST_SHARES), _MOST_SHARES)
        options.manner = (self._manner_of_proof(cell) if proving else Manner.TRACE).value
        options.fineness, options.finest, options.symbols = cell.fineness, cell.finest, cell.symbols
        options.last, options.rank = min(cell.steps or self.question.last, self.question.last), cell.rank
        for key, side in cell.cases:
            memory.forced[key] = side
        status: Status = run_cell(self.tape, memory)
        for key, _ in cell.cases:
            memory.forced[key] = 0
        return status

    def until(self, targets: Targets, memory: Memory, cell: Cell) -> Status:
        """Prove that a cell meets the requirement before the targets' earliest step, and is then in them."""
        return self.examine(_aimed(memory, targets), replace(cell, steps=targets.earliest), proving=True)

    def _attempt(self, memory: Memory, cell: Cell) -> Status:
        """Prove a cell by the shortcut. One that only misses that is run to the end."""
        if self.shortcut is not None:
            status = self.until(self.shortcut.targets, memory, cell)
            if status == Status.FINISHED:
                memory.results.lower = min(memory.results.lower, self.shortcut.margin)
            if status == Status.FINISHED or memory.counts.step < self.shortcut.targets.earliest:
                return status
        return self.examine(memory, cell, proving=True)

    def point(self, factors: Array, fineness: int) -> Cell:
        return Cell(factors, factors, self.roots[0].symbols, fineness, _FINEST)

    def trace(
        self,
        cell: Cell,
        rows: int,
        stop: Any = None,
        zonotopes: bool = False,
        hasty: bool = False,
        draws: Draws | None = None,
    ) -> tuple[Status, Memory, Trace]:
        """Run a cell to the end, or if ``hasty`` until it blows up, and record its first ``rows``."""
        steps, memory = self.question.last + 1, self.memory(stop, draws, cell.symbols)
        lows, highs = (np.full((steps, 1 + BUCKETS, rows), sign * np.inf) for sign in (1, -1))
        shapes = np.zeros((steps, rows if zonotopes else 0, 2 + memory.stride))
        kept = shapes.shape[1]
        memory = memory._replace(lows=lows.ravel(), highs=highs.ravel(), zonotopes=shapes.ravel(), zonotope_rows=kept)
        memory.options.recorded = rows
        status = self.examine(memory, cell, proving=hasty and not self.tape.switches)
        if status != Status.FINISHED:
            step = memory.counts.step
            first = step * (1 + BUCKETS) + np.isfinite(lows[step, 0]).all()
            lows.reshape(-1, rows)[first:], highs.reshape(-1, rows)[first:] = -np.inf, np.inf
        used = 3 + self.factors + cell.symbols + self.writer.rows
        if not self.tape.flowing:
            lows, highs = lows[:, :1].copy(), highs[:, :1].copy()
        return status, memory, Trace(lows, highs, shapes[:, :, :used].copy() if zonotopes else None)

    def restricted(self, cell: Cell) -> Cell | None:
        """The cell narrowed to the rows and to its slab, or None where it is outside them."""
        rows, sides = self.rows, self.sides
        if (slab := cell.slab) is not None:
            rows, sides = np.vstack([rows, slab.normal, -slab.normal]), np.append(sides, [slab.high, -slab.low])
        if not len(sides):
            return cell
        least = np.minimum(rows * cell.lower, rows * cell.upper)
        sizes = np.abs(rows) @ np.maximum(np.abs(cell.lower), np.abs(cell.upper)) + np.abs(sides)
        room = (sides - least.sum(axis=1) + tolerances.CANCELLATION * self.factors * sizes)[:, None]
        if np.any(room < 0):
            return None
        with np.errstate(divide="ignore", invalid="ignore"):
            reach = room / np.abs(rows)
        upper = np.minimum(cell.upper, np.where(rows > 0, cell.lower + reach, np.inf).min(axis=0))
        lower = np.maximum(cell.lower, np.where(rows < 0, cell.upper - reach, -np.inf).max(axis=0))
        return None if np.any(lower > upper) else replace(cell, lower=lower, upper=upper)

    def as_proved(self, memory: Memory, cell: Cell) -> Cell:
        """The cell that was just examined, with the fineness that its flow took on average, and steps to spare."""
        if cell.schedule or cell.lessons.slab_trial:
            cell = replace(cell, schedule=(), lessons=cell.lessons._replace(slab_trial=None))
        if cell.steps is not None:
            cell = replace(cell, steps=min(3 * int(memory.counts.step) // 2 + _SPARE_STEPS, self.question.last))
        if memory.results.usual_roughness > 0 and memory.counts.step == self.question.last:
            taken = memory.steps_taken[: self.question.last]
            return replace(cell, schedule=tuple(np.ceil(np.log2(np.maximum(0.75 * taken, 1))).astype(int).tolist()))
        usual = math.floor(math.log2(max(memory.counts.steps / max(memory.counts.step, 1), 1)) + 0.5)
        return replace(cell, fineness=max(cell.fineness, usual) if self.tape.flowing else 0)

    def narrowed(self, memory: Memory, cell: Cell) -> Cell:
        return cell.with_ends(memory.lower[: self.factors].copy(), memory.upper[: self.factors].copy())

    def divided(self, memory: Memory, cell: Cell, freely: bool = False) -> list[Cell]:
        """What takes the place of a cell that is too loose, with the most suspect last; nothing where nothing helps.

        Only ``freely`` may that be slabs, or have paced steps.
        """
        cell = self.narrowed(memory, cell)
        if memory.options.recorded:  # a trace has no headway by which to judge a remedy
            cell = replace(cell, lessons=Lessons())
        if freely and self.tape.flowing:
            cell = replace(cell, roughness=mean_roughness(memory))
        return remedied(cell, self._diagnosis(memory, cell, freely))

    def _diagnosis(self, memory: Memory, cell: Cell, freely: bool) -> Diagnosis:
        factors, results, counts, blame = self.factors, memory.results, memory.counts, memory.blame
        has_failed = bool(results.lower <= 0 and results.linear_slack > -math.inf)
        has_options = self.question.once or self.question.avoids or self.tape.member_count > 1
        is_fruitless = cell.lessons.fruitless % 2 and cell.lessons.fruitless > 1
        if has_failed and has_options and is_fruitless and memory.state_blame[:factors].any():
            # The row that came nearest may never be met, and what keeps the others from it is the state's width.
            blame = memory.state_blame
        blame = np.nan_to_num(blame[: factors + 3], posinf=1e300)
        widths = np.subtract(*cell.ends[::-1]) / self._thinnest
        scores = np.where(widths > 1, blame[:factors] if blame[:factors].any() else 1e-300 * widths, 0)
        time, switch, boxing = blame[factors:].tolist()
        is_idle = time < _IDLE * scores.max(initial=0) and 0 < memory.state_blame[factors + TIME_BLAME] < _IDLE / 4
        return Diagnosis(
            step=int(counts.step),
            deficit=-float(results.lower) if has_failed else math.inf,
            deepest=int(counts.deepest) if has_failed else 0,
            factors=scores,
            time=time if self.tape.flowing else 0.0,
            switch=switch,
            boxing=boxing,
            is_time_idle=is_idle,
            key=int(counts.pending) % MINOR - 1,
            widths=widths,
            corner=memory.corner,
            state=_state_of(memory) if freely and cell.depth >= cell.lessons.slab_depth else None,
        )

    def retried(self, memory: Memory, cell: Cell, status: Status) -> list[Cell]:
        """As `divided`, but where no division helps, the cell with more patience or with shorter steps of its flow."""
        if status == Status.NARROWED:
            return [self.narrowed(memory, cell)]
        following = self.divided(memory, cell)
        if status == Status.NO_FLOW and cell.finest < MOST_FINENESS + 2 and (cell.depth % 4 == 0 or not following):
            return [replace(cell, finest=cell.finest + 2)]
        return [replace(cell, patient=True)] if status == Status.BLOWN_UP and not following else following

    def cover(self, memory: Memory, cells: list[Cell], most_runs: int) -> list[Cell] | None:
        """Proved cells that make up the given ones, if so many runs find them. The rows are of no account."""
        waiting, proved = list(cells), []
        while waiting and most_runs > 0:
            cell, most_runs = waiting.pop(), most_runs - 1
            status = self.examine(memory, cell, proving=True)
            if status == Status.FINISHED:
                proved.append(self.as_proved(memory, cell))
            elif status != Status.EMPTY:
                following = [] if status == Status.STOPPED else self.retried(memory, cell, status)
                if not following:
                    return None
                waiting += following
        return None if waiting else proved

    def run(self, cells: list[Cell], deepest: float, budget: int, stop: Any = None) -> Slice:
        """Prove cells, and give up those from the depth ``deepest`` on."""
        memory, cells = self.memory(stop), list(cells)
        point_memory = cache(lambda: self.memory(stop, self.draws._replace(generators=self.draws.generators[:, :0])))
        found = Found(math.inf, [], [], None, [])
        while cells and memory.counts.work <= budget and not (found.suspects or found.failures):
            cell = self.restricted(cells.pop())
            if cell is not None and cell.depth < deepest and (halves := self.precedents.forestalled(cell)):
                cells += halves
                continue
            status = Status.EMPTY if cell is None else self._attempt(memory, cell)
            memory.counts.work += 50_000  # the way through Python
            if cell is None or status == Status.EMPTY:
                continue
            if status == Status.FINISHED:
                found = found._replace(margin=min(found.margin, memory.results.lower))
                found.proved.append(self.as_proved(memory, cell))
                self.precedents.after_proof(cell)
            elif status == Status.NARROWED:
                cells.append(self.narrowed(memory, cell))
            elif status == Status.STOPPED:
                cells.append(cell)
                break
            else:
                failure = Failure.of(cell, status, memory)
                following, failure = self._after_failure(memory, point_memory, failure, found.suspects)
                found = found._replace(last_open=failure)
                if failure.step > _DEAR * self.question.last:
                    following = self.precedents.after_failure(cell, following)
                if following and (cell.depth < deepest or memory.stop[0]):
                    cells += following
                else:
                    found.failures.append(failure)
        work = int(memory.counts.work)
        return Slice(found._replace(work=work), cells, work)

    def _after_failure(
        self, memory: Memory, point_memory: Callable[[], Memory], failure: Failure, suspects: list[Array]
    ) -> tuple[list[Cell], Failure]:
        """Try the worst-looking point of a cell where that may tell more, and divide the cell."""
        cell, status = failure.cell, failure.status
        following = self.divided(memory, cell, freely=True)
        if status == Status.BLOWN_UP and not following:
            return [replace(cell, patient=True)], failure
        looks_real = status == Status.FAILED and memory.results.linear_slack < 0
        is_sure = looks_real and (memory.results.upper < 0 or not self.factors) and not self.question.once
        is_stuck = status == Status.NO_FLOW and failure.step <= max(cell.lessons.best.step, 0)
        if is_sure or (looks_real and len(following) != 1 and cell.depth % 3 == 0):
            lean = np.sign(memory.corner[: self.factors])
        elif is_stuck or not following or (len(following) > 1 and cell.depth % 16 == 15):
            lean = np.zeros(self.factors)
        else:
            return following, failure
        point = cell.point(lean)
        probe = point_memory()
        probe.counts.work = 0
        at_point = self._probed(probe, point, failure)
        memory.counts.work += probe.counts.work
        is_whole = at_point == Status.FINISHED and probe.counts.step == self.question.last
        if (is_whole or not self.question.once) and probe.results.lower + probe.results.upper <= 0:
            suspects.append(point)
        hopeless = status in _STUCK and at_point == status and not probe.counts.pending
        if hopeless and np.all(self.rows @ point <= self.sides):
            return [], Failure.of(cell, status, probe)
        needed = int(probe.counts.deepest) + 2
        if status == Status.NO_FLOW and at_point != status and needed > cell.finest:
            return [replace(cell, finest=needed)], failure
        return following, failure

    def _probed(self, probe: Memory, point: Array, failure: Failure) -> Status:
        """Trace one point of a cell. Where it is stuck as the cell is, add effort while that takes it further."""
        single = replace(
            self.point(point, failure.cell.fineness), symbols=failure.cell.symbols, roughness=failure.cell.roughness
        )
        if failure.status == Status.NO_FLOW:  # all that matters is whether it gets through that step
            single = replace(single, steps=failure.step + 1)
        steps = [-1] * _FRUITLESS_PROBES
        while (status := self.examine(probe, single, proving=False)) == failure.status and status in _STUCK:
            steps.append(int(probe.counts.step))
            if steps[-1] <= steps[-1 - _FRUITLESS_PROBES]:
                break
            fineness, symbols = min(single.fineness + 2, MOST_FINENESS), min(2 * single.symbols, MOST_SYMBOLS)
            if (fineness, symbols) == (single.fineness, single.symbols):
                break
            single = replace(single, fineness=fineness, symbols=symbols, roughness=0.0)
        return status
