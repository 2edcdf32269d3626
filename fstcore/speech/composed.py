"""A CTC graph as plain arcs, with a prefix tree for every state of its language model."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fstcore.arrays import Array, ranges
from fstcore.fst import Fst
from fstcore.limits import check_memory
from fstcore.rules import SpeechRules
from fstcore.speech.alphabet import Alphabet
from fstcore.speech.spelled_out import Words, spell_out
from fstcore.speech.spellings import UNSCORED, Entry
from fstcore.speech.splitter import Splitter
from fstcore.speech.topology import Topology

# From subword tokens a word gets as many of its shortest splits as keep the model under so many arcs, within
# these bounds.
_SPELLED_ARCS, _SPELLINGS = 3_000_000, (2, 64)
# The peak memory of composing an unpruned model, in bytes for each token of each arc's spellings.
_BYTES_A_TOKEN = 270

log = logging.getLogger("fstcore")


class Split(NamedTuple):
    """An entry, with one split of its form into columns."""

    entry: Entry
    columns: tuple[int, ...]


def split_all(entries: Sequence[Entry], arcs_of_word: Array, splitter: Splitter) -> list[Split]:
    """Split the entries' forms, and refuse to go on if the graph would not fit in memory."""
    arcs = [0 if entry.word == UNSCORED else arcs_of_word.item(entry.word) for entry in entries]
    most = int(np.clip(_SPELLED_ARCS // max(sum(arcs), 1), *_SPELLINGS))
    found, tokens = [], 0
    for entry, count in zip(entries, arcs, strict=True):
        for columns in splitter.splits(entry.form, most):
            found.append(Split(entry, columns))
            tokens += count * len(columns)
    remedy = "use a smaller language model, or decode with the cpu backend from a graph of two factors"
    check_memory(_BYTES_A_TOKEN * tokens, "composing the graph into plain arcs", remedy)
    return found


def spelled_out(model: Fst, ilabels: Array, splits: Sequence[Split], alphabet: Alphabet) -> Fst:
    """Return the graph, without symbols. The model reads ilabels[w] for word w, and backs off by its others.

    An entry of label 0 writes what the model's arc does.
    """
    spellings = sorted({split.columns for split in splits})
    number = {columns: k for k, columns in enumerate(spellings)}
    spelling = np.array([number[split.columns] for split in splits])
    label, word, cost = map(np.array, zip(*((e.label, e.word, e.cost) for e, _ in splits), strict=True))
    slots = model.slots(ilabels.take(word, mode="clip"))
    scored = np.flatnonzero((word != UNSCORED) & (slots >= 0))
    first, last = model.offsets[slots[scored]], model.offsets[slots[scored] + 1]
    arcs, own = ranges(first, last), scored.repeat(last - first)
    olabel = np.where(label[own] != 0, label[own], model.olabel[arcs])
    parts = [
        Words(model.source[arcs], model.target[arcs], spelling[own], olabel, model.cost[arcs] + cost[own])
    ]
    states = np.arange(model.num_states, dtype=np.int32)
    for k in np.flatnonzero(word == UNSCORED).tolist():
        parts.append(Words(*np.broadcast_arrays(states, states, spelling[k], label[k], cost[k])))
    words = Words(*map(np.concatenate, zip(*parts, strict=True)))
    del parts, arcs, own, olabel
    words = Words(*(column[words.cost < np.inf] for column in words))
    edges, num_nodes = spell_out(words, spellings, model.num_states)
    del words
    backs_off = ~np.isin(model.labels, ilabels)
    topology = Topology(model, backs_off.repeat(np.diff(model.offsets)), edges, num_nodes, alphabet)
    return replace(topology.graph(), speech=SpeechRules(word_starts=len(topology.between)))
