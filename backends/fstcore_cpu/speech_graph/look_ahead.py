"""The language model's part in the cost of a move.

A path within a word has already paid its *look-ahead*: a lower bound on what the model will charge for any
word below its node. With history h, that is the least of

    the costs of h's successors below the node, and
    h's back-off cost plus the look-ahead of h's suffix.

An edge costs the rise in look-ahead, and a word's last edge costs the rest of the word's exact cost. If h has
no successor below a node, every word there backs off. The path then backs off at once, and so meets others
that came with other histories. Neither changes the cost of any whole path.
"""

from typing import Any

import numpy as np

from fstcore.jit import Index, inline, signed
from fstcore.ngrams.lookup import lower_bound, read_word, successors
from fstcore.ngrams.model import NGramModel
from fstcore.speech.prefix_tree import PrefixTree
from fstcore_cpu.speech_graph.layout import CACHE_BITS, SearchGraph

# In the cache, this sets a word apart from a node.
_OF_A_WORD = 1 << 31


@inline
def _key(history: int, about: int) -> int:
    return (history + 1) << 32 | about


@inline
def _place(key: int) -> Index:
    return np.uint64(key) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(64 - CACHE_BITS)


@inline
def cached_word(graph: SearchGraph, history: int, word: int) -> tuple[float, int]:
    key = _key(history, _OF_A_WORD | word)
    answer = graph.cache[_place(key)]
    if answer.key != key:
        answer.key = key
        answer.cost, answer.history = read_word(graph.ngrams, history, word)
    return answer.cost, signed(answer.history)


@inline
def look_ahead(graph: SearchGraph, tree: PrefixTree, history: int, node: int) -> tuple[float, int, float]:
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
    own, following = tree.nodes[np.uint64(node >> 1)], tree.nodes[np.uint64((node >> 1) + 1)]
    for k in range(own.ranges, following.ranges):
        words = tree.ranges[k]
        at = lower_bound(model.word, at, end, signed(words.low))
        while at < end and model.word[np.uint64(at)] < words.high:
            count, least, at = count + 1, min(least, model.cost[np.uint64(at)]), at + 1
    return count, least
