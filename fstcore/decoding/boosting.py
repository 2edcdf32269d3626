"""Favouring some words or phrases of any machine. `fstcore.speech.boosts` does more for a speech graph."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from fstcore.arrays import Array, distinct
from fstcore.backend.cascade import passes_words_on
from fstcore.errors import examples
from fstcore.factored import FactoredFst
from fstcore.formats.relabel import label_of
from fstcore.fst import Fst
from fstcore.rules import TextRules
from fstcore.speech.phrases import Phrases, build_phrases, check_bonuses
from fstcore.symbols import IDENTITY, NO_SYMBOLS, SymbolTable


def with_bonuses(fst: Fst, bonuses: Mapping[str, float], earlier: Sequence[Fst] = ()) -> list[Fst]:
    """Return machines in a row that write what this one does, with a bonus for each phrase.

    Single words need only other costs. Phrases need a second machine. So do the words that are on no arc:
    those that a language model or an identity arc copies, from the input or from the `earlier` machines.
    """
    check_bonuses(bonuses)
    table, is_model = fst.osymbols, passes_words_on(fst)
    if "identity symbols" in fst.special and table is not None:
        return _with_copied_words(fst, table, bonuses, earlier)
    words = {phrase: _words(phrase, table) for phrase in bonuses}
    unlisted = [str(word) for own in words.values() for word in own if _label(word, table) < 0]
    if all(len(own) == 1 for own in words.values()) and not (
        (is_model and unlisted) or isinstance(fst, FactoredFst)
    ):
        return [boosted(fst, bonuses)]
    written = distinct((fst.label_loop() if isinstance(fst, FactoredFst) else fst).olabel)
    if is_model and table is not None:
        table = table.extended(unlisted)
        written = np.union1d(written, [table[word] for word in unlisted]).astype(np.int64)
    phrases = {phrase: tuple(_label(word, table) for word in own) for phrase, own in words.items()}
    rules = TextRules(fst.text.tokens, fst.text.unknown if is_model else None)
    return [fst, *_phrase_machines(phrases, bonuses, written, table, rules)]


def _with_copied_words(
    fst: Fst, table: SymbolTable, bonuses: Mapping[str, float], earlier: Sequence[Fst]
) -> list[Fst]:
    """`with_bonuses` for a machine with identity arcs. The second machine has one too."""
    known = table.extended(name for each in earlier for name in (each.osymbols or NO_SYMBOLS).ordinary)
    copies_input = all("identity symbols" in each.special or passes_words_on(each) for each in earlier)

    def spelled(word: str) -> str:
        """Return a word in the case in which a machine writes it, if any does."""
        return known.name(label) if (label := _label(word, known)) > 0 else str(word)

    words = {phrase: list(map(spelled, _words(phrase, known))) for phrase in bonuses}
    table = table.extended(
        [IDENTITY, *(word for own in words.values() for word in own if copies_input or word in known)]
    )
    phrases = {phrase: tuple(table.get(word, -1) for word in own) for phrase, own in words.items()}
    labels = distinct(np.array([table[IDENTITY], *table.ordinary.values()]))
    boosters = _phrase_machines(phrases, bonuses, labels, table, TextRules(fst.text.tokens))
    return [fst, *(replace(each, flag_rules=fst.flag_rules) for each in boosters)]


def _phrase_machines(
    phrases: dict[str, tuple[int, ...]],
    bonuses: Mapping[str, float],
    written: Array,
    table: SymbolTable | None,
    rules: TextRules,
) -> list[Fst]:
    """Return an acceptor of the `written` labels that pays the bonuses, or none if no phrase can occur."""
    present = set(written.tolist()) - {0}
    usable = {phrase: labels for phrase, labels in phrases.items() if labels and present.issuperset(labels)}
    _warn_about([phrase for phrase in bonuses if phrase not in usable])
    if not usable:
        return []
    automaton = build_phrases({labels: float(bonuses[phrase]) for phrase, labels in usable.items()})
    return [replace(_as_machine(automaton, written[written > 0]), isymbols=table, osymbols=table, text=rules)]


def boosted(fst: Fst, bonuses: Mapping[str, float]) -> Fst:
    """Return the machine with each word's bonus taken off the arcs that write it."""
    check_bonuses(bonuses)
    labels = {word: _label(word, fst.osymbols) for word in bonuses}
    by_label = {labels[word]: float(bonus) for word, bonus in bonuses.items()}
    arcs = np.flatnonzero(np.isin(fst.olabel, list(by_label)))
    written = fst.olabel[arcs].tolist()
    present = set(written)
    _warn_about([word for word in bonuses if labels[word] not in present])
    cost = fst.cost.copy()
    cost[arcs] = cost[arcs] - np.array([by_label[label] for label in written])
    return fst.with_costs(cost)


def _words(phrase: str, table: SymbolTable | None) -> list[str]:
    """Split a phrase at its spaces, unless it is a symbol as it stands."""
    if not isinstance(phrase, str) or _label(phrase, table) > 0:
        return [phrase]
    return phrase.split() or [phrase]


def _label(word: str, table: SymbolTable | None) -> int:
    cases = (word, word.upper(), word.lower()) if isinstance(word, str) else (word,)
    return next((label for case in cases if (label := label_of(case, table)) > 0), -1)


def _warn_about(lacking: list[str]) -> None:
    if lacking:
        message = f"the model never writes these boosted words: {examples(list(map(str, lacking)))}"
        logging.getLogger("fstcore").warning(message)


def _as_machine(phrases: Phrases, labels: Array) -> Fst:
    """Return the automaton as an acceptor of any string of these labels. Its epsilons are failure arcs."""
    states, parent = np.arange(1, len(phrases.label)), phrases.parents()
    others = np.setdiff1d(labels, phrases.label[1 : phrases.first[1]])
    refunds = phrases.credit[1:] - phrases.credit[phrases.suffix[1:]]
    source = np.concatenate([parent, states, 0 * others])
    target = np.concatenate([states, phrases.suffix[1:], 0 * others])
    label = np.concatenate([phrases.label[1:], 0 * states, others])
    cost = np.concatenate([-phrases.gains()[1:], refunds, 0.0 * others])
    return replace(Fst.from_arcs(source, target, label, label, cost, 0, {0: 0.0}), failure=0)
