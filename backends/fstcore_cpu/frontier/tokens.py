"""The nodes that a frontier search has reached: a live state at a position of the input.

Kernels take a `best` that is either None or True. That tells them apart by type, so Numba compiles the
search for best paths and the search for sums separately, each without the other's code.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from fstcore.arrays import Array
from fstcore.jit import inline, signed
from fstcore_cpu.frontier.index import Index
from fstcore_cpu.heap import pop_least, push
from fstcore_cpu.vectors import prefetch

# For sums, `arc`, `previous` and `entry` are unused.
NODE = np.dtype(
    [("cost", "f8"), ("state", "u4"), ("arc", "u4"), ("previous", "i4"), ("entry", "i4")], align=True
)
EDGE = np.dtype([("source", "i8"), ("target", "i8"), ("entry", "i8"), ("arc", "i8")], align=True)
# The newest position has the nodes first:count.
# Only those that cost at most `cutoff` go on. `width` is how far behind the best an arrival there was kept.
_COUNTERS = [(name, "i8") for name in ("first", "count", "waiting", "edges", "written", "best")]
TALLY = np.dtype([*_COUNTERS, ("cutoff", "f8"), ("width", "f8")], align=True)

# In place of an edge's entry: an epsilon between components, one within a cycle, or an update of a closure.
EPSILON, INSIDE, UPDATE = -1, -2, -3


class Tokens(NamedTuple):
    nodes: Array
    node_of: Array  # of each state. It is never cleared, and counts only if that node agrees.
    heap: Array  # rank << 32 | state, for nodes whose epsilons are still to be followed
    queue: Array  # scratch for each state
    queued: Array
    costs: Array  # scratch for each state
    entry_of: Array  # of each slot; it counts only if that entry agrees
    edges: Array  # kept only for expected counts
    positions: Array  # the first node of each position, if they are wanted
    tally: Array


@inline
def log_add(a: float, b: float) -> float:
    low, high = min(a, b), max(a, b)
    return low if high == np.inf or low == -np.inf else low - math.log1p(math.exp(low - high))


@inline
def node_for(index: Index, tokens: Tokens, state: Any) -> int:
    """Return the state's node at the newest position. A new one is unreached, and waits for its epsilons."""
    tally, number = tokens.tally[0], signed(tokens.node_of[state])
    if not (tally.first <= number < tally.count and tokens.nodes[np.uint64(number)].state == state):
        number = tokens.node_of[state] = tally.count
        tally.count += 1
        node = tokens.nodes[np.uint64(number)]
        node.cost, node.state, node.arc, node.previous = np.inf, state, 0, -1
        about = index.states[state]
        prefetch(index.arcs, about.first)
        if about.reading > about.first:
            push(tokens.heap, tally.waiting, (np.int64(about.rank) << 32) | np.int64(state))
            tally.waiting += 1
    return number


@inline
def arrive(
    index: Index, tokens: Tokens, source: int, state: Any, cost: float, arc: Any, entry: int, best: Any
) -> None:
    """Join the cost of one more way into a state."""
    target = node_for(index, tokens, state)
    node = tokens.nodes[np.uint64(target)]
    if best is None:
        node.cost = log_add(node.cost, cost)
        record(tokens, source, target, entry, arc)
    elif cost < node.cost or (cost == node.cost and node.previous >= 0 and _precedes(index, arc, node.arc)):
        node.cost, node.arc, node.previous, node.entry = cost, arc, source, entry


@inline
def _precedes(index: Index, arc: Any, other: Any) -> Any:
    """Break a tie: reading arcs by number, then epsilons by number."""
    return np.uint32(arc - index.num_epsilons) < np.uint32(other - index.num_epsilons)


@inline
def record(tokens: Tokens, source: int, target: int, entry: int, arc: Any) -> None:
    """Keep an edge if there is room. The tally goes on counting, so the caller sees how much it needs."""
    tally = tokens.tally[0]
    if tally.edges < len(tokens.edges):
        edge = tokens.edges[tally.edges]
        edge.source, edge.target, edge.entry, edge.arc = source, target, entry, arc
    tally.edges += 1


@inline
def pop(tokens: Tokens) -> Any:
    """Return the waiting state of lowest rank."""
    tokens.tally[0].waiting -= 1
    return np.uint32(pop_least(tokens.heap, tokens.tally[0].waiting + 1) & 0xFFFFFFFF)
