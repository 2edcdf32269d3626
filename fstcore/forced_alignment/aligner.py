"""Aligning a text to frames, and each word's frames and confidence."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fstcore.arrays import Array, run_starts
from fstcore.building.ctc import input_symbols, vocabulary_of
from fstcore.decoding.decoder import Decoder
from fstcore.errors import FstError, examples
from fstcore.forced_alignment.columns import ANY_SPEECH, Classes, Scores, probabilities
from fstcore.forced_alignment.graph import NO_WORD, TextGraph, text_graph
from fstcore.forced_alignment.spelling import UNSPELLED, Speller
from fstcore.formats.files import FilePath
from fstcore.fst import Fst
from fstcore.inputs.emissions import Emissions, EmissionsChecker, sums_to_one
from fstcore.limits import check_memory
from fstcore.progress import inner_progress
from fstcore.rules import SpeechRules
from fstcore.speech.alphabet import BYTE_TOKEN, SPECIAL, Alphabet, find_alphabet
from fstcore.speech.splitter import Splitter

# What a frame takes for each class of tokens, in the copies that lead to the search.
_SCORE_BYTES = 28
# In fewer words than this, a large share that is amiss says little.
_ENOUGH_WORDS = 10

log = logging.getLogger("fstcore")


class AlignedWord(NamedTuple):
    """A word as it was written, and the frames start:end from its first token to its last.

    `confidence` is the mean probability of its tokens in their frames. A word that was not spoken has no
    frames and the confidence 0. Bare punctuation has no frames either, and has the confidence of its
    neighbour.
    """

    word: str
    start: int
    end: int
    confidence: float


def align(
    text: str,
    frames: Emissions | Any,
    tokens: FilePath | Mapping[str, int] | Sequence[str],
    blank: str | int | None = None,
    *,
    threads: int | None = None,
    encoding: str | None = None,
    progress: bool = False,
) -> list[AlignedWord]:
    """Return each word of a text with its frames, by exact forced alignment to a CTC model's emissions.

    Parameters
    ----------
    text : the transcript. White space parts its words, and case and punctuation need no cleaning.
    frames : `Emissions`, or a frames x tokens array whose rows are log-probabilities that sum to 1.
    tokens, blank, encoding : the model's vocabulary, as for `ctc_graph`.
    progress : whether long work shows a bar on a terminal.
    """
    with inner_progress(progress):
        return Aligner(tokens, blank, encoding).align(text, frames, threads)


class Aligner:
    """Aligns texts for one vocabulary. It is safe to call from several threads."""

    def __init__(
        self,
        tokens: FilePath | Mapping[str, int] | Sequence[str],
        blank: str | int | None,
        encoding: str | None,
    ) -> None:
        columns, scores = vocabulary_of(tokens, encoding)
        self._alphabet = find_alphabet(columns, blank, scores)
        self._splitter, self._classes = Splitter(self._alphabet), Classes(self._alphabet)
        self._checker = EmissionsChecker(_reader_of(self._alphabet))

    def align(self, text: str, frames: Emissions | Any, threads: int | None = None) -> list[AlignedWord]:
        if not isinstance(text, str):
            raise FstError(f"the text must be a string, and not a {type(text).__name__}")
        costs = self._checker.checked(_as_emissions(frames), whole=True).costs
        lines = [line.split() for line in text.splitlines()]
        words = [word for line in lines for word in line]
        spelled = Speller(self._splitter, self._classes, costs).spell(words)
        graph = text_graph(lines, spelled, self._alphabet)
        if graph.frames_needed > len(costs):
            raise FstError(
                f"the text is too long for its frames: its tokens need at least {graph.frames_needed:,}, "
                f"and there are {len(costs):,}"
            )
        check_memory(
            len(costs) * len(graph.classes) * _SCORE_BYTES, "this alignment", "cut it into shorter ones"
        )
        scores = self._classes.scores(costs, graph.classes.tolist())
        (path,) = Decoder(graph.fst, "cpu", threads=threads).viterbi([Emissions(scores.costs)])
        if path.reason is not None:
            raise FstError(path.reason)
        timed = _timed_words(graph, scores, path.olabel_array - 1)
        aligned = _with_the_rest(words, [bool(parts) for parts in spelled], timed)
        unspelled = [word for word, parts in zip(words, spelled, strict=True) if parts == [UNSPELLED]]
        if len(words) >= _ENOUGH_WORDS and 2 * len(unspelled) > len(words):
            log.warning(
                f"the tokens cannot spell most of the words, so any speech stands for {examples(unspelled)}"
            )
        return aligned


def _timed_words(graph: TextGraph, scores: Scores, states: Array) -> dict[int, tuple[int, int, float]]:
    """Return the start, end and confidence of each word that a path reads, given its state at each frame."""
    word, read = graph.word_of[states], graph.class_of[states]
    is_idle = (graph.classes[read] == ANY_SPEECH) & scores.is_pause
    frames = np.flatnonzero((word != NO_WORD) & ~is_idle)
    if not len(frames):
        return {}
    runs = run_starts(word[frames])
    sums = np.add.reduceat(probabilities(scores, graph.classes, read)[frames], runs[:-1])
    first, last = frames[runs[:-1]], frames[runs[1:] - 1]
    spans = zip(first.tolist(), (last + 1).tolist(), (sums / np.diff(runs)).tolist(), strict=True)
    return dict(zip(word[first].tolist(), spans, strict=True))


def _with_the_rest(
    words: list[str], are_spoken: list[bool], timed: dict[int, tuple[int, int, float]]
) -> list[AlignedWord]:
    """Return every word. One without frames stands at the end of the word before it."""
    aligned, end = [], 0
    confidence = timed.get(are_spoken.index(True), (0, 0, 0.0))[2] if any(are_spoken) else 0.0
    for number, word in enumerate(words):
        start, end, confidence = timed.get(number, (end, end, 0.0 if are_spoken[number] else confidence))
        aligned.append(AlignedWord(word, start, end, confidence))
    return aligned


def _reader_of(alphabet: Alphabet) -> Fst:
    """Return a machine that reads the spoken tokens, to check emissions as a speech graph does."""
    spoken = [
        c
        for token, c in alphabet.columns.items()
        if BYTE_TOKEN.fullmatch(token) or not SPECIAL.fullmatch(token)
    ]
    labels = np.unique([*spoken, alphabet.blank, alphabet.boundary or 0]) + 1
    zeros = np.zeros(len(labels), int)
    reader = Fst.from_arcs(zeros, zeros, labels, zeros, zeros)
    speech = SpeechRules(fillers=(alphabet.blank + 1,), word_starts=1)
    return replace(reader, isymbols=input_symbols(alphabet), speech=speech)


def _as_emissions(frames: Emissions | Any) -> Emissions:
    """Take a bare array for log-probabilities, if its rows show that it is."""
    if isinstance(frames, Emissions):
        return frames
    emissions = Emissions.from_log_probs(frames)
    if sums_to_one(-emissions.costs[:8]):
        return emissions
    raise FstError(
        "the rows of the frames are not log-probabilities that sum to 1; give "
        "Emissions.from_log_probs(array) for logits, or Emissions(array) for costs"
    )
