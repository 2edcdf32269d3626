"""A graph renumbered for lanes.

Slots stand by falling size, so that the processor can predict how long each loop is. States stand in the
order in which a sweep writes them, which also puts the busiest together in the cache, and a group
reads them in that order.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fstcore.arrays import Array, frozen, owners, ranges, stable_order, starts_of
from fstcore_cpu.dense.graph import Graph
from fstcore_cpu.dense.tiles import BLOCK
from fstcore_cpu.steps import Sets, unsigned

_SHORT = 4


class ArcsBySource(NamedTuple):
    """The arcs by source, of a graph without epsilons in which only one group enters each state."""

    starts: Array
    target: Array
    weight: Array
    own_arc: Array


@dataclass(frozen=True, eq=False)
class ArcLayout:
    """Epsilon groups and final states keep their order."""

    graph: Graph
    num_states: int
    own_group: Array  # of each group
    own_arc: Array
    new_state: Array  # of each state of the original graph
    new_slot: Array | None  # of each slot of the original graph, unless they are the same

    @cached_property
    def by_source(self) -> ArcsBySource | None:
        graph = self.graph
        if len(graph.epsilons) or np.bincount(graph.target).max(initial=0) > 1:
            return None
        order = stable_order(graph.source)
        starts = starts_of(np.bincount(graph.source, minlength=self.num_states))
        target = graph.target.repeat(np.diff(graph.starts).astype(np.int64))[order].astype(graph.source.dtype)
        return ArcsBySource(starts.view(np.uint64), target, graph.weight[order], self.own_arc[order])

    def sets(self, sets: Sets) -> tuple[Sets, Array | slice]:
        """Return the sets over the new slots, and the original entry of each entry."""
        if self.new_slot is None:
            return sets, slice(None)
        slot = self.new_slot[sets.slot]
        order = stable_order(owners(sets.starts), slot)
        return Sets(sets.starts, unsigned(slot[order]), frozen(sets.weight[order])), order


def arc_layout(graph: Graph, num_states: int, by_source: bool = False) -> ArcLayout:
    """`by_source` is for inputs that read every slot at each step, and needs at most BLOCK slots.

    Groups then stand in order of their first source, so that those which read the same states are together.
    """
    starts, of_slot = graph.starts.view(np.int64), graph.of_slot
    sizes = np.diff(starts[of_slot])
    slots = np.arange(len(sizes))
    if len(slots) > BLOCK:  # fewer are not worth sorting the inputs' entries for
        slots = stable_order(np.where(of_slot[:-1] < len(graph.epsilons), 0, sizes.max() + 1 - sizes))
    groups = ranges(of_slot[slots], of_slot[slots + 1])
    if by_source:
        kind = np.where(groups < len(graph.epsilons), 0, 1 + (np.diff(starts) <= _SHORT))
        groups = stable_order(kind, (kind > 0) * graph.source[starts[:-1]].astype(np.int64))
        graph = graph._replace(slot=unsigned(owners(of_slot)[groups]))
    arcs = ranges(starts[groups], starts[groups + 1])
    written = np.full(num_states, len(groups))
    np.minimum.at(
        written, graph.target[groups][len(graph.epsilons) :], np.arange(len(graph.epsilons), len(groups))
    )
    state = stable_order(stable_order(written))
    new_starts = starts_of(np.diff(starts)[groups])
    arcs = arcs[stable_order(owners(new_starts), state[graph.source[arcs]])]
    of_slot = frozen(starts_of(np.diff(of_slot)[slots]))
    layout = graph._replace(
        source=frozen(state[graph.source[arcs]], np.uint16 if num_states <= 1 << 16 else np.uint32),
        weight=frozen(graph.weight[arcs]),
        starts=frozen(new_starts, np.uint64),
        target=unsigned(state[graph.target[groups]]),
        of_slot=of_slot,
        first=of_slot[:-1],
        last=of_slot[1:],
        start=int(state[graph.start]),
        final_states=unsigned(state[graph.final_states]),
    )
    return ArcLayout(
        layout, num_states, groups, arcs, state, stable_order(slots) if len(slots) > BLOCK else None
    )
