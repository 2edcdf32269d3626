"""Which rows a sweep in lanes fills, and which slots it must look up before each."""

import numpy as np

from fstcore.arrays import Array, frozen
from fstcore_cpu.dense.tiles import BLOCK
from fstcore_cpu.dense.viterbi.bounds import BoundType
from fstcore_cpu.dense.viterbi.lanes import Schedule, SweepMemory
from fstcore_cpu.dense.viterbi.layout import Layout
from fstcore_cpu.dense.viterbi.quantized import quantize_sets
from fstcore_cpu.steps import SetArrays
from fstcore_cpu.workers import aligned_empty

# A larger history is written past the cache, where it would only push out the working columns.
_CACHED_HISTORY_BYTES = 1 << 24


class StateRange:
    """Some consecutive states of a layout for lanes, with their groups, pieces and slots.

    One thread sweeps all the states as one range. MPI ranks that split the arcs have a range each.
    """

    def __init__(self, layout: Layout, states: range) -> None:
        self.states = states
        target = layout.target[: layout.num_reading]
        groups = slice(*target.searchsorted([states.start, states.stop]).tolist())
        self._is_last = frozen(np.diff(target, append=-1) != 0)
        entering = np.bincount(target, minlength=layout.num_states)[states.start : states.stop]
        self._unentered = frozen(states.start + np.flatnonzero(entering == 0), np.uint32)

        cut_from = layout.original_group[layout.num_reading : layout.num_reading + layout.num_pieces]
        pieces = np.flatnonzero(np.isin(cut_from, layout.original_group[groups]))
        #: The numbers of its pieces, among all the layout's.
        self.pieces = range(int(pieces[0]), int(pieces[-1]) + 1) if len(pieces) else range(0)
        self._first_piece = layout.num_reading + self.pieces.start

        # Number the slots that enter these states, and leave out the rest.
        is_read = np.zeros(len(layout.slot_order), bool)
        is_read[layout.slot[groups]] = True
        slots = layout.slot_order[is_read[layout.slot_order]]
        self._num_slots, self._new_slot = len(slots), np.full(len(is_read), -1, np.int32)
        self._new_slot[slots] = np.arange(len(slots))
        slot = self._new_slot[layout.slot[groups]]

        in_turn = np.arange(len(slot))
        self._one_to_one = bool((slot == in_turn).all() and (target[groups] == states.start + in_turn).all())

        # A group is due once its own block of slots, and those of the groups before it, have been looked up.
        due = np.maximum.accumulate(slot // BLOCK)
        blocks = np.arange(-(-len(slots) // BLOCK) + 1)
        self._block_groups = frozen(groups.start + due.searchsorted(blocks), np.uint32)

        # If no group needs an earlier block, as in a language model, all blocks take turns in a small table.
        needed = min(BLOCK, len(slots)) if (due == slot // BLOCK).all() else len(slots)
        self._table_rows = 1 << (needed - 1).bit_length()
        table_row = np.zeros(layout.num_reading, np.uint32)
        table_row[groups] = slot % self._table_rows
        self._table_row = frozen(table_row)

    def schedule(self, sets: SetArrays, unit: float, dtype: BoundType) -> Schedule:
        return Schedule(
            sets=quantize_sets(sets, self._new_slot, unit, dtype),
            num_slots=self._num_slots,
            first_state=self.states.start,
            last_state=self.states.stop,
            first_piece=self._first_piece,
            last_piece=self._first_piece + len(self.pieces),
            block_groups=self._block_groups,
            one_to_one=self._one_to_one,
            table_row=self._table_row,
            is_last=self._is_last,
            unentered=self._unentered,
        )

    def scratch(self, working: Array, history: Array) -> SweepMemory:
        """Return a thread's working memory for filling a history of positions x rows x lanes."""
        width = history.shape[2]
        table = aligned_empty((self._table_rows, width), history.dtype)
        bypass_cache = history.nbytes > _CACHED_HISTORY_BYTES
        return SweepMemory(working, table, np.empty(width, np.uint64), bypass_cache, (0,) * width)
