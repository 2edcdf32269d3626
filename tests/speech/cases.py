"""Small vocabularies, and the answers of exact search worked out by enumeration."""

import itertools
import math

import numpy as np

from fstcore import Emissions

LETTERS = ["<pad>", "|", "a", "b"]
WORDS = ["a", "aa", "ab", "b"]
LEXICON = {
    "a": [["x"]],
    "aa": [["x", "x"], ["z"]],
    "ab": [["x", "y"]],
    "b": [["y"], ["z"]],
    "ba": [["y", "z"]],
}


def unigrams(*words):
    return {(word,): (-1.0, 0.0) for word in ("<s>", "</s>", *words)}


UNIGRAMS = unigrams(*WORDS)


def heard(spoken, tokens=LETTERS):
    """Return clear emissions of some tokens, where "_" is column 0."""
    columns = [tokens.index(token) if token != "_" else 0 for token in spoken]
    return Emissions.from_log_probs(9.0 * np.eye(len(tokens))[columns] - 9)


def by_letters(tokens):
    return ["".join(tokens).replace("|", " ").split()]


def by_subwords(tokens):
    return ["".join(tokens).replace("▁", " ").split()] if not tokens or tokens[0][0] == "▁" else []


def by_lexicon(tokens):
    if not tokens:
        return [[]]
    return [
        [word, *rest]
        for word, spellings in LEXICON.items()
        for spelling in spellings
        if tokens[: len(spelling)] == spelling
        for rest in by_lexicon(tokens[len(spelling) :])
    ]


#: Tokens, a lexicon, and the function that lists the ways to read some tokens as words.
KINDS = {
    "letters": (LETTERS, None, by_letters),
    "subwords": (["<blk>", "▁a", "▁b", "▁ab", "a", "b"], None, by_subwords),
    "lexicon": (["<blank>", "x", "y", "z"], LEXICON, by_lexicon),
}


def enumerated(costs, tokens, readings, cost_of):
    """Return the cost of every path of each text. `cost_of` gives that of a list of words, or inf."""
    paths, known = {}, {}
    for alignment in itertools.product(range(len(tokens)), repeat=len(costs)):
        paid = costs[range(len(costs)), alignment].sum()
        for words in readings([tokens[column] for column, _ in itertools.groupby(alignment) if column]):
            if (text := " ".join(words)) not in known:
                known[text] = cost_of(words)
            if known[text] < math.inf:
                paths.setdefault(text, []).append(paid + known[text])
    return paths


def total(costs):
    return -np.logaddexp.reduce(-np.array(list(costs)))


def bonus_of(words, boost):
    """Add up the bonus of each occurrence of each phrase."""
    spans = itertools.combinations(range(len(words) + 1), 2)
    return sum(boost.get(" ".join(words[start:end]), 0) for start, end in spans)
