"""Viterbi over the links of all the chunks, with costs added from the start of the input."""

from typing import NamedTuple

import numpy as np

from fstcore.arrays import Array
from fstcore.jit import inline, kernel
from fstcore_cpu.chunks.links import NEW_STEP, cost_in_row
from fstcore_cpu.dense.graph import DenseFst
from fstcore_cpu.steps import SetArrays


class Ways(NamedTuple):
    """The best ways into the states of the last two positions, and what each link continues."""

    costs: Array  # 2 x states
    links: Array  # 2 x states: the last link of each, or -1 if the path up to there is settled
    positions: Array  # the newest at which each state was entered
    previous: Array  # for each link

    @classmethod
    def blank(cls, states: int, links: int) -> "Ways":
        positions, previous = np.zeros(states, np.int64), np.empty(links, np.int64)
        return cls(np.full((2, states), np.inf), np.full((2, states), -1), positions, previous)


@inline
def _write_back(links: Array, ways: Ways, last: int, path: Array, size: int) -> int:
    """Add to the path the links that end with `last`, back to its settled part. Return its new size."""
    link, end = last, size
    while link >= 0:
        link, end = ways.previous[link], end + 1
    for at in range(end - 1, size - 1, -1):
        path[at], last = links[last] & ~NEW_STEP, ways.previous[last]
    return end


@kernel
def settle(
    graph: DenseFst,
    arcs: tuple[Array, Array],
    sets: SetArrays,
    rows: Array,
    links: Array,
    ways: Ways,
    path: Array,
) -> tuple[float, int]:
    """Run Viterbi over the links. Write the best path, and return its cost and its number of arcs.

    `arcs` has each arc's target and slot. The links into a state stand in the order of the tie rule.
    """
    (target, slot), num_epsilons = arcs, graph.starts[len(graph.epsilons)]
    ways.costs[0, graph.start] = 0.0
    t = size = k = 0
    while k < len(links):
        arc = np.uint32(links[k] & ~NEW_STEP)
        if k + 1 < len(links) and links[k] & links[k + 1] & NEW_STEP:
            # Every path takes the only link of a step, so a run of those settles the path.
            size = _write_back(links, ways, ways.links[t & 1, graph.source[arc]], path, size)
            cost = ways.costs[t & 1, graph.source[arc]]
            while k + 1 < len(links) and links[np.uint64(k + 1)] & NEW_STEP:
                arc = np.uint32(links[np.uint64(k)] & ~NEW_STEP)
                cost = cost + graph.weight[arc] + cost_in_row(sets, rows[np.uint64(t)], slot[arc])
                path[np.uint64(size)], size, t, k = arc, size + 1, t + 1, k + 1
            ways.costs[t & 1, target[arc]], ways.links[t & 1, target[arc]] = cost, -1
            ways.positions[target[arc]] = t
            continue
        t += links[k] >= NEW_STEP
        side = t & 1 if arc < num_epsilons else (t - 1) & 1
        cost = ways.costs[side, graph.source[arc]] + graph.weight[arc]
        cost += 0.0 if arc < num_epsilons else cost_in_row(sets, rows[t - 1], slot[arc])
        if ways.positions[target[arc]] != t or cost < ways.costs[t & 1, target[arc]]:
            ways.previous[k], ways.positions[target[arc]] = ways.links[side, graph.source[arc]], t
            ways.costs[t & 1, target[arc]], ways.links[t & 1, target[arc]] = cost, k
        k += 1

    best, last = np.inf, -1
    for k in range(len(graph.final_states)):
        state = graph.final_states[k]
        if ways.positions[state] == t and ways.costs[t & 1, state] + graph.final_weights[k] < best:
            best, last = ways.costs[t & 1, state] + graph.final_weights[k], ways.links[t & 1, state]
    return best, _write_back(links, ways, last, path, size) if best < np.inf else 0
