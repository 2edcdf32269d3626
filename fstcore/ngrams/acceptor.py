"""An n-gram model as plain arcs: an acceptor with a state for each history that has successors."""

import numpy as np

from fstcore.arrays import Array, find, owners
from fstcore.fst import Fst
from fstcore.ngrams.model import NGramModel


class Acceptors:
    """Makes the acceptors of one model. `labels` has each word's label, or 0 to leave the word out."""

    def __init__(self, model: NGramModel, labels: Array) -> None:
        self._model, self._labels = model, labels
        self._parent = np.append(0, owners(model.first.astype(np.int64) - 1))
        self._is_state = np.zeros(len(model.word), bool)
        self._is_state[self._parent] = self._is_state[model.start] = True
        self._state = self._is_state.cumsum() - 1
        self.num_states = int(self._state[-1]) + 1

    def with_epsilons(self) -> Fst:
        """Return Kaldi's G, in which a path may back off past an n-gram that is listed."""
        return self._acceptor(np.zeros(0, np.int64), blocks=False)

    def with_failure_arcs(self) -> Fst:
        """Return the acceptor that is exact if its epsilons are read as failure arcs.

        A failure arc would pass over a cost of inf. So an impossible word leads to a dead state, and a state
        that cannot end a sentence has an arc for every word in place of its failure arc.
        """
        model = self._model
        never_ends = np.flatnonzero((model.word == model.end) & (model.cost == np.inf))
        return self._acceptor(self._parent[never_ends], blocks=True)

    def without_backoff(self) -> Fst:
        """Return the exact acceptor that has an arc for every word in every state."""
        return self._acceptor(np.flatnonzero(self._is_state), blocks=False)

    def _acceptor(self, complete: Array, blocks: bool) -> Fst:
        """The `complete` histories get an arc for every word, and the others one that backs off."""
        model, labels = self._model, self._labels
        backs_off = self._is_state.copy()
        backs_off[complete] = False
        listed = 1 + np.flatnonzero(backs_off[self._parent[1:]])
        history, word = complete.repeat(model.num_words), np.tile(np.arange(model.num_words), len(complete))
        paid, found = self._longest_ngrams(history, word)
        history, ngram = np.append(self._parent[listed], history), np.append(listed, found)
        word, cost = model.word[ngram], np.append(np.zeros(len(listed)), paid) + model.cost[ngram]
        finals = self._state[history[word == model.end]], cost[word == model.end]

        kept, backing = labels[word] != 0, 1 + np.flatnonzero(backs_off[1:])
        source, label = np.append(history[kept], backing), np.append(labels[word[kept]], 0 * backing)
        cost = np.append(cost[kept], model.backoff[backing])
        target = self._landing(np.append(ngram[kept], model.suffix[backing]), cost)
        if blocks:
            impossible = (cost == np.inf) & (label != 0)
            target[impossible], cost[impossible] = self.num_states, 0.0
        start = int(self._state[model.start])
        return Fst.from_arcs(self._state[source], target, label, label, cost, start, finals)

    def _longest_ngrams(self, history: Array, word: Array) -> tuple[Array, Array]:
        """Back off until each word is listed. Return the costs of doing so, and the n-grams."""
        model, paid, found = self._model, np.zeros(len(word)), np.zeros(len(word), np.int64)
        left = np.arange(len(word))
        keys = (self._parent << 32 | model.word)[1:] if len(left) else left
        while len(left):
            found[left] = 1 + find(keys, history << 32 | word[left])
            left, history = left[found[left] == 0], history[found[left] == 0]
            paid[left] += model.backoff[history]
            history = model.suffix[history].astype(np.int64)
        return paid, found

    def _landing(self, ngrams: Array, costs: Array) -> Array:
        """Return the state after each n-gram, and add to `costs` what backing off to it takes."""
        model = self._model
        while len(passing := np.flatnonzero(~self._is_state[ngrams])):
            histories = passing[ngrams[passing] < len(model.backoff)]
            costs[histories] += model.backoff[ngrams[histories]]
            ngrams[passing] = model.suffix[ngrams[passing]]
        return self._state[ngrams]
