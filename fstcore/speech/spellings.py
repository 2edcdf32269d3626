"""How the words of a language model are spelled in an acoustic model's tokens."""

import logging
import re
import unicodedata
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fstcore.arrays import Array, frozen, starts_of
from fstcore.errors import FstError, examples
from fstcore.ngrams.language_model import BEGIN, END
from fstcore.speech.alphabet import BOUNDARIES, BYTE_TOKEN, SPECIAL, WORD_START, Alphabet
from fstcore.speech.splitter import Splitter, form_of, is_unspaced

#: A word, its tokens, and the cost of spelling it so.
Pronunciation = tuple[str, list[str], float]
#: Columns, with the cost of choosing them.
Spelling = tuple[tuple[int, ...], float]
#: In place of a word of the language model: one that the model is not asked about.
UNSCORED = 2**32 - 1
#: The type of each array of `Spellings`, as a native file keeps them.
TYPES = {"label": "<u4", "word": "<u4", "cost": "<f4", "starts": "<i8", "text": "<u4"}

# A model with fewer one-letter words than this, and no others, is taken to be over words.
_LETTERS = 20
# The symbols of a model or a lexicon that stand for no speech. An empty one has no label.
_UNSPOKEN = re.compile(r"</?s>|<unk>|<UNK>|<eps>|#[0-9]+|")

log = logging.getLogger("fstcore")


class Entry(NamedTuple):
    """One way to write a label."""

    label: int
    word: int  # what the language model reads for it
    form: str  # see `fstcore.speech.splitter`
    cost: float = 0.0


class Spellings(NamedTuple):
    """Entries as arrays. The kth form has the code points text[starts[k]:starts[k + 1]]."""

    label: Array
    word: Array
    cost: Array
    starts: Array
    text: Array

    @staticmethod
    def of(entries: Sequence[Entry]) -> "Spellings":
        """Return the arrays of some entries, in the order given."""
        label, word, forms, cost = zip(*entries, strict=True) if entries else ((), (), (), ())
        text = np.frombuffer("".join(forms).encode("utf-32-le", "surrogatepass"), "<u4")
        numbers = frozen(label, np.uint32), frozen(word, np.uint32), frozen(cost, np.float32)
        return Spellings(*numbers, frozen(starts_of(list(map(len, forms)))), text)


class EntryIndex:
    """Finds entries in `Spellings` that are in order of label."""

    def __init__(self, spellings: Spellings) -> None:
        self._label, self._word, self._cost, self._starts = (array.data for array in spellings[:4])
        self._text = spellings.text.tobytes().decode("utf-32-le", "surrogatepass")

    def of_label(self, label: int) -> list[Entry]:
        found, k = [], bisect_left(self._label, label)
        while k < len(self._label) and self._label[k] == label:
            found.append(self._entry(k))
            k += 1
        return found

    def __iter__(self) -> Iterator[Entry]:
        return map(self._entry, range(len(self._label)))

    def _entry(self, k: int) -> Entry:
        return Entry(
            self._label[k], self._word[k], self._text[self._starts[k] : self._starts[k + 1]], self._cost[k]
        )


class Spelled(NamedTuple):
    """A model's words, spelled. Labels count through those words, and then through the `added` ones."""

    entries: list[Entry]
    added: list[str]  # words or tokens that the model lacks


def spell_model(
    words: Sequence[str], unknown: int | None, splitter: Splitter, lexicon: Iterable[Pronunciation] | None
) -> Spelled:
    """Spell a model's words, and as its word `unknown` any others of a lexicon. Log what is left out."""
    listed = None if lexicon is None else _lexicon_forms(lexicon, splitter)
    entries, recased, used, lacking = list[Entry](), 0, set[str](), []
    for number, word in enumerate(words):
        if listed is None:
            found, is_recased = splitter.forms(word)
            forms = dict.fromkeys(found, 0.0)
        else:
            word = unicodedata.normalize("NFC", word)
            cases = () if word in (BEGIN, END) else (word, word.upper(), word.lower())
            match = next((case for case in cases if listed.get(case)), word)
            forms, is_recased = listed.get(match, {}) if cases else {}, match != word
            used.add(match)
        entries += [Entry(number, number, form, cost) for form, cost in forms.items()]
        recased += is_recased
        if not forms and not _UNSPOKEN.fullmatch(word):
            lacking.append(word)
    if recased:
        log.info(f"{recased:,} words are matched to the {'lexicon' if listed else 'tokens'} in another case")
    if not entries:
        raise FstError(
            f"no word of the language model can be spelled, such as {examples(lacking)}; give --lexicon"
        )
    others = {
        word: own for word, own in (listed or {}).items() if not (word in used or _UNSPOKEN.fullmatch(word))
    }
    if lacking := lacking + [word for word, forms in others.items() if not forms]:
        share = f"{len(lacking):,} of {len(words) + len(others):,}"
        log.warning(f"{share} words cannot be spelled, and are left out: {examples(lacking)}")
    added = {word: forms for word, forms in others.items() if forms}
    return _with_added(entries, added, len(words), unknown, "words of the lexicon")


def spell_tokens(words: Sequence[str], unknown: int | None, alphabet: Alphabet) -> Spelled:
    """Spell a model whose words are tokens. If it has none for the boundary, that token costs nothing."""
    number = {word: k for k, word in enumerate(words)}
    entries, added, unscored = list[Entry](), dict[str, dict[str, float]](), []
    for token, column in alphabet.columns.items():
        is_boundary = column == alphabet.boundary
        if column == alphabet.blank or not (is_boundary or _is_piece(token)):
            continue
        names = _separators(alphabet) if is_boundary else (token, token.upper(), token.lower())
        word = next((number[name] for name in names if name in number), None)
        if word is not None and words[word] == token:
            entries.append(Entry(word, word, form_of([column])))
        elif word is not None or is_boundary:
            unscored.append((token, UNSCORED if word is None else word, form_of([column])))
        else:
            added[token] = {form_of([column]): 0.0}
    used = {entry.word for entry in entries} | {word for _, word, _ in unscored}
    if lacking := [word for k, word in enumerate(words) if k not in used and _is_piece(word)]:
        log.warning(
            f"{len(lacking):,} of {len(words):,} words are no tokens, and are left out: {examples(lacking)}"
        )
    entries, names_added = _with_added(entries, added, len(words), unknown, "tokens")
    first = len(words) + len(names_added)
    entries += [Entry(first + k, word, form) for k, (_, word, form) in enumerate(unscored)]
    return Spelled(entries, names_added + [token for token, *_ in unscored])


def is_over_tokens(words: Sequence[str], alphabet: Alphabet) -> bool:
    """Tell whether a language model's words are the acoustic model's tokens or characters."""
    columns, ordinary = alphabet.columns, list(filter(_is_piece, words))
    tokens = [
        word for word in ordinary if word in columns or word.upper() in columns or word.lower() in columns
    ]
    if 2 * len(tokens) <= len(ordinary):
        return False
    if alphabet.marks_starts:
        return any(token.startswith(alphabet.mark) for token in tokens)
    if alphabet.boundary is None:
        return False
    letters = [word for word in ordinary if len(word) == 1 and not is_unspaced(word)]
    return not set(_separators(alphabet)).isdisjoint(words) or len(letters) == len(ordinary) >= _LETTERS


def are_letters(words: Sequence[str], alphabet: Alphabet) -> bool:
    """Tell whether a model's words are all single characters, and a token could part them into words."""
    return alphabet.boundary is not None and all(len(word) == 1 for word in filter(_is_piece, words))


def _is_piece(token: str) -> bool:
    return bool(token) and (not SPECIAL.fullmatch(token) or bool(BYTE_TOKEN.fullmatch(token)))


def _separators(alphabet: Alphabet) -> tuple[str, ...]:
    """Return what a model over characters may call the space."""
    return alphabet.name(alphabet.boundary), *BOUNDARIES, WORD_START, "_"


def _with_added(
    entries: list[Entry], added: dict[str, dict[str, float]], first: int, unknown: int | None, what: str
) -> Spelled:
    said = f"{len(added):,} {what} are not in the language model"
    if unknown is None:
        if added:
            log.warning(f"{said}, which has no <unk>, and are left out: {examples(list(added))}")
        return Spelled(entries, [])
    if added:
        log.info(f"{said}, and cost what <unk> does: {examples(list(added))}")
    for label, forms in enumerate(added.values(), first):
        entries += [Entry(label, unknown, form, cost) for form, cost in forms.items()]
    return Spelled(entries, list(added))


def _lexicon_forms(lexicon: Iterable[Pronunciation], splitter: Splitter) -> dict[str, dict[str, float]]:
    """Return each word's forms, with their costs."""
    alphabet, forms = splitter.alphabet, dict[str, dict[str, float]]()
    columns = {unicodedata.normalize("NFC", token): column for token, column in alphabet.columns.items()}
    if alphabet.boundary is not None:  # a file cannot hold a space as a token, so any name for it serves
        columns = dict.fromkeys(BOUNDARIES, alphabet.boundary) | columns
    unknown: dict[str, None] = {}
    for word, tokens, cost in lexicon:
        spelling = [columns.get(unicodedata.normalize("NFC", token), -1) for token in tokens]
        unknown |= {token: None for token, column in zip(tokens, spelling, strict=True) if column < 0}
        while spelling and alphabet.boundary in (spelling[0], spelling[-1]):
            spelling.pop(0 if spelling[0] == alphabet.boundary else -1)
        own = forms.setdefault(unicodedata.normalize("NFC", word), {})
        if spelling and -1 not in spelling and alphabet.blank not in spelling:
            own.setdefault(splitter.ended(form_of(spelling)), cost)
    if unknown:
        log.warning(
            f"the lexicon uses {len(unknown):,} symbols that are no tokens: {examples(list(unknown))}"
        )
    return forms


def spell_words(
    words: Sequence[str], alphabet: Alphabet, lexicon: Iterable[Pronunciation] | None, most: int
) -> list[list[Spelling]]:
    """Return each word's spellings, without a boundary: its `most` shortest, and its tokeniser's own."""
    splitter, found = Splitter(alphabet), [list[Spelling]() for _ in words]
    for label, _, form, cost in spell_model(words, None, splitter, lexicon).entries:
        for split in splitter.splits(form, most):
            found[label].append((split[:-1] if split[-1] == alphabet.boundary else split, cost))
    return found
