"""Kaldi's lattices and compact lattices, as text, alone or in an archive."""

import math
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from fstcore.arrays import stable_order
from fstcore.errors import FormatError, FstError, quoted
from fstcore.formats.fields import parse_weight
from fstcore.formats.special import EPSILONS
from fstcore.fst import Fst
from fstcore.symbols import SymbolTable

_COST = rb"-?(?:[0-9]+\.?[0-9]*(?:e[-+]?[0-9]+)?|Infinity)"
_WEIGHT = re.compile(rb"[ \t](%s),(%s)(,[0-9_]*)?[ \t]*$" % (_COST, _COST), re.MULTILINE)
# A binary archive begins with a key and a space. A lattice or a machine then has OpenFst's header, and
# anything else has the mark \0B and its type.
_BINARY = re.compile(rb"[^\s\0]+ (?:(?:\0B)?(?P<header>\xd6\xfd\xb2\x7e.{0,40})|\0B[^\0]{2})", re.DOTALL)


class Entry(NamedTuple):
    key: str | None
    lines: list[tuple[int, list[str]]]  # the number and the fields of each


def refuse_binary_archive(head: bytes, path: object) -> None:
    """Refuse a file that begins as one of Kaldi's binary archives does, and say how to convert it."""
    found = _BINARY.match(head[:1000])
    if found is None:
        return
    if found["header"] is None:
        remedy = "save matrices as .npz, and write lattices as text with lattice-copy ark:IN ark,t:OUT"
        raise FormatError(path, f"this is a binary Kaldi archive; {remedy}")
    kind, program = (
        ("machines", "fstcopy") if b"standard" in found["header"] else ("lattices", "lattice-copy")
    )
    remedy = f"write them as text with {program} ark:IN ark,t:OUT, after gunzip if the file is packed"
    raise FormatError(path, f"these are Kaldi's binary {kind}; {remedy}")


def looks_like_lattice(data: bytes) -> bool:
    """Tell whether some weight is a pair of costs. One such as "1,5" may be a decimal comma, and is none."""
    head = data[:1_000_000]
    if b"," not in head or b"@0@" in head:
        return False
    weights = _WEIGHT.findall(head)
    with_commas = sum(b"," in line.rpartition(b"\t")[2] for line in head.split(b"\n")[:-1])
    is_no_decimal = (ids or not (graph.lstrip(b"-") + acoustic).isdigit() for graph, acoustic, ids in weights)
    return len(weights) >= with_commas - 1 and any(is_no_decimal)


def entries(lines: Iterable[str], path: object) -> Iterator[Entry]:
    """Yield the lattices of an archive. A key is a line of one field, after a blank line or at the top."""
    entry: Entry | None = None
    for number, line in enumerate(lines, 1):
        fields = line.split()
        if not fields and entry is not None:
            yield entry
            entry = None
        elif "\0" in line:
            raise FormatError(path, "this archive is binary; write it as text, with ark,t:", number)
        elif len(fields) == 1 and (entry is None or not fields[0].isdecimal()):
            if entry is not None:
                yield entry
            entry = Entry(fields[0], [])
        elif fields:
            entry = entry or Entry(None, [])
            entry.lines.append((number, fields))
    if entry is not None:
        yield entry


def read_lattice(
    data: bytes, path: object, key: str | None, isymbols: SymbolTable | None, osymbols: SymbolTable | None
) -> Fst:
    """Return the one lattice of a file, or the one under `key`."""
    lines = data.decode().split("\n")
    first = next((line.split() for line in lines if line.strip()), [])
    if len(first) != 1 or (first[0].isdecimal() and key is None and b"\n\n" not in data):  # it is no archive
        rows = [(number, line.split()) for number, line in enumerate(lines, 1) if line.strip()]
        found = [Entry(None, rows)]
    else:
        found = list(entries(lines, path))
    chosen = [entry for entry in found if key is None or entry.key == key]
    if len(chosen) != 1:
        names = ", ".join(quoted(entry.key or "") for entry in found[:20])
        problem = f"there is no key {quoted(key)}" if key else f"the archive holds {len(found)} lattices"
        raise FormatError(path, f"{problem}; choose one with --key: {names}")
    return lattice_of(chosen[0], path, 1.0, isymbols, osymbols)


def lattice_of(
    entry: Entry,
    path: object,
    acoustic_scale: float,
    isymbols: SymbolTable | None = None,
    osymbols: SymbolTable | None = None,
) -> Fst:
    """Return an entry as a machine. A compact lattice reads and writes words, without transition ids."""
    if not entry.lines:
        return Fst.empty()
    source, target, inputs, outputs, costs, finals = [], [], [], [], [], {}
    for number, fields in entry.lines:
        weighted = len(fields) in (2, 5) or (len(fields) == 4 and "," in fields[3])
        cost = _cost(fields[-1], acoustic_scale, path, number) if weighted else 0.0
        size = len(fields) - weighted
        if size > 4 or not "".join(fields[: min(size, 2)]).isdecimal():
            raise FormatError(path, 'expected an arc such as "0 1 5 1.5,2.25,3_4", or a final state', number)
        if size == 1:
            finals[int(fields[0])] = cost
            continue
        source.append(int(fields[0]))
        target.append(int(fields[1]))
        inputs.append(fields[2])
        outputs.append(fields[size - 1])
        costs.append(cost)
    if inputs == outputs:
        isymbols = osymbols = osymbols or isymbols
    try:
        (ilabel, isymbols), (olabel, osymbols) = _labels(inputs, isymbols), _labels(outputs, osymbols)
        start = int(entry.lines[0][1][0])
        columns = source, target, ilabel, olabel, costs
        return Fst.from_arcs(*columns, start, finals, isymbols=isymbols, osymbols=osymbols)
    except FstError as error:
        raise FormatError(path, str(error), entry.lines[0][0]) from None


def _cost(weight: str, acoustic_scale: float, path: object, number: int) -> float:
    graph, acoustic, *ids = (*weight.split(","), "")
    both = parse_weight(graph), parse_weight(acoustic)
    if not all(cost > -math.inf for cost in both) or len(ids) > 2:
        raise FormatError(path, f'{quoted(weight)} is not a Kaldi weight such as "1.5,2.25"', number)
    return math.inf if math.inf in both else both[0] + acoustic_scale * both[1]


def _labels(names: list[str], table: SymbolTable | None) -> tuple[list[int], SymbolTable | None]:
    """Return labels and their table. They are numbers, unless Kaldi's int2sym.pl has made them words."""
    if all(map(str.isdecimal, names)):
        return list(map(int, names)), table
    table = table or SymbolTable.from_symbols(name for name in names if name not in EPSILONS)
    labels = [0 if name in EPSILONS else table.find(name) for name in names]
    if -1 in labels:
        raise FstError(f"{quoted(names[labels.index(-1)])} is not in the symbol table")
    return labels, table


def lattice_text(fst: Fst) -> str:
    """Return a lattice's lines, and the blank one that ends it. Its whole cost stands as the graph cost."""
    order = stable_order(np.where(fst.source == fst.start, 0, fst.source + 1))
    arrays = fst.source, fst.target, fst.ilabel, fst.olabel, fst.cost
    columns = (array[order].tolist() for array in arrays)
    arcs = [f"{s}\t{t}\t{i}\t{o}\t{cost:.9g},0\n" for s, t, i, o, cost in zip(*columns, strict=True)]
    finals = zip(fst.final_states.tolist(), fst.final_costs.tolist(), strict=True)
    return "".join([*arcs, *(f"{state}\t{cost:.9g},0\n" for state, cost in finals), "\n"])
