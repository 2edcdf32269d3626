"""Tokens, as in Kaldi: each is a state that is alive at a position, with its cost and its back-pointer.

Kernels take a `tropical` that is True for best paths and None for the log semiring. The two differ in type,
so Numba compiles each search without the other's code.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from fstcore.arrays import Array
from fstcore.hints import prefetch
from fstcore.jit import Index, inline, signed
from fstcore.reference import ties
from fstcore_cpu.heap import push
from fstcore_cpu.token_passing.index import ArcIndex
from fstcore_cpu.workers import Worker

# For sums, `arc`, `previous` and `entry` are unused.
_BACK_POINTER = [("arc", "u4"), ("previous", "i4"), ("entry", "i4")]
TOKEN = np.dtype([("cost", "f8"), ("state", "u4"), *_BACK_POINTER], align=True)
#: A token of a speech graph. `state` is its node, and `arc` the move that made it.
GRAPH_TOKEN = np.dtype([("held", "u4"), ("history", "u4"), ("phrase", "u4"), *TOKEN.descr[::-1]], align=True)
#: An arc between two tokens. They are kept only for expected counts.
FORWARD_LINK = np.dtype([("source", "i8"), ("target", "i8"), ("entry", "i8"), ("arc", "i8")], align=True)
COUNTERS = np.dtype(
    [
        ("first", "i8"),  # the newest position has the tokens first:count
        ("count", "i8"),
        ("best", "i8"),  # the cheapest of those, if the search is pruned
        ("waiting", "i8"),  # the size of the heap
        ("links", "i8"),
        ("is_full", "i8"),  # whether a speech graph's position had more tokens than there is room for
        ("work", "i8"),  # the arcs visited at this step
        ("cutoff", "f8"),  # only tokens that cost at most this go on
        ("adaptive_beam", "f8"),  # how far behind the best the next position's tokens are still made
    ],
    align=True,
)

tie_key = inline(ties.tie_key)


class TokenMemory(NamedTuple):
    """One thread's memory for the search of an input."""

    tokens: Array
    token_of: Array  # each state's newest token. It is never cleared, so check that the token has that state.
    heap: Array  # rank << 32 | state, for the tokens whose epsilons are still to be followed
    queue: Array  # these three are scratch, with an item for each state
    queued: Array
    costs: Array
    entry_of: Array  # each slot's entry in the current step. It is never cleared either.
    links: Array
    positions: Array  # the first token of each position, if the caller wants the columns
    path_arcs: Array  # of the inputs that are done
    counters: Array
    control: Array


def widen_positions(worker: Worker, memory: TokenMemory) -> None:
    """After `is_full`, give a speech graph's positions more room in the worker's next memory."""
    memory.counters["is_full"] = 0
    worker.kept.pop("token memory", None)
    worker.kept["buckets"] *= 4


@inline
def log_add(a: float, b: float) -> float:
    low, high = min(a, b), max(a, b)
    return low if high == np.inf or low == -np.inf else low - math.log1p(math.exp(low - high))


@inline
def find_or_add_token(index: ArcIndex, memory: TokenMemory, state: Index) -> int:
    """Return the state's token at the newest position. A new one costs inf, and waits for its epsilons."""
    counters, number = memory.counters[0], signed(memory.token_of[state])
    if not (counters.first <= number < counters.count and memory.tokens[np.uint64(number)].state == state):
        number = memory.token_of[state] = counters.count
        counters.count += 1
        token = memory.tokens[np.uint64(number)]
        token.cost, token.state, token.arc, token.previous = np.inf, state, 0, -1
        about = index.states[state]
        prefetch(index.arcs, about.first)
        if about.reading > about.first:
            push(memory.heap, counters.waiting, (np.int64(about.rank) << 32) | np.int64(state))
            counters.waiting += 1
    return number


@inline
def relax(
    index: ArcIndex, memory: TokenMemory, state: Index, cost: float, back: Any, tropical: bool | None
) -> None:
    """Add one more way into a state: the semiring's plus. `back` has its source token, arc and entry."""
    source, arc, entry = back
    target = find_or_add_token(index, memory, state)
    token = memory.tokens[np.uint64(target)]
    if tropical is None:
        token.cost = log_add(token.cost, cost)
        add_forward_link(memory, source, target, entry, arc)
    elif cost < token.cost or (
        cost == token.cost
        and token.previous >= 0
        and tie_key(signed(arc), entry, 0) < tie_key(signed(token.arc), signed(token.entry), 0)
    ):
        token.cost, token.arc, token.previous, token.entry = cost, arc, source, entry


@inline
def add_forward_link(memory: TokenMemory, source: int, target: int, entry: int, arc: Index) -> None:
    """Keep a link if there is room. Counting goes on without, so that the caller sees how much it needs."""
    counters = memory.counters[0]
    if counters.links < len(memory.links):
        link = memory.links[counters.links]
        link.source, link.target, link.entry, link.arc = source, target, entry, arc
    counters.links += 1
