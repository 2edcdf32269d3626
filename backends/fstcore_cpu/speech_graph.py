"""The moves of a speech graph of two factors, for both token passing and lazy composition.

A path within a word has already paid its *look-ahead*: a lower bound on what the language model will charge
for any word below its node. With history h, that is the least of

    the costs of h's successors below the node, and
    h's back-off cost plus the look-ahead of h's suffix.

An edge costs the rise in look-ahead, and a word's last edge costs the rest of the word's exact cost. If h has
no successor below a node, every word there backs off. The path then backs off at once, and so meets others
that came with other histories. Neither changes the cost of any whole path.

Under a beam, a step has a *limit*: the cost that the best path has after its cheapest move, plus the beam. A
move that ends beyond the limit could be kept only by `min_active`. It is made only if it is a likely way for
its path to go on: it reads the step's best column, or it is the path's cheapest way to stay at its node.
"""

from typing import Any, NamedTuple

import numpy as np

from fstcore.arrays import Array
from fstcore.jit import Index, Record, float64, inline, signed
from fstcore.ngrams.lookup import end_cost, lower_bound, read_word, successors
from fstcore.ngrams.model import NGramModel
from fstcore.speech.graph import CONTINUES_WORD, IN_BOOST_TREE, PARTS_WORDS, Boosts, CtcGraph
from fstcore.speech.phrases import BREAK, Phrases
from fstcore.speech.prefix_tree import PrefixTree
from fstcore.speech.spellings import UNSCORED
from fstcore_cpu.steps import SetArrays
from fstcore_cpu.workers import Worker

#: What the language model said about a history and a node or a word: a cost that is paid for good, the
#: next history, and the look-ahead from there. It only saves time, so no answer depends on it.
ANSWER = np.dtype([("key", "i8"), ("cost", "f8"), ("history", "u4"), ("ahead", "f4")])
_CACHE_BITS = 14
_OF_A_WORD = 1 << 31

ROOT, NO_COLUMN = 0, -1
#: A search state: twice a node's number, and 1 more in the boost tree; the column that is being held; the
#: language model's history; and the state of the phrases.
State = tuple[int, int, int, int]


class SearchGraph(NamedTuple):
    """A `CtcGraph` as kernels take it, with one thread's memory."""

    ngrams: NGramModel
    tree: PrefixTree
    boosts: Boosts
    blank: int
    boundary: int
    num_columns: int
    gains: tuple[float, float]  # the most that an edge of each tree takes off a cost, before the model's part
    cache: Array
    weights: Array  # scratch: the cost of each column at a step


def search_graph(graph: CtcGraph, worker: Worker) -> SearchGraph:
    if (found := worker.kept.get("speech graph")) is None:
        columns = graph.splitter.alphabet.blank, NO_COLUMN if graph.boundary is None else graph.boundary
        memory = (
            worker.array("answers", 1 << _CACHE_BITS, ANSWER),
            worker.array("weights", graph.num_columns, float),
        )
        # The graph's own costs are pushed to its root, so only there can an edge's be negative.
        edges = graph.tree.edges[: graph.tree.nodes["edges"][1]], graph.boosts.tree.edges
        gains = [-float(own["cost"].min(initial=0)) for own in edges]
        bonus = float(graph.boosts.phrases.bonus.max() + graph.boosts.phrases.credit.max())
        own = (
            graph.num_columns,
            (gains[0] + (2 * bonus if graph.writes_tokens else 0.0), gains[1] + 2 * bonus),
        )
        found = SearchGraph(graph.ngrams, graph.tree, graph.boosts, *columns, *own, *memory)
        worker.kept["speech graph"] = found
    return found


@inline
def start_state(graph: SearchGraph) -> tuple[float, State]:
    """Return the cost and the state that a path begins with."""
    cost, phrase = _after_label(graph.boosts.phrases, 0, BREAK)
    return cost, (ROOT, graph.blank, graph.ngrams.start, phrase)


@inline
def stop_cost(graph: SearchGraph, state: State) -> float:
    """Return the cost of ending in a state. A phrase that was only begun gives its credit back."""
    node, _, history, phrase = state
    if node != ROOT and graph.ngrams.end >= 0:
        return np.inf
    cost, phrase = _after_label(graph.boosts.phrases, phrase, BREAK)
    return end_cost(graph.ngrams, history) + (cost + graph.boosts.phrases.credit[phrase])


@inline
def load_weights(graph: SearchGraph, sets: SetArrays, row: int) -> float:
    """Fill `graph.weights` from a row, and return the least cost of any column but the blank."""
    weights, least = graph.weights, np.inf
    for column in range(len(weights)):
        weights[column] = np.inf
    for entry in range(sets.starts[row], sets.starts[row + 1]):
        column = sets.slot[np.uint64(entry)]
        weights[column] = min(weights[column], sets.weight[np.uint64(entry)])
        least = least if column == graph.blank else min(least, weights[column])
    return least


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
    weights, least = graph.weights, cheapest_stay(graph, state)
    first_side, last_side = sides_of(graph, state[0])
    for side in range(first_side, last_side if least > 0 else 0):
        tree = tree_of(graph, side)
        first, last = edges_of(tree, state[0])
        for k in range(first, last):
            edge = tree.edges[np.uint64(k)]
            weight = weights[edge.column]
            if weight < least and edge.column != state[1]:
                least = min(least, weight + take_edge(graph, tree, side, edge, state, least - weight)[0])
    return least


@inline
def edge_budget(budget: float, weight: float) -> float:
    """Return what an edge may cost, given how far its path is from the limit and the cost of its column."""
    return budget - weight if weight > 0 else np.inf


@inline
def next_edge_within(tree: PrefixTree, low: int, high: int, weights: Array, most: float) -> int:
    """Return the first of some edges whose column costs at most this, or else `high`."""
    while low < high and weights[tree.edges[np.uint64(low)].column] > most:
        low += 1
    return low


@inline
def sides_of(graph: SearchGraph, node: int) -> tuple[int, int]:
    """Return the range of the trees that a node is in: 0 is the graph's, and 1 that of the boosts."""
    return node & 1, 2 if node & 1 or (node == ROOT and len(graph.boosts.labels)) else 1


@inline
def tree_of(graph: SearchGraph, side: int) -> PrefixTree:
    return graph.boosts.tree if side else graph.tree


@inline
def edges_of(tree: PrefixTree, node: int) -> tuple[int, int]:
    return signed(tree.nodes[np.uint64(node >> 1)].edges), signed(
        tree.nodes[np.uint64(node >> 1) + np.uint64(1)].edges
    )


@inline
def first_edge_reading(tree: PrefixTree, low: int, high: int, column: int) -> int:
    """Return the first of some edges whose column is at least this one."""
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if tree.edges[np.uint64(middle)].column < column else (low, middle)
    return low


@inline
def move_of(graph: SearchGraph, side: int, edge: int) -> int:
    return graph.num_columns + 4 * edge + IN_BOOST_TREE * side


@inline
def take_edge(
    graph: SearchGraph, tree: PrefixTree, side: int, edge: Record, state: State, budget: float
) -> tuple[float, State]:
    """Return the cost of an edge, and the state that it leads to.

    A cost over `budget` is returned as inf. If the rest is over already, the model is not asked.
    """
    node, _, history, phrase = state
    cost, target = float64(edge.cost), 2 * signed(edge.target) + side
    if edge.target == ROOT and len(graph.boosts.labels):
        if not side and _is_boosted(graph.boosts, signed(edge.label)):
            return np.inf, state
        bonus, phrase = _after_word(graph.boosts, phrase, signed(edge.label))
        cost += bonus
    if cost > budget:
        return np.inf, state
    if node != ROOT:
        cost -= tree.nodes[np.uint64(node >> 1)].share * float64(_look_ahead(graph, tree, history, node)[2])
    if edge.target != ROOT:
        backoff, history, ahead = _look_ahead(graph, tree, history, target)
        cost += backoff + tree.nodes[edge.target].share * float64(ahead)
    elif edge.word != UNSCORED:
        word_cost, history = _cached_word(graph, history, signed(edge.word))
        cost += word_cost
    cost = cost if cost <= budget else np.inf
    return cost, (target if edge.target != ROOT else ROOT, signed(edge.column), history, phrase)


@inline
def _key(history: int, about: int) -> int:
    return (history + 1) << 32 | about


@inline
def _place(key: int) -> Index:
    return np.uint64(key) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(64 - _CACHE_BITS)


@inline
def _cached_word(graph: SearchGraph, history: int, word: int) -> tuple[float, int]:
    key = _key(history, _OF_A_WORD | word)
    answer = graph.cache[_place(key)]
    if answer.key != key:
        answer.key = key
        answer.cost, answer.history = read_word(graph.ngrams, history, word)
    return answer.cost, signed(answer.history)


@inline
def _look_ahead(graph: SearchGraph, tree: PrefixTree, history: int, node: int) -> tuple[float, int, float]:
    """Back off to a history with a successor below a node. Return the cost, that one and its look-ahead."""
    model, known = graph.ngrams, history
    backoff, kept, ahead = 0.0, 0, tree.nodes[np.uint64(node >> 1)].least
    while known:
        answer = graph.cache[_place(_key(known, node))]
        if answer.key == _key(known, node):
            backoff, kept, ahead = answer.cost, signed(answer.history), answer.ahead
            break
        known = signed(model.suffix[np.uint64(known)])
    while known != history:  # work out the answer for each longer suffix in turn
        longer = history
        while model.suffix[np.uint64(longer)] != known:
            longer = signed(model.suffix[np.uint64(longer)])
        known, backoff = longer, backoff + model.backoff[np.uint64(longer)]
        count, least = _successors_below(model, tree, known, node)
        if count:
            backoff, kept, ahead = 0.0, known, min(least, np.float32(backoff + ahead))
        answer = graph.cache[_place(_key(known, node))]
        answer.key, answer.cost, answer.history, answer.ahead = _key(known, node), backoff, kept, ahead
    return backoff, kept, ahead


@inline
def _successors_below(model: NGramModel, tree: PrefixTree, history: int, node: int) -> tuple[int, Any]:
    """Return how many of a history's successors lie in a node's ranges of words, and their least cost."""
    (at, end), count, least = successors(model, history), 0, np.float32(np.inf)
    for k in range(
        tree.nodes[np.uint64(node >> 1)].ranges, tree.nodes[np.uint64(node >> 1) + np.uint64(1)].ranges
    ):
        words = tree.ranges[k]
        at = lower_bound(model.word, at, end, signed(words.low))
        while at < end and model.word[np.uint64(at)] < words.high:
            count, least, at = count + 1, min(least, model.cost[np.uint64(at)]), at + 1
    return count, least


@inline
def _is_boosted(boosts: Boosts, label: int) -> bool:
    at = lower_bound(boosts.labels, 0, len(boosts.labels), label)
    return at < len(boosts.labels) and boosts.labels[at] == label


@inline
def _after_word(boosts: Boosts, phrase: int, label: int) -> tuple[float, int]:
    """`_after_label`, with the break that a token may stand for or begin with."""
    role, cost = signed(boosts.roles[label]) if label < len(boosts.roles) else CONTINUES_WORD, 0.0
    if role != CONTINUES_WORD and (phrase == 0 or boosts.phrases.label[phrase] != BREAK):
        cost, phrase = _after_label(boosts.phrases, phrase, BREAK)
    if role == PARTS_WORDS:
        return cost, phrase
    more, phrase = _after_label(boosts.phrases, phrase, label)
    return cost + more, phrase


@inline
def _after_label(phrases: Phrases, state: int, label: int) -> tuple[float, int]:
    """Return what a label costs the phrases, which is negative for a bonus, and their next state."""
    refund = phrases.credit[state]
    while True:
        end = signed(phrases.first[state + 1])
        at = lower_bound(phrases.label, signed(phrases.first[state]), end, label)
        if at < end and phrases.label[at] == label:
            return refund - phrases.bonus[at] - phrases.credit[at], at
        if state == 0:
            return refund, 0
        state = signed(phrases.suffix[state])
