"""Writing AT&T text."""

from collections.abc import Iterator

import numpy as np

from fstcore.arrays import Array
from fstcore.errors import FormatError
from fstcore.formats.files import FilePath, atomic_write
from fstcore.formats.special import ATT_EPSILONS, EPSILONS
from fstcore.formats.symbols import escape
from fstcore.fst import Fst
from fstcore.symbols import EPSILON, IDENTITY, UNKNOWN, SymbolTable


def arcs_from_start(fst: Fst) -> Iterator[Array]:
    """Yield the arc numbers in pieces, by source, with the start state's first."""
    order = fst.arcs_by_source()
    leaves_start = fst.source[order] == fst.start
    order = np.append(order[leaves_start], order[~leaves_start])
    for first in range(0, len(order), 1 << 16):
        yield order[first : first + (1 << 16)]


def label_names(labels: Array, symbols: SymbolTable | None) -> dict[int, str]:
    distinct = np.unique(labels).tolist()
    return {label: str(label) if symbols is None else symbols.name(label) for label in distinct}


def portable_symbols(symbols: SymbolTable) -> SymbolTable:
    """Name label 0 so that text reads back the same with or without the table."""
    if symbols.name(0) in EPSILONS - ATT_EPSILONS:
        return symbols
    return SymbolTable({EPSILON: 0} | {symbol: label for symbol, label in symbols.items() if label})


def _without_infinities(fst: Fst) -> Fst:
    """Drop the arcs and final weights that cost inf. foma ignores weights, so it would take them."""
    usable = fst.cost < np.inf
    if not (usable & (fst.source == fst.start)).any():
        usable[:] = False
        if fst.start not in fst.final_states:
            return Fst.empty()
    if usable.all():
        return fst
    columns = fst.source, fst.target, fst.ilabel, fst.olabel, fst.cost
    source, target, ilabel, olabel, cost = (column[usable] for column in columns)
    finals = fst.final_states, fst.final_costs
    arcs = source, target, ilabel, olabel, cost
    return Fst.from_arcs(*arcs, fst.start, finals, isymbols=fst.isymbols, osymbols=fst.osymbols)


def write_att(fst: Fst, path: FilePath, weights: str, acceptor: bool) -> None:
    """Write every weight, so that the number of columns tells a transducer from an acceptor."""
    is_att = str(path).removesuffix(".gz").lower().endswith(".att")
    fst = _without_infinities(fst) if is_att else fst
    ilabel = fst.ilabel
    sides = []
    for labels, symbols in ((ilabel, fst.isymbols), (fst.olabel, fst.osymbols)):
        names = label_names(labels, symbols and portable_symbols(symbols))
        if clash := [name for label, name in names.items() if label and name in EPSILONS]:
            raise FormatError(path, f"{clash[0]} is not label 0 here, but text would read it as epsilon")
        if is_att:
            names[0] = "@0@"
        sides.append((labels, {label: escape(name, path) for label, name in names.items()}))

    def spell(costs: Array) -> list[str]:
        if weights == "cost":
            return ["Infinity" if cost == np.inf else f"{cost:.9g}" for cost in costs.tolist()]
        if (np.abs(costs[costs < np.inf]) > 700).any():
            raise FormatError(path, "a cost past 700 cannot be written as a probability; write costs")
        return [f"{weight:.12g}" for weight in np.exp(-costs.astype(np.float64)).tolist()]

    # In a .att file, state 0 is the start wherever it stands.
    number = np.arange(fst.num_states)
    if is_att and fst.num_states:
        number[[0, fst.start]] = fst.start, 0
    finals = fst.final_states
    with atomic_write(path) as file:
        if fst.num_states and not (fst.source == fst.start).any():
            file.write(f"{number[fst.start]}\t{spell(fst.final_cost_of[[fst.start]])[0]}\n".encode())
            finals = finals[finals != fst.start]
        for arcs in arcs_from_start(fst):
            inputs, outputs = ([names[label] for label in labels[arcs].tolist()] for labels, names in sides)
            if acceptor and inputs != outputs:
                cause = "the machine's input and output labels differ, so it is not an acceptor"
                raise FormatError(path, cause)
            middle = inputs if acceptor else list(map("\t".join, zip(inputs, outputs, strict=True)))
            ends = number[fst.source[arcs]].tolist(), number[fst.target[arcs]].tolist()
            spelt = spell(fst.cost[arcs])
            if acceptor:  # a decimal point shows that the fourth column is no label
                spelt = [f"{weight}.0" if weight.lstrip("-").isdigit() else weight for weight in spelt]
            rows = zip(*ends, middle, spelt, strict=True)
            file.write("".join(f"{s}\t{t}\t{label}\t{weight}\n" for s, t, label, weight in rows).encode())
        rows_of_finals = zip(number[finals].tolist(), spell(fst.final_cost_of[finals]), strict=True)
        file.write("".join(f"{state}\t{weight}\n" for state, weight in rows_of_finals).encode())
        if "identity symbols" in fst.special and fst.isymbols is not None and not acceptor:
            # The alphabet is what stands on some arc, so the rest of it goes on a state that nothing reaches.
            # It is written and not read there, since what is read splits the input.
            written = {name for _, names in sides for name in names.values()} | {IDENTITY, UNKNOWN}
            rest = [escape(name, path) for name, label in fst.isymbols.items() if label]
            spare = f"{fst.num_states}\t{fst.num_states + 1}\t{'@0@' if is_att else EPSILON}"
            unused = (name for name in rest if name not in written)
            file.write("".join(f"{spare}\t{name}\t0\n" for name in unused).encode())
