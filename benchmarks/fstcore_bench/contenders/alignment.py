"""Forced alignment of an hour. The answer is where each line's words begin, on average, in its own utterance.

That is in seconds, and is -1 for a line that was never spoken.
"""

import json
from typing import Any

import numpy as np

from fstcore.arrays import Array, starts_of
from fstcore.formats.vocabulary import read_tokens
from fstcore.jit import compiled_late
from fstcore_bench.contenders import Contender, Work
from fstcore_bench.contenders.speech import Transcripts
from fstcore_bench.plans import Task
from fstcore_bench.sources import data_file, references

_FRAME_SECONDS = 0.02
_SHARE = 10  # the plain loop is timed on one part in so many of the frames, and of the text


class _Hour(Contender):
    """The workload's utterances in a row, and a transcript with four faults."""

    def inputs(self, task: Task) -> list[Any]:
        self.utterances = self.workload.inputs()
        rng, frames = np.random.default_rng(0), 0
        #: The utterance that is heard at each place, and its first frame.
        self.heard: list[tuple[int, int]] = []
        while frames < task.arguments["frames"]:
            self.heard.append((int(rng.integers(len(self.utterances))), frames))
            frames += len(self.utterances[self.heard[-1][0]])
        #: The utterance that each line has, and its first frame, or None if it is not heard there.
        self.lines: list[tuple[int, int | None]] = list(self.heard)
        count, others = len(self.lines), len(self.utterances)
        for place in count // 5, 9 * count // 10:  # two sentences are wrong
            self.lines[place] = (self.lines[place][0] + others // 2) % others, None
        del self.lines[3 * count // 4]  # one is missing
        self.lines.insert(
            count // 2, ((self.lines[count // 2][0] + others // 2) % others, None)
        )  # and one is added
        return [np.concatenate([self.utterances[number] for number, _ in self.heard])]


class Align(_Hour, Transcripts):
    """A whole `fstcore align`."""

    def work(self, task: Task, inputs: list[Any]) -> Work:
        words = references()
        text = "".join(" ".join(words[number]).capitalize() + ".\n" for number, _ in self.lines)
        self.scratch("text.txt").write_text(text, "utf-8")
        files = self.scratch("text.txt"), self.saved(inputs), "--ctc", data_file("speech/vocab.json")
        options = "--log-probs", "--json", "--threads", self.side.options["threads"]
        return lambda: self.process("-m", "fstcore", "align", *files, *options)

    def answer(self, task: Task, result: Any) -> list[float]:
        found, words, means = iter(json.loads(result[0])["words"]), references(), []
        for number, first in self.lines:
            own = [next(found) for _ in words[number]]
            start = np.mean([word["start"] for word in own]) - (first or 0)
            means.append(float(start * _FRAME_SECONDS) if any(word["confidence"] for word in own) else -1.0)
        return means


class PlainLoop(_Hour):
    """CTC's Viterbi over every cell, in float32, written so that the compiler can vectorise it.

    It is timed on a tenth of the frames and of the text, and that time is scaled. Its answer comes from
    aligning each utterance alone.
    """

    time_scale = _SHARE**2

    def work(self, task: Task, inputs: list[Any]) -> Work:
        words, frames = references(), inputs[0][: len(inputs[0]) // _SHARE]
        tokens = self._tokens([word for number, _ in self.lines for word in words[number]])
        tokens = tokens[: len(tokens) // _SHARE]
        pointers = np.zeros((len(frames), 2 * len(tokens) + 1), np.uint8)
        return lambda: _states(frames, tokens, pointers)

    def answer(self, task: Task, result: Any) -> list[float]:
        means = []
        for words, frames in zip(references(), self.utterances, strict=True):
            tokens = self._tokens(words)
            states = _states(frames, tokens, np.empty((len(frames), 2 * len(tokens) + 1), np.uint8))
            first_tokens = starts_of([len(word) + 1 for word in words])[:-1]
            means.append(float(states.searchsorted(2 * first_tokens + 1).mean() * _FRAME_SECONDS))
        return [-1.0 if first is None else means[number] for number, first in self.lines]

    @staticmethod
    def _tokens(words: list[str]) -> Array:
        columns = read_tokens(data_file("speech/vocab.json"))
        return np.array([columns[letter] for word in words for letter in word + "|"])


def _states(log_probs: Array, tokens: Array, pointers: Array) -> Array:
    """Return the best path's state at each frame. State 2k + 1 is token k, and the others are blanks."""
    labels = np.zeros(2 * len(tokens) + 1, np.uint32)
    labels[1::2] = tokens
    skip_costs = np.where(labels != np.roll(labels, 2), 0, np.inf).astype(np.float32)
    scores, states = np.full((3, len(labels) + 2), np.inf, np.float32), np.empty(len(log_probs), np.int64)
    compiled_late(_viterbi)(log_probs, labels, skip_costs, scores, pointers, states)
    return states


def _viterbi(
    log_probs: Array, labels: Array, skip_costs: Array, scores: Array, pointers: Array, states: Array
) -> None:
    before, after, emitted = scores[0], scores[1], scores[2]  # state s is at s + 2 of the first two
    before[2] = 0
    for t in range(len(log_probs)):
        frame, back = log_probs[t], pointers[t]
        for s in range(len(labels)):
            emitted[s] = frame[labels[s]]
        for s in range(len(labels)):
            stay, step, skip = before[s + 2], before[s + 1], before[s] + skip_costs[s]
            near = min(stay, step)
            back[s] = 2 if skip < near else 1 if step < stay else 0
            after[s + 2] = min(near, skip) - emitted[s]
        before, after = after, before
    state = len(labels) - 1 - (before[-2] < before[-1])
    for t in range(len(log_probs) - 1, -1, -1):
        states[t], state = state, state - pointers[t, state]
