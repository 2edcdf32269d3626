"""Bigram language models as acceptors. State w follows the word with label w, and state 0 starts."""

import numpy as np

from fstcore.arrays import Array
from fstcore.building.corpus import Corpus
from fstcore.fst import Fst


def bigram(corpus: Corpus) -> Fst:
    """Return the unsmoothed model. The end of the sentence is a final weight."""
    before, after, counts = _count(corpus)
    return _acceptor(corpus, before, after, after, counts / np.bincount(before, counts)[before])


def backoff_bigram(corpus: Corpus) -> Fst:
    """Return an interpolated Witten-Bell model, where an epsilon arc leads from each state to the unigrams.

    The unigrams are add-one, so the unknown word and the end of the sentence can follow anything.
    """
    before, after, counts = _count(corpus)
    words = np.arange(len(corpus.symbols))
    unigram_state = len(words)
    kinds = np.bincount(before, minlength=len(words))
    mass = np.bincount(before, counts, len(words)) + kinds
    unigrams = np.bincount(after, counts, len(words)) + 1
    source = np.concatenate([before, words, np.full(len(words), unigram_state)])
    target = np.concatenate([after, np.full(len(words), unigram_state), words])
    label = np.concatenate([after, np.zeros(len(words), int), words])
    backoff = np.where(kinds > 0, kinds / np.maximum(mass, 1), 1.0)
    probabilities = np.concatenate([counts / mass[before], backoff, unigrams / unigrams.sum()])
    return _acceptor(corpus, source, target, label, probabilities)


def _count(corpus: Corpus) -> tuple[Array, Array, Array]:
    """Count each pair of neighbours, with 0 before and after each sentence."""
    stream = np.insert(corpus.words, corpus.starts, 0).astype(np.int64)
    pairs, counts = np.unique((stream[:-1] << 32) | stream[1:], return_counts=True)
    return pairs >> 32, pairs & 0xFFFFFFFF, counts


def _acceptor(corpus: Corpus, source: Array, target: Array, label: Array, probability: Array) -> Fst:
    """Make the machine, turning moves to state 0 into final weights."""
    cost, goes_on = 0.0 - np.log(probability), target != 0
    label, finals = label[goes_on], (source[~goes_on], cost[~goes_on])
    symbols = corpus.symbols
    arcs = source[goes_on], target[goes_on], label, label, cost[goes_on]
    return Fst.from_arcs(*arcs, 0, finals, isymbols=symbols, osymbols=symbols)
