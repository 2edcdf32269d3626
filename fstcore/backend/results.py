"""What a backend returns for a batch. `lattice` has the lattices and the lists of paths."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from fstcore.arrays import Array, Ragged, starts_of
from fstcore.backend.batch import Batch


class Totals(NamedTuple):
    costs: Array  # float64, for each input
    reached: Array  # the number of steps that some path reads; used only where there is no path

    @classmethod
    def blank(cls, size: int) -> "Totals":
        return cls(np.full(size, np.inf), np.zeros(size, np.int64))

    @classmethod
    def joined(cls, size: int, parts: Sequence[tuple[Array | slice, "Totals"]]) -> "Totals":
        """Put together the totals of some inputs each. A later part takes the place of an earlier one."""
        totals = cls.blank(size)
        for inputs, part in parts:
            totals.costs[inputs], totals.reached[inputs] = part
        return totals

    def completed(self, batch: Batch, redo: Callable[[Batch], "Totals"]) -> "Totals":
        """Run `redo` on the inputs whose cost is NaN, which is how a fast pass marks one that it left."""
        if len(left := np.flatnonzero(np.isnan(self.costs))):
            self.costs[left], self.reached[left] = redo(batch.take(left))
        return self


def completed(costs: Array, batch: Batch, redo: Callable[[Batch], Array]) -> Array:
    """`Totals.completed` for costs alone."""
    if len(left := np.flatnonzero(np.isnan(costs))):
        costs[left] = redo(batch.take(left))
    return costs


class BestPaths(NamedTuple):
    """The best path of each input. The core adds up the arcs, so any finite cost marks a path as found."""

    costs: Array
    reached: Array
    arcs: Sequence[Array]  # a list, or a `Ragged`

    @classmethod
    def blank(cls, size: int) -> "BestPaths":
        return cls(*Totals.blank(size), [np.zeros(0, np.int64)] * size)

    @classmethod
    def joined(cls, size: int, parts: Sequence[tuple[Array | slice, "BestPaths"]]) -> "BestPaths":
        """Put together the paths of some inputs each. A later part takes the place of an earlier one."""
        paths, every = cls.blank(size), np.arange(size)
        for inputs, part in parts:
            paths.put(every[inputs], part)
        return paths

    def put(self, indices: Array, part: "BestPaths") -> None:
        """Store the paths of some inputs in these, which came from `blank`."""
        self.costs[indices], self.reached[indices] = part.costs, part.reached
        for index, arcs in zip(indices.tolist(), part.arcs, strict=True):
            cast(list[Array], self.arcs)[index] = arcs

    def put_one(self, index: int, cost: float, reached: int, arcs: Array) -> None:
        self.costs[index], self.reached[index], cast(list[Array], self.arcs)[index] = cost, reached, arcs

    def flat(self) -> tuple[Array, Array]:
        """Return the offsets of the paths, and their arcs end to end."""
        if type(self.arcs) is Ragged:
            return self.arcs.starts, self.arcs.values
        arcs = self.arcs[0] if len(self.arcs) == 1 else np.concatenate(self.arcs)
        return starts_of(list(map(len, self.arcs))), np.ascontiguousarray(arcs, np.int64)


@dataclass
class CountSums:
    """Float64 arrays that a backend adds expected counts to. Inputs without a finite total add nothing."""

    arcs: Array  # for each arc
    finals: Array  # for each state
    entries: Array  # for each entry of the batch's label sets
    of_arcs: bool = True  # if not, `arcs` will not be read, and a backend may leave it

    def add(self, other: "CountSums") -> None:
        self.arcs += other.arcs
        self.finals += other.finals
        self.entries += other.entries

    def zeros_like(self) -> "CountSums":
        arcs, finals, entries = (np.zeros(len(each)) for each in (self.arcs, self.finals, self.entries))
        return CountSums(arcs, finals, entries, self.of_arcs)


class Column(NamedTuple):
    """The live states at one position, in increasing order, with their costs after following epsilons."""

    states: Array
    costs: Array

    @classmethod
    def from_dense(cls, costs: Array) -> "Column":
        states = np.flatnonzero(costs < np.inf)
        return cls(states, costs[states])

    def dense(self, num_states: int) -> Array:
        costs = np.full(num_states, np.inf)
        costs[self.states] = self.costs
        return costs

    def costs_of(self, states: Array) -> Array:
        if not len(self.states):
            return np.full(len(states), np.inf)
        at = self.states.searchsorted(states)
        return np.where(self.states.take(at, mode="clip") == states, self.costs.take(at, mode="clip"), np.inf)
