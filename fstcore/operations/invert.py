"""Inversion."""

from dataclasses import replace

from fstcore.errors import FstError
from fstcore.formats import AnyFst, as_fst
from fstcore.fst import Fst
from fstcore.operations.matching import without_channel
from fstcore.rules import TextRules


def invert(fst: AnyFst) -> Fst:
    """Return the machine with its input and output labels swapped."""
    fst = without_channel(as_fst(fst), "invert")
    if "failure arcs" in fst.special:
        raise FstError("cannot invert a machine with failure arcs")
    inverse = fst
    if fst.num_states:
        finals = (fst.final_states, fst.final_costs)
        inverse = Fst.from_arcs(fst.source, fst.target, fst.olabel, fst.ilabel, fst.cost, fst.start, finals)
    alphabet = fst.osymbols
    if "identity symbols" in fst.special and fst.osymbols is not None:
        alphabet = fst.osymbols.extended(name for name, label in (fst.isymbols or {}).items() if label)
    rules = TextRules(fst.text.tokens)
    return replace(inverse, isymbols=alphabet, osymbols=fst.isymbols, text=rules, flag_rules=fst.flag_rules)
