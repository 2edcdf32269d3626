"""Break a substitution cipher by EM, knowing only which letters follow which in English.

python examples/cipher.py english.txt

It enciphers the last lines of the text with a random key, and learns English from the rest.
"""

import re
import sys

import numpy as np

import fstcore

LETTERS = " abcdefghijklmnopqrstuvwxyz"
N = len(LETTERS)
symbols = fstcore.SymbolTable.from_symbols(LETTERS)

lines = [re.sub("[^a-z]+", " ", line.lower()).strip() for line in fstcore.read_lines(sys.argv[1])]
known, secret = lines[:-40], lines[-40:]
key = str.maketrans(LETTERS[1:], "".join(np.random.default_rng(0).permutation(list(LETTERS[1:]))))
ciphertext = [line.translate(key) for line in secret]

# A trigram model of letters. A state is the last two, and each arc reads and writes the next.
text = np.array([LETTERS.index(letter) for letter in "  ".join(["", *known])])
counts = np.bincount((text[:-2] * N + text[1:-1]) * N + text[2:], minlength=N**3).reshape(N * N, N) + 0.1
state, letter = np.indices(counts.shape).reshape(2, -1)
cost = -np.log(counts / counts.sum(axis=1, keepdims=True)).ravel()
finals = dict.fromkeys(range(N * N), 0.0)
english = fstcore.Fst.from_arcs(
    state, state % N * N + letter, letter + 1, letter + 1, cost, 0, finals, isymbols=symbols, osymbols=symbols
)

# At first any letter may stand for any other, and a space stands for itself.
cipher, plain = np.array([(c, p) for c in range(N) for p in range(N) if (c == 0) == (p == 0)]).T + 1
guess = fstcore.Fst.from_arcs(
    0 * plain, 0 * plain, cipher, plain, np.zeros(len(plain)), 0, {0: 0.0}, isymbols=symbols, osymbols=symbols
)

training = fstcore.train(
    english, ciphertext, guess, update="channel", iterations=60, tolerance=0.5, tokens="chars"
)
found = [str(path.output) for path in fstcore.Decoder(training.fst, tokens="chars").viterbi(ciphertext)]
print(ciphertext[0], found[0], sep="\n")
right = np.mean([a == b for a, b in zip("".join(found), "".join(secret), strict=True)])
print(f"accuracy {right:.2%} after {len(training.log_likelihoods)} iterations")
