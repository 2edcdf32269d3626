"""Seeded language models, and the scores of back-off models worked out from the definition."""

import itertools
import math
import re
from dataclasses import replace

import numpy as np

from fstcore import Fst

SOURCE_WORDS = 12


def random_bigram(rng, words=700, arcs=9000, backoff=False, whole=False):
    """Return a bigram model behind a table, with Zipf's law in both. With `whole`, many paths tie.

    State w follows word w. With `backoff`, an epsilon leads from each to a state of unigrams.
    """

    def common_first(size, highest):
        return np.floor((highest + 1) ** rng.random(size)).astype(int)

    def costs(size):
        return rng.integers(4, size=size) if whole else rng.uniform(0, 9, size)

    every = np.arange(1, words + 1)
    source = np.append(common_first(arcs + words, words), np.zeros(words // 4, int))
    target = label = np.concatenate([common_first(arcs, words), every, every[: words // 4]])
    if backoff:
        unigrams = np.full(words, words + 1)
        source, target = np.concatenate([source, every, unigrams]), np.concatenate([target, unigrams, every])
        label = np.concatenate([label, 0 * every, every])
    finals = every[::3], costs(len(every[::3]))
    model = Fst.from_arcs(source, target, label, label, costs(len(label)), 0, finals)
    pairs = np.unique([common_first(2 * words, SOURCE_WORDS), common_first(2 * words, words)], axis=1)
    table = Fst.from_arcs(*0 * pairs, *pairs, costs(pairs.shape[1]), 0, {0: 0.0})
    return replace(model, channel=table)


def random_ngrams(rng, words, order, keep=0.5):
    """Return {n-gram: (log10 probability, back-off)}. Some histories are absent."""
    grams = [(word,) for word in ("<s>", "</s>", *words)]
    for n in range(2, order + 1):
        every = itertools.product(["<s>", *words], *[words] * (n - 2), [*words, "</s>"])
        grams += [gram for gram in every if rng.random() < keep]
    return {
        gram: (-round(rng.uniform(0.1, 2), 3), -round(rng.uniform(0, 1), 3) * (len(gram) < order))
        for gram in grams
    }


def arpa_text(ngrams):
    orders = [[gram for gram in ngrams if len(gram) == n] for n in range(1, max(map(len, ngrams)) + 1)]
    text = "\\data\\\n" + "".join(f"ngram {n}={len(grams)}\n" for n, grams in enumerate(orders, 1))
    for n, grams in enumerate(orders, 1):
        text += f"\n\\{n}-grams:\n"
        text += "".join(f"{ngrams[g][0]}\t{' '.join(g)}\t{ngrams[g][1]}\n" for g in grams)
    return re.sub(r"\t-?0\.0\n", "\n", text) + "\n\\end\\\n"


def sentence_cost(ngrams, words):
    def log10(gram):
        return ngrams[gram][0] if gram in ngrams else ngrams.get(gram[:-1], (0, 0))[1] + log10(gram[1:])

    padded, order = ("<s>", *words, "</s>"), max(map(len, ngrams))
    return -math.log(10) * sum(log10(padded[max(0, end - order) : end]) for end in range(2, len(padded) + 1))


def closed(ngrams):
    """Keep the n-grams whose histories and suffixes are all listed, as KenLM needs."""
    kept = {}
    for gram in sorted(ngrams, key=len):
        if len(gram) == 1 or (gram[:-1] in kept and gram[1:] in kept):
            kept[gram] = ngrams[gram]
    order = max(map(len, kept))
    return {gram: (log, backoff * (len(gram) < order)) for gram, (log, backoff) in kept.items()}
