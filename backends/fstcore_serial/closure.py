"""Following epsilon arcs between steps."""

import numpy as np

from fstcore.arrays import Array
from fstcore.backend import Epsilons
from fstcore_serial.semiring import Semiring, extend


def follow_epsilons(scores: Array, epsilons: Epsilons, semiring: Semiring, backward: bool = False) -> Array:
    """Extend `scores` in place along every epsilon path, level by level, and return them."""
    if not len(epsilons.arcs):
        return scores
    fst = epsilons.fst
    source, target = (fst.target, fst.source) if backward else (fst.source, fst.target)
    for arcs, cycles in reversed(epsilons.levels) if backward else epsilons.levels:
        if not backward:
            semiring.join_at(scores, target[arcs], extend(scores[source[arcs]], fst.cost[arcs]))
        for cycle in cycles:
            _close_cycle(scores, epsilons, cycle, semiring, backward)
        if backward:
            semiring.join_at(scores, target[arcs], extend(scores[source[arcs]], fst.cost[arcs]))
    return scores


def _close_cycle(scores: Array, epsilons: Epsilons, cycle: int, semiring: Semiring, backward: bool) -> None:
    members = epsilons.members[epsilons.member_starts[cycle] : epsilons.member_starts[cycle + 1]]
    if scores[members].min() == np.inf:
        return
    closures = epsilons.best_closures if semiring.best else epsilons.sum_closures
    if closures.endless[cycle]:
        scores[members] = -np.inf
        return
    updates = range(closures.starts[cycle], closures.starts[cycle + 1])
    for k in reversed(updates) if backward else updates:
        source, target = closures.source[k], closures.target[k]
        if backward:
            source, target = target, source
        cost = scores[source] + closures.cost[k]
        if source != target:
            cost = min(scores[target], cost) if semiring.best else -np.logaddexp(-scores[target], -cost)
        scores[target] = cost
