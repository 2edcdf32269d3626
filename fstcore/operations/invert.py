"""Inversion."""

from dataclasses import replace

from fstcore.errors import FstError
from fstcore.formats import AnyFst, as_fst
from fstcore.formats.union import union_of
from fstcore.fst import Fst
from fstcore.operations.matching import without_channel
from fstcore.rules import TextRules


def invert(fst: AnyFst) -> Fst:
    """Return the machine with its input and output labels swapped. A stack is then applied backward."""
    fst = as_fst(fst)
    if fst.stack:
        first, *rest = map(invert, [*fst.stack[::-1], fst.without_stack()])
        return replace(first, stack=tuple(rest))
    fst = without_channel(fst, "invert")
    if fst.members:
        return union_of(list(map(invert, fst.members))).with_text(TextRules(fst.text.tokens))
    if "failure arcs" in fst.special:
        raise FstError("cannot invert a machine with failure arcs")
    inverse = fst
    if fst.num_states:
        finals = (fst.final_states, fst.final_costs)
        arcs = fst.source, fst.target, fst.olabel, fst.ilabel, fst.cost
        inverse = Fst.from_arcs(*arcs, fst.start, finals, file_order=fst.file_order)
    alphabet = fst.osymbols
    if "identity symbols" in fst.special and fst.osymbols is not None:
        alphabet = fst.osymbols.extended(name for name, label in (fst.isymbols or {}).items() if label)
    rules = TextRules(fst.text.tokens)
    return replace(inverse, isymbols=alphabet, osymbols=fst.isymbols, text=rules, flag_rules=fst.flag_rules)
