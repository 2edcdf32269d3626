"""Every path of a cascade, found by trying them all. It shares no code with any search."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fstcore.fst import Fst
from fstcore.testing.reference import Steps, all_paths, as_steps


class Reading(NamedTuple):
    cost: float
    output: tuple[int, ...]


def lattice_paths(fst: Fst) -> list[tuple[float, tuple[int, ...]]]:
    """Return the cost and the arcs of every accepting path of a machine without a cycle, best first."""

    def extend(state: int, cost: float, arcs: tuple[int, ...]) -> Iterator[tuple[float, tuple[int, ...]]]:
        if fst.final_cost_of[state] < math.inf:
            yield cost + fst.final_cost_of[state], arcs
        for arc in np.flatnonzero((fst.source == state) & (fst.cost < math.inf)).tolist():
            yield from extend(fst.target[arc], cost + float(fst.cost[arc]), (*arcs, arc))

    return sorted(extend(fst.start, 0.0, ())) if fst.num_states else []


def output_of(fst: Fst, arcs: Sequence[int]) -> tuple[int, ...]:
    return tuple(filter(None, fst.olabel[list(arcs)].tolist()))


def readings(given: Steps | Fst, machines: Sequence[Fst]) -> list[Reading]:
    """Return one for each tuple of paths, best first. No machine may have an epsilon cycle."""
    if isinstance(given, Fst):
        found = [Reading(cost, output_of(given, arcs)) for cost, arcs in lattice_paths(given)]
    else:
        first, *machines = machines
        found = [Reading(walk.cost, output_of(first, walk.arcs)) for walk in all_paths(first, given)]
    for fst in machines:
        walks = {output: all_paths(fst, as_steps(output)) for _, output in found}
        extended = ((cost, walk) for cost, output in found for walk in walks[output])
        found = [Reading(cost + walk.cost, output_of(fst, walk.arcs)) for cost, walk in extended]
    return sorted(found)
