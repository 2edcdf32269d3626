"""Going back over a tile of chunks, and keeping the arcs that may be on the best path."""

from typing import NamedTuple

import numpy as np

from fstcore.arrays import Array
from fstcore.jit import Index, inline, kernel
from fstcore_cpu.chunks.sweep import ChunkTile, length_range
from fstcore_cpu.dense.graph import DenseFst
from fstcore_cpu.steps import SetArrays
from fstcore_cpu.vectors import lowest_bit

# A link is an arc's number. This bit marks the first link of a step.
NEW_STEP = np.uint32(1 << 31)
_ONE = np.uint64(1)


class Entering(NamedTuple):
    """The groups that read a label, by target. State q has groups[starts[q]:starts[q + 1]], in order."""

    starts: Array
    groups: Array
    slot: Array  # of each of those


class Links(NamedTuple):
    """The links of a tile. Each lane fills its row from the end."""

    arcs: Array  # lanes x room
    first: Array  # of each lane's links
    live: Array  # 2 x states: a bit for each lane whose links lead on from that state
    margin: float


@inline
def _keep_near(
    graph: DenseFst,
    group: Index,
    sources: tuple[Array, Array],
    costs: tuple[float, float],
    lane: Index,
    links: Links,
) -> None:
    """Keep the arcs of a group that come near the best way into its target, in one lane.

    `sources` has the column that they leave, and its live states. `costs` are of their label and target.
    """
    (column, live), (label_cost, best) = sources, costs
    limit, k, first = best + links.margin, graph.starts[np.uint64(group) + _ONE], graph.starts[group]
    while k > first:
        k -= _ONE
        if column[graph.source[k], lane] + graph.weight[k] + label_cost <= limit:
            live[graph.source[k]] |= _ONE << lane
            links.first[lane] = max(links.first[lane] - 1, 0)
            links.arcs[lane, np.uint64(links.first[lane])] = k


@inline
def _start_from_every_state(tile: ChunkTile, t: int, live: Array) -> None:
    for lane in range(len(tile.lanes)):
        for state in range(len(live) if tile.lengths[lane] == t else 0):
            live[state] |= np.uint64(tile.columns[t, state, lane] < np.inf) << np.uint64(lane)


@kernel
def find_links(graph: DenseFst, entering: Entering, tile: ChunkTile, links: Links) -> bool:
    """Go back over a tile that has just been swept. Tell whether its links fitted."""
    (shortest, longest), lanes = length_range(tile), tile.lanes
    for t in range(longest, 0, -1):
        before, after, live = tile.columns[t - 1], tile.columns[t], links.live[t & 1]
        if t >= shortest:
            _start_from_every_state(tile, t, live)

        for k in range(len(graph.epsilons) - 1, -1, -1):
            state = graph.target[graph.epsilons[k]]
            wanted = live[state]
            while wanted:
                lane, wanted = lowest_bit(wanted), wanted & (wanted - _ONE)
                _keep_near(graph, graph.epsilons[k], (after, live), (0.0, after[state, lane]), lane, links)

        reading, sources = np.uint64(0), (before, links.live[(t - 1) & 1])
        for state in range(np.uint64(len(live))):
            wanted, live[state] = live[state], 0
            reading |= wanted
            while wanted:
                lane, wanted = lowest_bit(wanted), wanted & (wanted - _ONE)
                at, step = np.uint64(entering.starts[state + _ONE]), tile.first[lane] + t - 1
                while at > entering.starts[state] and step >= 0:
                    at -= _ONE
                    costs = cost_in_row(tile.sets, tile.rows[step], entering.slot[at]), after[state, lane]
                    if costs[0] < np.inf:
                        _keep_near(graph, entering.groups[at], sources, costs, lane, links)
        for each in range(len(lanes)):
            if links.first[each] == 0:
                return False
            if reading >> np.uint64(each) & _ONE and tile.first[each] + t > 0:
                links.arcs[each, np.uint64(links.first[each])] |= NEW_STEP
    return True


@inline
def cost_in_row(sets: SetArrays, row: int, slot: Index) -> float:
    """Return the cost of a slot in a row that is not empty, or inf."""
    first, last = np.uint64(sets.starts[np.uint64(row)]), np.uint64(sets.starts[np.uint64(row) + _ONE])
    # This first guess is right unless the row has gaps. A binary search does the rest.
    entry = min(first + np.uint64(np.uint32(slot - sets.slot[first])), last - _ONE)
    while sets.slot[entry] != slot:
        first, last = (entry + _ONE, last) if sets.slot[entry] < slot else (first, entry)
        if first == last:
            return np.inf
        entry = (first + last) >> _ONE
    return sets.weight[entry]
