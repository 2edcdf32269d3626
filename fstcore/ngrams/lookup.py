"""Reading a word with an n-gram model, for kernels. Importing this loads Numba."""

import numpy as np

from fstcore.arrays import Array
from fstcore.hints import choose, prefetch
from fstcore.jit import inline, signed
from fstcore.ngrams.model import ANYWHERE, NGramModel

#: The search for a `word` among the successors of a `history`, of which low:low + size are left. The caller
#: says in `place` what it is for.
SEARCH = np.dtype([(name, "u4") for name in ("place", "word", "history", "low", "size")])
#: How many searches `find_ngrams` runs at once.
SIDE_BY_SIDE = 128


@inline
def lower_bound(values: Array, low: int, high: int, wanted: int) -> int:
    """Return the first place in low:high whose value is at least `wanted`, or else `high`."""
    size = high - low
    while size > 1:
        half = size >> 1
        low = choose(values[np.uint64(low + half - 1)] < wanted, low + half, low)
        size -= half
    return low + (values[np.uint64(low)] < wanted) if size else low


@inline
def successors(model: NGramModel, history: int) -> tuple[int, int]:
    return signed(model.first[np.uint64(history)]), signed(model.first[np.uint64(history + 1)])


@inline
def find_ngram(model: NGramModel, history: int, word: int) -> int:
    """Return the n-gram that extends a history by a word, or -1 if it is not listed."""
    if history == 0:
        return 1 + word
    low, high = successors(model, history)
    at = lower_bound(model.word, low, high, word)
    return at if at < high and model.word[np.uint64(at)] == word else -1


@inline
def find_ngrams(model: NGramModel, searches: Array, scratch: Array) -> None:
    """Run many searches. Each ends with its n-gram in `low` and the size 1, or else with the size 0.

    A step of each is taken in turn, so that their cache misses overlap. `scratch` lists the open ones.
    """
    for first in range(0, len(searches), SIDE_BY_SIDE):
        group, count = searches[first : first + SIDE_BY_SIDE], 0
        for k in range(len(group)):
            search = group[k]
            search.low = model.first[search.history]
            search.size = model.first[search.history + np.uint32(1)] - search.low
            prefetch(model.word, search.low + (search.size >> np.uint32(1)))
            scratch[np.uint64(count)] = k
            count += search.size > 1
        while count:
            were_open, count = count, 0
            for k in scratch[:were_open]:
                search = group[k]
                low, half = signed(search.low), signed(search.size) >> 1
                low = choose(model.word[np.uint64(low + half)] <= search.word, low + half, low)
                size = signed(search.size) - half
                search.low, search.size, scratch[np.uint64(count)] = low, size, k
                prefetch(model.word, low + (size >> 1))
                count += size > 1
        for search in group:
            search.size &= model.word[np.uint64(choose(search.size > 0, search.low, 0))] == search.word


@inline
def longest_ngram(model: NGramModel, history: int, word: int) -> tuple[float, int]:
    """Back off until the word is listed. Return its cost, and the n-gram that was found."""
    cost, ngram = 0.0, find_ngram(model, history, word)
    while ngram < 0:
        cost += model.backoff[np.uint64(history)]
        history = signed(model.suffix[np.uint64(history)])
        ngram = find_ngram(model, history, word)
    return cost + model.cost[np.uint64(ngram)], ngram


@inline
def history_after(model: NGramModel, ngram: int) -> tuple[float, int]:
    """Return the longest suffix of an n-gram that has successors, and the cost of backing off to it."""
    cost = 0.0
    history = ngram if ngram < len(model.backoff) else signed(model.suffix[np.uint64(ngram)])
    while model.first[np.uint64(history)] == model.first[np.uint64(history + 1)]:
        cost += model.backoff[np.uint64(history)]
        history = signed(model.suffix[np.uint64(history)])
    return cost, history


@inline
def read_word(model: NGramModel, history: int, word: int) -> tuple[float, int]:
    """Return the cost of a word after a history, and the next history."""
    cost, ngram = longest_ngram(model, history, word)
    backoff, history = history_after(model, ngram)
    return cost + backoff, history


@inline
def end_cost(model: NGramModel, history: int) -> float:
    return 0.0 if model.end == ANYWHERE else longest_ngram(model, history, model.end)[0]
