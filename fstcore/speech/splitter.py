"""Splitting words into an acoustic model's tokens.

A word is first put in a *form*: the text that its tokens must spell, with the marks of the vocabulary. A
token that is not spelled by its own text, such as a boundary, a byte or a lexicon's phone, stands in a form
as one character from Unicode's unassigned planes.
"""

import math
import re
import unicodedata
from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np

from fstcore.arrays import Array, find
from fstcore.speech.alphabet import (
    BYTE_CHARACTERS,
    BYTE_LEVEL_SPACE,
    BYTE_TOKEN,
    CONTINUATION,
    SPECIAL,
    UNSPACED,
    WORD_START,
    Alphabet,
)

_Split = tuple[int, ...]

_FIRST_TOKEN = 0x40000  # the character of column 0
# These patterns are compiled at their first use, since such wide ranges would slow every start-up.
_UNSPACED = f"[{UNSPACED}]"
_AFTER_UNSPACED = f"(?<={_UNSPACED})(?=[A-Za-z])"
# BERT's tokeniser makes a word of each punctuation mark and each Chinese character.
_BERT_WORD = r"[\W_\u3400-\u9fff]|[^\W_\u3400-\u9fff]+"


def form_of(columns: Iterable[int]) -> str:
    """Return the form that just these tokens spell."""
    return "".join([chr(_FIRST_TOKEN + column) for column in columns])


def is_unspaced(text: str) -> bool:
    return not text.isascii() and re.match(_UNSPACED, text) is not None


class Splitter:
    def __init__(self, alphabet: Alphabet) -> None:
        self.alphabet = alphabet
        self._columns: dict[str, int] = {}  # of each text that a token spells
        self._bytes: dict[int, int] = {}
        for token, column in alphabet.columns.items():
            if column in (alphabet.blank, alphabet.boundary):
                continue
            if byte := BYTE_TOKEN.fullmatch(token):
                self._bytes[int(byte[1], 16)] = column
            elif token and not SPECIAL.fullmatch(token):
                self._columns.setdefault(self._text_of(token), column)
        self._longest = max(map(len, self._columns), default=1)
        self._characters = set("".join(self._columns))
        self.has_both_cases = all(any(map(test, self._characters)) for test in (str.isupper, str.islower))
        self._single = {text for text in self._columns if len(text) == 1}

    def _text_of(self, token: str) -> str:
        mark = self.alphabet.mark
        if mark == CONTINUATION:
            token = token[2:] if token.startswith(mark) and token[2:] else WORD_START + token
        return unicodedata.normalize("NFC", token)

    def forms(self, word: str) -> tuple[list[str], bool]:
        """Return the forms of a word that can be spelled, and whether its case had to change for that."""
        if not word or SPECIAL.fullmatch(word) or ord(max(word)) >= _FIRST_TOKEN:
            return [], False
        word = unicodedata.normalize("NFC", word)
        if not self.alphabet.marks_starts and self._single.issuperset(word):  # the usual case, for speed
            return [self.ended(word)], False
        for text, in_bytes in self._attempts(word):
            marked = map(self._with_bytes, self._marked(text)) if in_bytes else self._marked(text)
            if found := list(filter(self._can_spell, marked)):
                return list(map(self.ended, found)), unicodedata.normalize("NFC", text) != word
        return [], False

    def _attempts(self, word: str) -> Iterator[tuple[str, bool]]:
        """Yield the ways to write a word, best first, each with whether to use byte tokens.

        Those spell anything. So if the other tokens have only one case, the word is first tried in that.
        """
        yield word, bool(self._bytes) and self.has_both_cases
        cases = word, word.upper(), word.lower()
        yield from ((case, False) for case in cases[1:])
        yield from ((unicodedata.normalize("NFD", case), False) for case in cases if not word.isascii())
        if self._bytes:
            yield from (
                (case, True) for case in sorted(cases, key=lambda case: len(self._with_bytes(case).encode()))
            )

    def ended(self, form: str) -> str:
        """Add the boundary. After a script without spaces it is not needed, and may stand as a filler."""
        boundary = self.alphabet.boundary
        return form if boundary is None or is_unspaced(form[-1]) else form + chr(_FIRST_TOKEN + boundary)

    def _marked(self, word: str) -> list[str]:
        """Return the texts that a tokeniser may split for a word."""
        mark = self.alphabet.mark
        if not self.alphabet.marks_starts:
            return [word]
        if mark == BYTE_LEVEL_SPACE:  # the first word of a text has no space before it
            text = "".join(BYTE_CHARACTERS[byte] for byte in word.encode(errors="surrogatepass"))
            return [mark + text, text]
        if mark == CONTINUATION:
            texts = [WORD_START + word, WORD_START + WORD_START.join(re.findall(_BERT_WORD, word))]
        else:
            texts = [mark + word, mark + re.sub(_AFTER_UNSPACED, mark, word)]
        return list(dict.fromkeys([*(text[1:] for text in texts if is_unspaced(word)), *texts]))

    def _with_bytes(self, text: str) -> str:
        """Put byte tokens in the place of each character that no token has."""
        pieces = []
        for character in text:
            data = character.encode(errors="surrogatepass")
            in_bytes = character not in self._characters and all(byte in self._bytes for byte in data)
            pieces.append(form_of(self._bytes[byte] for byte in data) if in_bytes else character)
        return "".join(pieces)

    def _can_spell(self, form: str) -> bool:
        if self._single.issuperset(form):
            return True
        reached = {0}
        for start, end, _ in self._matches(form):
            if start in reached:
                reached.add(end)
        return len(form) in reached

    def _column(self, text: str) -> int | None:
        is_token = len(text) == 1 and ord(text) >= _FIRST_TOKEN
        return ord(text) - _FIRST_TOKEN if is_token else self._columns.get(text)

    def _matches(self, form: str) -> Iterator[tuple[int, int, int]]:
        """Yield the start, end and column of each token that occurs in a form, by start and then by end."""
        for start in range(len(form)):
            for end in range(start + 1, min(start + self._longest, len(form)) + 1):
                if (column := self._column(form[start:end])) is not None:
                    yield start, end, column

    def all_matches(self, text: Array, room: Array) -> tuple[Array, Array, Array]:
        """Return the start, length and column of each token in many forms, which stand end to end.

        `text` has their code points, and `room` how many of its form's are left at each.
        """
        keys, columns = self._trie
        explicit, start = np.flatnonzero(text >= _FIRST_TOKEN), np.arange(len(text))
        found = [(explicit, np.ones(len(explicit), np.int64), text[explicit].astype(np.int64) - _FIRST_TOKEN)]
        node = np.zeros(len(text), np.int64)
        for length in range(1, self._longest + 1):
            node = 1 + find(keys, node << 21 | text[start + length - 1])
            is_token = columns[node] >= 0
            found.append(
                (start[is_token], np.full(np.count_nonzero(is_token), length), columns[node[is_token]])
            )
            goes_on = (node > 0) & (room[start] > length)
            start, node = start[goes_on], node[goes_on]
        starts, lengths, tokens = map(np.concatenate, zip(*found, strict=True))
        return starts, lengths, tokens

    @cached_property
    def _trie(self) -> tuple[Array, Array]:
        """The tokens' prefixes. Number k + 1 has keys[k]: its parent's number above its last character."""
        prefixes = {text[:end] for text in self._columns for end in range(len(text) + 1)} | {""}
        number = {text: k for k, text in enumerate(sorted(prefixes, key=lambda text: (len(text), text)))}
        keys = [number[text[:-1]] << 21 | ord(text[-1]) for text in number if text]
        return np.array(keys, np.int64), np.array([self._columns.get(text, -1) for text in number])

    def splits(self, form: str, most: int) -> list[_Split]:
        """Return a form's `most` shortest splits, and those that BPE, a unigram model and WordPiece make."""
        if self._longest == 1:
            return [tuple(column for *_, column in self._matches(form))]
        shortest, *own = self._splits(form, most)
        return list(dict.fromkeys([*shortest, *filter(None, own)]))

    def _splits(self, form: str, most: int) -> tuple[list[_Split], _Split | None, _Split, _Split | None]:
        matches = list(self._matches(form))
        shortest: list[list[_Split]] = [[()], *([] for _ in form)]
        likeliest: dict[int, tuple[float, _Split]] = {0: (0.0, ())}
        greedy: dict[int, _Split] = {0: ()}
        longest = {start: end for start, end, _ in matches}
        for start, end, column in (match for match in matches if shortest[match[0]]):
            longer = [*shortest[end], *((*split, column) for split in shortest[start])]
            shortest[end] = sorted(longer, key=lambda split: (len(split), sum(split)))[:most]
            option = likeliest[start][0] + self._score(column), (*likeliest[start][1], column)
            likeliest[end] = max(option, likeliest.get(end, option))
            if start in greedy and end == longest[start]:
                greedy[end] = *greedy[start], column
        return shortest[-1], self._merged(form), likeliest[len(form)][1], greedy.get(len(form))

    def own_split(self, form: str) -> _Split:
        """Return the split that the tokeniser most likely makes."""
        _, merged, likeliest, greedy = self._splits(form, 1)
        if self.alphabet.mark == CONTINUATION and greedy:
            return greedy
        return merged if merged and self._is_bpe else likeliest

    def _merged(self, form: str) -> _Split | None:
        """Return BPE's split: merge the pair of neighbours whose token has the best score, while any has."""
        pieces = list(form)
        while True:
            joined = (self._columns.get(pieces[k] + pieces[k + 1]) for k in range(len(pieces) - 1))
            pairs = [(-self._score(column), k) for k, column in enumerate(joined) if column is not None]
            if not pairs:
                columns = [column for column in map(self._column, pieces) if column is not None]
                return tuple(columns) if len(columns) == len(pieces) else None
            k = min(pairs)[1]
            pieces[k : k + 2] = [pieces[k] + pieces[k + 1]]

    def _score(self, column: int) -> float:
        """Return a token's score. Without the tokeniser's own, take its id as its rank under Zipf's law."""
        return self._scores.get(column, -math.log(10 * (column + 1)))

    @cached_property
    def _is_bpe(self) -> bool:
        """BPE's scores are ranks. A list without scores is taken for BPE's too."""
        return all(score == round(score) for score in self._scores.values())

    @cached_property
    def _scores(self) -> dict[int, float]:
        return {self.alphabet.columns[token]: score for token, score in (self.alphabet.scores or {}).items()}
