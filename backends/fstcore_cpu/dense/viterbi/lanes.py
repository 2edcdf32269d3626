"""The sweep of many inputs at a time, one in each lane of a vector.

    bound[t][q] = min over arcs p -> q of (bound[t - 1][p] + weight(arc) + weight[t][label(arc)])

No arc that any lane reads is left out and every weight is rounded down, so this is a lower bound on the best
cost (see `bounds`). An arc is one load, one add and one min for all the lanes, and the time goes to memory.
So a step works like this:

1. It takes the pieces of the long groups, in the order of their sources (see `layout`).
2. It looks up the input's weights for one block of slots, into a table that stays in the cache.
3. It works out each state of that block whole, and stores it once. No column is cleared.

Two working columns take turns, and stay in the cache. The history gets a copy of each row, which the sweep
never reads again.
"""

from typing import Any, NamedTuple

import numpy as np

from fstcore.arrays import Array
from fstcore.hints import prefetch
from fstcore.jit import Index, inline, kernel, signed
from fstcore_cpu import vectors as v
from fstcore_cpu.dense.tiles import BLOCK, START
from fstcore_cpu.dense.viterbi.bounds import MARKS_AT_ONCE, Bounds
from fstcore_cpu.dense.viterbi.quantized import QuantizedFst, QuantizedSets, first_entry
from fstcore_cpu.interrupts import must_stop
from fstcore_cpu.vectors import Lanes, Vector
from fstcore_cpu.workers import CACHE_LINE

# Up to this many arcs, sweeping a group takes less time than a wrong guess at whether any lane reads it.
_SHORT_GROUP = 16
# How far ahead memory is asked for: rows of the column that is being written, and entries of a set.
_ROWS_AHEAD, _ENTRIES_AHEAD = 32, 16
_MARK_LANES = (0,) * MARKS_AT_ONCE
_ONE, _TWO, _FOUR, _EVEN_BITS = map(np.uint64, (1, 2, 4, 0x5555555555555555))


class Schedule(NamedTuple):
    """The rows that one thread sweeps, and in which order."""

    sets: QuantizedSets  # over the slots that enter those rows
    num_slots: int
    first_state: int  # it has the states first_state:last_state
    last_state: int
    first_piece: int  # and the pieces that are the groups first_piece:last_piece
    last_piece: int
    block_groups: Array  # the groups block_groups[b]:block_groups[b + 1] follow the look-up of block b
    # Whether slot s has just one group, which alone enters state first_state + s, as in a bigram model.
    # The three arrays after it serve any other machine.
    one_to_one: bool
    table_row: Array  # where each group's slot is in `SweepMemory.table`
    is_last: Array  # whether each group is the last that enters its state
    unentered: Array  # its states that no label enters


class SweepMemory(NamedTuple):
    """One thread's memory for a tile."""

    working: Array  # 2 x rows x lanes. Position t is in column t % 2.
    table: Array  # slots x lanes: the input's weights. Slot s is in row s modulo its length, a power of two.
    cursors: Array  # the next entry of each lane's set
    bypass_cache: bool  # whether the history is too large to be worth a place in the cache
    lanes: tuple[int, ...]


class _Columns(NamedTuple):
    """What a step reads and writes."""

    before: Array  # rows x lanes
    after: Array
    history: Array
    written: Array  # the marks of `history`
    stale: Array  # the marks of the position that `after` held last. Its other rows are `never`.


@kernel
def sweep_lanes(
    fst: QuantizedFst, schedule: Schedule, steps: Array, bounds: Bounds, scratch: SweepMemory, control: Array
) -> None:
    """Fill `bounds` for a tile of inputs. `steps` is positions x lanes, and gives the set that each reads."""
    for t in range(len(steps)):
        if must_stop(control, len(fst.source) + fst.num_states):
            return
        base = v.load(bounds.least, max(t - 1, 0), scratch.lanes)
        sweep_step(fst, schedule, steps, t, base, bounds, bounds.least[t], scratch)
        _follow_epsilons(fst, scratch.working[t % 2], bounds.values[t], bounds.written[t], scratch.lanes)


@inline
def sweep_step(
    fst: QuantizedFst,
    schedule: Schedule,
    steps: Array,
    t: int,
    base: Vector,
    bounds: Bounds,
    least: Array,
    scratch: SweepMemory,
) -> None:
    """Fill a schedule's rows at position t, less `base`, and put their least bound in `least`."""
    lanes, working = scratch.lanes, scratch.working
    before, after, written = working[(t + 1) % 2], working[t % 2], bounds.written[t]
    columns = _Columns(before, after, bounds.values[t], written, bounds.written[max(t - 2, 0)])
    states = range(np.uint64(schedule.first_state), np.uint64(schedule.last_state))
    no_path = v.spread(v.highest(fst.weight), fst.weight, lanes)

    for state in states:
        written[state] = 0
    if t < 2:  # the first use of this working column
        for state in states:
            v.store(after, state, no_path)
    if t == 0:  # no lane reads anything yet
        for row in range(len(scratch.table)):
            v.store(scratch.table, row, no_path)
        v.store(least, 0, no_path)
    else:
        for piece in range(np.uint64(schedule.first_piece), np.uint64(schedule.last_piece)):
            bound = _through_group(fst, piece, before, lanes)
            _store_row(fst.target[piece], bound, before, columns.history, scratch)
        for lane in range(len(lanes)):
            scratch.cursors[lane] = first_entry(schedule.sets, steps[t, lane])
        if schedule.one_to_one:
            v.store(least, 0, _sweep_read_states(fst, schedule, base, columns, scratch))
        else:
            v.store(least, 0, _sweep_all_groups(fst, schedule, base, columns, scratch))
        if scratch.bypass_cache:
            v.fence()

    for lane in range(len(lanes)):
        if steps[t, lane] == START and schedule.first_state <= fst.start < schedule.last_state:
            after[fst.start, lane] = least[lane] = 0
            _copy_to_history(fst.start, after, columns.history, written, lanes)


@inline
def _sweep_read_states(
    fst: QuantizedFst, schedule: Schedule, base: Vector, columns: _Columns, scratch: SweepMemory
) -> Any:
    """Take a step where each state has a slot of its own, and return the least bound.

    Only the states whose slot some lane reads are visited. For a language model behind a table, that can be
    a quarter of them. The others are not written to the history at all.
    """
    lanes, table, never = scratch.lanes, scratch.table, v.highest(fst.weight)
    lowest = no_path = v.spread(never, fst.weight, lanes)
    first_state, first_group = np.uint64(schedule.first_state), np.uint64(schedule.block_groups[0])
    num_states, mask = schedule.last_state - schedule.first_state, np.uint64(len(table) - 1)
    written, stale = columns.written[first_state:], columns.stale[first_state:]

    for first in range(0, num_states, MARKS_AT_ONCE):
        if first % BLOCK == 0:
            _look_up_block(schedule, first // BLOCK, written, scratch)
        read = _marks(written, first, num_states)
        if len(lanes) * table.itemsize < CACHE_LINE:  # take both rows of a cache line, or neither
            pairs = (read | read >> _ONE) & _EVEN_BITS
            read = (pairs | pairs << _ONE) & _first_bits(schedule.num_slots - first)

        # Reset the states that this column last held and that no lane reaches now. Then sweep the others.
        died = _marks(stale, first, num_states) & ~read
        while died:
            v.store(columns.after, first_state + np.uint64(first) + v.lowest_bit(died), no_path)
            died &= died - _ONE
        while read:
            slot = np.uint64(first) + v.lowest_bit(read)
            read &= read - _ONE
            bound = _through_group(fst, first_group + slot, columns.before, lanes)
            bound = _rebased(bound + v.load(table, slot & mask, lanes), base, never)
            v.store(table, slot & mask, no_path)
            _store_row(first_state + slot, bound, columns.after, columns.history, scratch)
            prefetch(columns.after, (signed(first_state + slot) + _ROWS_AHEAD) * len(lanes))
            lowest = v.minimum(lowest, bound)
    return lowest


@inline
def _sweep_all_groups(
    fst: QuantizedFst, schedule: Schedule, base: Vector, columns: _Columns, scratch: SweepMemory
) -> Any:
    """Take a step in any machine, and return the least bound. The groups of a state stand together."""
    lanes, table, never = scratch.lanes, scratch.table, v.highest(fst.weight)
    lowest = bound = no_path = v.spread(never, fst.weight, lanes)
    for state in schedule.unentered:
        v.store(columns.after, state, no_path)

    for block in range(len(schedule.block_groups) - 1):
        for slot in range(block * BLOCK, min((block + 1) * BLOCK, schedule.num_slots)):
            v.store(table, slot & (len(table) - 1), no_path)
        _look_up_block(schedule, block, None, scratch)
        first, last = schedule.block_groups[block], schedule.block_groups[block + 1]
        for group in range(np.uint64(first), np.uint64(last)):
            weight = v.load(table, schedule.table_row[group], lanes)
            size = fst.group_starts[group + _ONE] - fst.group_starts[group]
            if size <= _SHORT_GROUP or v.lanes_less(weight, never):
                bound = v.minimum(bound, _through_group(fst, group, columns.before, lanes) + weight)
            if schedule.is_last[group]:
                state, bound = fst.target[group], _rebased(bound, base, never)
                _store_row(state, bound, columns.after, columns.history, scratch)
                columns.written[state] = 1
                prefetch(columns.after, (state + _ROWS_AHEAD) * len(lanes))
                lowest, bound = v.minimum(lowest, bound), no_path
    return lowest


@inline
def _through_group(fst: QuantizedFst, group: Index, column: Array, lanes: Lanes) -> Vector:
    """Return each lane's least bound through any arc of a group. This is the inner loop."""
    k, stop = np.uint64(fst.group_starts[group]), np.uint64(fst.group_starts[group + _ONE])
    bound = _through_arc(fst, k, column, lanes)
    k += _ONE
    while k + _FOUR <= stop:
        left = _through_two_arcs(fst, k, column, lanes)
        right = _through_two_arcs(fst, k + _TWO, column, lanes)
        bound = v.minimum(bound, v.minimum(left, right))
        k += _FOUR
    if k + _TWO <= stop:
        bound = v.minimum(bound, _through_two_arcs(fst, k, column, lanes))
        k += _TWO
    if k < stop:
        bound = v.minimum(bound, _through_arc(fst, k, column, lanes))
    return bound


@inline
def _through_two_arcs(fst: QuantizedFst, k: Index, column: Array, lanes: Lanes) -> Vector:
    return v.minimum(_through_arc(fst, k, column, lanes), _through_arc(fst, k + _ONE, column, lanes))


@inline
def _through_arc(fst: QuantizedFst, k: Index, column: Array, lanes: Lanes) -> Vector:
    return v.load(column, fst.source[k], lanes) + fst.weight[k]


@inline
def _look_up_block(schedule: Schedule, block: int, marks: Array | None, scratch: SweepMemory) -> None:
    """Put each lane's weights for a block of slots in the table, and mark the slots that any lane reads."""
    table, entries, width = scratch.table, schedule.sets.entries, np.uint64(len(scratch.lanes))
    mask, end = np.uint64(len(table) - 1), min((block + 1) * BLOCK, schedule.num_slots)
    for lane in range(width):
        at = scratch.cursors[lane]
        while entries[at].slot < end:
            slot = entries[at].slot
            table.flat[(slot & mask) * width + lane] = entries[at].weight
            if marks is not None:
                marks[slot] = 1
            at += _ONE
        scratch.cursors[lane] = at
        prefetch(entries, signed(at) + _ENTRIES_AHEAD)
        prefetch(entries, signed(at) + 2 * _ENTRIES_AHEAD)


@inline
def _follow_epsilons(fst: QuantizedFst, column: Array, history: Array, written: Array, lanes: Lanes) -> None:
    """Lower a position's bounds through the epsilon arcs. None is negative, so the least bound stands."""
    for group in fst.epsilon_order:
        row = fst.target[group]
        bound = _rebased(_through_group(fst, group, column, lanes), 0, v.highest(fst.weight))
        if row < fst.num_states:  # a piece has no earlier bound
            bound = v.minimum(bound, v.load(column, row, lanes))
        v.store(column, row, bound)
        _copy_to_history(row, column, history, written, lanes)


@inline
def _marks(marks: Array, first: int, end: int) -> Any:
    """Return 64 marks from `first` as bits, without those from `end` on."""
    return ~v.lanes_less(v.load_run(marks, first, _MARK_LANES), 1) & _first_bits(end - first)


@inline
def _first_bits(count: int) -> Any:
    return ~np.uint64(0) if count >= 64 else (_ONE << np.uint64(max(count, 0))) - _ONE


@inline
def _copy_to_history(row: Index, column: Array, history: Array, written: Array, lanes: Lanes) -> None:
    v.store(history, row, v.load(column, row, lanes))
    written[row] = 1


@inline
def _rebased(bound: Vector, base: Vector, never: int) -> Vector:
    """Take `base` off a bound and cap it, unless it is `never`."""
    return v.where_less(bound, never, v.minimum(bound - base, never >> 1), never)


@inline
def _store_row(row: Index, bound: Vector, working: Array, history: Array, scratch: SweepMemory) -> None:
    v.store(working, row, bound)
    if scratch.bypass_cache:
        v.store_past_cache(history, row, bound)
    else:
        v.store(history, row, bound)
