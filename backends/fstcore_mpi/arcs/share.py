"""One rank's share of the arcs."""

from collections.abc import Iterator
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from fstcore.arrays import Array, chunks, frozen, ranges, starts_of
from fstcore.backend import Batch, LabelSets
from fstcore.fst import Fst
from fstcore_cpu.mpi_api import DenseFst

# More inputs in a message would save little waiting, and the message would leave the cache.
_INPUTS_A_MESSAGE = 32


class SplitRows(NamedTuple):
    groups: Array  # in each row
    own_groups: Array  # those that this rank holds
    joint: Array  # whether the ranks sweep a row together; otherwise each sweeps all of it


class Share:
    """Each label is cut between its groups, so every group's result comes from exactly one rank.

    The share is copied out of the file: a mapping brings in pages by the 64 KB, which is most of a label.
    Every rank holds all of a label that has fewer than `least_split` arcs.
    """

    def __init__(self, fst: Fst, whole: DenseFst, rank: int, ranks: int, least_split: int) -> None:
        self.fst, self.whole, self._least_split = fst, whole, least_split
        starts, _, of_slot = fst.groups
        sizes, small = np.diff(fst.offsets), np.diff(fst.offsets) < least_split
        middles = (starts[:-1] + starts[1:]) / 2
        piece = (rank + np.arange(len(sizes))) % ranks  # in turn, lest one rank get every label of one group
        first = middles.searchsorted(fst.offsets[:-1] + sizes * (piece / ranks))
        last = middles.searchsorted(fst.offsets[:-1] + sizes * ((piece + 1) / ranks))
        held = np.where(small, of_slot[:-1], first), np.where(small, of_slot[1:], last)
        own_sizes, groups = np.zeros(len(middles), np.int64), ranges(*held)
        own_sizes[groups] = np.diff(starts)[groups]
        own_starts = starts_of(own_sizes)
        self._spans = starts[held[0]], starts[held[1]]
        #: What turns the number of an arc here into the machine's, for each slot.
        self.to_machine = frozen(self._spans[0] - own_starts[held[0]])
        source, cost = (self._copy(array, int(own_starts[-1])) for array in (whole.source, whole.weight))
        #: The graph for rows that each rank sweeps alone, and for those that they sweep together.
        own = whole._replace(source=source, weight=cost, starts=frozen(own_starts, np.uint64))
        self.alone = own._replace(first=frozen(held[0]), last=frozen(held[1]))
        self.joint = self.alone._replace(first=frozen(first), last=frozen(last))
        self._rows: WeakKeyDictionary[LabelSets, SplitRows] = WeakKeyDictionary()

    def rows(self, sets: LabelSets) -> SplitRows:
        if sets not in self._rows:
            groups, arcs = (sets.row_sums(np.diff(each)) for each in (self.whole.of_slot, self.fst.offsets))
            own = sets.row_sums(self.alone.last - self.alone.first)
            self._rows[sets] = SplitRows(groups, own, arcs >= self._least_split)
        return self._rows[sets]

    def targets(self, sets: LabelSets, row: int) -> Array:
        """Return the states that a row can lead to."""
        slots, of_slot = sets.slot[sets.entries(row)], self.whole.of_slot
        states = self.whole.target[ranges(of_slot[slots], of_slot[slots + 1])]
        return states if len(slots) == 1 else np.unique(states)

    def pieces(self) -> Iterator[tuple[slice, slice]]:
        """Yield where each run of the share stands here, and where in the machine."""
        columns = (each.tolist() for each in (*self._spans, self.to_machine))
        for first, last, shift in zip(*columns, strict=True):
            yield slice(first - shift, last - shift), slice(first, last)

    def _copy(self, array: Array, size: int) -> Array:
        own, (firsts, lasts), done = np.empty(size, array.dtype), self._spans, 0
        for offset, piece in chunks(array):
            slots = slice(lasts.searchsorted(offset, "right"), firsts.searchsorted(offset + len(piece)))
            arcs = ranges(*((each[slots] - offset).clip(0, len(piece)) for each in (firsts, lasts)))
            own[done : done + len(arcs)] = piece[arcs]
            done += len(arcs)
        return frozen(own)


def input_groups(batch: Batch, most_positions: int, most_inputs: int = _INPUTS_A_MESSAGE) -> Iterator[Array]:
    """Yield the inputs that travel in the same messages: a few of similar length, longest first."""
    order, first = np.argsort(-batch.lengths, kind="stable"), 0
    while first < len(order):
        positions = int(batch.lengths[order[first]]) + 1
        count = min(_INPUTS_A_MESSAGE, most_inputs, max(1, most_positions // positions))
        yield order[first : first + count]
        first += count
