"""Word alignment: IBM Model 1 with a prior that favours the diagonal.

There is no null word, because the decoder writes one word for each that it reads. The E-step for a source
word f involves only t(f | .), so the corpus is visited one source word at a time, with that row spread
over a dense array. That needs no hash table, and nothing is stored for each link.
"""

from typing import NamedTuple

import numpy as np

from fstcore.arrays import Array, owners, stable_order, starts_of
from fstcore.building.corpus import Corpus
from fstcore.building.table import Pairs
from fstcore.jit import for_size
from fstcore.progress import progress_bar

# A link between relative positions x and y has the prior exp(-_TENSION * |x - y|).
_TENSION = 4.0


class _Text(NamedTuple):
    occurrence_starts: Array  # of each source word
    sentence: Array  # of each occurrence
    source_place: Array  # exp(tension x relative position) of each occurrence
    target_starts: Array
    target_words: Array
    target_place: Array


def align(
    source: Corpus, target: Corpus, iterations: int, progress: bool
) -> tuple[Pairs, tuple[Array, Array]]:
    """Return the expected count of each pair of words that share a sentence, and the best links."""
    order = stable_order(source.words)
    occurrence_starts = starts_of(np.bincount(source.words))
    occurrences = occurrence_starts, owners(source.starts)[order], _places(source)[order]
    text = _Text(*occurrences, target.starts, target.words, _places(target))
    links_of = np.bincount(source.words[order], np.diff(target.starts)[text.sentence]).astype(np.int64)
    vocabulary, work = len(target.symbols), int(links_of.sum()) * (iterations + 1)
    pair_starts = np.zeros(len(occurrence_starts), np.int64)
    partners = np.empty(np.minimum(links_of, vocabulary).sum(), np.int32)
    for_size(_find_partners, work)(text, np.full(vocabulary, -1, np.int32), pair_starts, partners)
    partners = partners[: pair_starts[-1]].copy()

    table, counts, best = np.ones(len(partners)), np.ones(len(partners)), np.zeros(len(order), np.int32)
    scratch = np.zeros((vocabulary, 2)), np.zeros(np.diff(target.starts).max())
    with progress_bar("aligning", iterations, "pass", progress) as advance:
        for _ in range(iterations):
            for_size(_expect, work)(text, pair_starts, partners, table, *scratch, counts, best)
            table = counts / np.bincount(partners, counts)[partners]
            advance(1)
    return Pairs(owners(pair_starts), partners, counts), (source.words[order][best > 0], best[best > 0])


def _places(corpus: Corpus) -> Array:
    sentence = owners(corpus.starts)
    position = np.arange(len(corpus.words)) - corpus.starts[sentence]
    return np.exp(_TENSION * (position + 0.5) / np.diff(corpus.starts)[sentence])


def _find_partners(text: _Text, last_seen: Array, pair_starts: Array, partners: Array) -> None:
    count = 0
    for f in range(len(pair_starts) - 1):
        for occurrence in range(text.occurrence_starts[f], text.occurrence_starts[f + 1]):
            sentence = text.sentence[occurrence]
            for j in range(text.target_starts[sentence], text.target_starts[sentence + 1]):
                e = text.target_words[j]
                if last_seen[e] != f:
                    last_seen[e], partners[count] = f, e
                    count += 1
        pair_starts[f + 1] = count


def _expect(
    text: _Text,
    pair_starts: Array,
    partners: Array,
    table: Array,
    row: Array,
    share: Array,
    counts: Array,
    best: Array,
) -> None:
    """Fill `counts` for each pair and `best` for each occurrence. `row` holds t(f | e) and its count."""
    for f in range(len(pair_starts) - 1):
        for pair in range(pair_starts[f], pair_starts[f + 1]):
            row[partners[pair], 0], row[partners[pair], 1] = max(table[pair], 1e-100), 0.0
        for occurrence in range(text.occurrence_starts[f], text.occurrence_starts[f + 1]):
            sentence, x = text.sentence[occurrence], text.source_place[occurrence]
            first, last = text.target_starts[sentence], text.target_starts[sentence + 1]
            total = highest = 0.0
            for j in range(first, last):
                y = text.target_place[j]
                weight = row[text.target_words[j], 0] * min(x, y) / max(x, y)
                share[j - first] = weight
                total += weight
                if weight > highest:
                    highest, best[occurrence] = weight, text.target_words[j]
            for j in range(first, last):
                row[text.target_words[j], 1] += share[j - first] / total
        for pair in range(pair_starts[f], pair_starts[f + 1]):
            counts[pair] = row[partners[pair], 1]
