"""The ways on from a state of a speech graph, and their costs.

Under a beam, a step has a *limit*: the cost that the best path has after its cheapest move, plus the beam. A
move that ends beyond the limit could be kept only by `min_active`. It is made only if it is a likely way for
its path to go on: it reads the step's best column, or it is the path's cheapest way to stay at its node.
"""

import numpy as np

from fstcore.jit import Record, float64, inline, signed
from fstcore.ngrams.lookup import end_cost
from fstcore.speech.phrases import BREAK
from fstcore.speech.prefix_tree import PrefixTree
from fstcore.speech.spellings import UNSCORED
from fstcore_cpu.speech_graph.bonuses import after_label, after_word, is_boosted
from fstcore_cpu.speech_graph.columns import next_edge_within
from fstcore_cpu.speech_graph.layout import ROOT, SearchGraph, State, edges_of, sides_of, tree_of
from fstcore_cpu.speech_graph.look_ahead import cached_word, look_ahead


@inline
def start_state(graph: SearchGraph) -> tuple[float, State]:
    """Return the cost and the state that a path begins with."""
    cost, phrase = after_label(graph.boosts.phrases, 0, BREAK)
    return cost, (ROOT, graph.blank, graph.ngrams.start, phrase)


@inline
def stop_cost(graph: SearchGraph, state: State) -> float:
    """Return the cost of ending in a state. A phrase that was only begun gives its credit back."""
    node, _, history, phrase = state
    if node != ROOT and graph.ngrams.end >= 0:
        return np.inf
    cost, phrase = after_label(graph.boosts.phrases, phrase, BREAK)
    return end_cost(graph.ngrams, history) + (cost + graph.boosts.phrases.credit[phrase])


@inline
def count_stays(graph: SearchGraph, state: State) -> int:
    """Count the columns that stay at a node: the blank, any held token and, between words, the boundary."""
    node, held = state[0], state[1]
    return 1 + (held != graph.blank) + (node == ROOT and graph.boundary >= 0 and held != graph.boundary)


@inline
def stay_column(graph: SearchGraph, state: State, turn: int) -> int:
    return graph.blank if turn == 0 else state[1] if turn == 1 and state[1] != graph.blank else graph.boundary


@inline
def cheapest_stay(graph: SearchGraph, state: State) -> float:
    weights = graph.weights
    boundary = graph.boundary if state[0] == ROOT and graph.boundary >= 0 else graph.blank
    return min(weights[np.uint64(graph.blank)], weights[np.uint64(state[1])], weights[np.uint64(boundary)])


@inline
def cheapest_move(graph: SearchGraph, state: State) -> float:
    least = cheapest_stay(graph, state)
    first_side, last_side = sides_of(graph, state[0])
    for side in range(first_side, last_side if least > 0 else 0):
        tree = tree_of(graph, side)
        k, last = edges_of(tree, state[0])
        while True:
            k = next_edge_within(graph, tree, k, last, least)
            if k == last:
                break
            edge = tree.edges[np.uint64(k)]
            weight = graph.weights[edge.column]
            if weight < least and edge.column != state[1]:
                least = min(least, weight + take_edge(graph, tree, side, edge, state, least - weight)[0])
            k += 1
    return least


@inline
def edge_budget(budget: float, weight: float) -> float:
    """Return what an edge may cost, given how far its path is from the limit and the cost of its column."""
    return budget - weight if weight > 0 else np.inf


@inline
def take_edge(
    graph: SearchGraph, tree: PrefixTree, side: int, edge: Record, state: State, budget: float
) -> tuple[float, State]:
    """Return the cost of an edge, and the state that it leads to.

    A cost over `budget` is returned as inf. If it is over before the language model's part, that is not read.
    """
    node, _, history, phrase = state
    cost, target = float64(edge.cost), ROOT if edge.target == ROOT else 2 * signed(edge.target) + side
    if target == ROOT and len(graph.boosts.labels):
        if not side and is_boosted(graph.boosts, signed(edge.label)):
            return np.inf, state
        boost_cost, phrase = after_word(graph.boosts, phrase, signed(edge.label))
        cost += boost_cost
    if cost > budget:
        return np.inf, state
    if node != ROOT:
        _, _, paid = look_ahead(graph, tree, history, node)
        cost -= tree.nodes[np.uint64(node >> 1)].share * float64(paid)
    if target != ROOT:
        backoff, history, ahead = look_ahead(graph, tree, history, target)
        cost += backoff + tree.nodes[edge.target].share * float64(ahead)
    elif edge.word != UNSCORED:
        word_cost, history = cached_word(graph, history, signed(edge.word))
        cost += word_cost
    return cost if cost <= budget else np.inf, (target, signed(edge.column), history, phrase)
