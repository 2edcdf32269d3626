"""Reading a word with an n-gram model, for kernels. Importing this loads Numba."""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from fstcore.arrays import Array
from fstcore.jit import inline, signed
from fstcore.ngrams.model import ANYWHERE, NGramModel


@intrinsic  # type: ignore[untyped-decorator]
def choose(typing: Any, condition: Any, first: Any, second: Any) -> Any:
    """Return `first if condition else second` without a branch, which a binary search would mispredict."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        chosen = builder.select(*args)
        chosen.set_metadata("unpredictable", builder.module.add_metadata([]))
        return chosen

    return types.int64(types.boolean, types.int64, types.int64), emit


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
