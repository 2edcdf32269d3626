"""Labelling many lines at once, with the results of `Tokenizer.steps`.

Its tables are filled from the `Tokenizer`, and any line that needs more than a look-up goes back to that.
"""

import unicodedata
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np

from fstcore.arrays import Array, distinct, find, ranges, starts_of
from fstcore.inputs.alphabet import FOMA_MARKS
from fstcore.inputs.tokens import Tokenizer
from fstcore.jit import compiled_late, numba_is_loaded, specialised

# Below these numbers of characters, a table takes longer than labelling each line.
_WORTH_A_TABLE = {"chars": 1000, "words": 200}
_LOOK_AGAIN = -2


class _Vocabulary(NamedTuple):
    table: Array  # each place has 1 + a word's number, or 0, below the high half of its hash
    starts: Array
    text: Array
    labels: Array


class BulkTokenizer:
    def __init__(self, tokenizer: Tokenizer) -> None:
        self.tokenizer = tokenizer

    def encode(self, lines: list[str]) -> tuple[Array, Array]:
        """Return the offsets of the lines, and their labels end to end, without epsilons."""
        tokenizer = self.tokenizer
        if tokenizer.kind == "bytes" and tokenizer.plain_bytes:
            data = [line.encode("utf-8", "surrogatepass") for line in lines]
            labels = np.frombuffer(joined := b"".join(data), np.uint8)
            signed = np.where(labels, labels, np.int32(-1)) if 0 in joined else labels  # NUL is no epsilon
            return starts_of(list(map(len, data))), signed
        has_table = tokenizer.kind in _WORTH_A_TABLE and tokenizer.symbols and tokenizer.symbols.bare is None
        if not has_table or sum(map(len, lines)) < _WORTH_A_TABLE[tokenizer.kind]:
            return self._one_by_one(lines)
        if tokenizer.kind == "words" and not numba_is_loaded():  # loading it would cost more than it saves
            return self._one_by_one(lines)
        starts, labels = self._characters(lines) if tokenizer.kind == "chars" else self._words(lines)
        if not len(labels) or labels.item(labels.argmin()) != _LOOK_AGAIN:
            return starts, labels
        doubtful = np.flatnonzero(labels == _LOOK_AGAIN)
        again = distinct(starts.searchsorted(doubtful, "right") - 1)
        if tokenizer.kind == "words":  # in a line of normal form with only plain spaces, the table is right
            labels[doubtful] = -1
            again = again[[not _is_plain(lines[index]) for index in again.tolist()]]
            if not len(again):
                return starts, labels
        own_starts, own = self._one_by_one([lines[index] for index in again.tolist()])
        first, last = starts[:-1].copy(), starts[1:].copy()
        first[again], last[again] = len(labels) + own_starts[:-1], len(labels) + own_starts[1:]
        return starts_of(last - first), np.append(labels, own)[ranges(first, last)]

    def _one_by_one(self, lines: list[str]) -> tuple[Array, Array]:
        encoded = list(map(self.tokenizer.steps, lines))
        return starts_of(list(map(len, encoded))), np.fromiter(chain.from_iterable(encoded), np.int64)

    def _characters(self, lines: list[str]) -> tuple[Array, Array]:
        points = np.frombuffer("".join(lines).encode("utf-32-le", "surrogatepass"), "<i4")
        labels = self._by_code_point.take(points, mode="clip")
        pairs = points[:-1].astype(np.int64) << 21 | points[1:]
        labels[:-1][find(self._openings, pairs) >= 0] = _LOOK_AGAIN
        return starts_of(list(map(len, lines))), labels

    @cached_property
    def _by_code_point(self) -> Array:
        known = self.tokenizer.known
        single = {ord(symbol): label for symbol, label in known.items() if len(symbol) == 1 and label}
        table = np.full(max(single, default=0) + 2, _LOOK_AGAIN, np.int32)
        table[list(single)] = list(single.values())
        for first, last in FOMA_MARKS if self.tokenizer.alphabet.keeps_marks else ():
            table[first : last + 1] = _LOOK_AGAIN
        return table

    @cached_property
    def _openings(self) -> Array:
        """The first two code points of each longer symbol."""
        longer = self.tokenizer.alphabet.longer
        return np.unique(np.array([ord(symbol[0]) << 21 | ord(symbol[1]) for symbol in longer], np.int64))

    def _words(self, lines: list[str]) -> tuple[Array, Array]:
        text = np.frombuffer(("\n".join(lines) + "\n").encode(errors="surrogatepass"), np.uint8)
        starts, labels = np.zeros(len(lines) + 1, np.int64), np.empty(len(text) // 2, np.int32)
        vocabulary = self._vocabulary
        if not self._look_up(text, vocabulary, False, starts, labels):
            return self._one_by_one(lines)
        return starts, labels[: starts.item(-1)]

    @cached_property
    def _vocabulary(self) -> _Vocabulary:
        """The words that can be looked up directly. Any other ASCII word is unknown.

        It includes each symbol's normal form, such as ";" for a Greek question mark, as the tokenizer does.
        """
        known = dict(self.tokenizer.known)
        forms = {unicodedata.normalize("NFC", word) for word in known if not word.isascii()}
        for form in forms - known.keys():
            (known[form],) = self.tokenizer.label([form])
        known = {word: label for word, label in known.items() if word.split() == [word]}
        words = [word.encode(errors="surrogatepass") + b"\n" for word in known]
        text, labels = np.frombuffer(b"".join(words), np.uint8), np.array(list(known.values()), np.int32)
        table = np.zeros(2 << len(words).bit_length(), np.int64)
        vocabulary = _Vocabulary(table, starts_of(list(map(len, words))), text, labels)
        arguments = text, vocabulary, True, np.zeros(len(words) + 1, np.int64), labels.copy()
        self._look_up = specialised(compiled_late(_look_up), *arguments)
        self._look_up(*arguments)
        return vocabulary


def _is_plain(line: str) -> bool:
    return line.isprintable() and unicodedata.is_normalized("NFC", line)


def _look_up(text: Array, vocabulary: _Vocabulary, adding: bool, starts: Array, labels: Array) -> bool:
    """Label the words between spaces or, if `adding`, put each in the table. Fail on an inner line feed."""
    table, at, line, count = vocabulary.table, np.uint64(0), 0, 0
    one, mask = np.uint64(1), np.uint64(len(table) - 1)
    while at < len(text):
        if text[at] == 10:
            if line + 1 == len(starts):
                return False
            starts[line + 1], line = count, line + 1
        if text[at] == 10 or text[at] == 32:
            at += one
            continue
        first, mixed, plain = at, np.uint64(0), True
        while text[at] != 10 and text[at] != 32:
            mixed = (mixed << np.uint64(5)) + mixed + np.uint64(text[at])
            plain = plain & (32 < text[at] < 127)
            at += one
        mixed *= np.uint64(0x9E3779B97F4A7C15)
        place = mixed >> np.uint64(32) & mask
        mark = np.int64(mixed >> np.uint64(8) & np.uint64(0x7FFFFFFF))
        label = -1 if plain else _LOOK_AGAIN
        while table[place]:
            word = (table[place] & 0xFFFFFFFF) - 1
            if table[place] >> 32 == mark and not adding:
                k, other = first, np.uint64(vocabulary.starts[word])
                while k < at and text[k] == vocabulary.text[other]:
                    k, other = k + one, other + one
                if k == at and vocabulary.text[other] == 10:
                    label = vocabulary.labels[word]
                    break
            place = (place + one) & mask
        if adding:
            table[place] = mark << 32 | (line + 1)
        labels[count], count = label, count + (label != 0)
    return True
