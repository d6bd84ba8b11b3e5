"""Give each command one symbol in place of the network's, so that many parallel generators are never boxed later.

That forgets which errors the commands share. So where the effort allows, the most oblique symbols are kept apart.
"""

from __future__ import annotations

from typing import Any

from ..arrays import LANES
from ..lanes import absolute_dot, clear, inlined, kernel, load, padded, set_scaled, store
from ..vectors import where
from . import slots
from .memory import REDUCTION_BLAME, Memory
from .rounded import TINY
from .slots import begin, finish, form_at, has_fault, inherit
from .tape import Tape

_REGAINED = 1 / 2  # of its obliqueness, about, when a symbol is kept apart


@inlined
def _most_oblique(memory: Memory) -> int:
    best = memory.counts.rows
    for column in range(memory.counts.rows, memory.counts.local):
        best = column if memory.obliqueness[column] > memory.obliqueness[best] else best
    return best


@kernel
def _choose(tape: Tape, memory: Memory, instruction: Any) -> float:
    """Set the ``obliqueness`` to -1 for the symbols that are kept. Returns the share of a gap that twice as many save.

    A symbol's obliqueness is its share in the gaps of all commands but the one in which that is largest.
    """
    width, largest, scores = padded(memory.counts.local), memory.users, memory.obliqueness
    clear(scores, width)
    if instruction.size == 1:
        return 0.0
    clear(largest, width)
    for index in range(instruction.size):
        source = memory.slots[tape.sources[instruction.first + index]]
        form, used = form_at(memory, source), 0 if has_fault(source) else source.width
        unit = 1 / (absolute_dot(form, memory.is_symbol, used) + abs(source.gap) + TINY)
        for start in range(0, used, LANES):
            shares = unit * abs(load(form, start)) * load(memory.is_symbol, start)
            store(scores, start, load(scores, start) + min(shares, load(largest, start)))
            store(largest, start, max(shares, load(largest, start)))
    for _ in range(memory.options.unmerged - instruction.size):
        column = _most_oblique(memory)
        if not scores[column] > 0:
            break
        scores[column] = -1.0
    left = 0.0
    for column in range(width):
        left += max(scores[column], 0.0)
    next_ones = max(scores[_most_oblique(memory)], 0.0) * max(memory.options.unmerged, 1) / 2
    return _REGAINED * min(left, next_ones) / instruction.size


@kernel
def merge(tape: Tape, memory: Memory, instruction: Any) -> None:
    """The new symbols get the columns that were kept for them, the first ones, so that later forms can be narrow."""
    rows, local, blame = memory.counts.rows, memory.counts.local, memory.slot_blame
    few = local - rows <= 2 * instruction.size
    lost = 0.0 if few else _choose(tape, memory, instruction)
    keeps_any = instruction.size > 1 and memory.options.unmerged > instruction.size
    memory.counts.local = memory.counts.kept
    for index in range(instruction.size):
        source, target = memory.slots[tape.sources[instruction.first + index]], memory.slots[instruction.target + index]
        if few or has_fault(source) or source.size == 0:
            slots.copy_slot(target, source)
            continue
        begin(memory, target, source.width)
        inherit(target, source)
        target.gap, target.symbol, form = source.gap, source.symbol, form_at(memory, target)
        for start in range(0, source.width, LANES):  # first it is the part that is merged
            is_merged = where(load(memory.obliqueness, start) < 0, 0.0, load(memory.is_symbol, start))
            store(form, start, is_merged * load(form_at(memory, source), start))
        clear(blame, memory.blame_width)
        gap = slots.add_local_blame(memory, target, blame)
        for start in range(0, source.width, LANES):
            store(form, start, load(form_at(memory, source), start) - load(form, start))
        target.centre, target.error, target.gap = source.centre, source.error, 0.0
        target.width = source.width if keeps_any else min(source.width, padded(rows))
        set_scaled(blame, (1 - lost) / (gap + TINY), blame, memory.blame_width)
        blame[memory.factors + REDUCTION_BLAME] += lost
        slots.add_gap(memory, target, gap)
        finish(memory, target, source.low, source.high)
    memory.counts.local = local
