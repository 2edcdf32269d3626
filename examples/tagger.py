"""Train a hidden Markov part-of-speech tagger on one CoNLL-U file, and score it on another.

python examples/tagger.py train.conllu dev.conllu
"""

import math
import sys
from collections import Counter
from itertools import pairwise

import fstcore


def sentences(path: str) -> list[list[tuple[str, str]]]:
    blocks = "\n".join(fstcore.read_lines(path)).strip().split("\n\n")
    rows = ([line.split("\t") for line in block.split("\n")] for block in blocks)
    return [[(row[1], row[3]) for row in each if row[0].isdigit()] for each in rows]


def shape(word: str) -> str:
    """An unseen word stands for the rare words that look like it."""
    kind = "digit" if any(map(str.isdigit, word)) else "capital" if word[0].isupper() else "lower"
    return f"<{kind}> {word[-2:] if kind != 'digit' else ''}"


train, dev = sentences(sys.argv[1]), sentences(sys.argv[2])
seen = Counter(word for sentence in train for word, _ in sentence)
emitted = Counter(pair for sentence in train for pair in sentence)
rare = [(word, tag) for word, tag in emitted if seen[word] == 1]
emitted.update([*((shape(word), tag) for word, tag in rare), *(("<any> ", tag) for _, tag in rare)])
words = fstcore.SymbolTable.from_symbols(word for word, _ in emitted)
tags = fstcore.SymbolTable.from_symbols(tag for _, tag in emitted)

# State t means that the last tag was t. State 0 starts a sentence, and a move to 0 ends it.
moves = Counter(move for each in train for move in pairwise([0, *(tags[tag] for _, tag in each), 0]))
totals = [sum(moves[a, b] + 1 for b in tags.values()) for a in tags.values()]
costs = {(a, b): math.log(totals[a] / (moves[a, b] + 1)) for a in tags.values() for b in tags.values()}
source, target, cost = zip(*((a, b, cost) for (a, b), cost in costs.items() if b), strict=True)
finals = {a: costs[a, 0] for a in tags.values()}
hmm = fstcore.Fst.from_arcs(source, target, target, target, cost, 0, finals, isymbols=tags, osymbols=tags)

# The channel is P(word | tag), as a machine of one state.
arcs = [(0, 0, words[word], tags[tag], math.log(totals[tags[tag]] / n)) for (word, tag), n in emitted.items()]
source, target, word, tag, cost = zip(*arcs, strict=True)
channel = fstcore.Fst.from_arcs(source, target, word, tag, cost, 0, {0: 0.0}, isymbols=words, osymbols=tags)

inputs = [[w if w in seen else w.lower() if w.lower() in seen else shape(w) for w, _ in each] for each in dev]
paths = fstcore.Decoder(hmm, channel=channel, unknown="<any> ").viterbi(inputs)
guesses = [tags.name(label) for path in paths for label in path.olabels]
right = sum(
    guess == tag for guess, (_, tag) in zip(guesses, (pair for each in dev for pair in each), strict=True)
)
print(f"accuracy {right / len(guesses):.2%} on {len(guesses)} words")
