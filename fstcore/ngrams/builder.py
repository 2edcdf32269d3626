"""Building the trie from n-grams that come an order at a time, each order in any sequence."""

from dataclasses import dataclass

import numpy as np

from fstcore.arrays import Array, frozen, run_starts, stable_order, starts_of
from fstcore.jit import kernel, signed
from fstcore.ngrams.lookup import SEARCH, SIDE_BY_SIDE, find_ngrams, longest_ngram, successors
from fstcore.ngrams.model import NGramModel, sorted_successors


@dataclass
class _Order:
    """Some n-grams of one order. A cost of NaN marks a history that the file does not list."""

    parent: Array  # the history's place among the n-grams of the order below
    word: Array
    cost: Array
    backoff: Array

    def columns(self) -> tuple[Array, ...]:
        return self.parent, self.word, self.cost, self.backoff


class TrieBuilder:
    """Call `add` for the n-grams of one order, a batch at a time, then `end_order`, and at last `finish`.

    Of a repeated n-gram, the first counts. An n-gram whose history is not listed gets one, at the cost that
    backing off gives it.
    """

    def __init__(self, unigram_costs: Array, unigram_backoffs: Array) -> None:
        words = np.arange(len(unigram_costs), dtype=np.uint32)
        self._orders = [_Order(0 * words, words, unigram_costs, unigram_backoffs)]
        self._batches: list[_Order] = []
        self._orphans: list[tuple[Array, Array]] = []  # a batch's places that lack a history, and those words
        self._index: NGramModel | None = None

    def add(self, words: Array, cost: Array, backoff: Array) -> None:
        """Add n-grams of the next order. `words` has a row for each."""
        if self._index is None:
            self._index = self._trie(with_costs=False)
        parent = self._places(self._index, words[:, :-1])
        lacking = np.flatnonzero(parent < 0)
        self._orphans.append((lacking, words[lacking, :-1]))
        self._batches.append(
            _Order(parent.astype(np.uint32), words[:, -1].copy(), cost.copy(), backoff.copy())
        )

    def end_order(self) -> None:
        self._index = None
        if any(len(places) for places, _ in self._orphans):
            self._adopt_orphans()
        empty = _Order(*(column[:0] for column in self._orders[0].columns()))
        batches, self._batches, self._orphans = [empty, *self._batches], [], []
        self._orders.append(_sorted(batches)[0])

    def finish(self, begin: int | None, end: int) -> NGramModel:
        """Return the model, given the words that begin and end a sentence."""
        has_start = begin is not None and len(self._orders) > 1
        model = self._trie(with_costs=True)
        self._orders = []
        _link_suffixes(model)
        arrays = map(frozen, model.arrays().values())
        return NGramModel._make([*arrays, 1 + (begin or 0) if has_start else 0, end])

    def _trie(self, with_costs: bool) -> NGramModel:
        """Join the orders so far. Without costs, the result serves only to find n-grams."""
        orders, none = self._orders, np.zeros(1, np.float32)
        sizes = [1, *(len(order.word) for order in orders)]
        counts = [
            np.bincount(order.parent, minlength=size) for order, size in zip(orders, sizes, strict=False)
        ]
        first = (1 + starts_of(np.concatenate(counts))).astype(np.uint32)
        word = np.concatenate([np.zeros(1, np.uint32), *(order.word for order in orders)])
        if not with_costs:
            return NGramModel(word, none, word[:0], none, first, 0, 0)
        cost = np.concatenate([none, *(order.cost for order in orders)])
        backoff = np.concatenate([none, *(order.backoff for order in orders[:-1])])
        return NGramModel(word, cost, np.zeros(len(word), np.uint32), backoff, first, 0, 0)

    @staticmethod
    def _places(index: NGramModel, words: Array) -> Array:
        """Return the place of some n-grams within the highest order of `index`, or a negative number."""
        found = np.empty(len(words), np.int64)
        _find_all(
            index,
            np.ascontiguousarray(words),
            found,
            np.empty(len(words), SEARCH),
            np.empty(SIDE_BY_SIDE, np.uint32),
        )
        return found - (len(index.first) - 1)

    def _adopt_orphans(self) -> None:
        """List the histories that are missing, shortest first, and give their n-grams those parents."""
        words = np.concatenate([own for _, own in self._orphans])
        parent = words[:, 0]
        for length in range(2, words.shape[1] + 1):
            unlisted = np.full(len(words), np.nan, np.float32), np.zeros(len(words), np.float32)
            listed = self._orders[length - 1]
            size = len(listed.word)
            self._orders[length - 1], place = _sorted(
                [listed, _Order(parent, words[:, length - 1], *unlisted)], True
            )
            for later in self._orders[length : length + 1] or self._batches:
                later.parent = place.take(later.parent, mode="clip")
            parent = place[size:]
        done = 0
        for batch, (places, _) in zip(self._batches, self._orphans, strict=True):
            batch.parent[places] = parent[done : done + len(places)]
            done += len(places)


def _sorted(parts: list[_Order], with_places: bool = False) -> tuple[_Order, Array]:
    """Join and sort n-grams, keeping the first of any that repeat. On request, tell where each one went.

    It empties `parts`, to free their memory.
    """
    parent, word, cost, backoff = map(np.concatenate, zip(*(part.columns() for part in parts), strict=True))
    parts.clear()
    order = stable_order(parent)
    parent, word, is_first = np.sort(parent), word.take(order), np.ones(len(order), bool)
    for block, _, by_word in sorted_successors(run_starts(parent), word):
        order[block], word[block] = order[block][by_word], word[block][by_word]
    is_first[1:] = (parent[1:] != parent[:-1]) | (word[1:] != word[:-1])
    place = np.empty(len(order) if with_places else 0, np.uint32)
    if with_places:
        place[order] = is_first.cumsum() - 1
    if not is_first.all():
        parent, word, order = parent[is_first], word[is_first], order[is_first]
    # The highest order, which is the largest, has no back-off costs to put in order.
    backoff = backoff.take(order) if backoff.any() else backoff[: len(order)]
    return _Order(parent, word, cost.take(order), backoff), place


@kernel
def _find_all(model: NGramModel, words: Array, found: Array, searches: Array, scratch: Array) -> None:
    """Find the n-gram of each row of words, or -1. A row that begins as the one before needs no search."""
    for row in range(len(words)):
        found[row] = 1 + signed(words[row, 0])
    for k in range(1, words.shape[1]):
        count = 0
        for row in range(len(words)):
            if found[row] >= 0 and not (
                row and found[row] == found[row - 1] and words[row, k] == words[row - 1, k]
            ):
                search = searches[count]
                search.place, search.word, search.history = row, words[row, k], found[row]
                count += 1
        find_ngrams(model, searches[:count], scratch)
        done, ngram = 0, -1
        for row in range(len(words)):
            if done < count and searches[done].place == row:
                ngram = signed(searches[done].low) if searches[done].size else -1
                done += 1
            found[row] = ngram if found[row] >= 0 else -1


@kernel
def _link_suffixes(model: NGramModel) -> None:
    """Fill in the suffixes, and the costs of unlisted histories. Both depend only on shorter n-grams."""
    for history in range(1, len(model.backoff)):
        low, high = successors(model, history)
        for ngram in range(low, high):
            cost, suffix = longest_ngram(model, signed(model.suffix[history]), signed(model.word[ngram]))
            model.suffix[ngram] = suffix
            if np.isnan(model.cost[ngram]):
                model.cost[ngram] = model.backoff[history] + cost
