"""The trie of a back-off n-gram model, and the operations on it that need no compiler."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fstcore.arrays import Array, chunks, frozen, owners, split_by_size, stable_order, starts_of
from fstcore.errors import FstError
from fstcore.limits import MAX_ARCS

#: The type of each array of `NGramModel`, as a native file keeps them.
TYPES = {"word": "<u4", "cost": "<f4", "suffix": "<u4", "backoff": "<f4", "first": "<u4"}
#: In place of `NGramModel.end`: a sentence may end anywhere, at no cost.
ANYWHERE = -1

_BLOCK = 1 << 16


class NGramModel(NamedTuple):
    """N-grams are numbered by order, then by their history's number, and then by their last word.

    Number 0 is the empty history, and word w is the unigram 1 + w. The n-grams below the highest order are
    the *histories*. History h is extended by the n-grams first[h]:first[h + 1], its *successors*.
    """

    word: Array  # the last word of each n-gram
    cost: Array  # of that word after the others
    suffix: Array  # the longest proper suffix that is listed
    backoff: Array  # of each history: the cost of going on from its suffix
    first: Array
    start: int  # the history that a sentence begins with
    end: int  # the word that ends a sentence

    @property
    def num_words(self) -> int:
        return int(self.first[1]) - 1

    @property
    def num_ngrams(self) -> int:
        return len(self.word) - 1

    def arrays(self) -> dict[str, Array]:
        return {name: getattr(self, name) for name in TYPES}

    def orders(self) -> Iterator[tuple[slice, slice]]:
        """Yield the numbers of each order's histories, and of its n-grams."""
        low, high = 0, 1
        while high < len(self.word):
            yield slice(low, high), slice(high, int(self.first[high]))
            low, high = high, int(self.first[high])


def checked_model(model: NGramModel) -> NGramModel:
    """Check everything that kernels rely on to stay within the arrays, and to come to an end."""
    size, histories, first = len(model.word), len(model.backoff), model.first
    fits = (
        1 < size == len(model.cost) == len(model.suffix) <= MAX_ARCS
        and 0 < histories == len(first) - 1 <= size
        and (first[0], first[-1]) == (1, size)
        and 0 <= model.start < histories
        and ANYWHERE <= model.end < model.num_words
        and all((piece >= first[at : at + len(piece)]).all() for at, piece in chunks(first[1:]))
        and all((piece > at + np.arange(len(piece))).all() for at, piece in chunks(first[:-1]))
        and all(piece.max() < model.num_words for _, piece in chunks(model.word))
        and all(piece.min() > -np.inf for each in (model.cost, model.backoff) for _, piece in chunks(each))
        and all(
            (piece <= np.minimum(at + np.arange(len(piece)), histories - 1)).all()
            for at, piece in chunks(model.suffix[1:])
        )
    )
    if not fits:
        raise FstError("its n-grams do not fit together")
    return model


def sorted_successors(starts: Array, word: Array) -> Iterator[tuple[slice, Array, Array]]:
    """Sort each history's run of `word`, a block of histories at a time, so that it stays in the cache.

    Yield each block's n-grams, the run that each of them is in, and their stable order within the block.
    """
    for low, high in split_by_size(starts, _BLOCK):
        block, owner = slice(starts[low], starts[high]), owners(starts[low : high + 1])
        yield block, low + owner, stable_order(owner, word[block])


def with_words_renumbered(model: NGramModel, new_word: Array) -> NGramModel:
    """Return the same model, with word w called new_word[w]."""
    word, histories = new_word.astype(np.uint32)[model.word], len(model.backoff)
    number, successors = np.zeros(len(word), np.uint32), np.diff(model.first)
    first = np.full(histories + 1, len(word), np.uint32)
    for parents, own in model.orders():
        first[number[parents]] = successors[parents]
        first[parents] = own.start + starts_of(first[parents])[:-1]
        starts = model.first[parents.start : parents.stop + 1].astype(np.int64)
        moves = first[number[parents]] - starts[:-1]  # how far each history's successors move
        for block, owner, order in sorted_successors(starts, word):
            number[block][order] = np.arange(block.start, block.stop) + moves[owner]

    def moved(values: Array) -> Array:
        result = np.empty_like(values)
        result[number[: len(values)]] = values
        return frozen(result)

    arrays = moved(word), moved(model.cost), moved(number[model.suffix]), moved(model.backoff), frozen(first)
    return NGramModel(*arrays, int(number[model.start]), int(new_word[model.end]))
