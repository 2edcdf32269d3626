"""Printing an unseen word as itself, where a machine reads and writes its unknown-word symbol for it."""

from typing import NamedTuple

import numpy as np

from fstcore.arrays import Array
from fstcore.backend.cascade import COPY, Cascade, Stage
from fstcore.decoding.tracing import origins
from fstcore.inputs.encoding import Tokens
from fstcore.rules import TextRules
from fstcore.symbols import NO_SYMBOLS


class Written(NamedTuple):
    """An output of a machine."""

    name: str
    text: str  # differs from the name where the symbol stands in for an unseen word


def first_outputs(cascade: Cascade, rules: TextRules, arcs: Array, tokens: Tokens | None) -> list[Written]:
    """Return what the first machine writes. `tokens` are those of the input, if that is a string."""
    fst, (reads, writes) = cascade.machines[0], cascade.reads_and_writes(arcs)
    names = (fst.osymbols or NO_SYMBOLS).names(fst.olabel[arcs[writes]].tolist())
    written = list(map(Written, names, names))
    if tokens is None:
        return written
    steps = np.where(reads, reads.cumsum() - 1, -1)[writes].tolist()
    unseen = set(tokens.unseen if rules.copy_unknown else ())
    for at, (arc, step, name) in enumerate(zip(arcs[writes].tolist(), steps, names, strict=True)):
        if cascade.needs and cascade.stages[0].writes[arc] == COPY:
            written[at] = Written(tokens.names[step], tokens.names[step])
        elif name == rules.unknown and step in unseen:
            written[at] = Written(name, tokens.names[step])
    return written


def later_outputs(stage: Stage, arcs: Array, read: list[Written]) -> list[Written]:
    """Return what a later machine writes, given what it read."""
    rules, written = stage.fst.text, []
    for name, first, _, is_kept in origins(stage, arcs):
        if name is None or (is_kept and name == read[first].name):
            written.append(read[first])
        elif is_kept and rules.copy_unknown and name == rules.unknown:
            written.append(Written(name, read[first].text))
        else:
            written.append(Written(name, name))
    return written
