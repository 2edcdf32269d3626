"""Inversion."""

from dataclasses import replace
from typing import Any

from fstcore.formats import as_fst
from fstcore.fst import Fst
from fstcore.operations.matching import without_channel
from fstcore.rules import TextRules


def invert(fst: Fst | Any) -> Fst:
    """Return the machine with its input and output labels swapped."""
    fst = without_channel(as_fst(fst), "invert")
    inverse = fst
    if fst.num_states:
        finals = (fst.final_states, fst.final_costs)
        inverse = Fst.from_arcs(fst.source, fst.target, fst.olabel, fst.ilabel, fst.cost, fst.start, finals)
    return replace(inverse, isymbols=fst.osymbols, osymbols=fst.isymbols, text=TextRules(fst.text.tokens))
