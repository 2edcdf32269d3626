"""Graphs for CTC: one that reads a model's frames and writes a language model's words, and a transcript's.

Label j + 1 is column j. A token may be held for several frames, blanks may stand anywhere, and the same token
twice needs a blank between.
"""

import math
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fstcore.arrays import Array, ranges
from fstcore.building.prefix_trees import Words, spell_out
from fstcore.building.spellings import Alphabet, Spelling, find_alphabet, spell_words
from fstcore.building.topology import Topology
from fstcore.errors import FstError
from fstcore.formats import AnyFst, read
from fstcore.formats.files import FilePath
from fstcore.formats.vocabulary import Pronunciation, read_lexicon, read_tokens
from fstcore.fst import Fst
from fstcore.rules import SpeechRules
from fstcore.symbols import EPSILON, SymbolTable

BEAM, MIN_ACTIVE = 16.0, 20
# From subword tokens a word gets as many spellings as keep the model under so many arcs, within these bounds.
_SPELLED_ARCS, _SPELLINGS = 3_000_000, (2, 64)


def ctc_graph(
    lm: FilePath | AnyFst,
    tokens: FilePath | Mapping[str, int] | Sequence[str],
    lexicon: FilePath | Mapping[str, Any] | None = None,
    blank: str | int | None = None,
    word_penalty: float = 0.0,
    *,
    encoding: str | None = None,
) -> Fst:
    """Return the graph that turns a CTC model's frames into the words of a language model.

    Parameters
    ----------
    lm : an ARPA file or any machine over words. Its failure arcs become epsilons.
    tokens : each token's column in the emissions, as a file, a mapping or a list.
    lexicon : a spelling, or a list of them, for each word. By default words are split into tokens.
    blank : the blank's name or column, if it is not `<blk>`, `<blank>` or `<pad>`.
    word_penalty : a cost that is added for each word.
    """
    if not isinstance(word_penalty, int | float | np.number) or not math.isfinite(word_penalty):
        raise FstError(f"word_penalty={word_penalty!r} is not a finite number")
    columns = _columns(tokens, encoding)
    alphabet = find_alphabet(columns, blank)
    entries = None if lexicon is None else _entries(lexicon, columns, encoding)
    model = read(lm, encoding=encoding, backoff="epsilon")
    if model.isymbols is None or model.channel is not None or set(model.special) - {"failure arcs"}:
        cause = "the language model must be a plain machine with a table of words, such as an ARPA file"
        raise FstError(cause)
    names = model.isymbols.names(model.labels.tolist())
    backs_off = np.array([re.fullmatch("#[0-9]+", name) is not None for name in names], bool)
    backs_off |= (model.labels == 0) | (model.labels == model.failure)
    most = int(np.clip(_SPELLED_ARCS // max(model.num_arcs, 1), *_SPELLINGS))
    slots = np.flatnonzero(~backs_off)
    spelled = spell_words([names[s] for s in slots.tolist()], alphabet, entries, most)
    words, spellings = _words(model, slots, spelled, alphabet)
    edges, num_nodes = spell_out(words._replace(cost=words.cost + word_penalty), spellings, model.num_states)

    topology = Topology(model, backs_off.repeat(np.diff(model.offsets)), edges, num_nodes, alphabet)
    labels = {token: column + 1 for token, column in columns.items()}
    inputs = SymbolTable({"<epsilon>" if EPSILON in labels else EPSILON: 0} | labels)
    fillers = tuple(column + 1 for column in (alphabet.blank, alphabet.boundary) if column is not None)
    speech = SpeechRules(BEAM, MIN_ACTIVE, fillers, len(topology.between))
    return replace(topology.graph(), isymbols=inputs, osymbols=model.osymbols, speech=speech)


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


def _columns(tokens: FilePath | Mapping[str, int] | Sequence[str], encoding: str | None) -> dict[str, int]:
    if isinstance(tokens, str | os.PathLike):
        return read_tokens(tokens, encoding)
    pairs = tokens if isinstance(tokens, Mapping) else zip(tokens, range(len(tokens)), strict=True)
    return dict(SymbolTable(pairs))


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


def _words(
    model: Fst, slots: Array, spelled: list[list[Spelling]], alphabet: Alphabet
) -> tuple[Words, list[tuple[int, ...]]]:
    ending = () if alphabet.boundary is None else (alphabet.boundary,)
    listed = [((*tokens, *ending), cost) for own in spelled for tokens, cost in own]
    spellings = sorted({tokens for tokens, _ in listed})
    number = {tokens: k for k, tokens in enumerate(spellings)}
    slots = slots.repeat(list(map(len, spelled)))
    first, last = model.offsets[slots], model.offsets[slots + 1]
    arcs = ranges(first, last)
    spelling = np.repeat([number[tokens] for tokens, _ in listed], last - first)
    costs = model.cost[arcs] + np.repeat([cost for _, cost in listed], last - first)
    words = Words(model.source[arcs], model.target[arcs], spelling, model.olabel[arcs], costs)
    return Words(*(column[words.cost < np.inf] for column in words)), spellings
