"""From a word as it is written to the classes of tokens that spell it.

A word has *parts*, which a pause may separate: "well-known" has two if the hyphen is no token. Punctuation
around a word is not spoken, and a word of nothing else has no parts. A part that cannot be spelled is
`UNSPELLED`.
"""

import unicodedata
from collections.abc import Iterator
from functools import cached_property
from itertools import groupby

from fstcore.arrays import Array
from fstcore.forced_alignment.columns import ANY_SPEECH, ONSET, Classes
from fstcore.speech.alphabet import BYTE_TOKEN
from fstcore.speech.splitter import Splitter, form_of, is_unspaced

Part = tuple[int, ...]

UNSPELLED: Part = ONSET, ANY_SPEECH

# Unicode counts these as punctuation, but they are read aloud.
_SPOKEN_MARKS = "%&@#\u00a7\u2030\uff05"
_INVISIBLE = "Cf", "Cc"  # Unicode's categories of format and control characters
_APOSTROPHES = str.maketrans("\u2019\u2018\u02bc\u00b4`", "'''''")
# How many of a word's shortest splits are looked for in the frames, beside the tokeniser's own.
_SPLITS = 4


class Speller:
    """Spells the words of one text. Of a word's splits into subwords, it prefers one that the frames show."""

    def __init__(self, splitter: Splitter, classes: Classes, costs: Array) -> None:
        self._splitter, self._classes, self._costs = splitter, classes, costs
        self._is_first = False

    def spell(self, words: list[str]) -> list[list[Part]]:
        """Return the parts of each word."""
        self._is_first = True  # byte-level tokens have no space before the first word of a text
        first = list(map(self._find_parts, words[:1]))
        self._is_first = False
        known = {word: self._find_parts(word) for word in set(words[1:])}
        return first + [known[word] for word in words[1:]]

    def _find_parts(self, word: str) -> list[Part]:
        text = unicodedata.normalize("NFC", word).translate(_APOSTROPHES)
        text = text.strip("".join(filter(_is_silent, text)))
        has_spaces = not any(map(is_unspaced, text))
        if text and has_spaces and (whole := self._spelled(text)):
            return [whole]
        pieces = ("".join(run).strip("'") for is_gap, run in groupby(text, _parts_a_word) if not is_gap)
        parts = [part for piece in pieces if piece for part in self._parts_of_piece(piece)]
        if has_spaces and UNSPELLED in parts:  # the letters of "5km" or "mp3" may not be spoken as written
            return [UNSPELLED]
        return [part for k, part in enumerate(parts) if not (k and part == parts[k - 1] == UNSPELLED)]

    def _parts_of_piece(self, piece: str) -> Iterator[Part]:
        if whole := self._spelled(piece):
            yield whole
        elif not any(map(is_unspaced, piece)):
            yield UNSPELLED
        else:  # one rare character does not spoil a whole sentence
            for is_known, run in groupby(piece, lambda character: bool(self._spelled(character))):
                yield (is_known and self._spelled("".join(run))) or UNSPELLED

    def _spelled(self, text: str) -> Part | None:
        """Spell a text as it is, or else without its invisible characters, accents and apostrophes."""
        plain = "".join(each for each in text if unicodedata.category(each) not in _INVISIBLE)
        bare = "".join(
            each for each in unicodedata.normalize("NFKD", plain) if not unicodedata.combining(each)
        )
        for attempt in dict.fromkeys([text, plain, bare, bare.replace("'", "")]):
            if splits := self._splits(attempt):
                return splits[0] if len(splits) == 1 else next(filter(self._is_heard, splits), splits[0])
        return None

    def _splits(self, text: str) -> list[Part]:
        """Return the ways to spell a text in any case, the likeliest first."""
        splitter, own, others = self._splitter, [], []
        for case in (
            dict.fromkeys([text, text.lower(), text.capitalize()]) if splitter.has_both_cases else [text]
        ):
            for number, form in enumerate(splitter.forms(case)[0]):
                splits = splitter.splits(form, _SPLITS)
                own += [] if number else [splits[0] if len(splits) == 1 else splitter.own_split(form)]
                others += splits
        boundary, of_column = splitter.alphabet.boundary, self._classes.of_column
        usable = (split for split in [*sorted(own, key=len), *others] if self._ascii_bytes.isdisjoint(split))
        return list(
            dict.fromkeys(tuple(of_column[each] for each in split if each != boundary) for split in usable)
        )

    def _is_heard(self, split: Part) -> bool:
        return self._heard.startswith(form_of(split)) if self._is_first else form_of(split) in self._heard

    @cached_property
    def _heard(self) -> str:
        return form_of(self._classes.greedy(self._costs))

    @cached_property
    def _ascii_bytes(self) -> set[int]:
        """Byte tokens can spell "10", but a model that has no token for a digit does not write one."""
        tokens = self._splitter.alphabet.columns.items()
        return {column for token, column in tokens if BYTE_TOKEN.fullmatch(token) and token[3] < "8"}


def _is_silent(character: str) -> bool:
    kind = unicodedata.category(character)
    return (kind[0] == "P" or kind in _INVISIBLE) and character not in _SPOKEN_MARKS


def _parts_a_word(character: str) -> bool:
    return unicodedata.category(character)[0] == "P" and character not in "'" + _SPOKEN_MARKS
