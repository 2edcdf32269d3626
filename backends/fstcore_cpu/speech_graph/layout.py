"""A speech graph as kernels take it."""

from typing import NamedTuple

import numpy as np

from fstcore.arrays import Array
from fstcore.jit import inline, signed
from fstcore.ngrams.model import NGramModel
from fstcore.speech.graph import IN_BOOST_TREE, Boosts, CtcGraph
from fstcore.speech.prefix_tree import PrefixTree
from fstcore_cpu.workers import Worker

#: What the language model said about a history and a node or a word: a cost that is paid for good, the next
#: history, and the look-ahead from there. It only saves time, so no answer depends on it.
ANSWER = np.dtype([("key", "i8"), ("cost", "f8"), ("history", "u4"), ("ahead", "f4")])
CACHE_BITS = 14
#: How many ranges of cost the columns of a step are counted in.
BINS = 256

ROOT, NO_COLUMN = 0, -1
#: A search state: twice a node's number, and 1 more in the boost tree; the column that is being held; the
#: language model's history; and the state of the phrases.
State = tuple[int, int, int, int]


class SearchGraph(NamedTuple):
    """A `CtcGraph`, with one thread's memory."""

    ngrams: NGramModel
    tree: PrefixTree
    boosts: Boosts
    blank: int
    boundary: int
    gains: tuple[float, float]  # the most that an edge of each tree takes off a cost, before the model's part
    cache: Array
    weights: Array  # the cost of each column at the current step
    likely: Array  # the columns whose cost there is finite, in order, and then the number of columns
    bins: Array


def search_graph(graph: CtcGraph, worker: Worker) -> SearchGraph:
    if "speech graph" not in worker.kept:
        worker.kept["speech graph"] = SearchGraph(
            graph.ngrams,
            graph.tree,
            graph.boosts,
            graph.splitter.alphabet.blank,
            NO_COLUMN if graph.boundary is None else graph.boundary,
            _gains(graph),
            worker.array("answers", 1 << CACHE_BITS, ANSWER),
            worker.array("weights", graph.num_columns, float),
            worker.array("likely columns", graph.num_columns + 1, np.uint32),
            worker.array("bins", BINS, np.int64),
        )
    return worker.kept["speech graph"]


def _gains(graph: CtcGraph) -> tuple[float, float]:
    # The graph's own costs are pushed to its root, so only there can an edge's be negative.
    root_edges, phrases = graph.tree.edges[: graph.tree.nodes["edges"][1]], graph.boosts.phrases
    own, boosted = (-float(edges["cost"].min(initial=0)) for edges in (root_edges, graph.boosts.tree.edges))
    # A token can take the phrases two steps on: by the break before it, and by itself.
    bonus = float(phrases.bonus.max() + phrases.credit.max())
    return (own + 2 * bonus, boosted + 2 * bonus) if graph.writes_tokens else (own, boosted + bonus)


@inline
def sides_of(graph: SearchGraph, node: int) -> tuple[int, int]:
    """Return the range of the trees that a node is in: 0 is the graph's, and 1 that of the boosts."""
    return node & 1, 2 if node & 1 or (node == ROOT and len(graph.boosts.labels)) else 1


@inline
def tree_of(graph: SearchGraph, side: int) -> PrefixTree:
    return graph.boosts.tree if side else graph.tree


@inline
def edges_of(tree: PrefixTree, node: int) -> tuple[int, int]:
    own, following = tree.nodes[np.uint64(node >> 1)], tree.nodes[np.uint64((node >> 1) + 1)]
    return signed(own.edges), signed(following.edges)


@inline
def first_edge_reading(tree: PrefixTree, low: int, high: int, column: int) -> int:
    """Return the first of some edges whose column is at least this one."""
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if tree.edges[np.uint64(middle)].column < column else (low, middle)
    return low


@inline
def move_of(graph: SearchGraph, side: int, edge: int) -> int:
    return len(graph.weights) + 4 * edge + IN_BOOST_TREE * side
