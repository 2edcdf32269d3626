"""The words of a path over emissions, and the frames of each."""

from itertools import pairwise

import numpy as np

from fstcore.arrays import Array
from fstcore.backend import Cascade
from fstcore.decoding.results import Word
from fstcore.fst import Fst
from fstcore.inputs.tokens import Detokenizer
from fstcore.speech.alphabet import BLANKS, BOUNDARY, piece_text
from fstcore.symbols import NO_SYMBOLS, SymbolTable


class WordJoiner(Detokenizer):
    """Writes a speech graph's output. It reads the symbol table in place, so a new one costs nothing.

    With a `word_rule` (see `piece_text`), the symbols are tokens, and are joined into words.
    """

    def __init__(self, symbols: SymbolTable, separator: str | None, word_rule: str | None) -> None:
        super().__init__(symbols, "words", separator)
        self._table, self._word_rule = symbols, word_rule

    def pieces(self, labels: list[int]) -> list[str]:
        return self._table.names(labels)

    def join(self, pieces: list[str]) -> str:
        if self._word_rule is None:
            return self.separator.join(pieces)
        text = b"".join(piece_text(piece, self._word_rule) for piece in pieces)
        return self.separator.join(word.decode(errors="replace") for word in text.split(b" ") if word)

    def spell_all(self, starts: Array, labels: Array) -> list[str]:
        pieces = self.pieces(labels.tolist())
        return [self.join(pieces[first:last]) for first, last in pairwise(starts.tolist())]

    def encoded(self, labels: list[int]) -> list[bytes]:
        if self._word_rule is None:
            return super().encoded(labels)
        return [piece_text(piece, self._word_rule) for piece in self.pieces(labels)]


def joined_words(tokens: list[Word], word_rule: str) -> list[Word]:
    """Join timed tokens into timed words."""
    words, is_open = list[tuple[bytes, int, int]](), False
    for token, start, end in tokens:
        for k, text in enumerate(piece_text(token, word_rule).split(b" ")):
            is_open = is_open and k == 0
            if text and is_open:
                words[-1] = words[-1][0] + text, words[-1][1], end
            elif text:
                words.append((text, start, end))
                is_open = True
    return [Word(text.decode(errors="replace"), start, end) for text, start, end in words]


def words_from_starts(frames: Array, begins: Array, names: list[str]) -> list[Word] | None:
    """Return the words, given the frames that hold a token and which of those begin a word.

    The result is None if the names do not fit. A partial path may not have written its last word yet.
    """
    if len(begins) - len(names) not in (0, 1):
        return None
    ends = frames[np.append(begins[1:], len(frames)) - 1] + 1 if len(frames) else frames
    return list(map(Word, names, frames[begins].tolist(), ends.tolist()))


def timed_words(fst: Fst, arcs: Array, names: list[str], cascade: Cascade | None = None) -> list[Word]:
    """Return a machine's words with their frames. A `cascade` that it begins saves some work.

    Those come from the tokens read, as an output label can lag or lead.
    A graph from `ctc_graph` records where words begin. In any other, the word-boundary token separates them.
    If there is none, a word lasts from the frame that writes it until the input label changes.
    """
    reads, writes = (cascade or Cascade([fst])).reads_and_writes(arcs)
    reading = arcs[reads]
    labels = fst.labels[fst.slots_of_arcs(reading)]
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
    if begins is not None and (words := words_from_starts(frames, begins, names)) is not None:
        return words

    starts = np.minimum((reads.cumsum() - reads)[writes], max(len(labels) - 1, 0))
    changes = np.append(np.flatnonzero(np.diff(labels)) + 1, len(labels))
    ends = changes[np.minimum(changes.searchsorted(starts, "right"), len(changes) - 1)]
    ends[:-1] = np.where(starts[1:] > starts[:-1], np.minimum(ends[:-1], starts[1:]), ends[:-1])
    return list(map(Word, names, starts.tolist(), ends.tolist()))
