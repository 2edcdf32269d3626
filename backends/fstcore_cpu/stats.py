"""The facts about a machine and a batch that a plan is made from. Costly ones are found when first read.

Work is counted in *arc visits*: what dense Viterbi takes for one arc of one input, about a nanosecond.
"""

from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from fstcore.arrays import Array, ranges, total
from fstcore.backend import Batch, Epsilons, LabelSets
from fstcore.factored import SPEECH_GRAPH
from fstcore.fst import Fst
from fstcore.indexes.columns import find_columns
from fstcore_cpu.dense.cost_model import GROUP_VISITS, Size
from fstcore_cpu.few_states.matrix import TransitionMatrix, find_matrix
from fstcore_cpu.left_to_right.band import Band, find_band


class MachineStats:
    def __init__(self, fst: Fst, epsilons: Epsilons, threads: int) -> None:
        self._fst, self._threads = fst, threads
        self.size = Size(fst.num_states, fst.num_arcs, len(fst.groups.target))
        self.labels, self.epsilons = len(fst.labels), fst.num_epsilons
        self.epsilon_cycles = epsilons.num_cycles
        self.is_indexed_by_source = "leaving" in fst.indexes
        self.is_speech_graph = SPEECH_GRAPH in fst.special
        self._sets: WeakKeyDictionary[LabelSets, SetStats] = WeakKeyDictionary()

    @cached_property
    def negative_epsilons(self) -> bool:
        return bool(self._fst.cost[: self.epsilons].min(initial=0) < 0)

    @cached_property
    def shared_size(self) -> Size | None:
        """The size of the machine's shared columns, if it has them."""
        columns = find_columns(self._fst, self._threads)
        return None if columns is None else Size(self.size.states, len(columns.source), len(columns.target))

    @cached_property
    def band(self) -> Band | None:
        """The machine's diagonals, if it goes from left to right."""
        return find_band(self._fst)

    @cached_property
    def matrix(self) -> TransitionMatrix | None:
        """The machine's transition matrix, if it is a hidden Markov model of a few states."""
        return find_matrix(self._fst)

    @cached_property
    def register_bytes(self) -> int:
        from fstcore_cpu.vectors import register_bytes

        return register_bytes()

    def of_sets(self, sets: LabelSets) -> "SetStats":
        if (stats := self._sets.get(sets)) is None:
            stats = self._sets[sets] = SetStats(self._fst, sets)
        return stats


class SetStats:
    """How much of a machine each row of some label sets reads."""

    def __init__(self, fst: Fst, sets: LabelSets) -> None:
        arcs, self.groups = (sets.row_sums(np.diff(starts)) for starts in (fst.offsets, fst.groups.of_slot))
        if sets.plain and fst.num_epsilons:
            arcs[0] = self.groups[0] = 0
        self.each_position = fst.num_epsilons + fst.num_states // 8 + 50
        self.visits = arcs + GROUP_VISITS * self.groups + self.each_position
        self.most_arcs, self.mean_arcs = int(arcs.max(initial=0)), float(arcs.sum() / max(len(arcs), 1))
        self.mean_visits = float(self.visits.sum() / max(len(arcs), 1))
        busiest = sets.entries(int(arcs.argmax())) if len(arcs) else slice(0)
        self._fst, self._busiest = fst, sets.slot[busiest].copy()

    @cached_property
    def sources(self) -> int:
        """The number of states that the busiest row's arcs leave."""
        fst, is_source = self._fst, np.zeros(self._fst.num_states, bool)
        is_source[fst.source[ranges(fst.offsets[self._busiest], fst.offsets[self._busiest + 1])]] = True
        return int(np.count_nonzero(is_source))


class BatchShape:
    """The sizes of a batch. `kind` is "strings", "frames" (of many labels), "lattices" or else "sets"."""

    def __init__(self, machine: MachineStats, batch: Batch) -> None:
        self._machine, self._batch, sets = machine, batch, batch.sets
        self._sets: SetStats | None = None
        self.inputs, self.steps = len(batch.starts) - 1, len(batch.rows)
        if sets.plain or sets.hop is not None:
            self.kind = "strings" if sets.plain else "lattices"
        else:
            self.kind = "frames" if sets.alike and len(sets.slot) > len(sets.shift) else "sets"

    @property
    def sets(self) -> SetStats:
        self._sets = self._sets or self._machine.of_sets(self._batch.sets)
        return self._sets

    @property
    def repeats(self) -> bool:
        """Whether a step lists a label twice."""
        return self._batch.sets.repeats

    @property
    def reads_every_label(self) -> bool:
        sets = self._batch.sets
        return sets.alike and len(sets.slot) == len(sets.shift) * self._machine.labels

    @property
    def has_table(self) -> bool:
        return self._batch.sets.has_table(self._machine.labels)

    @property
    def lengths(self) -> Array:
        return self._batch.lengths

    @property
    def visits(self) -> Array:
        """The work of each input for a dense search without lanes."""
        return self._batch.input_sums(self.sets.visits) + self.sets.each_position

    @property
    def work(self) -> int:
        """The sum of `visits`."""
        sets = self.sets
        return total(sets.visits[self._batch.rows]) + self.inputs * sets.each_position
