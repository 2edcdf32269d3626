"""Turning weighted input labels into sets of the model's labels, through the channel if there is one."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fstcore.arrays import Array, frozen, owners, ranges, run_starts, stable_order, starts_of
from fstcore.backend.batch import DeviceSets, LabelSets
from fstcore.errors import FstError
from fstcore.fst import Fst
from fstcore.operations.matching import is_table, relabel_to_match


@dataclass(frozen=True, eq=False)
class InputSets:
    """The label sets of some inputs, and where each entry came from.

    Several channel arcs or input labels can lead to one slot. A row of `raw` lists the slot once for each.
    """

    raw: LabelSets
    repeats: bool = False  # whether any row does list a slot twice
    channel_arc: Array | None = None  # of each raw entry
    given: Array | None = None  # the weighted input label behind each raw entry, unless they correspond
    columns: Array | None = None  # or else the columns that each frame keeps, if it leaves some out
    lattices: Sequence[Fst] = ()  # the inputs, if they are lattices; `given` then counts through their arcs

    @cached_property
    def best(self) -> LabelSets:
        """The sets for Viterbi: each slot once, at its least cost."""
        return self._merged(np.maximum)

    @cached_property
    def summed(self) -> LabelSets:
        """The sets for sums: each slot once, with its probabilities added."""
        return self._merged(np.logaddexp)

    def raw_counts(self, counts: Array) -> Array:
        """Share out the counts of the entries of `summed` among the raw entries."""
        if not self.repeats:
            return counts
        entry = owners(self._runs)
        joined = np.logaddexp.reduceat(-self.raw.cost, self._runs[:-1])[entry]
        return counts[entry] * np.exp(-self.raw.cost - np.where(joined > -np.inf, joined, 0))

    def as_given(self, counts: Array, shapes: list[tuple[int, ...]]) -> list[Array]:
        """Return the counts of the raw entries in the shapes of the inputs that they came from."""
        if isinstance(self.raw, DeviceSets):
            return self.raw.posteriors()
        cuts = starts_of(list(map(math.prod, shapes)))
        if self.given is not None:
            counts = np.bincount(self.given, counts, cuts[-1]).astype(np.float64)
        elif self.columns is not None:
            frames = np.zeros((len(self.raw.shift), shapes[0][1]))
            frames[:, self.columns] = counts.reshape(len(frames), len(self.columns))
            counts = frames.ravel()
        return [own.reshape(shape) for own, shape in zip(np.split(counts, cuts[1:-1]), shapes, strict=True)]

    @cached_property
    def _runs(self) -> Array:
        return run_starts((owners(self.raw.starts) << 32) | self.raw.slot)

    def _merged(self, join: np.ufunc) -> LabelSets:
        raw = self.raw
        if not self.repeats:
            return raw
        first = self._runs[:-1]
        cost = -join.reduceat(-raw.cost, first) + raw.shift[owners(raw.starts)[first]]
        return LabelSets.from_costs(self._runs.searchsorted(raw.starts), raw.slot[first], cost)


class InputSide:
    """What reads the input: the channel, or else the model itself."""

    def __init__(self, model: Fst, channel: Fst | None) -> None:
        self.model, self.channel = model, channel
        self.reader = model if channel is None else channel
        self.stop_cost = 0.0
        if channel is not None:
            if not is_table(channel) or channel.stack:
                raise FstError(
                    "a channel must be a table, with one state that is final and no epsilons; compose this "
                    "machine with the model first (fstcore compose CHANNEL MODEL -o OUT)"
                )
            if special := (*channel.special, *(name for name in model.special if name == "identity symbols")):
                raise FstError(
                    f"a channel cannot be used with {special[0]}; put the table first, and the model "
                    "in --then"
                )
            self.stop_cost = float(channel.final_costs[0])
            self._slot_of_arc = model.slots(relabel_to_match(channel, model))

    @cached_property
    def for_strings(self) -> InputSets:
        """Row r is the reader's slot r. One more, empty, row stands for labels that it cannot read."""
        count = len(self.reader.labels)
        starts = np.minimum(np.arange(count + 2), count)
        if self.channel is None:
            return InputSets(LabelSets.from_costs(starts, np.arange(count), np.zeros(count), plain=True))
        return self.expand(starts, np.arange(count), np.zeros(count))

    def expand(self, starts: Array, slots: Array, costs: Array) -> InputSets:
        """Return the steps for rows of the reader's slots, in any order. Slot -1 is dropped."""
        given = np.flatnonzero(slots >= 0)
        rows, slots, costs = owners(starts)[given], slots[given], costs[given]
        arcs = None
        if self.channel is not None:
            first, last = self.channel.offsets[slots], self.channel.offsets[slots + 1]
            arcs, origin = ranges(first, last), owners(starts_of(last - first))
            read = self._slot_of_arc[arcs] >= 0
            arcs, origin = arcs[read], origin[read]
            rows, given, slots = rows[origin], given[origin], self._slot_of_arc[arcs]
            costs = costs[origin].astype(np.float64) + self.channel.cost[arcs]
        order = stable_order(rows, slots)
        rows, slots = rows[order], slots[order]
        raw = LabelSets.from_costs(rows.searchsorted(np.arange(len(starts))), slots, costs[order])
        repeats = bool(((rows[1:] == rows[:-1]) & (slots[1:] == slots[:-1])).any())
        return InputSets(raw, repeats, None if arcs is None else frozen(arcs[order]), given[order])

    def expand_frames(self, frames: Array) -> InputSets:
        """Return the steps for a frames x labels array, without sorting where its columns are in order."""
        slots = self.reader.slots(np.arange(1, frames.shape[1] + 1))
        if self.channel is None:
            read = np.flatnonzero(slots >= 0)
            if len(read) == len(slots):
                return InputSets(LabelSets.from_frames(slots, frames))
            return InputSets(LabelSets.from_frames(slots[read], frames.take(read, axis=1)), columns=read)
        starts = np.arange(len(frames) + 1) * frames.shape[1]
        return self.expand(starts, np.tile(slots, len(frames)), frames.ravel())
