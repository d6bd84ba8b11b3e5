"""Follow cells through the loop, and say which of them do their duty."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from . import flow
from .arrays import Set
from .arrival import Targets
from .claims import Flow, Requirement, System
from .elementary import Array
from .forms import Arithmetic, Form, Map, joined
from .formulas import Signs
from .graphs import Cases, Evaluation
from .slabs import Slab, anywhere_in
from .states import State
from .stepping import Progress, stepped
from .zones import Box, Zone

MOST_FLOW_STEPS, _MOST_HALVINGS = 2**20, 10
_BATCH_NUMBERS = 2**21
_FEWEST_SHARES, _MOST_SHARES = 16, 128  # the steps among which the symbols are shared out to merged values
_LOOKS = 16  # at a formula on the way, so that a cell that has settled it is not followed further
_SUM = Map(np.ones((1, 2)), np.zeros(1))


class Cell(NamedTuple):
    """A box of the start's values and the parameters; what it assumes, as (step, node, entry, ±1); and its effort.

    It is only the ``slab`` of that box, if it has one. Its ``fineness`` is for all periods, or for each.
    With ``steps`` it must do its duty by that step. It may arrive in the ranked boxes below its ``rank``.
    """

    lower: Array
    upper: Array
    cases: tuple[tuple[int, int, int, int], ...]
    fineness: int | tuple[int, ...]
    symbols: int
    steps: int | None = None
    rank: int = 0
    slab: Slab | None = None


class Duty(NamedTuple):
    """From ``start``, be ``inside`` or outside, ``once`` or throughout the window; or with ``end``, arrive in that box.

    With ``targets``, arrive in those, and be inside or outside until the step before, unless there are no slacks.
    For a formula, inside is true and outside false, and ``once`` has no meaning.
    ``points`` are the draws of a counterexample, by step and draw. The cells of an ``endless`` duty have their steps.
    With ``ends``, inside is that the one slack is between those; or if it ``is_summed``, its sum over the window.
    """

    system: System
    requirement: Requirement
    start: Set | Zone
    first: int
    last: int
    inside: bool
    once: bool
    end: Set | None = None
    points: Sequence[Sequence[Array]] | None = None
    targets: Targets | None = None
    endless: bool = False
    ends: tuple[float, float] | None = None
    is_summed: bool = False

    @property
    def root(self) -> Box:
        """The box that the cells are parts of."""
        return self.start.root if isinstance(self.start, Zone) else self.system.with_parameters(self.start)

    def is_watched(self, step: int) -> bool:
        return step >= self.first and self.end is None and not self.requirement.converges

    def is_met(self, low: Array, high: Array) -> Array:
        if self.ends is not None:
            return ((low >= self.ends[0]) & (high <= self.ends[1])).all(axis=-1)
        groups = self.requirement.groups
        return ~(~(low >= 0) @ groups).all(axis=-1) if self.inside else ((high < 0) @ groups).all(axis=-1)


def proved(duty: Duty, cells: Sequence[Cell], on_step: Callable[[], Any]) -> Array:
    """Which cells do the duty. Those of one effort go together, the shortest first."""
    groups, results = defaultdict(list), np.zeros(len(cells), bool)
    for number, cell in sorted(enumerate(cells), key=lambda numbered: numbered[1].steps or 0):
        groups[cell.fineness, cell.symbols].append(number)
    np.empty(2**22 - 2**10)  # once so large a block is freed, glibc keeps smaller ones instead of mapping them anew
    for (_, symbols), numbers in groups.items():
        footprint = duty.requirement.sample.footprint + 4 * duty.system.size * symbols
        if duty.requirement.formula is not None:
            footprint += (duty.last + 1) * duty.requirement.sample.slack_count // 4
        for batch in np.array_split(numbers, min(math.ceil(len(numbers) * footprint / _BATCH_NUMBERS), len(numbers))):
            with np.errstate(all="ignore"):
                results[batch] = _Batch(duty, [cells[number] for number in batch], on_step).followed()
    return results


def _with_sum(found: Evaluation, is_added: bool) -> Evaluation:
    """With the sum so far, and perhaps this slack, as the last output and as the slack."""
    total = found.arithmetic.rows_of_state().part(slice(-1, None))
    if is_added:
        total = found.arithmetic.affine(joined([total, found.slacks]), _SUM)
    return found._replace(outputs=joined([found.outputs, total]), slacks=total)


class _Batch:
    """``open`` numbers the cells that are still followed. One that is neither open nor ``done`` has failed."""

    def __init__(self, duty: Duty, cells: list[Cell], on_step: Callable[[], Any]) -> None:
        self.duty, self.cells, self.on_step = duty, cells, on_step
        self.factors = int(np.sum(cells[0].lower < cells[0].upper))
        self.open, self.done = np.arange(len(cells)), np.zeros(len(cells), bool)
        self.lasts = np.array([duty.last if cell.steps is None else cell.steps for cell in cells])
        self.ranks = np.array([cell.rank for cell in cells], np.int64)
        self.new_symbols = 0
        self.guess: flow.Guess | None = None
        self.cases: dict[int, list[tuple[int, int, int, int]]] = defaultdict(list)
        for number, cell in enumerate(cells):
            on_step()
            for step, node, entry, side in cell.cases:
                self.cases[step].append((number, node, entry, side))

    def _start(self) -> State:
        start = self.duty.start
        boxes = [cell.slab.hull(cell.lower, cell.upper) if cell.slab else cell[:2] for cell in self.cells]
        lower, upper = np.array(boxes).transpose(1, 0, 2)
        none = lower[:, :0]
        arithmetic = Arithmetic(State(none, none[:, :, None], none, none, none))
        if isinstance(start, Zone):
            form, outside = start.points(arithmetic, lower, upper), np.zeros(len(lower), bool)
        else:
            values = anywhere_in(arithmetic, lower, upper, [cell.slab for cell in self.cells])
            form = self._first_states(start, arithmetic, values)
            outside = start.excludes(lower, upper) | (lower > upper).any(axis=1)
        if self.duty.is_summed:  # the sum so far is the state's last row
            form = joined([form, arithmetic.anywhere_in(*np.zeros((2, len(lower), 1)))])
        state = State(form.centre, form.terms.transpose(1, 2, 0), form.error, form.low, form.high)
        return self._settle(state, outside, form.defined)

    def _first_states(self, start: Set, arithmetic: Arithmetic, values: Form) -> Form:
        system, count = self.duty.system, len(start.lower)
        rest = np.tile(system.rest[: system.states - start.dim], (len(self.cells), 1))
        first = start.image_of(arithmetic, values.part(slice(count)))
        others = arithmetic.anywhere_in(rest, rest), values.part(slice(count, None))
        if system.coupling is not None and start.dim < system.states:
            return joined([first, arithmetic.affine(joined([first, others[1]]), system.coupling), others[1]])
        return joined([first, *others])

    def _settle(self, state: State, done: Array, alive: Array) -> State:
        """Close the cells that are done, and give up the others that are not alive."""
        self.done[self.open[done]] = True
        self.open = self.open[stay := alive & ~done]
        if stay.all():
            return state
        self.guess = self.guess and flow.Guess._make(values[stay] for values in self.guess)
        return state.chosen(stay)

    def _draws(self, step: int) -> Iterator[tuple[Set, Array, Array]]:
        for number, source in enumerate(self.duty.system.draws):
            box = (source.lower, source.upper) if self.duty.points is None else (self.duty.points[step][number],) * 2
            yield source, np.tile(box[0], (len(self.open), 1)), np.tile(box[1], (len(self.open), 1))

    def _assumed(self, step: int) -> Cases:
        sizes = self.duty.requirement.sample.sizes
        sides = {node: np.zeros((len(self.cells), sizes[node]), int) for _, node, _, _ in self.cases[step]}
        for number, node, entry, side in self.cases[step]:
            sides[node][number, entry] = side
        return {node: assumed[self.open] for node, assumed in sides.items()}

    def followed(self) -> Array:
        duty = self.duty
        if duty.requirement.formula is None:
            return self._followed(None)
        signs = Signs(duty.last + 1, duty.requirement.sample.slack_count, len(self.cells))
        return self._followed(signs) | self._is_settled(signs)

    def _is_settled(self, signs: Signs) -> Array:
        formula = self.duty.requirement.formula
        assert formula is not None
        return formula.is_shown(self.duty.inside, signs, range(1))[0]

    def _followed(self, signs: Signs | None) -> Array:
        duty, requirement, state = self.duty, self.duty.requirement, self._start()
        unmerged = self.cells[0].symbols // min(max(duty.last, _FEWEST_SHARES), _MOST_SHARES)
        for step in range(duty.last + 1):
            self.on_step()
            if duty.targets is not None and len(self.open):
                state = self._arrived(duty.targets, state, step)
            if not len(self.open):
                break
            found = requirement.sample.evaluate(state, list(self._draws(step)), self._assumed(step), unmerged)
            watching, ending = duty.is_watched(step), step >= self.lasts[self.open]
            if duty.is_summed:
                found, watching = _with_sum(found, watching), step == duty.last
            done, alive = found.contradicted, found.outputs.defined
            if watching and signs is not None:
                slacks = found.arithmetic.tight(found.slacks)
                signs.note(step, self.open[slacks.defined], slacks.low[slacks.defined], slacks.high[slacks.defined])
                alive = alive & slacks.defined
                if (step + 1) % max(duty.last // _LOOKS, 4) == 0:
                    done = done | self._is_settled(signs)[self.open]
            elif watching:
                slacks = found.arithmetic.tight(found.slacks)
                met = slacks.defined & duty.is_met(slacks.low, slacks.high)
                done = done | (met & (duty.once or ending))
                alive = alive & (slacks.defined if duty.once else met)
            if step == duty.last and duty.end is not None:
                rows = found.arithmetic.rows_of_state()
                lower, upper = duty.system.with_parameters(duty.end)
                within = (lower <= rows.low) & (rows.high <= upper)
                done = done | (rows.defined & within.all(axis=1))
            state = self._settle(found.arithmetic.as_state(found.outputs), done, alive & ~ending)
            state = self._reduced(state)
            if requirement.flow is not None and len(self.open):
                state = self._flowed(requirement.flow, state, step, watching)
        return self.done

    def _arrived(self, targets: Targets, state: State, step: int) -> State:
        """A cell that has not arrived by its last step fails here, before its slacks could close it."""
        arrived = np.zeros(len(self.open), bool)
        if step >= targets.earliest:
            arrived = targets.are_reached(state, self.ranks[self.open])
        return self._settle(state, arrived, step < self.lasts[self.open])

    def _reduced(self, state: State) -> State:
        """Seldom, for each reduction wraps the last. When depends on no other cell, so nor does a cell's outcome."""
        keep, self.new_symbols = self.cells[0].symbols, self.new_symbols + state.box.shape[1]
        if self.new_symbols < keep or not len(self.open):
            return state.without_box()
        self.new_symbols = 0
        return state.without_box().reduced(keep, self.factors)

    def _tested(self, state: State, step: flow.Step) -> tuple[Array, Array]:
        """Which cells are still alive after a step of the flow, and which have done their duty in it."""
        duty, plant = self.duty, self.duty.requirement.flow
        assert plant is not None and plant.watch is not None
        parts, instants, defined = flow.watched(plant.watch, state, step)
        alive = step.valid & defined & (duty.once or duty.is_met(*parts).all(axis=0))
        return alive, alive & (duty.once and duty.is_met(*instants).any(axis=0))

    def _flowed(self, plant: Flow, state: State, step: int, watching: bool) -> State:
        fineness, duty = self.cells[0].fineness, self.duty
        count = 2 ** (fineness[step] if isinstance(fineness, tuple) else fineness)
        halvings = min((MOST_FLOW_STEPS // (max(duty.last, 1) * count)).bit_length() - 1, _MOST_HALVINGS)
        halvings = 0 if plant.is_plain else max(halvings, 0)
        guess, alive = self.guess or flow.linearised(plant.rates, state)[1], np.ones(len(self.open), bool)
        now, test = Progress(state, guess, alive, ~alive), self._tested if watching and plant.watch else None
        for number in range(1, count + 1):
            now = stepped(plant, now, plant.dt / count, halvings, test, self.on_step)
            if not now.alive.any():
                break
            if number < count and number % min(max(count // 4, 1), 4) == 0:
                now = now._replace(state=self._reduced(now.state))
        state, self.guess, alive, done = now
        found = plant.finish.evaluate(state, list(self._draws(step)), {})
        found = _with_sum(found, False) if duty.is_summed else found
        state = self._settle(found.arithmetic.as_state(found.outputs), done, alive & found.outputs.defined)
        return self._reduced(state)
