"""Turning the lattices that a backend found into machines."""

from dataclasses import replace
from typing import Any

import numpy as np

from fstcore.arrays import Array, owners
from fstcore.backend import Cascade, Lattice
from fstcore.fst import Fst
from fstcore.inputs.channel import InputSets, InputSide
from fstcore.symbols import NO_SYMBOLS, SymbolTable


def lattices_as_machines(
    lattices: list[Lattice], steps: InputSets, side: InputSide, cascade: Cascade
) -> list[Fst]:
    """Return each lattice as a machine from the input's labels to the output labels of the last machine."""
    sets, reader, last = steps.raw, side.reader, cascade.machines[-1]
    isymbols, osymbols, names = reader.isymbols, last.osymbols, []
    if cascade.copies:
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
        own_isymbols = steps.lattices[k].isymbols if steps.lattices else isymbols
        tables: dict[str, Any] = {"isymbols": own_isymbols, "osymbols": osymbols}
        links, source, target = lattice.links, lattice.links["source"], owners(lattice.starts)
        olabel, costs = links["olabel"].copy(), lattice.whole_costs(whole)
        if (copies := olabel < 0).any():
            copied = [names[-1 - s] for s in olabel[copies].tolist()]
            olabel[copies], tables["osymbols"] = _labelled(copied, osymbols)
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
