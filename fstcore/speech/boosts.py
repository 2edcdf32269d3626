"""Adding a boost list to a graph of two factors. The work follows the list's size, and not the graph's."""

import logging
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from fstcore.arrays import Array, frozen
from fstcore.errors import examples
from fstcore.factored import FactoredFst
from fstcore.speech.alphabet import piece_text
from fstcore.speech.graph import BEGINS_WORD, CONTINUES_WORD, NO_BOOSTS, PARTS_WORDS, Boosts, CtcGraph
from fstcore.speech.phrases import BREAK, build_phrases, check_bonuses
from fstcore.speech.prefix_tree import build_tree
from fstcore.speech.spellings import Entry, Spellings
from fstcore.speech.splitter import is_unspaced
from fstcore.symbols import SymbolTable

log = logging.getLogger("fstcore")


def with_boosts(fst: FactoredFst, bonuses: Mapping[str, float]) -> FactoredFst:
    """Return the graph with a bonus for each phrase. It can write their words, even those that it lacked."""
    check_bonuses(bonuses)
    graph, table = fst.factors, fst.osymbols
    assert isinstance(graph, CtcGraph) and table is not None
    words = _Tokens(graph, table, fst.speech.pieces or "") if graph.writes_tokens else _Words(graph, table)
    spelled = {phrase: words.labels_of(str(phrase)) for phrase in bonuses}
    if lacking := [str(phrase) for phrase, labels in spelled.items() if not labels]:
        log.warning(
            f"the model never writes these boosted words, as no tokens spell them: {examples(lacking)}"
        )
    phrases = build_phrases({labels: float(bonuses[phrase]) for phrase, labels in spelled.items() if labels})
    if not words.entries:
        return fst
    if words.new and not graph.lists_unknown:
        log.warning(
            f"the language model has no <unk>, so these cost 230, as in KenLM: {examples(list(words.new))}"
        )

    gains: dict[int, float] = {}
    for label, gain in zip(phrases.label.tolist(), phrases.gains().tolist(), strict=True):
        gains[label] = max(gain, gains.get(label, 0.0))
    # A word that the model lacks needs a large bonus, which must not pull common words ahead with it.
    entries = [entry for own in words.entries.values() for entry in own]
    entries.sort(key=lambda entry: (entry.word == graph.unknown, entry.form))
    known = sum(entry.word != graph.unknown for entry in entries)
    advance = np.array([gains.get(entry.label, 0.0) for entry in entries])
    tree = build_tree(Spellings.of(entries), graph.splitter, graph.ngrams.cost[1:], advance, known)
    boosts = Boosts(tree, frozen(sorted(words.entries), np.uint32), phrases, words.roles)
    columns = max(graph.num_columns, int(tree.edges["column"].max()) + 1)
    boosted = replace(graph, boosts=boosts, added=tuple(words.added), num_columns=columns)
    return fst.changed(factors=boosted, osymbols=table.overlaid(words.new))


class _Words:
    """Finds the labels of phrases, and gathers the entries of their words."""

    def __init__(self, graph: CtcGraph, table: SymbolTable) -> None:
        self._graph, self._table = graph, table
        self._labels: dict[str, int] = {}
        self.entries: dict[int, list[Entry]] = {}
        self.added: list[Entry] = []
        self.new: dict[str, int] = {}  # the words that the table lacks
        self.roles = NO_BOOSTS.roles

    def labels_of(self, phrase: str) -> tuple[int, ...]:
        """Return a phrase's labels, or nothing if it cannot be written."""
        words = phrase.split()
        if words != [phrase] and self._table.find(phrase) > 0:  # a word of the model may hold an odd space
            words = [phrase]
        labels = tuple([self._labels.get(word) or self._new_label(word) for word in words])
        return labels if all(labels) else ()

    def _new_label(self, word: str) -> int:
        self._labels[word] = self._label(word)
        return self._labels[word]

    def _label(self, word: str) -> int:
        graph, table = self._graph, self._table
        listed = []
        for case in dict.fromkeys((word, word.upper(), word.lower())):
            if (label := table.find(case)) > 0:
                if self._gather(label):
                    return label
                listed.append(label)
        if not (forms := graph.splitter.forms(word)[0]):
            return 0
        if listed:  # the lexicon left it out
            label = listed[0]
            scored = int(next(iter(np.flatnonzero(graph.labels == label)), graph.unknown))
        else:
            label, scored = table.highest + 1 + len(self.new), graph.unknown
            self.new[word] = label
        if label not in self.entries:
            self.entries[label] = [Entry(label, scored, form, graph.word_penalty) for form in forms]
            self.added += self.entries[label]
        return label

    def _gather(self, label: int) -> bool:
        """Take a label's entries from the graph, and tell whether it has any."""
        if found := self._graph.entries.of_label(label):
            self.entries[label] = found
        return bool(found)


class _Tokens(_Words):
    """The same for a graph that writes tokens. A phrase is its tokeniser's split, between breaks."""

    def __init__(self, graph: CtcGraph, table: SymbolTable, word_rule: str) -> None:
        super().__init__(graph, table)
        edges = graph.tree.edges
        self._label_of = dict(zip(edges["column"].tolist(), edges["label"].tolist(), strict=True))
        self.roles = _roles(table, list(self._label_of.values()), word_rule)

    def labels_of(self, phrase: str) -> tuple[int, ...]:
        labels, splitter = [BREAK], self._graph.splitter
        for word in phrase.split():
            forms = splitter.forms(word)[0]
            own = [self._label_of.get(column, 0) for column in splitter.own_split(forms[0])] if forms else [0]
            if not all(own):
                return ()
            for label in own:
                if self.roles[label] != CONTINUES_WORD and labels[-1] != BREAK:
                    labels.append(BREAK)
                if self.roles[label] != PARTS_WORDS and self._gather(label):
                    labels.append(label)
        return tuple(labels if labels[-1] == BREAK else [*labels, BREAK]) if labels[1:] else ()


def _roles(table: SymbolTable, labels: list[int], word_rule: str) -> Array:
    roles = np.full(max(labels) + 1, CONTINUES_WORD, np.uint8)
    for label, token in zip(labels, table.names(labels), strict=True):
        text = piece_text(token, word_rule)
        if text.startswith(b" ") or is_unspaced(token):
            roles[label] = PARTS_WORDS if text == b" " else BEGINS_WORD
    return frozen(roles)
