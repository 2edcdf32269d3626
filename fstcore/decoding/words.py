"""The frames of each word of a path over emissions."""

import numpy as np

from fstcore.arrays import Array
from fstcore.decoding.results import Word
from fstcore.formats.vocabulary import BLANKS, BOUNDARY
from fstcore.fst import Fst
from fstcore.symbols import NO_SYMBOLS


def timed_words(fst: Fst, arcs: Array, names: list[str]) -> list[Word]:
    """Return each word with its frames. They come from the tokens read, as an output label can lag or lead.

    A graph from `ctc_graph` records where words begin. In any other, the word-boundary token separates them.
    If there is none, a word lasts from the frame that writes it until the input label changes.
    """
    reading = arcs[arcs >= fst.num_epsilons]
    labels = fst.labels[fst.offsets.searchsorted(reading, "right") - 1]
    speech = fst.speech
    table = fst.isymbols or NO_SYMBOLS
    fillers = speech.fillers or [table[name] for name in (*BLANKS, BOUNDARY) if name in table]
    frames = np.flatnonzero(~np.isin(labels, fillers))
    begins = None
    if speech.word_starts:
        source, target = fst.source[reading[frames]], fst.target[reading[frames]]
        begins = np.flatnonzero((source < speech.word_starts) & (source != target))
    elif BOUNDARY in table:
        begins = np.flatnonzero(np.diff((labels == table[BOUNDARY]).cumsum()[frames], prepend=-1))
    # A partial path may not have written its last word yet.
    if begins is not None and len(begins) - len(names) in (0, 1):
        ends = frames[np.append(begins[1:], len(frames)) - 1] + 1 if len(frames) else frames
        return list(map(Word, names, frames[begins].tolist(), ends.tolist()))

    written = (arcs >= fst.num_epsilons).cumsum()[fst.olabel[arcs] != 0]
    if len(written) != len(names):  # a later machine rewrote them
        return []
    reads = (arcs >= fst.num_epsilons)[fst.olabel[arcs] != 0]
    starts = np.minimum(written - reads, max(len(labels) - 1, 0))
    changes = np.append(np.flatnonzero(np.diff(labels)) + 1, len(labels))
    ends = changes[np.minimum(changes.searchsorted(starts, "right"), len(changes) - 1)]
    ends[:-1] = np.where(starts[1:] > starts[:-1], np.minimum(ends[:-1], starts[1:]), ends[:-1])
    return list(map(Word, names, starts.tolist(), ends.tolist()))
