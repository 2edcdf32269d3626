"""What backends read: inputs as sequences of steps, each step a weighted set of labels."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fstcore.arrays import Array, dealt_out, find, frozen, owners, ranges, reduce_runs, starts_of
from fstcore.jit import compiled_late

# From this many scores, a compiled loop shifts frames. NumPy takes 40 ns for each row, however short.
_MANY_SCORES = 1 << 20
_SMALL_TABLE = 1 << 16


@dataclass(frozen=True, eq=False)
class LabelSets:
    """Rows of weighted labels. Row r has the entries `starts[r]:starts[r + 1]`, in increasing `slot`.

    Each row's cheapest entry costs 0; what was taken off is in `shift`, which backends ignore. An entry
    may cost inf and a row may be empty. A decoder reuses one table for all strings, so a backend may
    cache what it derives from a table by identity.
    """

    starts: Array
    slot: Array
    cost: Array
    shift: Array
    plain: bool = False  # row r is just slot r, and the last row is empty
    alike: bool = False  # every row has the same slots
    # Only a search over a `Cascade` is given these. Where the inputs are lattices, a row is a state: an entry
    # leads `hop` rows on, its slot may be -1 for epsilon, no cost is taken off, and `stop` has final costs.
    hop: Array | None = None
    stop: Array | None = None
    outside: tuple[str, ...] = ()  # tokens that the model's table lacks, numbered after the cascade's symbols

    @classmethod
    def from_costs(cls, starts: Array, slot: Array, cost: Array, plain: bool = False) -> "LabelSets":
        shift = reduce_runs(np.minimum, cost, starts, 0.0).astype(np.float64)
        shift[shift == np.inf] = 0.0
        cost = cost - np.repeat(shift, np.diff(starts))
        return cls(frozen(starts, np.int64), frozen(slot, np.int32), frozen(cost), frozen(shift), plain)

    @classmethod
    def from_frames(cls, slot: Array, frames: Array) -> "LabelSets":
        """Return a row for each frame, whose columns are the costs of these slots."""
        if frames.size < _MANY_SCORES:
            shift = frames.min(axis=1, initial=np.inf).astype(np.float64)
            shift[shift == np.inf] = 0.0
            costs = frames - shift[:, None]
        else:
            shift, costs = np.empty(len(frames)), np.empty(frames.shape)
            compiled_late(_shift_frames)(frozen(frames), shift, costs)
        starts, slots = np.arange(len(frames) + 1) * len(slot), np.tile(slot.astype(np.int32), len(frames))
        return cls(frozen(starts), frozen(slots), frozen(costs.ravel()), frozen(shift), alike=True)

    @cached_property
    def repeats(self) -> bool:
        """Whether a row lists a slot more than once, as only those for n-best lists and lattices may."""
        return not (self.plain or self.alike) and bool((self._keys[1:] == self._keys[:-1]).any())

    def entries(self, row: int) -> slice:
        return slice(int(self.starts[row]), int(self.starts[row + 1]))

    def row_sums(self, of_slot: Array) -> Array:
        """Add up a quantity of each slot, such as its number of arcs, over each row."""
        if self.alike and len(self.shift):
            return np.full(len(self.shift), of_slot[self.slot[self.entries(0)]].sum())
        return reduce_runs(np.add, of_slot[self.slot], self.starts, 0)

    def has_table(self, slots: int) -> bool:
        """Tell whether a table of the rows by so many slots would be small, or mostly full."""
        return 0 < len(self.shift) * slots <= max(_SMALL_TABLE, 2 * len(self.slot))

    def table(self, weights: Array, slots: int, missing: float) -> Array:
        """Return a weight of each entry as such a table, or else an empty one. A full one is not copied."""
        if not self.has_table(slots):
            return frozen(np.zeros((0, 1)))
        if len(self.slot) == len(self.shift) * slots:
            return weights.reshape(-1, slots)
        table = np.full((len(self.shift), slots), missing)
        table[owners(self.starts), self.slot] = weights
        return frozen(table)

    def find(self, rows: Array, slots: Array) -> Array:
        """Return the entry of each slot in its row."""
        if self.alike and len(rows):
            return self.starts[rows] + self.slot[self.entries(0)].searchsorted(slots)
        return find(self._keys, (rows.astype(np.int64) << 32) | slots)

    def costs_of(self, rows: Array, slots: Array) -> Array:
        """Return the cost of each slot in its row, with the row's shift."""
        return self.entry_costs(self.find(rows, slots)) + self.shift[rows]

    def entry_costs(self, entries: Array) -> Array:
        return self.cost[entries]

    @cached_property
    def _keys(self) -> Array:
        return (owners(self.starts) << 32) | self.slot


def _shift_frames(frames: Array, shift: Array, costs: Array) -> None:
    for t in range(len(frames)):
        least = np.inf
        for column in range(frames.shape[1]):
            least = min(least, frames[t, column])
        shift[t] = least = least if least < np.inf else 0.0
        for column in range(frames.shape[1]):
            costs[t, column] = frames[t, column] - least


class DeviceSets(LabelSets):
    """Rows of emissions on a backend's device. `cost` is empty, and so is `CountSums.entries`."""

    def on_host(self, rows: Array, slots: Array) -> LabelSets:
        """Return a set for each of some steps, with only the slot that a path read there."""
        return LabelSets.from_costs(np.arange(len(rows) + 1), slots, self.costs_of(rows, slots))

    def posteriors(self) -> list[Any]:
        """Return what `counts` found for each of the arrays, in its shape and on its device."""
        raise NotImplementedError


@dataclass(slots=True, eq=False)
class Batch:
    """Inputs. Input i has the steps `starts[i]:starts[i + 1]`, and step t reads the set `rows[t]`."""

    starts: Array
    rows: Array
    sets: LabelSets

    def __len__(self) -> int:
        return len(self.starts) - 1

    @property
    def lengths(self) -> Array:
        return self.starts[1:] - self.starts[:-1]

    def rows_of(self, index: int) -> Array:
        return self.rows[self.starts[index] : self.starts[index + 1]]

    def input_sums(self, of_row: Array) -> Array:
        """Add up a quantity of each row over each input."""
        return reduce_runs(np.add, of_row[self.rows], self.starts, 0)

    def reversed(self) -> "Batch":
        """Return the same inputs, each read from right to left."""
        steps = (self.starts[:-1] + self.starts[1:] - 1).repeat(self.lengths) - np.arange(len(self.rows))
        return Batch(self.starts, frozen(self.rows[steps]), self.sets)

    def in_lanes(self, count: int) -> tuple[Array, Array]:
        """Place each input, and one position before it, in one of some lanes. Return its position and lane.

        The longest input goes to the emptiest lane, which keeps the lanes level.
        """
        return dealt_out(self.lengths + 1, count)

    def compacted(self) -> tuple["Batch", Array]:
        """Return the batch over only the rows that it reads, and the original of each entry."""
        sets = self.sets
        used, rows = np.unique(self.rows, return_inverse=True)
        first, last = sets.starts[used], sets.starts[used + 1]
        entries = ranges(first, last)
        arrays = starts_of(last - first), sets.slot[entries], sets.cost[entries], sets.shift[used]
        starts, slot, cost, shift = map(frozen, arrays)
        compact = LabelSets(starts, slot, cost, shift, alike=sets.alike)
        return Batch(self.starts, frozen(rows), compact), entries

    def take(self, indices: Array) -> "Batch":
        steps = ranges(self.starts[indices], self.starts[indices + 1])
        return Batch(frozen(starts_of(self.lengths[indices])), frozen(self.rows[steps]), self.sets)
