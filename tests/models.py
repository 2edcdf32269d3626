"""Seeded back-off models, and their scores worked out from the definition."""

import itertools
import math
import re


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
