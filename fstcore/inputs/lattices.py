"""Lattices as inputs."""

from collections.abc import Sequence

import numpy as np

from fstcore.arrays import Array, frozen, stable_order, starts_of
from fstcore.backend import LabelSets
from fstcore.errors import FstError
from fstcore.fst import Fst
from fstcore.indexes.epsilons import rank_components
from fstcore.inputs.channel import InputSets, InputSide
from fstcore.operations.matching import relabel_to_match


class InputLattice:
    """An acyclic machine as an input. Its states, in topological order, are the steps."""

    def __init__(self, fst: Fst) -> None:
        if fst.channel is not None or fst.special or fst.stack:
            raise FstError(f"a lattice cannot have {fst.special[0] if fst.special else 'a channel'}")
        self.fst, usable = fst, np.flatnonzero(fst.cost < np.inf)
        rank = rank_components(fst.num_states, fst.source[usable], fst.target[usable])
        if (looping := rank[fst.source[usable]] == rank[fst.target[usable]]).any():
            raise FstError(f"state {fst.source[usable[looping.argmax()]]} of the lattice lies on a cycle")
        self.position = rank - rank[fst.start] if fst.num_states else rank  # earlier ones cannot be reached
        self.arcs = usable[self.position[fst.source[usable]] >= 0]
        self.stop = np.full(int(self.position.max(initial=0)) + 1, np.inf)
        self.stop[self.position[self.position >= 0]] = fst.final_cost_of[self.position >= 0]
        self.shape = self.arcs.shape

    def __len__(self) -> int:
        return len(self.stop)

    def matched(self, reader: Fst) -> tuple[Array, list[str]]:
        """Return what each arc writes as one of the reader's labels, and the names of those that are -1."""
        labels, table = relabel_to_match(self.fst, reader)[self.arcs], self.fst.osymbols
        return labels, [] if table is None else table.names(self.fst.olabel[self.arcs[labels < 0]].tolist())


def lattice_steps(
    side: InputSide, lattices: Sequence[InputLattice], slots: Array, outside: tuple[str, ...]
) -> InputSets:
    """Return a set for each state. `slots` has the reader's slot for each arc of the lattices, or -1."""
    firsts = starts_of(list(map(len, lattices)))
    arc_firsts = starts_of([each.fst.num_arcs for each in lattices])
    parts = []
    for k, each in enumerate(lattices):
        fst, arcs, step_of = each.fst, each.arcs, firsts[k] + each.position
        ends = step_of[fst.source[arcs]], step_of[fst.target[arcs]]
        parts.append((*ends, fst.cost[arcs].astype(np.float64), fst.olabel[arcs] == 0, arc_firsts[k] + arcs))
    source, target, cost, silent, number = map(np.concatenate, zip(*parts, strict=True))
    read = side.expand(np.arange(len(slots) + 1), slots, cost)  # with each arc as a row of its own
    assert read.given is not None
    given, none = np.append(read.given, np.flatnonzero(silent)), np.full(silent.sum(), -1)
    order = stable_order(source[given])
    costs = np.append(read.raw.cost + read.raw.shift[read.given], cost[silent])[order]
    given = given[order]
    starts = frozen(source[given].searchsorted(np.arange(firsts[-1] + 1)))
    slots, hop = (
        frozen(np.append(read.raw.slot, none)[order], np.int32),
        frozen((target - source)[given], np.int32),
    )
    stop, shift = frozen(np.concatenate([each.stop for each in lattices])), frozen(np.zeros(firsts[-1]))
    sets = LabelSets(starts, slots, frozen(costs), shift, hop=hop, stop=stop, outside=outside)
    channel_arc = None if read.channel_arc is None else np.append(read.channel_arc, none)[order]
    return InputSets(sets, False, channel_arc, number[given], lattices=[each.fst for each in lattices])
