"""Favouring some words or phrases of any machine. `fstcore.speech.boosts` does more for a speech graph."""

import logging
from collections.abc import Mapping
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
from fstcore.symbols import SymbolTable


def with_bonuses(fst: Fst, bonuses: Mapping[str, float]) -> list[Fst]:
    """Return machines in a row that write what this one does, with a bonus for each phrase.

    Single words need only other costs. Phrases need a second machine, and so does a language model, since
    it writes words that are on none of its arcs.
    """
    check_bonuses(bonuses)
    table, is_model = fst.osymbols, passes_words_on(fst)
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
    present = set(written.tolist()) - {0}
    usable = {phrase: labels for phrase, labels in phrases.items() if labels and present.issuperset(labels)}
    _warn_about([phrase for phrase in bonuses if phrase not in usable])
    if not usable:
        return [fst]
    automaton = build_phrases({labels: float(bonuses[phrase]) for phrase, labels in usable.items()})
    rules = TextRules(fst.text.tokens, fst.text.unknown if is_model else None)
    return [
        fst,
        replace(_as_machine(automaton, written[written > 0]), isymbols=table, osymbols=table, text=rules),
    ]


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
