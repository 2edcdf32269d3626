"""A graph renumbered for sums in lanes.

States stand in the order in which a step writes them, and each group reads its sources in that order. Groups
of similar size stand together, so that the processor can predict how long each loop is.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fstcore.arrays import Array, frozen, inverse, owners, ranges, stable_order, starts_of
from fstcore_cpu.dense.graph import DenseFst
from fstcore_cpu.dense.tiles import BLOCK
from fstcore_cpu.steps import SetArrays, unsigned

# States are sorted by degree only among this many neighbours, which then still share what is in the cache.
_NEIGHBOURS = 64


class ArcsBySource(NamedTuple):
    """The arcs that read a label, by source. The first numbers are left to the epsilon arcs."""

    starts: Array  # state p has the arcs starts[p]:starts[p + 1]
    group: Array  # of each arc
    weight: Array
    one_group_a_state: bool  # whether no state is entered by two groups, or by an epsilon


@dataclass(frozen=True, eq=False)
class ArcLayout:
    """A machine with its arcs rearranged for lanes. Epsilon groups and final states keep their order."""

    graph: DenseFst
    num_states: int
    own_arc: Array  # the machine's number of each arc
    new_slot: Array | None  # of each slot of the machine, unless they are the same

    @cached_property
    def one_group_a_state(self) -> bool:
        return not len(self.graph.epsilons) and bool(np.bincount(self.graph.target).max(initial=0) <= 1)

    @cached_property
    def by_source(self) -> tuple[ArcsBySource, Array]:
        """The arcs by source, and the machine's number of each."""
        graph, starts = self.graph, self.graph.starts.view(np.int64)
        first = int(starts[len(graph.epsilons)])
        degree = np.bincount(graph.source[first:], minlength=self.num_states)
        arcs = np.append(np.arange(first), first + stable_order(graph.source[first:]))
        starts_by_source = frozen(first + starts_of(degree), np.uint64)
        group = frozen(owners(starts)[arcs], _index_type(len(graph.target)))
        by_source = ArcsBySource(starts_by_source, group, frozen(graph.weight[arcs]), self.one_group_a_state)
        return by_source, self.own_arc[arcs]

    def sets(self, sets: SetArrays) -> tuple[SetArrays, Array | slice]:
        """Return the sets over the new slots, and the original entry of each entry."""
        if self.new_slot is None:
            return sets, slice(None)
        slot = self.new_slot[sets.slot]
        order = stable_order(owners(sets.starts), slot)
        return SetArrays(sets.starts, unsigned(slot[order]), frozen(sets.weight[order])), order


def layout_by_slot(graph: DenseFst, num_states: int) -> ArcLayout:
    """Return the layout for steps that read some of the slots. Those stand by falling size."""
    of_slot = graph.of_slot
    sizes = np.diff(graph.starts.view(np.int64)[of_slot])
    slots, new_slot = np.arange(len(sizes)), None
    if len(slots) > BLOCK:  # fewer are not worth sorting the inputs' entries for
        slots = stable_order(np.where(of_slot[:-1] < len(graph.epsilons), 0, sizes.max() + 1 - sizes))
        new_slot = inverse(slots)
    groups = ranges(of_slot[slots], of_slot[slots + 1])
    of_slot = frozen(starts_of(np.diff(of_slot)[slots]))
    graph = graph._replace(of_slot=of_slot, first=of_slot[:-1], last=of_slot[1:])
    return _renumbered(graph, num_states, groups, new_slot)


def layout_by_target(graph: DenseFst, num_states: int) -> ArcLayout:
    """Return the layout for steps that read every slot, as frames of emissions do.

    The groups of a state stand together. States that read the same sources are neighbours, as far as the
    first source of each one's largest group tells. The graph must have at most BLOCK slots.
    """
    num_epsilons, starts = len(graph.epsilons), graph.starts.view(np.int64)
    target, sizes = graph.target[num_epsilons:], np.diff(starts)[num_epsilons:]
    main_source, by_size = np.zeros(num_states, np.int64), stable_order(sizes)
    main_source[target[by_size]] = graph.source[starts[num_epsilons + by_size]]
    degree = np.bincount(target, sizes, num_states).astype(np.int64)
    states = stable_order(inverse(stable_order(main_source)) // _NEIGHBOURS, degree.max() - degree)
    groups = np.append(np.arange(num_epsilons), num_epsilons + stable_order(inverse(states)[target], sizes))
    return _renumbered(graph._replace(slot=unsigned(owners(graph.of_slot)[groups])), num_states, groups, None)


def _renumbered(graph: DenseFst, num_states: int, groups: Array, new_slot: Array | None) -> ArcLayout:
    """Put the groups in this order. States that no label enters come last."""
    starts, num_epsilons = graph.starts.view(np.int64), len(graph.epsilons)
    first_written = np.full(num_states, len(groups))
    np.minimum.at(first_written, graph.target[groups[num_epsilons:]], np.arange(num_epsilons, len(groups)))
    state = inverse(stable_order(first_written))
    new_starts, arcs = starts_of(np.diff(starts)[groups]), ranges(starts[groups], starts[groups + 1])
    arcs = arcs[stable_order(owners(new_starts), state[graph.source[arcs]])]
    renumbered = graph._replace(
        source=frozen(state[graph.source[arcs]], _index_type(num_states)),
        weight=frozen(graph.weight[arcs]),
        starts=frozen(new_starts, np.uint64),
        target=unsigned(state[graph.target[groups]]),
        start=int(state[graph.start]),
        final_states=unsigned(state[graph.final_states]),
    )
    return ArcLayout(renumbered, num_states, arcs, new_slot)


def _index_type(size: int) -> type:
    return np.uint16 if size <= 1 << 16 else np.uint32
