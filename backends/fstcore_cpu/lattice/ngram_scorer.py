"""Scoring strings with an n-gram model's trie.

An n-gram of order k ends at a word only if one of order k - 1 ends at the word before. So the strings are
read once for each order, and within such a pass no look-up waits for another. Their cache misses overlap.
"""

from typing import NamedTuple

import numpy as np

from fstcore.arrays import Array
from fstcore.backend import Batch, Request, Totals
from fstcore.hints import prefetch
from fstcore.jit import inline, kernel, signed
from fstcore.ngrams.language_model import LanguageModel
from fstcore.ngrams.lookup import SEARCH, SIDE_BY_SIDE, find_ngrams
from fstcore.ngrams.model import NGramModel
from fstcore_cpu.interrupts import must_stop
from fstcore_cpu.outcome import Outcome, Part, over_spans
from fstcore_cpu.plan import CpuPlan
from fstcore_cpu.workers import Worker, Workers

#: A word of a string: the longest n-gram found so far that ends there, and the back-off costs to pay for it.
_PLACE = np.dtype([("backoff", "f8"), ("word", "i4"), ("ngram", "i4")])
_NO_WORD = -1
# Strings are taken until they have so many words.
_BLOCK = 4096


class _Memory(NamedTuple):
    places: Array
    searches: Array
    open_searches: Array
    control: Array


class NGramScorer:
    def __init__(self, model: LanguageModel, workers: Workers) -> None:
        self._model, self._workers = model, workers

    def run(self, plan: CpuPlan, request: Request, batch: Batch) -> Outcome:
        model, size = self._model, _BLOCK + int(batch.lengths.max()) + 2

        def score_span(worker: Worker, first: int, last: int, batch: Batch) -> list[Part]:
            arrays = worker.array("places", size, _PLACE), worker.array("searches", size, SEARCH)
            memory = _Memory(*arrays, np.empty(SIDE_BY_SIDE, np.uint32), worker.control)
            totals = Totals.blank(last - first)
            _score(model.ngrams, model.word_of_slot, batch.starts[first:], batch.rows, totals, memory)
            return [(slice(first, last), totals)]

        return Outcome(over_spans(score_span, self._workers, plan, batch, None))


@kernel
def _score(
    model: NGramModel, word_of_slot: Array, starts: Array, rows: Array, totals: Totals, memory: _Memory
) -> None:
    """Fill `totals`. Each string has a place for its start, one for each word, and one for its end."""
    places, done = memory.places, 0
    while done < len(totals.costs):
        last, count = done, 0
        while last < len(totals.costs) and count < _BLOCK:
            for step in range(starts[last] - 1, starts[last + 1] + 1):
                place, word = places[count], model.end if step == starts[last + 1] else _NO_WORD
                if starts[last] <= step < starts[last + 1] and rows[step] < len(word_of_slot):
                    word = signed(word_of_slot[rows[step]])
                place.backoff, place.word = 0.0, word
                place.ngram = model.start if step < starts[last] else 1 + word
                count += 1
            last += 1
        _find_longest(model, places[:count], memory)
        count = 0
        for i in range(done, last):
            cost, length, totals.reached[i] = 0.0, starts[i + 1] - starts[i], 0
            for place in places[count + 1 : count + length + 1 + (model.end >= 0)]:
                cost += place.backoff + (model.cost[np.uint64(place.ngram)] if place.ngram else np.inf)
                totals.reached[i] += cost < np.inf
            totals.costs[i], count = cost, count + length + 2
        done = last
        if must_stop(memory.control, 100 * count):
            return


@inline
def _find_longest(model: NGramModel, places: Array, memory: _Memory) -> None:
    """Replace each place's unigram by its longest n-gram, and add up the back-off costs of longer histories.

    Every listed history is tried, shortest first. One that lacks the word adds its back-off cost, and one
    that has it sets those costs aside.
    """
    searches, count = memory.searches, 0
    for at in range(len(places) - 1):
        count = _add_search(model, places, searches, count, at + 1, signed(places[at].ngram))
    while count:
        find_ngrams(model, searches[:count], memory.open_searches)
        searched, count = count, 0
        for k in range(searched):
            search = searches[k]
            at, ngram, place = signed(search.place), signed(search.low), places[search.place]
            if search.size:
                place.backoff, place.ngram = 0.0, ngram
                count = _add_search(model, places, searches, count, at + 1, ngram)
            else:
                place.backoff += model.backoff[search.history]


@inline
def _add_search(model: NGramModel, places: Array, searches: Array, count: int, at: int, history: int) -> int:
    if at == len(places) or places[at].word == _NO_WORD or not 0 < history < len(model.backoff):
        return count
    search = searches[count]
    search.place, search.word, search.history = at, places[at].word, history
    prefetch(model.first, history)
    return count + 1
