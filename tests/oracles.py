"""OpenFst as an oracle. Machines reach it arc by arc, so no writer of ours is trusted."""

import math

from tests import needs


def to_openfst(fst, arc_type="standard"):
    pynini = needs.module("pynini")
    other = pynini.Fst(arc_type)
    other.add_states(fst.num_states)
    other.set_start(fst.start)
    for source, target, *labels, cost in arcs_of(fst):
        other.add_arc(source, pynini.Arc(*labels, pynini.Weight(other.weight_type(), cost), target))
    for state, cost in zip(fst.final_states.tolist(), fst.final_costs.tolist(), strict=True):
        other.set_final(state, pynini.Weight(other.weight_type(), cost))
    return other.arcsort("ilabel")


def arcs_of(fst):
    columns = (fst.source, fst.target, fst.ilabel, fst.olabel, fst.cost)
    return sorted(zip(*(column.tolist() for column in columns), strict=True))


def same_machine(a, b):
    ends = [(each.start, each.final_states.tolist(), each.final_costs.tolist()) for each in (a, b)]
    return arcs_of(a) == arcs_of(b) and ends[0] == ends[1]


def openfst_cost(machine, labels):
    """Return the best cost of a string in a standard machine, or its total in a log one."""
    pynini = needs.module("pynini")
    lattice = pynini.compose(
        pynini.accep("".join(f"[{n}]" for n in labels), arc_type=machine.arc_type()), machine
    )
    if not lattice.num_states():
        return math.inf
    return float(pynini.shortestdistance(lattice, delta=1e-9, reverse=True)[lattice.start()])
