"""The union of the machines of one file, as `hfst-lookup` applies them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fstcore.arrays import Array, distinct, starts_of
from fstcore.fst import Fst
from fstcore.symbols import IDENTITY, NO_SYMBOLS, UNKNOWN, SymbolTable


def union_of(machines: Sequence[Fst]) -> Fst:
    """Return a machine whose new start state has an epsilon to each of these. Symbols match by name."""
    isymbols = _joined([_whole_table(each.isymbols, each.labels) for each in machines])
    osymbols = _joined([_whole_table(each.osymbols, each.olabel) for each in machines])
    if any("identity symbols" in each.special for each in machines):
        osymbols = osymbols.extended(name for name, label in isymbols.items() if label)
    used = [each for each in machines if each.num_states]
    firsts, zeros = 1 + starts_of([each.num_states for each in used])[:-1], np.zeros(len(used), int)
    starts = firsts + np.array([each.start for each in used], int)
    arcs, finals = [[zeros, starts, zeros, zeros, zeros]], [[zeros[:0], zeros[:0]]]
    for each, first in zip(used, firsts, strict=True):
        source, target, *rest = _over_alphabet(each, isymbols, osymbols)
        arcs.append([source + first, target + first, *rest])
        finals.append([each.final_states + first, each.final_costs])
    source, target, ilabel, olabel, cost = map(np.concatenate, zip(*arcs, strict=True))
    states, costs = map(np.concatenate, zip(*finals, strict=True))
    union = Fst.from_arcs(source, target, ilabel, olabel, cost, 0, (states, costs))
    union = replace(union, isymbols=isymbols, osymbols=osymbols, flag_rules=machines[0].flag_rules)
    return union.with_text(machines[0].text).with_members(machines)


def _whole_table(table: SymbolTable | None, labels: Array) -> SymbolTable:
    """Return a table that names every label which is in use, if only by its number."""
    table, used = table or NO_SYMBOLS, distinct(np.append(labels, 0)).tolist()
    return SymbolTable([*zip(table.names(used), used, strict=True), *table.items()])


def _joined(tables: list[SymbolTable]) -> SymbolTable:
    names = (name for table in tables for name, label in table.items() if label)
    return SymbolTable({tables[0].name(0) if tables[0].name(0) != "0" else "@0@": 0}).extended(names)


def _renamed(labels: Array, own: SymbolTable, table: SymbolTable) -> Array:
    used, places = np.unique(labels, return_inverse=True)
    return np.array([table[own.name(label)] if label else 0 for label in used.tolist()], int)[places]


def _over_alphabet(fst: Fst, isymbols: SymbolTable, osymbols: SymbolTable) -> list[Array]:
    """Return a machine's sources, targets, labels and costs in the union's tables.

    Its identity and unknown symbols match what is outside its own alphabet. In the union they match less, so
    each of their arcs is copied for the symbols that only other machines have.
    """
    inputs, outputs = fst.isymbols or NO_SYMBOLS, fst.osymbols or NO_SYMBOLS
    ilabel, olabel = _renamed(fst.ilabel, inputs, isymbols), _renamed(fst.olabel, outputs, osymbols)
    arcs = [fst.source, fst.target, ilabel, olabel, fst.cost]
    if "identity symbols" not in fst.special:
        return arcs
    new = [name for name, label in isymbols.items() if label and name not in inputs]
    new = [name for name in new if name not in (IDENTITY, UNKNOWN) and isymbols[name] not in isymbols.flags]
    wild = np.flatnonzero(np.isin(ilabel, [isymbols.get(IDENTITY, -1), isymbols.get(UNKNOWN, -1)]))
    source, target, _, written, cost = (column[wild].repeat(len(new)) for column in arcs)
    read = np.tile(np.array([isymbols[name] for name in new], int), len(wild))
    copy = np.tile(np.array([osymbols[name] for name in new], int), len(wild))
    copies = source, target, read, np.where(written == osymbols.get(IDENTITY, -1), copy, written), cost
    return list(map(np.append, arcs, copies))
