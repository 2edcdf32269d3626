"""How the words of a language model are spelled in an acoustic model's tokens."""

import logging
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from fstcore.errors import FstError, quoted
from fstcore.formats.vocabulary import BLANKS, BOUNDARY, WORD_START, Pronunciation

_SPECIAL = re.compile(r"<[^<>]+>|\[[^\[\]]+\]|#[0-9]+")

log = logging.getLogger("fstcore")

#: Columns, with the cost of choosing them.
Spelling = tuple[tuple[int, ...], float]


class Alphabet(NamedTuple):
    columns: Mapping[str, int]
    blank: int
    boundary: int | None  # the token that ends each word, if there is one
    marks_starts: bool  # whether a word's first token begins with a mark


def find_alphabet(columns: Mapping[str, int], blank: str | int | None) -> Alphabet:
    if blank is None:
        blank = next((name for name in (*BLANKS, "<eps>") if name in columns), None)
        if blank is None:
            raise FstError(f"none of the tokens is {', '.join(BLANKS[:3])}; name the blank with --blank")
    if isinstance(blank, str) and blank not in columns and not blank.isdecimal():
        raise FstError(f"the blank {quoted(blank)} is not among the tokens")
    column = columns[blank] if isinstance(blank, str) and blank in columns else int(blank)
    if columns.get("<eps>") == 0 and column == 1:
        log.warning(
            "the tokens begin with <eps>, and an id is taken as a column; if the blank is column 0, "
            "take 1 off each id"
        )
    marks_starts = any(token.startswith(WORD_START) for token in columns)
    boundaries = [name for name in (BOUNDARY, " ", "<space>") if name in columns]
    boundary = boundaries[0] if boundaries and not marks_starts else None
    name = next((token for token, own in columns.items() if own == column), "")
    parting = f'"{WORD_START}" begins a word' if marks_starts else "no token parts words"
    if boundary:
        parting = f"{quoted(boundary)} ends a word"
    log.info(f"the blank is {quoted(name)}, in column {column}, and {parting}")
    return Alphabet(columns, column, None if boundary is None else columns[boundary], marks_starts)


def spell_words(
    words: Sequence[str], alphabet: Alphabet, lexicon: Iterable[Pronunciation] | None, most: int
) -> list[list[Spelling]]:
    """Return each word's spellings, without a boundary.

    From subword tokens a word gets the `most` shortest.
    """
    spell = _Splitter(alphabet, most).spellings if lexicon is None else _Lexicon(lexicon, alphabet).spellings
    found, recased = [], 0
    for word in words:
        own = spell(word := unicodedata.normalize("NFC", word))
        for other in () if own else (word.upper(), word.lower()):
            if own := spell(other):
                recased += 1
                break
        found.append(own)
    if recased:
        source = "tokens" if lexicon is None else "lexicon"
        log.info(f"{recased:,} words are matched to the {source} in another case")
    unspelled = (word for word, own in zip(words, found, strict=True) if not own)
    lacking = [word for word in unspelled if not _SPECIAL.fullmatch(word)]
    examples = ", ".join(map(quoted, lacking[:10])) + (", ..." if lacking[10:] else "")
    if not any(found):
        raise FstError(f"no word of the language model can be spelled, such as {examples}; give --lexicon")
    if lacking:
        share = f"{len(lacking):,} of {len(words):,}"
        log.warning(f"{share} words cannot be spelled, and are left out: {examples}")
    return found


class _Splitter:
    def __init__(self, alphabet: Alphabet, most: int) -> None:
        usable = (
            (unicodedata.normalize("NFC", token), column)
            for token, column in alphabet.columns.items()
            if column not in (alphabet.blank, alphabet.boundary) and not _SPECIAL.fullmatch(token)
        )
        self._columns = dict(usable)
        self._most = most
        self._mark = WORD_START if alphabet.marks_starts else ""
        self._longest = max(map(len, self._columns), default=0)

    def spellings(self, word: str) -> list[Spelling]:
        """Return a word's shortest splits. Lower token ids come first, since they are mostly commoner."""
        if not word or _SPECIAL.fullmatch(word):
            return []
        text = self._mark + word
        splits: list[list[tuple[int, ...]]] = [[()]]
        for end in range(1, len(text) + 1):
            starts = range(max(0, end - self._longest), end)
            lasts = ((start, self._columns.get(text[start:end])) for start in starts)
            longer = [(*split, last) for start, last in lasts if last is not None for split in splits[start]]
            splits.append(sorted(longer, key=lambda split: (len(split), sum(split)))[: self._most])
        return [(split, 0.0) for split in splits[-1]]


class _Lexicon:
    def __init__(self, entries: Iterable[Pronunciation], alphabet: Alphabet) -> None:
        self._known: dict[str, dict[tuple[int, ...], float]] = {}
        columns = {unicodedata.normalize("NFC", token): column for token, column in alphabet.columns.items()}
        unknown: dict[str, None] = {}
        for word, tokens, cost in entries:
            spelling = [columns.get(unicodedata.normalize("NFC", token), -1) for token in tokens]
            while spelling and alphabet.boundary in (spelling[0], spelling[-1]):
                spelling.pop(0 if spelling[0] == alphabet.boundary else -1)
            lacking = (token for token in tokens if unicodedata.normalize("NFC", token) not in columns)
            unknown.update(dict.fromkeys(lacking))
            if spelling and -1 not in spelling and alphabet.blank not in spelling:
                own = self._known.setdefault(unicodedata.normalize("NFC", word), {})
                own.setdefault(tuple(spelling), cost)
        if unknown:
            examples = ", ".join(map(quoted, list(unknown)[:10]))
            log.warning(f"the lexicon uses {len(unknown):,} symbols that are no tokens: {examples}")

    def spellings(self, word: str) -> list[Spelling]:
        return list(self._known.get(word, {}).items())
