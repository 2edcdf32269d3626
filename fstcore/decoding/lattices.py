"""Lattices as inputs, and as results."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fstcore.arrays import Array, frozen, owners, stable_order, starts_of
from fstcore.backend import Cascade, LabelSets, Lattice
from fstcore.backend.epsilon import rank_components
from fstcore.decoding.steps import InputSide, Steps
from fstcore.errors import FstError
from fstcore.fst import Fst
from fstcore.operations.matching import relabel_to_match
from fstcore.symbols import NO_SYMBOLS, SymbolTable


class InputLattice:
    """A machine without a cycle, with its states put in order from its start. Each is a step of the input."""

    def __init__(self, fst: Fst) -> None:
        if fst.channel is not None or fst.special:
            raise FstError(f"a lattice cannot have {fst.special[0] if fst.special else 'a channel'}")
        self.fst, usable = fst, np.flatnonzero(fst.cost < np.inf)
        rank = rank_components(fst.num_states, fst.source[usable], fst.target[usable])
        if (looping := rank[fst.source[usable]] == rank[fst.target[usable]]).any():
            raise FstError(f"state {fst.source[usable[looping.argmax()]]} of the lattice lies on a cycle")
        self.position = rank - rank[fst.start] if fst.num_states else rank  # earlier ones cannot be reached
        self.arcs = usable[self.position[fst.source[usable]] >= 0]
        self.stop = np.full(int(self.position.max(initial=0)) + 1, np.inf)
        self.stop[self.position[self.position >= 0]] = fst.stop_costs[self.position >= 0]
        self.shape = self.arcs.shape

    def __len__(self) -> int:
        return len(self.stop)

    def matched(self, reader: Fst) -> tuple[Array, list[str]]:
        """Return what each arc writes as one of the reader's labels, and the names of those that are -1."""
        labels, table = relabel_to_match(self.fst, reader)[self.arcs], self.fst.osymbols
        return labels, [] if table is None else table.names(self.fst.olabel[self.arcs[labels < 0]].tolist())


def lattice_steps(
    side: InputSide, lattices: Sequence[InputLattice], slots: Array, outside: tuple[str, ...]
) -> Steps:
    """`slots` has the reader's slot for each arc of the lattices, end to end, or -1."""
    firsts = starts_of(list(map(len, lattices)))
    arc_firsts = starts_of([each.fst.num_arcs for each in lattices])
    parts = [
        (
            firsts[k] + each.position[each.fst.source[each.arcs]],
            firsts[k] + each.position[each.fst.target[each.arcs]],
            each.fst.cost[each.arcs].astype(np.float64),
            each.fst.olabel[each.arcs] == 0,
            arc_firsts[k] + each.arcs,
        )
        for k, each in enumerate(lattices)
    ]
    source, target, cost, silent, number = map(np.concatenate, zip(*parts, strict=True))
    read = side.expand(np.arange(len(slots) + 1), slots, cost)  # with each arc as a row of its own
    assert read.given is not None
    given, none = np.append(read.given, np.flatnonzero(silent)), np.full(silent.sum(), -1)
    order = stable_order(source[given])
    costs = np.append(read.raw.cost + read.raw.shift[read.given], cost[silent])[order]
    given = given[order]
    sets = LabelSets(
        frozen(source[given].searchsorted(np.arange(firsts[-1] + 1))),
        frozen(np.append(read.raw.slot, none)[order], np.int32),
        frozen(costs),
        frozen(np.zeros(firsts[-1])),
        hop=frozen((target - source)[given], np.int32),
        stop=frozen(np.concatenate([each.stop for each in lattices])),
        outside=outside,
    )
    channel_arc = None if read.channel_arc is None else np.append(read.channel_arc, none)[order]
    return Steps(sets, False, channel_arc, number[given], lattices=[each.fst for each in lattices])


def lattices_as_machines(
    lattices: list[Lattice], steps: Steps, side: InputSide, cascade: Cascade
) -> list[Fst]:
    """A machine reads what the input had, and writes what the last of the cascade does."""
    sets, reader, last = steps.raw, side.reader, cascade.machines[-1]
    isymbols, osymbols, names = reader.isymbols, last.osymbols, []
    if "identity symbols" in cascade.needs:
        names = [name or str(label) for name, label in cascade.symbols] + list(sets.outside)
    if steps.lattices:
        ilabels = np.concatenate([each.ilabel for each in steps.lattices])[steps.given]
    elif steps.channel_arc is not None:
        ilabels = reader.ilabel[steps.channel_arc]
    elif sets.outside:
        ilabels, isymbols = _labelled([names[slot] for slot in sets.slot.tolist()], isymbols)
    else:
        ilabels = reader.labels[sets.slot]
    ilabels, whole = np.append(ilabels, 0), sets.cost + np.repeat(sets.shift, np.diff(sets.starts))

    machines = []
    for k, lattice in enumerate(lattices):
        tables: dict[str, Any] = {
            "isymbols": steps.lattices[k].isymbols if steps.lattices else isymbols,
            "osymbols": osymbols,
        }
        links, source, target = lattice.links, lattice.links["source"], owners(lattice.starts)
        olabel, costs = links["olabel"].copy(), lattice.whole_costs(whole)
        if (copies := olabel < 0).any():
            olabel[copies], tables["osymbols"] = _labelled(
                [names[-1 - s] for s in olabel[copies].tolist()], osymbols
            )
        if not np.isfinite(lattice.cost):
            machines.append(replace(Fst.empty(), **tables))
            continue
        # The first node's one link leads to the start, and the last node's are the final weights.
        start, ends = int(target[source == 0][0]), target == target[-1]
        number = np.arange(target[-1] + 1) - 1
        number[[1, start]] = number[[start, 1]]
        inner = (source != 0) & ~ends
        ilabel = ilabels[np.maximum(links["entry"][inner], -1)]
        arcs = number[source[inner]], number[target[inner]], ilabel, olabel[inner], costs[inner]
        fst = Fst.from_arcs(*arcs, 0, (number[source[ends]], costs[ends] + side.stop_cost), **tables)
        machines.append(fst.with_text(replace(fst.text, tokens=cascade.machines[0].text.tokens)))
    return machines


def _labelled(names: list[str], table: SymbolTable | None) -> tuple[Array, SymbolTable]:
    """Return the labels of some names, in a table that has been given those that it lacked."""
    table = (table or NO_SYMBOLS).extended(names)
    return np.array([table[name] for name in names], int), table
