"""What the enclosing kernel keeps while it runs one cell.

The *state* is a zonotope with an interval beside it: each row is its centre, plus its generators times symbols in
[-1, 1], plus up to its ``box``. The first symbols are the cell's factors, and the next is the time within a flow step.

Within a stage, each slot is affine in the rows' distances from their centres and in that stage's *local* symbols. So a
layer costs by the number of rows, however many symbols the state has gathered.

A symbol's *blame* is a vector that says what has caused it: each factor, then the time step, a switch, and reduction.
"""

from __future__ import annotations

import sys
from functools import cache
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from ..arrays import LANES, TILE, Bytes, Floats, Integers, Records, aligned
from ..lanes import padded
from .tape import TapeWriter, record
from .targets import NODE

TIME_BLAME, SWITCH_BLAME, REDUCTION_BLAME = range(3)  # places after those of the factors
MOST_VISITS = 400  # of the nodes of a tree of cells; a state that meets more will be smaller soon
BUCKETS = 8  # into which a period is divided for figures
# Is added to the ``pending`` of a floor or a round. One step of a quantiser leaves no wider a gap than many do, and it
# would be split at every sample; so that waits until a proof has failed, and no other jump is open.
MINOR = 2**48

# The state has ``rows`` and ``columns``; the stage has ``local`` columns, and has ``used`` so much of the forms.
# ``pending`` is a switch that was not decided, as 1 + step x switches + its number. ``fault`` is a Fault, and
# ``origin`` the instruction at which a value may be undefined. ``deepest`` is the most halvings of a period,
# and ``steps`` counts those of the flow. Since the rates were last enclosed, ``jumps`` is set where a jump was left
# open, and ``steep`` where a root came near 0.
# ``pace`` is the fineness that the flow aims at just now, and ``ripples`` is set while the rates may make those.
# ``products`` are the multiply-adds in layers and in products with the generators.
# The merged commands get the local columns from ``kept`` on. The layer at hand has ``terms`` from the place
# ``first_term`` on, of which the first are ``row_terms``, and so many ``earlier`` symbols from the column
# ``first_earlier`` on. Its own symbols are the last ``named`` columns.
COUNTS = record(
    "rows columns local used step pending fault origin excluded deepest steps jumps steep work products "
    "kept terms first_term row_terms earlier first_earlier named pace ripples"
)
# A Question, a Manner, and the effort: a period has at least 2^fineness flow steps and at most 2^finest.
# An arrival counts from the step ``earliest`` on, in cells below the ``rank``.
# With ``keeps`` the watched slots are not tested: their bounds are kept, and the one that is ``blamed``, if any, is.
# ``slab_axis`` is -1 for a box. The commands may have so many ``unmerged`` symbols a step, with their own.
OPTIONS = record(
    "first last once avoids manner fineness finest symbols draw_stride draw_symbols recorded earliest rank "
    "keeps blamed slab_axis unmerged"
)
# Bounds on the requirement's slack, the time of the upper one, and the slack without the symbols. Then the roughness
# of the flow: its sum over the periods, its largest, and the mean of an earlier run.
RESULTS = record("", "lower upper time linear_slack roughness roughest usual_roughness")
# A slot's value is ``centre``, plus its form, plus ``gap`` times its ``symbol``, plus up to ``error``.
# ``size`` bounds the form and the gap, and ``low`` and ``high`` the whole. The last three integers are as in COUNTS.
SLOT = record("offset width symbol pending fault origin", "centre size gap error low high")

_padded = padded.py_func


def _with_fast_fields(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """NumPy's own records take several microseconds an attribute, which is more than a small cell's run."""

    def field(name: str) -> property:
        return property(itemgetter(name), lambda record, value: record.__setitem__(name, value))

    return np.dtype((type("Fields", (np.void,), {name: field(name) for name in dtype.names or ()}), dtype))


_SINGLE_RECORDS = {
    "counts": _with_fast_fields(COUNTS),
    "options": _with_fast_fields(OPTIONS),
    "results": _with_fast_fields(RESULTS),
}


class Memory(NamedTuple):
    """Matrices are flat, row after row. A vector has an entry for each row of the state, unless its size is given."""

    factors: int
    stride: int  # of the generators
    blame_width: int
    row_width: int
    most_local: int
    layer_width: int
    counts: Any  # one record each: COUNTS, OPTIONS and RESULTS
    options: Any
    results: Any
    stop: Integers  # (1): set from another thread to end the kernel
    # The cell, by factor.
    lower: Floats  # its ends, which cuts may narrow
    upper: Floats
    origin: Floats  # its centre and its radius at the start
    reach: Floats
    corner: Floats  # where the slack looks least
    slab_slopes: Floats
    slab_limits: Floats  # (2): the ends of the factor for which the slab stands
    # The state.
    centre: Floats
    box: Floats
    low: Floats
    high: Floats
    generators: Floats  # (rows, stride), zero beyond the last column up to a whole vector
    next_generators: Floats  # (rows, stride): the next state, while it is computed from this one
    next_box: Floats
    least_seen: Floats  # the range of each row so far, without its symbols
    most_seen: Floats
    # Blame, in vectors of blame_width.
    blame: Floats  # for the way in which the run ended
    symbol_blame: Floats  # by column of the generators
    state_blame: Floats  # of all those symbols together
    local_blame: Floats  # by local column
    box_blame: Floats  # by row
    gap_blame: Floats  # by row: of e, the gap of its rate
    slot_blame: Floats  # for the gap that the slot at hand gets
    comparison_blame: Floats  # for what blurs the operand of a switch
    rest_blame: Floats  # for what the factors do not give of a neuron
    is_factor: Floats  # 1 for the factors and the time
    boxed_blame: Floats  # of the symbols that reduction boxes
    # The stage.
    slots: Records  # of SLOT
    forms: Floats  # the identity, and then the slots' forms
    extent: Floats  # by local column: how large it gets
    is_symbol: Floats  # by local column
    is_ripple: Floats  # by local column
    users: Floats  # by local column: how many rows of the next state have it
    obliqueness: Floats  # by local column: what merging the symbol would lose
    projection: Floats  # (TILE, stride): a slot, or some neurons, in the state's symbols
    used_rows: Integers  # the rows that it has
    # A dense layer. Each list has only the sources that count for it; a place is where a source's weights are.
    on_centres: Floats  # the sources that are not 0
    on_errors: Floats
    on_places: Integers
    pairs: Integers  # for `multiply_tile`
    narrow_sources: Integers  # those with a narrower form: their index
    on_gaps: Floats  # those with a gap
    source_symbols: Integers  # its symbol, and the place
    # The layer at hand, by neuron.
    neuron_centres: Floats
    neuron_errors: Floats
    neuron_sizes: Floats
    neuron_loose: Floats
    neuron_lows: Floats
    neuron_highs: Floats
    neuron_slopes: Floats
    neuron_gaps: Floats
    neuron_radii: Floats
    neuron_blame: Floats
    lines: Floats  # (7, LANES): what `enclose` gives for some neurons, and what it takes
    named: Integers  # the neurons that have a symbol
    doubtful: Integers  # the neurons that an activation must look at
    marks: Records  # one SLOT, with the fault and the open switch of them all
    terms: Floats  # twice (most_local + TILE, layer_width), used in turn
    term_columns: Integers
    tile: Floats  # the terms of TILE neurons, or the weights of TILE outputs
    earlier_gaps: Floats  # of the layer before: each gap, and the place of its weights
    earlier_places: Integers
    # Reduction.
    units: Floats  # the reach of a row's symbols
    lengths: Floats  # (stride): each symbol's squared length, in those units
    boxed: Floats  # (rows, stride): the generators that are boxed, in those units
    boxed_reach: Floats
    covariance: Floats  # (rows, row_width)
    axes: Floats  # (rows, row_width)
    along_axis: Floats  # (stride): the boxed generators along one axis
    # A flow step, with the symbols of docs/enclosures.md. What is never written here must stay zero.
    rate: Floats  # c
    slopes: Floats  # A; as the next three, (row_width, row_width + LANES), with a constant after the state's columns
    term: Floats  # of the series
    next_term: Floats
    change: Floats  # the sum of the series
    gap: Floats  # e
    ripple: Floats
    rate_low: Floats  # an interval around f on the tube
    rate_high: Floats
    velocity: Floats  # v
    room: Floats  # r
    needed_room: Floats  # a bound on h |f - v|
    radius: Floats  # of the state at the step's start, and then 1 for the constant
    tube_radius: Floats  # a guess of the largest |d|
    shift: Floats  # d at the state's centre
    term_size: Floats  # a bound on the series' last term
    defect: Floats  # a bound on its first dropped term
    forcing: Floats  # h w
    rho: Floats  # a bound on the remainder
    next_rho: Floats
    bend: Floats  # how far a solution is from its chord
    speed: Floats  # in a stiff step: a bound on the rate
    squared: Floats  # the change over twice the time, as ``change``
    change_size: Floats
    drift: Floats  # what a step adds to the distance from the straight sweep
    next_drift: Floats
    next_room: Floats
    last_velocity: Floats  # guesses from the stiff step before
    last_room: Floats
    face_low: Floats  # bounds at the step's end, from the rates at the faces
    face_high: Floats
    saved_centre: Floats  # the state at the step's start, while the tube stands in its place
    saved_box: Floats
    saved_low: Floats
    saved_high: Floats
    # The requirement, by watched slot.
    tested_lows: Floats  # at the sample, or on the fraction of a flow step, that is being tested
    tested_highs: Floats
    start_lows: Floats  # at the ends of a flow step
    start_highs: Floats
    end_lows: Floats
    end_highs: Floats
    slack_bend: Floats  # how far it is from the chord between them
    time_loss: Floats  # what the step's length costs it
    # Arrival.
    distance: Floats  # of the state's centre from a zone's
    distance_size: Floats  # a bound on its terms, and on the state's radius
    hull_low: Floats  # a box around the state
    hull_high: Floats
    is_angle: Bytes
    waiting_nodes: Integers
    # For the caller to fill in.
    forced: Bytes = np.zeros(0, np.uint8)  # (steps + 1, switches): 1 or 2 where the cell takes a switch as off or on
    steps_taken: Integers = np.zeros(0, np.int64)  # (steps + 1): of the flow, in each period
    draw_centres: Floats = np.zeros(0)  # (steps + 1 or 1, draws)
    draw_generators: Floats = np.zeros(0)  # (draws, options.draw_symbols)
    draw_limits: Floats = np.zeros(0)  # (draws, 2)
    lows: Floats = np.zeros(0)  # (steps + 1, 1 + BUCKETS, recorded rows): at each sample, and then between samples
    highs: Floats = np.zeros(0)
    kept_lows: Floats = np.zeros(0)  # (steps + 1, watched slots): for a formula, at each sample
    kept_highs: Floats = np.zeros(0)
    zonotopes: Floats = np.zeros(0)  # (steps + 1, recorded rows, 2 + stride): centre, box and generators; or empty
    zonotope_rows: int = 0
    zones: int = 0  # these and the rest are the Targets; with no zone, nothing is to arrive
    zone_faces: int = 0
    zone_centres: Floats = np.zeros(0)
    zone_normals: Floats = np.zeros(0)
    node_count: int = 0
    nodes: Records = np.zeros(0, NODE)
    domain: Floats = np.zeros(0)


def new_memory(writer: TapeWriter, factors: int, most_symbols: int, draw_symbols: int, stop: Integers) -> Memory:
    rows = max(writer.rows, 1)
    row_width, blame_width = _padded(rows), _padded(factors + 3)
    most_local = _padded(rows + draw_symbols + writer.symbols + 1) + LANES
    stride = _padded(factors + 1 + most_symbols + most_local + 3 * rows) + LANES
    layer_width, sources = _padded(writer.neurons) + LANES, max(writer.slots, writer.neurons, rows) + LANES
    zeroed = {
        "lower upper origin reach corner slab_slopes slab_limits": factors + 2,
        "centre box low high next_box least_seen most_seen units boxed_reach": row_width,
        "blame state_blame slot_blame comparison_blame rest_blame is_factor boxed_blame": blame_width,
        "box_blame gap_blame": row_width * blame_width,
        "neuron_centres neuron_errors neuron_sizes neuron_loose neuron_lows neuron_highs": layer_width,
        "neuron_slopes neuron_gaps neuron_radii": layer_width,
        "covariance axes slopes term next_term change squared": row_width * (row_width + LANES),
        "rate gap rate_low rate_high velocity room needed_room radius tube_radius": row_width + LANES,
        "ripple shift term_size defect forcing rho next_rho bend": row_width + LANES,
        "speed change_size drift next_drift next_room last_velocity last_room": row_width + LANES,
        "face_low face_high saved_centre saved_box saved_low saved_high": row_width,
        "distance distance_size hull_low hull_high": row_width,
        "tested_lows tested_highs start_lows start_highs end_lows end_highs slack_bend time_loss": writer.watched + 1,
        "on_centres on_errors on_gaps earlier_gaps": sources,
        "extent is_symbol is_ripple": most_local,
        "lines": 7 * LANES,
        "tile": TILE * max(rows, layer_width),
    }
    untouched = {  # pages cost nothing until they are used
        "generators next_generators boxed": (rows + TILE) * stride,
        "symbol_blame": stride * blame_width,
        "local_blame": most_local * blame_width,
        "forms": row_width**2 + (2 * writer.slots + 2 * LANES) * most_local,
        "users lengths along_axis obliqueness": stride,
        "projection": TILE * stride,
        "neuron_blame": layer_width * blame_width,
        "terms": 2 * (most_local + TILE) * layer_width,
    }
    integers = {
        "used_rows": row_width,
        "on_places pairs narrow_sources source_symbols": 2 * sources,
        "named doubtful earlier_places": layer_width,
        "term_columns": most_local + 1,
        "waiting_nodes": MOST_VISITS + 2,
    }
    fields = _carved(zeroed, np.zeros) | _carved(untouched, np.empty) | _carved(integers, np.zeros, np.int64)
    fields |= {"slots": np.empty(writer.slots + 1, SLOT), "marks": np.empty(1, SLOT)}
    fields["is_angle"] = np.zeros(row_width, np.uint8)
    fields["forms"][: row_width**2] = np.eye(row_width).ravel()
    fields["is_factor"][: factors + 1] = fields["extent"][:] = fields["is_symbol"][:] = 1
    fields |= {name: np.zeros(1, dtype)[0] for name, dtype in _SINGLE_RECORDS.items()}
    return Memory(factors, stride, blame_width, row_width, most_local, layer_width, stop=stop, **fields)


@cache
def _listed(names: str) -> list[str]:
    return list(map(sys.intern, names.split()))  # or matching so many keywords is slow


def _carved(sizes: dict[str, int], make: Any, dtype: Any = np.float64) -> dict[str, Any]:
    """Arrays by name, cut from one block. Each starts on a whole vector."""
    groups = [(_listed(names), _padded(size)) for names, size in sizes.items()]
    block, start = aligned(sum(len(names) * size for names, size in groups), make).view(dtype), 0
    arrays: dict[str, Any] = {}
    for names, size in groups:
        for name in names:
            arrays[name], start = block[start : start + size], start + size
    return arrays
