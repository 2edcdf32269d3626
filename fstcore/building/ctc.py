"""Graphs for CTC: one that reads a model's frames and writes a language model's words, and a transcript's.

Label j + 1 is column j. A token may be held for several frames, blanks may stand anywhere, and the same token
twice needs a blank between.
"""

import logging
import math
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fstcore.arrays import frozen, inverse
from fstcore.errors import FstError
from fstcore.factored import FactoredFst
from fstcore.formats import AnyFst, read
from fstcore.formats.files import FilePath
from fstcore.formats.vocabulary import Vocabulary, listed_vocabulary, read_lexicon, read_vocabulary
from fstcore.fst import Fst
from fstcore.ngrams.language_model import UNKNOWN_WORDS, LanguageModel
from fstcore.ngrams.model import with_words_renumbered
from fstcore.rules import SpeechRules, TextRules
from fstcore.speech.alphabet import Alphabet, find_alphabet
from fstcore.speech.composed import spelled_out, split_all
from fstcore.speech.graph import CtcGraph
from fstcore.speech.prefix_tree import build_tree
from fstcore.speech.spellings import (
    UNSCORED,
    Entry,
    Pronunciation,
    Spelled,
    Spellings,
    are_letters,
    is_over_tokens,
    spell_model,
    spell_tokens,
)
from fstcore.speech.splitter import Splitter
from fstcore.symbols import EPSILON, NO_SYMBOLS, SymbolTable
from fstcore.uncompiled import outside_torch_compile

BEAM, MIN_ACTIVE, MAX_ACTIVE = 16.0, 20, 2000
UNITS = ("words", "tokens")

log = logging.getLogger("fstcore")


def ctc_graph(
    lm: FilePath | AnyFst,
    tokens: FilePath | Mapping[str, int] | Sequence[str],
    lexicon: FilePath | Mapping[str, Any] | None = None,
    blank: str | int | None = None,
    word_penalty: float = 0.0,
    composed: bool = False,
    *,
    units: str | None = None,
    encoding: str | None = None,
) -> Fst:
    """Return the graph that turns a CTC model's frames into the words of a language model.

    Parameters
    ----------
    lm : an ARPA model, or any machine over words. The latter is always composed.
    tokens : each token's column in the emissions, as a file, a mapping or a list.
    lexicon : a spelling, or a list of them, for each word. By default words are split into tokens.
    blank : the blank's name or column, if it is not `<blk>`, `<blank>` or `<pad>`. -1 is the last column.
    word_penalty : a cost that is added for each word of the language model.
    composed : whether to make plain arcs, which back off by epsilons, in place of two factors.
    units : whether the language model is over "words" or "tokens", if its words do not tell.
    """
    if not isinstance(word_penalty, int | float | np.number) or not math.isfinite(word_penalty):
        raise FstError(f"word_penalty={word_penalty!r} is not a finite number")
    if units not in (None, *UNITS):
        raise FstError(f'units={units!r} is neither "words" nor "tokens"')
    if units == "tokens" and lexicon is not None:
        raise FstError("a language model over tokens takes no lexicon")
    columns, scores = vocabulary_of(tokens, encoding)
    splitter = Splitter(find_alphabet(columns, blank, scores))
    entries = None if lexicon is None else _entries(lexicon, columns, encoding)
    speller = _Speller(splitter, entries, units, float(word_penalty))
    model = read(lm, encoding=encoding)
    if not (isinstance(model, FactoredFst) and isinstance(model.factors, LanguageModel)):
        if not composed:
            log.info("the language model is not from an ARPA file, so the graph is composed")
        return _from_machine(model, speller)
    graph, words = _from_ngrams(model.factors, model.isymbols or NO_SYMBOLS, speller)
    if composed:
        return speller.with_rules(graph.compose(exact=False), words)
    return FactoredFst.of(graph, input_symbols(splitter.alphabet), words, TextRules(), speller.rules())


class _Speller:
    """Spells a language model's words as the options say."""

    def __init__(
        self, splitter: Splitter, lexicon: list[Pronunciation] | None, units: str | None, word_penalty: float
    ) -> None:
        self.splitter, self.word_penalty, self._lexicon, self._units = splitter, word_penalty, lexicon, units

    @property
    def writes_tokens(self) -> bool:
        return self._units == "tokens"

    def spell(self, words: list[str], unknown: int | None) -> Spelled:
        alphabet = self.splitter.alphabet
        if self._units is None and self._lexicon is None and is_over_tokens(words, alphabet):
            self._units = "tokens"
            log.info(
                "the language model is over tokens, which are joined into words; if not, give --units words"
            )
        elif self._units is None and self._lexicon is None and are_letters(words, alphabet):
            log.info(
                "each word of the language model is one token; to join them into words, give --units tokens"
            )
        if self.writes_tokens:
            entries, added = spell_tokens(words, unknown, alphabet)
        else:
            entries, added = spell_model(words, unknown, self.splitter, self._lexicon)
        if not entries:
            raise FstError("no word of the language model is a token; leave out --units tokens")
        return Spelled([entry._replace(cost=entry.cost + self.word_penalty) for entry in entries], added)

    def rules(self) -> SpeechRules:
        alphabet = self.splitter.alphabet
        columns = alphabet.blank, None if self.writes_tokens else alphabet.boundary
        fillers = tuple(column + 1 for column in columns if column is not None)
        pieces = alphabet.word_rule if self.writes_tokens else None
        return SpeechRules(BEAM, MIN_ACTIVE, fillers, max_active=MAX_ACTIVE, pieces=pieces)

    def with_rules(self, graph: Fst, words: SymbolTable | None) -> Fst:
        """Give a composed graph its symbols and its rules."""
        speech = replace(self.rules(), word_starts=graph.speech.word_starts)
        return replace(graph, isymbols=input_symbols(self.splitter.alphabet), osymbols=words, speech=speech)


def _from_ngrams(model: LanguageModel, table: SymbolTable, speller: _Speller) -> tuple[CtcGraph, SymbolTable]:
    """Return the graph of two factors, and its output symbols."""
    labels, splitter = model.labels.tolist(), speller.splitter
    words = [name if label else "" for label, name in zip(labels, table.names(labels), strict=True)]
    entries, added = speller.spell(words, model.unknown)
    if added and not model.lists_unknown and any(entry.word == model.unknown for entry in entries):
        log.warning("the language model has no <unk>, so whatever it lacks costs 230, as in KenLM")
    table = table.extended(added)
    labels += map(table.__getitem__, added)

    # Words are numbered in the order of their first forms, so that those below a node are a range or a few.
    first_form = {entry.word: entry.form for entry in reversed(entries)}
    number = inverse(np.array(sorted(range(len(words)), key=lambda word: first_form.get(word, ""))))
    ngrams, renamed = with_words_renumbered(model.ngrams, number), dict(enumerate(number.tolist()))
    entries = [
        Entry(labels[label], renamed.get(word, UNSCORED), form, cost) for label, word, form, cost in entries
    ]
    tree = build_tree(Spellings.of(sorted(entries, key=lambda entry: entry.form)), splitter, ngrams.cost[1:])
    alphabet = splitter.alphabet
    columns = 1 + max(int(tree.edges["column"].max()), alphabet.blank, alphabet.boundary or 0)
    own = ngrams, frozen(model.labels[inverse(number)]), renamed[model.unknown], model.lists_unknown
    rest = speller.word_penalty, speller.writes_tokens, columns
    return CtcGraph(*own, tree, Spellings.of(sorted(entries)), splitter, *rest), table


def _from_machine(model: Fst, speller: _Speller) -> Fst:
    """Return the composed graph of any machine over words. Its failure arcs become epsilons."""
    if model.isymbols is None or model.channel is not None or set(model.special) - {"failure arcs"}:
        raise FstError(
            "the language model must be a plain machine with a table of words, such as an ARPA file"
        )
    names = model.isymbols.names(model.labels.tolist())
    backs_off = np.array([re.fullmatch("#[0-9]+", name) is not None for name in names], bool)
    slots = np.flatnonzero(~(backs_off | (model.labels == 0) | (model.labels == model.failure)))
    words, table = [names[slot] for slot in slots.tolist()], model.osymbols
    unknown = next((words.index(word) for word in UNKNOWN_WORDS if word in words and table), None)
    entries, added = speller.spell(words, unknown)
    table = (table or NO_SYMBOLS).extended(added) if added else table
    labels = [0] * len(words) + [(table or NO_SYMBOLS)[word] for word in added]
    entries = [entry._replace(label=labels[entry.label]) for entry in entries]
    splits = split_all(entries, np.diff(model.offsets)[slots], speller.splitter)
    alphabet = speller.splitter.alphabet
    alphabet = alphabet._replace(boundary=None) if speller.writes_tokens else alphabet
    return speller.with_rules(spelled_out(model, model.labels[slots], splits, alphabet), table)


def input_symbols(alphabet: Alphabet) -> SymbolTable:
    labels = {token: column + 1 for token, column in alphabet.columns.items()}
    if alphabet.blank + 1 not in labels.values():
        labels["<unlisted blank>" if "<blank>" in labels else "<blank>"] = alphabet.blank + 1
    return SymbolTable({"<epsilon>" if EPSILON in labels else EPSILON: 0} | labels)


def vocabulary_of(tokens: FilePath | Mapping[str, int] | Sequence[str], encoding: str | None) -> Vocabulary:
    if isinstance(tokens, str | os.PathLike):
        return read_vocabulary(tokens, encoding)
    columns = tokens if isinstance(tokens, Mapping) else listed_vocabulary(tokens).columns
    return Vocabulary(dict(SymbolTable(columns)))


def _entries(
    lexicon: FilePath | Mapping[str, Any], columns: dict[str, int], encoding: str | None
) -> list[Pronunciation]:
    """Read a lexicon file, or a mapping whose spellings are lists of tokens or strings with spaces."""
    if isinstance(lexicon, str | os.PathLike):
        return read_lexicon(lexicon, columns, encoding)
    entries = []
    for word, given in lexicon.items():
        is_one = isinstance(given, str) or all(isinstance(each, str) and each in columns for each in given)
        for spelling in [given] if is_one else given:
            entries.append((word, spelling.split() if isinstance(spelling, str) else list(spelling), 0.0))
    return entries


@outside_torch_compile
def ctc_transcript(tokens: Iterable[int], blank: int = 0) -> Fst:
    """Return the machine of one transcript's alignments. The tokens and the blank are columns.

    It writes each token's label at its first frame, so a best path's `words` are the tokens with their
    frames.
    """
    columns = np.asarray(tokens if hasattr(tokens, "__array__") else list(tokens))
    are_columns = not columns.size or (columns.dtype.kind in "iu" and columns.min() >= 0)
    if columns.ndim != 1 or not are_columns or blank < 0:
        raise FstError("a transcript is a flat sequence of columns, which are whole numbers of 0 or more")
    if (columns == blank).any():
        raise FstError(f"token {int((columns == blank).argmax())} of the transcript is the blank, {blank}")
    # State 2k is the blank before token k, and state 2k + 1 that token.
    label = np.full(2 * len(columns) + 1, blank + 1)
    label[1::2] = columns + 1
    states, skipping = np.arange(len(label)), 2 * np.flatnonzero(columns[1:] != columns[:-1]) + 1
    source = np.concatenate([states, states[:-1], skipping])
    target = np.concatenate([states, states[1:], skipping + 2])
    olabel, finals = label[target] * (target % 2) * (source != target), states[-2:]
    arcs = source, target, label[target], olabel, np.zeros(len(source))
    fst = Fst.from_arcs(*arcs, 0, (finals, np.zeros(len(finals))))
    return fst.with_speech(SpeechRules(fillers=(int(blank) + 1,)))
