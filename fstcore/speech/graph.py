"""A CTC graph as two factors: one prefix tree, and the n-gram model that is read where a word ends.

A search state is a node of the tree, the token that is being held, a history of the model, and a state of the
boosted phrases. CTC's own rules need no arcs: a token may be held for several frames, blanks may stand
anywhere, and the same token twice needs a blank between.

A path is a list of *moves*. Move j < num_columns reads column j and stays at its node. Any other is
num_columns + 4 x an edge + IN_BOOST_TREE or 0 + UNREAD or 0.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from fstcore.arrays import Array, checksum_of, distinct, frozen
from fstcore.factored import SPEECH_GRAPH, Factors
from fstcore.fst import Fst
from fstcore.ngrams.acceptor import Acceptors
from fstcore.ngrams.language_model import acceptor_sizes
from fstcore.ngrams.model import ANYWHERE, NGramModel
from fstcore.rules import SpeechRules
from fstcore.speech import composed
from fstcore.speech.phrases import Phrases, build_phrases
from fstcore.speech.prefix_tree import EDGE, NODE, RANGE, PrefixTree
from fstcore.speech.spellings import Entry, EntryIndex, Spellings
from fstcore.speech.splitter import Splitter

#: An UNREAD move takes the boundary that an utterance's last word may lack. It reads no frame.
UNREAD, IN_BOOST_TREE = 1, 2
#: What a token does to phrases, in a graph that writes tokens.
CONTINUES_WORD, BEGINS_WORD, PARTS_WORDS = range(3)

# Composing is exact while histories x words is at most this, since each history then has every word.
_EXACT_ARCS = 200_000


class Boosts(NamedTuple):
    """What a decoder adds to a graph. The words of its phrases are written by this tree alone."""

    tree: PrefixTree
    labels: Array  # of those words, in order
    phrases: Phrases
    roles: Array  # of each label in a graph that writes tokens; otherwise empty


_NO_TREE = PrefixTree(frozen(np.zeros(2, NODE)), frozen(np.zeros(0, EDGE)), frozen(np.zeros(0, RANGE)))
NO_BOOSTS = Boosts(_NO_TREE, frozen([], np.uint32), build_phrases({}), frozen([], np.uint8))


@dataclass(frozen=True, eq=False, repr=False)
class CtcGraph(Factors):
    ngrams: NGramModel  # its words are numbered in the tree's order
    labels: Array  # these three are as in `LanguageModel`
    unknown: int
    lists_unknown: bool
    tree: PrefixTree
    spellings: Spellings  # in order of label; their costs include the word penalty
    splitter: Splitter
    word_penalty: float
    writes_tokens: bool  # whether the model is over tokens, and not over words
    num_columns: int  # that emissions must have
    boosts: Boosts = NO_BOOSTS
    added: tuple[Entry, ...] = ()  # the boosted words that `spellings` lacks

    @property
    def boundary(self) -> int | None:
        """The column that ends a word, and is a filler between words."""
        return None if self.writes_tokens else self.splitter.alphabet.boundary

    @property
    def num_moves(self) -> int:
        return self.num_columns + 4 * max(len(self.tree.edges), len(self.boosts.tree.edges))

    @cached_property
    def entries(self) -> EntryIndex:
        return EntryIndex(self.spellings)

    @cached_property
    def written_labels(self) -> Array:
        """All that the graph writes, in order."""
        return frozen(distinct(np.concatenate([self.tree.edges["label"], self.boosts.labels])), np.uint32)

    @cached_property
    def composed(self) -> Fst:
        return self.compose(self.is_small, on_demand=True)

    @property
    def is_small(self) -> bool:
        if self.ngrams.num_ngrams > _EXACT_ARCS:
            return False
        return acceptor_sizes(self.ngrams)["states"] * self.ngrams.num_words <= _EXACT_ARCS

    def compose(self, exact: bool, on_demand: bool = False) -> Fst:
        """Return plain arcs, without boosts or symbols. Unless `exact`, they back off by epsilons."""
        entries = [*self.entries, *self.added]
        arcs_of_word = np.bincount(self.ngrams.word[1:], minlength=self.ngrams.num_words)
        spelled = composed.split_all(entries, arcs_of_word, self.splitter)
        if on_demand and not exact:
            composed.log.warning(
                "the graph is composed into plain arcs, which back off by epsilons as Kaldi's do"
            )
        ilabels = 1 + np.arange(self.ngrams.num_words)
        acceptors = Acceptors(self.ngrams, ilabels)
        model = acceptors.without_backoff() if exact else acceptors.with_epsilons()
        alphabet = self.splitter.alphabet._replace(boundary=self.boundary)
        return composed.spelled_out(model, ilabels, spelled, alphabet)

    @cached_property
    def checksum(self) -> int:
        return checksum_of(
            [*self.ngrams.arrays().values(), *self.tree, *self.boosts.tree, *self.boosts.phrases]
        )

    def label_loop(self) -> Fst:
        return _column_loop(self.num_columns).with_attached(self, SPEECH_GRAPH)

    def ending_anywhere(self) -> "CtcGraph":
        return replace(self, ngrams=self.ngrams._replace(end=ANYWHERE))

    def sizes(self) -> dict[str, int]:
        sizes = acceptor_sizes(self.ngrams) | {"input_labels": self.num_columns}
        sizes["states"] += len(self.tree.nodes) - 1
        sizes["arcs"] += len(self.tree.edges)
        return sizes

    def written(self, path: Array) -> Array:
        """Return the labels that a path writes."""
        edges = self._edges(path[path >= self.num_columns] - self.num_columns)
        return edges["label"][edges["target"] == 0]

    def frames(self, path: Array) -> tuple[Array, Array]:
        """Return the column that a path reads at each frame, and whether a word begins there."""
        taken = np.flatnonzero(path >= self.num_columns)
        codes = path[taken] - self.num_columns
        edges, columns, begins = self._edges(codes), path.copy(), np.zeros(len(path), bool)
        columns[taken], writes = edges["column"], edges["target"] == 0
        begins[taken] = np.append(True, writes)[:-1]
        frames = len(path) - int(len(codes) > 0 and codes[-1] & UNREAD)
        return columns[:frames], begins[:frames]

    def unfinished_word(self, path: Array) -> int:
        """Return the label of the word that a path stops in, if that is whole or certain, and else 0."""
        codes = path[path >= self.num_columns][-1:] - self.num_columns
        if not len(codes):
            return 0
        tree = self.boosts.tree if codes[0] & IN_BOOST_TREE else self.tree
        node = self._edges(codes)["target"][0]
        labels, waiting, seen = set[int](), [int(node)] if node else [], {0}
        while waiting and len(labels) < 2:
            own = waiting.pop()
            edges = tree.edges[tree.nodes["edges"][own] : tree.nodes["edges"][own + 1]]
            ending = edges[edges["target"] == 0]
            if own == node and len(whole := ending[ending["column"] == self.boundary]):
                return int(whole["label"][0])
            labels.update(ending["label"].tolist())
            waiting += set(edges["target"].tolist()) - seen
            seen.update(waiting)
        return labels.pop() if len(labels) == 1 else 0

    def _edges(self, codes: Array) -> Array:
        edges = self.tree.edges.take(codes >> 2, mode="clip")
        if len(boosted := np.flatnonzero(codes & IN_BOOST_TREE)):
            edges[boosted] = self.boosts.tree.edges[codes[boosted] >> 2]
        return edges

    def __repr__(self) -> str:
        return f"a prefix tree of {len(self.tree.nodes) - 1:,} nodes and {self.ngrams.num_ngrams:,} n-grams"


@lru_cache(8)
def _column_loop(count: int) -> Fst:
    labels = 1 + np.arange(count)
    loop = Fst.from_arcs(0 * labels, 0 * labels, labels, 0 * labels, np.zeros(count), 0, {0: 0.0})
    return loop.with_speech(SpeechRules(word_starts=1))
